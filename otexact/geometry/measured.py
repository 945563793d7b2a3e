"""Clouds that stay on an accelerator, which has computed their matrices."""

from typing import Any

import numpy as np

from otexact.arrays.backend import Backend, Term
from otexact.arrays.gradients import PointPairs
from otexact.arrays.kinds import is_tensor
from otexact.arrays.libraries import backend_for
from otexact.arrays.metrics import Distance
from otexact.compiled.arrays import Flags, Floats, Integers
from otexact.costs.dense.cost import DenseCost
from otexact.geometry.base import (
    BuildOptions,
    CostScale,
    CostSolver,
    Geometry,
    ScaledSolution,
    UsedArcs,
)
from otexact.geometry.clouds import coordinates_of
from otexact.methods.choice import BATCHED_MAX_ENTRIES


class MeasuredClouds(Geometry):
    """`costs` holds the items' finite matrices one after another."""

    name = "the clouds"
    sources: Integers
    sinks: Integers

    def __init__(
        self, points: tuple[Any, Any], m: list[int], n: list[int], distance: Distance, costs: Floats
    ) -> None:
        self.given, self.sources, self.sinks = points, np.array(m), np.array(n)
        self._distance, self._costs = distance, costs
        self._starts = np.append(0, (self.sources * self.sinks).cumsum())

    def shape(self, item: int) -> tuple[int, int]:
        return self.sources.item(item), self.sinks.item(item)

    def solve(self, item: int, build_options: BuildOptions, solver: CostSolver) -> ScaledSolution:
        matrix = self.matrices(item, item + 1).reshape(self.shape(item))
        cost = DenseCost(matrix, build_options.threads)
        return ScaledSolution(solver(cost, CostScale()), cost)

    def cost_terms(self, backend: Backend, given: tuple[Any, ...], arcs: UsedArcs) -> list[Term]:
        """For a single problem. The loss describes its own gradient."""
        (x, y), (_, rows, columns, mass) = given, arcs
        return [PointPairs(x, y, x.shape[1], self._distance, rows, columns, mass)]

    def fits_small_kernel(self, count: int) -> Flags:
        return self.sources * self.sinks <= BATCHED_MAX_ENTRIES

    def matrices(self, first: int, stop: int) -> Floats:
        return self._costs[self._starts[first] : self._starts[stop]]

    def coordinates(self, item: int) -> dict[str, Any]:
        x, y = (side.detach().clone() for side in self.given)
        is_rounded = max(x.itemsize, y.itemsize) < 8
        return coordinates_of(x, y, self._distance) | ({"is_rounded": True} if is_rounded else {})


def measured_clouds(
    x: Any, y: Any, distance: Distance, sizes: tuple[list[int], list[int]] | None = None
) -> MeasuredClouds | None:
    """None unless the points should stay on their device. `sizes` cut them into items."""
    if not (is_tensor(x) and is_tensor(y)) or x.is_cpu or x.is_nested or y.is_nested:
        return None
    m, n = sizes or ([*x.shape[:1]], [*y.shape[:1]])
    if (bases := backend_for(x).bases_on_device(distance, x, y, m, n)) is None:
        return None
    with np.errstate(over="ignore"):
        costs = bases.astype(np.float64) ** distance.exponent
    return MeasuredClouds((x, y), m, n, distance, costs) if costs.max() < np.inf else None
