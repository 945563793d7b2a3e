"""Many rows into few columns, and k-means with bounds on the clusters' sizes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from harness import duration, in_new_process, race, speed_up, table
from workloads import TALL_FAMILIES, tall_problem

import otexact

SHAPES = (10_000, 10), (100_000, 10), (1_000_000, 10), (16_384, 64), (100_000, 100)


def lopsided() -> None:
    """`emd2` on tall and wide matrices, in multiples of the time of a tall `M.argmin(1)`."""

    def cell(m: int, n: int, is_weighted: bool, is_wide: bool) -> str:
        timings = []
        for family in TALL_FAMILIES:
            a, b, M = tall_problem(family, m, n, is_weighted)
            given = (b, a, np.ascontiguousarray(M.T)) if is_wide else (a, b, M)
            assert otexact.verify(otexact.solve(given[2], *given[:2]), given[2], *given[:2])
            calls = partial(otexact.emd2, *given), partial(M.argmin, 1)
            timings.append(race(*calls, seconds=0.2, rtol=None))
        ours, passes = np.exp(np.log(timings).mean(axis=0))
        worst = max(own / one for own, one in timings)
        return f"{ours / passes:.1f} ({duration(ours)}), worst {worst:.1f}"

    kinds = (False, False), (True, False), (False, True), (True, True)
    rows = ([f"{m} × {n}", *(cell(m, n, *kind) for kind in kinds)] for m, n in SHAPES)
    header = ["Shape", "Equal weights", "Random weights", "Transposed, equal", "Transposed, random"]
    table("Lopsided matrices, in passes", header, rows)


def _per_iteration(X: np.ndarray, *models: Any) -> str:
    """Whole fits, each divided by its number of iterations."""
    seconds = race(*(partial(model.fit, X) for model in models), seconds=1, rtol=None)
    ours, theirs = (time / model.n_iter_ for time, model in zip(seconds, models, strict=True))
    return (
        f"{speed_up(ours, theirs)}, at {models[0].inertia_ / models[1].inertia_:.4f} of its inertia"
    )


def kmeans() -> None:
    """`KMeansConstrained` against k-means-constrained, and the memory of a tall solve."""
    from k_means_constrained import KMeansConstrained

    def rows() -> Iterator[list[str]]:
        rng = np.random.default_rng(0)
        X = rng.normal(size=(10, 50))[rng.integers(10, size=100_000)] + rng.normal(
            size=(100_000, 50)
        )
        for least, most in (10_000, 10_000), (9000, 11_000):
            kinds = otexact.sklearn.KMeansConstrained, KMeansConstrained
            models = (kind(10, least, most, X[:10], n_init=1, max_iter=10) for kind in kinds)
            yield [f"An iteration with sizes of {least} to {most}", _per_iteration(X, *models)]
        for name, given in ("tall", "M"), ("wide", "M.reshape(10, -1)"):
            setup = "M = np.random.default_rng(0).random((10**6, 10))"
            warm_up = "otexact.emd2([], [], np.random.default_rng(0).random((5000, 10)))"
            added = in_new_process(setup, f"otexact.solve({given})", warm_up)[2]
            yield [
                f"Memory of `solve` beyond a {name} matrix of 10⁶ × 10",
                f"{added / 8e7:.2f} of it",
            ]

    table("100000 × 50 points into 10 clusters", ["Measure", "Figure"], rows())
