"""The boxes of a k-d tree, and the planes that lie under the potentials of their points.

A box turns to follow points that lie on a curve or a surface, so that it is as thin as they are.
"""

from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import Flags, Floats, Integers, Matrix
from otexact.compiled.lanes import (
    WIDTH,
    Lanes,
    add_square,
    greater,
    largest,
    lesser,
    load,
    smallest,
    spread,
    store,
    sum_of,
)
from otexact.compiled.roles import kernel, step
from otexact.costs.clusters import middle_of
from otexact.costs.points.metric import Metric

LEAF = WIDTH
#: Bounds are lowered by this share of their terms, so rounding cannot prune a violated arc.
SAFETY = 2.0**-46
# A box turns if that shrinks its squared volume to this share.
_TURNED_SHARE = 1 / 16
# Points are flat in a direction that has less than this share of their scatter.
_FLAT_SHARE = 1e-12
# A steeper slope could overflow.
_STEEPEST_SLOPE = 1e150
# A slope within this share of the one at which cityblock costs tie is taken to be that.
_NEARLY_TIED = 0.01


class Boxes(NamedTuple):
    """Box k holds the points `start[k]` .. `stop[k]`; its halves are the boxes `child[k]` and
    the next, or it is a leaf and `child[k]` is 0. Box 0 holds all."""

    by_axis: Matrix  # (d, n): the points, in `spatial_order`
    start: Integers
    stop: Integers
    child: Integers
    centre: Matrix  # (boxes, d)
    frame: Matrix  # (boxes, d * d): unit vectors along the box's sides
    is_turned: Flags  # whether those differ from the axes
    reach: Matrix  # (boxes, d): from the centre to the faces
    fitter: Matrix  # (boxes, d * d): the inverse of the points' scatter, which fits slopes


class Planes(NamedTuple):
    """In each box, potential(y) >= `least`. And at an offset t from the centre, in the box's
    frame, potential(y) + `curvature` |t|^2 >= `height + slope . t`."""

    least: Floats
    height: Floats
    slope: Matrix
    curvature: float


