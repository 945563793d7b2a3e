"""Costs between point clouds, in O(m + n) memory."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from otexact.compiled.arrays import Floats, Integers, as_integers, frozen
from otexact.costs.base import Restriction
from otexact.costs.dense.cost import DenseCost, RowCost
from otexact.costs.points.metric import Metric, pair_costs
from otexact.costs.points.products import DOUBLE, FEWEST_PRODUCT_AXES, fill_costs

# Products want tall blocks, and a block should not take long whatever the dimension.
_ENTRIES_PER_PRODUCT, _AXES_PER_PRODUCT = 2**22, 1024


class PointCost(RowCost):
    """Makes its rows a block at a time."""

    def __init__(self, x: Floats, y: Floats, metric: Metric, threads: int = 1) -> None:
        self._given, self.metric, self.threads = (x, y), metric, threads
        self.shape = len(x), len(y)
        if x.shape[1] >= FEWEST_PRODUCT_AXES:
            self.entries_per_block = _ENTRIES_PER_PRODUCT // (1 + x.shape[1] // _AXES_PER_PRODUCT)

    @cached_property
    def x(self) -> Floats:
        return frozen(np.asarray(self._given[0], np.float64))

    @cached_property
    def y(self) -> Floats:
        return frozen(np.asarray(self._given[1], np.float64))

    def values(self, rows: Integers, columns: Integers) -> Floats:
        return pair_costs(self.metric, self.x, self.y, as_integers(rows), as_integers(columns))

    def rows(self, start: int, stop: int) -> Floats:
        costs = np.empty((stop - start, len(self.y)))
        fill_costs(self.metric, self.x[start:stop], self.y, DOUBLE, costs)
        return costs

    def restrict(self, rows: Integers, columns: Integers) -> Restriction:
        if (len(rows), len(columns)) == self.shape:
            return Restriction(rows, columns, self)
        return Restriction(
            rows, columns, PointCost(self.x[rows], self.y[columns], self.metric, self.threads)
        )


class StoredCost(DenseCost):
    """The whole matrix of a point cost. Single arcs still come from the points, to the last bit."""

    def __init__(self, points: PointCost) -> None:
        super().__init__(points.rows(0, points.shape[0]), points.threads)
        self.values = points.values  # type: ignore[method-assign]
