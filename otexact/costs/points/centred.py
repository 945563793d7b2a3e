"""Centre two clouds, so that their squared distances follow from a matrix product."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import ConstFloats, ConstRealMatrix, Floats, Integers
from otexact.compiled.lanes import WIDTH, add_square, broadcast, load, prefetch, sum_of
from otexact.compiled.roles import kernel
from otexact.compiled.threads import checkpoint

# The centre of a cloud is the mean of a sample of this many points.
_POINTS_PER_CENTRE = 64
# In a small cloud it takes only one point in this many, since reading more would slow the solve.
_MIN_SAMPLING_STEP = 12
# The sample leaves out points whose squared distance from an ordinary one is more than this many
# times the typical one.
_MAX_NORM_RATIO = 1e4
# No error bound is moved between the clouds by a larger factor, which could overflow float32.
_MAX_BALANCE = 2.0**50
_ENTRIES_PER_CALL = 2**26
# The CPU does not read ahead across the end of a page. Affects only speed.
_PREFETCHED_ENTRIES = 1024
# Besides its d products, a squared distance is rounded at most this many times.
_OTHER_ROUNDINGS = 8
# Products of very small coordinates underflow, which changes a sum by less than this many times
# the least normal number.
_UNDERFLOWS = 2.0**26


class Centred(NamedTuple):
    """One of the two clouds.

    With lengths measured in `unit`, and each point measured from its own cloud's `centre`, the
    squared distance between x[i] and y[j] is `x.terms[i] + y.terms[j] - 2 * (x[i] . y[j])`.
    """

    points: ConstRealMatrix
    centre: Floats
    unit: float  # a power of two that bounds every point's distance from its centre
    terms: Floats  # already lowered by a bound on their own rounding
    norms: Floats  # squared distances from the centre
    ratio: float  # the other cloud's is its inverse

    def lower_terms(self, chosen: Integers, dtype: type) -> Floats:
        """The terms of the `chosen` points, lowered by the error bound of a product in `dtype`."""
        roundings = (self.points.shape[1] + _OTHER_ROUNDINGS) * float(np.finfo(dtype).eps) / 2
        return self.less(chosen, math.expm1(roundings) * self.ratio * self.norms[chosen], dtype)

    def less(self, chosen: Integers, errors: Floats, dtype: type) -> Floats:
        """The terms of the `chosen` points, lowered by `errors` and by what `dtype` may lose."""
        return self.terms[chosen] - errors - _UNDERFLOWS * float(np.finfo(dtype).tiny)


def _median(values: Floats) -> float:
    """The upper one, of a sample. `np.median` would take as long as a small solve."""
    sample = np.sort(values[:: 1 + len(values) // _POINTS_PER_CENTRE])
    return sample.item(len(sample) // 2)


def balancing_ratio(first: Floats, second: Floats) -> float:
    """The t for which `t * first + second / t` is least, for typical entries."""
    of_first, of_second = (_median(x) or x.mean() or 1.0 for x in (first, second))
    return min(max(math.sqrt(of_second) / math.sqrt(of_first), 1 / _MAX_BALANCE), _MAX_BALANCE)


def centre_of(points: ConstRealMatrix) -> Floats:
    """A mean that leaves out distant points. One of those could draw it so far from the others that
    all their distances would cancel."""
    sample = np.ascontiguousarray(
        points[:: max(len(points) // _POINTS_PER_CENTRE, _MIN_SAMPLING_STEP)]
    )
    sizes = np.abs(sample[:, :: 1 + points.shape[1] // _POINTS_PER_CENTRE]).max(axis=1)
    ordinary = sample[sizes.argsort()[len(sample) // 2]].astype(np.float64)
    norms, _ = _measure(sample, ordinary, ordinary)
    is_near = norms <= _MAX_NORM_RATIO * _median(norms)
    return ((is_near / is_near.sum()).astype(points.dtype) @ sample).astype(np.float64)


def centred(x: ConstRealMatrix, y: ConstRealMatrix) -> tuple[Centred, Centred]:
    x_centre, y_centre = centre_of(x), centre_of(y)
    shift = x_centre - y_centre
    x_norms, x_along = _measure(x, x_centre, shift)
    y_norms, y_along = _measure(y, y_centre, shift)
    between = float(shift @ shift)
    unit = 2.0 ** math.frexp(math.sqrt(max(x_norms.max(), y_norms.max(), between)))[1]
    rounding = 4 * (x.shape[1] + _OTHER_ROUNDINGS) * float(np.finfo(np.float64).eps)
    x_terms = x_norms + 2 * x_along + between - rounding * (x_norms + between)
    y_terms = y_norms - 2 * y_along - rounding * (y_norms + between)
    # A product errs by a share of 2 |x| |y|, which is at most ratio |x|² + |y|² / ratio.
    ratio = balancing_ratio(x_norms, y_norms)
    return (
        Centred(x, x_centre, unit, x_terms / unit**2, x_norms / unit**2, ratio),
        Centred(y, y_centre, unit, y_terms / unit**2, y_norms / unit**2, 1 / ratio),
    )


def _measure(points: ConstRealMatrix, centre: Floats, shift: Floats) -> tuple[Floats, Floats]:
    """Each point's squared distance from `centre`, and that offset's inner product with `shift`."""
    norms, along = np.empty((2, len(points)))
    height = 1 + _ENTRIES_PER_CALL // points.shape[1]
    for start in range(0, len(points), height):
        checkpoint()
        _measure_strip(points[start : start + height], centre, shift, norms[start:], along[start:])
    return norms, along


@kernel
def _measure_strip(
    points: ConstRealMatrix, centre: ConstFloats, shift: ConstFloats, norms: Floats, along: Floats
) -> None:
    for row in range(len(points)):
        squares = products = broadcast(0.0)
        for start in range(0, len(centre), WIDTH):
            prefetch(points[row], start + _PREFETCHED_ENTRIES)
            offsets = load(points[row], start, 0.0) - load(centre, start, 0.0)
            squares = add_square(squares, offsets)
            products = products + offsets * load(shift, start, 0.0)
        norms[row], along[row] = sum_of(squares), sum_of(products)
