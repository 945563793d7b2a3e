"""A matrix of lower bounds on a point cost, from a float32 product, to be sharpened in float64."""

import numpy as np

from otexact.compiled.arrays import FlagMatrix, Floats, GivenRealMatrix, Matrix
from otexact.compiled.roles import kernel
from otexact.costs.dense.cost import DenseCost
from otexact.costs.points.metric import Metric, base_between, cost_from
from otexact.costs.points.products import SCREEN, SCREEN_ERROR, fill_costs

# Screening solves twice, which only a long product repays.
_FEWEST_AXES, _FEWEST_PRODUCTS, _SHORTEST_SIDE = 256, 2**23, 32
# Sharpening moves the potentials by about the error, so it reaches a few times as far.
_REACH = 3.0
# Beyond this share of the entries, the float64 product is quicker.
_MOST_SHARPENED = 0.1
_LEAST_COST = 1e-50


def repays_screening(metric: Metric, m: int, n: int, axes: int) -> bool:
    is_long = axes >= _FEWEST_AXES and min(m, n) >= _SHORTEST_SIDE
    return (
        is_long
        and m * n * axes >= _FEWEST_PRODUCTS
        and not metric.is_cityblock
        and metric.exponent <= 1
    )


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
        return bool(_LEAST_COST < self._bounds.max() < 1 / _LEAST_COST)

    def sharpen(self, u: Floats, v: Floats) -> bool:
        """Make exact the entries that are nearly tight, unless there are too many. Says which."""
        reach = _REACH * SCREEN_ERROR * self._metric.exponent
        return _sharpen(self._metric, self._x, self._y, (u, v), reach, self._bounds, self.is_exact)


@kernel
def _sharpen(
    metric: Metric,
    x: GivenRealMatrix,
    y: GivenRealMatrix,
    duals: tuple[Floats, Floats],
    reach: float,
    bounds: Matrix,
    is_exact: FlagMatrix,
) -> bool:
    (u, v), allowed = duals, _MOST_SHARPENED * bounds.size
    point = np.empty(x.shape[1])
    for row in range(len(x)):
        for axis in range(len(point)):
            point[axis] = x[row, axis]
        for column in range(len(y)):
            is_near = bounds[row, column] * (1 - reach) <= u[row] + v[column]
            if is_near and not is_exact[row, column]:
                bounds[row, column] = cost_from(metric, base_between(metric, point, y[column]))
                is_exact[row, column] = True
                allowed -= 1
        if allowed < 0:
            return False
    return True
