"""Find an entering arc in a list, a block at a time."""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from otexact.basis.arcs import NO_ARC, Arcs
from otexact.basis.tree import Tree, drift_of
from otexact.compiled.arrays import Flags, Floats, Indices, Layout, signed, unsigned
from otexact.compiled.lanes import WIDTH, at_most, broadcast, first_lane, load, min_lane, minimum
from otexact.compiled.roles import kernel, step

#: The potentials' changes are trusted down to this share of the sum of all changes in the run.
DRIFT_NOISE = 2.0**-40

# The rest affect only speed.
#: A block holds this share of the square root of the list's length, but must fit the first cache.
BLOCK_SHARE = 0.6
_MAX_BLOCK_SIZE = 128
# Runners-up compete again in the next search, if they gain this share of what the best arc does.
_MAX_KEPT_CANDIDATES = 24
_MIN_KEPT_GAIN = 0.35
# Violated arcs are scarce once finding one takes this many blocks, averaged over recent pivots.
_MIN_SCARCE_EFFORT = 2.5
_PIVOTS_AVERAGED = 50
# The search then revisits the blocks of this many nodes next to each leaving arc.
_REVISITED_NODES = 10
# The work of a pivot, and of each node whose arc it reverses, counted in arcs priced.
_PIVOT_WORK = 200
_STEM_WORK = 20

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


class Blocks(NamedTuple):
    """An arc list, grouped by source and cut into blocks of `size` arcs, with its slacks at the
    start of a run."""

    arcs: Arcs
    slacks: Floats
    size: int
    of_node: Indices  # a block that holds some of its arcs


class Search(NamedTuple):
    """A sweep over the blocks. The runners-up of a block compete again.

    Near the optimum violated arcs are scarce, and appear beside the last pivot, so the
    blocks there are revisited before the sweep goes on.
    """

    blocks: Blocks
    candidates: Indices
    gains: Floats  # scratch: reduced costs of the candidates, then of one block
    revisit: Indices  # a stack of the blocks to revisit
    is_pending: Flags  # per block: whether it is in `revisit`
    progress: Annotated[NDArray[np.void], Layout(_PROGRESS)]  # (1,) of _PROGRESS


def in_blocks(arcs: Arcs, slacks: Floats, nodes: int, share: float = BLOCK_SHARE) -> Blocks:
    size = min(max(int(share * len(slacks) ** 0.5), WIDTH), _MAX_BLOCK_SIZE)
    return Blocks(arcs, slacks, size, _locate_nodes(arcs, size, nodes))


def start_search(blocks: Blocks) -> Search:
    count = -(-len(blocks.slacks) // blocks.size)
    return Search(
        blocks,
        np.empty(_MAX_KEPT_CANDIDATES, np.uint32),
        np.empty(_MAX_KEPT_CANDIDATES + blocks.size),
        np.empty(count, np.uint32),
        np.zeros(count, np.bool_),
        np.zeros(1, _PROGRESS),
    )


@kernel
def _locate_nodes(arcs: Arcs, size: int, nodes: int) -> Indices:
    block_of = np.zeros(nodes, np.uint32)
    for block in range((len(arcs.cost) + size - 1) // size):
        for arc in range(block * size, min((block + 1) * size, len(arcs.cost))):
            block_of[arcs.source[unsigned(arc)]] = block_of[arcs.sink[unsigned(arc)]] = block
    return block_of


@step
def reduced_cost(tree: Tree, arcs: Arcs, slacks: Floats, arc: int) -> float:
    source, sink = arcs.source[arc], arcs.sink[arc]
    return slacks[arc] + (drift_of(tree, sink) - drift_of(tree, source))


@step
def _next_block(search: Search) -> int:
    progress = search.progress[0]
    progress["priced"] += 1
    if progress["pending"]:
        progress["pending"] -= 1
        block = signed(search.revisit[progress["pending"]])
        search.is_pending[block] = False
        return block
    progress["cursor"] = (
        progress["cursor"] + 1 if progress["cursor"] + 1 < len(search.revisit) else 0
    )
    return progress["cursor"]


@step
def _pick_best(search: Search, gains: Floats, best_gain: float, first_arc: int) -> int:
    """Return the arc of `best_gain`, and keep those that come close as candidates."""
    kept, count, best = search.progress[0]["kept"], 0, NO_ARC
    for start in range(0, len(gains), WIDTH):
        close = at_most(load(gains, start, 1.0), _MIN_KEPT_GAIN * best_gain)
        while close:
            at = start + first_lane(close)
            close &= close - 1
            arc = search.candidates[at] if at < kept else first_arc + at - kept
            if best == NO_ARC and gains[at] == best_gain:
                best = arc
            elif count < _MAX_KEPT_CANDIDATES:
                search.candidates[count] = arc
                count += 1
    search.progress[0]["kept"] = count
    return best


@step
def find_entering_arc(tree: Tree, search: Search) -> tuple[int, float]:
    """The best of the candidates and of the next block that improves the plan, and its gain."""
    (arcs, slacks, block_size, _), progress = search.blocks, search.progress[0]
    kept, progress["priced"] = progress["kept"], 0
    for at in range(kept):
        search.gains[at] = reduced_cost(tree, arcs, slacks, search.candidates[at])
    for _ in range(progress["pending"] + len(search.revisit)):
        first_arc = _next_block(search) * block_size
        size = min(block_size, len(slacks) - first_arc)
        gains = search.gains[: kept + size]
        for at in range(size):
            gains[unsigned(kept + at)] = reduced_cost(tree, arcs, slacks, unsigned(first_arc + at))
        least = broadcast(0.0)
        for start in range(0, len(gains), WIDTH):
            least = minimum(least, load(gains, start, 0.0))
        if min_lane(least) < progress["floor"]:
            return _pick_best(search, gains, min_lane(least), first_arc), min_lane(least)
    progress["finished"] = True
    return NO_ARC, 0.0


@step
def note_pivot(search: Search, stem: Indices, source: int, gain: float) -> int:
    """Record a pivot's rounding error, and choose which blocks to revisit.

    Returns the pivot's work, counted in arcs priced.
    """
    progress = search.progress[0]
    progress["floor"] += DRIFT_NOISE * gain
    progress["effort"] += (progress["priced"] - progress["effort"]) / _PIVOTS_AVERAGED
    if progress["effort"] > _MIN_SCARCE_EFFORT:
        _plan_revisits(search, stem, source)
    return progress["priced"] * search.blocks.size + _STEM_WORK * len(stem) + _PIVOT_WORK


@step
def _plan_revisits(search: Search, stem: Indices, source: int) -> None:
    progress = search.progress[0]
    for at in range(max(len(stem) - _REVISITED_NODES, 0), len(stem) + 1):
        node = stem[at] if at < len(stem) else source
        block = signed(search.blocks.of_node[node])
        if not search.is_pending[block]:
            search.is_pending[block] = True
            search.revisit[progress["pending"]] = block
            progress["pending"] += 1
