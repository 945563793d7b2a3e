"""Costs that are given as point clouds and a metric."""

import operator
from typing import Any, cast

import numpy as np

from otexact.arrays import labels
from otexact.arrays.backend import Backend, Term
from otexact.arrays.gradients import PointPairs
from otexact.arrays.metrics import COMPILED_METRICS, Distance
from otexact.arrays.precision import flat_float64, in_one_type
from otexact.arrays.validation import require_same_dims, require_size
from otexact.arrays.wide_numbers import to_float64
from otexact.compiled.arrays import Flags, Floats, Integers
from otexact.costs.points.bulk import BulkMetric, fill_in_bulk
from otexact.costs.points.differences import Packed, fill_stack
from otexact.costs.points.metric import MAX_SAFE_DEGREE, Metric, degree_of
from otexact.engine.flat_batch import FlatBatch, ranges
from otexact.errors import InvalidInputError
from otexact.geometry.base import (
    BuildOptions,
    CostSolver,
    Geometry,
    ScaledSolution,
    SharedCost,
    UsedArcs,
)
from otexact.geometry.cloud_pair import CloudPair
from otexact.geometry.padding import Padding, stand_ins
from otexact.geometry.points import Points, near_origin, shared_points
from otexact.geometry.scipy_metrics import ScipyCost
from otexact.limits import MAX_NODES
from otexact.methods.choice import max_batched_entries
from otexact.methods.sorting import Line

# Summing this many coordinates for an arc takes as long as the arc's share of the solve.
_DIMS_PER_ARC_WORK = 100
# In fewer dimensions, it is quicker to embed all the points first and compare them in panels.
_MIN_BULK_DIMS = 24


