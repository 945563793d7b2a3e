"""What a loop of solves shares: its clock, its bar, and starts from the last solutions."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

from otexact.engine.budget import Bar
from otexact.engine.problem import Start
from otexact.errors import warn_at_caller
from otexact.methods.thresholds import SMALL_MAX_AUCTION_NODES, SMALL_MAX_NODES
from otexact.problems.progress import progress_bar
from otexact.problems.settings import Settings, settings_from
from otexact.problems.solutions import Solutions

# With fewer nodes the small kernel solves from cold sooner than Python sets up a warm start.
_FEWEST_WARM_NODES = 500


class Loop(NamedTuple):
    settings: Settings
    deadline: float
    bar: Bar | None

    def next_settings(self, nodes: int) -> Settings:
        """For the next solve. A small one ends soon enough without a clock."""
        if self.deadline == math.inf or nodes <= SMALL_MAX_NODES:
            return self.settings
        return self.settings._replace(time_limit=max(self.deadline - time.monotonic(), 0.0))

    def show(self, name: str, figure: float) -> None:
        """Count a step."""
        if self.bar is not None:
            self.bar.update(1)
            self.bar.set_postfix_str(f"{name} {figure:.6g}")

    def is_overdue(self) -> bool:
        """If so, it warns."""
        if is_overdue := time.monotonic() >= self.deadline:
            warn_at_caller("time_limit reached before the steps converged. Try to increase it.")
        return is_overdue


@contextmanager
def looping(progress: bool, time_limit: float | None, n_threads: object = 1) -> Iterator[Loop]:
    settings = settings_from({"time_limit": time_limit, "n_threads": n_threads})
    seconds = math.inf if settings.time_limit is None else settings.time_limit
    with progress_bar(progress, "steps") as bar:
        yield Loop(settings._replace(time_limit=None), time.monotonic() + seconds, bar)


def starts_from(solutions: Solutions) -> dict[int, Start]:
    """Starts for the items of a similar batch that are likely to gain by them."""
    batch, starts = solutions.batch, {}
    for item in range(batch.count if batch.max_nodes >= _FEWEST_WARM_NODES else 0):
        (m, n), plan = batch.shape(item), solutions.plan(item)
        is_assignment = m == n == len(plan.mass) and plan.mass.min() == plan.mass.max()
        if m + n >= (SMALL_MAX_AUCTION_NODES if is_assignment else _FEWEST_WARM_NODES):
            starts[item] = Start(solutions.potentials(item)[1], plan.rows, plan.columns)
    return starts
