"""Large assignments by an auction, whose pairs and prices the simplex then makes exact."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import group_by_source
from otexact.basis.potentials import HUGE
from otexact.compiled.arrays import Floats
from otexact.costs.dense.cost import DenseCost
from otexact.engine.budget import Budget
from otexact.engine.generation.loop import Solver, generate, guess_start
from otexact.engine.problem import Problem, Solution, Start
from otexact.engine.simplex.pivoting import pivot_until_optimal
from otexact.errors import InvalidInputError
from otexact.methods.auction import bidding
from otexact.methods.small.method import try_small

# All of these affect only speed. A *spread* is how far a typical cost lies above its row's minimum.
_SAMPLED_ROWS = 32
# Epsilon starts at _FIRST_EPSILON spreads. Each phase divides it by _EPSILON_FACTOR, down to
# _LAST_EPSILON spreads divided by n, where few pivots are left to make.
_FIRST_EPSILON = 0.2
_EPSILON_FACTOR = 4.0
_LAST_EPSILON = 0.1
# The error of a warm start is taken to be the distance from a row's best column to this one.
_WARM_RANK = 3
# If the sampled rows reach this share of the columns at the least cost, ties decide the problem.
_MIN_TIED_COLUMN_SHARE = 0.9
# Where one step between costs stands out, epsilon is that step divided by this.
_EPSILONS_PER_GAP = 8
# A shortlist leaves this many slots of each row's cache for the columns' own best arcs.
_SPARE_SLOTS = 4
# A row that cannot be rescanned gives up this many typical gaps above its best offer.
_GAPS_TO_GIVE_UP = 8
# A cost is an outlier if it is this many times as far above its row's minimum as the quartile is.
_MIN_OUTLIER_RATIO = 1e3
# After this many bids a row plus this many passes over the matrix, the simplex takes over.
_MAX_BIDS_PER_ROW = 300
_MAX_PASSES = 10
_WORK_PER_CALL = 2**20
_NO_COSTS = np.empty((0, 0))


class _FirstPhase(NamedTuple):
    v: Floats
    spread: float  # how far a typical offer lies above its row's best
    epsilon: float


def auction(
    problem: Problem, budget: Budget, start: Start | None, *, coarse_solver: Solver
) -> Solution:
    """For a cost with no matrix, `coarse_solver` solves a coarser problem for a first guess."""
    if not problem.is_assignment:
        raise InvalidInputError(
            "method='auction' solves assignments only: a and b must have equally many positive "
            "weights, all equal. Use method='auto'"
        )
    if start is None and (solution := try_small(problem, budget, "auction")):
        return solution
    if start is None and not isinstance(problem.cost, DenseCost):
        start = guess_start(problem, budget, coarse_solver)
    return by_large_auction(problem, budget, start)


def by_large_auction(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    solution = generate(problem, budget, _bid(problem, budget, start), pivot_until_optimal)
    return replace(solution, method="auction")


def _bid(problem: Problem, budget: Budget, start: Start | None) -> Start:
    """An assignment that is nearly optimal, or as much of one as is worth the bids, with its
    potentials. It counts as n iterations."""
    cost, size = problem.cost, len(problem.a)
    cache = bidding.empty_cache(size)
    if isinstance(cost, DenseCost):
        costs = cost.matrix
        v, spread, epsilon = _first_phase_on_matrix(costs, start)
    else:
        costs = _NO_COSTS
        v, spread, epsilon = _first_phase_on_shortlist(problem, start, cache)
    if budget.left() < size:
        return Start(v)
    budget.spend(size)
    last_epsilon = _LAST_EPSILON * spread / size
    work_left = _MAX_BIDS_PER_ROW * size + _MAX_PASSES * costs.size // bidding.COSTS_PER_WORK
    state = bidding.start_auction(v)
    while work_left > 0 and budget.left():
        work_left -= bidding.take_bids(costs, cache, state, epsilon, min(work_left, _WORK_PER_CALL))
        if not state.ring[bidding.WAITING]:
            if not last_epsilon < epsilon < np.inf:
                break
            state, epsilon = bidding.start_auction(v), epsilon / _EPSILON_FACTOR
    sold = np.flatnonzero(state.owner != bidding.NOBODY)
    return Start(v, state.owner[sold], sold)


def _usable(v: Floats) -> Floats:
    return np.where(np.abs(v) < HUGE, v, 0.0)


def _typical(gaps: Floats) -> float:
    """The median gap, or the mean where most are ties."""
    gaps = gaps[np.abs(gaps) < HUGE]
    return float(np.median(gaps) or gaps.mean()) if len(gaps) else 0.0


def _gap_above_ties(sample: Floats) -> float:
    """The step up from the least cost, if that fills much of every row; else 0."""
    is_least = sample == sample.min()
    if is_least.sum(axis=1).min() < bidding.CACHED_COLUMNS:
        return 0.0
    if is_least.any(axis=0).mean() <= _MIN_TIED_COLUMN_SHARE:
        return 0.0
    gap = float(sample[~is_least].min(initial=np.inf)) - float(sample.min())
    return gap if gap < HUGE else 0.0


def _first_phase_on_matrix(costs: Floats, start: Start | None) -> _FirstPhase:
    size = len(costs)
    stride = 1 + size // _SAMPLED_ROWS
    sample = costs[::stride].astype(np.float64)
    if start is None and (gap := _gap_above_ties(sample)):
        # One phase from equal potentials pairs nearly all rows, so the spread asks for no more.
        return _FirstPhase(np.zeros(size), gap * size / _LAST_EPSILON, gap / _EPSILONS_PER_GAP)
    with np.errstate(all="ignore"):
        excess = sample - sample.min(axis=1, keepdims=True)
        quartile = np.sort(excess[:, ::stride], axis=1)[:, (size // stride) // 4, None]
        is_usual = (excess <= _MIN_OUTLIER_RATIO * quartile) | (quartile == 0)
        means = np.where(is_usual, sample, 0.0).sum(axis=0) / is_usual.sum(axis=0)
        v = _usable(means if start is None else start.v)
        offers = np.where(is_usual, sample, np.inf)[::2] - v
        gaps = offers - offers.min(axis=1, keepdims=True)
    spread = _typical(gaps[:, ::stride])
    if start is None:
        return _FirstPhase(v, spread, _FIRST_EPSILON * spread)
    error = _typical(np.sort(gaps, axis=1)[:, min(_WARM_RANK, size - 1)])
    return _FirstPhase(v, spread, error / _EPSILON_FACTOR)


def _first_phase_on_shortlist(
    problem: Problem, start: Start | None, cache: bidding.BestColumns
) -> _FirstPhase:
    """Fill `cache` with each row's best arcs. No row can be rescanned, so bids stay in those."""
    size = len(problem.a)
    v = np.zeros(size) if start is None else _usable(start.v)
    arcs = group_by_source(problem.cost.shortlist(v, bidding.CACHED_COLUMNS - _SPARE_SLOTS), size)
    rows = arcs.source.astype(np.int64)
    rank = np.arange(len(rows)) - np.searchsorted(rows, rows)
    fits = rank < bidding.CACHED_COLUMNS
    slots = (rows * bidding.CACHED_COLUMNS + rank)[fits]
    cache.column[slots] = arcs.sink[fits] - size
    cache.cost[slots] = arcs.cost[fits]
    offers = (cache.cost - v[cache.column]).reshape(size, -1)
    best = offers.min(axis=1)
    with np.errstate(invalid="ignore"):
        gap = _typical(offers - best[:, None])
    cache.bound[:] = best + _GAPS_TO_GIVE_UP * gap
    epsilon = gap / _EPSILONS_PER_GAP
    return _FirstPhase(v, epsilon * size / bidding.CACHED_COLUMNS, epsilon)
