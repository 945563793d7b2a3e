"""Round centred points to 8 bits, with a rigorous bound on what that does to their products.

A point x becomes x' = scale * codes, and leaves the residual e. Then
|x . y - x' . y'| <= |e_x| |y| + |x'| |e_y|, which is bounded in turn by a term for each point.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import (
    ByteMatrix,
    ConstFloats,
    ConstRealMatrix,
    ConstSingles,
    ConstWordMatrix,
    Floats,
    Singles,
)
from otexact.compiled.byte_products import BYTES_PER_WORD, vector_bits
from otexact.compiled.lanes import (
    NARROW_WIDTH,
    add_square,
    broadcast_like,
    load_whole,
    max_lane,
    maximum,
    prefetch,
    store,
    sum_of,
)
from otexact.compiled.native import has_feature
from otexact.compiled.roles import kernel, step
from otexact.compiled.threads import checkpoint
from otexact.costs.points.centred import Centred, balancing_ratio
from otexact.costs.sampling import even_sample

#: The sums of products in more dimensions could overflow.
MAX_ROUNDED_DIMS = 2**16
# The largest code that VNNI can take, and that whose products add up in pairs within int16.
_MAX_CODE = 127
_MAX_CODE_IN_PAIRS = 90
# The points are centred and rotated, and their products scaled, in float32. This share of the
# squared lengths covers all that.
_SINGLE_ERROR = 2.0**-17
# A squared residual is summed in float32. This factor covers that, and this much for each term that
# may underflow.
_RESIDUAL_FACTOR = 1.001
_MAX_UNDERFLOW = float(np.finfo(np.float32).tiny)
# A scale is at least this, so that float32 holds all its digits, and its inverse.
_MIN_SCALE = 1e-30
# Adding this rounds a small float32 to a whole number.
_ROUNDER = 1.5 * 2.0**23

# These affect only speed.
# The points are rotated if a typical one's largest coordinate is this many times its root mean
# square. That of a rotated point is three to four times.
_MIN_ROTATED_PEAK = 4.5
_SAMPLED_POINTS = 5
_ENTRIES_PER_CALL = 2**24


class Rounded(NamedTuple):
    """One cloud's points, in the unit of its `Centred`. Each word holds four signed codes."""

    words: ConstWordMatrix
    scales: ConstSingles
    max_code: int
    #: x.errors[i] + y.errors[j] bounds the error of twice their product.
    errors: ConstFloats


@kernel
def _vector_bits() -> int:
    return vector_bits()


@functools.cache
def has_quick_bytes() -> bool:
    """Whether products of bytes beat those in float32 here."""
    return _vector_bits() > 0


@functools.cache
def has_vnni() -> bool:
    return _vector_bits() == 512 and has_feature("AVX512VNNI")


def can_multiply(cloud: Rounded) -> bool:
    """A cloud may have been rounded on a machine with another CPU."""
    return has_vnni() or cloud.max_code <= _MAX_CODE_IN_PAIRS


@step
def _hadamard(point: Singles, signs: ConstFloats, spare: Singles) -> None:
    """Flip some signs, and apply the orthogonal Hadamard transform. The length is a power of 2."""
    half, factor = len(point) // 2, 1 / np.sqrt(len(point))
    for dim in range(len(point)):
        spare[dim] = point[dim] * (signs[dim] * factor)
    done, source, target = 1, spare, point
    while done < len(point):
        differences = target[half:]
        for at in range(np.uint64(half)):
            even, odd = source[at + at], source[at + at + np.uint64(1)]
            target[at], differences[at] = even + odd, even - odd
        done, source, target = 2 * done, target, source
    for dim in range(len(point)):
        target[dim] = source[dim]


