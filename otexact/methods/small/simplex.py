"""The simplex on a small dense matrix, with every arc priced in vectors."""

import numpy as np

from otexact.basis.greedy import Filling, fill
from otexact.basis.potentials import row_slacks
from otexact.basis.tree import Tree, pivot
from otexact.compiled.jit import Floats, builder, step
from otexact.compiled.lanes import WIDTH, below, choose, lesser, load, smallest, spread
from otexact.costs.dense.scan import place_of_least
from otexact.methods.auction import bidding

DECLINED = -1
_COLUMN_BITS = 16
# The schedule of `auction`, tuned for small sizes.
_FIRST_EPSILON, _EPSILON_FACTOR, _LAST_EPSILON = 0.05, 5.0, 0.03
# The last rows to be served take the longest chains of bids, so early phases leave them.
_UNSERVED_SHARE = 0.01


@step
def fill_rows(filling: Filling, costs: Floats, v: Floats) -> None:
    """Let each row in turn fill its cheapest open column, round after round. Spoils `v`."""
    sources, left = len(costs), filling.left
    for column in range(len(v)):
        v[column] = v[column] if left[sources + column] > 0 else -np.inf
    is_filling = True
    while is_filling:
        is_filling = False
        for source in range(sources):
            if left[source] > 0:
                column, offer, _ = bidding.survey_row(costs[source], v)
                if offer == np.inf:
                    return
                fill(filling, source, sources + column, costs[source, column])
                v[column] = v[column] if left[sources + column] > 0 else -np.inf
                is_filling = True


@builder
def fill_by_auction(filling: Filling, costs: Floats, v: Floats, guess: Floats) -> None:
    """Fill the pairs that an auction finds, and guess its potentials."""
    size, row_spread = len(v), 0.0
    for row in range(size):
        for column in range(size):
            v[column] += costs[row, column] * (1 / size)
    for row in range(0, size, 1 + size // 8):
        _, least, _ = bidding.survey_row(costs[row], v)
        for column in range(size):
            row_spread += (costs[row, column] - v[column] - least) / (8 * size)
    market, epsilon = bidding.open_market(v), _FIRST_EPSILON * row_spread
    is_last = False
    while not is_last:
        is_last = epsilon <= _LAST_EPSILON * row_spread / size
        unserved = 0 if is_last else int(_UNSERVED_SHARE * size)
        is_last |= not bidding.run_phase(costs, None, market, epsilon, unserved)
        epsilon /= _EPSILON_FACTOR
    for column in range(size):
        row = market.owner[column]
        if row != bidding.NOBODY:
            fill(filling, row, size + column, costs[row, column])
            guess[row] = costs[row, column] - v[column]


@step
def pivot_on_rows(tree: Tree, costs: Floats, floor: float, budget: int) -> int:
    """Pivot on the best arc of a few rows at a time, while its reduced cost is under `floor`.

    Returns the pivots made, or DECLINED if `budget` is too small.
    """
    (sources, sinks), potential = costs.shape, tree.tour.drift
    for node in range(sources + sinks):
        potential[node] = tree.potentials.high[node]
    block = min(int(2 * np.sqrt(sources / sinks)) + 1, sources)
    source = pivots = clean_rows = 0
    while clean_rows < sources:
        least, base = spread(floor), spread(0.0)
        for _ in range(block):
            source = source + 1 if source + 1 < sources else 0
            for start in range(0, sinks, WIDTH):
                rise = load(potential, sources + start, 0.0) - potential[source]
                reduced = load(costs[source], start, np.inf) + rise
                base = choose(below(reduced, least), float((source << _COLUMN_BITS) + start), base)
                least = lesser(reduced, least)
        clean_rows += block
        if smallest(least) < floor:
            if pivots == budget:
                return DECLINED
            place = place_of_least(least, base)
            row, column = place >> _COLUMN_BITS, place & ((1 << _COLUMN_BITS) - 1)
            pivot(tree, row, sources + column, costs[row, column], smallest(least))
            pivots, clean_rows = pivots + 1, 0
    return pivots


@step
def worst_violation(tree: Tree, costs: Floats) -> float:
    """By how much the refreshed tree's potentials are violated at most."""
    least = spread(0.0)
    for source in range(len(costs)):
        for start in range(0, costs.shape[1], WIDTH):
            row = load(costs[source], start, np.inf)
            least = lesser(row_slacks(tree.potentials, source, len(costs) + start, row), least)
    return -smallest(least)
