"""The boxes of a k-d tree, and the planes that lie under the potentials of their points.

A box is rotated to follow points on a curve or a surface, so that it is as thin as they are.
"""

from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import Flags, Floats, Integers, Matrix
from otexact.compiled.lanes import (
    WIDTH,
    Lanes,
    add_square,
    broadcast,
    load,
    max_lane,
    maximum,
    min_lane,
    minimum,
    store,
    sum_of,
)
from otexact.compiled.roles import kernel, step
from otexact.costs.clusters import middle_of
from otexact.costs.points.metric import Metric

#: The points in a leaf of the tree fill one vector.
LEAF = WIDTH
#: Bounds are lowered by this share of their terms, so that rounding cannot prune a violated arc.
SAFETY = 2.0**-46
# A box is rotated if that shrinks its squared volume to less than this share. Affects only speed.
_MAX_ROTATED_VOLUME = 1 / 16
# A direction with less than this share of the points' scatter counts as flat.
_FLAT_SHARE = 1e-12
# A steeper slope could overflow.
_MAX_SLOPE = 1e150
# A slope within this share of the one at which cityblock costs tie is set to that one.
_TIED_SLOPE_TOLERANCE = 0.01


class Boxes(NamedTuple):
    """Box k holds the points `start[k]` .. `stop[k]`; its halves are the boxes `child[k]` and
    the next, or it is a leaf and `child[k]` is 0. Box 0 holds all."""

    by_dim: Matrix  # (d, n): the points, in `spatial_order`
    start: Integers
    stop: Integers
    child: Integers
    centre: Matrix  # (boxes, d)
    frame: Matrix  # (boxes, d * d): unit vectors along the box's sides
    is_rotated: Flags  # whether those differ from the axes
    half_widths: Matrix  # (boxes, d): from the centre to the faces
    inverse_scatter: Matrix  # (boxes, d * d): for least-squares fits of slopes


class Planes(NamedTuple):
    """In each box, potential(y) >= `least`. And at an offset t from the centre, in the box's
    frame, potential(y) + `curvature` |t|^2 >= `height + slope . t`."""

    least: Floats
    height: Floats
    slope: Matrix
    curvature: float


