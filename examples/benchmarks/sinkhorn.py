"""The exact solve against Sinkhorn's approximation, in POT and in GeomLoss."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import ot
from harness import duration, geometric_mean, race, table, times
from workloads import clouds, digits, images

import otexact

#: Each is a share of the largest cost.
REGULARISATIONS = (0.1, 0.01, 0.001)
# POT stops once its marginals are off by this share. Its default would take it much longer.
MARGINAL_ERROR = 1e-3


class Problem(NamedTuple):
    """Two weighted clouds under the squared distance, and our own call for them."""

    x: np.ndarray
    y: np.ndarray
    a: np.ndarray
    b: np.ndarray
    exact: Callable[[], otexact.Result]


def _of_clouds(family: str, n: int) -> Problem:
    x, y = clouds(family, n, np.random.default_rng(0))
    return Problem(x, y, ot.unif(n), ot.unif(n), partial(otexact.solve_sample, x, y))


def _of_images(A: np.ndarray, B: np.ndarray) -> Problem:
    """Sinkhorn is spared the empty pixels."""
    A, B = A / A.sum(), B / B.sum()
    x, y = (np.argwhere(image) * 1.0 for image in (A, B))
    return Problem(x, y, A[A > 0], B[B > 0], partial(otexact.solve_grid, A, B))


PROBLEMS = {
    "Two MNIST digits": lambda: _of_images(*digits()[[0, 2700]].reshape(2, 28, 28)),
    "Photographs, 32 × 32": lambda: _of_images(*images("photo", 32)),
    "Photographs, 64 × 64": lambda: _of_images(*images("photo", 64)),
    "256 points in the plane": partial(_of_clouds, "plane", 256),
    "4000 points in the plane": partial(_of_clouds, "plane", 4000),
    "2000 points in a cube": partial(_of_clouds, "cube", 2000),
    "256 points in 64 dimensions": partial(_of_clouds, "gauss64", 256),
    "4000 points in 64 dimensions": partial(_of_clouds, "gauss64", 4000),
    "Noise to 1000 digits": partial(_of_clouds, "noise-to-digit", 1000),
}


def _by_pot(problem: Problem, reg: float) -> Callable[[], float]:
    x, y, a, b, _ = problem
    stop = MARGINAL_ERROR * np.linalg.norm(b)
    return lambda: float(ot.sinkhorn2(a, b, ot.dist(x, y), reg, stopThr=stop))


def _by_geomloss(problem: Problem, reg: float) -> Callable[[], float]:
    """Its debiased divergence, in float32. Its cost is half the squared distance."""
    import torch
    from geomloss import SamplesLoss

    x, y, a, b = (torch.tensor(part, dtype=torch.float32) for part in problem[:4])
    loss = SamplesLoss(blur=(reg / 2) ** 0.5, backend="tensorized")
    return lambda: 2 * loss(a, x, b, y).item()


def _percent(error: float) -> str:
    return f"{float(f'{100 * error:+.2g}'):+g}%"


RIVALS = {"POT": _by_pot, "GeomLoss": _by_geomloss}


def _measured(problem: Problem) -> tuple[float, list[float], list[float]]:
    """Our time; and for each rival and `reg`, its time as a multiple of ours, and its error."""
    optimum, largest = problem.exact().value, ot.dist(problem.x, problem.y).max()
    best, ratios, errors = np.inf, [], []
    # Each rival has its own race. In a shared one, POT's call after GeomLoss's took far longer.
    for rival in RIVALS.values():
        calls = [rival(problem, share * largest) for share in REGULARISATIONS]
        errors += [call() / optimum - 1 for call in calls]
        ours, *theirs = race(problem.exact, *calls, seconds=0.6, rtol=None)
        ratios += [seconds / ours for seconds in theirs]
        best = min(best, ours)
    return best, ratios, errors


def sinkhorn() -> None:
    """Sinkhorn's time as a multiple of our exact solve's, and the error of its value."""
    with warnings.catch_warnings(action="ignore"):  # POT warns where it does not converge.
        ours, ratios, errors = zip(*(_measured(make()) for make in PROBLEMS.values()), strict=True)
    settings = [(rival, f"{100 * share:g}%") for rival in RIVALS for share in REGULARISATIONS]
    table(
        "Against Sinkhorn",
        ["Sinkhorn of", "`reg`", "Mean time", "Least time", "Median error"],
        (
            [*setting, times(geometric_mean(x)), times(min(x)), _percent(np.median(abs(y)))[1:]]
            for setting, x, y in zip(settings, np.array(ratios).T, np.array(errors).T, strict=True)
        ),
    )
    for k, setting in enumerate(settings):
        rows = zip(PROBLEMS, ours, ratios, errors, strict=True)
        table(
            ", ".join(setting),
            ["Problem", "Exact", "Time", "Error"],
            ([name, duration(time), times(x[k]), _percent(y[k])] for name, time, x, y in rows),
        )
