"""Find the potentials of a tall matrix by shortest paths on its columns alone.

Every row begins in its best column, so some columns hold too much. The arc from one column to
another costs the least that it takes to move a row that way. Mass goes along a shortest path from
the fullest column to one that lacks mass, and the potentials change so that every row stays in a
best column (Tokuyama and Nakano, "Efficient algorithms for the Hitchcock transportation problem").

The work is done in one float, with no proof, so the result is only a guess.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.potentials import HUGE
from otexact.compiled.arrays import Floats
from otexact.compiled.lanes import (
    WIDTH,
    below,
    broadcast,
    load_whole,
    min_lane,
    minimum,
    store,
    where,
)
from otexact.compiled.roles import kernel, step
from otexact.costs.dense.scan import place_of_least
from otexact.engine.budget import Budget
from otexact.methods.lopsided.moves import Moves, can_split_more, move
from otexact.methods.lopsided.tall import in_whole_vectors

# An excess below this share of the total mass is rounding.
_ROUNDING = 2.0**-46

# The rest affect only speed.
# A path ends at a column that lacks at least this share of what the emptiest one does.
_MIN_LACKING_SHARE = 0.25
_MAX_PATHS_PER_ROW = 10
# A kernel returns to Python once its paths may have read this many arcs.
_ARCS_PER_CALL = 2**26


class _ColumnSearch(NamedTuple):
    """Dijkstra's algorithm. A column is *closed* once its distance is known."""

    distance: Floats  # inf until it is closed
    offer: Floats  # the shortest way to it so far; inf once it is closed
    charge: Floats  # -v; inf once it is closed
    before: Floats  # the previous column on that way


@step
def _nearest_lacking(
    moves: Moves, v: Floats, excess: Floats, search: _ColumnSearch, column: int, max_excess: float
) -> int:
    """The nearest column with at most `max_excess`, or -1. Updates the potentials."""
    (distance, offer, charge, before), reach = search, 0.0
    for at in range(len(v)):
        distance[at], offer[at], charge[at] = np.inf, np.inf, -v[at]
    while excess[column] > max_excess:
        distance[column], offer[column], charge[column] = reach, np.inf, np.inf
        move_costs, least, base = moves.least[column], broadcast(np.inf), broadcast(0.0)
        for start in range(0, len(v), WIDTH):
            new = load_whole(move_costs, start) + load_whole(charge, start) + (reach + v[column])
            old = load_whole(offer, start)
            store(before, start, where(below(new, old), float(column), load_whole(before, start)))
            new = minimum(new, old)
            store(offer, start, new)
            base, least = where(below(new, least), float(start), base), minimum(new, least)
        column, reach = place_of_least(least, base), min_lane(least)
        if not abs(reach) < np.inf:
            return -1
    for at in range(len(v)):
        v[at] -= max(reach - distance[at], 0.0)
    return column


@kernel
def _send_excess(moves: Moves, v: Floats, excess: Floats, max_excess: float, max_paths: int) -> int:
    """Returns the number of paths. If it is under `max_paths`, there is no more to do."""
    scratch = np.zeros((4, len(v)))
    search = _ColumnSearch(scratch[0], scratch[1], scratch[2], scratch[3])
    for paths in range(max_paths):
        fullest, least = 0, 0.0
        for column in range(len(excess)):
            fullest = column if excess[column] > excess[fullest] else fullest
            least = min(least, excess[column])
        if not min(excess[fullest], -least) > max_excess or not can_split_more(moves):
            return paths
        target = _nearest_lacking(moves, v, excess, search, fullest, _MIN_LACKING_SHARE * least)
        if target < 0:
            return paths
        # Each step moves as much of its own row as it may. Light rows then hold up no heavy ones.
        most = min(excess[fullest], -excess[target])
        while target != fullest:
            origin = int(search.before[target])
            amount = move(moves, origin, target, most)
            excess[origin] -= amount
            excess[target] += amount
            target = origin
    return max_paths


def balancing_potentials(moves: Moves, v: Floats, excess: Floats, budget: Budget) -> Floats:
    """Improve the `v` that the rows were placed by, until no column has any `excess` or the budget
    is spent. Each path counts as one iteration."""
    (m, n), v = moves.costs.shape, in_whole_vectors(v)
    left, max_excess = _MAX_PATHS_PER_ROW * m, _ROUNDING * moves.a.sum()
    while allowed := min(left, budget.left(), _ARCS_PER_CALL // (n * n + m // n) + 1):
        budget.spend(paths := _send_excess(moves, v, excess, max_excess, allowed))
        left = left - paths if paths == allowed else 0
    v = v[:n] - np.sort(v[:n])[n // 2]
    return v if np.abs(v).max() < HUGE else np.zeros(n)
