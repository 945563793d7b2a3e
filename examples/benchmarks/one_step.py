"""Calls that are one step away from the plain one, each as a multiple of the plain call's time."""

import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
from harness import duration, race, table, times
from workloads import MORE_WEIGHTED, TALL_FAMILIES, WEIGHTED, images, make, tall_problem

import otexact

SIZES = (1000, 2200, 5000)
# Total variation gets the price at which it leaves this share of the mass.
LEFT_SHARES = (0.02, 0.1)


def _lags(plain: Callable[[], Any], *others: Callable[[], Any]) -> list[float]:
    base, *took = race(plain, *others, seconds=0.15, rtol=None)
    return [seconds / base for seconds in took]


def _leaving(share: float, solve: Callable[..., otexact.Result]) -> dict[str, Any]:
    """The options of a total variation that leaves about `share` of the mass."""
    u, v = solve(mass=1 - share).potentials
    return {"unbalanced": (u.max() + v.max()) / 2, "unbalanced_type": "TV"}


def _with_zeros(weights: np.ndarray, count: int) -> np.ndarray:
    weights = weights.copy()
    weights[np.random.default_rng(count).choice(len(weights), count, replace=False)] = 0
    return weights / weights.sum()


def _matrix_lags(family: str, n: int) -> list[float]:
    a, b, M = make(family, n)
    a, b = a / a.sum(), b / b.sum()
    solve = partial(otexact.solve, M, a, b)
    one, some, negated, *relaxed = _lags(
        solve,
        partial(otexact.solve, M, _with_zeros(a, 1), b),
        partial(otexact.solve, M, _with_zeros(a, n // 20), _with_zeros(b, n // 21)),
        partial(otexact.solve, -M, a, b, maximize=True),
        *(partial(solve, mass=1 - share) for share in LEFT_SHARES),
        *(partial(solve, **_leaving(share, solve)) for share in LEFT_SHARES),
    )
    return [one, some, negated, max(relaxed[:2]), max(relaxed[2:])]


def matrix_steps(sizes: tuple[int, ...] = SIZES) -> None:
    """Weighted matrices with empty bins, `maximize`, `mass` and total variation."""
    header = ["Family", "n", "One empty bin", "5% empty", "`maximize`", "`mass`", "Total variation"]
    rows = (
        [family, n, *map(times, _matrix_lags(family, n))]
        for n in sizes
        for family in WEIGHTED + MORE_WEIGHTED
    )
    table("Time, as a multiple of the plain call's", header, rows)


def grid_steps() -> None:
    """Images with `mass`, total variation and unequal spacings."""

    def rows() -> Iterator[list[str]]:
        for seed in range(3):
            solve = partial(otexact.solve_grid, *images("photo", 256, seed))
            lags = _lags(solve, partial(solve, mass=0.9), partial(solve, **_leaving(0.1, solve)))
            yield [f"Photographs {seed}: `mass=0.9`; total variation", "; ".join(map(times, lags))]
        for spacing in (16, 30):
            solves = (partial(otexact.solve_grid, *images("noise", 128, k)) for k in range(8))
            worst = max(_lags(x, partial(x, spacing=(1, spacing)))[0] for x in solves)
            yield [f"Noise with spacings of 1 and {spacing}, worst of 8", times(worst)]

    table("Time, as a multiple of the plain call's", ["Images", "Time"], rows())


def _tied(M: np.ndarray) -> list[np.ndarray]:
    """`M` with a quarter of its rows equal, with its costs clipped, and with far pairs at 1e6."""
    repeated, reach = M.copy(), np.quantile(M, 0.15)
    repeated[np.random.default_rng(0).random(len(M)) < 0.25] = M[-1]
    return [repeated, np.minimum(M, reach), np.where(reach < M, 1e6, M)]


def tall_steps() -> None:
    """100000 rows that tie in 10 columns."""

    def rows() -> Iterator[list[str]]:
        for family in TALL_FAMILIES:
            a, b, M = tall_problem(family, 100_000, 10, is_weighted=True)
            bounded = partial(otexact.capacitated_assignment, size_min=9990, size_max=10_010)
            for name, call in ("emd2", partial(otexact.emd2, a, b)), ("capacitated", bounded):
                lags = _lags(*(partial(call, costs) for costs in (M, *_tied(M))))
                yield [family, name, *map(times, lags)]

    header = ["Family", "Call", "Equal rows", "Clipped", "Far pairs"]
    table("Time, as a multiple of that without ties", header, rows())


def assignment_steps() -> None:
    """Assignments that are not square, and capacities on many columns."""
    rng = np.random.default_rng(0)
    x, wide = rng.normal(size=(2001, 3)), rng.random((50, 40_000))

    def row(name: str, plain: Callable[[], Any], call: Callable[[], Any]) -> list[str]:
        base, took = race(plain, call, seconds=0.5, rtol=None)
        return [name, f"{times(took / base)} ({duration(took)})"]

    def rows() -> Iterator[list[str]]:
        match, bound = otexact.linear_sum_assignment, otexact.capacitated_assignment
        costs = {"uniform": rng.random((1000, 1001)), "points": otexact.dist(x[:1000], x[1000:])}
        for name, M in costs.items():
            square = M[:, :1000].copy()
            yield row(f"1000 × 1001, {name}", partial(match, square), partial(match, M))
            plain = partial(otexact.solve, square, np.ones(1000), np.full(1000, 2), mass="min")
            yield row(f"`size_max=2`, {name}", plain, partial(bound, square, size_max=2))
        ours = partial(bound, wide, size_max=1)
        yield row(
            "50 × 40000, against SciPy", partial(scipy.optimize.linear_sum_assignment, wide), ours
        )
        tracemalloc.start()
        ours()
        yield [
            "Its memory, against the input's",
            times(tracemalloc.get_traced_memory()[1] / wide.nbytes),
        ]
        tracemalloc.stop()

    table("Time, as a multiple of the plain call's", ["Call", "Time"], rows())
