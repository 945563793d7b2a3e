"""Costs that are given as point clouds and a metric."""

import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from otexact.compiled.arrays import Flags, Floats, Integers
from otexact.costs.points.differences import Packed, fill_stack
from otexact.costs.points.metric import MAX_SAFE_DEGREE, Metric, degree_of
from otexact.costs.points.products import MIN_PRODUCT_DIMS
from otexact.engine.flat_batch import ranges
from otexact.errors import InvalidInputError, naming_item
from otexact.methods.sorting import Line
from otexact.methods.thresholds import SMALL_MAX_NODES
from otexact.problems import checks, labels, offsets
from otexact.problems.cloud_pair import CloudPair
from otexact.problems.costs import LARGEST_STACKED, Costs, Priced, Solver
from otexact.problems.libraries import on_host
from otexact.problems.matrices import OneCost
from otexact.problems.metrics import (
    NATIVE_METRICS,
    in_one_type,
    is_native,
    is_shift_invariant,
    native_metric,
    unit_vectors,
)
from otexact.problems.settings import DEFAULTS, Settings, positive
from otexact.problems.weights import flat

# From this many multiplications on, a matrix product repays solving an item on its own.
_FEWEST_FOR_PRODUCT = 2**23
# A stack is built in one kernel, which must not keep Ctrl-C waiting.
_MOST_STACKED_TERMS = 2**30
# Summing this many axes for an arc takes as long as solving for it.
_AXES_PER_ARC_WORK = 100


class Points(NamedTuple):
    """One side of a batch. Item k has `size[k]` rows of `values`, from `first[k]` on."""

    values: np.ndarray
    first: Integers
    size: Integers
    #: The user's own object, which holds `values` in the same order.
    given: Any = None
    #: The same with any tensors moved to the CPU, and still tracked.
    host: Any = None

    def of(self, item: int) -> np.ndarray:
        return self.values[self.first[item] :][: self.size[item]]

    def stacked(self) -> Floats:
        """A (B, n, d) copy of clouds of one size."""
        return self.values[self.first[:, None] + np.arange(self.size[0])].astype(np.float64)

    def take(self, items: Integers) -> "Points":
        return Points(self.values, self.first[items], self.size[items])


def shared_points(name: str, given: Any, count: int = 1) -> Points:
    """One cloud for `count` items."""
    host = on_host(given)
    values = checks.points(name, host)
    return Points(values, np.zeros(count, np.int64), np.array([len(values)] * count), given, host)


def stacked_points(name: str, given: Any) -> Points:
    """A (B, n, d) array."""
    host = on_host(given)
    stack = checks.numbers(name, host)
    count, size, axes = stack.shape
    if not size * axes:
        raise InvalidInputError(f"{name} must hold clouds that are not empty, not {stack.shape}")
    checks.require_side(name, size, "points")
    return Points(
        stack.reshape(-1, axes), np.arange(count) * size, np.full(count, size), given, host
    )


def listed_points(name: str, given: Sequence[Any]) -> Points:
    """A list of clouds of any sizes."""
    clouds, host = [], [on_host(cloud) for cloud in given]
    for item, cloud in enumerate(host):
        with naming_item(item):
            clouds.append(checks.points(name, cloud))
    if len(axes := {cloud.shape[1] for cloud in clouds}) > 1:
        raise InvalidInputError(f"{name} must hold clouds of one dimension, not {sorted(axes)}")
    size = np.array([len(cloud) for cloud in clouds], np.int64)
    values = offsets.joined(name, clouds or [np.empty((0, 1))])
    return Points(values, size.cumsum() - size, size, given, host)


def _near_origin(names: tuple[str, str], x: Points, y: Points) -> tuple[Points, Points]:
    """Where float64 would round the points, take each item's first point from all of its own."""
    if not (offsets.is_wide(x.values) or offsets.is_wide(y.values)):
        return x, y
    origins = x.values[x.first]

    def moved(name: str, side: Points) -> Points:
        points = side.values[ranges(side.first, side.size)]
        values = offsets.less(name, points, origins.repeat(side.size, axis=0))
        return Points(values, side.size.cumsum() - side.size, side.size)

    return moved(names[0], x), moved(names[1], y)


