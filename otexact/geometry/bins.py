"""Costs that are given as a `PointCost`."""

from functools import cached_property
from typing import Any

import numpy as np

from otexact.arrays.backend import Backend, Term
from otexact.arrays.validation import require_size
from otexact.compiled.arrays import Floats, Integers
from otexact.costs.base import Cost, Restriction
from otexact.costs.points.cost import CloudCost
from otexact.costs.points.tree_cost import MAX_TREE_DIMS, TreeCost
from otexact.costs.profile import Profile, Sampled
from otexact.engine.flat_batch import FlatBatch
from otexact.geometry.base import (
    BuildOptions,
    CostScale,
    CostSolver,
    ScaledSolution,
    SharedCost,
    UsedArcs,
)
from otexact.geometry.cloud_pair import CloudPair
from otexact.geometry.clouds import coordinates_of
from otexact.geometry.point_cost import Bins
from otexact.methods.choice import BATCHED_MAX_BIN_ENTRIES

# Up to this many bins are quickest compared with all the others, whether they have mass or not.
_MAX_SCANNED_BINS = 400


class _BinCost(CloudCost):
    """The cost between all the bins. It chooses a way of pricing once it knows those with mass."""

    def __init__(self, bins: Bins, build_options: BuildOptions) -> None:
        super().__init__(bins.embedded, bins.embedded, bins.metric, build_options.threads)
        self._bins, self._build_options = bins, build_options
        self.is_metric = bins.is_metric
        self.profile = Profile(Sampled(self), has_many_empty_bins=len(self.x) > _MAX_SCANNED_BINS)

    def restrict(self, rows: Integers, columns: Integers) -> Restriction:
        points, distance = (self.x[rows], self.y[columns]), self._bins.distance.when_embedded()
        pair = CloudPair(points, distance, ("a", "b"), self._build_options, None)
        part = pair.unscaled_cost().cost().restrict(np.arange(len(rows)), np.arange(len(columns)))
        return Restriction(rows[part.rows], columns[part.columns], part.cost)

    def submatrix(self, rows: Integers, columns: Integers) -> Floats:
        return self.between(rows, columns).rows(0, len(rows))

    def cost_range(self) -> tuple[float, float]:
        return 0.0, self._bins.max_cost

    @cached_property
    def _tree(self) -> TreeCost:
        return TreeCost(self.x, self.y, self.metric, self.threads)

    def row_minima(self, v: Floats) -> Floats:
        if not v.any():
            return np.zeros(len(v))  # Each bin is its own cheapest partner.
        if self.dims <= MAX_TREE_DIMS and np.count_nonzero(v > -np.inf) > _MAX_SCANNED_BINS:
            return self._tree.row_minima(v)
        return super().row_minima(v)

    def column_minima(self, u: Floats) -> Floats:
        return self.row_minima(u)

    def cheapest_partners(self) -> tuple[Integers, Integers]:
        return np.arange(len(self.x)), np.arange(len(self.x))


class PointBins(SharedCost):
    name = "the PointCost"
    is_checked = True
    has_same_bins = True

    def __init__(self, bins: Bins) -> None:
        self._bins = bins
        self.given = (None,)
        self.sources = self.sinks = len(bins.points)
        self.is_metric = bins.is_metric
        require_size(self.name, self.sources, self.sinks)

    @property
    def has_undefined_bins(self) -> bool:
        return len(self._bins.undefined) > 0

    def fill_padding(self, weights: FlatBatch) -> None:
        undefined = self._bins.undefined
        if not len(undefined):
            return
        for side, first in ((weights.a, "first_a"), (weights.b, "first_b")):
            on_undefined = side[weights.items[first][:, None] + undefined]
            item = int(on_undefined.any(axis=1).argmax())
            owner = f"item {item}" if len(weights.items) > 1 else "a histogram"
            self._bins.require_defined(owner, on_undefined[item])

    def _build_cost(self, threads: int) -> Cost:
        return _BinCost(self._bins, BuildOptions(threads))

    def solve(self, item: int, build_options: BuildOptions, solver: CostSolver) -> ScaledSolution:
        cost = _BinCost(self._bins, build_options)
        return ScaledSolution(solver(cost, CostScale()), cost)

    def cost_terms(self, backend: Backend, given: tuple[Any, ...], arcs: UsedArcs) -> list[Term]:
        return []  # A `PointCost` holds only plain numbers.

    def fits_small_kernel(self, count: int) -> bool:
        return self.sources * self.sinks <= BATCHED_MAX_BIN_ENTRIES

    def coordinates(self, item: int) -> dict[str, Any]:
        return coordinates_of(self._bins.points, self._bins.points, self._bins.distance)
