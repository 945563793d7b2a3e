"""Find each point's cheapest arcs by matrix products in low precision, with a bound on the rest.

With each cloud centred on its own, a squared distance is a term of each point less twice their
inner product. A sum of d products, in any order, errs by at most about d u |x| |y|, where u is the
unit roundoff. That is taken off the terms, so every screened cost is a true lower bound.
"""

from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import (
    ConstFloats,
    ConstIntegers,
    ConstRealMatrix,
    Floats,
    IndexMatrix,
    Integers,
    Matrix,
    WorkingMatrix,
    unsigned,
)
from otexact.compiled.lanes import VECTOR_BYTES, below, broadcast_like, first_lane, load_whole
from otexact.compiled.roles import kernel, step
from otexact.compiled.threads import checkpoint
from otexact.costs.picking import Candidates, keep_best
from otexact.costs.points.centred import Centred
from otexact.costs.points.metric import MAX_COST, Metric, cost_from, pair_costs
from otexact.costs.sampling import GOLDEN

# A tile of products stays in the second cache. Its width is a whole number of vectors.
_TILE_WIDTH = 256
# The filter is evaluated in the working precision, and allows this share of its terms for that.
_FILTER_ROUNDING = 2.0**-20


class ScanQuery(NamedTuple):
    """Asks for each query row's `wanted` arcs to `targets` of least cost minus dual."""

    side: int  # 0 if the query rows are sources, 1 if they are sinks
    targets: Integers
    duals: Floats  # per target
    wanted: int
    metric: Metric
    dtype: type


class CheapestArcs(NamedTuple):
    """Arcs with their exact costs. For any other arc, cost minus dual is at least `bound`."""

    query_rows: Integers  # indices into the job, ascending
    targets: Integers  # indices into the query's targets
    costs: Floats
    bound: Floats  # per query row


class _Found(NamedTuple):
    """Per query row: its candidates so far, and a `limit` that no other target scores under."""

    scores: Matrix
    targets: IndexMatrix
    counts: Integers
    limit: Floats
    terms: Floats
    wanted: int


class _Tile(NamedTuple):
    products: WorkingMatrix  # (query rows, _TILE_WIDTH): minus twice the inner products
    targets: ConstIntegers
    terms: ConstFloats
    duals: ConstFloats


def scan_products(
    clouds: tuple[Centred, Centred], query: ScanQuery, job: tuple[Integers, Floats]
) -> CheapestArcs:
    """Answer `query` for one job: some query rows, each with the score that its arcs must beat."""
    (query_rows, limits), (side, targets, duals, wanted, metric, dtype) = job, query
    own, others, count = clouds[side], clouds[1 - side], len(query_rows)
    scores, indices = (
        np.empty((count, 2 * wanted + 1)),
        np.empty((count, 2 * wanted + 1), np.uint32),
    )
    counts, terms = np.zeros(count, np.int64), own.lower_terms(query_rows, dtype)
    found = _Found(scores, indices, counts, limits.copy(), terms, wanted)
    left: Matrix = np.empty((count, own.points.shape[1]), dtype)
    right: Matrix = np.zeros((_TILE_WIDTH, own.points.shape[1]), dtype)
    products: Matrix = np.empty((count, _TILE_WIDTH), dtype)
    _centre(own.points, query_rows, own.centre, -2 / own.unit, left)
    target_terms = others.lower_terms(targets, dtype)
    for tile in _tiles(len(targets)):
        checkpoint()
        _centre(others.points, targets[tile], others.centre, 1 / own.unit, right)
        np.matmul(left, right.T, out=products)
        scaled = metric._replace(scale=metric.scale * own.unit**2)
        _scan(scaled, _Tile(products, tile, target_terms[tile], duals[tile]), found)
    _keep_wanted(found)
    rows, slots = np.nonzero(np.arange(indices.shape[1]) < counts[:, None])
    columns = indices[rows, slots].astype(np.int64)
    costs = pair_costs(metric, own.points, others.points, query_rows[rows], targets[columns])
    return CheapestArcs(rows, columns, costs, found.limit)


