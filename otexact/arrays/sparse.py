"""Read a SciPy sparse matrix without losing or merging anything."""

from typing import Any

import numpy as np

from otexact.compiled.arrays import Integers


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
