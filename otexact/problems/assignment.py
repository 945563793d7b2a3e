"""Assignments in SciPy's form: pairs of indices, for matrices of any shape."""

import sys
from contextlib import nullcontext
from typing import Any

import numpy as np

from otexact.arrays.libraries import backend_for
from otexact.arrays.validation import read_numbers
from otexact.arrays.wide_numbers import is_wide, to_float64
from otexact.compiled.arrays import Integers
from otexact.engine.flat_batch import Wanted
from otexact.errors import InfeasibleError, InvalidInputError, naming_item
from otexact.geometry.reading import read_cost
from otexact.linear.batch import single_problem
from otexact.linear.dispatch import solve_all
from otexact.linear.options import DEFAULTS
from otexact.methods import thresholds
from otexact.methods.matching.gated import UNMATCHED, outweighing
from otexact.methods.matching.kernel import DECLINED, NO_LIMIT, assign_stack

# Augmenting paths scan at most m * m * n entries. One call of their kernel may scan this many.
_MAX_SCANNED_ENTRIES = 2**31
# Sums of larger costs could overflow. Scaling them down by a power of two changes no digit.
_MAX_COST = 2.0**900
_SHRINK = 2.0**-124
_INVALID = "matrix contains invalid numeric entries"


def linear_assignment(given: Any, maximize: bool, cost_limit: float | None) -> tuple[Any, Any]:
    """The best pairs of a matrix, or of each in a stack, in the library of `given`."""
    if type(given) is np.ndarray:
        return _assign(_read_matrices(given), maximize, cost_limit)

    def blank(placeholder: Any) -> tuple[Integers, Integers]:
        if cost_limit is not None:
            raise InvalidInputError(
                "cost_limit cannot be combined with a cost_matrix that JAX traces, since the "
                "number of pairs depends on the costs"
            )
        *items, m, n = _read_matrices(placeholder).shape
        pairs = np.zeros((*items, min(m, n)), np.int64)
        return pairs, pairs

    def assign(matrices: Any) -> tuple[Any, Any]:
        return _assign(_read_matrices(matrices), maximize, cost_limit)

    backend = backend_for(given)
    rows, columns = backend.call_host(assign, given, blank)
    if isinstance(rows, list):
        return list(map(backend.integers, rows)), list(map(backend.integers, columns))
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
    # `np.nan_to_num` writes the largest float for infinity.
    second = _largest_below(matrix, most, least)
    enough = outweighing(least, second, min(matrix.shape))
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
            raise InvalidInputError(_INVALID)
        matrix = _in_range(matrix, least)
    options = DEFAULTS._replace(maximize=maximize, mass=None if m == n else "min")
    try:
        batch = single_problem(read_cost(matrix, "cost_matrix"), np.ones(m), np.ones(n), options)
        rows, columns, _ = solve_all(batch, Wanted(plans=True)).plan(0)
    except InfeasibleError as error:
        raise InvalidInputError("cost matrix is infeasible") from error
    order = rows.argsort()
    return rows[order], columns[order]


def _under_limit(matrix: np.ndarray, maximize: bool, limit: float) -> tuple[Integers, Integers]:
    """Lower the dearer costs to the limit, match in full, and drop the pairs that were lowered."""
    costs = to_float64("cost_matrix", matrix)
    costs, limit = (-costs, -limit) if maximize else (costs, limit)
    if not (least := float(costs.min())) > -np.inf:
        raise InvalidInputError(_INVALID)
    is_allowed = costs <= min(limit, sys.float_info.max)
    if not is_allowed.any():
        return np.empty(0, np.int64), np.empty(0, np.int64)
    most = float(costs.max(where=is_allowed, initial=least))
    gate = min(limit, outweighing(least, most, min(costs.shape)), sys.float_info.max)
    rows, columns = _assign(np.where(is_allowed, costs, gate), False, None)
    is_kept = is_allowed[rows, columns]
    return rows[is_kept], columns[is_kept]


def _assign(matrices: np.ndarray, maximize: bool, limit: float | None) -> tuple[Any, Any]:
    """The rows and the columns of the best pairs of a matrix, or of each in a stack."""
    (m, n), is_stack = matrices.shape[-2:], matrices.ndim == 3
    shape = len(matrices) if is_stack else 1, min(m, n)
    rows, columns = np.empty(shape, np.int64), np.empty(shape, np.int64)
    for item in _augmented(matrices, maximize, limit, rows, columns) if rows.size else ():
        matrix = matrices[item] if is_stack else matrices
        with naming_item(item) if is_stack else nullcontext():
            if limit is None:
                rows[item], columns[item] = _by_transport(matrix, maximize)
            else:
                kept_rows, kept_columns = _under_limit(matrix, maximize, limit)
                rows[item] = UNMATCHED
                rows[item, : len(kept_rows)], columns[item, : len(kept_rows)] = (
                    kept_rows,
                    kept_columns,
                )
    if limit is None:
        return (rows, columns) if is_stack else (rows[0], columns[0])
    counts = [np.count_nonzero(own != UNMATCHED) for own in rows]
    if not is_stack:
        return rows[0, : counts[0]], columns[0, : counts[0]]
    return _trimmed(rows, counts), _trimmed(columns, counts)


def _trimmed(indices: Integers, counts: list[int]) -> list[Integers]:
    return [own[:count] for own, count in zip(indices, counts, strict=True)]


def _augmented(
    matrices: np.ndarray, maximize: bool, limit: float | None, rows: Integers, columns: Integers
) -> list[int]:
    """Solve by augmenting paths whatever suits them, and return the other items."""
    (m, n), sign = matrices.shape[-2:], -1.0 if maximize else 1.0
    if is_wide(matrices):
        return list(range(len(rows)))
    per_call = _MAX_SCANNED_ENTRIES // (m * n * min(m, n))
    may_scan = per_call > 0 and not m == n >= thresholds.MATCHING_MIN_AUCTION_SIZE
    rules = sign, NO_LIMIT if limit is None else max(sign * limit, -sys.float_info.max), may_scan
    dtype = np.float32 if matrices.dtype.char == "f" else np.float64
    stacked, declined = np.ascontiguousarray(matrices, dtype).reshape(-1, n), 0
    if len(rows) <= (per_call := per_call or 1):
        declined = assign_stack(stacked, *rules, rows, columns)
    else:
        for first in range(0, len(rows), per_call):
            part = slice(first, first + per_call)
            costs = stacked[first * m : part.stop * m]
            declined += assign_stack(costs, *rules, rows[part], columns[part])
    return np.flatnonzero(rows[:, 0] == DECLINED).tolist() if declined else []
