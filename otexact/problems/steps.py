"""What a loop of linear solves shares: its clock, its progress bar, and warm starts."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, TypedDict

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.compiled.threads import now
from otexact.engine.budget import Bar
from otexact.engine.problem import Start
from otexact.errors import warn_at_caller
from otexact.linear.options import Options, Threads, read_options, without_defaults
from otexact.linear.progress import progress_bar
from otexact.linear.solutions import Solutions
from otexact.methods import choice

# Under JAX, a log holds a figure for at most this many steps.
_MAX_LOGGED_STEPS = 10_001


class LoopOptions(TypedDict, total=False):
    progress: bool
    time_limit: float | None


class Loop(NamedTuple):
    options: Options
    deadline: float
    bar: Bar | None

    def next_options(self, nodes: int) -> Options:
        """For the next solve. A small one ends soon enough without a time limit."""
        if self.deadline == math.inf or nodes <= choice.SMALL_MAX_NODES:
            return self.options
        return self.options._replace(time_limit=max(self.deadline - now(), 0.0))

    def show(self, name: str, figure: float) -> None:
        """Count a step on the progress bar."""
        if self.bar is not None:
            self.bar.update(1)
            self.bar.set_postfix_str(f"{name} {figure:.6g}")

    def is_overdue(self) -> bool:
        """Whether the time is up. If so, it warns."""
        if is_overdue := now() >= self.deadline:
            warn_at_caller("time_limit reached before the steps converged. Try to increase it.")
        return is_overdue


def read_loop_options(given: Mapping[str, Any], n_threads: Threads | None) -> Options:
    if unknown := given.keys() - LoopOptions.__annotations__.keys():
        raise TypeError(f"got an unexpected keyword argument {min(unknown)!r}")
    return read_options(without_defaults({**given, "n_threads": n_threads}))


@contextmanager
def looping(options: Options) -> Iterator[Loop]:
    """The time limit and the progress bar of `options` apply to the whole loop."""
    seconds = math.inf if options.time_limit is None else options.time_limit
    with progress_bar(options.progress, "steps") as bar:
        is_plain = bar is None and seconds == math.inf
        each_solve = options if is_plain else options._replace(time_limit=None, progress=False)
        yield Loop(each_solve, now() + seconds, bar)


def starts_from(solutions: Solutions) -> dict[int, Start]:
    """Starts for those items of a similar batch that are likely to gain from one."""
    batch, starts = solutions.batch, {}
    for item in range(batch.count if batch.max_nodes >= choice.WARM_START_MIN_NODES else 0):
        (m, n), plan = batch.shape(item), solutions.plan(item)
        is_assignment = m == n == len(plan.mass) and plan.mass.min() == plan.mass.max()
        min_nodes = choice.SMALL_MAX_AUCTION_NODES if is_assignment else choice.WARM_START_MIN_NODES
        if m + n >= min_nodes:
            starts[item] = Start(solutions.potentials(item)[1], plan.rows, plan.columns)
    return starts


def fixed_length(figures: list[float], max_steps: float) -> Floats:
    """One figure for each step, as JAX needs it: the last is repeated up to the most steps."""
    length = math.ceil(min(max_steps, _MAX_LOGGED_STEPS))
    kept = figures[len(figures) - length :] if len(figures) > length else figures
    return np.array(kept + (kept[-1:] or [0.0]) * (length - len(kept)), np.float64)
