"""A k-d tree that finds the targets of least cost plus potential.

A box is pruned by a plane that lies under its potentials. The plane's slope cancels that of the
cost, so the bound is tight to second order however steep the potentials are.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.potentials import Potentials, slack_from
from otexact.compiled.arrays import (
    Floats,
    GivenMatrix,
    IntegerMatrix,
    Integers,
    Matrix,
    signed,
    unsigned,
)
from otexact.compiled.roles import kernel, step
from otexact.costs.clusters import MOST_DEPTH, middle_of
from otexact.costs.picking import SCRAMBLER
from otexact.costs.points.metric import Metric, cost_from, degree_of, term, to_costs

LEAF = 16
NOT_FOUND = -1
#: A search pauses after visiting this many, so that Ctrl-C is heard.
TARGETS_PER_CALL = 1_000_000
# Bounds are lowered by this share of their terms, so rounding cannot prune a violated arc.
_SAFETY = 2.0**-46
# Above this power a tangent bounds the cost too loosely to be worth computing.
_STEEPEST_TANGENT = 16
# A slope is not fitted to points that spread less than this, nor kept if it could overflow.
_LEAST_VARIANCE_SHARE, _STEEPEST_SLOPE = 1e-9, 1e150


class Boxes(NamedTuple):
    """Box k holds the points `start[k]` .. `stop[k]`; its halves are the boxes `child[k]` and
    the next, or it is a leaf and `child[k]` is 0. Box 0 holds all."""

    by_axis: Matrix  # (d, n): the points, in `spatial_order`
    start: Integers
    stop: Integers
    child: Integers
    low: Matrix  # (boxes, d): the corners
    high: Matrix


class Planes(NamedTuple):
    """In each box, potential(y) >= `least`, and >= `height + slope . (y - low corner)`."""

    least: Floats
    height: Floats
    slope: Matrix


class Query(NamedTuple):
    """For each of `points`, the arcs of least slack under `limit`, written into `found`."""

    metric: Metric
    points: GivenMatrix
    potentials: Potentials
    target_potentials: Potentials
    limit: float
    found: IntegerMatrix  # (points, wanted): targets, best first, padded with NOT_FOUND


def build_boxes(points: Floats) -> Boxes:
    count, axes = 2 * -(-len(points) // LEAF) - 1, points.shape[1]
    start, stop, child = np.zeros((3, count), np.int64)
    low, high = np.full((count, axes), np.inf), np.full((count, axes), -np.inf)
    boxes = Boxes(points.T.copy(), start, stop, child, low, high)
    _split(boxes)
    return boxes


def fit_planes(boxes: Boxes, potential: Floats) -> Planes:
    count = len(boxes.start)
    planes = Planes(np.empty(count), np.empty(count), np.zeros(boxes.low.shape))
    _fit(boxes, potential, planes)
    return planes


@kernel
def _split(boxes: Boxes) -> None:
    boxes.stop[0], made = boxes.by_axis.shape[1], 1
    for box in range(len(boxes.start)):
        start, stop = boxes.start[box], boxes.stop[box]
        for axis in range(len(boxes.by_axis)):
            for coordinate in boxes.by_axis[axis, start:stop]:
                boxes.low[box, axis] = min(boxes.low[box, axis], coordinate)
                boxes.high[box, axis] = max(boxes.high[box, axis], coordinate)
        if stop - start > LEAF:
            boxes.child[box] = made
            boxes.start[made], boxes.stop[made + 1] = start, stop
            boxes.stop[made] = boxes.start[made + 1] = middle_of(start, stop, LEAF)
            made += 2


@step
def _fit_axis(coordinates: Floats, corner: float, residual: Floats) -> float:
    """Take the least-squares slope along one axis out of `residual`, and return it."""
    count = x = y = xx = xy = 0.0
    for at in range(len(residual)):
        if residual[at] < np.inf:
            offset = coordinates[at] - corner
            count += 1
            x += offset
            y += residual[at]
            xx += offset * offset
            xy += offset * residual[at]
    variance = count * xx - x * x
    slope = (
        (count * xy - x * y) / variance if variance > _LEAST_VARIANCE_SHARE * count * xx else 0.0
    )
    slope = slope if abs(slope) < _STEEPEST_SLOPE else 0.0
    for at in range(len(residual)):
        residual[at] -= slope * (coordinates[at] - corner)
    return slope


@kernel
def _fit(boxes: Boxes, potential: Floats, planes: Planes) -> None:
    """Each box refines the slope of its parent."""
    scratch = np.empty(len(potential))
    for box in range(len(boxes.start)):
        start, stop, slope = boxes.start[box], boxes.stop[box], planes.slope[box]
        residual = scratch[: stop - start]
        least = height = np.inf
        tilt = 0.0
        for at in range(stop - start):
            residual[at] = potential[start + at]
            least = min(least, residual[at])
        for axis in range(len(slope)):
            coordinates = boxes.by_axis[axis, start:stop]
            for at in range(stop - start):
                residual[at] -= slope[axis] * (coordinates[at] - boxes.low[box, axis])
            tilt += abs(slope[axis]) * (boxes.high[box, axis] - boxes.low[box, axis])
        for axis in range(len(slope)):
            slope[axis] += _fit_axis(
                boxes.by_axis[axis, start:stop], boxes.low[box, axis], residual
            )
            tilt += abs(slope[axis]) * (boxes.high[box, axis] - boxes.low[box, axis])
            if boxes.child[box]:
                planes.slope[boxes.child[box], axis] = slope[axis]
                planes.slope[boxes.child[box] + 1, axis] = slope[axis]
        for at in range(stop - start):
            height = min(height, residual[at])
        planes.least[box], planes.height[box] = least, height - _SAFETY * tilt


@step
def _tangent_bound(
    metric: Metric, point: Floats, low: Floats, high: Floats, slope: Floats
) -> float:
    """A convex cost lies above its tangent at the box's centre."""
    base = 0.0
    for axis in range(len(point)):
        base += term(metric, (low[axis] - point[axis]) + (high[axis] - low[axis]) / 2)
    cost = cost_from(metric, base)
    bound = cost * (1 - _STEEPEST_TANGENT * _SAFETY)
    steepness = degree_of(metric) * cost / base if base else 0.0
    for axis in range(len(point)):
        half = (high[axis] - low[axis]) / 2
        offset = (low[axis] - point[axis]) + half
        gradient = steepness * (np.sign(offset) if metric.is_cityblock else offset)
        bound += (slope[axis] - abs(gradient + slope[axis])) * half
    return bound


