"""Send each item of a batch down the quickest route that supports its options.

Items that suit a batched kernel are solved together, in parts that threads share. The rest, and
any that a kernel declines, take the general path one by one.
"""

import functools
import itertools

import numpy as np

from otexact.compiled.arrays import Flags
from otexact.compiled.threads import map_on_threads
from otexact.costs.negated import flipped
from otexact.costs.points.metric import Metric
from otexact.engine.budget import UNLIMITED, Bar
from otexact.engine.flat_batch import UNSOLVED, Items, Outputs, Wanted, empty_outputs
from otexact.engine.penalty import Penalty
from otexact.errors import InfeasibleError, InvalidInputError, warn_at_caller
from otexact.linear.batch import Batch
from otexact.linear.general import Extras, solve_item
from otexact.linear.options import Options
from otexact.linear.progress import progress_bar
from otexact.linear.result import STOPPED
from otexact.linear.solutions import Solutions
from otexact.linear.starts import has_starts, sink_potentials
from otexact.methods.choice import (
    SMALL_MAX_AUCTION_NODES,
    SMALL_MAX_NODES,
    auction_min_size,
    is_worth_examining,
)
from otexact.methods.small.kernel import NO_STARTS, Rules, admitted_nodes, solve_small_batch
from otexact.methods.small.support import LIGHTER_SIDE, NOT_PARTIAL, Relaxation
from otexact.methods.sorting import Line, solve_lines
from otexact.routes import takes

# A batch is cut into parts, whose work is counted in arcs. These affect only speed.
_MIN_PART_WORK = 2**16  # a smaller part is not worth handing to a thread
_MAX_PART_WORK = 2**18  # a few milliseconds, so that Ctrl-C works and matrices stay in the cache
_PARTS_PER_THREAD = 8

# The small kernel cannot be stopped. Under a time limit it takes only what it would finish at this
# pace, which is several times slower than its usual one.
_ARCS_PER_SECOND = 2e7


class _Sorting:
    """The route for points on a line."""

    supported_options = frozenset({"max_iter", "progress", "n_threads", "check_marginals"})
    work_per_arc = 0.0
    work_per_node = 4.0
    takes: bool | Flags = True

    def __init__(self, batch: Batch, lines: tuple[Metric, Line, Line]) -> None:
        self._flat, self._lines = batch.flat, lines

    def solve(self, first: int, stop: int, out: Outputs) -> int:
        metric, x, y = self._lines
        return solve_lines(metric, x.part(first, stop), y.part(first, stop), self._flat, first, out)


@functools.lru_cache
def small_rules(
    min_auctioned: int,
    max_iter: int,
    seconds: float | None,
    mass: float | str | None,
    penalty: Penalty | None,
    is_shared: bool,
    is_checked: bool,
    may_forbid: bool,
    cancels: bool = False,
) -> Rules:
    """Cached, since building the rules would add a twentieth to a small solve."""
    moved = LIGHTER_SIDE if isinstance(mass, str) else mass or NOT_PARTIAL
    return Rules(
        auction_min_size=min_auctioned,
        max_nodes=SMALL_MAX_NODES,
        max_auction_nodes=SMALL_MAX_AUCTION_NODES,
        max_arcs=UNLIMITED if seconds is None else int(min(seconds * _ARCS_PER_SECOND, UNLIMITED)),
        max_iter=max_iter,
        is_shared=is_shared,
        is_checked=is_checked,
        may_forbid=may_forbid,
        relaxation=Relaxation(moved, penalty or Penalty()),
        cancels=cancels,
    )


class _SmallKernel:
    """The route for small dense problems. It takes all the items, or those that `takes` flags."""

    supported_options = _Sorting.supported_options | {
        "method",
        "maximize",
        "mass",
        "penalty",
        "time_limit",
        "warm_start",
        "potentials_init",
    }
    work_per_node = 64.0

    def __init__(self, batch: Batch, min_auctioned: int) -> None:
        geometry, options = batch.geometry, batch.options
        self._batch = batch
        self._rules = small_rules(
            min_auctioned,
            options.max_iter,
            options.time_limit,
            options.mass,
            options.penalty,
            geometry.is_shared,
            geometry.is_checked,
            geometry.may_forbid,
            geometry.is_metric and options.may_cancel and takes("cancelling"),
        )
        self.work_per_arc = geometry.work_per_arc
        self.takes = geometry.fits_small_kernel(batch.count)
        may_be_large = batch.max_nodes > SMALL_MAX_NODES or options.time_limit is not None
        if may_be_large and self.takes is not False:
            nodes = admitted_nodes(batch.flat, self._rules)
            self.takes = self.takes & (nodes > 0)
            if batch.count == 1 and self.takes:
                self.takes = not is_worth_examining(nodes[0], geometry.may_have_duplicates)

    def solve(self, first: int, stop: int, out: Outputs) -> int:
        batch = self._batch
        matrices = batch.geometry.matrices(first, stop)
        if batch.options.maximize:
            matrices = flipped(matrices)
        starts = sink_potentials(batch, first, stop) if has_starts(batch) else NO_STARTS
        return solve_small_batch(matrices, starts, batch.flat, (first, stop), self._rules, out)


