"""Time rivals side by side, check that they agree, and print Markdown tables."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

NO_CAP = 10**12


def race(
    *calls: Callable[[], Any],
    seconds: float = 1.5,
    rtol: float | None = 1e-9,
    warms_up: bool = True,
) -> list[float]:
    """Each call's best time. They take turns, so that a busy spell slows them all alike.

    The first call is ours, and if it `warms_up` runs once beforehand. Values must agree to `rtol`.
    """
    values = [calls[0]() if warms_up else None] + [None] * (len(calls) - 1)
    best, spent, runs = [np.inf] * len(calls), [0.0] * len(calls), [0] * len(calls)
    while waiting := [k for k in range(len(calls)) if spent[k] < seconds and runs[k] < 200]:
        for k in waiting:
            start = time.perf_counter()
            values[k] = calls[k]()
            took = time.perf_counter() - start
            best[k], spent[k], runs[k] = min(best[k], took), spent[k] + took, runs[k] + 1
    for value in values[1:] if rtol else ():
        np.testing.assert_allclose(value, values[0], rtol=rtol, atol=1e-14)
    return best


@contextmanager
def on_one_core() -> Iterator[None]:
    """For JAX, whose threads no setting limits."""

    def allow(cores: set[int]) -> None:
        for thread in os.listdir("/proc/self/task"):
            os.sched_setaffinity(int(thread), cores)

    allow({min(usable := os.sched_getaffinity(0))})
    try:
        yield
    finally:
        allow(usable)


def geometric_mean(ratios: Iterable[float]) -> float:
    return float(np.exp(np.log(list(ratios)).mean()))


def duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "µs")
    return f"{float(f'{seconds * scale:.3g}'):g} {unit}"


def times(ratio: float) -> str:
    return f"{ratio:.0f}×" if ratio >= 20 else f"{ratio:.1f}×" if ratio >= 1.5 else f"{ratio:.2f}×"


def speed_up(ours: float, theirs: float) -> str:
    return f"{times(theirs / ours)} ({duration(ours)})"


def summary(timings: Iterable[Sequence[float]]) -> str:
    """The geometric mean of some pairs' speed-ups, and the least."""
    ratios = [theirs / ours for ours, theirs in timings]
    return f"{times(geometric_mean(ratios))} (worst {times(min(ratios))})"


def table(title: str, header: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n\n| {' | '.join(map(str, header))} |\n{'|---' * len(header)}|")
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def in_new_process(setup: str, timed: str, warm_up: str = "") -> tuple[float, float, float]:
    """The seconds that `timed` takes, the process's peak bytes, and what `timed` added to them."""
    script = f"""
import time, numpy as np, otexact, workloads
def high_water():
    return 1024 * next(int(s.split()[1]) for s in open("/proc/self/status") if "VmHWM" in s)
{warm_up}
{setup}
before, start = high_water(), time.perf_counter()
{timed}
print(time.perf_counter() - start, high_water(), high_water() - before)
"""
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=Path(__file__).parent,
        check=True,
        stdout=subprocess.PIPE,
    )
    seconds, peak, added = map(float, done.stdout.split())
    return seconds, peak, added
