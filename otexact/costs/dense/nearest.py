"""How often rows want the same column says how far zero potentials are from solving an assignment.

Among k random picks of n columns, about k^2 / 2n clash. Between near copies almost none do, and
where some columns are cheap for all rows, nearly all do.
"""

import numpy as np

from otexact.compiled.arrays import GivenRealMatrix
from otexact.compiled.roles import kernel
from otexact.costs.dense.scan import survey_row

#: With no more than this share of the clashes of random picks, little is left to solve.
HARDLY_ANY = 1 / 32
_SPARE_CLASHES = 2


@kernel
def rows_seldom_clash(costs: GivenRealMatrix, rows: int, share: float) -> bool:
    """Whether the first `rows` clash no more than `share` times as often as random picks."""
    size, clashes = costs.shape[1], 0.0
    is_taken, zeros = np.zeros(size, np.bool_), np.zeros(size)
    for row in range(rows):
        column, best, second = survey_row(costs[row], zeros)
        # A tie counts as a random pick.
        clashes += 1.0 * is_taken[column] if best < second else row / size
        is_taken[column] |= best < second
        if clashes > _SPARE_CLASHES + share * row * row / (2 * size):
            return False
    return True
