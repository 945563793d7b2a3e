"""Compare embedded points, such as unit vectors, in a library that has no float64.

Rounded to float32, the unit vectors of two places 60 m apart keep two digits of their difference.
So the host embeds the points in float64, and returns each as a high and a low part side by side.
"""

import numpy as np

from otexact.arrays.backend import AutodiffBackend, Backend
from otexact.arrays.metrics import Distance, Pairs
from otexact.arrays.types import Array


class SplitPairs(Pairs):
    """`Pairs` for the rows that `embedded_in_two_parts` returns."""

    def _differences(self, x: Array, y: Array) -> Array:
        high, low = self.xp.split((x[:, None] if self._is_all else x) - y, 2, axis=-1)
        return high + low

    def squared_distances(self, x: Array, y: Array) -> Array:
        return (self._differences(x, y) ** 2).sum(-1)

    def norms(self, x: Array, y: Array) -> Array:
        return self.backend.norms(self._differences(x, y), self._order)


def embedded_in_two_parts(
    backend: AutodiffBackend, distance: Distance, x: Array, y: Array
) -> tuple[Array, Array]:
    """The embedded points of two clouds. Their derivatives are carried by the high parts."""

    def on_host(*clouds: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            exact = distance.embedded(Backend, np.concatenate(clouds, dtype=np.float64))
        high = exact.astype(np.float32)
        return np.hstack((high, exact - high))

    rounded = distance.embedded(backend, x), distance.embedded(backend, y)
    shape = len(x) + len(y), 2 * rounded[0].shape[1]
    parts = backend.constant_of(on_host, (x, y), lambda *_: shape)
    of_x, of_y = (
        backend.replace_value(backend.xp.pad(points, ((0, 0), (0, points.shape[1]))), own)
        for points, own in zip(rounded, (parts[: len(x)], parts[len(x) :]), strict=True)
    )
    return of_x, of_y
