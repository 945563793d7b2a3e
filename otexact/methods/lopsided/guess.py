"""Guess the potentials of a tall matrix from those of a sample of its rows, and so on down."""

import math

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.engine.budget import Budget
from otexact.methods.lopsided.moves import Moves, start_moves
from otexact.methods.lopsided.paths import balancing_potentials
from otexact.methods.lopsided.pooling import Pooling
from otexact.methods.lopsided.sample import sample_of
from otexact.methods.lopsided.tall import Tall, has_many_ties, slack_at, tie_width
from otexact.routes import GaveWay

# All of these affect only speed.
_SAMPLE_RATIO = 4
# With fewer rows than this for each column, the potentials are found from zero.
_MIN_SAMPLED_ROWS_PER_COLUMN = 24
# With fewer than this, tied rows are not merged.
_MIN_MERGED_ROWS_PER_COLUMN = 100
# The next three are multiples of `_sampling_error`: the moves that are listed for a column, the
# room for a pair of columns, and the error above which a sample beats the caller's guess.
_LISTED_FACTOR = 4.0
_ROOM_FACTOR = 2.0
_MAX_WARM_FACTOR = 2.0
_MAX_LISTED_PER_ROW = 3.0
# All the pairs together have room for at most this many moves.
_MAX_ROOM = 2**22
# Where rows tie, at most the first share of the others are kept out of the pools. The route gives
# way if more than the second share of all the rows are then left.
_MAX_UNPOOLED_SHARE = 0.3
_MAX_TIED_SHARE = 0.6
_MAX_POOLINGS = 8


def _sampling_error(m: int, n: int) -> float:
    """By about how many rows each column is off, under the potentials of a sample."""
    return math.sqrt(_SAMPLE_RATIO * m / n)


def _placed(tall: Tall, v: Floats) -> tuple[Moves, Floats]:
    """Put each row in its best column. Also returns each column's excess."""
    (m, n), error = tall.costs.shape, _sampling_error(*tall.costs.shape)
    max_slack = slack_at(tall.costs, v, min(_LISTED_FACTOR * error * n / m, _MAX_LISTED_PER_ROW))
    room = min(math.ceil(_ROOM_FACTOR * error), _MAX_ROOM // n**2)
    moves, held = start_moves(tall.costs, tall.a, v, max_slack, max(room, 2))
    return moves, held - tall.b


def _balanced(tall: Tall, v: Floats, budget: Budget) -> Floats:
    moves, excess = _placed(tall, v)
    return balancing_potentials(moves, v, excess, budget)


def _balanced_with_ties(tall: Tall, v: Floats, budget: Budget) -> Floats:
    """Paths would move tied rows one by one. Pooling merges those that have the same best costs."""
    (m, n), error = tall.costs.shape, _sampling_error(*tall.costs.shape)
    share = min(_LISTED_FACTOR * error * n / m, _MAX_UNPOOLED_SHARE)
    for _ in range(_MAX_POOLINGS):
        max_gap = max(slack_at(tall.costs, v, share), tie_width(v))
        small = Pooling(tall, v, max_gap, budget.threads).small
        if len(small.a) > _MAX_TIED_SHARE * m:  # as between far clouds under cityblock
            raise GaveWay("many unlike rows tie")
        before, v = v, _balanced(small, v, budget)
        if np.ptp(v - before) < max_gap:  # No pool has moved.
            break
        share = min(2 * share, _MAX_UNPOOLED_SHARE)
    return v


def guess_potentials(tall: Tall, v: Floats | None, budget: Budget) -> Floats:
    """`v` is the caller's guess, if there is one."""
    m, n = tall.costs.shape
    if v is not None and not has_many_ties(tall.costs, v):
        moves, excess = _placed(tall, v)
        if np.abs(excess).mean() < _MAX_WARM_FACTOR * _sampling_error(m, n) * tall.b.sum() / m:
            return balancing_potentials(moves, v, excess, budget)
    v = np.zeros(n)
    if m >= _MIN_SAMPLED_ROWS_PER_COLUMN * n:
        # Dummy rows come last, and there may be no feasible plan without them.
        rows, weights = sample_of(tall.a, m // _SAMPLE_RATIO, kept=n)
        v = guess_potentials(Tall(tall.costs.take(rows, 0), weights, tall.b), None, budget)
        if m >= _MIN_MERGED_ROWS_PER_COLUMN * n and has_many_ties(tall.costs, v):
            return _balanced_with_ties(tall, v, budget)
    return _balanced(tall, v, budget)
