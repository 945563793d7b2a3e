"""Powers of the Euclidean and cityblock distances, from coordinate differences."""

from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import ConstIntegers, ConstRealMatrix, Floats
from otexact.compiled.lanes import WIDTH, Lanes, add_square, broadcast, load, sum_of
from otexact.compiled.roles import kernel, step

#: High powers are clipped to this. The points are scaled so that no optimal plan comes close.
MAX_COST = 1e295
#: Up to this power and extent, the largest cost is within 100 orders of magnitude of 1.
MAX_SAFE_DEGREE = 4
_MAX_SAFE_EXTENT = 1e25


class Metric(NamedTuple):
    """The cost between two points is `(scale * base) ** exponent`.

    The *base* is the sum of the squared differences of their coordinates or, if `is_cityblock`, of
    the absolute differences.
    """

    is_cityblock: bool
    exponent: float = 1.0
    scale: float = 1.0


@step
def degree_of(metric: Metric) -> float:
    """The power of the distance. The cost is convex from 1 up."""
    return metric.exponent if metric.is_cityblock else 2 * metric.exponent


@step
def is_in_safe_range(metric: Metric, extent: float) -> bool:
    """Whether points that lie within `extent` of each other need no rescaling."""
    is_ordinary = (
        1 / _MAX_SAFE_EXTENT < extent < _MAX_SAFE_EXTENT and degree_of(metric) <= MAX_SAFE_DEGREE
    )
    return is_ordinary or extent == 0


@step
def term(metric: Metric, difference: float) -> float:
    return abs(difference) if metric.is_cityblock else difference * difference


@step
def cost_from(metric: Metric, base: float) -> float:
    if metric.exponent == 1:
        return metric.scale * base
    if metric.exponent == 0.5:
        return np.sqrt(metric.scale * base)
    return min((metric.scale * base) ** metric.exponent, MAX_COST)


@step
def add_terms(metric: Metric, bases: Lanes, differences: Lanes) -> Lanes:
    return bases + abs(differences) if metric.is_cityblock else add_square(bases, differences)


@step
def to_costs(metric: Metric, bases: Floats) -> None:
    """Turn bases into costs, in place."""
    # The root has a loop of its own, since one that might call `pow` does not vectorise.
    if metric.exponent == 0.5:
        for at in range(len(bases)):
            bases[at] = np.sqrt(metric.scale * bases[at])
    elif metric.exponent != 1 or metric.scale != 1:
        for at in range(len(bases)):
            bases[at] = cost_from(metric, bases[at])


@step
def base_between(metric: Metric, x: Floats, y: Floats) -> float:
    """The base of two points, in float64 whatever they are held in."""
    if len(x) < WIDTH:
        base = 0.0
        for dim in range(len(x)):
            base += term(metric, np.float64(x[dim]) - y[dim])
        return base
    bases = broadcast(0.0)
    for start in range(0, len(x), WIDTH):
        bases = add_terms(metric, bases, load(x, start, 0.0) - load(y, start, 0.0))
    return sum_of(bases)


@kernel
def pair_costs(
    metric: Metric,
    x: ConstRealMatrix,
    y: ConstRealMatrix,
    rows: ConstIntegers,
    columns: ConstIntegers,
) -> Floats:
    """The cost from each point `x[rows[k]]` to `y[columns[k]]`."""
    costs = np.empty(len(rows))
    for arc in range(len(rows)):
        costs[arc] = cost_from(metric, base_between(metric, x[rows[arc]], y[columns[arc]]))
    return costs