def _tiles(count: int) -> list[Integers]:
    """Ranges of targets, shuffled. In sorted order, each might replace all earlier candidates."""
    starts = np.arange(0, count, _TILE_WIDTH)
    shuffled = starts[np.argsort((np.arange(len(starts)) * GOLDEN + 0.5) % 1)]
    return [np.arange(start, min(start + _TILE_WIDTH, count)) for start in shuffled]


@kernel
def _centre(
    points: ConstRealMatrix,
    chosen: ConstIntegers,
    centre: ConstFloats,
    factor: float,
    centred: WorkingMatrix,
) -> None:
    for row in range(len(chosen)):
        point, offsets = points[chosen[row]], centred[row]
        for dim in range(len(centre)):
            offsets[dim] = (point[dim] - centre[dim]) * factor


@step
def _base_of(metric: Metric, cost: float) -> float:
    if metric.exponent == 0.5:
        return max(cost, 0.0) ** 2 / metric.scale
    return max(cost, 0.0) ** (1 / metric.exponent) / metric.scale


@step
def _line_above(metric: Metric, least: float, most: float) -> tuple[float, float]:
    """A line that bounds the base of each cost from `least` to `most` from above.

    Returns its height at `most`, and its slope.
    """
    if metric.exponent == 1:
        return most / metric.scale, 1 / metric.scale
    height = _base_of(metric, most) if most < MAX_COST else np.inf
    if not 0 < height < np.inf or least == most:
        return height, 0.0
    if metric.exponent > 1:
        return height, height / (metric.exponent * most)
    return height, (height - _base_of(metric, least)) / (most - least)


@step
def _cut_back(found: _Found, row: int) -> None:
    """Keep the wanted candidates, and lower the limit to the best of the others."""
    count = found.counts[row]
    candidates = Candidates(found.scores[row], found.targets[row])
    found.counts[row] = keep_best(candidates, count, found.wanted, row)
    for at in range(found.wanted, count):
        found.limit[row] = min(found.limit[row], candidates.score[unsigned(at)])


@step
def _offer(metric: Metric, tile: _Tile, found: _Found, row: int, column: int) -> None:
    base = found.terms[row] + tile.terms[column] + tile.products[row, column]
    score = cost_from(metric, max(base, 0.0)) - tile.duals[column]
    count = unsigned(found.counts[row])
    found.scores[row, count], found.targets[row, count] = score, tile.targets[column]
    found.counts[row] += score < found.limit[row]
    if found.counts[row] == found.scores.shape[1]:
        _cut_back(found, row)


@kernel
def _scan(metric: Metric, tile: _Tile, found: _Found) -> None:
    """Offer each query row the targets that may score under its limit.

    The filter compares bases, the squared distances, so that it need not raise them to a power.
    """
    width, like = VECTOR_BYTES // tile.products.itemsize, tile.products[0]
    terms, falls = np.full(_TILE_WIDTH, np.inf, like.dtype), np.zeros(_TILE_WIDTH, like.dtype)
    least, most, largest_term = np.inf, -np.inf, 0.0
    for column in range(len(tile.duals)):
        least, most = min(least, tile.duals[column]), max(most, tile.duals[column])
        largest_term = max(largest_term, abs(tile.terms[column]))
    span = (most - least) or 1.0
    for column in range(len(tile.duals)):
        terms[column], falls[column] = tile.terms[column], (most - tile.duals[column]) / span
    for row in range(len(tile.products)):
        limit = found.limit[row]
        height, slope = _line_above(metric, limit + least, limit + most)
        steepness = slope * span if slope * span < 1 / _FILTER_ROUNDING else 0.0
        room = height - found.terms[row]
        room += _FILTER_ROUNDING * (abs(room) + largest_term + steepness)
        for start in range(0, _TILE_WIDTH, width):
            bases = load_whole(tile.products[row], start) + load_whole(terms, start)
            passed = below(bases + load_whole(falls, start) * steepness, broadcast_like(like, room))
            while passed:
                _offer(metric, tile, found, unsigned(row), unsigned(start + first_lane(passed)))
                passed &= passed - 1


@kernel
def _keep_wanted(found: _Found) -> None:
    for row in range(len(found.counts)):
        _cut_back(found, row)
