"""Points on the globe, as (latitude, longitude) in radians and as unit vectors."""

import math
from typing import Any

import numpy as np

from otexact.arrays.types import Array
from otexact.compiled.arrays import Floats
from otexact.errors import InvalidInputError

# A pole, or a whole turn, that was rounded to float32 lies this much beyond its limit.
_ROUNDING = 1 + 2.0**-22
#: Ends the sentence "point k ...".
OUT_OF_RANGE = (
    "is not a latitude within ±π/2 and then a longitude within ±2π (if it is in degrees, convert "
    "it with np.radians)"
)


def to_unit_vectors(xp: Any, points: Array) -> Array:
    """NaN for a point that is out of range."""
    if points.shape[1] != 2:
        raise InvalidInputError(
            "metric 'haversine' needs points with 2 columns, latitude and longitude, not "
            f"{points.shape[1]}"
        )
    latitudes, longitudes = points[:, 0], points[:, 1]
    is_in_range = xp.maximum(4 * abs(latitudes), abs(longitudes)) <= 2 * math.pi * _ROUNDING
    radii = xp.where(is_in_range, xp.cos(latitudes), math.nan)
    return xp.stack((radii * xp.cos(longitudes), radii * xp.sin(longitudes), xp.sin(latitudes)), 1)


def to_coordinates(vectors: Floats) -> Floats:
    """The latitude and the longitude of each vector's direction."""
    x, y, z = vectors.T
    return np.column_stack((np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)))


def to_space(points: Floats, is_on_globe: bool) -> Floats:
    """Points as vectors that can be averaged, which latitudes and longitudes cannot be."""
    return np.ascontiguousarray(to_unit_vectors(np, points) if is_on_globe else points)


def from_space(vectors: Floats, is_on_globe: bool) -> Floats:
    return to_coordinates(vectors) if is_on_globe else vectors


def along_great_circles(starts: Floats, ends: Floats, t: float) -> Floats:
    """The points at the share `t` of the shortest way from each start to its end."""
    x, y = to_unit_vectors(np, starts), to_unit_vectors(np, ends)
    east = np.column_stack((-np.sin(starts[:, 1]), np.cos(starts[:, 1]), np.zeros(len(x))))
    north = np.cross(x, east)
    eastward, northward, upward = (np.vecdot(y, axis)[:, None] for axis in (east, north, x))
    # Opposite points have no bearing, and this picks one.
    bearings = np.arctan2(eastward, northward)
    angles = t * np.arctan2(np.hypot(eastward, northward), upward)
    headings = np.cos(bearings) * north + np.sin(bearings) * east
    return to_coordinates(np.cos(angles) * x + np.sin(angles) * headings)
