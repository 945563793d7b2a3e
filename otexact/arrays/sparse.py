"""Read a SciPy sparse matrix without losing or merging anything."""

from typing import Any

import numpy as np

from otexact.arrays.kinds import is_sparse
from otexact.compiled.arrays import Integers
from otexact.lazy import scipy


def stored_entries(matrix: Any) -> tuple[Integers, Integers, np.ndarray]:
    """The rows, columns and values of all that is stored, zeros and duplicates included."""
    if matrix.format == "csr":  # On a small matrix, SciPy's conversion takes ten times as long.
        starts, count = matrix.indptr, matrix.indptr[-1]
        rows = np.arange(len(starts) - 1).repeat(starts[1:] - starts[:-1])
        return rows, matrix.indices[:count].astype(np.int64), matrix.data[:count]
    if matrix.format != "dia":
        entries = matrix.tocoo()
        return entries.row.astype(np.int64), entries.col.astype(np.int64), entries.data
    # SciPy's own conversion of this format drops the zeros.
    diagonals = matrix.data[:, : matrix.shape[1]]
    rows = np.arange(diagonals.shape[1]) - matrix.offsets.astype(np.int64)[:, None]
    is_inside = (rows >= 0) & (rows < matrix.shape[0])
    return rows[is_inside], is_inside.nonzero()[1].copy(), diagonals[is_inside]


def from_entries(shape: tuple[int, int], rows: Integers, columns: Integers, values: Any) -> Any:
    """A CSR array in which repeated entries are added up, and zeros stay stored."""
    matrix = scipy.sparse.csr_array((values, (rows, columns)), shape)
    matrix.sum_duplicates()  # SciPy 1.13.0 leaves that to the caller.
    return matrix


def entries_of(matrix: Any) -> np.ndarray:
    """A dense matrix itself, or the stored values of a CSR array."""
    return matrix.data if is_sparse(matrix) else matrix


def with_entries(matrix: Any, entries: np.ndarray) -> Any:
    """`matrix` with its `entries_of` replaced."""
    if not is_sparse(matrix):
        return entries
    return scipy.sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape)
