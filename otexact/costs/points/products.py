"""Euclidean cost matrices in high dimension, from matrix products.

|x - y|^2 = |x|^2 + |y|^2 - 2 x . y cancels where two points are close beside their distance from
the origin. So the points are centred, and any entry that still cancels is computed from
differences: one by one if there are few, and all together if there are many.
"""

import math
from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats, GivenRealMatrix, Matrix, WorkingMatrix
from otexact.compiled.lanes import (
    NARROW_WIDTH,
    VECTOR_BYTES,
    add_square,
    load_whole,
    prefetch,
    spread_like,
    sum_of,
)
from otexact.compiled.roles import kernel, step
from otexact.compiled.threads import checkpoint
from otexact.costs.points.differences import AXES_PER_SUM, fill_by_differences, is_in_single_range
from otexact.costs.points.metric import Metric, base_between, to_costs
from otexact.costs.sampling import evenly

#: With fewer axes, differences are as quick as a product and the pass that follows it.
FEWEST_PRODUCT_AXES = 48
# A tile's scratch stays in the last cache, and its product is long enough for BLAS's threads.
_TILE_SIDE = 1024
# With few axes there is no scratch, and long rows are quicker to write.
_WIDEST_TILE = 2**14
# Even by differences, a tile of this many terms takes under a second.
_TERMS_PER_TILE = 3 * 2**30
# An entry on its own takes about five times its share of a whole tile of differences.
_MOST_CANCELLED_SHARE = 0.2
_POINTS_PER_CENTRE = 32
# A matrix of this many entries repays a trial of the product on so many points a side.
_SMALLEST_PROBED, _PROBED_POINTS = 2**17, 24


class Precision(NamedTuple):
    """Products sum `axes_per_sum` terms in `dtype`. An entry is kept if its base is at least
    `least_share` of N, the sum of the two centred points' squared norms.

    A sum of K terms, in any order, errs by at most K u times its largest partial sum, where u is
    the unit roundoff. No partial sum of x . y exceeds N / 4 + |x . y| / 2. Centring and the norms
    add (9 + K / 32) u N. So a kept base is right to a relative
    u (K (1 / share - 1 / 2) + (9 + K / 32) / share).
    """

    dtype: type
    axes_per_sum: int
    least_share: float


DOUBLE = Precision(np.float64, 768, 1 / 16)
#: Right to a relative 1e-5.
SINGLE = Precision(np.float32, AXES_PER_SUM, 0.625)
#: Quicker, and right to a relative `SCREEN_ERROR`.
SCREEN = Precision(np.float32, 512, 0.3)
SCREEN_ERROR = 1e-4


