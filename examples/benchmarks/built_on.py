"""The problems that are built on `emd`: Gromov-Wasserstein, barycenters, penalties, matching."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import ot
import scipy.optimize
from harness import NO_CAP, duration, in_new_process, race, speed_up, summary, table, times
from scipy.spatial.distance import cdist
from workloads import images, make

import otexact


def _spaces(n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, 2)) * (1.5, 0.7), rng.random((n, 3)) * (4, 3, 2)


def _gromov_race(kind: str, n: int, seed: int) -> list[float]:
    (x, y), rng = _spaces(n, seed), np.random.default_rng(seed)
    metric = "euclidean" if kind == "distances" else "sqeuclidean"
    structures = cdist(x, x, metric), cdist(y, y, metric)
    weights = rng.dirichlet(np.full(n, 5), 2) if kind == "weighted" else ()
    name, features = "gromov_wasserstein2", ()
    if kind == "fused":
        name, features = f"fused_{name}", (cdist(*rng.normal(size=(2, n, 5)), "sqeuclidean"),)
    arguments = *features, *structures, *weights
    theirs = partial(getattr(ot.gromov, name), *arguments, numItermaxEmd=NO_CAP)
    ours: Callable[[], Any] = partial(getattr(otexact.gromov, name), *arguments)
    if kind == "clouds":
        ours = lambda: otexact.solve_gromov_sample(x, y).value  # noqa: E731
    return race(ours, theirs, seconds=0.3, rtol=1e-7, warms_up=n < 500)


def gromov() -> None:
    """Gromov-Wasserstein between a Gaussian in the plane and a box in space."""
    kinds = {
        "squared": "Squared distances",
        "distances": "Distances",
        "weighted": "Squared distances, random weights",
        "fused": "Fused",
        "clouds": "`solve_gromov_sample`",
    }
    seeds = {30: 5, 100: 5, 500: 2, 1500: 1}
    rows = (
        [name, *(summary([_gromov_race(kind, n, k) for k in range(seeds[n])]) for n in seeds)]
        for kind, name in kinds.items()
    )
    table("Gromov-Wasserstein against POT", ["Problem", *(f"n = {n}" for n in seeds)], rows)


def large_gromov() -> None:
    """20000 points in the plane against 20000 in space."""

    def row(name: str, draw: str) -> list[str]:
        setup = f"r = np.random.default_rng(0); x, y = {draw}"
        seconds, peak, _ = in_new_process(setup, "otexact.solve_gromov_sample(x, y)")
        return [name, duration(seconds), f"{peak / 1e6:.0f} MB"]

    clouds = {
        "Gaussian, box": "r.normal(size=(20000, 2)) * (1.5, 0.7), r.random((20000, 3)) * (4, 3, 2)",
        "Square, cube": "r.random((20000, 2)), r.random((20000, 3))",
        "Two round Gaussians": "r.normal(size=(20000, 2)), r.normal(size=(20000, 3))",
    }
    rows = (row(*item) for item in clouds.items())
    table("`solve_gromov_sample`, 20000 points", ["Clouds", "Time", "Peak memory"], rows)


def barycenters() -> None:
    """The free-support barycenter of 6 Gaussian clouds of 400 points."""

    def timings(seed: int, is_weighted: bool) -> list[float]:
        rng = np.random.default_rng(seed)
        clouds = [rng.normal(size=(400, 2)) @ rng.normal(size=(2, 2)) + k for k in range(6)]
        weights = rng.dirichlet(np.full(400, 5), 6) if is_weighted else np.full((6, 400), 1 / 400)
        arguments = clouds, list(weights), rng.normal(size=(400, 2))
        calls = (partial(module.lp.free_support_barycenter, *arguments) for module in (otexact, ot))
        return race(*calls, seconds=0.3, rtol=1e-7)

    rows = (
        [name, summary([timings(seed, is_weighted) for seed in range(3)])]
        for is_weighted, name in enumerate(("Equal", "Random"))
    )
    table("`free_support_barycenter`", ["Weights", "Against POT"], rows)


def penalties() -> None:
    """Total-variation penalties, at a price that leaves about a fifth of the mass unmoved."""
    rng = np.random.default_rng(0)

    def row(name: str, solve: Callable[..., otexact.Result]) -> list[str]:
        balanced, prices = solve(), []
        for factor in 2.0 ** np.arange(-3, 4):
            options = {"unbalanced": factor * balanced.value, "unbalanced_type": "TV"}
            prices.append((abs(solve(**options).marginal_a.sum() - 0.8), options))
        penalised = partial(solve, **min(prices, key=lambda price: price[0])[1])
        ours, plain = race(penalised, solve, seconds=0.5, rtol=None)
        return [name, f"{times(ours / plain)} ({duration(ours)})"]

    def rows() -> Iterator[list[str]]:
        for family in ("uniform", "plane-weighted", "plane", "gauss64"):
            for n in (256, 1000, 3000):
                a, b, M = make(family, n)
                yield row(f"{family}, n = {n}", partial(otexact.solve, M, a, b))
        x, y = rng.normal(size=(2, 20_000, 2))
        yield row("20000 points in the plane", partial(otexact.solve_sample, x, 1.2 * y + 0.5))
        for metric in ("sqeuclidean", "cityblock"):
            solve = partial(otexact.solve_grid, *images("photo", 128), metric)
            yield row(f"Photographs of side 128, {metric}", solve)

    table("Total variation", ["Problem", "Time, as a multiple of the balanced solve's"], rows())


def matching() -> None:
    """`linear_sum_assignment` against SciPy's, on uniform costs and on distances in the plane."""
    rng = np.random.default_rng(0)

    def cell(draw: Callable[[], np.ndarray], count: int) -> str:
        stack = np.stack([draw() for _ in range(count or 5)])

        def looped(solver: Callable[..., Any]) -> list[Any]:
            return [solver(matrix)[1] for matrix in stack]

        def stacked() -> Any:
            return otexact.linear_sum_assignment(stack)[1]

        ours = stacked if count else partial(looped, otexact.linear_sum_assignment)
        timings = race(ours, partial(looped, scipy.optimize.linear_sum_assignment), seconds=0.4)
        return speed_up(*(seconds / (1 if count else 5) for seconds in timings))

    def row(m: int, n: int, count: int = 0) -> list[str]:
        draws = lambda: rng.random((m, n)), lambda: cdist(rng.random((m, 2)), rng.random((n, 2)))
        name = f"A stack of {count} at {m} × {n}" if count else f"{m} × {n}"
        return [name, *(cell(draw, count) for draw in draws)]

    shapes = (64, 64), (300, 20), (900, 50), (256, 256), (256, 300), (1024, 1024), (1500, 1600)
    rows = (row(*shape) for shape in (*shapes, (300, 20, 64)))
    table("`linear_sum_assignment` against SciPy", ["Shape", "Uniform", "Distances"], rows)
