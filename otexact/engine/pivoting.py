"""The transportation simplex on an arc list.

It works in runs. A run starts from slacks computed in two floats, adds the tour's drifts to
them, and stops where their rounding could mislead it; only a fresh run declares optimality.
So every pivot truly improves, or is degenerate on a strongly feasible tree, and none repeats.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from otexact.basis.arcs import NO_ARC, Arcs
from otexact.basis.potentials import slacks_of
from otexact.basis.tour import Tour, drift_of
from otexact.basis.tree import Tree, pivot, refresh
from otexact.compiled.arrays import Flags, Floats, Indices, Layout, signed, unsigned
from otexact.compiled.lanes import WIDTH, at_most, first_lane, lesser, load, smallest, spread
from otexact.compiled.roles import kernel, step
from otexact.engine.budget import Budget

# Drifts are trusted down to this share of all the changes that were added into them.
DRIFT_NOISE = 2.0**-40
# About a tenth of a second, in arcs priced.
WORK_PER_CALL = 30_000_000
# A pivot's work, and that of each node of the stem that it turns over, in the same unit.
_PIVOT_WORK, _STEM_WORK = 500, 20
# A block holds this share of the square root of the list's length, but stays in the first cache.
_BLOCK_SHARE, _LARGEST_BLOCK = 0.6, 192

# So many runners-up compete again, if they gain at least this share of what the best does.
_KEPT_CANDIDATES, _KEPT_SHARE = 24, 0.35
# Violated arcs are scarce once the last pivots took this many blocks each to find ...
_SCARCE, _PIVOTS_AVERAGED = 2.5, 50
# ... and then the blocks of so many nodes at the top of each stem are revisited.
_REVISITED_STEM = 10

_PROGRESS = np.dtype(
    [
        ("cursor", np.int64),  # the next block of the sweep
        ("kept", np.int64),  # how many candidates are left from the last search
        ("pending", np.int64),  # how many blocks wait in `revisit`
        ("priced", np.int64),  # how many blocks were priced
        ("effort", np.float64),  # the running mean of blocks priced per pivot
        ("floor", np.float64),  # a reduced cost above this may be rounding
        ("finished", np.bool_),
    ],
    align=True,
)


class Search(NamedTuple):
    """Block search over arcs grouped by source. The runners-up of a block compete again.

    Near the optimum violated arcs are scarce, and appear beside the last pivot, so the
    blocks there are revisited before the sweep goes on.
    """

    slacks: Floats  # per arc, at the start of the run
    block_size: int
    candidates: Indices
    gains: Floats  # scratch: reduced costs of the candidates, then of one block
    block_of: Indices  # per node: a block that holds some of its arcs
    revisit: Indices  # a stack of blocks ...
    is_pending: Flags  # ... and, per block, whether it is on it
    progress: Annotated[NDArray[np.void], Layout(_PROGRESS)]  # (1,) of _PROGRESS


def _start_search(arcs: Arcs, slacks: Floats, nodes: int) -> Search:
    block_size = min(max(int(_BLOCK_SHARE * np.sqrt(len(slacks))), WIDTH), _LARGEST_BLOCK)
    blocks = -(-len(slacks) // block_size)
    search = Search(
        slacks,
        block_size,
        np.empty(_KEPT_CANDIDATES, np.uint32),
        np.empty(_KEPT_CANDIDATES + block_size),
        np.zeros(nodes, np.uint32),
        np.empty(blocks, np.uint32),
        np.zeros(blocks, np.bool_),
        np.zeros(1, _PROGRESS),
    )
    _locate_nodes(arcs, block_size, search.block_of)
    return search


@kernel
def _locate_nodes(arcs: Arcs, block_size: int, block_of: Indices) -> None:
    for first in range(0, len(arcs.cost), block_size):
        for arc in range(first, min(first + block_size, len(arcs.cost))):
            block_of[arcs.source[arc]] = block_of[arcs.sink[arc]] = first // block_size


@step
def reduced_cost(tour: Tour, arcs: Arcs, slacks: Floats, arc: int) -> float:
    source, sink = arcs.source[arc], arcs.sink[arc]
    return slacks[arc] + (drift_of(tour, sink) - drift_of(tour, source))


@step
def _next_block(search: Search) -> int:
    progress = search.progress[0]
    progress.priced += 1
    if progress.pending:
        progress.pending -= 1
        block = signed(search.revisit[progress.pending])
        search.is_pending[block] = False
        return block
    progress.cursor = progress.cursor + 1 if progress.cursor + 1 < len(search.revisit) else 0
    return progress.cursor


@step
def _elect(search: Search, gains: Floats, best_gain: float, first_arc: int) -> int:
    """Return the arc of `best_gain`, and keep those that come close as candidates."""
    kept, count, best = search.progress[0].kept, 0, NO_ARC
    for start in range(0, len(gains), WIDTH):
        close = at_most(load(gains, start, 1.0), _KEPT_SHARE * best_gain)
        while close:
            at = start + first_lane(close)
            close &= close - 1
            arc = search.candidates[at] if at < kept else first_arc + at - kept
            if best == NO_ARC and gains[at] == best_gain:
                best = arc
            elif count < _KEPT_CANDIDATES:
                search.candidates[count] = arc
                count += 1
    search.progress[0].kept = count
    return best


@step
def _find_entering_arc(tour: Tour, arcs: Arcs, search: Search) -> tuple[int, float]:
    """The best of the candidates and of the next block that improves the plan, and its gain."""
    progress = search.progress[0]
    kept = progress.kept
    for at in range(kept):
        search.gains[at] = reduced_cost(tour, arcs, search.slacks, search.candidates[at])
    for _ in range(progress.pending + len(search.revisit)):
        first_arc = _next_block(search) * search.block_size
        size = min(search.block_size, len(arcs.cost) - first_arc)
        gains = search.gains[: kept + size]
        for at in range(size):
            arc = unsigned(first_arc + at)
            gains[unsigned(kept + at)] = reduced_cost(tour, arcs, search.slacks, arc)
        least = spread(0.0)
        for start in range(0, len(gains), WIDTH):
            least = lesser(least, load(gains, start, 0.0))
        if smallest(least) < progress.floor:
            return _elect(search, gains, smallest(least), first_arc), smallest(least)
    return NO_ARC, 0.0


@step
def _plan_revisits(search: Search, stem: Indices, source: int) -> None:
    progress = search.progress[0]
    for at in range(max(len(stem) - _REVISITED_STEM, 0), len(stem) + 1):
        block = search.block_of[stem[at] if at < len(stem) else source]
        if not search.is_pending[block]:
            search.is_pending[block] = True
            search.revisit[progress.pending] = block
            progress.pending += 1


@kernel
def _run(tree: Tree, arcs: Arcs, search: Search, budget: int) -> int:
    """Pivot until no arc surely improves the plan, or for a while. Returns the pivots made."""
    progress = search.progress[0]
    work = 0
    for pivots in range(budget):
        progress.priced = 0
        arc, gain = _find_entering_arc(tree.tour, arcs, search)
        progress.finished = arc == NO_ARC
        if progress.finished or work > WORK_PER_CALL:
            return pivots
        side, place = pivot(tree, arcs.source[arc], arcs.sink[arc], arcs.cost[arc], gain)
        progress.floor += DRIFT_NOISE * gain
        progress.effort += (progress.priced - progress.effort) / _PIVOTS_AVERAGED
        if progress.effort > _SCARCE:
            _plan_revisits(search, tree.path[side, : place + 1], arcs.source[arc])
        work += progress.priced * search.block_size + _STEM_WORK * place + _PIVOT_WORK
    return budget


def pivot_until_optimal(tree: Tree, arcs: Arcs, budget: Budget) -> bool:
    """Optimise `tree` over `arcs`, unless the budget runs out first. Leaves it refreshed."""
    while True:
        refresh(tree)
        slacks = slacks_of(tree.potentials, arcs)
        if slacks.min(initial=0.0) == 0:
            return True
        if not budget.left():
            return False
        search = _start_search(arcs, slacks, len(tree.parent))
        while not search.progress["finished"][0] and (allowed := budget.left()):
            budget.spend(_run(tree, arcs, search, allowed))
