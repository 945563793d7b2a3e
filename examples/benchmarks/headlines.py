"""The README's figures: whole calls from the user's data, each over several inputs."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import ot
from calls import LOSS_SHAPES, MINIBATCHES, loss_timings, pairing_timings
from harness import NO_CAP, race, summary, table
from matrices import against_pot
from workloads import EQUAL_WEIGHTS, PHOTOGRAPHS, WEIGHTED, clouds, make, photograph

import otexact


def _between_clouds(family: str, n: int) -> list[float]:
    x, y = clouds(family, n, np.random.default_rng(0))
    metric = "euclidean" if family == "cube" else "sqeuclidean"
    return race(
        lambda: otexact.solve_sample(x, y, metric=metric).value,
        lambda: ot.emd2([], [], ot.dist(x, y, metric), numItermax=NO_CAP),
        seconds=0.5,
    )


def _between_photographs(first: str, second: str, side: int) -> list[float]:
    A, B = photograph(first, side), photograph(second, side)
    pixels = np.argwhere(np.ones((side, side))) * 1.0
    return race(
        lambda: otexact.solve_grid(A, B).value,
        lambda: ot.emd2(A.ravel(), B.ravel(), ot.dist(pixels), numItermax=NO_CAP),
        seconds=0.5,
    )


def headlines() -> None:
    """The geometric mean and the worst case of each kind of call."""
    pairs = list(zip(PHOTOGRAPHS, PHOTOGRAPHS[1:], strict=False))
    calls = {
        "Two clouds of 4000 points, in 2 to 784 dimensions": (
            partial(_between_clouds, family, 4000) for family in EQUAL_WEIGHTS
        ),
        "Two photographs of 64 × 64": (partial(_between_photographs, *x, 64) for x in pairs),
        "The torch loss with its backward pass": (partial(loss_timings, x) for x in LOSS_SHAPES),
        "Pairing a minibatch for flow matching": (
            partial(pairing_timings, *x) for x in MINIBATCHES
        ),
        "`emd2` on a ready matrix, n = 1024": (
            partial(against_pot, *make(family, 1024), 0.5) for family in WEIGHTED + EQUAL_WEIGHTS
        ),
    }

    def rows() -> Iterator[list[object]]:
        for name, races in calls.items():
            timings = [(times[0], times[-1]) for times in (run() for run in races)]
            yield [name, len(timings), summary(timings)]

    table("Headlines", ["Call", "Inputs", "Against POT"], rows())
