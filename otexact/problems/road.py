"""The one road that every solve takes: a batch of problems in, and their solutions out.

Items that suit a kernel are solved together, in parts that threads share. The rest, and any
that a kernel declines, are checked and solved one by one.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from otexact.compiled.jit import Flags, frozen
from otexact.compiled.threads import map_on_threads
from otexact.engine.stack import UNSOLVED, Outputs, Wanted, empty_outputs
from otexact.errors import InfeasibleError, InvalidInputError, warn_at_caller
from otexact.methods.auto import AUCTION_FROM
from otexact.methods.small.stack import MOST_NODES, Rules, admitted, solve_stack
from otexact.methods.sorting import solve_lines
from otexact.problems.alone import Alone, solve_alone
from otexact.problems.batch import Batch
from otexact.problems.progress import Advance, progress_bar
from otexact.problems.results import STOPPED
from otexact.problems.solutions import Solutions

# Work is counted in arcs. A part takes a few milliseconds at most, so that Ctrl-C is heard and
# its matrices stay in the cache; and it is never so small that a thread would not repay it.
_LEAST_WORK, _MOST_WORK, _PARTS_PER_THREAD = 2**16, 2**19, 8
_WORK_PER_NODE, _WORK_PER_SORTED_NODE = 64, 4


class _Kernel(NamedTuple):
    """`solve(first, stop)` tries a range of the items that `takes` flags, or of all."""

    solve: Callable[[int, int], None]
    takes: bool | Flags
    work_per_arc: float
    work_per_node: float


def solve_all(batch: Batch, wanted: Wanted, threads: int = 1) -> Solutions:
    """Solve every item of `batch`, on `threads` threads."""
    out, is_shown = empty_outputs(batch.stack.items, wanted), batch.settings.progress
    solutions, kernel = Solutions(batch, out), _kernel_for(batch, out)
    unit, total = ("iterations", None) if batch.is_single else ("problems", len(batch))
    with progress_bar(is_shown, unit, total) as advance:
        if kernel is not None:
            _solve_together(batch, kernel, out, threads, advance)
        methods = out.outcomes["method"].tolist()
        if UNSOLVED in methods:
            _solve_the_rest(solutions, methods, kernel, threads, advance)
    return solutions


def _kernel_for(batch: Batch, out: Outputs) -> _Kernel | None:
    """The one place that decides which items a kernel is tried on."""
    settings, costs, stack = batch.settings, batch.costs, batch.stack
    if not (settings.is_plain and settings.method in AUCTION_FROM and len(stack.items)):
        return None
    if settings.method == "auto" and not settings.maximize and (lines := costs.lines()):
        metric, x, y = lines

        def sort(first: int, stop: int) -> None:
            solve_lines(metric, x.part(first, stop), y.part(first, stop), stack, first, out)

        return _Kernel(sort, True, 0, _WORK_PER_SORTED_NODE)

    auction_from = AUCTION_FROM[settings.method]
    rules = Rules(auction_from, settings.max_iter, costs.is_shared, costs.is_checked)
    takes = costs.stackable(len(stack.items))
    if takes is not False and batch.most_nodes() > MOST_NODES:
        takes = takes & admitted(stack, rules)

    def pivot(first: int, stop: int) -> None:
        matrices = costs.stack(first, stop)
        solve_stack(
            frozen(-matrices) if settings.maximize else matrices, stack, first, stop, rules, out
        )

    return _Kernel(pivot, takes, costs.work_per_arc, _WORK_PER_NODE)


def _parts(batch: Batch, kernel: _Kernel, threads: int) -> list[tuple[int, int]]:
    """Ranges of items that the kernel takes, of about equal work."""
    items = batch.stack.items
    if len(items) == 1:
        return [(0, 1)] if kernel.takes else []
    takes, m, n = np.broadcast_to(kernel.takes, len(items)), items["sources"], items["sinks"]
    done = np.cumsum(takes * (m * n * kernel.work_per_arc + (m + n) * kernel.work_per_node))
    share = done[-1] / (_PARTS_PER_THREAD * threads) if threads > 1 else _MOST_WORK
    parts = np.where(takes, np.ceil(done / min(max(share, _LEAST_WORK), _MOST_WORK)), -1)
    cuts = [0, *(np.flatnonzero(parts[1:] != parts[:-1]) + 1).tolist(), len(items)]
    return [(first, stop) for first, stop in itertools.pairwise(cuts) if takes[first]]


def _solve_together(
    batch: Batch, kernel: _Kernel, out: Outputs, threads: int, advance: Advance | None
) -> None:
    def solve(part: tuple[int, int]) -> None:
        kernel.solve(*part)
        if advance:
            counted = out.outcomes[slice(*part)]["iterations" if batch.is_single else "method"]
            advance(int(counted.sum() if batch.is_single else np.count_nonzero(counted)))

    map_on_threads(solve, _parts(batch, kernel, threads), threads)


def _solve_the_rest(
    solutions: Solutions,
    methods: list[int],
    kernel: _Kernel | None,
    threads: int,
    advance: Advance | None,
) -> None:
    batch = solutions.batch
    items = [item for item, method in enumerate(methods) if method == UNSOLVED]
    was_tried = np.broadcast_to(kernel is not None and kernel.takes, len(batch))

    def solve(item: int) -> Alone:
        if batch.is_single:
            return solve_alone(batch, item, solutions.out, was_tried[item], advance)
        try:
            alone = solve_alone(batch, item, solutions.out, was_tried[item], None)
        except (InvalidInputError, InfeasibleError) as error:
            raise batch.naming(error, item) from None
        if advance:
            advance(1)
        return alone

    solutions.add(dict(zip(items, map_on_threads(solve, items, threads), strict=True)))
    if not all(alone.finished for alone in solutions.alone.values()):
        warn_at_caller(STOPPED)
