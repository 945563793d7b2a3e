"""One pair of clouds that is solved on its own: which cost to build, and at what scale."""

import math
from typing import Any

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.compiled.threads import OutOfTime
from otexact.costs.base import Cost
from otexact.costs.points.cost import PointCost, StoredCost
from otexact.costs.points.metric import Metric, degree_of, is_in_safe_range
from otexact.costs.points.screened import ScreenedCost, repays_screening
from otexact.costs.points.tree_cost import MOST_TREE_AXES, point_cost
from otexact.engine.budget import UNLIMITED
from otexact.engine.screening import solve_screened
from otexact.limits import require_memory
from otexact.methods.small.stack import MOST_AUCTION_NODES
from otexact.problems import checks
from otexact.problems.costs import Priced, Solver, Unit
from otexact.problems.matrices import one_cost
from otexact.problems.metrics import (
    in_one_type,
    is_native,
    native_metric,
    native_points,
)
from otexact.problems.other_metrics import OtherCost
from otexact.problems.settings import Settings

# Beyond the small auction, a k-d tree beats the matrix; without one, only memory says when.
_LARGEST_STORED_WITH_TREE = (MOST_AUCTION_NODES // 2) ** 2
_LARGEST_STORED = 2**27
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
        metric = native_metric(name, p)
        if name == "cosine":
            self._x, self._y = native_points(self._names, *self._finite(), name)
        if priced := self._solve_screened(metric, solver):
            return priced
        self._x, self._y = self._finite()
        # Halves, so that the sides of the bounding box cannot overflow.
        highs = np.maximum(self._x.max(axis=0), self._y.max(axis=0)) / 2
        lows = np.minimum(self._x.min(axis=0), self._y.min(axis=0)) / 2
        if is_in_safe_range(metric, float((highs - lows).max())):
            cost = self._cost(metric)
            return Priced(solver(cost, Unit()), cost)
        return self._solve_rescaled(metric, highs - lows, solver)

    def _finite(self) -> tuple[Floats, Floats]:
        return checks.finite(self._names[0], self._x), checks.finite(self._names[1], self._y)

    def _solve_other(self, name: Any, p: float | None, solver: Solver) -> Priced:
        order, exponent = (p or 2.0, 1.0) if name == "minkowski" else (2.0, p or 1.0)
        cost = OtherCost(*self._finite(), name, order, exponent=exponent)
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
        largest = _LARGEST_STORED_WITH_TREE if axes <= MOST_TREE_AXES else _LARGEST_STORED
        return is_sorted or m * n > largest

    def _require_matrix(self) -> None:
        require_memory("the dense cost", (len(self._x), len(self._y)), 8, "Pass lazy=True")

    def _cost(self, metric: Metric) -> Cost:
        threads = self._settings.n_threads
        if self._is_lazy(metric):
            return point_cost(self._x, self._y, metric, threads)
        self._require_matrix()
        return StoredCost(PointCost(self._x, self._y, metric, threads))

    def _solve_screened(self, metric: Metric, solver: Solver) -> Priced | None:
        """Screening solves more than once, so it is for calls that ask only for the optimum."""
        settings, (m, axes), n = self._settings, self._x.shape, len(self._y)
        is_free = settings.method == "auto" and settings.max_iter == UNLIMITED
        if not (is_free and settings.is_plain) or settings.maximize or self._is_lazy(metric):
            return None
        if not repays_screening(metric, m, n, axes):
            return None
        self._require_matrix()
        x, y = in_one_type(self._x, self._y)
        screened = ScreenedCost(x, y, metric, settings.n_threads)
        solution = solve_screened(screened, lambda cost: solver(cost, Unit()))
        return (
            None
            if solution is None
            else Priced(solution, PointCost(x, y, metric, settings.n_threads))
        )

    def _solve_rescaled(self, metric: Metric, half_sides: Floats, solver: Solver) -> Priced:
        """Measure costs by the diagonal of the bounding box. A high power then underflows on all
        but the longest arcs, so measure again by the plan's longest, until that arc counts."""
        # A power of two changes no digit of a coordinate.
        shift = math.frexp(half_sides.max())[1]
        self._x, self._y = np.ldexp(self._x, -shift), np.ldexp(self._y, -shift)
        sides = 2 * np.ldexp(half_sides, -shift)
        base = float(sides.sum() if metric.is_cityblock else sides @ sides)
        bases = PointCost(self._x, self._y, Metric(metric.is_cityblock))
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
