"""What each route gains: the same call with that route off, and just beyond its reach, forced."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import awkward
import numpy as np
import specialists
import workloads
from harness import race, table, times

import otexact
from otexact import routes
from otexact.methods import choice

Call = partial[Any]
# A solve that has lost its route may take very long. It is stopped at this many times the other's.
MAX_LAG = 10
# An assignment has no result that could name its route.
OF_ASSIGNMENTS = {
    "augmenting paths": choice.suits_augmenting_paths,
    "square padding": choice.pads_to_square,
}
TV = {"unbalanced": 0.01, "unbalanced_type": "TV"}


def matrix(family: str, **options: Any) -> Callable[[int], Call]:
    def make(n: int) -> Call:
        draw = awkward.MATRICES.get(family)
        a, b, M = draw(np.random.default_rng(n), n) if draw else workloads.make(family, n)
        return partial(otexact.solve, M, a, b, **options)

    return make


def clouds(kind: str, axes: int, **options: Any) -> Callable[[int], Call]:
    return lambda n: partial(otexact.solve_sample, *workloads.embeddings(kind, n, axes), **options)


def images(kind: str, **options: Any) -> Callable[[int], Call]:
    return lambda side: partial(otexact.solve_grid, *workloads.images(kind, side), **options)


def tall(m: int) -> Call:
    a, b, M = workloads.tall_problem("clusters", m, 10, is_weighted=True)
    return partial(otexact.solve, M, a, b)


def tracking(n: int) -> Call:
    return partial(otexact.solve, specialists.moved_points(np.random.default_rng(n), n, 0.5))


def matching(extra_share: float) -> Callable[[int], Call]:
    def make(n: int) -> Call:
        x, y = np.split(np.random.default_rng(0).normal(size=(int(n * (2 + extra_share)), 3)), [n])
        return partial(otexact.linear_sum_assignment, otexact.dist(x, y))

    return make


#: A route, the problems to try it on, and sizes on both sides of its thresholds.
TRIALS: Sequence[tuple[routes.RouteName, str, Callable[[int], Call], Sequence[int]]] = (
    ("batching", "weighted plane", matrix("plane-weighted"), (8, 450, 451)),
    ("augmenting paths", "square", matching(0), (30, 79, 80)),
    ("augmenting paths", "n × 2n", matching(1), (30, 1000, 4096, 4097)),
    ("square padding", "2% more columns", matching(0.02), (349, 350, 1000)),
    ("square padding", "5% more columns", matching(0.05), (1000,)),
    ("reflection", "3 dimensions", clouds("uniform", 3, maximize=True), (1536, 1537, 8192)),
    ("reflection", "256 dimensions", clouds("gaussian", 256, maximize=True), (200, 1000, 8192)),
    ("screening", "3072 dimensions", clouds("gaussian", 3072), (48, 64, 256, 1024)),
    ("stored matrix", "3 dimensions", clouds("uniform", 3), (500, 1536, 1537)),
    ("stored matrix", "64 dimensions", clouds("gaussian", 64), (2200, 2201)),
    ("k-d tree", "3 dimensions", clouds("uniform", 3), (1537, 8192)),
    ("products", "64 dimensions", clouds("gaussian", 64), (2201, 8192)),
    ("8-bit products", "256 dimensions", clouds("gaussian", 256), (1500, 2201, 8192)),
    ("8-bit products", "3072 dimensions", clouds("gaussian", 3072), (239, 240, 1024)),
    ("capping", "cube", matrix("cube", **TV), (1000, 1536, 1537)),
    ("capping", "noise to digits", matrix("noise-to-digit", **TV | {"unbalanced": 420}), (1000,)),
    ("cancelling", "Euclidean photographs", images("photo", metric="euclidean"), (32, 90)),
    ("sorting", "a line", clouds("uniform", 1), (100, 8192)),
    ("flow", "cityblock photographs", images("photo", metric="cityblock"), (32, 90)),
    ("sparse matching", "moved points", tracking, (300, 8192)),
    ("small kernel", "weighted plane", matrix("plane-weighted"), (450, 1200, 1201)),
    ("small kernel", "ratings", matrix("weighted-ratings"), (451, 1050, 1051)),
    ("small kernel", "heavy tails", matrix("cauchy"), (1100, 1101)),
    ("auction", "64 dimensions", matrix("gauss64"), (15, 16, 256, 1536)),
    ("merging", "a lattice", matrix("lattice"), (451, 4096)),
    ("monge order", "a line", matrix("weighted-line"), (450, 751, 8192)),
    ("lopsided", "10 columns", tall, (899, 900, 8192)),
    ("balanced start", "KL on a line", clouds("uniform", 1, unbalanced=100), (1000, 8192)),
    ("near copies", "near copies", matrix("near-copies"), (1537, 8192)),
    ("grid smoothing", "photographs", images("photo"), (20, 32, 90)),
    ("levels", "weighted plane", matrix("plane-weighted"), (1201, 8192)),
    ("row cache", "weighted plane", matrix("plane-weighted"), (1201, 8192)),
    ("row cache", "uniform", matrix("uniform"), (1201, 8192)),
    ("smoothing", "uniform", matrix("uniform"), (1201, 8192)),
)


def _is_taken(name: routes.RouteName, call: Call) -> bool:
    if name in OF_ASSIGNMENTS:
        return OF_ASSIGNMENTS[name](*call.args[0].shape)
    route = call().log["route"]
    is_held = name == "stored matrix" and route.startswith("small kernel")
    return is_held or name == "batching" or name in route.split(routes.SEPARATOR)


def _cell(name: routes.RouteName, call: Call) -> str:
    """The time without the route over that with it. A route that is not taken is forced instead."""
    (usual,) = race(call, seconds=0.05)
    is_limited = usual > 0.02 and name not in (*OF_ASSIGNMENTS, "screening")
    limited = partial(call, time_limit=MAX_LAG * usual) if is_limited else call
    is_taken = _is_taken(name, call)

    def switched() -> Any:
        with routes.switched({name: not is_taken}):
            return limited()

    with warnings.catch_warnings(action="ignore"):
        usual, other = race(call, switched, seconds=0.15, rtol=None)
    return times(other / usual) if is_taken else f"({times(usual / other)})"


def ablation() -> None:
    """Each route's speed-up. In brackets, it is not taken, and was forced."""

    def rows() -> Iterator[list[str]]:
        for name, problems, make, sizes in TRIALS:
            yield [name, problems, ", ".join(f"{n}: {_cell(name, make(n))}" for n in sizes)]

    table("What each route gains", ["Route", "Problems", "Size: speed-up"], rows())