def build_boxes(by_axis: Matrix, may_turn: bool) -> Boxes:
    axes, count = len(by_axis), 2 * -(-by_axis.shape[1] // LEAF) - 1
    start, stop, child = np.zeros((3, count), np.int64)
    centre, reach = np.zeros((2, count, axes))
    frame, fitter = np.zeros((2, count, axes * axes))
    is_turned = np.zeros(count, np.bool_)
    boxes = Boxes(by_axis, start, stop, child, centre, frame, is_turned, reach, fitter)
    scatter = _split(boxes).reshape(count, axes, axes)
    along_axes = np.einsum("bkk->bk", scatter)
    along_sides, sides = np.linalg.eigh(scatter)
    flat = _FLAT_SHARE * along_axes.sum(axis=1, keepdims=True) + np.finfo(np.float64).tiny
    along_sides = np.maximum(along_sides, 0) + flat
    is_turned[:] = may_turn & ((along_sides / (along_axes + flat)).prod(axis=1) < _TURNED_SHARE)
    sides = sides.transpose(0, 2, 1)
    frame[:] = np.where(is_turned[:, None, None], sides, np.eye(axes)).reshape(count, -1)
    fitter[:] = (sides.transpose(0, 2, 1) @ (sides / along_sides[..., None])).reshape(count, -1)
    _enclose(boxes)
    return boxes


def fit_planes(boxes: Boxes, potential: Floats, metric: Metric) -> Planes:
    """The potentials must be finite."""
    count, is_plain = len(boxes.start), metric.exponent == 1
    # The squared distance exceeds its tangent by a known amount, which the planes take in.
    curvature = metric.scale if is_plain and not metric.is_cityblock else 0.0
    tied_slope = metric.scale if is_plain and metric.is_cityblock else np.inf
    planes = Planes(np.empty(count), np.empty(count), np.empty(boxes.reach.shape), curvature)
    _fit(boxes, potential, tied_slope, planes)
    return planes


@step
def _offsets(boxes: Boxes, box: int, axis: int, first: int, fill: float) -> Lanes:
    """From a box's centre to its points from `first` on. The lanes past its end get `fill`."""
    coordinates = boxes.by_axis[axis, : boxes.stop[box]]
    return load(coordinates, first, fill) - boxes.centre[box, axis]


@kernel
def _split(boxes: Boxes) -> Matrix:
    """Lay out the tree, centre each box on its mean, and return its scatter matrix."""
    axes, scatter = len(boxes.by_axis), np.empty(boxes.frame.shape)
    boxes.stop[0], made = boxes.by_axis.shape[1], 1
    for box in range(len(boxes.start)):
        start, stop, centre = boxes.start[box], boxes.stop[box], boxes.centre[box]
        for axis in range(axes):
            centre[axis], sums = boxes.by_axis[axis, start], spread(0.0)
            for first in range(start, stop, WIDTH):
                sums = sums + _offsets(boxes, box, axis, first, centre[axis])
            centre[axis] += sum_of(sums) / (stop - start)
            for other in range(axis + 1):
                sums = spread(0.0)
                for first in range(start, stop, WIDTH):
                    offsets = _offsets(boxes, box, axis, first, centre[axis])
                    sums = sums + offsets * _offsets(boxes, box, other, first, centre[other])
                scatter[box, axis * axes + other] = scatter[box, other * axes + axis] = sum_of(sums)
        if stop - start > LEAF:
            boxes.child[box] = made
            boxes.start[made], boxes.stop[made + 1] = start, stop
            boxes.stop[made] = boxes.start[made + 1] = middle_of(start, stop, LEAF)
            made += 2
    return scatter


@step
def _along(boxes: Boxes, box: int, direction: Floats, first: int) -> Lanes:
    """The offsets times `direction`. The box's first point fills the lanes past its end."""
    sums = spread(0.0)
    for axis in range(len(boxes.by_axis)):
        fill = boxes.by_axis[axis, boxes.start[box]]
        sums = sums + _offsets(boxes, box, axis, first, fill) * direction[axis]
    return sums


@step
def _extent(boxes: Boxes, box: int, direction: Floats) -> tuple[float, float]:
    low, high = spread(np.inf), spread(-np.inf)
    for first in range(boxes.start[box], boxes.stop[box], WIDTH):
        places = _along(boxes, box, direction, first)
        low, high = lesser(places, low), greater(places, high)
    return smallest(low), largest(high)


@kernel
def _enclose(boxes: Boxes) -> None:
    """Move each centre to the middle of its box, and measure the reach from there."""
    axes = len(boxes.by_axis)
    for box in range(len(boxes.start)):
        reach, size = boxes.reach[box], 0.0
        for side in range(axes):
            direction = boxes.frame[box, side * axes :]
            low, high = _extent(boxes, box, direction)
            for axis in range(axes):
                boxes.centre[box, axis] += (low + high) / 2 * direction[axis]
        for side in range(axes):
            low, high = _extent(boxes, box, boxes.frame[box, side * axes :])
            reach[side] = max(-low, high)
            size += reach[side]
        for side in range(axes):
            reach[side] += SAFETY * size


@step
def _product(matrix: Floats, vector: Floats, product: Floats) -> None:
    for row in range(len(product)):
        total = 0.0
        for column in range(len(vector)):
            total += matrix[row * len(vector) + column] * vector[column]
        product[row] = total if abs(total) < _STEEPEST_SLOPE else 0.0


@step
def _bend(boxes: Boxes, box: int, potential: Floats, curvature: float, bent: Floats) -> float:
    """Write potential + curvature |t|^2 to `bent`, for the points of a box. Returns its mean."""
    start, stop, sums = boxes.start[box], boxes.stop[box], spread(0.0)
    for first in range(start, stop, WIDTH):
        squares = spread(0.0)
        for axis in range(len(boxes.by_axis)):
            offsets = _offsets(boxes, box, axis, first, boxes.centre[box, axis])
            squares = add_square(squares, offsets)
        values = load(potential[:stop], first, 0.0) + squares * curvature
        store(bent[:stop], first, values)
        sums = sums + values
    return sum_of(sums) / (stop - start)


@kernel
def _fit(boxes: Boxes, potential: Floats, tied_slope: float, planes: Planes) -> None:
    """Fit each slope by least squares, and lower its plane until no point is under it.

    A slope that is nearly `tied_slope` becomes that, since ties prune only under an exact one.
    """
    axes, bent = len(boxes.by_axis), np.empty(len(potential))
    moments, slope = np.empty(axes), np.empty(axes)
    for box in range(len(boxes.start)):
        start, stop = boxes.start[box], boxes.stop[box]
        mean = _bend(boxes, box, potential, planes.curvature, bent)
        for axis in range(axes):
            sums = spread(0.0)
            for first in range(start, stop, WIDTH):
                offsets = _offsets(boxes, box, axis, first, 0.0)
                sums = sums + offsets * (load(bent[:stop], first, mean) - mean)
            moments[axis] = sum_of(sums)
        _product(boxes.fitter[box], moments, slope)
        for axis in range(axes):
            if abs(abs(slope[axis]) / tied_slope - 1) < _NEARLY_TIED:
                slope[axis] = np.sign(slope[axis]) * tied_slope
        least = height = spread(np.inf)
        for first in range(start, stop, WIDTH):
            least = lesser(load(potential[:stop], first, np.inf), least)
            rests = load(bent[:stop], first, np.inf) - _along(boxes, box, slope, first)
            height = lesser(rests, height)
        size = steepness = 0.0
        for side in range(axes):
            size += boxes.reach[box, side]
            steepness += abs(slope[side])
            planes.slope[box, side] = 0.0
            for axis in range(axes):
                planes.slope[box, side] += boxes.frame[box, side * axes + axis] * slope[axis]
        planes.least[box] = smallest(least)
        rounding = SAFETY * size * (steepness + planes.curvature * size)
        planes.height[box] = smallest(height) - rounding
