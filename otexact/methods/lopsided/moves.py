"""Keep track of each row's column, and of the cheapest *move* of a row between any two columns.

Each pair of columns has a heap of the rows that are likely to move that way, and a bound on the
others. If the bound becomes the least, the heap is filled anew. A row stays in a heap after it has
left the column, until it comes to the top.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from otexact.basis.heap import Heap, drop_nearest, empty_heap, push
from otexact.compiled.arrays import (
    ConstFloats,
    ConstRealMatrix,
    Floats,
    IntegerMatrix,
    Integers,
    Layout,
    Matrix,
    signed,
    unsigned,
)
from otexact.compiled.lanes import (
    WIDTH,
    below,
    first_lane,
    load,
    load_whole,
    minimum,
    prefetch,
    store,
    where,
)
from otexact.compiled.roles import kernel, step
from otexact.compiled.threads import checkpoint
from otexact.costs.dense.scan import READ_AHEAD
from otexact.costs.picking import Candidates, empty_candidates, keep_best, worst_of
from otexact.methods.lopsided.tall import best_in_row, in_whole_vectors

# There is room for this many split rows for each column. Affects only speed.
_MAX_SPLIT_PER_COLUMN = 40
# A kernel returns to Python after this many costs.
_ENTRIES_PER_CALL = 2**22


class Moves(NamedTuple):
    """The rows of `bounds` and `least` are padded to whole vectors."""

    costs: ConstRealMatrix
    a: ConstFloats
    #: Each row's column. A row that is split among columns has ~k instead, and then `shares[k]`.
    places: Annotated[NDArray[Any], Layout(np.int32)]
    shares: Matrix
    split_count: Integers  # (1,)
    heaps: Heap  # one after another
    room: int  # in each heap: at least 2
    sizes: IntegerMatrix  # of the heaps
    bounds: Matrix  # on the moves that are in no heap
    #: [j, l]: no move from the column j to l costs less.
    least: Matrix
    found: Candidates  # scratch


@step
def _first_of(moves: Moves, origin: int, target: int) -> int:
    """Where a pair's heap begins."""
    return (origin * len(moves.sizes) + target) * moves.room


