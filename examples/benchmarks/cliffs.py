"""Awkward data, on both sides of the sizes at which the solver changes course."""

import time
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import awkward
import numpy as np
import ot
from harness import NO_CAP, duration, geometric_mean, race, table, times

import otexact

# The small kernel's ranges end at 450, 750, 1050, 1100, 1200 and 1536 a side.
SIZES = (16, 100, 300, 450, 451, 750, 751, 1050, 1051, 1101, 1201, 1536, 1537, 4096)
CHOICE_SIZES = (100, 600, 1600)
# Clouds in few dimensions are solved without a matrix above 1536 a side.
LAZY_SIZES = (450, 800, 1536, 1537, 3000)
NAMED_METHODS = ("simplex", "auction", "iio", "mechanical")


def _against_pot(family: str, n: int) -> tuple[float, bool]:
    """Our speed-up, and whether POT's value is the optimum."""
    a, b, M = awkward.MATRICES[family](np.random.default_rng(n), n)
    result, values = otexact.solve(M, a, b), []
    assert otexact.verify(result, M, a, b)
    ours, theirs = race(
        partial(otexact.emd2, a, b, M),
        lambda: values.append(ot.emd2(a, b, M, numItermax=NO_CAP)),
        seconds=0.08,
        rtol=None,
    )
    return theirs / ours, bool(np.isclose(values[0], result.value, rtol=1e-9, atol=1e-14))


def cliffs(sizes: Sequence[int] = SIZES) -> None:
    """Awkward matrices against POT."""
    cells = {family: [_against_pot(family, n) for n in sizes] for family in awkward.MATRICES}
    rows = (
        [family, *(times(ratio) + ("" if is_right else "*") for ratio, is_right in row)]
        for family, row in cells.items()
    )
    table("Each family against POT (* POT's value is wrong)", ["Family", *sizes], rows)

    def summary(at: int) -> list[object]:
        ratios = {family: row[at][0] for family, row in cells.items() if row[at][1]}
        worst = min(ratios, key=ratios.__getitem__)
        mean = geometric_mean(ratios.values())
        return [sizes[at], times(mean), f"{times(ratios[worst])} ({worst})"]

    header = ["n", "Geometric mean", "Worst"]
    table("Against POT, where its value is right", header, map(summary, range(len(sizes))))


def _worst(lags: dict[str, float]) -> str:
    family = max(lags, key=lags.__getitem__)
    return f"{times(lags[family])} ({family})"


def _method_lag(family: str, n: int) -> float:
    a, b, M = awkward.MATRICES[family](np.random.default_rng(n), n)
    (ours,) = race(partial(otexact.solve, M, a, b), seconds=0.05)
    # A method that is slower than the default need not finish.
    named = (
        partial(otexact.solve, M, a, b, method=method, time_limit=ours + 0.01 if n > 300 else None)
        for method in NAMED_METHODS
        if method != "auction" or np.ptp(a) == 0
    )
    with warnings.catch_warnings(action="ignore"):
        default, *others = race(partial(otexact.solve, M, a, b), *named, seconds=0.05, rtol=None)
    return default / min(others)


def _lazy_lag(family: str, n: int) -> float:
    x, y, metric = awkward.CLOUDS[family](np.random.default_rng(n), n)
    calls = (
        lambda lazy=lazy: otexact.solve_sample(x, y, metric=metric, lazy=lazy).value
        for lazy in (None, True, False)
    )
    default, *others = race(*calls, seconds=0.1)
    return default / min(others)


def choices() -> None:
    """The defaults' time, as a multiple of the best choice's, on the family where that is worst."""

    def rows() -> Iterator[list[object]]:
        for n in CHOICE_SIZES:
            yield ["`method`", n, _worst({name: _method_lag(name, n) for name in awkward.MATRICES})]
        for n in LAZY_SIZES:
            yield ["`lazy`", n, _worst({name: _lazy_lag(name, n) for name in awkward.CLOUDS})]

    table("The default against the best choice", ["Option", "n", "Worst"], rows())


def _clouds(n: int) -> None:
    def solver(family: str) -> Any:
        x, y, metric = awkward.CLOUDS[family](np.random.default_rng(0), n)
        return partial(otexact.solve_sample, x, y, metric=metric)

    def seconds(family: str) -> float:
        call, start = solver(family), time.perf_counter()
        call()
        return time.perf_counter() - start

    def rows() -> Iterator[list[str]]:
        # The yardstick is timed again and again, since the machine's speed may drift.
        for at, family in enumerate(list(awkward.CLOUDS)[1:]):
            if n <= 10_000:
                uniform, took = race(solver("uniform"), solver(family), seconds=0.5, rtol=None)
            else:
                uniform, took = seconds("uniform") if at % 4 == 0 else uniform, seconds(family)
            yield [family, f"{times(took / uniform)} ({duration(took)})"]

    table(f"Clouds of {n} points", ["Family", "Time, as a multiple of uniform points'"], rows())


def cloud_cliffs(sizes: Sequence[int] = (10_000, 100_000)) -> None:
    """Awkward clouds against uniform ones."""
    for n in sizes:
        _clouds(n)


def chain() -> None:
    """A sparse problem whose one unplaced unit must pass through every node."""
    sizes = 4000, 10_000, 40_000, 100_000, 400_000
    calls = (partial(otexact.emd2, [], [], awkward.chain(n)) for n in sizes)
    took = dict(zip(sizes, race(*calls), strict=True))
    rows = (
        [n, duration(took[n]), times(took[n] / took[n // 10]) if n // 10 in took else ""]
        for n in sizes
    )
    table("The sparse chain", ["n", "Time", "As a multiple of a tenth the size's"], rows)


def time_limits() -> None:
    """How long after `time_limit=1` a solve returns."""
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 20_000, 768)).astype(np.float32)
    plane, images = rng.random((2, 10**6, 2)), rng.random((2, 1024, 1024))
    M = rng.random((12_000, 12_000)) + rng.random(12_000)
    calls = {
        "20000 points in 768 dimensions": partial(otexact.solve_sample, x, y),
        "The same under Chebyshev's metric": partial(
            otexact.solve_sample, x, y, metric="chebyshev"
        ),
        "A million points in the plane": partial(otexact.solve_sample, *plane),
        "Images of side 1024": partial(otexact.solve_grid, *images, normalize=True),
        "An auction at n = 12000": partial(otexact.solve, M, method="auction"),
    }

    def row(name: str) -> list[str]:
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            calls[name](time_limit=1)
        return [name, f"{time.perf_counter() - start - 1:.2f} s"]

    table("`time_limit=1`", ["Problem", "Late by"], map(row, calls))