class Clouds(Geometry):
    """`lazy` is that of `solve_sample`, and `names` are what errors call the two clouds."""

    may_forbid = False
    _kernel_points: tuple[Floats, Floats] | None = None

    def __init__(
        self,
        x: Points,
        y: Points,
        distance: Distance,
        *,
        lazy: bool | None = None,
        names: tuple[str, str] = ("X_a", "X_b"),
    ) -> None:
        self.x, self.y = x, y
        self.given = x.given, y.given
        self.sources, self.sinks = x.size, y.size
        self.dims = x.values.shape[1]
        self.work_per_arc = 1 + self.dims / _DIMS_PER_ARC_WORK
        self._distance, self._lazy, self._names = distance, lazy, names
        self.name = " and ".join(names)
        self._metric = distance.kernel
        require_same_dims(names, self.dims, y.values.shape[1])
        if len(x.values) + len(y.values) > MAX_NODES:
            largest = (x.size + y.size).argmax()
            require_size(self.name, x.size.item(largest), y.size.item(largest))
        labels.warn_of_any_reordered(names, x.given, y.given)
        #: The points as they are solved.
        self._x, self._y = self._near_origin(x, y)
        self.has_tracked_metric = distance.is_tracked
        if lazy and self._metric is None:
            raise InvalidInputError(
                f"lazy=True needs a metric among {COMPILED_METRICS}, not {distance.name!r}"
            )

    def _near_origin(self, x: Points, y: Points) -> tuple[Points, Points]:
        return near_origin(self._names, x, y) if self._distance.entry.is_shift_invariant else (x, y)

    def fill_padding(self, weights: FlatBatch) -> Padding | None:
        # `all` would add a twentieth to a small loss.
        filled = np.count_nonzero(weights.a) + np.count_nonzero(weights.b)
        has_no_padding = filled == len(weights.a) + len(weights.b)
        if has_no_padding or self._distance.entry.is_scaled_by_all_points:
            return None
        sides = self.x, self.y
        by_node = (
            weights.a[ranges(weights.items["first_a"], self.x.size)],
            weights.b[ranges(weights.items["first_b"], self.y.size)],
        )
        found = [self._stand_ins(*side) for side in zip(sides, by_node, strict=True)]
        if found[0] is None and found[1] is None:
            return None
        points, nodes = [], []
        for side, rows in zip(sides, found, strict=True):
            rows = np.arange(len(side.values)) if rows is None else rows
            points.append(side._replace(values=side.values[rows]))
            nodes.append(rows[ranges(side.first, side.size)] - side.first.repeat(side.size))
        self._x, self._y = self._near_origin(*points)
        return Padding(*nodes)

    def _stand_ins(self, side: Points, weights: Floats) -> Integers | None:
        """Items may share points. A point that none of them uses counts as having mass."""
        rows, has_mass = ranges(side.first, side.size), np.ones(len(side.values), np.bool_)
        has_mass[rows] = False
        has_mass[rows[weights != 0]] = True
        return stand_ins(side, has_mass, self._distance)

    def shape(self, item: int) -> tuple[int, int]:
        return self.x.size.item(item), self.y.size.item(item)

    def _pair(self, item: int, build_options: BuildOptions) -> CloudPair:
        points = self._x.of(item), self._y.of(item)
        return CloudPair(points, self._distance, self._names, build_options, self._lazy)

    def solve(self, item: int, build_options: BuildOptions, solver: CostSolver) -> ScaledSolution:
        return self._pair(item, build_options).solve(solver)

    def first_cost(self, build_options: BuildOptions) -> SharedCost:
        """The checked cost of the first item, in the user's scale."""
        return self._pair(0, build_options).unscaled_cost()

    def cost_terms(self, backend: Backend, given: tuple[Any, ...], arcs: UsedArcs) -> list[Term]:
        items, rows, columns, mass = arcs
        if items is not None:
            rows, columns = rows + self.x.first[items], columns + self.y.first[items]
        x = given[0] if backend.is_tracked(given[0]) else self.x.values
        y = given[1] if backend.is_tracked(given[1]) else self.y.values
        return [PointPairs(x, y, self.dims, self._distance, rows, columns, mass, items)]

    def labelled(self, item: int, side: int) -> tuple[str, Any, int]:
        given = self.given[side]
        is_listed = isinstance(given, (list, tuple)) and len(given) == len(self.x.size)
        cloud = given[item] if is_listed else given
        return self._names[side], cloud, int(len(getattr(cloud, "shape", ())) == 3)

    def lines(self) -> tuple[Metric, Line, Line] | None:
        metric = self._metric
        if metric is None or self.dims > 1 or self._distance.entry.embed is not None:
            return None
        if self._lazy is False or not 1 <= degree_of(metric) <= MAX_SAFE_DEGREE:
            return None
        x, y = (
            Line(flat_float64(side.values), side.first, side.size) for side in (self._x, self._y)
        )
        return metric, x, y

    def fits_small_kernel(self, count: int) -> bool | Flags:
        entry, metric = self._distance.entry, self._metric
        degree = self._distance.power if metric is None else degree_of(metric)
        # A function of the user's, or a metric that is fitted to the points, may raise an error.
        if degree > MAX_SAFE_DEGREE or not entry.is_distance or entry.is_scaled_by_all_points:
            return False
        limit = max_batched_entries(metric, self.dims, self._lazy)
        if count == 1:
            return self.x.size.item() * self.y.size.item() <= limit
        return self.sources * self.sinks <= limit

    def may_have_duplicates(self) -> bool:
        return True

    def matrices(self, first: int, stop: int) -> Floats:
        metric, kind = self._metric, self._distance.entry.bulk_kind
        if metric is None and kind is None:
            return np.concatenate([*map(self._by_scipy, range(first, stop))], axis=None)
        is_bulk = kind is not None and (metric is None or self.dims >= _MIN_BULK_DIMS)
        if self._kernel_points is None:
            sides = self._x.values, self._y.values
            self._kernel_points = in_one_type(
                *(sides if is_bulk else map(self._distance.for_kernel, sides))
            )
        x = Packed(self._kernel_points[0], self._x.first[first:stop], self._x.size[first:stop])
        y = Packed(self._kernel_points[1], self._y.first[first:stop], self._y.size[first:stop])
        costs = np.empty(sum(map(operator.mul, x.size.tolist(), y.size.tolist())))
        if is_bulk:
            fill_in_bulk(BulkMetric(cast(int, kind), self._distance.exponent), x, y, costs)
        else:
            fill_stack(cast(Metric, metric), x, y, costs)
        return costs

    def _by_scipy(self, item: int) -> Floats:
        """NaN if a point is not finite, so that the general path reports that."""
        x, y = (
            to_float64(*named)
            for named in zip(self._names, (self._x.of(item), self._y.of(item)), strict=True)
        )
        if not (np.isfinite(x).all() and np.isfinite(y).all()):
            return np.full(len(x) * len(y), np.nan)
        return ScipyCost(x, y, self._distance).rows(0, len(x))

    def coordinates(self, item: int) -> dict[str, Any]:
        x, y = self.x.of(item), self.y.of(item)
        dtype = np.float32 if x.dtype == y.dtype == np.float32 else np.float64
        # Points that came in a list have been copied already.
        x = x.astype(dtype, copy=type(self.x.given) is not list)
        y = y.astype(dtype, copy=type(self.y.given) is not list)
        return coordinates_of(x, y, self._distance)

    def packed_coordinates(self, count: int) -> dict[str, Any]:
        shared = {
            name: [x] * count for name, x in coordinates_of(None, None, self._distance).items()
        }
        return shared | {"x": self.x.copies(), "y": self.y.copies()}


def coordinates_of(x: Any, y: Any, distance: Distance) -> dict[str, Any]:
    coordinates = {"x": x, "y": y, "metric": distance.plain}
    return coordinates | {"is_on_globe": True} if distance.is_on_globe else coordinates


def two_clouds(
    x: Any,
    y: Any,
    distance: Distance,
    lazy: bool | None = None,
    names: tuple[str, str] = ("X_a", "X_b"),
) -> Clouds:
    """The geometry of a single problem."""
    return Clouds(
        shared_points(names[0], x), shared_points(names[1], y), distance, lazy=lazy, names=names
    )
