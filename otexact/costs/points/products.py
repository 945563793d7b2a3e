"""Euclidean cost matrices in high dimension, from matrix products.

|x - y|^2 = |x|^2 + |y|^2 - 2 x . y cancels where two points are close beside their distance from
the origin. So the points are centred, and any entry that still cancels is computed from
differences: one by one if there are few, and all together if there are many.
"""

import math
from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import ConstRealMatrix, Floats, Matrix, WorkingMatrix
from otexact.compiled.lanes import (
    NARROW_WIDTH,
    VECTOR_BYTES,
    add_square,
    broadcast_like,
    load_whole,
    prefetch,
    sum_of,
)
from otexact.compiled.roles import kernel, step
from otexact.compiled.threads import checkpoint
from otexact.costs.points.differences import DIMS_PER_SUM, fill_by_differences, is_in_single_range
from otexact.costs.points.metric import Metric, base_between, to_costs
from otexact.costs.sampling import even_sample

# These affect only speed.
#: In fewer dimensions, differences are as quick as a matrix product.
MIN_PRODUCT_DIMS = 48
# A tile's scratch stays in the last cache, and its product is large enough for BLAS's threads.
_TILE_SIDE = 1024
# In few dimensions there is no scratch, and long rows are quicker to write.
_MAX_TILE_WIDTH = 2**14
# Even by differences, a tile of this many terms takes under a second.
_MAX_TILE_TERMS = 3 * 2**30
# If more of a tile's entries cancel, recomputing the whole tile is quicker than recomputing those.
_MAX_CANCELLED_SHARE = 0.2
# The points are centred on the mean of a sample of this many.
_POINTS_PER_CENTRE = 32
# For a matrix with this many entries, first try the product on a sample of the points.
_MIN_PROBED_ENTRIES = 2**17
_PROBED_POINTS = 24


class ProductPrecision(NamedTuple):
    """Products sum `dims_per_sum` terms in `dtype`. An entry is kept if its base is at least
    `min_share` of N, the sum of the two centred points' squared norms.

    A sum of K terms, in any order, errs by at most K u times its largest partial sum, where u is
    the unit roundoff. No partial sum of x . y exceeds N / 4 + |x . y| / 2. Centring and the norms
    add (9 + K / 32) u N. So a kept base is right to a relative
    u (K (1 / share - 1 / 2) + (9 + K / 32) / share).
    """

    dtype: type
    dims_per_sum: int
    min_share: float


DOUBLE = ProductPrecision(np.float64, 768, 1 / 16)
#: Right to a relative 1e-5.
SINGLE = ProductPrecision(np.float32, DIMS_PER_SUM, 0.625)
#: Quicker, and right to a relative `SCREEN_ERROR`.
SCREEN = ProductPrecision(np.float32, 512, 0.3)
SCREEN_ERROR = 1e-4


