"""Warn where labelled data would be matched differently by label than by position."""

import operator
from typing import Any

import numpy as np

from otexact.errors import warn_at_caller

ROWS = 0
COLUMNS = -1
_SHOWN = 8


def _labels(x: Any, axis: int) -> list[Any] | None:
    """Those of a pandas object, or the column names of another library's data frame."""
    if hasattr(x, "iloc"):
        return list(x.axes[axis])
    return list(x.columns) if axis == COLUMNS and hasattr(x, "columns") else None


def _listing(labels: list[Any]) -> str:
    return f"[{', '.join(map(repr, labels[:_SHOWN]))}{', ...' if len(labels) > _SHOWN else ''}]"


def warn_if_reordered(first: tuple[str, Any, int], second: tuple[str, Any, int]) -> None:
    """Each argument is a name, an array, and the axis along which it is matched to the other."""
    if type(first[1]) is np.ndarray or type(second[1]) is np.ndarray:
        return
    if not all(hasattr(x, "iloc") or hasattr(x, "columns") for _, x, _ in (first, second)):
        return
    ours, theirs = _labels(*first[1:]), _labels(*second[1:])
    if ours is None or theirs is None or ours == theirs or set(ours) != set(theirs):
        return
    # A long listing starts at the first difference.
    start = [*map(operator.eq, ours, theirs), False].index(False) if len(ours) > _SHOWN else 0
    warn_at_caller(
        f"{first[0]} and {second[0]} have the same labels in different orders: "
        f"{_listing(ours[start:])} and {_listing(theirs[start:])}. They are matched by position, "
        "not by label; reindex one of them if that is not meant"
    )


def warn_of_bins(name: str, X: Any, ground: Any, side: int) -> None:
    """Compare the bins of histograms, in a frame or a list of series, with the ground cost's."""
    if hasattr(ground, "iloc"):
        for histograms in X if isinstance(X, (list, tuple)) else [X]:
            warn_if_reordered((name, histograms, COLUMNS), ("ground", ground, side))


def _frames_in(given: Any) -> list[Any]:
    """The data frames in an argument: itself, or its items, each perhaps with its weights."""
    if isinstance(given, (list, tuple)):
        has_arrays = len(given) > 0 and not np.isscalar(given[0])
        return [frame for item in given for frame in _frames_in(item)] if has_arrays else []
    return [given] if hasattr(given, "columns") else []


def warn_of_any_reordered(names: tuple[str, str], x: Any, y: Any) -> None:
    """Compare the columns of every data frame in two arguments with the first one's."""
    if (type(x) is np.ndarray and type(y) is np.ndarray) or (x is None and y is None):
        return
    frames = [
        (name, frame) for name, z in zip(names, (x, y), strict=True) for frame in _frames_in(z)
    ]
    for name, frame in frames[1:]:
        warn_if_reordered((*frames[0], COLUMNS), (name, frame, COLUMNS))
