"""Estimate how hard an assignment is, from how often two rows have the same cheapest column.

Among k random picks of n columns, about k^2 / 2n collide. Between a cloud and a near copy of it,
almost none do. Where some columns are cheap for all rows, nearly all do.
"""

import numpy as np

from otexact.compiled.arrays import ConstRealMatrix
from otexact.compiled.roles import kernel
from otexact.costs.dense.scan import best_two_in_row

# Near copies have at most this share of the collisions of random picks.
_MAX_SHARE = 1 / 32
# This many collisions are always allowed, so that the first few rows do not decide.
_ALLOWED_COLLISIONS = 2


@kernel
def rows_seldom_collide(costs: ConstRealMatrix) -> bool:
    """Whether some rows of a square matrix collide as seldom as those between near copies."""
    size, collisions = costs.shape[1], 0.0
    is_taken, zeros = np.zeros(size, np.bool_), np.zeros(size)
    for row in range(len(costs)):
        column, best, second = best_two_in_row(costs[row], zeros)
        # A tie counts as a random pick.
        collisions += 1.0 * is_taken[column] if best < second else row / size
        is_taken[column] |= best < second
        if collisions > _ALLOWED_COLLISIONS + _MAX_SHARE * row * row / (2 * size):
            return False
    return True
