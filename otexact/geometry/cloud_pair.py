"""One pair of clouds on the general path: which `Cost` to build for it, and at what scale."""

import math
from functools import cached_property

import numpy as np

from otexact.arrays.metrics import Distance
from otexact.arrays.precision import in_one_type
from otexact.arrays.validation import read_finite
from otexact.compiled.arrays import Floats
from otexact.compiled.threads import OutOfTime
from otexact.costs.base import Cost
from otexact.costs.negated import negated
from otexact.costs.points.candidate_search import CandidateSearch
from otexact.costs.points.cost import CloudCost, StoredCloudCost, bounding_box
from otexact.costs.points.metric import Metric, degree_of, is_in_safe_range
from otexact.costs.points.product_cost import ProductCost
from otexact.costs.points.screened import ByteScreenedCost, ScreenedCost
from otexact.costs.points.tree_cost import TreeCost
from otexact.engine.problem import Solution
from otexact.engine.reductions.reflection import solve_reflected
from otexact.engine.reductions.screening import solve_screened
from otexact.geometry.base import (
    BuildOptions,
    ConstantCost,
    CostScale,
    CostSolver,
    ScaledSolution,
    SharedCost,
)
from otexact.geometry.matrix import Matrix
from otexact.geometry.scipy_metrics import ScipyCost
from otexact.limits import require_memory
from otexact.methods.choice import choose_for_clouds, scans_in_bytes, screens_in_bytes
from otexact.routes import GaveWay, RouteName, note, trying

# If a plan's most expensive arc costs less than this, its other arcs may have underflowed.
_MIN_LARGEST_COST = 1e-100
# A smaller squared length is too near to underflow to scale the costs by.
_MIN_BASE = 1e-300


