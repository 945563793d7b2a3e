"""Costs between point clouds, in O(m + n) memory."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from otexact.compiled.arrays import Floats, Integers, as_integers, frozen
from otexact.costs.base import Restriction
from otexact.costs.dense.cost import DenseCost, RowCost
from otexact.costs.duplicates import Leaders, count_of, leaders_of_points
from otexact.costs.points.metric import CEILING, Metric, degree_of, pair_costs
from otexact.costs.points.products import DOUBLE, FEWEST_PRODUCT_AXES, fill_costs

# Products want tall blocks, and a block should not take long whatever the dimension.
_ENTRIES_PER_PRODUCT, _AXES_PER_PRODUCT = 2**22, 1024
# Merging pays if it leaves no more than this share of the points.
_MOST_POINTS_LEFT = 0.95
# In so few axes, the diagonal of the bounding box is close to the longest arc.
_MOST_BOXED_AXES = 5
# Rough bounds give up this share of their terms to rounding.
_ROUNDING = 1e-12


class PointCost(RowCost):
    """Makes its rows a block at a time, in float64. The clouds are C-ordered, and both float32 or
    both float64."""

    def __init__(self, x: Floats, y: Floats, metric: Metric, threads: int = 1) -> None:
        self.x = frozen(x)
        self.y = frozen(y)
        self.metric = metric
        self.threads = threads
        self.shape, self.axes = (len(x), len(y)), x.shape[1]

    @property
    def entries_per_block(self) -> int:  # type: ignore[override]
        if self.axes < FEWEST_PRODUCT_AXES:
            return RowCost.entries_per_block
        return _ENTRIES_PER_PRODUCT // (1 + self.axes // _AXES_PER_PRODUCT)

    def values(self, rows: Integers, columns: Integers) -> Floats:
        return pair_costs(self.metric, self.x, self.y, as_integers(rows), as_integers(columns))

    def rows(self, start: int, stop: int) -> Floats:
        costs = np.empty((stop - start, len(self.y)))
        fill_costs(self.metric, self.x[start:stop], self.y, DOUBLE, costs)
        return costs

    def restrict(self, rows: Integers, columns: Integers) -> Restriction:
        if (len(rows), len(columns)) == self.shape:
            return Restriction(rows, columns, self)
        return Restriction(rows, columns, self.between(rows, columns))

    def between(self, rows: Integers, columns: Integers) -> PointCost:
        return PointCost(self.x[rows], self.y[columns], self.metric, self.threads)

    def span(self) -> tuple[float, float]:
        x, y = (np.array([side.min(axis=0), side.max(axis=0)], float) for side in (self.x, self.y))
        sides = np.maximum(x[1] - y[0], y[1] - x[0])
        return 0.0, self._cost_of(sides) * (1 + _ROUNDING)

    def _cost_of(self, offset: Floats) -> float:
        first = np.zeros(1, np.int64)
        return pair_costs(
            self.metric, offset[None], np.zeros((1, len(offset))), first, first
        ).item()

    def rough_potentials(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """A convex cost lies above its tangent at the offset between the clouds' means."""
        # Unlike a product, einsum widens a float32 cloud a little at a time.
        x_mean = np.einsum("n,nd", a / a.sum(), self.x)
        y_mean = np.einsum("n,nd", b / b.sum(), self.y)
        offset, degree = x_mean - y_mean, degree_of(self.metric)
        cost = self._cost_of(offset)
        if degree < 1 or not 0 < cost < CEILING:
            return super().rough_potentials(a, b)
        direction = np.sign(offset) if self.metric.is_cityblock else offset
        gradient = direction * (degree * cost / (direction @ offset))
        # Far from the origin, these products round by more than their own sizes suggest.
        rounding = _ROUNDING * (np.abs(gradient) @ (np.abs(x_mean) + np.abs(y_mean)))
        u = np.einsum("nd,d", self.x, gradient) - x_mean @ gradient + cost
        v = y_mean @ gradient - np.einsum("nd,d", self.y, gradient)
        return u - _ROUNDING * np.abs(u) - rounding, v - _ROUNDING * np.abs(v)

    def leaders(self) -> Leaders | None:
        rows, columns = leaders_of_points(self.x), leaders_of_points(self.y)
        pays = count_of(rows) + count_of(columns) <= _MOST_POINTS_LEFT * sum(self.shape)
        return (rows, columns) if pays else None


class StoredCost(DenseCost):
    """The whole matrix of a point cost, made when it is first read. Single arcs still come from
    the points, to the last bit."""

    def __init__(self, points: PointCost) -> None:
        self._points, self.shape, self.threads = points, points.shape, points.threads

    @cached_property
    def matrix(self) -> Floats:  # type: ignore[override]
        return frozen(self._points.rows(0, self.shape[0]))

    def values(self, rows: Integers, columns: Integers) -> Floats:
        return self._points.values(rows, columns)

    def restrict(self, rows: Integers, columns: Integers) -> Restriction:
        if (len(rows), len(columns)) == self.shape:
            return Restriction(rows, columns, self)
        return Restriction(rows, columns, StoredCost(self._points.between(rows, columns)))

    def span(self) -> tuple[float, float]:
        return self._points.span()

    @property
    def known_magnitude(self) -> float:
        return self.span()[1] if self._points.axes <= _MOST_BOXED_AXES else 0.0

    def rough_potentials(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        return self._points.rough_potentials(a, b)

    def leaders(self) -> Leaders | None:
        return self._points.leaders()
