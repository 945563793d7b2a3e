"""Match each matrix of a stack by the augmenting paths that suit it, or decline it."""

import numpy as np

from otexact.compiled.arrays import ConstRealMatrix, IntegerMatrix, Integers
from otexact.compiled.roles import builder, kernel
from otexact.methods.matching.dense import match_dense
from otexact.methods.matching.gated import UNMATCHED, gate_of, match_under, pair_the_rest

#: Written in place of the first row index of an item that is not solved.
DECLINED = -2
#: The `cost_limit` of a matching that has none.
NO_LIMIT = -np.inf
_MAX_FLOAT = float(np.finfo(np.float64).max)


@builder
def _match(
    matrix: ConstRealMatrix, sign: float, cost_limit: float, may_scan: bool, column_of: Integers
) -> bool:
    if cost_limit != NO_LIMIT:
        bound = np.nextafter(cost_limit, np.inf)
        return match_under(matrix, sign, bound, min(cost_limit, _MAX_FLOAT), column_of)
    gate = gate_of(matrix, sign)
    if gate > -np.inf and match_under(matrix, sign, gate, gate, column_of):
        if pair_the_rest(matrix, sign * gate, column_of):
            return True
    return may_scan and match_dense(matrix, sign, column_of)


@kernel
def assign_stack(
    stacked: ConstRealMatrix,
    sign: float,
    cost_limit: float,
    may_scan: bool,
    rows: IntegerMatrix,
    columns: IntegerMatrix,
) -> int:
    """Write each item's pairs by ascending row, then UNMATCHED, and count the declined items.

    `stacked` holds the items' matrices one below another, and the costs are its entries times
    `sign`. Unless it `may_scan` whole matrices, it takes only the gated ones.
    """
    (count, pairs), declined = rows.shape, 0
    m = len(stacked) // count
    column_of = np.empty(m, np.int64)
    for item in range(count):
        if not _match(stacked[item * m : (item + 1) * m], sign, cost_limit, may_scan, column_of):
            rows[item, 0], declined = DECLINED, declined + 1
            continue
        at = 0
        for row in range(m):
            if column_of[row] != UNMATCHED:
                rows[item, at], columns[item, at], at = row, column_of[row], at + 1
        for rest in range(at, pairs):
            rows[item, rest] = columns[item, rest] = UNMATCHED
    return declined
