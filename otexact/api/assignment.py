"""SciPy's `linear_sum_assignment`, and its like for columns that take many rows."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from otexact.arrays.kinds import eager, is_sparse, ndim_of, unnested
from otexact.arrays.matrices import read_costs
from otexact.arrays.scalars import at_least, exactly
from otexact.arrays.types import ArrayInput, SparseMatrix
from otexact.errors import naming_item
from otexact.problems.assignment.capacitated import capacitated
from otexact.problems.assignment.pairs import assign_matrix, linear_assignment


@eager
def linear_sum_assignment(
    cost_matrix: ArrayInput[Any, Any] | SparseMatrix,
    maximize: bool = False,
    *,
    cost_limit: float | None = None,
) -> Any:
    """Pair rows with columns, each at most once and as many as can be, at the least total cost.

    Parameters
    ----------
    cost_matrix : (m, n) array, tensor or sparse matrix; a (B, m, n) stack; or a list of matrices
        An infinite cost, or an absent entry of a sparse matrix, forbids its pair.
    maximize : bool
        Find the greatest total instead. A pair is then forbidden by `-inf`.
    cost_limit : float, optional
        Leave pairs that cost more unmatched, as `lap.lapjv` does: each missing pair costs this
        much. With `maximize`, it is the least score that a pair may have.

    Returns
    -------
    row_ind, col_ind : (min(m, n),) integer arrays or tensors
        The pairs, by ascending row. A stack gives them a leading axis, and a list gives a list
        with a tuple `(row_ind, col_ind)` for each matrix. Under `cost_limit` there may be fewer
        pairs, and for a stack each of the two is a list with an array for each matrix.

    Raises
    ------
    ValueError
        With SciPy's messages, if an entry is invalid or the forbidden pairs leave no assignment.

    Examples
    --------
    >>> linear_sum_assignment([[4, 1], [2, 6], [1, 9]])
    (array([0, 2]), array([1, 0]))
    >>> linear_sum_assignment([[4, 3], [2, 6], [1, 9]], cost_limit=2.5)
    (array([2]), array([0]))
    """
    limit = None
    if cost_limit is not None:
        at_least("cost_limit", cost_limit, -math.inf)
        limit = exactly(cost_limit)
    if type(cost_matrix) is np.ndarray and cost_matrix.ndim == 2 and cost_matrix.dtype.kind == "f":
        # A tracker's matrix is solved sooner than other kinds of input are told apart.
        return assign_matrix(cost_matrix, bool(maximize), limit)
    if is_sparse(cost_matrix):
        return assign_matrix(read_costs("cost_matrix", cost_matrix), bool(maximize), limit)
    cost_matrix = unnested(cost_matrix)
    if not (isinstance(cost_matrix, (list, tuple)) and ndim_of(cost_matrix) == 3):
        return linear_assignment(cost_matrix, bool(maximize), limit)
    pairs = []
    for item, matrix in enumerate(cost_matrix):
        with naming_item(item):
            pairs.append(linear_assignment(matrix, bool(maximize), limit))
    return pairs


@eager
def capacitated_assignment(
    cost: ArrayInput[Any, Any] | SparseMatrix,
    size_min: ArrayLike | None = None,
    size_max: ArrayLike | None = None,
) -> Any:
    """Give each row one column, at the least total cost, within bounds on each column's rows.

    Parameters
    ----------
    cost : (m, k) array, tensor or sparse matrix
        An infinite cost, or an absent entry of a sparse matrix, forbids its pair.
    size_min, size_max : number or (k,) array, optional
        The fewest and the most rows that a column may get: one number for all, or one for each.
        A fraction is rounded down, and an infinite `size_max` is no bound.

    Returns
    -------
    (m,) integer array or tensor
        Each row's column.

    Raises
    ------
    InvalidInputError
        If no assignment meets the bounds. It says which bound is in the way.

    Examples
    --------
    >>> capacitated_assignment([[0, 5], [1, 2], [0, 9]], size_max=2)
    array([0, 1, 0])
    >>> capacitated_assignment([[0, 5], [1, 2], [0, 9]], size_min=[0, 2])
    array([1, 1, 0])
    """
    return capacitated(cost, size_min, size_max)
