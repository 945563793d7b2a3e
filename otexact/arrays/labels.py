"""Warn where labelled data would be matched differently by label than by position."""

import operator
from collections.abc import Iterable
from typing import Any

import numpy as np

from otexact.arrays.tables import axis_names, is_labelled, labels_of
from otexact.errors import warn_at_caller

ROWS = 0
COLUMNS = -1
_SHOWN = 8

#: What messages call an argument, the user's object, and one of its axes.
Axis = tuple[str, Any, int]


def _listing(labels: list[Any]) -> str:
    return f"[{', '.join(map(repr, labels[:_SHOWN]))}{', ...' if len(labels) > _SHOWN else ''}]"


def _compare(names: tuple[str, str], ours: list[Any] | None, theirs: list[Any] | None) -> None:
    if ours is None or theirs is None or ours == theirs or set(ours) != set(theirs):
        return
    # A long listing starts at the first difference.
    start = [*map(operator.eq, ours, theirs), False].index(False) if len(ours) > _SHOWN else 0
    warn_at_caller(
        f"{names[0]} and {names[1]} have the same labels in different orders: "
        f"{_listing(ours[start:])} and {_listing(theirs[start:])}. They are matched by position, "
        "not by label; reindex or transpose one of them if that is not meant"
    )


def warn_if_reordered(first: Axis, second: Axis) -> None:
    """For two axes that are matched to each other."""
    if is_labelled(first[1]) and is_labelled(second[1]):
        _compare((first[0], second[0]), labels_of(*first[1:]), labels_of(*second[1:]))


def warn_unless_alike(axes: Iterable[Axis]) -> None:
    """For any number of axes that are all matched. Each is compared with the first."""
    labelled = [axis for axis in axes if is_labelled(axis[1])]
    for axis in labelled[1:]:
        warn_if_reordered(labelled[0], axis)


def warn_unless_aligned(names: tuple[str, str], x: Any, y: Any) -> None:
    """For two arrays that are matched on every axis, such as two images."""
    if not (is_labelled(x) and is_labelled(y)) or len(x.shape) != len(y.shape):
        return
    _compare(names, axis_names(x), axis_names(y))
    for axis in range(len(x.shape)):
        warn_if_reordered((names[0], x, axis), (names[1], y, axis))


def warn_unless_square_alike(name: str, matrix: Any) -> None:
    """For a matrix whose rows and columns stand for the same things."""
    warn_if_reordered((f"the rows of {name}", matrix, ROWS), ("its columns", matrix, COLUMNS))


def warn_of_bins(name: str, X: Any, ground: Any, side: int) -> None:
    """Compare the bins of histograms, in a table or a list of series, with the ground cost's."""
    for histograms in _tables_in(X) if is_labelled(ground) else ():
        warn_if_reordered((name, histograms, COLUMNS), ("ground", ground, side))


def _tables_in(given: Any) -> list[Any]:
    """The tables in an argument: itself, its items, each perhaps with its weights, or its rows."""
    if not isinstance(given, (list, tuple)):
        return [given] if is_labelled(given) and len(given.shape) > 1 else []
    if not given or np.isscalar(given[0]):
        return []
    if all(is_labelled(item) and len(item.shape) == 1 for item in given):
        return list(given)
    return [table for item in given for table in _tables_in(item)]


def warn_of_any_reordered(names: tuple[str, str], x: Any, y: Any) -> None:
    """Compare the columns of every table in two arguments with the first one's."""
    if (type(x) is np.ndarray and type(y) is np.ndarray) or (x is None and y is None):
        return
    tables = [
        (name, table) for name, z in zip(names, (x, y), strict=True) for table in _tables_in(z)
    ]
    for name, table in tables[1:]:
        _compare((tables[0][0], name), axis_names(tables[0][1]), axis_names(table))
        warn_if_reordered((*tables[0], COLUMNS), (name, table, COLUMNS))