class Clouds(Costs):
    """The cost is the distance `metric` to the power `p`."""

    _coordinates: tuple[Floats, Floats] | None = None

    def __init__(
        self,
        x: Points,
        y: Points,
        metric: Any = "sqeuclidean",
        p: float | None = None,
        *,
        lazy: bool | None = None,
        names: tuple[str, str] = ("X_a", "X_b"),
    ) -> None:
        if metric == "minkowski" and p == np.inf:
            metric, p = "chebyshev", None
        self.x, self.y, self.metric, self.names, self._lazy = x, y, metric, names, lazy
        self.p = None if p is None else positive("p", p)
        self.given, self.sources, self.sinks = (x.given, y.given), x.size, y.size
        self._axes = x.values.shape[1]
        checks.require_same_axes(names, self._axes, y.values.shape[1])
        labels.warn_of_any_reordered(names, x.given, y.given)
        #: The points as they are solved.
        self._x, self._y = _near_origin(names, x, y) if is_shift_invariant(metric) else (x, y)
        self._native = native_metric(metric, self.p) if is_native(metric) else None
        if lazy and self._native is None:
            raise InvalidInputError(
                f"lazy=True needs a metric among {NATIVE_METRICS}, not {metric!r}"
            )
        self.work_per_arc = 1 + self._axes / _AXES_PER_ARC_WORK

    def shape(self, item: int) -> tuple[int, int]:
        return self.x.size.item(item), self.y.size.item(item)

    def labelled(self, item: int, side: int) -> tuple[str, Any, int]:
        given = self.given[side]
        is_listed = isinstance(given, (list, tuple)) and len(given) == len(self.x.size)
        return self.names[side], given[item] if is_listed else given, labels.ROWS

    def lines(self) -> tuple[Metric, Line, Line] | None:
        metric = self._native
        if metric is None or self._axes > 1 or self.metric == "cosine":
            return None
        if self._lazy is False or not 1 <= degree_of(metric) <= MAX_SAFE_DEGREE:
            return None
        x, y = (Line(flat(side.values), side.first, side.size) for side in (self._x, self._y))
        return metric, x, y

    def stackable(self, count: int) -> bool | Flags:
        if self._native is None or degree_of(self._native) > MAX_SAFE_DEGREE:
            return False
        largest = SMALL_MAX_NODES**2 // 4 + 1 if self._lazy else LARGEST_STACKED
        if self._axes >= MIN_PRODUCT_DIMS and not self._native.is_cityblock:
            largest = min(largest, _FEWEST_FOR_PRODUCT // self._axes)
        largest = min(largest, _MOST_STACKED_TERMS // self._axes)
        if count == 1:
            return self.x.size.item() * self.y.size.item() < largest
        return self.sources * self.sinks < largest

    def repays_examining(self, nodes: int) -> bool:
        return nodes > SMALL_MAX_NODES

    def _packed(self, first: int, stop: int) -> tuple[Packed, Packed]:
        """Both sides of some items in one float type, as the metric reads them."""
        x, y = self._x, self._y
        if self._coordinates is None:
            is_cosine = self.metric == "cosine"
            sides = (unit_vectors(side.values) if is_cosine else side.values for side in (x, y))
            self._coordinates = in_one_type(*sides)
        return (
            Packed(self._coordinates[0], x.first[first:stop], x.size[first:stop]),
            Packed(self._coordinates[1], y.first[first:stop], y.size[first:stop]),
        )

    def stack(self, first: int, stop: int) -> Floats:
        assert self._native is not None
        x, y = self._packed(first, stop)
        costs = np.empty(sum(map(operator.mul, x.size.tolist(), y.size.tolist())))
        fill_stack(self._native, x, y, costs)
        return costs

    def solve_alone(self, item: int, settings: Settings, solver: Solver) -> Priced:
        return self._pair(item, settings).solve(self.metric, self.p, solver)

    def _pair(self, item: int, settings: Settings) -> CloudPair:
        return CloudPair(self._x.of(item), self._y.of(item), self.names, settings, self._lazy)

    def one_cost(self) -> OneCost:
        """The checked cost of the first item, in the user's unit."""
        return self._pair(0, DEFAULTS).one_cost(self.metric, self.p)

    def geometry(self, item: int) -> dict[str, Any]:
        x, y = self.x.of(item), self.y.of(item)
        dtype = np.float32 if x.dtype == y.dtype == np.float32 else np.float64
        return {"x": x.astype(dtype), "y": y.astype(dtype)}

    def packed_geometry(self, count: int) -> dict[str, Any]:
        return {"x": self.x.stacked(), "y": self.y.stacked()}


def two_clouds(
    given: tuple[Any, Any],
    metric: Any,
    p: float | None,
    lazy: bool | None = None,
    names: tuple[str, str] = ("X_a", "X_b"),
) -> Clouds:
    """The costs of a batch of one."""
    x, y = shared_points(names[0], given[0]), shared_points(names[1], given[1])
    return Clouds(x, y, metric, p, lazy=lazy, names=names)
