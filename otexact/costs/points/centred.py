"""Two clouds as `survey` multiplies them."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats, GivenFloats, GivenRealMatrix, Integers
from otexact.compiled.lanes import WIDTH, add_square, load, spread, sum_of
from otexact.compiled.roles import kernel
from otexact.compiled.threads import checkpoint

_POINTS_PER_CENTRE = 1024
_ENTRIES_PER_CALL = 2**26
# Beside the d products, so many more operations round, in units of the roundoff.
_OTHER_ROUNDINGS = 8
# Products of coordinates far below the unit underflow, by less than this in all.
_UNDERFLOW = 2.0**-100


class Centred(NamedTuple):
    """One cloud. In `unit`s, a squared distance is two `terms` less twice the inner product of
    two points, each taken from its own `centre`."""

    points: GivenRealMatrix
    centre: Floats
    unit: float  # a power of two, which no point is further from its centre than
    terms: Floats  # less what they can round by
    norms: Floats  # two of them add up to at least twice the product of two lengths

    def lower_terms(self, chosen: Integers, dtype: type) -> Floats:
        """The terms, less their shares of what a product in `dtype` can err by."""
        roundings = (self.points.shape[1] + _OTHER_ROUNDINGS) * float(np.finfo(dtype).eps) / 2
        return self.terms[chosen] - math.expm1(roundings) * self.norms[chosen] - _UNDERFLOW


def centred(x: GivenRealMatrix, y: GivenRealMatrix) -> tuple[Centred, Centred]:
    x_centre, y_centre = (
        side[:: 1 + len(side) // _POINTS_PER_CENTRE].mean(axis=0, dtype=np.float64)
        for side in (x, y)
    )
    shift = x_centre - y_centre
    x_norms, x_along = _measure(x, x_centre, shift)
    y_norms, y_along = _measure(y, y_centre, shift)
    between = float(shift @ shift)
    unit = 2.0 ** math.frexp(math.sqrt(max(x_norms.max(), y_norms.max(), between)))[1]
    rounding = 4 * (x.shape[1] + _OTHER_ROUNDINGS) * float(np.finfo(np.float64).eps)
    x_terms = x_norms + 2 * x_along + between - rounding * (x_norms + between)
    y_terms = y_norms - 2 * y_along - rounding * (y_norms + between)
    # Any ratio is sound. This one is tight between typical points.
    ratio = math.sqrt((y_norms.mean() or unit**2) / (x_norms.mean() or unit**2))
    return (
        Centred(x, x_centre, unit, x_terms / unit**2, x_norms / unit**2 * ratio),
        Centred(y, y_centre, unit, y_terms / unit**2, y_norms / unit**2 / ratio),
    )


def _measure(points: GivenRealMatrix, centre: Floats, shift: Floats) -> tuple[Floats, Floats]:
    """Each point's squared distance from `centre`, and that offset's inner product with `shift`."""
    norms, along = np.empty((2, len(points)))
    height = 1 + _ENTRIES_PER_CALL // points.shape[1]
    for start in range(0, len(points), height):
        checkpoint()
        _measure_strip(points[start : start + height], centre, shift, norms[start:], along[start:])
    return norms, along


@kernel
def _measure_strip(
    points: GivenRealMatrix, centre: GivenFloats, shift: GivenFloats, norms: Floats, along: Floats
) -> None:
    for row in range(len(points)):
        squares = products = spread(0.0)
        for start in range(0, len(centre), WIDTH):
            offsets = load(points[row], start, 0.0) - load(centre, start, 0.0)
            squares = add_square(squares, offsets)
            products = products + offsets * load(shift, start, 0.0)
        norms[row], along[row] = sum_of(squares), sum_of(products)
