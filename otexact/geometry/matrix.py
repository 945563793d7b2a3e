"""Costs that are given as one matrix, dense or sparse."""

from typing import Any, cast

import numpy as np

from otexact.arrays.backend import Backend, Term
from otexact.arrays.gradients import Entries, Pick
from otexact.arrays.precision import flat_float64
from otexact.arrays.sparse import stored_entries
from otexact.arrays.validation import AVOID_THE_MATRIX, first_of, read_numbers, require_size
from otexact.arrays.wide_numbers import is_wide, subtract_exactly
from otexact.basis.potentials import HUGE
from otexact.compiled.arrays import Floats
from otexact.compiled.threads import deadline
from otexact.costs.dense.cost import DenseCost
from otexact.costs.duplicates import repeated_share
from otexact.costs.sparse import SparseCost
from otexact.errors import InvalidInputError
from otexact.geometry.base import MAX_SMALL_ENTRIES, PlanArcs, SharedCost
from otexact.lazy import scipy
from otexact.limits import require_memory

# A sparse matrix with up to this many entries is expanded for the small kernel. Affects only speed.
_MAX_EXPANDED_ENTRIES = 256**2


class _StoredMatrix(SharedCost):
    def __init__(self, name: str, given: Any, matrix: Any) -> None:
        self._name = name
        self._matrix = matrix
        self.given = (given,)
        self.sources, self.sinks = matrix_shape(name, matrix)

    def cost_terms(self, backend: Backend, given: tuple[Any, ...], arcs: PlanArcs) -> list[Term]:
        used = Pick(given[0], arcs.rows * self.sinks + arcs.columns)
        return [Entries([used], arcs.mass, arcs.items)]

    def _without_offset(self, entries: np.ndarray) -> np.ndarray:
        """Subtract a common offset from entries that float64 would round, and set `offset`."""
        if not is_wide(entries) or not np.isfinite(least := entries.min()):
            return entries
        # An offset that is far larger than the median entry would round most of them.
        is_common = abs(float(least)) <= 2 * abs(float(np.median(entries)))
        offset = least if is_common else np.zeros_like(least)
        self.offset = float(offset)
        return subtract_exactly(self._name, entries, np.array([offset]))

    def _bad_cost(self, value: float, row: int, column: int) -> InvalidInputError:
        return InvalidInputError(
            f"{self._name} holds {'NaN' if np.isnan(value) else value} at [{row}, {column}]; "
            "a cost must be a number, or +inf to forbid the arc"
        )


class Matrix(_StoredMatrix):
    def fits_small_kernel(self, count: int) -> bool:
        return self._matrix.size <= MAX_SMALL_ENTRIES and not is_wide(self._matrix)

    def _flat_entries(self) -> Floats:
        return flat_float64(self._matrix)

    def is_worth_examining(self, nodes: int) -> bool:
        if super().is_worth_examining(nodes):
            return True
        return repeated_share(self.matrices(0, 1).reshape(self.sources, -1)) > 0

    def check(self, threads: int = 1) -> None:
        least, _, most = cast(DenseCost, self.cost(threads)).extremes
        self.is_checked = max(-least, most) < HUGE

    def _build_cost(self, threads: int) -> DenseCost:
        matrix = self._matrix
        dtype = np.dtype(np.float32 if matrix.dtype == np.float32 else np.float64)
        if matrix.dtype != dtype or not matrix.flags.c_contiguous:
            copy = f"a C-ordered copy of {self._name}"
            require_memory(copy, matrix.shape, dtype.itemsize, AVOID_THE_MATRIX)
        cost = DenseCost(np.ascontiguousarray(self._without_offset(matrix), dtype), threads)
        with deadline(np.inf):  # A bad cost must be reported even after the time limit.
            least, _, _ = cost.extremes
        if least == -np.inf:
            row = next(row for row, costs in enumerate(matrix) if not costs.min() > -np.inf)
            (column,) = first_of(~(matrix[row] > -np.inf))
            raise self._bad_cost(matrix[row, column], row, column)
        return cost


class SparseMatrix(_StoredMatrix):
    """Each stored entry is an arc, even if it is zero. Repeated entries add up."""

    is_sparse = True

    def __init__(self, name: str, given: Any, matrix: Any) -> None:
        read_numbers(name, np.empty(0, matrix.dtype))
        super().__init__(name, given, matrix)

    def fits_small_kernel(self, count: int) -> bool:
        if self.sources * self.sinks > _MAX_EXPANDED_ENTRIES:
            return False
        return self._matrix.dtype == np.float64 or not is_wide(stored_entries(self._matrix)[2])

    def _flat_entries(self) -> Floats:
        rows, columns, stored = stored_entries(self._matrix)
        places, entries = rows * self.sinks + columns, np.full(self.sources * self.sinks, np.inf)
        entries[places] = np.bincount(places, stored)[places]
        return entries

    def _build_cost(self, threads: int) -> SparseCost:
        rows, columns, entries = stored_entries(self._matrix)
        # The sum of repeated entries could overflow a narrow type.
        entries = entries if is_wide(entries) else entries.astype(np.float64)
        arcs = scipy.sparse.csr_array((entries, (rows, columns)), self._matrix.shape)
        arcs.sum_duplicates()
        rows = np.repeat(np.arange(self.sources), np.diff(arcs.indptr))
        columns = arcs.indices.astype(np.int64)
        costs = self._without_offset(arcs.data).astype(np.float64, copy=False)
        if not (costs > -np.inf).all():
            (at,) = first_of(~(costs > -np.inf))
            raise self._bad_cost(costs[at], rows[at], columns[at])
        kept = costs < np.inf
        return SparseCost(arcs.shape, rows[kept], columns[kept], costs[kept])


def matrix_shape(name: str, matrix: Any) -> tuple[int, int]:
    shape = matrix.shape
    if len(shape) != 2 or 0 in shape:
        raise InvalidInputError(f"{name} must be a matrix that is not empty, but has shape {shape}")
    require_size(name, shape[0], shape[1])
    return shape
