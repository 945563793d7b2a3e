"""Solves between point clouds: which cost to build, and at what scale."""

import math
from typing import Any

import numpy as np

from otexact.compiled.jit import Floats
from otexact.costs.base import Cost
from otexact.costs.points.cost import MOST_TREE_AXES, PointCost, StoredCost, point_cost
from otexact.costs.points.metric import Metric, degree_of, pair_costs
from otexact.engine.problem import Plan, Solution
from otexact.errors import InvalidInputError
from otexact.limits import require_memory
from otexact.problems import checks as inputs
from otexact.problems.libraries import library_for
from otexact.problems.metrics import NATIVE_METRICS, native_form, scipy_distances
from otexact.problems.settings import Settings, positive
from otexact.problems.task import Task

# With more arcs than this, a k-d tree beats the matrix; without one, only memory says when.
_LARGEST_STORED_WITH_TREE = 2**23
_LARGEST_STORED = 2**27
# Costs stay within this many orders of magnitude of 1, or are rescaled.
_SAFE_ORDERS = 100


class CloudTask(Task):
    """The cost is the distance `metric` to the power `p`."""

    def __init__(
        self,
        clouds: tuple[Any, Any],
        weights: tuple[Any, Any],
        settings: Settings,
        metric: Any = "sqeuclidean",
        p: float | None = None,
        lazy: bool | None = None,
        names: tuple[str, str] = ("X_a", "X_b"),
    ) -> None:
        self.clouds, self.metric, self._lazy = clouds, metric, lazy
        self.p = None if p is None else positive("p", p)
        self.x, self.y = inputs.point_pair(names, *clouds)
        self.settings, self._is_rescaled = settings, False
        if isinstance(metric, str) and metric in NATIVE_METRICS:
            self._x, self._y, self._metric = native_form(names, self.x, self.y, metric, self.p)
            cost = self._first_cost()
        elif lazy:
            raise InvalidInputError(
                f"lazy=True needs a metric among {NATIVE_METRICS}, not {metric!r}"
            )
        else:
            cost = inputs.cost_of(self._scipy_costs(), settings.threads, f"the {metric!r} cost")
        super().__init__(None, *weights, settings, cost)
        self.library = library_for(*weights, *clouds)

    def _scipy_costs(self) -> Floats:
        if self.metric == "minkowski":
            return scipy_distances(self.x, self.y, self.metric, self.p or 2.0, None)
        costs = scipy_distances(self.x, self.y, self.metric, 2.0, None)
        return costs if self.p is None else costs**self.p

    def _first_cost(self) -> Cost:
        highs = np.maximum(self._x.max(axis=0), self._y.max(axis=0)) / 2
        lows = np.minimum(self._x.min(axis=0), self._y.min(axis=0)) / 2
        half_extent, degree = float((highs - lows).max()), degree_of(self._metric)
        if half_extent == 0 or (degree <= 4 and abs(math.log10(half_extent)) < _SAFE_ORDERS / 4):
            return self._cost(self._metric)
        # A power of two changes no digit of a coordinate.
        self._is_rescaled, self._shift = True, math.frexp(half_extent)[1]
        self._x, self._y = np.ldexp(self._x, -self._shift), np.ldexp(self._y, -self._shift)
        sides = 2 * np.ldexp(highs - lows, -self._shift)
        return self._cost_in_units_of(sides.sum() if self._metric.is_cityblock else sides @ sides)

    def _cost_in_units_of(self, base: float) -> Cost:
        """The cost under which an arc whose metric has this base costs 1."""
        metric = self._metric
        with np.errstate(over="ignore", under="ignore"):
            length = np.ldexp(
                (metric.scale * base) ** (1 if metric.is_cityblock else 0.5), self._shift
            )
            self.unit = float(length ** degree_of(metric))
        return self._cost(metric._replace(scale=1 / float(base)))

    def _cost(self, metric: Metric) -> Cost:
        (m, axes), n, lazy = self._x.shape, len(self._y), self._lazy
        if lazy is None:
            is_sorted = axes == 1 and degree_of(metric) >= 1 and self.settings.method == "auto"
            largest = _LARGEST_STORED_WITH_TREE if axes <= MOST_TREE_AXES else _LARGEST_STORED
            lazy = is_sorted or m * n > largest
        if lazy:
            return point_cost(self._x, self._y, metric, self.settings.threads)
        require_memory("the dense cost", (m, n), 8, "Pass lazy=True")
        return StoredCost(PointCost(self._x, self._y, metric, self.settings.threads))

    def _bases(self, plan: Plan) -> Floats:
        cost = PointCost(self._x, self._y, Metric(self._metric.is_cityblock))
        return pair_costs(cost.metric, cost.x, cost.y, plan.rows, plan.columns)

    def _run(self) -> Solution:
        """A high power underflows on all but the longest arcs, so zoom in until those count."""
        solution = super()._run()
        while self._is_rescaled and solution.finished and not self.settings.maximize:
            longest = self._bases(solution.plan).max(initial=0.0)
            largest = self.problem.cost.values(solution.plan.rows, solution.plan.columns).max(
                initial=0.0
            )
            if largest > 10.0**-_SAFE_ORDERS or longest < 1e-300:
                break
            self._use(self._cost_in_units_of(longest))
            solution = super()._run()
        return solution

    def distance(self, solution: Solution) -> float:
        """The p-th root of a Euclidean cost's value, finite even where that is not."""
        assert self.p is not None
        lengths = np.sqrt(self._bases(solution.plan))
        norm = weighted_norm(lengths, solution.plan.mass, self.p)
        return math.ldexp(norm, self._shift) if self._is_rescaled else norm

    def geometry(self) -> dict[str, Any]:
        return {"x": self.x.copy(), "y": self.y.copy()}


def weighted_norm(lengths: Floats, mass: Floats, p: float) -> float:
    longest = float(lengths.max())
    return longest * float(mass @ (lengths / longest) ** p) ** (1 / p) if longest else 0.0
