"""The Euler tour of the basis tree, which shifts a subtree's potentials without walking it.

The tour lists three marks per node: ENTER and LEAVE for the arc to its parent, and VISIT for
the node, somewhere between the two. A subtree is an interval of the tour, and a pivot only
rotates that interval and moves it elsewhere. So each mark's new position, and each node's new
potential, follow from its old position by a few comparisons, which vectorise.

A small tour updates every mark at each pivot. A large one is frozen and cut into segments
that move as blocks, six more at most per pivot, and is flattened now and then.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from otexact.compiled.arrays import Floats, IndexMatrix, Indices, Integers, Layout, signed
from otexact.compiled.roles import builder, step

MARKS = 3
VISIT, ENTER, LEAVE = range(MARKS)
# A vector holds this many places of a small tour.
_PLACES_PER_VECTOR = 32
# Flattening costs O(nodes) and a pivot O(segments): the square root balances the two.
_SEGMENTS_PER_ROOT = 10
_CUTS_PER_MOVE = 6


class Segments(NamedTuple):
    """A mark's position is its place plus its segment's `shift`, and a node's drift gains the
    `offset` of the segment that holds its VISIT mark."""

    of_place: Annotated[NDArray[np.uint16], Layout(np.uint16)]
    begin: Indices  # the first place of each segment ...
    end: Indices  # ... and the one after its last
    shift: Annotated[NDArray[np.int32], Layout(np.int32)]
    offset: Floats
    used: Integers  # (1,): how many are in use


class Tour(NamedTuple):
    """Places and drifts as of the last flattening. A node's drift is the change in its
    potential since `reset_drift`."""

    place: IndexMatrix  # (MARKS, nodes or more); int16 in a small tour, which only kernels make
    drift: Floats
    segments: Segments | None


class Move(NamedTuple):
    """A pivot in tour positions: the interval `enter` .. `leave` is rotated to start after
    `inner`, and moved to follow `outer`."""

    enter: int
    leave: int
    inner: int
    outer: int


@builder
def small_tour(nodes: int) -> Tour:
    """A tour for a few thousand nodes at most, in whole vectors. Its places are not yet set."""
    padded = (nodes + _PLACES_PER_VECTOR - 1) // _PLACES_PER_VECTOR * _PLACES_PER_VECTOR
    return Tour(np.zeros((MARKS, padded), np.int16), np.zeros(padded), None)


def segmented_tour(nodes: int) -> Tour:
    """A tour of one segment. Its places are not yet set."""
    capacity = min(int(_SEGMENTS_PER_ROOT * np.sqrt(nodes)), np.iinfo(np.uint16).max)
    segments = Segments(
        np.zeros(MARKS * nodes, np.uint16),
        np.zeros(capacity, np.uint32),
        np.full(capacity, MARKS * nodes, np.uint32),
        np.zeros(capacity, np.int32),
        np.zeros(capacity),
        np.ones(1, np.int64),
    )
    return Tour(np.empty((MARKS, nodes), np.uint32), np.zeros(nodes), segments)


# numba drops the branch on `segments is None` at compile time, but only for a bare argument.
@step
def _shift_at(segments: Segments | None, place: int) -> int:
    if segments is None:
        return 0
    return segments.shift[segments.of_place[place]]


@step
def position(tour: Tour, mark: int, node: int) -> int:
    place = tour.place[mark, node]
    return signed(place) + _shift_at(tour.segments, place)


@step
def drift_of(tour: Tour, node: int) -> float:
    """The drift of a node in a segmented tour."""
    segments: Any = tour.segments
    return tour.drift[node] + segments.offset[segments.of_place[tour.place[VISIT, node]]]


@step
def _flatten(tour: Tour, segments: Segments | None) -> None:
    """Fold the segments into the places and drifts, leaving one."""
    if segments is None:
        return
    if segments.used[0] == 1:
        return
    for node in range(len(tour.drift)):
        tour.drift[node] = drift_of(tour, node)
        for mark in range(MARKS):
            tour.place[mark, node] = position(tour, mark, node)
    for place in range(len(segments.of_place)):
        segments.of_place[place] = 0
    segments.begin[0], segments.end[0] = 0, len(segments.of_place)
    segments.shift[0], segments.offset[0] = 0, 0.0
    segments.used[0] = 1


@step
def reset_drift(tour: Tour) -> None:
    _flatten(tour, tour.segments)
    for node in range(len(tour.drift)):
        tour.drift[node] = 0.0


@step
def _cut_before(segments: Segments, place: int) -> None:
    """Make a segment begin at `place`, relabelling the shorter part."""
    old, new = segments.of_place[place], segments.used[0]
    begin, end = signed(segments.begin[old]), signed(segments.end[old])
    if begin == place:
        return
    if place - begin < end - place:
        end = segments.begin[old] = place
    else:
        begin = segments.end[old] = place
    segments.begin[new], segments.end[new] = begin, end
    segments.shift[new], segments.offset[new] = segments.shift[old], segments.offset[old]
    segments.used[0] = new + 1
    relabelled = segments.of_place[begin:end]
    for at in range(len(relabelled)):
        relabelled[at] = new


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
    """How far the mark at position `at` moves, unless it is one of the interval's two ends."""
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
def _move_marks(tour: Tour, move: Move, top: int, change: float) -> None:
    for node in range(len(tour.drift)):
        inside = _within(tour.place[VISIT, node], move.enter, move.leave)
        tour.drift[node] += change if inside else 0.0
    for mark in range(MARKS):
        places = tour.place[mark]
        for node in range(len(places)):
            places[node] += _displacement(move, places[node])
    tour.place[ENTER, top] = move.enter + _travel(move)
    tour.place[LEAVE, top] = move.leave + _travel(move)


@step
def _move_segments(segments: Segments, move: Move, places: Move, change: float) -> None:
    """`places` gives the four marks of `move` by place rather than by position."""
    enter, leave, inner, outer = places
    for place in (enter, enter + 1, leave, leave + 1, inner + 1, outer + 1):
        _cut_before(segments, place)
    for segment in range(segments.used[0]):
        at = np.int32(segments.begin[segment] + segments.shift[segment])
        segments.offset[segment] += change if _within(at, move.enter, move.leave) else 0.0
        segments.shift[segment] += _displacement(move, at)
    segments.shift[segments.of_place[enter]] += _travel(move)
    segments.shift[segments.of_place[leave]] += _travel(move)


@step
def _move(tour: Tour, segments: Segments | None, top: int, places: Move, change: float) -> None:
    if segments is None:
        _move_marks(tour, places, top, change)
        return
    enter, leave, inner, outer = places
    move = Move(
        enter + _shift_at(segments, enter),
        leave + _shift_at(segments, leave),
        inner + _shift_at(segments, inner),
        outer + _shift_at(segments, outer),
    )
    _move_segments(segments, move, places, change)
    if segments.used[0] + _CUTS_PER_MOVE > len(segments.begin):
        _flatten(tour, segments)


@step
def move_subtree(tour: Tour, top: int, inner: int, outer: int, change: float) -> None:
    """Hang the subtree of `top` from `outer` by its node `inner`, and add `change` to its drift.

    The new arc takes over the marks of `top`; the caller hands them on to `inner`.
    """
    places = Move(
        signed(tour.place[ENTER, top]),
        signed(tour.place[LEAVE, top]),
        signed(tour.place[VISIT, inner]),
        signed(tour.place[VISIT, outer]),
    )
    _move(tour, tour.segments, top, places, change)