@step
def _lower_bound(metric: Metric, point: Floats, boxes: Boxes, planes: Planes, box: int) -> float:
    """No target in the box has a lower cost plus potential."""
    low, high, slope = boxes.low[box], boxes.high[box], planes.slope[box]
    base = tilted = 0.0
    for axis in range(len(point)):
        offset, width = point[axis] - low[axis], high[axis] - low[axis]
        base += term(metric, max(-offset, point[axis] - high[axis], 0.0))
        # A parabola plus a line is least at its vertex, or at the nearer end.
        best = min(max(offset - slope[axis] * (0.5 / metric.scale), 0.0), width)
        tilted += (1 - _SAFETY) * metric.scale * (offset - best) ** 2 + slope[axis] * best
    plain = cost_from(metric, base) * (1 - _SAFETY) + planes.least[box]
    if metric.is_cityblock or metric.exponent != 1:
        if not 1 <= degree_of(metric) <= _STEEPEST_TANGENT:
            return plain
        tilted = _tangent_bound(metric, point, low, high, slope)
    return max(plain, tilted + planes.height[box])


@step
def _insert(found: Integers, slacks: Floats, target: int, slack: float) -> None:
    at = len(slacks) - 1
    while at and slacks[at - 1] > slack:
        found[at], slacks[at] = found[at - 1], slacks[at - 1]
        at -= 1
    found[at], slacks[at] = target, slack


@step
def _fill_costs(metric: Metric, point: Floats, by_axis: Matrix, start: int, costs: Floats) -> None:
    """The costs from `point` to the points from `start` on, given as one row per axis."""
    for at in range(len(costs)):
        costs[at] = 0.0
    for axis in range(len(point)):
        coordinates = by_axis[axis, start:]
        for at in range(len(costs)):
            costs[at] += term(metric, point[axis] - coordinates[at])
    to_costs(metric, costs)


@step
def _search_leaf(
    query: Query, boxes: Boxes, box: int, at: int, costs: Floats, slacks: Floats
) -> None:
    start, size = boxes.start[box], boxes.stop[box] - boxes.start[box]
    (high, low), (target_high, target_low) = query.potentials, query.target_potentials
    _fill_costs(query.metric, query.points[at], boxes.by_axis, start, costs[:size])
    for turn in range(LEAF):
        place = unsigned((turn + at) % LEAF)  # equal points then pick different targets
        if place < size:
            target = unsigned(start) + place
            slack = slack_from(
                costs[place], target_high[target] - high[at], target_low[target] - low[at]
            )
            if slack < slacks[-1]:
                _insert(query.found[at], slacks, signed(target), slack)


@kernel
def search(query: Query, boxes: Boxes, planes: Planes, low_parts: float, first: int) -> int:
    """Answer the points from `first` on for a while, and return the first one left.

    `low_parts` bounds what the potentials' low parts can change.
    """
    slacks, costs = np.empty(query.found.shape[1]), np.empty(LEAF)
    stack, bounds, leaves = np.empty(MOST_DEPTH, np.int64), np.empty(MOST_DEPTH), 0
    for at in range(first, len(query.points)):
        if leaves * LEAF > TARGETS_PER_CALL:
            return at
        for place in range(len(slacks)):
            slacks[place], query.found[at, place] = query.limit, NOT_FOUND
        point, own = query.points[at], query.potentials.high[at]
        reach = own + _SAFETY * abs(own) + low_parts
        stack[0], bounds[0], depth = 0, -np.inf, 1
        while depth:
            depth -= 1
            box = stack[depth]
            # Once the list is full a violation is known, and rounding no longer matters.
            if bounds[depth] >= slacks[-1] + (reach if slacks[-1] == query.limit else own):
                continue
            if not boxes.child[box]:
                _search_leaf(query, boxes, box, at, costs, slacks)
                leaves += 1
                continue
            # Where the bounds tie, equal points go different ways.
            turn = (at * SCRAMBLER >> (depth + 8)) & 1
            near, far = boxes.child[box] + turn, boxes.child[box] + 1 - turn
            near_bound = _lower_bound(query.metric, point, boxes, planes, near)
            far_bound = _lower_bound(query.metric, point, boxes, planes, far)
            if far_bound < near_bound:
                near, far, near_bound, far_bound = far, near, far_bound, near_bound
            stack[depth], bounds[depth] = far, far_bound
            stack[depth + 1], bounds[depth + 1] = near, near_bound
            depth += 2
    return len(query.points)
