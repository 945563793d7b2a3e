"""*Padding*: points with no weight and no usable position, which only fill a cloud up to a size.

Such a point is NaN, infinite, undefined under the metric, or so far away that the other costs would
underflow beside its own. It is solved as a copy of an ordinary point of its cloud, its *stand-in*.
It is then an empty bin like any other, and keeps its number.
"""

from typing import NamedTuple

import numpy as np

from otexact.arrays.backend import Backend
from otexact.arrays.metrics import Distance
from otexact.compiled.arrays import Flags, Floats, Integers
from otexact.engine.flat_batch import ranges
from otexact.geometry.points import Points

# A point is too far if it is this many times as far from the origin as 1, and as any with mass.
_MAX_DISTANCE_RATIO = 1e50


class Padding(NamedTuple):
    """For each item's sources in turn, and likewise its sinks: the node's stand-in among the same
    item's. An ordinary node is its own."""

    sources: Integers
    sinks: Integers


def _sizes(points: np.ndarray, distance: Distance | None) -> Floats:
    """Each point's largest coordinate as the metric reads it; NaN if that is undefined."""
    with np.errstate(all="ignore"):
        points = points.astype(np.float64)
        return np.abs(points if distance is None else distance.embedded(Backend, points)).max(
            axis=1
        )


def stand_ins(points: Points, has_mass: Flags, distance: Distance | None) -> Integers | None:
    """For each row of `points.values`, the row to solve it as; or None if none is padding."""
    empty = np.flatnonzero(~has_mass)
    if (_sizes(points.values[empty], distance) < _MAX_DISTANCE_RATIO).all():
        return None
    sizes = _sizes(points.values, distance)
    is_usable = sizes / _MAX_DISTANCE_RATIO < sizes.max(
        where=has_mass & (sizes < np.inf), initial=1
    )
    rows, kept = ranges(points.first, points.size), np.flatnonzero(has_mass | is_usable)
    # Each cloud's first row that is kept. Some cloud may have none, and is refused later.
    first_kept = np.append(kept, len(sizes))[np.searchsorted(kept, points.first)]
    is_filled = (first_kept < points.first + points.size).repeat(points.size)
    is_filled &= ~(has_mass | is_usable)[rows]
    solved_as = np.arange(len(sizes))
    solved_as[rows[is_filled]] = first_kept.repeat(points.size)[is_filled]
    return solved_as


def filled(cloud: np.ndarray, weights: Floats, distance: Distance | None = None) -> np.ndarray:
    """One cloud with its padding replaced by a stand-in."""
    whole = Points(cloud, np.zeros(1, np.int64), np.array([len(cloud)]))
    solved_as = None if weights.all() else stand_ins(whole, weights != 0, distance)
    return cloud if solved_as is None else cloud[solved_as]
