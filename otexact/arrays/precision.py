"""How precise the user's numbers are, judged by their dtype."""

import functools
from typing import Any, NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats


class Precision(NamedTuple):
    eps: float
    #: The least normal number.
    tiny: float
    #: By how much, relatively, the totals of two sets of normalised weights can differ.
    sum_error: float


DOUBLE = Precision(eps=2.0**-52, tiny=0.0, sum_error=1e-12)
#: By dtype name. Any other dtype is as precise as float64.
NARROW = {
    "bfloat16": Precision(eps=2.0**-7, tiny=2.0**-126, sum_error=2e-2),
    "float16": Precision(eps=2.0**-10, tiny=2.0**-14, sum_error=2e-3),
    "float32": Precision(eps=2.0**-23, tiny=2.0**-126, sum_error=2e-5),
}
_FLOAT64 = np.dtype(np.float64)


@functools.cache
def _precision_of_dtype(dtype: Any) -> Precision:
    # This name is the same in numpy and in torch, whatever the byte order.
    name = getattr(dtype, "name", str(dtype)).rpartition(".")[2]
    return NARROW.get(name, DOUBLE)


def precision_of(given: Any) -> Precision:
    return _precision_of_dtype(getattr(given, "dtype", None))


def flat_float64(array: np.ndarray) -> Floats:
    """The entries in C order. The result may be a view of the user's array."""
    return array.astype(_FLOAT64, copy=False).ravel()


def in_one_type(x: np.ndarray, y: np.ndarray) -> tuple[Floats, Floats]:
    """Two clouds as kernels read them: in float32 if both are, and otherwise in float64."""
    dtype = np.float32 if x.dtype == y.dtype == np.float32 else np.float64
    return np.ascontiguousarray(x, dtype), np.ascontiguousarray(y, dtype)
