"""Problems of everyday size: small ones with an option, and a tracker's matrices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import lap
import numpy as np
import ot
import scipy.optimize
import scipy.sparse
from harness import NO_CAP, geometric_mean, race, speed_up, table, times
from scipy.spatial.distance import cdist
from workloads import make

import otexact

OPTION_SIZES = (5, 10, 20, 40, 100)
GATED_SHAPES = (30, 30), (30, 45), (100, 100), (300, 300), (400, 300), (1500, 1500), (1200, 1500)
SEEDS = range(3)
GATE = 1e5
Calls = tuple[Callable[[], Any], Callable[[], Any]]


def _with_options(family: str, n: int, seed: int) -> dict[str, Calls]:
    """Our call with each option, and the call that it is compared with."""
    (a, b, M), rng = make(family, n, seed), np.random.default_rng(seed)
    # The arcs of one feasible plan stay admissible.
    is_admissible = (rng.random(M.shape) < 0.3) | (ot.emd(a, b, rng.random(M.shape)) > 0)
    sparse = scipy.sparse.coo_array((M[is_admissible], is_admissible.nonzero()), M.shape)
    holed, penalised = (np.where(is_admissible, M, x) for x in (np.inf, 1e3 * M.max()))
    earlier = otexact.solve(M * rng.uniform(0.99, 1.01, M.shape), a, b)
    ours, theirs = partial(otexact.emd2, a, b), partial(ot.emd2, a, b, numItermax=NO_CAP)
    warm = {"potentials_init": earlier.potentials}
    return {
        "`mass`": (
            partial(ours, M, mass=0.7),
            partial(ot.partial.partial_wasserstein2, a, b, M, m=0.7),
        ),
        "`inf`": (partial(ours, holed), partial(theirs, penalised)),
        "A sparse cost": (partial(ours, sparse), partial(theirs, sparse)),
        "`potentials_init`": (partial(ours, M, **warm), partial(theirs, M, **warm)),
        "`warm_start`": (partial(ours, M, warm_start=earlier), partial(theirs, M, **warm)),
        "Total variation": (
            partial(ours, M, unbalanced=np.quantile(M, 0.1), unbalanced_type="TV"),
            partial(ours, M),
        ),
        "`time_limit`": (partial(ours, M, time_limit=1.0), partial(ours, M)),
    }


def options() -> None:
    """Small problems with an option: against POT's nearest call, or else against our plain one."""
    families, against_plain = ("uniform", "plane-weighted"), ("Total variation", "`time_limit`")
    cases = {
        n: [_with_options(x, n, seed) for x in families for seed in SEEDS] for n in OPTION_SIZES
    }

    def cell(name: str, n: int) -> str:
        rtol = None if name == "Total variation" else 1e-9
        timings = [race(*case[name], seconds=0.03, rtol=rtol) for case in cases[n]]
        ours, theirs = (geometric_mean(side) for side in zip(*timings, strict=True))
        return (
            f"{times(ours / theirs)} the time" if name in against_plain else speed_up(ours, theirs)
        )

    rows = ([name, *(cell(name, n) for n in cases)] for name in cases[OPTION_SIZES[0]][0])
    table("Small problems with an option", ["Option", *(f"n = {n}" for n in cases)], rows)


def _tracked(m: int, n: int, neighbours: float, rng: np.random.Generator) -> np.ndarray:
    """Distances from tracks to detections, with inf beyond the radius that holds `neighbours`."""
    size = max(m, n)
    tracks, radius = rng.random((size, 2)), np.sqrt(neighbours / (np.pi * size))
    detections = tracks + rng.normal(0, 0.2 / np.sqrt(size), tracks.shape)
    is_new = rng.random(size) < 0.1
    detections[is_new] = rng.random((is_new.sum(), 2))
    distances = cdist(tracks[:m], rng.permutation(detections)[:n]) / radius
    return np.where(distances < 1, distances, np.inf)


def _scattered(m: int, n: int, rng: np.random.Generator) -> np.ndarray:
    """About five finite costs in each row, among which is a full matching."""
    is_near, pairs = rng.random((m, n)) < 4 / n, min(m, n)
    is_near[rng.permutation(m)[:pairs], rng.permutation(n)[:pairs]] = True
    return np.where(is_near, rng.random((m, n)), np.inf)


def _race_in_full(M: np.ndarray) -> list[float]:
    finite, is_square = np.minimum(M, GATE), len(M) == M.shape[1]
    ours, theirs = otexact.linear_sum_assignment(M), scipy.optimize.linear_sum_assignment(M)
    np.testing.assert_allclose(M[ours].sum(), M[theirs].sum(), rtol=1e-12)
    return race(
        partial(otexact.linear_sum_assignment, M),
        partial(scipy.optimize.linear_sum_assignment, M),
        partial(lap.lapjv, finite, extend_cost=not is_square, return_cost=False),
        seconds=0.05,
        rtol=None,
    )


def _race_under_limit(M: np.ndarray, limit: float) -> list[float]:
    def by_scipy() -> tuple[np.ndarray, np.ndarray]:
        rows, columns = scipy.optimize.linear_sum_assignment(np.minimum(M, limit))
        is_kept = M[rows, columns] < limit
        return rows[is_kept], columns[is_kept]

    ours = partial(otexact.linear_sum_assignment, M, cost_limit=limit)
    np.testing.assert_array_equal(ours(), by_scipy())
    by_lap = partial(lap.lapjv, M, extend_cost=True, cost_limit=limit, return_cost=False)
    return race(ours, by_scipy, by_lap, seconds=0.05, rtol=None)


def gated() -> None:
    """`linear_sum_assignment` on gated matrices, against the quicker of SciPy and lap."""
    races: dict[str, Callable[[int, int, np.random.Generator], list[float]]] = {
        "Few neighbours": lambda m, n, r: _race_in_full(np.minimum(_tracked(m, n, 1, r), GATE)),
        "A crowd": lambda m, n, r: _race_in_full(np.minimum(_tracked(m, n, 8, r), GATE)),
        "A gate of 1": lambda m, n, r: _race_in_full(np.minimum(_tracked(m, n, 3, r), 1)),
        "Scattered, `inf`": lambda m, n, r: _race_in_full(_scattered(m, n, r)),
        "`cost_limit`": lambda m, n, r: _race_under_limit(np.minimum(_tracked(m, n, 3, r), 1), 0.8),
    }

    def cell(name: str, m: int, n: int) -> str:
        timings = [races[name](m, n, np.random.default_rng(seed)) for seed in SEEDS]
        ours, *others = (geometric_mean(side) for side in zip(*timings, strict=True))
        return speed_up(ours, min(others))

    rows = ([f"{m} × {n}", *(cell(name, m, n) for name in races)] for m, n in GATED_SHAPES)
    table("Gated matrices against the quicker of SciPy and lap", ["Shape", *races], rows)
