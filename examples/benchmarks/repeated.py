"""Batches, warm starts and clouds without a matrix."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import ot
from harness import NO_CAP, duration, in_new_process, race, speed_up, table, times
from scipy.spatial import cKDTree
from workloads import cloud_cost, clouds, make

import otexact


def batches() -> None:
    """10000 weighted problems of 16 x 16."""
    rng = np.random.default_rng(0)
    M, (a, b) = rng.random((10000, 16, 16)), rng.dirichlet(np.ones(16), (2, 10000))
    one, two, loop = race(
        lambda: otexact.solve_batch(M, a=a, b=b, n_jobs=1).value,
        lambda: otexact.solve_batch(M, a=a, b=b, n_jobs=2).value,
        lambda: [ot.emd2(*problem) for problem in zip(a, b, M, strict=True)],
        seconds=3,
    )
    rows = (
        ["One thread, against a POT loop", speed_up(one, loop)],
        ["Two threads, against one", speed_up(two, one)],
    )
    table("`solve_batch`: 10000 problems of 16 × 16", ["Run", "Speed-up"], rows)


def warm_starts(n: int = 1024) -> None:
    """`solve` after every point has moved by 1% of the median distance to its neighbour."""

    def row(family: str) -> list[str]:
        rng = np.random.default_rng(0)
        (a, b, _), (x, y) = make(family, n), clouds(family, n, rng)
        previous = otexact.solve(cloud_cost(family, x, y), a, b)

        def nudged(points: np.ndarray) -> np.ndarray:
            steps = rng.normal(size=points.shape)
            spacing = np.median(cKDTree(points).query(points, 2)[0][:, 1])
            return points + 0.01 * spacing * steps / np.linalg.norm(steps, axis=1, keepdims=True)

        M = cloud_cost(family, nudged(x), nudged(y))
        timings = race(
            lambda: otexact.solve(M, a, b, warm_start=previous).value,
            lambda: otexact.solve(M, a, b).value,
        )
        return [family, speed_up(*timings)]

    table(
        "Warm starts at n = 1024",
        ["Family", "Against a cold solve"],
        map(row, ("plane-weighted", "plane", "cube", "gauss64")),
    )


def large_clouds() -> None:
    """`solve_sample` between uniform clouds, with the squared distance."""

    def rows() -> Iterator[list[str]]:
        x, y = np.random.default_rng(0).random((2, 10000, 3))
        pot = partial(ot.emd2_lazy, x, y, numItermax=NO_CAP, return_matrix=False)
        yield [
            "3-D, n = 10000, against `ot.emd2_lazy`",
            speed_up(*race(lambda: otexact.solve_sample(x, y).value, pot)),
        ]
        for axes in (2, 3):
            setup = f"x, y = np.random.default_rng(0).random((2, {{}}, {axes}))"
            solve = "otexact.solve_sample(x, y)"
            warm_up = f"{setup.format(4000)}; {solve}"
            (small, _, _), (large, peak, _) = (
                in_new_process(setup.format(n), solve, warm_up) for n in (10000, 100000)
            )
            yield [
                f"{axes}-D, n = 100000",
                f"{duration(large)}, {times(large / small)} n = 10000's, {peak / 1e6:.0f} MB",
            ]

    table("Point clouds", ["Problem", "Figure"], rows())
