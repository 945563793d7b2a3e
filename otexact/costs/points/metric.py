"""Powers of the Euclidean and cityblock distances, from coordinate differences."""

from typing import NamedTuple

import numpy as np

from otexact.compiled.jit import Floats, Integers, kernel, step

# High powers are capped here. Their scale is chosen so that no optimal plan comes close.
CEILING = 1e295


class Metric(NamedTuple):
    """The cost is `(scale * base) ** exponent`, where the base is the sum over the axes of
    the squared differences or, if `is_cityblock`, of their absolute values."""

    is_cityblock: bool
    exponent: float = 1.0
    scale: float = 1.0


@step
def degree_of(metric: Metric) -> float:
    """The power of the distance. The cost is convex from 1 up."""
    return metric.exponent if metric.is_cityblock else 2 * metric.exponent


@step
def term(metric: Metric, difference: float) -> float:
    return abs(difference) if metric.is_cityblock else difference * difference


@step
def cost_from(metric: Metric, base: float) -> float:
    if metric.exponent == 1:
        return metric.scale * base
    if metric.exponent == 0.5:
        return np.sqrt(metric.scale * base)
    return min((metric.scale * base) ** metric.exponent, CEILING)


@step
def fill_costs(metric: Metric, point: Floats, by_axis: Floats, start: int, costs: Floats) -> None:
    """The costs from `point` to the points from `start` on, given as one row per axis."""
    for at in range(len(costs)):
        costs[at] = 0.0
    for axis in range(len(point)):
        coordinates = by_axis[axis, start:]
        for at in range(len(costs)):
            costs[at] += term(metric, point[axis] - coordinates[at])
    for at in range(len(costs)):
        costs[at] = cost_from(metric, costs[at])


@step
def _base_between(metric: Metric, x: Floats, y: Floats) -> float:
    base = 0.0
    for axis in range(len(x)):
        base += term(metric, x[axis] - y[axis])
    return base


@kernel
def pair_costs(metric: Metric, x: Floats, y: Floats, rows: Integers, columns: Integers) -> Floats:
    costs = np.empty(len(rows))
    for arc in range(len(rows)):
        costs[arc] = cost_from(metric, _base_between(metric, x[rows[arc]], y[columns[arc]]))
    return costs


@kernel
def fill_block(metric: Metric, x: Floats, y_by_axis: Floats, block: Floats) -> None:
    for row in range(len(x)):
        fill_costs(metric, x[row], y_by_axis, 0, block[row])


@kernel
def finish_products(
    metric: Metric, x: Floats, y: Floats, norms: tuple[Floats, Floats], block: Floats
) -> None:
    """Turn a block of inner products of the centred points, with their squared norms, into costs.

    Where the expanded square has cancelled more than four bits, it is computed directly.
    """
    x_norms, y_norms = norms
    for row in range(len(x)):
        costs, cancelled = block[row], 0
        for at in range(len(y)):
            costs[at] = (x_norms[row] + y_norms[at]) - 2 * costs[at]
            cancelled += 16 * costs[at] < x_norms[row] + y_norms[at]
        for at in range(len(y) if cancelled else 0):
            if 16 * costs[at] < x_norms[row] + y_norms[at]:
                costs[at] = _base_between(metric, x[row], y[at])
        for at in range(len(y)):
            costs[at] = cost_from(metric, costs[at])
