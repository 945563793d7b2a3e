"""Maximise squared distances by minimising those to the reflected cloud.

Measured from any centre, -|x - y|² = |x + y|² - 2 |x|² - 2 |y|². The last two terms cost every
full plan the same.
"""

from collections.abc import Callable

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.compiled.threads import deadline
from otexact.costs.points.centred import centre_of
from otexact.costs.points.cost import CloudCost
from otexact.engine.problem import Solution
from otexact.routes import GaveWay

# About the sources' own mean, the last two terms cost at most twice the optimum. If they cost this
# many times the plan's value, the centre lies far from the mass, and their rounding could matter.
_MAX_TERMS_PER_VALUE = 16
# The reflected costs and the terms are right to this share of the terms.
_ROUNDING = 2.0**-44


def solve_reflected(cost: CloudCost, minimise: Callable[[Floats, Floats], Solution]) -> Solution:
    """The solution for the negated `cost`. `minimise` solves between two other clouds."""
    with deadline(np.inf):  # Only the solver may run out of time, since it still returns a plan.
        centre = centre_of(cost.x)
    x, y = cost.x - centre, centre - cost.y
    of_x, of_y = (2 * cost.metric.scale * np.einsum("nd,nd->n", side, side) for side in (x, y))
    solution = minimise(x, y)
    rows, columns, mass = solution.plan
    terms, value = mass @ (of_x[rows] + of_y[columns]), mass @ cost.values(rows, columns)
    if solution.finished and not terms <= _MAX_TERMS_PER_VALUE * value:
        raise GaveWay("most points lie far from the mass")
    solution.value, solution.u, solution.v = -float(value), solution.u - of_x, solution.v - of_y
    if solution.lower_bound is not None:
        solution.lower_bound -= float((1 + _ROUNDING) * terms)
    return solution
