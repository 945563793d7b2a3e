"""Read a matrix of costs. Every function that takes one does it here, so all follow these rules.

- A sparse matrix stays sparse. Each stored entry is an arc, even if it is zero, and repeated
  entries add up. An absent entry forbids its arc.
- Where float64 would round the costs, their common offset is taken out first.
"""

from typing import Any, NamedTuple

import numpy as np

from otexact.arrays.kinds import is_sparse
from otexact.arrays.sparse import from_entries, stored_entries, with_entries
from otexact.arrays.validation import AVOID_THE_MATRIX, from_tensor, read_numbers, require_real
from otexact.arrays.wide_numbers import is_wide, subtract_exactly
from otexact.basis.rows import Rows, are_plain
from otexact.errors import InvalidInputError
from otexact.limits import require_memory


class FloatCosts(NamedTuple):
    """The user's costs are those of `matrix` plus `offset`."""

    #: A C-ordered array of float32 or float64, which may be the user's; or a CSR array of float64.
    matrix: Any
    #: In the costs' own type, so that it is exact.
    offset: Any = 0


def read_costs(name: str, given: Any) -> Any:
    """A numpy array with any number of axes, or a SciPy sparse matrix, in the dtype that it has."""
    costs = given if type(given) is np.ndarray else from_tensor(given)
    if not is_sparse(costs):
        return read_numbers(name, costs)
    require_real(name, costs.dtype)
    if costs.ndim != 2:
        raise InvalidInputError(
            f"a sparse {name} must be a matrix, not of shape {costs.shape}; a batch takes a list"
        )
    return costs


def plain_rows(matrix: Any) -> Rows | None:
    """The arcs of a sparse matrix, if it is in CSR and needs no conversion but to float64."""
    if matrix.format != "csr" or is_wide(matrix.data) or len(matrix.data) != len(matrix.indices):
        return None
    costs = np.ascontiguousarray(matrix.data, np.float64)
    columns = matrix.indices.astype(np.int32, copy=not matrix.indices.flags.carray)
    rows = Rows(matrix.indptr.astype(np.int64), columns.view(np.uint32), costs)
    return rows if are_plain(rows, matrix.shape[1]) else None


def in_floats(name: str, costs: Any) -> FloatCosts:
    """Convert a matrix from `read_costs`. Its values are not checked."""
    if is_sparse(costs):
        rows, columns, entries = stored_entries(costs)
        # The sum of repeated entries could overflow a narrow type.
        entries = entries if is_wide(entries) else entries.astype(np.float64)
        arcs = from_entries(costs.shape, rows, columns, entries)
        entries, offset = _without_offset(name, arcs.data)
        return FloatCosts(with_entries(arcs, entries.astype(np.float64, copy=False)), offset)
    dtype = np.dtype(np.float32 if costs.dtype == np.float32 else np.float64)
    if costs.dtype == dtype and costs.flags.c_contiguous:
        return FloatCosts(costs)
    require_memory(f"a C-ordered copy of {name}", costs.shape, dtype.itemsize, AVOID_THE_MATRIX)
    entries, offset = _without_offset(name, costs)
    return FloatCosts(np.ascontiguousarray(entries, dtype), offset)


def _without_offset(name: str, entries: np.ndarray) -> tuple[np.ndarray, Any]:
    if not (entries.size and is_wide(entries)):
        return entries, 0
    finite = entries[np.isfinite(entries)] if entries.dtype.kind == "f" else entries
    if not finite.size:
        return entries, 0
    least = finite.min()
    # An offset that is far larger than the median entry would round most of them.
    is_common = abs(float(least)) <= 2 * abs(float(np.median(finite)))
    offset = least if is_common else least.dtype.type(0)
    return subtract_exactly(name, entries, np.array([offset])), offset
