"""Powers of the Euclidean and cityblock distances, from coordinate differences."""

import math
from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import ConstIntegers, ConstRealMatrix, Floats
from otexact.compiled.lanes import (
    VECTOR_BYTES,
    WIDTH,
    Lanes,
    add_product,
    add_square,
    at_most,
    broadcast,
    load,
    maximum,
    minimum,
    prefetch,
    sqrt,
    store,
    sum_of,
    where,
)
from otexact.compiled.roles import kernel, step

#: High powers are clipped to this. The points are scaled so that no optimal plan comes close.
MAX_COST = 1e295
#: Up to this power and extent, the largest cost is within 100 orders of magnitude of 1.
MAX_SAFE_DEGREE = 4
_MAX_SAFE_EXTENT = 1e25
# The Taylor series of asin(x) / x in x², which is exact in float64 up to x = 1/2.
_ARCSINE_SERIES = tuple(math.comb(2 * k, k) / (4**k * (2 * k + 1)) for k in range(24))
# That of sin(x) / x. It ends on a positive term, so up to pi / 2 it is too large, by under 1e-9.
_SINE_SERIES = (*((-1) ** k / math.factorial(2 * k + 1) for k in range(7)), 0.0)


class Metric(NamedTuple):
    """The cost between two points is `(scale * base) ** exponent`.

    The *base* is the sum of the squared differences of their coordinates or, if `is_cityblock`, of
    the absolute differences. If `is_angle`, the points lie on the unit sphere, and the squared
    angle between them takes the base's place in the cost.
    """

    is_cityblock: bool
    exponent: float = 1.0
    scale: float = 1.0
    is_angle: bool = False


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
def _series(coefficients: tuple[float, ...], x: Lanes) -> Lanes:
    """A polynomial with an even number of terms. Two chains of products keep the CPU busy."""
    even = odd = broadcast(0.0)
    for k in range(len(coefficients) - 2, -1, -2):
        even = add_product(broadcast(coefficients[k]), even, x * x)
        odd = add_product(broadcast(coefficients[k + 1]), odd, x * x)
    return add_product(even, odd, x)


@step
def angles_of(squared_chords: Lanes) -> Lanes:
    """2 asin(chord / 2), by a series, since asin has no vector instruction."""
    sines = minimum(sqrt(squared_chords) * 0.5, 1.0)
    # Above 1/2, asin(x) = pi / 2 - 2 asin(sqrt((1 - x) / 2)).
    are_small = at_most(sines, 0.5)
    squares = where(are_small, sines * sines, (broadcast(1.0) - sines) * 0.5)
    arcsines = sqrt(squares) * _series(_ARCSINE_SERIES, squares)
    return where(are_small, arcsines * 2.0, broadcast(np.pi) - arcsines * 4.0)


@step
def squared_chords_over(angles: Lanes) -> Lanes:
    """A close upper bound on the inverse of `angles_of`, which takes no root."""
    halves = minimum(maximum(angles, 0.0), np.pi) * 0.5
    chords = halves * _series(_SINE_SERIES, halves * halves) * 2.0
    return chords * chords


@step
def cost_from(metric: Metric, base: float) -> float:
    if metric.is_angle:
        base = (2 * np.arcsin(min(np.sqrt(base) / 2, 1.0))) ** 2
    return _power_of(metric, base)


@step
def _power_of(metric: Metric, base: float) -> float:
    if metric.exponent == 1:
        return metric.scale * base
    if metric.exponent == 0.5:
        return np.sqrt(metric.scale * base)
    return min((metric.scale * base) ** metric.exponent, MAX_COST)


@step
def add_terms(metric: Metric, bases: Lanes, differences: Lanes) -> Lanes:
    return bases + abs(differences) if metric.is_cityblock else add_square(bases, differences)


@step
def to_powers(metric: Metric, bases: Floats) -> None:
    """`to_costs` for bases that need not be turned into angles."""
    # The root has a loop of its own, since one that might call `pow` does not vectorise.
    if metric.exponent == 0.5:
        for at in range(len(bases)):
            bases[at] = np.sqrt(metric.scale * bases[at])
    elif metric.exponent != 1 or metric.scale != 1:
        for at in range(len(bases)):
            bases[at] = _power_of(metric, bases[at])


@step
def to_costs(metric: Metric, bases: Floats) -> None:
    """Turn bases into costs, in place."""
    for start in range(0, len(bases) if metric.is_angle else 0, WIDTH):
        angles = angles_of(load(bases, start, 0.0))
        store(bases, start, angles * angles)
    to_powers(metric, bases)


@step
def base_between(metric: Metric, x: Floats, y: Floats) -> float:
    """The base of two points, in float64 whatever they are held in."""
    if len(x) < WIDTH:
        base = 0.0
        for dim in range(len(x)):
            base += term(metric, np.float64(x[dim]) - y[dim])
        return base
    # With a single sum, each step would wait for the last.
    even = odd = broadcast(0.0)
    whole = len(x) - len(x) % (2 * WIDTH)
    for start in range(0, whole, 2 * WIDTH):
        even = add_terms(metric, even, load(x, start, 0.0) - load(y, start, 0.0))
        odd = add_terms(metric, odd, load(x, start + WIDTH, 0.0) - load(y, start + WIDTH, 0.0))
    for start in range(whole, len(x), WIDTH):
        even = add_terms(metric, even, load(x, start, 0.0) - load(y, start, 0.0))
    return sum_of(even + odd)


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
        # The next sink lies anywhere in memory.
        upcoming = y[columns[min(arc + 1, len(rows) - 1)]]
        for start in range(0, len(upcoming), VECTOR_BYTES // y.itemsize):
            prefetch(upcoming, start)
        costs[arc] = cost_from(metric, base_between(metric, x[rows[arc]], y[columns[arc]]))
    return costs
