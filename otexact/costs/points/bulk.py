"""The matrices of many small clouds, under metrics that `differences` lacks or would embed first.

Each item's points are widened into scratch that stays in the cache, and compared pair by pair.
"""

from typing import NamedTuple

import numpy as np

from otexact.compiled.aligned import aligned_zeros
from otexact.compiled.arrays import ConstRealMatrix, Floats, Matrix
from otexact.compiled.lanes import (
    WIDTH,
    Lanes,
    add_square,
    below,
    broadcast,
    load,
    load_whole,
    max_lane,
    maximum,
    prefetch,
    store,
    sum_of,
    where,
)
from otexact.compiled.roles import kernel, step
from otexact.costs.points.differences import Packed
from otexact.costs.points.metric import Metric, to_powers

#: What is made of the differences: half the sum of their squares between unit vectors, the same
#: after each point's mean is taken off, the share that is not zero, and the largest.
COSINE, CORRELATION, HAMMING, CHEBYSHEV = range(4)
# This many sources are compared with a sink at once, as two triples. Fewer sums would leave the CPU
# waiting for each, and more would not fit the registers of AVX2.
_ROWS = 6
# Beyond this, and under its inverse, a squared length may have lost digits.
_MAX_SQUARE = 1e280

Triple = tuple[Lanes, Lanes, Lanes]


class BulkMetric(NamedTuple):
    kind: int
    exponent: float


@step
def _widen(kind: int, point: Floats, wide: Floats) -> bool:
    """Write the point as it is compared, and then zeros. Returns False if it is unusual."""
    sums = squares = broadcast(0.0)
    for start in range(0, len(point) if kind == CORRELATION else 0, WIDTH):
        sums = sums + load(point, start, 0.0)
    mean = sum_of(sums) / len(point)
    for start in range(0, len(point), WIDTH):
        prefetch(point, len(point) + start)
        offsets = load(point, start, mean) - mean
        store(wide, start, offsets)
        squares = add_square(squares, offsets)
    square = sum_of(squares)
    if kind == HAMMING or kind == CHEBYSHEV:
        return square < np.inf
    for start in range(0, len(wide), WIDTH):
        store(wide, start, load_whole(wide, start) * (1 / np.sqrt(square)))
    return 1 / _MAX_SQUARE < square < _MAX_SQUARE


@step
def _add(kind: int, totals: Lanes, differences: Lanes) -> Lanes:
    if kind == CHEBYSHEV:
        return maximum(abs(differences), totals)
    if kind == HAMMING:
        return where(below(broadcast(0.0), abs(differences)), totals + 1.0, totals)
    return add_square(totals, differences)


@step
def _add_triple(kind: int, totals: Triple, sources: Matrix, start: int, sink: Lanes) -> Triple:
    return (
        _add(kind, totals[0], load_whole(sources[0], start) - sink),
        _add(kind, totals[1], load_whole(sources[1], start) - sink),
        _add(kind, totals[2], load_whole(sources[2], start) - sink),
    )


@step
def _compare(kind: int, sources: Matrix, sinks: Matrix, distances: Matrix) -> None:
    """From _ROWS sources. The sums are yet to be scaled."""
    for column in range(len(sinks)):
        upper = lower = broadcast(0.0), broadcast(0.0), broadcast(0.0)
        for start in range(0, sinks.shape[1], WIDTH):
            sink = load_whole(sinks[column], start)
            upper = _add_triple(kind, upper, sources, start, sink)
            lower = _add_triple(kind, lower, sources[3:], start, sink)
        for row, totals in enumerate(upper + lower):
            distances[row, column] = max_lane(totals) if kind == CHEBYSHEV else sum_of(totals)


@step
def _widen_all(kind: int, points: ConstRealMatrix, wide: Matrix) -> bool:
    faults = 0
    for row in range(len(points)):
        faults += not _widen(kind, points[row], wide[row])
    return faults == 0


@kernel
def fill_in_bulk(metric: BulkMetric, x: Packed, y: Packed, costs: Floats) -> None:
    """Write the items' matrices one after another. An item with an unusual point gets a NaN."""
    kind, dims, longest = metric.kind, x.points.shape[1], 0
    for size in y.size:
        longest = max(longest, size)
    padded = dims + -dims % WIDTH
    sources, sinks = aligned_zeros(_ROWS, padded), aligned_zeros(longest, padded)
    distances = np.empty((_ROWS, longest))
    divisor = float(dims) if kind == HAMMING else 1.0 if kind == CHEBYSHEV else 2.0
    for item in range(len(x.size)):
        own, n = x.points[x.first[item] :][: x.size[item]], y.size[item]
        entries, costs = costs[: len(own) * n], costs[len(own) * n :]
        is_usual = _widen_all(kind, y.points[y.first[item] :][:n], sinks)
        for top in range(0, len(own), _ROWS):
            is_usual &= _widen_all(kind, own[top : top + _ROWS], sources)
            # With the kind as a constant, each of these loops is compiled without its branches.
            if kind == HAMMING:
                _compare(HAMMING, sources, sinks[:n], distances)
            elif kind == CHEBYSHEV:
                _compare(CHEBYSHEV, sources, sinks[:n], distances)
            else:
                _compare(COSINE, sources, sinks[:n], distances)
            for row in range(min(_ROWS, len(own) - top)):
                part = entries[(top + row) * n :]
                for column in range(n):
                    part[column] = distances[row, column] / divisor
        to_powers(Metric(False, metric.exponent, 1.0, False), entries)
        entries[0] = entries[0] if is_usual else np.nan
