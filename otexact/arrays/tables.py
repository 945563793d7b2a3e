"""Read labelled or typed tables: those of pandas, polars, Arrow and xarray.

No other module knows how these libraries differ. None of them is imported.
"""

from collections.abc import Hashable
from typing import Any

import numpy as np


def _is_pandas(x: Any) -> bool:
    return hasattr(x, "iloc")


def _is_xarray(x: Any) -> bool:
    return hasattr(x, "dims") and hasattr(x, "indexes")


def is_frame(x: Any) -> bool:
    """Whether `x` has named columns, each with a type of its own."""
    return type(x) is not np.ndarray and len(getattr(x, "shape", ())) == 2 and hasattr(x, "columns")


def is_labelled(x: Any) -> bool:
    return x is not None and type(x) is not np.ndarray and (has_index(x) or is_frame(x))


def has_index(x: Any) -> bool:
    """Whether every axis of `x` can have labels, which then follow it through `x.T`."""
    return _is_pandas(x) or _is_xarray(x)


def _column_names(frame: Any) -> list[Hashable]:
    return list(getattr(frame, "column_names", frame.columns))


def labels_of(x: Any, axis: int) -> list[Hashable] | None:
    if _is_pandas(x):
        return list(x.axes[axis])
    if _is_xarray(x):
        index = x.indexes.get(x.dims[axis]) if x.dims else None
        return None if index is None else list(index)
    return _column_names(x) if is_frame(x) and axis % 2 == 1 else None


def categories_of(x: Any) -> list[Hashable] | None:
    """The categories of a column whose type lists them, in that order."""
    categories = getattr(getattr(x, "dtype", None), "categories", ())
    return list(categories) if hasattr(categories, "to_list") else None


def axis_names(x: Any) -> list[Hashable]:
    """Empty unless the axes themselves have names."""
    return list(x.dims) if _is_xarray(x) else []


def differing_columns(x: Any) -> list[np.ndarray] | None:
    """The columns of a frame, each in its own type; or None if one array holds them faithfully.

    A library that joins columns of different types rounds large integers, and may turn dates into
    numbers of whatever unit they have.
    """
    if not is_frame(x):
        return None
    if not _is_pandas(x):
        is_uniform = len(set(x.dtypes if hasattr(x, "dtypes") else x.schema.types)) <= 1
        return None if is_uniform else [np.asarray(x[name]) for name in _column_names(x)]
    types = set(x.dtypes)
    is_uniform = len(types) <= 1 and all(isinstance(dtype, np.dtype) for dtype in types)
    return None if is_uniform else [np.asarray(column) for _, column in x.items()]