class CloudPair:
    def __init__(
        self,
        points: tuple[np.ndarray, np.ndarray],
        distance: Distance,
        names: tuple[str, str],
        build_options: BuildOptions,
        lazy: bool | None,
    ) -> None:
        self._x, self._y = points
        self._distance, self._names = distance, names
        self._build_options, self._lazy = build_options, lazy
        if distance.kernel is not None and distance.entry.embed is not None:
            self._x, self._y = map(distance.checked_for_kernel, names, self._finite())

    def solve(self, solver: CostSolver) -> ScaledSolution:
        if (metric := self._distance.kernel) is None:
            return self._solve_without_kernel(solver)
        if "screening" in self._routes:
            with trying("screening"):
                return self._solve_screened(metric, solver)
        half_sides = self._half_sides()
        if is_in_safe_range(metric, float(half_sides.max())):
            if "reflection" in self._routes:
                with trying("reflection"):
                    return self._solve_reflected(metric, solver)
            cost = self._cost(metric)
            return ScaledSolution(solver(cost, CostScale()), cost)
        return self._solve_rescaled(metric, half_sides, solver)

    def unscaled_cost(self) -> SharedCost:
        if (metric := self._distance.kernel) is None:
            return self._as_matrix(ScipyCost(*self._finite(), self._distance))
        if is_in_safe_range(metric, float(self._half_sides().max())):
            return ConstantCost(self._cost(metric))
        return ConstantCost(CloudCost(self._x, self._y, metric))

    def _finite(self) -> tuple[Floats, Floats]:
        return read_finite(self._names[0], self._x), read_finite(self._names[1], self._y)

    def _half_sides(self) -> Floats:
        """Check the points, and return half the sides of their bounding box, which are finite."""
        is_single = self._x.dtype == self._y.dtype == np.float32
        self._x, self._y = x, y = in_one_type(self._x, self._y) if is_single else self._finite()
        corners = np.concatenate((bounding_box(x), bounding_box(y))) / 2
        if not np.isfinite(corners).all():
            self._finite()
        return corners.max(axis=0) - corners.min(axis=0)

    def _as_matrix(self, cost: ScipyCost) -> Matrix:
        return Matrix(f"the {self._distance.name!r} cost", None, cost.rows(0, len(self._x)))

    def _solve_without_kernel(self, solver: CostSolver) -> ScaledSolution:
        cost = ScipyCost(*self._finite(), self._distance)
        try:
            matrix = self._as_matrix(cost)
        except OutOfTime:
            return ScaledSolution(solver(cost, CostScale()), cost)
        return matrix.solve(0, self._build_options, solver)

    @cached_property
    def _routes(self) -> list[RouteName]:
        (m, dims), n, metric = self._x.shape, len(self._y), self._distance.kernel
        assert metric is not None
        return list(choose_for_clouds(metric, (m, n), dims, self._lazy, self._build_options.access))

    def _require_matrix_memory(self) -> None:
        require_memory("the dense cost", (len(self._x), len(self._y)), 8, "Pass lazy=True")

    def _cost(self, metric: Metric) -> Cost:
        x, y, threads = self._x, self._y, self._build_options.threads
        note(route := self._routes[-1])
        if route == "stored matrix":
            self._require_matrix_memory()
            return StoredCloudCost(CloudCost(x, y, metric, threads))
        if route == "products":
            executors = self._build_options.executors(threads)
            search = CandidateSearch((x, y), metric, executors, scans_in_bytes(x.shape[1]))
            return ProductCost(search, (np.arange(len(x)), np.arange(len(y))), threads)
        return (TreeCost if route == "k-d tree" else CloudCost)(x, y, metric, threads)

    def _solve_screened(self, metric: Metric, solver: CostSolver) -> ScaledSolution:
        self._require_matrix_memory()
        (x, y), threads = in_one_type(self._x, self._y), self._build_options.threads

        def solve_on(kind: type[ScreenedCost]) -> ScaledSolution:
            screened = kind(x, y, metric, threads)
            solution = solve_screened(screened, lambda cost: solver(cost, CostScale()))
            return ScaledSolution(solution, CloudCost(x, y, metric, threads))

        if screens_in_bytes((len(x), len(y)), x.shape[1]):
            with trying("8-bit products"):
                return solve_on(ByteScreenedCost)
        return solve_on(ScreenedCost)

    def _solve_reflected(self, metric: Metric, solver: CostSolver) -> ScaledSolution:
        options, distance = self._build_options, self._distance.when_embedded()
        reflected_options = options._replace(access=options.access.when_reflected())

        def solve_unnegated(cost: Cost, scale: CostScale) -> Solution:
            if scale != CostScale():
                raise GaveWay("the points need rescaling")
            return solver(negated(cost), scale)  # The solver negates it again.

        def minimise(x: Floats, y: Floats) -> Solution:
            pair = CloudPair((x, y), distance, self._names, reflected_options, self._lazy)
            return pair.solve(solve_unnegated).solution

        cost = CloudCost(self._x, self._y, metric, options.threads)
        return ScaledSolution(solve_reflected(cost, minimise), cost)

    def _normalise(self, metric: Metric, half_sides: Floats) -> tuple[int, float]:
        """Divide the points by a power of two, which changes no digit. Returns its exponent, and
        the base of their bounding box's diagonal."""
        shift = math.frexp(half_sides.max())[1]
        self._x, self._y = (np.ldexp(side, -shift) for side in self._finite())
        sides = 2 * np.ldexp(half_sides, -shift)
        return shift, float(sides.sum() if metric.is_cityblock else sides @ sides)

    def _solve_rescaled(
        self, metric: Metric, half_sides: Floats, solver: CostSolver
    ) -> ScaledSolution:
        """Solve with the costs scaled into the range of float64.

        The first unit of length is the diagonal of the bounding box. Under a high power, all but
        the longest arcs then underflow. So the solve is repeated with the plan's longest arc as
        the unit, until that arc's cost is in range.
        """
        shift, base = (0, math.pi**2) if metric.is_angle else self._normalise(metric, half_sides)
        bases = CloudCost(self._x, self._y, metric._replace(exponent=1.0, scale=1.0))
        while True:
            length = (metric.scale * base) ** (1 if metric.is_cityblock else 0.5)
            with np.errstate(over="ignore"):
                scale = CostScale(float(np.ldexp(length, shift)), degree_of(metric))
            cost = self._cost(metric._replace(scale=1 / base))
            solution = solver(cost, scale)
            rows, columns, _ = solution.plan
            base = float(bases.values(rows, columns).max(initial=0.0))
            is_in_range = cost.values(rows, columns).max(initial=0.0) > _MIN_LARGEST_COST
            # In the most expensive plan, cheap arcs underflow harmlessly.
            is_safe = is_in_range or self._build_options.access.maximizes
            if is_safe or base < _MIN_BASE or not solution.finished:
                return ScaledSolution(solution, cost, scale)
