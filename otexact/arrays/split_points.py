"""Compare embedded points, such as unit vectors, in a library that has no float64.

Rounded to float32, the unit vectors of two places 60 m apart keep two digits of their difference.
So each embedded point is held as a high and a low part, side by side.
"""

import numpy as np

from otexact.arrays.backend import AutodiffBackend, Backend
from otexact.arrays.metrics import Distance, Pairs
from otexact.arrays.types import Array


def high_and_low(points: Array) -> tuple[Array, Array]:
    half = points.shape[-1] // 2
    return points[..., :half], points[..., half:]


class SplitPairs(Pairs):
    """`Pairs` for the rows that `embedded_in_two_parts` returns."""

    def _differences(self, x: Array, y: Array) -> Array:
        high, low = high_and_low((x[:, None] if self._is_all else x) - y)
        return high + low

    def squared_distances(self, x: Array, y: Array) -> Array:
        return (self._differences(x, y) ** 2).sum(-1)

    def norms(self, x: Array, y: Array) -> Array:
        return self.backend.norms(self._differences(x, y), self._order)


def _unit_vectors(backend: AutodiffBackend, points: Array, is_centred: bool) -> Array:
    """The error of a mean or of a length is at right angles to the differences, and so does no
    harm. Only the subtractions and the products need their rounding kept."""
    xp, lost = backend.xp, 0 * points
    if is_centred:
        given, means = points, points.mean(-1)[..., None]
        points = given - means
        back = points - given
        lost = (given - (points - back)) - (means + back)
    peaks = xp.amax(abs(points), axis=-1, keepdims=True)
    scales = 1 / peaks / xp.sqrt(((points / peaks) ** 2).sum(-1))[..., None]
    short, short_scales = backend.shortened(points), backend.shortened(scales)
    low = short * (scales - short_scales) + ((points - short) + lost) * scales
    return xp.concatenate((short * short_scales, low), axis=-1)


def _on_host(backend: AutodiffBackend, distance: Distance, points: Array, dims: int) -> Array:
    def in_float64(cloud: Array) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            exact = distance.embedded(Backend, np.asarray(cloud, np.float64))
        high = exact.astype(np.float32)
        return np.hstack((high, exact - high))

    return backend.constant_of(in_float64, (points,), lambda _: (len(points), 2 * dims))


def embedded_in_two_parts(backend: AutodiffBackend, distance: Distance, points: Array) -> Array:
    """Their derivatives are carried by the high parts."""
    rounded = distance.embedded(backend, points)
    if distance.is_on_globe:
        parts = _on_host(backend, distance, points, rounded.shape[1])
    else:
        parts = _unit_vectors(backend, backend.detach(points), distance.entry.is_centred)
    high, low = high_and_low(parts)
    return backend.xp.concatenate((backend.replace_value(rounded, high), low), axis=-1)


def pairs_and_points(
    backend: AutodiffBackend, distance: Distance, x: Array, y: Array, *, is_all: bool
) -> tuple[Pairs, Array, Array]:
    """The arguments of the metric's formula."""
    if distance.entry.embed is None or backend.has_float64:
        pairs = Pairs(backend, distance.order, is_all=is_all)
        return pairs, distance.embedded(backend, x), distance.embedded(backend, y)
    x, y = (embedded_in_two_parts(backend, distance, side) for side in (x, y))
    return SplitPairs(backend, distance.order, is_all=is_all), x, y
