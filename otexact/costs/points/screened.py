"""A matrix of lower bounds on a cloud's costs from a float32 product, refined in float64."""

import numpy as np

from otexact.compiled.arrays import ConstRealMatrix, FlagMatrix, Floats, Matrix
from otexact.compiled.roles import kernel
from otexact.compiled.threads import checkpoint
from otexact.costs.dense.cost import DenseCost
from otexact.costs.points.metric import Metric, base_between, cost_from
from otexact.costs.points.products import SCREEN, SCREEN_ERROR, fill_costs

# Refining moves the potentials by about the screening error, so it covers a few times that error.
_REFINED_ERRORS = 3.0
# If more of the entries need refining, the float64 product is quicker.
_MAX_REFINED_SHARE = 0.1
_TERMS_PER_CALL = 2**30
# If the largest cost is below this, or above its inverse, the points need rescaling.
_MIN_COST = 1e-50


class ScreenedCost(DenseCost):
    """No entry is above its true cost, and those that `is_exact` flags are equal to it."""

    def __init__(self, x: Floats, y: Floats, metric: Metric, threads: int) -> None:
        self._x, self._y, self._metric = x, y, metric
        self._bounds = np.empty((len(x), len(y)))
        lowered = metric._replace(scale=metric.scale * (1 - SCREEN_ERROR))
        fill_costs(lowered, self._x, self._y, SCREEN, self._bounds)
        self.is_exact = np.zeros(self._bounds.shape, np.bool_)
        super().__init__(self._bounds, threads)

    def is_usable(self) -> bool:
        """False if a coordinate is not finite, or the points need rescaling."""
        return bool(_MIN_COST < self._bounds.max() < 1 / _MIN_COST)

    def refine(self, u: Floats, v: Floats) -> bool:
        """Compute the nearly tight entries exactly. Returns False if there are too many."""
        reach = _REFINED_ERRORS * SCREEN_ERROR * self._metric.exponent
        height = 1 + _TERMS_PER_CALL // (self.shape[1] * self._x.shape[1])
        allowed = int(_MAX_REFINED_SHARE * self._bounds.size)
        for start in range(0, self.shape[0], height):
            checkpoint()
            rows = slice(start, start + height)
            entries = self._bounds[rows], self.is_exact[rows]
            allowed -= _refine(
                self._metric, self._x[rows], self._y, (u[rows], v), reach, entries, allowed
            )
            if allowed < 0:
                return False
        return True


@kernel
def _refine(
    metric: Metric,
    x: ConstRealMatrix,
    y: ConstRealMatrix,
    duals: tuple[Floats, Floats],
    reach: float,
    entries: tuple[Matrix, FlagMatrix],
    allowed: int,
) -> int:
    """Counts the entries made exact, and stops once they are more than `allowed`."""
    (u, v), (bounds, is_exact), count = duals, entries, 0
    point = np.empty(x.shape[1])
    for row in range(len(x)):
        for dim in range(len(point)):
            point[dim] = x[row, dim]
        for column in range(len(y)):
            is_near = bounds[row, column] * (1 - reach) <= u[row] + v[column]
            if is_near and not is_exact[row, column]:
                bounds[row, column] = cost_from(metric, base_between(metric, point, y[column]))
                is_exact[row, column] = True
                count += 1
        if count > allowed:
            break
    return count
