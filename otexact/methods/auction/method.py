"""Large assignments by an auction, whose pairs and prices the simplex then makes exact."""

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import group_by_source
from otexact.basis.potentials import HUGE
from otexact.compiled.arrays import Floats
from otexact.costs.dense.cost import DenseCost
from otexact.engine.budget import Budget
from otexact.engine.problem import Problem, Start
from otexact.methods.auction import bidding

_SAMPLED = 32
# Epsilon starts at a share of the spread, and falls by the factor until it is under a share of
# spread / n, where few pivots are left to make.
_FIRST_EPSILON, _EPSILON_FACTOR, _LAST_EPSILON = 0.2, 4.0, 0.1
# Given potentials are wrong by about the gap to a row's next few columns; this is the last.
_WARM_RANK = 3
# Cheapest arcs abound if the sampled rows reach this share of the columns by them.
_TIED_COLUMNS = 0.9
# Where one gap among the costs stands out, it is worth this many epsilons.
_EPSILONS_PER_GAP = 8
# A shortlist leaves this many slots of the memory for the columns' own best arcs.
_SPARE_SLOTS = 4
# Without rescans, a row gives up this many typical gaps above its best offer.
_GAPS_TO_GIVE_UP = 8
# A cost is an outlier if it is this many times as far above its row's least as the first quartile.
_OUTLYING = 1e3
# An auction that has made so many bids and passes is losing to the simplex, and hands over.
_BIDS_PER_ROW, _PASSES = 300, 10
_WORK_PER_CALL = 2**20
_NO_COSTS = np.empty((0, 0))


class _Opening(NamedTuple):
    v: Floats
    spread: float  # how far a typical offer lies above its row's best
    epsilon: float


def bid(problem: Problem, budget: Budget, start: Start | None) -> Start:
    """An assignment that is nearly optimal, or as much of one as is worth the bids, with its
    potentials. It counts as n iterations."""
    cost, size = problem.cost, len(problem.a)
    memory = bidding.empty_memory(size)
    if isinstance(cost, DenseCost):
        costs = cost.matrix
        v, spread, epsilon = _open_on_matrix(costs, start)
    else:
        costs = _NO_COSTS
        v, spread, epsilon = _open_on_shortlist(problem, start, memory)
    if budget.left() < size:
        return Start(v)
    budget.spend(size)
    last_epsilon = _LAST_EPSILON * spread / size
    work_left = _BIDS_PER_ROW * size + _PASSES * costs.size // bidding.COSTS_PER_WORK
    market = bidding.open_market(v)
    while work_left > 0 and budget.left():
        work_left -= bidding.take_bids(
            costs, memory, market, epsilon, min(work_left, _WORK_PER_CALL)
        )
        if not market.ring[bidding.WAITING]:
            if not last_epsilon < epsilon < np.inf:
                break
            market, epsilon = bidding.open_market(v), epsilon / _EPSILON_FACTOR
    sold = np.flatnonzero(market.owner != bidding.NOBODY)
    return Start(v, market.owner[sold], sold)


def _usable(v: Floats) -> Floats:
    return np.where(np.abs(v) < HUGE, v, 0.0)


def _typical(gaps: Floats) -> float:
    """The median gap, or the mean where most are ties."""
    gaps = gaps[np.abs(gaps) < HUGE]
    return float(np.median(gaps) or gaps.mean()) if len(gaps) else 0.0


def _gap_above_ties(sample: Floats) -> float:
    """The step up from the least cost, if that fills much of every row; else 0."""
    is_least = sample == sample.min()
    if is_least.sum(axis=1).min() < bidding.REMEMBERED:
        return 0.0
    if is_least.any(axis=0).mean() <= _TIED_COLUMNS:
        return 0.0
    gap = float(sample[~is_least].min(initial=np.inf)) - float(sample.min())
    return gap if gap < HUGE else 0.0


def _open_on_matrix(costs: Floats, start: Start | None) -> _Opening:
    size = len(costs)
    stride = 1 + size // _SAMPLED
    sample = costs[::stride].astype(np.float64)
    if start is None and (gap := _gap_above_ties(sample)):
        # One phase from equal potentials pairs nearly all rows, so the spread asks for no more.
        return _Opening(np.zeros(size), gap * size / _LAST_EPSILON, gap / _EPSILONS_PER_GAP)
    with np.errstate(all="ignore"):
        excess = sample - sample.min(axis=1, keepdims=True)
        quartile = np.sort(excess[:, ::stride], axis=1)[:, (size // stride) // 4, None]
        is_usual = (excess <= _OUTLYING * quartile) | (quartile == 0)
        means = np.where(is_usual, sample, 0.0).sum(axis=0) / is_usual.sum(axis=0)
        v = _usable(means if start is None else start.v)
        offers = np.where(is_usual, sample, np.inf)[::2] - v
        gaps = offers - offers.min(axis=1, keepdims=True)
    spread = _typical(gaps[:, ::stride])
    if start is None:
        return _Opening(v, spread, _FIRST_EPSILON * spread)
    error = _typical(np.sort(gaps, axis=1)[:, min(_WARM_RANK, size - 1)])
    return _Opening(v, spread, error / _EPSILON_FACTOR)


def _open_on_shortlist(problem: Problem, start: Start | None, memory: bidding.Memory) -> _Opening:
    """Fill `memory` with each row's best arcs. No row can be rescanned, so bids stay in those."""
    size = len(problem.a)
    v = np.zeros(size) if start is None else _usable(start.v)
    arcs = group_by_source(problem.cost.shortlist(v, bidding.REMEMBERED - _SPARE_SLOTS), size)
    rows = arcs.source.astype(np.int64)
    rank = np.arange(len(rows)) - np.searchsorted(rows, rows)
    fits = rank < bidding.REMEMBERED
    slots = (rows * bidding.REMEMBERED + rank)[fits]
    memory.column[slots] = arcs.sink[fits] - size
    memory.cost[slots] = arcs.cost[fits]
    offers = (memory.cost - v[memory.column]).reshape(size, -1)
    best = offers.min(axis=1)
    with np.errstate(invalid="ignore"):
        gap = _typical(offers - best[:, None])
    memory.bound[:] = best + _GAPS_TO_GIVE_UP * gap
    epsilon = gap / _EPSILONS_PER_GAP
    return _Opening(v, epsilon * size / bidding.REMEMBERED, epsilon)