#: Its `solve` tries a range of items, and returns how many it has solved.
_Route = _Sorting | _SmallKernel


def solve_all(batch: Batch, wanted: Wanted, threads: int = 1) -> Solutions:
    """Solve every item of `batch`, on `threads` threads."""
    if not batch.options.progress:
        return _solve_all(batch, wanted, threads, None)
    unit, total = ("iterations", None) if batch.is_single else ("problems", batch.count)
    with progress_bar(True, unit, total) as bar:
        return _solve_all(batch, wanted, threads, bar)


def _solve_all(batch: Batch, wanted: Wanted, threads: int, bar: Bar | None) -> Solutions:
    padding = batch.geometry.fill_padding(batch.flat)
    if (penalty := batch.options.penalty) and not penalty.is_homogeneous:
        if padding is not None or batch.geometry.has_undefined_bins:
            raise InvalidInputError(
                f"unbalanced_type={penalty.name!r} cannot be combined with padding that has no "
                "usable position, since it moves mass to points without weight; leave those out"
            )
    out, route = empty_outputs(batch.flat.items, wanted), _batched_route(batch)
    solved = 0 if route is None else _solve_together(batch, route, out, threads, bar)
    solutions = Solutions(batch, out)
    if solved < batch.count:
        _solve_the_rest(solutions, route, threads, bar)
    if padding is not None:
        solutions.leave_out(padding)
    return solutions


def _batched_route(batch: Batch) -> _Route | None:
    options = batch.options
    if not (batch.count and takes("batching")):
        return None
    if options.are_within(_Sorting.supported_options) and takes("sorting"):
        if lines := batch.geometry.lines():
            return _Sorting(batch, lines)
    if options.are_within(_SmallKernel.supported_options) and takes("small kernel"):
        if min_auctioned := auction_min_size(options.method):
            return _SmallKernel(batch, min_auctioned)
    return None


def _parts(items: Items, route: _Route, threads: int) -> list[tuple[int, int]]:
    """Ranges of the items that the route takes, of about equal work."""
    takes, m, n = np.full(len(items), route.takes), items["sources"], items["sinks"]
    done = (takes * (m * n * route.work_per_arc + (m + n) * route.work_per_node)).cumsum()
    share = done[-1] / (_PARTS_PER_THREAD * threads) if threads > 1 else _MAX_PART_WORK
    parts = np.where(takes, np.ceil(done / min(max(share, _MIN_PART_WORK), _MAX_PART_WORK)), -1)
    cuts = [0, *(np.flatnonzero(parts[1:] != parts[:-1]) + 1).tolist(), len(items)]
    return [(first, stop) for first, stop in itertools.pairwise(cuts) if takes[first]]


def _solve_together(
    batch: Batch, route: _Route, out: Outputs, threads: int, bar: Bar | None
) -> int:
    """Returns the number of items solved."""
    if batch.count == 1:
        solved = route.solve(0, 1, out) if route.takes else 0
        if bar is not None:
            bar.update(int(out.outcomes["iterations"][0]) if batch.is_single else solved)
        return solved

    def solve(part: tuple[int, int]) -> int:
        solved = route.solve(*part, out)
        if bar is not None:
            bar.update(solved)
        return solved

    return sum(map_on_threads(solve, _parts(batch.flat.items, route, threads), threads))


def _solve_the_rest(
    solutions: Solutions, route: _Route | None, threads: int, bar: Bar | None
) -> None:
    batch, out = solutions.batch, solutions.out
    items = (out.outcomes["method"] == UNSOLVED).nonzero()[0].tolist()
    was_tried = np.full(batch.count, route is not None and route.takes).tolist()

    def solve(item: int) -> Extras:
        if batch.is_single:
            return solve_item(batch, item, out, was_tried[item], bar)
        try:
            extras = solve_item(batch, item, out, was_tried[item], None)
        except (InvalidInputError, InfeasibleError) as error:
            raise batch.naming(error, item) from None
        if bar is not None:
            bar.update(1)
        return extras

    solutions.add(dict(zip(items, map_on_threads(solve, items, threads), strict=True)))
    if not solutions.are_all_finished():
        warn_at_caller(_why_stopped(batch.options))


def _why_stopped(options: Options) -> str:
    """POT's warning, which callers filter by its words, and the time limit, which POT lacks."""
    if options.time_limit is None:
        return STOPPED
    return f"{STOPPED} Or raise time_limit: the time limit was {options.time_limit:g} s."
