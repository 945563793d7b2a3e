"""The points of one side of a batch of clouds, in one array."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from otexact.arrays.validation import read_cloud, read_numbers, require_side
from otexact.arrays.wide_numbers import concatenate_exactly, is_wide, subtract_exactly
from otexact.compiled.arrays import Floats, Integers
from otexact.engine.flat_batch import ranges
from otexact.errors import InvalidInputError, in_item


class Points(NamedTuple):
    """One side of a batch. Item k has `size[k]` rows of `values`, from `first[k]` on."""

    values: np.ndarray
    first: Integers
    size: Integers
    #: The user's own object, which holds `values` in the same order.
    given: Any = None

    def of(self, item: int) -> np.ndarray:
        return self.values[self.first[item] :][: self.size[item]]

    def copies(self) -> Floats | list[Floats]:
        """Each item's cloud, in floats that the user cannot change: as one array if they have one
        size, and otherwise as a list."""
        dtype = np.float32 if self.values.dtype == np.float32 else np.float64
        if (self.size == self.size[0]).all():
            stack = self.values.take(self.first[:, None] + np.arange(self.size[0]), axis=0)
            return stack.astype(dtype, copy=False)
        # Points that came in a list have been copied already.
        values: Floats = self.values.astype(dtype, copy=type(self.given) is not list)
        parts = map(slice, self.first.tolist(), (self.first + self.size).tolist())
        return [values[part] for part in parts]

    def take(self, items: Integers) -> "Points":
        return Points(self.values, self.first[items], self.size[items])


def shared_points(name: str, given: Any, count: int = 1) -> Points:
    """One cloud for `count` items."""
    values = read_cloud(name, given)
    return Points(values, np.zeros(count, np.int64), np.array([len(values)] * count), given)


def stacked_points(name: str, given: Any) -> Points:
    """A (B, n, d) array."""
    stack = read_numbers(name, given)
    count, size, dims = stack.shape
    if not size * dims:
        raise InvalidInputError(f"{name} must hold clouds that are not empty, not {stack.shape}")
    require_side(name, size, "points")
    return Points(stack.reshape(-1, dims), np.arange(count) * size, np.full(count, size), given)


def listed_points(name: str, given: Sequence[Any]) -> Points:
    """A list of clouds of any sizes."""
    clouds = []
    for item, cloud in enumerate(given):
        try:  # `naming_item` would take longer than reading the cloud.
            clouds.append(read_cloud(name, cloud))
        except InvalidInputError as error:
            raise in_item(error, item) from None
    if len(dims := {cloud.shape[1] for cloud in clouds}) > 1:
        raise InvalidInputError(f"{name} must hold clouds of one dimension, not {sorted(dims)}")
    size = np.array([len(cloud) for cloud in clouds], np.int64)
    values = concatenate_exactly(name, clouds or [np.empty((0, 1))])
    return Points(values, size.cumsum() - size, size, given)


def near_origin(names: tuple[str, str], x: Points, y: Points) -> tuple[Points, Points]:
    """Where float64 would round the points, subtract each item's first source from all its
    points."""
    if not (is_wide(x.values) or is_wide(y.values)):
        return x, y
    origins = x.values[x.first]

    def moved(name: str, side: Points) -> Points:
        points = side.values[ranges(side.first, side.size)]
        values = subtract_exactly(name, points, origins.repeat(side.size, axis=0))
        return Points(values, side.size.cumsum() - side.size, side.size)

    return moved(names[0], x), moved(names[1], y)
