"""A nearly optimal assignment, by rounds of bidding in ever finer units.

The *spread* is how far a typical cost lies above its row's least, and sets the unit. A row's *gap*
is how far its few dozen best costs reach, which neither outliers nor other clusters affect.
"""

import numpy as np

from otexact.basis.arcs import Arcs, empty_arcs
from otexact.basis.greedy import Filling, fill
from otexact.basis.masses import total_of
from otexact.basis.potentials import HUGE, ROUNDING
from otexact.compiled.arrays import Floats, GivenMatrix, Integers, signed
from otexact.compiled.roles import builder, step
from otexact.costs.dense.scan import least_and_gap
from otexact.costs.sampling import nth_spread_out
from otexact.methods.small.bidding import (
    FIRST_EPSILON,
    NOBODY,
    SPREADS_SPANNED,
    Market,
    holds_clipped,
    levels_per_spread,
    nearly_tight_arcs,
    open_market,
    round_costs,
    run_phase,
    run_phases,
)

_ROWS_FOR_PRICES, _ROWS_FOR_SPREAD = 32, 8
# Mean costs that widen the gaps this much come from outliers or far clusters. Bidding is then
# first tried from zero, with a spread of some gaps ...
_MISLEADING_MEANS, _GAPS_PER_SPREAD = 100, 4
# ... and a phase is cut off sooner than usual, in bids per row.
_TRIAL_BIDS, _USUAL_BIDS = 12, 100
# A spread below this share of a mean cost is rounding.
_ADDITIVE = 2.0**-44
# A row whose gap is this many spreads would be clipped blind, so the unit widens to fit it.
_WIDEST_GAP = 32
# Bidding goes on in a coarser unit if it runs out of range, and in a finer one while it misses
# gains more often than this.
_MOST_ROUNDS, _MOST_GAINS_PER_ROW = 7, 0.1
# An arc that epsilon cannot tell from the row's own counts as this share of a gain.
_BLURRED_GAIN = 0.05
# The pivots move the potentials by a few epsilons, so only arcs this near to tight can enter.
_LISTED_EPSILONS = 12


@step
def _set_to_means(costs: GivenMatrix, v: Floats) -> None:
    count = min(len(v), _ROWS_FOR_PRICES)
    for turn in range(count):
        row = costs[nth_spread_out(turn, len(v))]
        for column in range(len(v)):
            v[column] += row[column] * (1 / count)


@builder
def _spread_and_gap(costs: GivenMatrix, v: Floats) -> tuple[float, float]:
    """These are not the rows of the means, so that they show how well those fit the rest."""
    size, spreads, gaps = len(v), 0.0, 0.0
    for turn in range(_ROWS_FOR_PRICES, _ROWS_FOR_PRICES + _ROWS_FOR_SPREAD):
        row = costs[nth_spread_out(turn, size)]
        least, gap = least_and_gap(row, v)
        spreads += (total_of(row) - total_of(v)) / size - least
        gaps += gap
    return max(spreads, 0.0) / _ROWS_FOR_SPREAD, gaps / _ROWS_FOR_SPREAD


@builder
def _is_too_coarse(costs: GivenMatrix, owner: Integers, near: Arcs, epsilon: float) -> bool:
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
        is_blurred = ROUNDING * abs(kept) < abs(near.cost[arc] - costs[row, own]) < epsilon
        gains += _BLURRED_GAIN * is_blurred
    return gains > _MOST_GAINS_PER_ROW * size


@builder
def _bid(
    costs: GivenMatrix, v: Floats, spread: float, market: Market, is_trial: bool
) -> tuple[Arcs, bool]:
    """Lower `v` by the prices. Returns the nearly tight arcs, and whether to keep the outcome.

    A trial gives up if its first round does not end soon.
    """
    near, has_pairs = empty_arcs(0), False
    for turn in range(_MOST_ROUNDS):
        unit = max(spread / levels_per_spread(market), 1 / HUGE)
        widest = round_costs(costs, v, unit, market)
        bids_per_row = _TRIAL_BIDS if is_trial and not has_pairs else _USUAL_BIDS
        if spread == 0 and is_trial:
            # The cheapest arcs abound. If they pair all rows, no price is needed.
            return near, run_phase(market, 1, bids_per_row) >= 0 and not holds_clipped(market)
        if widest > _WIDEST_GAP * spread and turn == 0:
            spread = widest / SPREADS_SPANNED
            continue
        epsilon, has_ended = run_phases(market, bids_per_row)
        for column in range(len(v)):
            v[column] -= (market.prices[column] >> market.shift) * unit
        near = nearly_tight_arcs(costs, market, _LISTED_EPSILONS * epsilon)
        if has_ended and not holds_clipped(market):
            if not _is_too_coarse(costs, market.owner, near, epsilon * unit):
                break
            spread, has_pairs = epsilon * unit / FIRST_EPSILON, True
        elif is_trial and not has_pairs:
            return near, False
        else:
            spread *= SPREADS_SPANNED
    return near, True


@builder
def fill_by_auction(filling: Filling, costs: GivenMatrix, v: Floats, guess: Floats) -> Arcs:
    """Fill the pairs that an auction finds, and write its potentials to `v`, which is zero, and
    to `guess`. Returns the arcs that are likely to finish the job."""
    size, market, means = len(v), open_market(len(v)), np.zeros(len(v))
    _set_to_means(costs, means)
    (spread, gap), plain_gap = _spread_and_gap(costs, means), _spread_and_gap(costs, v)[1]
    near, is_kept = empty_arcs(0), False
    if spread < _ADDITIVE * abs(means[0]):
        # Each cost is a row's term plus a column's, so that any pairs will do.
        for column in range(size):
            market.owner[column], v[column], is_kept = column, means[column], True
    elif gap > _MISLEADING_MEANS * plain_gap:
        near, is_kept = _bid(costs, v, _GAPS_PER_SPREAD * plain_gap, market, True)
    if not is_kept:
        near, _ = _bid(costs, means, spread, market, False)
        for column in range(size):
            v[column] = means[column]
    for column in range(size):
        row = market.owner[column]
        if row != NOBODY:
            fill(filling, row, size + column, costs[row, column])
            guess[row] = costs[row, column] - v[column]
    return near
