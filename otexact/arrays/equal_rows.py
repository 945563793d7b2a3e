"""Find the rows of an array that are equal."""

import numpy as np

from otexact.compiled.arrays import Integers


def distinct_rows(points: np.ndarray) -> tuple[Integers, Integers]:
    """The first row with each distinct value, and each row's place among those.

    Their order depends only on the values.
    """
    rows = np.add(points, 0, order="C")  # The sum gives both zeros the same bytes.
    as_bytes = rows.view(np.dtype((np.void, rows.itemsize * rows.shape[1]))).ravel()
    _, firsts, places = np.unique(as_bytes, return_index=True, return_inverse=True)
    return firsts, places
