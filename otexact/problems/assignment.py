"""Assignments in SciPy's form: pairs of indices, for matrices of any shape."""

from typing import Any

import numpy as np

from otexact.arrays.libraries import backend_for
from otexact.arrays.types import Array
from otexact.arrays.validation import read_numbers
from otexact.arrays.wide_numbers import is_wide
from otexact.compiled.arrays import Integers
from otexact.engine.flat_batch import Wanted
from otexact.errors import InfeasibleError, InvalidInputError, in_item
from otexact.geometry.reading import read_cost
from otexact.linear.batch import single_problem
from otexact.linear.dispatch import solve_all
from otexact.linear.options import DEFAULTS
from otexact.methods import thresholds
from otexact.methods.augmenting import DECLINED, assign_stack

# Augmenting paths scan at most m * m * n entries. One call of their kernel may scan this many.
_MAX_SCANNED_ENTRIES = 2**31
# Sums of larger costs could overflow. Scaling them down by a power of two changes no digit.
_MAX_COST = 2.0**900
_SHRINK = 2.0**-124


def linear_assignment(given: Any, maximize: bool) -> tuple[Array, Array]:
    """The best pairs of a matrix, or of each in a stack, in the library of `given`."""
    if type(given) is np.ndarray:
        return _assign(_read_matrices(given), maximize)

    def blank(placeholder: Any) -> tuple[Integers, Integers]:
        *items, m, n = _read_matrices(placeholder).shape
        pairs = np.zeros((*items, min(m, n)), np.int64)
        return pairs, pairs

    backend = backend_for(given)
    rows, columns = backend.call_host(lambda x: _assign(_read_matrices(x), maximize), given, blank)
    return backend.integers(rows), backend.integers(columns)


def _read_matrices(given: Any) -> np.ndarray:
    """A matrix or a stack of them, with SciPy's errors."""
    try:
        array = read_numbers("cost_matrix", given)
    except InvalidInputError as error:
        raise (TypeError(str(error)) if "complex" in str(error) else error) from None
    if array.ndim not in (2, 3):
        raise InvalidInputError(f"expected a matrix (2-D array), got a {array.ndim} array")
    return array


def _largest_below(matrix: np.ndarray, limit: float, least: float) -> float:
    most = float(matrix.max())
    return most if most < limit else float(matrix.max(where=matrix < limit, initial=least))


def _in_range(matrix: np.ndarray, least: float) -> np.ndarray:
    """A matrix with the same best pairs, and no finite cost beyond `_MAX_COST`."""
    most = _largest_below(matrix, np.inf, least)
    if max(-least, most) <= _MAX_COST or least == np.inf:
        return matrix
    # `np.nan_to_num` writes the largest float for infinity. Any cost that outweighs all the others
    # together serves as well, and rounds them less.
    second = _largest_below(matrix, most, least)
    enough = second + (min(matrix.shape) * (second - least) + abs(second) or 1.0)
    if enough < most:
        matrix, most = np.where(matrix == most, enough, matrix), enough
    return matrix if max(-least, most) <= _MAX_COST else matrix * _SHRINK


def _by_transport(matrix: np.ndarray, maximize: bool) -> tuple[Integers, Integers]:
    (m, n), corner = matrix.shape, matrix[0, 0]
    # SciPy promises the identity for a constant matrix.
    if corner == matrix[-1, -1] and np.isfinite(corner) and (matrix == corner).all():
        return np.arange(min(m, n)), np.arange(min(m, n))
    if matrix.dtype.kind == "f":
        # SciPy forbids a pair by the worst infinity, and `solve` by +inf.
        matrix, maximize = -matrix if maximize else matrix, False
        if not (least := float(matrix.min())) > -np.inf:
            raise InvalidInputError("matrix contains invalid numeric entries")
        matrix = _in_range(matrix, least)
    options = DEFAULTS._replace(maximize=maximize, mass=None if m == n else "min")
    try:
        batch = single_problem(read_cost(matrix, "cost_matrix"), np.ones(m), np.ones(n), options)
        rows, columns, _ = solve_all(batch, Wanted(plans=True)).plan(0)
    except InfeasibleError as error:
        raise InvalidInputError("cost matrix is infeasible") from error
    order = rows.argsort()
    return rows[order], columns[order]


def _assign(matrices: np.ndarray, maximize: bool) -> tuple[Integers, Integers]:
    """The rows and the columns of the best pairs of a matrix, or of each in a stack."""
    (m, n), count = matrices.shape[-2:], len(matrices) if matrices.ndim == 3 else 1
    rows, columns = np.empty((count, min(m, n)), np.int64), np.empty((count, min(m, n)), np.int64)
    for item in _augmented(matrices, maximize, rows, columns) if rows.size else ():
        try:
            rows[item], columns[item] = _by_transport(matrices.reshape(-1, m, n)[item], maximize)
        except InvalidInputError as error:
            raise (in_item(error, item) if matrices.ndim == 3 else error) from error.__cause__
    return (rows, columns) if matrices.ndim == 3 else (rows[0], columns[0])


def _augmented(
    matrices: np.ndarray, maximize: bool, rows: Integers, columns: Integers
) -> list[int]:
    """Solve by augmenting paths whatever suits them, and return the other items."""
    m, n = matrices.shape[-2:]
    per_call = _MAX_SCANNED_ENTRIES // (m * n * min(m, n))
    if not per_call or m == n >= thresholds.MATCHING_MIN_AUCTION_SIZE or is_wide(matrices):
        return list(range(len(rows)))
    dtype = np.float32 if matrices.dtype.char == "f" else np.float64
    stacked, declined = np.ascontiguousarray(matrices, dtype).reshape(-1, n), 0
    for first in range(0, len(rows), per_call):
        part, costs = slice(first, first + per_call), stacked[first * m : (first + per_call) * m]
        declined += assign_stack(costs, -1.0 if maximize else 1.0, rows[part], columns[part])
    return np.flatnonzero(rows[:, 0] == DECLINED).tolist() if declined else []
