"""The one road that every solve takes: a batch of problems in, and their solutions out.

Items that suit a kernel are solved together, in parts that threads share. The rest, and any
that a kernel declines, are checked and solved one by one.
"""

import itertools

import numpy as np

from otexact.compiled.arrays import Flags
from otexact.compiled.threads import map_on_threads
from otexact.costs.points.metric import Metric
from otexact.engine.budget import Bar
from otexact.engine.flat_batch import UNSOLVED, Items, Outputs, Wanted, empty_outputs
from otexact.errors import InfeasibleError, InvalidInputError, warn_at_caller
from otexact.methods.small.kernel import Rules, admitted_nodes, solve_small_batch
from otexact.methods.small.method import AUCTION_MIN_SIZES
from otexact.methods.sorting import Line, solve_lines
from otexact.methods.thresholds import SMALL_MAX_NODES
from otexact.problems.alone import Alone, solve_alone
from otexact.problems.batch import Batch
from otexact.problems.progress import progress_bar
from otexact.problems.results import STOPPED
from otexact.problems.settings import Settings
from otexact.problems.solutions import Solutions

# Work is counted in arcs. A part takes a few milliseconds at most, so that Ctrl-C is heard and
# its matrices stay in the cache; and it is never so small that a thread would not repay it.
_LEAST_WORK, _MOST_WORK, _PARTS_PER_THREAD = 2**16, 2**18, 8


class _Sorting:
    """Sorts the items of a batch on a line."""

    takes: bool | Flags = True
    work_per_arc, work_per_node = 0.0, 4.0

    def __init__(self, batch: Batch, lines: tuple[Metric, Line, Line]) -> None:
        self._stack, self._lines = batch.stack, lines

    def solve(self, first: int, stop: int, out: Outputs) -> int:
        metric, x, y = self._lines
        return solve_lines(
            metric, x.part(first, stop), y.part(first, stop), self._stack, first, out
        )


class _Pivoting:
    """Solves, in the small kernel, all the items or those that `takes` flags."""

    work_per_node = 64.0

    def __init__(self, batch: Batch) -> None:
        self._batch, costs, settings = batch, batch.costs, batch.settings
        self._rules = Rules(
            AUCTION_MIN_SIZES[settings.method],
            SMALL_MAX_NODES,
            settings.max_iter,
            costs.is_shared,
            costs.is_checked,
        )
        self.work_per_arc, self.takes = costs.work_per_arc, costs.stackable(batch.count)
        if batch.hints:
            self.takes = self.takes & ~np.isin(np.arange(batch.count), list(batch.hints))
        if batch.max_nodes > SMALL_MAX_NODES and self.takes is not False:
            nodes = admitted_nodes(batch.stack, self._rules)
            self.takes = self.takes & (nodes > 0)
            if batch.count == 1 and self.takes and nodes[0] > SMALL_MAX_NODES:
                self.takes = not costs.repays_examining(nodes[0])

    def solve(self, first: int, stop: int, out: Outputs) -> int:
        batch = self._batch
        matrices = batch.costs.stack(first, stop)
        if batch.settings.maximize:
            matrices = -matrices
        return solve_small_batch(matrices, batch.stack, first, stop, self._rules, out)


#: Its `solve` tries a range of items, and counts those that it solves.
_Kernel = _Sorting | _Pivoting


def solve_all(batch: Batch, wanted: Wanted, threads: int = 1) -> Solutions:
    """Solve every item of `batch`, on `threads` threads."""
    if not batch.settings.progress:
        return _solve_all(batch, wanted, threads, None)
    unit, total = ("iterations", None) if batch.is_single else ("problems", batch.count)
    with progress_bar(True, unit, total) as bar:
        return _solve_all(batch, wanted, threads, bar)


def _solve_all(batch: Batch, wanted: Wanted, threads: int, bar: Bar | None) -> Solutions:
    out, kernel = empty_outputs(batch.stack.items, wanted), _kernel_for(batch)
    solved = 0 if kernel is None else _solve_together(batch, kernel, out, threads, bar)
    solutions = Solutions(batch, out)
    if solved < batch.count:
        _solve_the_rest(solutions, kernel, threads, bar)
    return solutions


def _kernel_for(batch: Batch) -> _Kernel | None:
    """The one place that decides which kernel is tried on a batch."""
    settings = batch.settings
    if not (batch.count and settings.method in AUCTION_MIN_SIZES and settings.is_plain):
        return None
    if settings.method == "auto" and not settings.maximize and (lines := batch.costs.lines()):
        return _Sorting(batch, lines)
    return _Pivoting(batch)


def _parts(items: Items, kernel: _Kernel, threads: int) -> list[tuple[int, int]]:
    """Ranges of the items that the kernel takes, of about equal work."""
    takes, m, n = np.full(len(items), kernel.takes), items["sources"], items["sinks"]
    done = (takes * (m * n * kernel.work_per_arc + (m + n) * kernel.work_per_node)).cumsum()
    share = done[-1] / (_PARTS_PER_THREAD * threads) if threads > 1 else _MOST_WORK
    parts = np.where(takes, np.ceil(done / min(max(share, _LEAST_WORK), _MOST_WORK)), -1)
    cuts = [0, *(np.flatnonzero(parts[1:] != parts[:-1]) + 1).tolist(), len(items)]
    return [(first, stop) for first, stop in itertools.pairwise(cuts) if takes[first]]


def _solve_together(
    batch: Batch, kernel: _Kernel, out: Outputs, threads: int, bar: Bar | None
) -> int:
    """Returns the number of items solved."""
    if batch.count == 1:
        solved = kernel.solve(0, 1, out) if kernel.takes else 0
        if bar is not None:
            bar.update(int(out.outcomes["iterations"][0]) if batch.is_single else solved)
        return solved

    def solve(part: tuple[int, int]) -> int:
        solved = kernel.solve(*part, out)
        if bar is not None:
            bar.update(solved)
        return solved

    return sum(map_on_threads(solve, _parts(batch.stack.items, kernel, threads), threads))


def _why_stopped(settings: Settings) -> str:
    """POT's warning, which callers filter by its words, and the limit that POT lacks."""
    if settings.time_limit is None:
        return STOPPED
    return f"{STOPPED} Or raise time_limit: the time limit was {settings.time_limit:g} s."


def _solve_the_rest(
    solutions: Solutions, kernel: _Kernel | None, threads: int, bar: Bar | None
) -> None:
    batch, out = solutions.batch, solutions.out
    items = (out.outcomes["method"] == UNSOLVED).nonzero()[0].tolist()
    was_tried = np.full(batch.count, kernel is not None and kernel.takes).tolist()

    def solve(item: int) -> Alone:
        if batch.is_single:
            return solve_alone(batch, item, out, was_tried[item], bar)
        try:
            alone = solve_alone(batch, item, out, was_tried[item], None)
        except (InvalidInputError, InfeasibleError) as error:
            raise batch.naming(error, item) from None
        if bar is not None:
            bar.update(1)
        return alone

    solutions.add(dict(zip(items, map_on_threads(solve, items, threads), strict=True)))
    if not all(alone.finished for alone in solutions.alone.values()):
        warn_at_caller(_why_stopped(batch.settings))
