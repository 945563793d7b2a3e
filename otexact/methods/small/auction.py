"""A nearly optimal assignment, by an auction on costs that are rounded to integers.

The *spread* is how far a typical cost lies above its row's minimum. It sets the unit of the
rounding. A row's *gap* is how far its few dozen best costs reach above its minimum, which outliers
and other clusters do not affect.
"""

import numpy as np

from otexact.basis.arcs import Arcs, empty_arcs
from otexact.basis.greedy import Filling, fill
from otexact.basis.masses import total_of
from otexact.basis.potentials import HUGE, ROUNDING
from otexact.compiled.arrays import ConstMatrix, Floats, Integers, signed
from otexact.compiled.roles import builder, step
from otexact.costs.dense.scan import least_and_gap
from otexact.costs.sampling import golden_index
from otexact.methods.small.bidding import (
    FIRST_EPSILON,
    NOBODY,
    SPREADS_SPANNED,
    IntegerAuction,
    holds_clipped,
    levels_per_spread,
    nearly_tight_arcs,
    round_costs,
    run_phase,
    run_phases,
    start_auction,
)

# All of these affect only speed, since the simplex finishes the job.
# The columns' mean costs are estimated from this many rows, and the spread from this many others.
_ROWS_FOR_MEANS = 32
_ROWS_FOR_SPREAD = 8
# If subtracting the means widens the gaps this much, they come from outliers or distant clusters.
# Bidding is then first tried from zero prices, with a spread of _GAPS_PER_SPREAD gaps.
_MIN_MISLEADING_RATIO = 100
_GAPS_PER_SPREAD = 4
# A phase is cut off after this many bids a row: in such a trial, and otherwise.
_MAX_TRIAL_BIDS = 12
_MAX_BIDS = 100
# A spread below this share of a mean cost is rounding.
_SPREAD_ROUNDING = 2.0**-44
# A row whose gap exceeds this many spreads would be clipped entirely, so the unit is widened.
_MAX_GAP_SPREADS = 32
# Bidding is repeated in a coarser unit if prices overflow, and in a finer one if more than
# _MAX_GAINS_PER_ROW of the rows could gain by a swap.
_MAX_ROUNDS = 7
_MAX_GAINS_PER_ROW = 0.1
# An arc whose cost is within epsilon of the row's own arc counts as this share of a gain.
_NEAR_TIE_GAIN = 0.05
# The pivots move the potentials by a few epsilons, so only arcs this near to tight can enter.
_LISTED_EPSILONS = 12


@step
def _set_to_means(costs: ConstMatrix, v: Floats) -> None:
    count = min(len(v), _ROWS_FOR_MEANS)
    for turn in range(count):
        row = costs[golden_index(turn, len(v))]
        for column in range(len(v)):
            v[column] += row[column] * (1 / count)


@builder
def _spread_and_gap(costs: ConstMatrix, v: Floats) -> tuple[float, float]:
    """Estimate both under the potentials `v`, from other rows than those that gave the means."""
    size, spreads, gaps = len(v), 0.0, 0.0
    for turn in range(_ROWS_FOR_MEANS, _ROWS_FOR_MEANS + _ROWS_FOR_SPREAD):
        row = costs[golden_index(turn, size)]
        least, gap = least_and_gap(row, v)
        spreads += (total_of(row) - total_of(v)) / size - least
        gaps += gap
    return max(spreads, 0.0) / _ROWS_FOR_SPREAD, gaps / _ROWS_FOR_SPREAD


@builder
def _is_too_coarse(costs: ConstMatrix, owner: Integers, near: Arcs, epsilon: float) -> bool:
    """Whether many rows would gain by swapping columns, which epsilon was too large to see."""
    size, gains = len(owner), 0.0
    column_of = np.zeros(size, np.int64)
    for column in range(size):
        column_of[owner[column]] = column
    for arc in range(len(near.cost)):
        row, column = signed(near.source[arc]), signed(near.sink[arc]) - size
        rival, own = owner[column], column_of[row]
        kept, swapped = costs[row, own] + costs[rival, column], near.cost[arc] + costs[rival, own]
        gains += swapped < kept - ROUNDING * abs(kept)
        is_near_tie = ROUNDING * abs(kept) < abs(near.cost[arc] - costs[row, own]) < epsilon
        gains += _NEAR_TIE_GAIN * is_near_tie
    return gains > _MAX_GAINS_PER_ROW * size


@builder
def _bid(
    costs: ConstMatrix, v: Floats, spread: float, auction: IntegerAuction, is_trial: bool
) -> tuple[Arcs, bool]:
    """Run the auction, and lower `v` by its prices.

    Returns the nearly tight arcs, and whether to keep the outcome. A trial gives up if its first
    round does not end soon.
    """
    near, has_pairs = empty_arcs(0), False
    for turn in range(_MAX_ROUNDS):
        unit = max(spread / levels_per_spread(auction), 1 / HUGE)
        widest = round_costs(costs, v, unit, auction)
        bids_per_row = _MAX_TRIAL_BIDS if is_trial and not has_pairs else _MAX_BIDS
        if spread == 0 and is_trial:
            # Many arcs tie for the least cost. If they match all rows, no prices are needed.
            return near, run_phase(auction, 1, bids_per_row) >= 0 and not holds_clipped(auction)
        if widest > _MAX_GAP_SPREADS * spread and turn == 0:
            spread = widest / SPREADS_SPANNED
            continue
        epsilon, has_ended = run_phases(auction, bids_per_row)
        for column in range(len(v)):
            v[column] -= (auction.prices[column] >> auction.shift) * unit
        near = nearly_tight_arcs(costs, auction, _LISTED_EPSILONS * epsilon)
        if has_ended and not holds_clipped(auction):
            if not _is_too_coarse(costs, auction.owner, near, epsilon * unit):
                break
            spread, has_pairs = epsilon * unit / FIRST_EPSILON, True
        elif is_trial and not has_pairs:
            return near, False
        else:
            spread *= SPREADS_SPANNED
    return near, True


@builder
def fill_by_auction(filling: Filling, costs: ConstMatrix, v: Floats, guess: Floats) -> Arcs:
    """Fill the pairs that an auction finds. Returns the arcs that the simplex is likely to need.

    `v` must be zero. It receives the sinks' potentials, and `guess` receives the sources'.
    """
    size, auction, means = len(v), start_auction(len(v)), np.zeros(len(v))
    _set_to_means(costs, means)
    (spread, gap), plain_gap = _spread_and_gap(costs, means), _spread_and_gap(costs, v)[1]
    near, is_kept = empty_arcs(0), False
    if spread < _SPREAD_ROUNDING * abs(means[0]):
        # Each cost is a row's term plus a column's, so that any pairs will do.
        for column in range(size):
            auction.owner[column], v[column], is_kept = column, means[column], True
    elif gap > _MIN_MISLEADING_RATIO * plain_gap:
        near, is_kept = _bid(costs, v, _GAPS_PER_SPREAD * plain_gap, auction, True)
    if not is_kept:
        near, _ = _bid(costs, means, spread, auction, False)
        for column in range(size):
            v[column] = means[column]
    for column in range(size):
        row = auction.owner[column]
        if row != NOBODY:
            fill(filling, row, size + column, costs[row, column])
            guess[row] = costs[row, column] - v[column]
    return near
