"""Assignments by an auction, whose pairs and prices the simplex then makes exact."""

import numpy as np

from otexact.basis.arcs import group_by_source
from otexact.compiled.jit import Floats, frozen
from otexact.costs.dense.cost import DenseCost
from otexact.engine.budget import Budget
from otexact.engine.problem import Problem, Start
from otexact.methods.auction import bidding

_SAMPLED_ROWS = 32
# Epsilon starts at a share of the rows' spread, and falls by the factor until it is under a
# share of spread / n, where few pivots are left to make.
_FIRST_EPSILON, _EPSILON_FACTOR, _LAST_EPSILON = 0.2, 4.0, 0.1
_NO_COSTS = frozen(np.empty((0, 0)))


def bid(problem: Problem, budget: Budget, start: Start | None) -> Start:
    """An assignment that is nearly optimal, with its potentials. It counts as n iterations."""
    cost, size = problem.cost, len(problem.a)
    memory = bidding.empty_memory(size)
    if isinstance(cost, DenseCost):
        costs = cost.matrix
        v, spread, epsilon = _opening(costs, start)
    else:
        # No row can be rescanned, so bids stay within one shortlist.
        costs, v = _NO_COSTS, np.zeros(size) if start is None else _usable(start.v)
        spread = epsilon = _memorise_shortlist(problem, v, memory)
        spread *= size / bidding.REMEMBERED
    if budget.left() < size:
        return Start(v)
    budget.spend(size)
    market, is_last = bidding.open_market(v), False
    while not is_last:
        is_last = not np.inf > epsilon > _LAST_EPSILON * spread / size
        is_last |= not bidding.run_phase(costs, memory, market, epsilon)
        is_last |= not budget.left()
        epsilon /= _EPSILON_FACTOR
    sold = np.flatnonzero(market.owner != bidding.NOBODY)
    return Start(v, market.owner[sold], sold)


def _usable(v: Floats) -> Floats:
    return np.where(np.abs(v) < 1e300, v, 0.0)


def _typical(gaps: Floats) -> float:
    """The median gap, or the mean where most are ties."""
    gaps = gaps[np.abs(gaps) < 1e290]
    return float(np.median(gaps) or gaps.mean()) if len(gaps) else 0.0


def _gap_above_ties(sample: Floats) -> float:
    """The step up from the least cost, if that fills much of every row; else 0."""
    is_least = sample == sample.min()
    if is_least.sum(axis=1).min() < bidding.REMEMBERED or not is_least.any(axis=0).mean() > 0.9:
        return 0.0
    gap = float(sample[~is_least].min(initial=np.inf)) - float(sample.min())
    return gap if gap < 1e290 else 0.0


def _opening(costs: Floats, start: Start | None) -> tuple[Floats, float, float]:
    """First potentials, the spread of a row's offers under them, and the first epsilon."""
    size = len(costs)
    sample = costs[:: 1 + size // _SAMPLED_ROWS].astype(np.float64)
    if start is None and (gap := _gap_above_ties(sample)):
        # Cheapest arcs abound, so one phase from equal potentials pairs nearly all of them.
        return np.zeros(size), gap * size / _LAST_EPSILON, gap / 8
    with np.errstate(all="ignore"):
        v = _usable(sample.mean(axis=0) if start is None else start.v)
        offers = sample[::2] - v
        gaps = offers - offers.min(axis=1, keepdims=True)
    spread = _typical(gaps[:, :: 1 + size // 32])
    if start is None:
        return v, spread, _FIRST_EPSILON * spread
    # Good potentials are wrong by about the gap to a row's next few columns.
    return v, spread, _typical(np.sort(gaps, axis=1)[:, min(3, size - 1)]) / 4


def _memorise_shortlist(problem: Problem, v: Floats, memory: bidding.Memory) -> float:
    """Fill `memory` with each row's best arcs, and return a typical gap among them."""
    size = len(v)
    arcs = group_by_source(problem.cost.shortlist(v, bidding.REMEMBERED - 4), size)
    rows = arcs.source.astype(np.int64)
    rank = np.arange(len(rows)) - np.searchsorted(rows, rows)
    fits = rank < bidding.REMEMBERED
    slots = (rows * bidding.REMEMBERED + rank)[fits]
    memory.column[slots], memory.cost[slots] = arcs.sink[fits] - size, arcs.cost[fits]
    offers = (memory.cost - v[memory.column]).reshape(size, -1)
    with np.errstate(invalid="ignore"):
        gap = _typical((offers - offers.min(axis=1, keepdims=True)).ravel())
    memory.bound[:] = offers.min(axis=1) + 8 * gap
    return gap / 8
