"""A guess at the solution of a small problem, and how to make one from given potentials."""

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import Arcs, empty_arcs, put_arc
from otexact.basis.potentials import HUGE
from otexact.compiled.arrays import ConstMatrix, Floats
from otexact.compiled.lanes import WIDTH, at_most, first_lane
from otexact.compiled.roles import builder
from otexact.costs.dense.scan import best_two_in_row, lower_column_minima, reduced_lanes

# A guess lists at most this many arcs for each node. Affects only speed.
_MAX_LISTED_PER_NODE = 12


class Guess(NamedTuple):
    """The sinks' potentials, and `size` arcs that are likely to be used; none if it has failed."""

    v: Floats
    arcs: Arcs  # with room for as many again
    doubts: Floats  # per arc, from 0 to 1: the arcs with the least are filled first
    size: int
    error: float  # about how far off the potentials are


@builder
def empty_guess(m: int, n: int) -> Guess:
    room = _MAX_LISTED_PER_NODE * (m + n)
    return Guess(np.zeros(n), empty_arcs(2 * room), np.empty(room), 0, 0.0)


@builder
def guess_from_potentials(costs: ConstMatrix, given: Floats) -> Guess:
    """List the arcs whose slack is under the mean gap between a row's two best.

    A sink's potential is -inf where it is not known.
    """
    (m, n), (v, arcs, doubts, count, _) = costs.shape, empty_guess(len(costs), len(given))
    u, gaps = np.empty(m), 0.0
    for row in range(m):
        _, least, second = best_two_in_row(costs[row], given)
        u[row] = least if least < np.inf else -np.inf
        gaps += second - least if second < np.inf else 0.0
    for column in range(n):
        v[column] = np.inf
    lower_column_minima(costs, u, v)
    reach = gaps / m
    for row in range(m if 0 < reach < HUGE else 0):
        for start in range(0, n, WIDTH):
            near = at_most(reduced_lanes(costs[row], v, start) - u[row], reach)
            while near and count < len(doubts):
                column = start + first_lane(near)
                near &= near - 1
                if costs[row, column] < np.inf:
                    put_arc(arcs, count, row, m + column, costs[row, column])
                    doubts[count] = (costs[row, column] - v[column] - u[row]) / (2 * reach)
                    count += 1
    return Guess(v, arcs, doubts, count, reach / 2)