def fill_costs(
    metric: Metric, x: GivenRealMatrix, y: GivenRealMatrix, precision: Precision, block: Matrix
) -> None:
    """Fill the float64 matrix `block` with the costs from `x` to `y`."""
    uses_products = _suits_products(metric, x, y, precision)
    axes = x.shape[1]
    side = min(_TILE_SIDE, 1 + math.isqrt(_TERMS_PER_TILE // axes))
    width = side if axes >= FEWEST_PRODUCT_AXES else _WIDEST_TILE
    for rows in _cuts(len(x), side):
        for columns in _cuts(len(y), width):
            checkpoint()
            sources, sinks = _widened(x[rows], precision), _widened(y[columns], precision)
            tile = metric, sources, sinks, block[rows], columns.start
            if not (uses_products and _fill_by_products(*tile, precision)):
                fill_by_differences(*tile)


def _widened(points: GivenRealMatrix, precision: Precision) -> GivenRealMatrix:
    return points.astype(np.float64, copy=False) if precision is DOUBLE else points


def _cuts(size: int, longest: int) -> list[slice]:
    """Slices of nearly equal length."""
    count = -(-size // longest)
    return [slice(size * k // count, size * (k + 1) // count) for k in range(count)]


def _suits_products(metric: Metric, x: Floats, y: Floats, precision: Precision) -> bool:
    if metric.is_cityblock or x.shape[1] < FEWEST_PRODUCT_AXES:
        return False
    if len(x) * len(y) < _SMALLEST_PROBED:
        return True
    x, y = (_widened(side[evenly(len(side), _PROBED_POINTS)], precision) for side in (x, y))
    return _fill_by_products(metric, x, y, np.empty((len(x), len(y))), 0, precision)


def _fill_by_products(
    metric: Metric,
    x: GivenRealMatrix,
    y: GivenRealMatrix,
    block: Matrix,
    first_column: int,
    precision: Precision,
) -> bool:
    """Write the costs from `x` to `y` into `block`, unless too many cancel. Says which."""
    axes, length = x.shape[1], min(precision.axes_per_sum, x.shape[1])
    norms = np.zeros(len(x) + len(y))
    centred = np.empty((len(norms), length + -length % NARROW_WIDTH), precision.dtype)
    is_in_place = precision.dtype is np.float64 and length == axes
    tile = block[:, first_column : first_column + len(y)]
    product: Floats = tile if is_in_place else np.empty(tile.shape, precision.dtype)
    for first_axis in range(0, axes, length):
        checkpoint()
        count = min(length, axes - first_axis)
        _centre(x, y, first_axis, count, centred, norms)
        with np.errstate(all="ignore"):
            np.matmul(centred[: len(x), :count], centred[len(x) :, :count].T, out=product)
        if not is_in_place:
            _accumulate(product, first_axis == 0, block, first_column)
    return _finish(metric, x, y, norms, precision.least_share, block, first_column)


@step
def _squared_norm(padded: Floats) -> float:
    squares = spread_like(padded, 0.0)
    for start in range(0, len(padded), VECTOR_BYTES // padded.itemsize):
        squares = add_square(squares, load_whole(padded, start))
    return sum_of(squares)


@kernel
def _centre(
    x: GivenRealMatrix,
    y: GivenRealMatrix,
    first_axis: int,
    count: int,
    centred: WorkingMatrix,
    norms: Floats,
) -> None:
    """Write `count` axes of `x`, then of `y`, less a mean of `y`. Add to their squared norms."""
    sampled = range(0, len(y), 1 + len(y) // _POINTS_PER_CENTRE)
    centre, share = np.zeros(count, y.dtype), y.dtype.type(1 / len(sampled))
    for row in sampled:
        point = y[row, first_axis:]
        for axis in range(count):
            centre[axis] += share * point[axis]
    for row in range(len(centred)):
        point = x[row, first_axis:] if row < len(x) else y[row - len(x), first_axis:]
        offsets = centred[row]
        # The next point lies too far on for the CPU to foresee.
        for start in range(0, count, VECTOR_BYTES // point.itemsize):
            prefetch(point, x.shape[1] + start)
        for axis in range(count):
            offsets[axis] = point[axis] - centre[axis]
        for axis in range(count, len(offsets)):
            offsets[axis] = 0.0
        norms[row] += _squared_norm(offsets)


@kernel
def _accumulate(product: WorkingMatrix, is_first: bool, block: Matrix, first_column: int) -> None:
    for row in range(len(product)):
        sums = block[row, first_column:]
        for column in range(product.shape[1]):
            sums[column] = product[row, column] + (0.0 if is_first else sums[column])


@step
def _is_kept(base: float, norms: float, least_share: float) -> bool:
    return (base >= least_share * norms) & is_in_single_range(base)


@kernel
def _finish(
    metric: Metric,
    x: GivenRealMatrix,
    y: GivenRealMatrix,
    norms: Floats,
    least_share: float,
    block: Matrix,
    first_column: int,
) -> bool:
    """Turn the inner products in `block` into costs, unless too many cancel."""
    y_norms, cancelled = norms[len(x) :], np.empty(len(x), np.int64)
    total = 0
    for row in range(len(x)):
        bases, x_norm, count = block[row, first_column:], norms[row], 0
        for column in range(len(y)):
            bases[column] = (x_norm + y_norms[column]) - 2 * bases[column]
            count += not _is_kept(bases[column], x_norm + y_norms[column], least_share)
        cancelled[row] = count
        total += count
    if total > _MOST_CANCELLED_SHARE * len(x) * len(y):
        return False
    for row in range(len(x)):
        bases = block[row, first_column : first_column + len(y)]
        for column in range(len(y) if cancelled[row] else 0):
            if not _is_kept(bases[column], norms[row] + y_norms[column], least_share):
                bases[column] = base_between(metric, x[row], y[column])
        to_costs(metric, bases)
    return True
