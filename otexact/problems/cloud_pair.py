"""One pair of clouds that is solved on its own: which cost to build, and at what scale."""

import math
from typing import Any

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.compiled.threads import OutOfTime
from otexact.costs.base import Cost
from otexact.costs.points.candidate_search import CandidateSearch
from otexact.costs.points.cost import CloudCost, StoredCloudCost
from otexact.costs.points.metric import Metric, degree_of, is_in_safe_range
from otexact.costs.points.product_cost import ProductCost
from otexact.costs.points.screened import ScreenedCost, is_worth_screening
from otexact.costs.points.tree_cost import MAX_TREE_DIMS, TreeCost
from otexact.engine.budget import UNLIMITED
from otexact.engine.reductions.screening import solve_screened
from otexact.limits import require_memory
from otexact.methods.thresholds import SMALL_MAX_AUCTION_NODES
from otexact.problems import checks
from otexact.problems.costs import Priced, Solver, Unit
from otexact.problems.matrices import OneCost, ReadyCost, one_cost
from otexact.problems.metrics import (
    in_one_type,
    is_native,
    native_metric,
    native_points,
)
from otexact.problems.other_metrics import OtherCost
from otexact.problems.settings import Settings
from otexact.problems.workers import executor_factory

# Beyond the small auction a k-d tree beats the matrix, and surveys do so a little later. Without
# either, only memory says when.
_LARGEST_STORED_WITH_TREE = (SMALL_MAX_AUCTION_NODES // 2) ** 2
_LARGEST_STORED_WITH_SURVEYS, _LARGEST_STORED = 2200**2, 2**27
# The other methods read whole rows again and again.
_METHODS_THAT_PRICE = ("auto", "simplex", "iio")
# A plan whose dearest arc costs less than this has lost its other arcs to underflow.
_LEAST_DEAREST_COST = 1e-100
# A base below this is too near to underflow to serve as a unit.
_LEAST_BASE = 1e-300


class CloudPair:
    def __init__(
        self,
        x: np.ndarray,
        y: np.ndarray,
        names: tuple[str, str],
        settings: Settings,
        lazy: bool | None,
    ) -> None:
        checks.require_size(" and ".join(names), len(x), len(y))
        self._x, self._y, self._names, self._settings, self._lazy = x, y, names, settings, lazy

    def solve(self, name: Any, p: float | None, solver: Solver) -> Priced:
        """Solve under the distance `name` to the power `p`."""
        if not is_native(name):
            return self._solve_other(name, p, solver)
        metric = self._native(name, p)
        if priced := self._solve_screened(metric, solver):
            return priced
        half_sides = self._half_sides()
        if is_in_safe_range(metric, float(half_sides.max())):
            cost = self._cost(metric)
            return Priced(solver(cost, Unit()), cost)
        return self._solve_rescaled(metric, half_sides, solver)

    def one_cost(self, name: Any, p: float | None) -> OneCost:
        if not is_native(name):
            return one_cost(self._other(name, p).rows(0, len(self._x)), f"the {name!r} cost")
        metric = self._native(name, p)
        if is_in_safe_range(metric, float(self._half_sides().max())):
            return ReadyCost(self._cost(metric), ())
        return ReadyCost(CloudCost(self._x, self._y, metric), ())

    def _native(self, name: str, p: float | None) -> Metric:
        """Also make the points what the metric reads."""
        if name == "cosine":
            self._x, self._y = native_points(self._names, *self._finite(), name)
        return native_metric(name, p)

    def _finite(self) -> tuple[Floats, Floats]:
        return checks.finite(self._names[0], self._x), checks.finite(self._names[1], self._y)

    def _half_sides(self) -> Floats:
        """Check the points, and measure their bounding box in halves, which cannot overflow."""
        is_single = self._x.dtype == self._y.dtype == np.float32
        self._x, self._y = x, y = in_one_type(self._x, self._y) if is_single else self._finite()
        highs = np.maximum(x.max(axis=0), y.max(axis=0), dtype=float) / 2
        lows = np.minimum(x.min(axis=0), y.min(axis=0), dtype=float) / 2
        if not np.isfinite([highs, lows]).all():
            self._finite()
        return highs - lows

    def _other(self, name: Any, p: float | None) -> OtherCost:
        order, exponent = (p or 2.0, 1.0) if name == "minkowski" else (2.0, p or 1.0)
        return OtherCost(*self._finite(), name, order, exponent=exponent)

    def _solve_other(self, name: Any, p: float | None, solver: Solver) -> Priced:
        cost = self._other(name, p)
        try:
            matrix = cost.rows(0, len(self._x))
        except OutOfTime:
            return Priced(solver(cost, Unit()), cost)
        return one_cost(matrix, f"the {name!r} cost").solve_alone(0, self._settings, solver)

    def _is_lazy(self, metric: Metric) -> bool:
        if self._lazy is not None:
            return self._lazy
        (m, axes), n = self._x.shape, len(self._y)
        is_sorted = axes == 1 and degree_of(metric) >= 1 and self._settings.method == "auto"
        if axes <= MAX_TREE_DIMS:
            return is_sorted or m * n > _LARGEST_STORED_WITH_TREE
        is_surveyed = not (metric.is_cityblock or self._settings.maximize)
        is_surveyed &= self._settings.method in _METHODS_THAT_PRICE
        return m * n > (_LARGEST_STORED_WITH_SURVEYS if is_surveyed else _LARGEST_STORED)

    def _require_matrix(self) -> None:
        require_memory("the dense cost", (len(self._x), len(self._y)), 8, "Pass lazy=True")

    def _cost(self, metric: Metric) -> Cost:
        x, y, threads = self._x, self._y, self._settings.n_threads
        if not self._is_lazy(metric):
            self._require_matrix()
            return StoredCloudCost(CloudCost(x, y, metric, threads))
        if x.shape[1] <= MAX_TREE_DIMS:
            return TreeCost(x, y, metric, threads)
        if metric.is_cityblock:
            return CloudCost(x, y, metric, threads)
        surveyor = CandidateSearch(x, y, metric, executor_factory(threads))
        return ProductCost(surveyor, (np.arange(len(x)), np.arange(len(y))), threads)

    def _solve_screened(self, metric: Metric, solver: Solver) -> Priced | None:
        """Screening solves more than once, so it is for calls that ask only for the optimum."""
        settings, (m, axes), n = self._settings, self._x.shape, len(self._y)
        is_free = settings.method == "auto" and settings.max_iter == UNLIMITED
        if not (is_free and settings.is_plain) or settings.maximize or self._is_lazy(metric):
            return None
        if not is_worth_screening(metric, m, n, axes):
            return None
        self._require_matrix()
        x, y = in_one_type(self._x, self._y)
        screened = ScreenedCost(x, y, metric, settings.n_threads)
        if (solution := solve_screened(screened, lambda cost: solver(cost, Unit()))) is None:
            return None
        return Priced(solution, CloudCost(x, y, metric, settings.n_threads))

    def _solve_rescaled(self, metric: Metric, half_sides: Floats, solver: Solver) -> Priced:
        """Measure costs by the diagonal of the bounding box. A high power then underflows on all
        but the longest arcs, so measure again by the plan's longest, until that arc counts."""
        # A power of two changes no digit of a coordinate.
        shift = math.frexp(half_sides.max())[1]
        self._x, self._y = (np.ldexp(side, -shift) for side in self._finite())
        sides = 2 * np.ldexp(half_sides, -shift)
        base = float(sides.sum() if metric.is_cityblock else sides @ sides)
        bases = CloudCost(self._x, self._y, Metric(metric.is_cityblock))
        while True:
            length = (metric.scale * base) ** (1 if metric.is_cityblock else 0.5)
            with np.errstate(over="ignore"):
                unit = Unit(float(np.ldexp(length, shift)), degree_of(metric))
            cost = self._cost(metric._replace(scale=1 / base))
            solution = solver(cost, unit)
            rows, columns, _ = solution.plan
            base = float(bases.values(rows, columns).max(initial=0.0))
            counts = cost.values(rows, columns).max(initial=0.0) > _LEAST_DEAREST_COST
            if counts or base < _LEAST_BASE or self._settings.maximize or not solution.finished:
                return Priced(solution, cost, unit)
