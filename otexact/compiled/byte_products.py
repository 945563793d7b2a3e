"""Matrix products of 8-bit integers, for kernels.

The bodies here say what each function means, and run when the JIT is off; `byte_lowering` says the
same in LLVM. Four bytes are held in each uint32, which is called a *word*.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from otexact.compiled.lanes import NARROW_WIDTH

BYTES_PER_WORD = 4
#: The shape of one product: as many sums as the vector registers of AVX-512 can hold.
TILE_ROWS, TILE_COLUMNS = 12, NARROW_WIDTH


def vector_bits() -> int:
    """The width of the instructions that `multiply_bytes` was compiled to: 512 or 256 on x86 with
    AVX-512 or AVX2. Elsewhere it is 0, and a product in float32 is quicker."""
    return 0


def multiply_bytes(
    rows: NDArray[Any], panel: NDArray[Any], sums: NDArray[np.int32], uses_vnni: bool
) -> None:
    """Write the inner products of TILE_ROWS rows of signed bytes with a `panel` of unsigned ones.

    `rows` is (words, TILE_ROWS), `panel` is (words, TILE_COLUMNS), and `sums` has a row for each
    row. `uses_vnni` asks for AVX-512's dot products, which the CPU must have. Without them,
    no sum of two products may leave the range of int16.
    """
    signed, unsigned = rows.T.copy().view(np.int8), panel.T.copy().view(np.uint8)
    sums[:] = signed.astype(np.int32) @ unsigned.T
