"""Scratch whose vectors cross no cache line. A load that does takes twice as long."""

import numpy as np

from otexact.compiled.arrays import Matrix
from otexact.compiled.roles import builder

#: The bytes in a cache line.
ALIGNMENT = 64


@builder
def aligned_zeros(rows: int, columns: int) -> Matrix:
    """Each row is aligned if it fills whole cache lines."""
    spare = np.zeros(rows * columns + ALIGNMENT // 8)
    first = -np.int64(spare.ctypes.data) % ALIGNMENT // 8
    return spare[first : first + rows * columns].reshape(rows, columns)
