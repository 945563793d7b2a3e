"""The Euler tour of a small tree, which shifts a subtree's potentials without walking it.

The tour lists three marks per node: ENTER and LEAVE for the arc to its parent, and VISIT for
the node, somewhere between the two. A subtree is an interval of the tour, and a pivot only
rotates that interval and moves it elsewhere. So each mark's new position, and each node's new
potential, follow from the old position by a few comparisons, which vectorise.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from otexact.compiled.arrays import Floats, Indices, Layout, signed
from otexact.compiled.roles import builder, step

MARKS = 3
VISIT = 0
ENTER = 1
LEAVE = 2
#: (MARKS, nodes or more): the position of each mark.
Tour = Annotated[NDArray[np.int16], Layout(np.int16, 2)]
#: With more nodes, a position could overflow.
MAX_TOUR_NODES = 2**15 // (MARKS + 1)
# A vector holds this many positions.
_POSITIONS_PER_VECTOR = 32


class Move(NamedTuple):
    """A pivot, as positions in the tour. The interval from `enter` to `leave` is rotated to start
    after `inner`, and moved to follow `outer`."""

    enter: int
    leave: int
    inner: int
    outer: int


@builder
def empty_tour(nodes: int) -> Tour:
    """A tour for at most `MAX_TOUR_NODES` nodes, in whole vectors."""
    padded = (nodes + _POSITIONS_PER_VECTOR - 1) // _POSITIONS_PER_VECTOR * _POSITIONS_PER_VECTOR
    return np.zeros((MARKS, padded), np.int16)


@builder
def lay_out_tour(tour: Tour, parent: Indices, order: Indices, size: Indices) -> None:
    """Give each subtree, of `size` nodes, an interval. `order` lists parents before children."""
    next_free = np.zeros(len(parent), np.uint32)
    for node in order:
        enter = next_free[parent[node]]
        next_free[parent[node]] += MARKS * size[node]
        tour[ENTER, node], tour[VISIT, node] = enter, enter + 1
        tour[LEAVE, node] = enter + MARKS * size[node] - 1
        next_free[node] = enter + 2


@step
def holds(tour: Tour, top: int, node: int) -> bool:
    """Whether `node` is in the subtree of `top`."""
    return tour[ENTER, top] < tour[VISIT, node] < tour[LEAVE, top]


@step
def _within(at: Any, first: int, last: int) -> bool:
    # Comparing in the narrow type of `at` fits more marks into a vector.
    return (type(at)(first) <= at) & (at <= type(at)(last))


@step
def _travel(move: Move) -> int:
    """How far the interval as a whole moves."""
    return move.outer - move.leave if move.outer > move.leave else move.outer + 1 - move.enter


@step
def _displacement(move: Move, at: Any) -> Any:
    """How far the mark at the position `at` moves, unless it is one of the interval's two ends."""
    enter, leave, inner, outer = move
    narrow, length, travel = type(at), leave + 1 - enter, _travel(move)
    # The marks that the interval passes over move the other way, by its length.
    if travel > 0:
        first, last, jump = leave + 1, outer, -length
    else:
        first, last, jump = outer + 1, enter - 1, length
    moved = narrow(jump) if _within(at, first, last) else narrow(0)
    moved = narrow(travel + leave - 1 - inner) if _within(at, enter + 1, inner) else moved
    return narrow(travel + enter - inner) if _within(at, inner + 1, leave - 1) else moved


@step
def move_in_tour(tour: Tour, drift: Floats, stem: Indices, outer: int, change: float) -> None:
    """Make `stem[0]` a child of `outer`, with all the old subtree of `stem[-1]` below it.

    Adds `change` to the potentials of the moved nodes.
    """
    top, inner = stem[-1], stem[0]
    move = Move(
        signed(tour[ENTER, top]),
        signed(tour[LEAVE, top]),
        signed(tour[VISIT, inner]),
        signed(tour[VISIT, outer]),
    )
    for node in range(len(drift)):
        drift[node] += change if _within(tour[VISIT, node], move.enter, move.leave) else 0.0
    for mark in range(MARKS):
        positions = tour[mark]
        for node in range(len(positions)):
            positions[node] += _displacement(move, positions[node])
    # The stem is reversed, so each of its nodes takes the marks that the node before it held.
    enter, leave = np.int16(move.enter + _travel(move)), np.int16(move.leave + _travel(move))
    for node in stem:
        held_enter, held_leave = tour[ENTER, node], tour[LEAVE, node]
        tour[ENTER, node], tour[LEAVE, node] = enter, leave
        enter, leave = held_leave, held_enter
