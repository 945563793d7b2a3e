"""Costs that are given as a `GridCost`."""

from functools import cached_property
from typing import Any

import numpy as np

from otexact.arrays.backend import Backend, Term
from otexact.arrays.metrics import read_distance
from otexact.arrays.validation import require_side
from otexact.costs.base import Cost
from otexact.costs.grid.cost import SeparableCost
from otexact.costs.grid.lattice import Lattice
from otexact.costs.points.tree_cost import TreeCost
from otexact.geometry.base import SharedCost, UsedArcs
from otexact.geometry.grid_cost import GridCost, axes_of, pixel_counts
from otexact.methods.choice import BATCHED_GRID_ENTRIES_PER_ITEM, BATCHED_MAX_ENTRIES

# The c-transform adds the axes' costs in one float. Beyond this ratio between two spacings, that
# would round the finer axis away.
_MAX_ANISOTROPY = 1e3


class Grid(SharedCost):
    name = "the grid"
    is_checked = True
    has_same_bins = True

    def __init__(self, grid: GridCost) -> None:
        self._grid = grid
        self.given = (grid,)
        self.sources, self.sinks = pixel_counts(grid)
        require_side(self.name, self.sources + self.sinks, "pixels on its two sides")

    @cached_property
    def is_metric(self) -> bool:  # type: ignore[override]
        if read_distance(self._grid.metric).power != 1:
            return False
        x_axes, y_axes = axes_of(self._grid)
        return len(x_axes) == len(y_axes) and all(map(np.array_equal, x_axes, y_axes))

    def _build_cost(self, threads: int) -> Cost:
        grid, metric = self._grid, read_distance(self._grid.metric).kernel
        assert metric is not None
        sources, sinks = (Lattice(axes) for axes in axes_of(grid))
        is_separable = metric.exponent == 1
        if is_separable and max(grid.spacing) <= _MAX_ANISOTROPY * min(grid.spacing):
            return SeparableCost(sources, sinks, metric.is_cityblock)
        cost = TreeCost(sources.points, sinks.points, metric, threads)
        cost.is_metric = self.is_metric
        return cost

    def cost_terms(self, backend: Backend, given: tuple[Any, ...], arcs: UsedArcs) -> list[Term]:
        return []  # A `GridCost` holds only plain numbers.

    def fits_small_kernel(self, count: int) -> bool:
        is_sorted = count == 1 and max(self._grid.shape) == self.sources
        max_entries = min(count * BATCHED_GRID_ENTRIES_PER_ITEM, BATCHED_MAX_ENTRIES)
        return not is_sorted and self.sources * self.sinks <= max_entries

    def image_shapes(self, item: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self._grid.shape, self._grid.target_shape

    def coordinates(self, item: int) -> dict[str, Any]:
        x_axes, y_axes = axes_of(self._grid)
        return {
            "x_axes": x_axes,
            "y_axes": y_axes,
            "metric": read_distance(self._grid.metric).plain,
        }