@kernel
def _round_strip(
    points: ConstRealMatrix,
    centre: ConstFloats,
    unit: float,
    signs: ConstFloats,
    max_code: int,
    out: tuple[ByteMatrix, Singles, Floats],
) -> None:
    """Write the codes, the scales and the squared residuals. With `signs`, rotate each point by two
    transforms: of as many first coordinates, and then of as many last ones."""
    (codes, scales, residuals), dims, size = out, len(centre), len(signs)
    point, spare = np.zeros(dims + -dims % NARROW_WIDTH, np.float32), np.empty(size, np.float32)
    for row in range(len(points)):
        given, own = points[row], codes[row]
        for dim in range(dims):
            point[dim] = (given[dim] - centre[dim]) * (1 / unit)
        for first in range(2 if size else 0):
            _hadamard(point[first * (dims - size) :][:size], signs, spare)
        peaks = squares = broadcast_like(point, 0.0)
        for start in range(0, len(point), NARROW_WIDTH):
            peaks = maximum(abs(load_whole(point, start)), peaks)
        scales[row] = max(max_lane(peaks) / max_code, _MIN_SCALE)
        scale = scales[row]
        for start in range(0, len(point), NARROW_WIDTH):
            prefetch(given, dims + start)
            prefetch(given, dims + start + NARROW_WIDTH // 2)
            exact = load_whole(point, start)
            code = (exact * (1 / scale) + _ROUNDER) - _ROUNDER
            squares = add_square(squares, exact - code * scale)
            store(own, start, code)
        residuals[row] = _RESIDUAL_FACTOR * sum_of(squares) + dims * _MAX_UNDERFLOW


def _has_large_coordinates(cloud: Centred) -> bool:
    sample = cloud.points[even_sample(len(cloud.points), _SAMPLED_POINTS)] - cloud.centre
    squares = np.square(sample, out=sample)
    return (squares.max(axis=1) > _MIN_ROTATED_PEAK**2 * squares.mean(axis=1)).mean() > 0.5


@functools.lru_cache(maxsize=4)
def _signs(dims: int) -> Floats:
    return np.random.default_rng(0).choice([-1.0, 1.0], 1 << dims.bit_length() - 1)


def _round(cloud: Centred, signs: Floats, max_code: int) -> Rounded:
    """Its `errors` are only the squared residuals."""
    count, dims = cloud.points.shape
    codes = np.empty((count, dims + -dims % BYTES_PER_WORD), np.int8)
    scales, residuals = np.empty(count, np.float32), np.empty(count)
    for start in range(0, count, height := 1 + _ENTRIES_PER_CALL // dims):
        checkpoint()
        points, out = (
            cloud.points[start:][:height],
            (codes[start:], scales[start:], residuals[start:]),
        )
        _round_strip(points, cloud.centre, cloud.unit, signs, max_code, out)
    return Rounded(codes.view(np.uint32), scales, max_code, residuals)


def rounded(x: Centred, y: Centred) -> tuple[Rounded, Rounded]:
    is_rotated = _has_large_coordinates(x) or _has_large_coordinates(y)
    signs = _signs(len(x.centre)) if is_rotated else np.empty(0)
    max_code = _MAX_CODE if has_vnni() else _MAX_CODE_IN_PAIRS
    of_x, of_y = _round(x, signs, max_code), _round(y, signs, max_code)
    # Each is at least the squared length of the point, before its rounding and after.
    x_size, y_size = (
        (np.sqrt(side.norms) + np.sqrt(own.errors)) ** 2 for side, own in ((x, of_x), (y, of_y))
    )
    # 2 a b <= t a² + b² / t holds for any t. These make it tight for typical points.
    s, t = balancing_ratio(of_x.errors, y_size), balancing_ratio(of_y.errors, x_size)
    r = math.sqrt(t / s)
    x_errors = s * of_x.errors + x_size / t + _SINGLE_ERROR * x_size / r
    y_errors = t * of_y.errors + y_size / s + _SINGLE_ERROR * y_size * r
    return of_x._replace(errors=x_errors), of_y._replace(errors=y_errors)