def build_boxes(by_dim: Matrix, may_rotate: bool) -> Boxes:
    dims, count = len(by_dim), 2 * -(-by_dim.shape[1] // LEAF) - 1
    start, stop, child = np.zeros((3, count), np.int64)
    centre, half_widths = np.zeros((2, count, dims))
    frame, inverse_scatter = np.zeros((2, count, dims * dims))
    is_rotated = np.zeros(count, np.bool_)
    boxes = Boxes(
        by_dim, start, stop, child, centre, frame, is_rotated, half_widths, inverse_scatter
    )
    scatter = _split(boxes).reshape(count, dims, dims)
    along_dims = np.einsum("bkk->bk", scatter)
    along_sides, sides = np.linalg.eigh(scatter)
    flat = _FLAT_SHARE * along_dims.sum(axis=1, keepdims=True) + np.finfo(np.float64).tiny
    along_sides = np.maximum(along_sides, 0) + flat
    is_rotated[:] = may_rotate & (
        (along_sides / (along_dims + flat)).prod(axis=1) < _MAX_ROTATED_VOLUME
    )
    sides = sides.transpose(0, 2, 1)
    frame[:] = np.where(is_rotated[:, None, None], sides, np.eye(dims)).reshape(count, -1)
    inverse_scatter[:] = (sides.transpose(0, 2, 1) @ (sides / along_sides[..., None])).reshape(
        count, -1
    )
    _enclose(boxes)
    return boxes


def fit_planes(boxes: Boxes, potential: Floats, metric: Metric) -> Planes:
    """The potentials must be finite."""
    count, is_plain = len(boxes.start), metric.exponent == 1
    # The squared distance exceeds its tangent by a known amount, which the planes take in.
    curvature = metric.scale if is_plain and not metric.is_cityblock else 0.0
    tied_slope = metric.scale if is_plain and metric.is_cityblock else np.inf
    planes = Planes(np.empty(count), np.empty(count), np.empty(boxes.half_widths.shape), curvature)
    _fit(boxes, potential, tied_slope, planes)
    return planes


@step
def _offsets(boxes: Boxes, box: int, dim: int, first: int, fill: float) -> Lanes:
    """From a box's centre to its points from `first` on. The lanes past its end get `fill`."""
    coordinates = boxes.by_dim[dim, : boxes.stop[box]]
    return load(coordinates, first, fill) - boxes.centre[box, dim]


@kernel
def _split(boxes: Boxes) -> Matrix:
    """Lay out the tree, centre each box on its mean, and return its scatter matrix."""
    dims, scatter = len(boxes.by_dim), np.empty(boxes.frame.shape)
    boxes.stop[0], made = boxes.by_dim.shape[1], 1
    for box in range(len(boxes.start)):
        start, stop, centre = boxes.start[box], boxes.stop[box], boxes.centre[box]
        for dim in range(dims):
            centre[dim], sums = boxes.by_dim[dim, start], broadcast(0.0)
            for first in range(start, stop, WIDTH):
                sums = sums + _offsets(boxes, box, dim, first, centre[dim])
            centre[dim] += sum_of(sums) / (stop - start)
            for other in range(dim + 1):
                sums = broadcast(0.0)
                for first in range(start, stop, WIDTH):
                    offsets = _offsets(boxes, box, dim, first, centre[dim])
                    sums = sums + offsets * _offsets(boxes, box, other, first, centre[other])
                scatter[box, dim * dims + other] = scatter[box, other * dims + dim] = sum_of(sums)
        if stop - start > LEAF:
            boxes.child[box] = made
            boxes.start[made], boxes.stop[made + 1] = start, stop
            boxes.stop[made] = boxes.start[made + 1] = middle_of(start, stop, LEAF)
            made += 2
    return scatter


@step
def _along(boxes: Boxes, box: int, direction: Floats, first: int) -> Lanes:
    """The offsets times `direction`. The box's first point fills the lanes past its end."""
    sums = broadcast(0.0)
    for dim in range(len(boxes.by_dim)):
        fill = boxes.by_dim[dim, boxes.start[box]]
        sums = sums + _offsets(boxes, box, dim, first, fill) * direction[dim]
    return sums


@step
def _extent(boxes: Boxes, box: int, direction: Floats) -> tuple[float, float]:
    low, high = broadcast(np.inf), broadcast(-np.inf)
    for first in range(boxes.start[box], boxes.stop[box], WIDTH):
        places = _along(boxes, box, direction, first)
        low, high = minimum(places, low), maximum(places, high)
    return min_lane(low), max_lane(high)


@kernel
def _enclose(boxes: Boxes) -> None:
    """Move each centre to the middle of its box, and measure the half widths from there."""
    dims = len(boxes.by_dim)
    for box in range(len(boxes.start)):
        half_widths, size = boxes.half_widths[box], 0.0
        for side in range(dims):
            direction = boxes.frame[box, side * dims :]
            low, high = _extent(boxes, box, direction)
            for dim in range(dims):
                boxes.centre[box, dim] += (low + high) / 2 * direction[dim]
        for side in range(dims):
            low, high = _extent(boxes, box, boxes.frame[box, side * dims :])
            half_widths[side] = max(-low, high)
            size += half_widths[side]
        for side in range(dims):
            half_widths[side] += SAFETY * size


@step
def _product(matrix: Floats, vector: Floats, product: Floats) -> None:
    for row in range(len(product)):
        total = 0.0
        for column in range(len(vector)):
            total += matrix[row * len(vector) + column] * vector[column]
        product[row] = total if abs(total) < _MAX_SLOPE else 0.0


@step
def _add_curvature(
    boxes: Boxes, box: int, potential: Floats, curvature: float, curved: Floats
) -> float:
    """Write potential + curvature |t|^2 to `curved`, for the points of a box. Returns its mean."""
    start, stop, sums = boxes.start[box], boxes.stop[box], broadcast(0.0)
    for first in range(start, stop, WIDTH):
        squares = broadcast(0.0)
        for dim in range(len(boxes.by_dim)):
            offsets = _offsets(boxes, box, dim, first, boxes.centre[box, dim])
            squares = add_square(squares, offsets)
        values = load(potential[:stop], first, 0.0) + squares * curvature
        store(curved[:stop], first, values)
        sums = sums + values
    return sum_of(sums) / (stop - start)


@kernel
def _fit(boxes: Boxes, potential: Floats, tied_slope: float, planes: Planes) -> None:
    """Fit each slope by least squares, and lower its plane until no point is under it.

    A slope that is nearly `tied_slope` becomes that, since ties prune only under an exact one.
    """
    dims, curved = len(boxes.by_dim), np.empty(len(potential))
    moments, slope = np.empty(dims), np.empty(dims)
    for box in range(len(boxes.start)):
        start, stop = boxes.start[box], boxes.stop[box]
        mean = _add_curvature(boxes, box, potential, planes.curvature, curved)
        for dim in range(dims):
            sums = broadcast(0.0)
            for first in range(start, stop, WIDTH):
                offsets = _offsets(boxes, box, dim, first, 0.0)
                sums = sums + offsets * (load(curved[:stop], first, mean) - mean)
            moments[dim] = sum_of(sums)
        _product(boxes.inverse_scatter[box], moments, slope)
        for dim in range(dims):
            if abs(abs(slope[dim]) / tied_slope - 1) < _TIED_SLOPE_TOLERANCE:
                slope[dim] = np.sign(slope[dim]) * tied_slope
        least = height = broadcast(np.inf)
        for first in range(start, stop, WIDTH):
            least = minimum(load(potential[:stop], first, np.inf), least)
            rests = load(curved[:stop], first, np.inf) - _along(boxes, box, slope, first)
            height = minimum(rests, height)
        size = steepness = 0.0
        for side in range(dims):
            size += boxes.half_widths[box, side]
            steepness += abs(slope[side])
            planes.slope[box, side] = 0.0
            for dim in range(dims):
                planes.slope[box, side] += boxes.frame[box, side * dims + dim] * slope[dim]
        planes.least[box] = min_lane(least)
        rounding = SAFETY * size * (steepness + planes.curvature * size)
        planes.height[box] = min_lane(height) - rounding