@step
def _keep_cheapest(moves: Moves, origin: int, target: int, found: Candidates) -> None:
    """Half fill a pair's heap with the cheapest moves that were `found`, and bound the others."""
    first = _first_of(moves, origin, target)
    heap = Heap(moves.heaps.distance[first:], moves.heaps.node[first:])
    kept = keep_best(found, len(found.score), moves.room // 2, 0)
    if kept < len(found.score):
        bound = worst_of(found, 0, kept)
        moves.bounds[origin, target] = min(moves.bounds[origin, target], bound)
    for at in range(kept):
        push(heap, at, found.column[at], found.score[at])
    moves.sizes[origin, target] = kept


@step
def _list_move(moves: Moves, origin: int, target: int, row: int, cost: float) -> None:
    first, room = _first_of(moves, origin, target), moves.room
    costs, rows = moves.heaps.distance[first : first + room], moves.heaps.node[first : first + room]
    moves.sizes[origin, target] = push(Heap(costs, rows), moves.sizes[origin, target], row, cost)
    moves.least[origin, target] = min(moves.least[origin, target], cost)
    if moves.sizes[origin, target] == room:
        _keep_cheapest(moves, origin, target, Candidates(costs, rows))


@step
def _offer_row(moves: Moves, row: int, column: int, v: Floats, max_slack: float) -> None:
    """List a row's moves out of `column` that have less slack than `max_slack`; bound the rest."""
    costs, bounds = moves.costs[row], moves.bounds[column]
    own = np.float64(costs[column])
    for start in range(0, len(costs), WIDTH):
        extra = load(costs, start, np.inf) - own
        near = below(extra - load_whole(v, start), max_slack - v[column])
        near &= below(extra, load_whole(bounds, start))
        store(bounds, start, minimum(where(near, np.inf, extra), load_whole(bounds, start)))
        near &= ~(1 << (column - start)) if 0 <= column - start < WIDTH else -1
        while near:
            target = start + first_lane(near)
            near &= near - 1
            _list_move(moves, column, target, row, costs[target] - own)


@kernel
def _place_rows(
    moves: Moves, v: Floats, max_slack: float, rows: tuple[int, int], held: Floats
) -> None:
    for row in range(*rows):
        prefetch(moves.costs[row], READ_AHEAD)
        column = best_in_row(moves.costs[row], v)
        moves.places[row] = column
        held[column] += moves.a[row]
        _offer_row(moves, row, column, v, max_slack)


@step
def _share_of(moves: Moves, row: int, column: int) -> float:
    """A row's mass in a column."""
    place = moves.places[row]
    return moves.shares[~place, column] if place < 0 else moves.a[row] * (place == column)


@step
def _refill(moves: Moves, origin: int, target: int) -> None:
    places, costs, found, count = moves.places, moves.costs, moves.found, 0
    for row in range(len(places)):
        found.column[unsigned(count)] = row
        count += (places[row] == origin) | (places[row] < 0)
    members = 0
    for row in found.column[:count]:
        cost = np.float64(costs[row, target]) - costs[row, origin]
        found.score[members], found.column[members] = cost, row
        members += cost < np.inf and _share_of(moves, row, origin) > 0
    moves.bounds[origin, target] = np.inf
    _keep_cheapest(moves, origin, target, Candidates(found.score[:members], found.column[:members]))


@step
def _cheapest_row(moves: Moves, origin: int, target: int) -> int:
    """Bring `least` up to date for a pair, and return its row, or -1 if it is only a bound."""
    first, size = _first_of(moves, origin, target), moves.sizes[origin, target]
    heap = Heap(moves.heaps.distance[first:], moves.heaps.node[first:])
    while size and not _share_of(moves, heap.node[0], origin) > 0:
        size = drop_nearest(heap, size)
    moves.sizes[origin, target], bound = size, moves.bounds[origin, target]
    is_listed = size > 0 and heap.distance[0] <= bound
    moves.least[origin, target] = heap.distance[0] if is_listed else bound
    return signed(heap.node[0]) if is_listed else -1


@step
def can_split_more(moves: Moves) -> bool:
    """Whether there is room to split a row for each column."""
    return moves.split_count[0] + len(moves.sizes) <= len(moves.shares)


@step
def move(moves: Moves, origin: int, target: int, most: float) -> float:
    """Move the cheapest row, or up to `most` of it, and return that mass. Nothing moves if `least`
    was out of date."""
    promised, row = moves.least[origin, target], _cheapest_row(moves, origin, target)
    if row < 0 and moves.least[origin, target] <= promised:
        _refill(moves, origin, target)
        row = _cheapest_row(moves, origin, target)
    if row < 0 or moves.least[origin, target] > promised:
        return 0.0
    amount, is_new = min(_share_of(moves, row, origin), most), not _share_of(moves, row, target)
    if moves.places[row] >= 0 and amount < moves.a[row]:
        moves.places[row] = ~moves.split_count[0]
        moves.shares[moves.split_count[0], origin] = moves.a[row]
        moves.split_count[0] += 1
    if moves.places[row] >= 0:
        moves.places[row] = target
    else:
        moves.shares[~moves.places[row], origin] -= amount
        moves.shares[~moves.places[row], target] += amount
    for other in range(len(moves.sizes) if is_new else 0):
        cost = np.float64(moves.costs[row, other]) - moves.costs[row, target]
        if cost < moves.bounds[target, other] and other != target:
            _list_move(moves, target, other, row, cost)
    _cheapest_row(moves, origin, target)
    return amount


def start_moves(
    costs: Floats, a: Floats, v: Floats, max_slack: float, room: int
) -> tuple[Moves, Floats]:
    """Put each row in its best column under `v`. Also returns the mass that each column holds."""
    (m, n), v = costs.shape, in_whole_vectors(v)
    bounds, least = np.full((2, n, len(v)), np.inf)
    moves = Moves(
        costs,
        a,
        np.empty(m, np.int32),
        np.zeros((_MAX_SPLIT_PER_COLUMN * n, n)),
        np.zeros(1, np.int64),
        empty_heap(n * n * room),
        room,
        np.zeros((n, n), np.int64),
        bounds,
        least,
        empty_candidates(m + 1),
    )
    held, height = np.zeros(n), _ENTRIES_PER_CALL // n
    for first in range(0, m, height):
        checkpoint()
        _place_rows(moves, v, max_slack, (first, min(first + height, m)), held)
    np.minimum(least, bounds, out=least)
    return moves, held
