"""Guess the potentials of a tall matrix from those of a sample of its rows, and so on down."""

import math

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.engine.budget import Budget
from otexact.methods.lopsided.moves import Moves, start_moves
from otexact.methods.lopsided.paths import balancing_potentials
from otexact.methods.lopsided.sample import sample_of
from otexact.methods.lopsided.tall import Tall, has_many_ties, slack_at

# All of these affect only speed.
_SAMPLE_RATIO = 4
# With fewer rows than this for each column, the potentials are found from zero.
_MIN_SAMPLED_ROWS_PER_COLUMN = 24
# The next three are multiples of `_sampling_error`: the moves that are listed for a column, the
# room for a pair of columns, and the error above which a sample beats the caller's guess.
_LISTED_FACTOR = 4.0
_ROOM_FACTOR = 2.0
_MAX_WARM_FACTOR = 2.0
_MAX_LISTED_PER_ROW = 3.0
# All the pairs together have room for at most this many moves.
_MAX_ROOM = 2**22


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


def guess_potentials(tall: Tall, v: Floats | None, budget: Budget) -> Floats | None:
    """`v` is the caller's guess, if there is one. Returns None if a sample shows that many rows
    will tie, as they do between far clouds under cityblock."""
    m, n = tall.costs.shape
    if v is not None:
        moves, excess = _placed(tall, v)
        if np.abs(excess).mean() < _MAX_WARM_FACTOR * _sampling_error(m, n) * tall.b.sum() / m:
            return balancing_potentials(moves, v, excess, budget)
    v = np.zeros(n)
    if m >= _MIN_SAMPLED_ROWS_PER_COLUMN * n:
        # Dummy rows come last, and there may be no feasible plan without them.
        rows, weights = sample_of(tall.a, m // _SAMPLE_RATIO, kept=n)
        v = guess_potentials(Tall(tall.costs.take(rows, 0), weights, tall.b), None, budget)
        if v is None or has_many_ties(tall.costs, v):
            return None
    moves, excess = _placed(tall, v)
    return balancing_potentials(moves, v, excess, budget)