def fill_costs(
    metric: Metric,
    x: ConstRealMatrix,
    y: ConstRealMatrix,
    precision: ProductPrecision,
    block: Matrix,
) -> None:
    """Fill the float64 matrix `block` with the costs from `x` to `y`."""
    uses_products = _suits_products(metric, x, y, precision)
    dims = x.shape[1]
    side = min(_TILE_SIDE, 1 + math.isqrt(_MAX_TILE_TERMS // dims))
    width = side if dims >= MIN_PRODUCT_DIMS else _MAX_TILE_WIDTH
    for rows in _cuts(len(x), side):
        for columns in _cuts(len(y), width):
            checkpoint()
            sources, sinks = _widened(x[rows], precision), _widened(y[columns], precision)
            tile = metric, sources, sinks, block[rows], columns.start
            if not (uses_products and _fill_by_products(*tile, precision)):
                fill_by_differences(*tile)


def _widened(points: ConstRealMatrix, precision: ProductPrecision) -> ConstRealMatrix:
    return points.astype(np.float64, copy=False) if precision is DOUBLE else points


def _cuts(size: int, longest: int) -> list[slice]:
    """Slices of nearly equal length."""
    count = -(-size // longest)
    return [slice(size * k // count, size * (k + 1) // count) for k in range(count)]


def _suits_products(metric: Metric, x: Floats, y: Floats, precision: ProductPrecision) -> bool:
    if metric.is_cityblock or x.shape[1] < MIN_PRODUCT_DIMS:
        return False
    if len(x) * len(y) < _MIN_PROBED_ENTRIES:
        return True
    x, y = (_widened(side[even_sample(len(side), _PROBED_POINTS)], precision) for side in (x, y))
    return _fill_by_products(metric, x, y, np.empty((len(x), len(y))), 0, precision)


def _fill_by_products(
    metric: Metric,
    x: ConstRealMatrix,
    y: ConstRealMatrix,
    block: Matrix,
    first_column: int,
    precision: ProductPrecision,
) -> bool:
    """Write the costs from `x` to `y` into `block`. Returns False if too many cancel."""
    dims, length = x.shape[1], min(precision.dims_per_sum, x.shape[1])
    norms = np.zeros(len(x) + len(y))
    centred = np.empty((len(norms), length + -length % NARROW_WIDTH), precision.dtype)
    is_in_place = precision.dtype is np.float64 and length == dims
    tile = block[:, first_column : first_column + len(y)]
    product: Floats = tile if is_in_place else np.empty(tile.shape, precision.dtype)
    for first_dim in range(0, dims, length):
        checkpoint()
        count = min(length, dims - first_dim)
        _centre(x, y, first_dim, count, centred, norms)
        with np.errstate(all="ignore"):
            np.matmul(centred[: len(x), :count], centred[len(x) :, :count].T, out=product)
        if not is_in_place:
            _accumulate(product, first_dim == 0, block, first_column)
    return _finish(metric, x, y, norms, precision.min_share, block, first_column)


@step
def _squared_norm(padded: Floats) -> float:
    squares = broadcast_like(padded, 0.0)
    for start in range(0, len(padded), VECTOR_BYTES // padded.itemsize):
        squares = add_square(squares, load_whole(padded, start))
    return sum_of(squares)


@kernel
def _centre(
    x: ConstRealMatrix,
    y: ConstRealMatrix,
    first_dim: int,
    count: int,
    centred: WorkingMatrix,
    norms: Floats,
) -> None:
    """Write `count` coordinates of `x` and then of `y`, minus a mean of `y`, into `centred`.

    Adds their squared norms to `norms`.
    """
    sampled = range(0, len(y), 1 + len(y) // _POINTS_PER_CENTRE)
    centre, share = np.zeros(count, y.dtype), y.dtype.type(1 / len(sampled))
    for row in sampled:
        point = y[row, first_dim:]
        for dim in range(count):
            centre[dim] += share * point[dim]
    for row in range(len(centred)):
        point = x[row, first_dim:] if row < len(x) else y[row - len(x), first_dim:]
        offsets = centred[row]
        # The next point lies too far on for the CPU to foresee.
        for start in range(0, count, VECTOR_BYTES // point.itemsize):
            prefetch(point, x.shape[1] + start)
        for dim in range(count):
            offsets[dim] = point[dim] - centre[dim]
        for dim in range(count, len(offsets)):
            offsets[dim] = 0.0
        norms[row] += _squared_norm(offsets)


@kernel
def _accumulate(product: WorkingMatrix, is_first: bool, block: Matrix, first_column: int) -> None:
    for row in range(len(product)):
        sums = block[row, first_column:]
        for column in range(product.shape[1]):
            sums[column] = product[row, column] + (0.0 if is_first else sums[column])


@step
def _is_kept(base: float, norms: float, min_share: float) -> bool:
    return (base >= min_share * norms) & is_in_single_range(base)


@kernel
def _finish(
    metric: Metric,
    x: ConstRealMatrix,
    y: ConstRealMatrix,
    norms: Floats,
    min_share: float,
    block: Matrix,
    first_column: int,
) -> bool:
    """Turn the inner products in `block` into costs. Returns False if too many cancel."""
    y_norms, cancelled = norms[len(x) :], np.empty(len(x), np.int64)
    total = 0
    for row in range(len(x)):
        bases, x_norm, count = block[row, first_column:], norms[row], 0
        for column in range(len(y)):
            bases[column] = (x_norm + y_norms[column]) - 2 * bases[column]
            count += not _is_kept(bases[column], x_norm + y_norms[column], min_share)
        cancelled[row] = count
        total += count
    if total > _MAX_CANCELLED_SHARE * len(x) * len(y):
        return False
    for row in range(len(x)):
        bases = block[row, first_column : first_column + len(y)]
        for column in range(len(y) if cancelled[row] else 0):
            if not _is_kept(bases[column], norms[row] + y_norms[column], min_share):
                bases[column] = base_between(metric, x[row], y[column])
        to_costs(metric, bases)
    return True
