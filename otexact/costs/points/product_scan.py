"""Find each point's cheapest arcs by matrix products in low precision, with a bound on the rest.

With each cloud centred on its own, a squared distance is a term of each point less twice their
inner product. A sum of d products, in any order, errs by at most about d u |x| |y|, where u is the
unit roundoff. That is taken off the terms, so every screened cost is a true lower bound.
Products of bytes have a bound of their own, and are scanned while they are in the first cache.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import Arcs, empty_arcs, put_arc
from otexact.compiled.arrays import (
    ConstFloats,
    ConstIndices,
    ConstIntegers,
    ConstRealMatrix,
    Floats,
    IndexMatrix,
    Indices,
    Integers,
    Matrix,
    WorkingMatrix,
    unsigned,
)
from otexact.compiled.byte_products import TILE_ROWS
from otexact.compiled.lanes import VECTOR_BYTES, below, broadcast_like, first_lane, load_whole
from otexact.compiled.roles import builder, kernel, step
from otexact.compiled.threads import checkpoint
from otexact.costs.picking import Candidates, keep_best
from otexact.costs.points.centred import Centred
from otexact.costs.points.metric import MAX_COST, Metric, cost_from, pair_costs
from otexact.costs.points.rounded import Rounded, can_multiply
from otexact.costs.points.rounded_products import (
    Panels,
    Queries,
    empty_panels,
    empty_sums,
    fill_panels,
    multiply,
    queries_of,
)

#: A tile of products stays in the second cache. Its width is a whole number of vectors.
TILE_WIDTH = 256
# The filter is evaluated in the working precision, and allows this share of its terms for that.
_FILTER_ROUNDING = 2.0**-20
# A cost that is recovered from its score is lowered by this share of the two terms.
_SCORE_ROUNDING = 2.0**-50

# These affect only speed.
# After a share of the targets, a row keeps this many times that share of its wanted arcs, and a
# few more. Its limit then falls early, and seldom too far.
_EARLY_KEPT_FACTOR = 1.2
_EARLY_KEPT_SPARE = 4
# One call multiplies about this many bytes for each query row.
_BYTES_PER_CALL = 2**23


class Scanned(NamedTuple):
    """The two clouds, as every job reads them."""

    centred: tuple[Centred, Centred]
    rounded: tuple[Rounded, Rounded] | None


class ScanQuery(NamedTuple):
    """Asks for about `wanted` arcs to `targets` of least cost minus dual, for each query row.

    Each tile of the targets should be a fair sample of them.
    """

    side: int  # 0 if the query rows are sources, 1 if they are sinks
    targets: Integers
    labels: Indices  # per target
    duals: Floats  # likewise
    wanted: int
    exact: int  # how many of a row's best arcs get their exact costs
    metric: Metric
    dtype: type  # of the products


class Job(NamedTuple):
    rows: Integers
    labels: Indices
    limits: Floats  # the score that each row's arcs must beat


class CheapestArcs(NamedTuple):
    """Arcs from the labels of query rows, in their order, to those of targets. For any other arc,
    cost minus dual is at least `bound`."""

    exact: Arcs
    bounded: Arcs  # whose costs are lower bounds
    bound: Floats  # per query row


class _Found(NamedTuple):
    """Per query row: its candidates so far, and a `limit` that no other target scores under."""

    scores: Matrix
    targets: IndexMatrix
    counts: Integers
    limit: Floats
    terms: Floats
    wanted: int


class _Targets(NamedTuple):
    metric: Metric  # in the clouds' unit
    indices: ConstIntegers
    terms: ConstFloats
    duals: ConstFloats


class _Tile(NamedTuple):
    """The targets from `first` on, as the filter reads them."""

    first: int
    terms: Floats  # in the working precision, and padded with inf
    falls: Floats  # of the duals from their greatest, as shares of their range
    least: float
    most: float
    largest_term: float
    kept: int  # how many candidates a row keeps at this point


def scan_products(clouds: Scanned, query: ScanQuery, job: Job) -> CheapestArcs:
    """Answer `query` for the job's rows."""
    (query_rows, labels, limits), (side, targets, _, duals, wanted, exact, metric, dtype) = (
        job,
        query,
    )
    own, others, count = clouds.centred[side], clouds.centred[1 - side], len(query_rows)
    scores, indices = (
        np.empty((count, 2 * wanted + 1)),
        np.empty((count, 2 * wanted + 1), np.uint32),
    )
    found = _Found(
        scores, indices, np.zeros(count, np.int64), limits.copy(), np.empty(count), wanted
    )
    scaled = metric._replace(scale=metric.scale * own.unit**2)
    if dtype is np.int8 and clouds.rounded is not None and can_multiply(clouds.rounded[side]):
        left, right = clouds.rounded[side], clouds.rounded[1 - side]
        found.terms[:] = own.less(query_rows, left.errors[query_rows], np.float32)
        terms = others.less(targets, right.errors[targets], np.float32)
        _scan_in_bytes(
            queries_of(left, query_rows), right, _Targets(scaled, targets, terms, duals), found
        )
    else:
        dtype = np.float32 if dtype is np.int8 else dtype
        found.terms[:], terms = (
            own.lower_terms(query_rows, dtype),
            others.lower_terms(targets, dtype),
        )
        rows: Matrix = np.empty((count, own.points.shape[1]), dtype)
        _centre(own.points, query_rows, own.centre, -2 / own.unit, rows)
        _scan_in_floats(rows, others, _Targets(scaled, targets, terms, duals), found)
    best = empty_arcs(_keep_wanted(found, exact))
    rest = empty_arcs(int(found.counts.sum()) - len(best.cost))
    _list_found(found, (labels, query.labels), duals, exact, best, rest)
    costs = pair_costs(
        metric, own.points, others.points, query_rows[best.source], targets[best.sink]
    )
    return CheapestArcs(
        Arcs(labels[best.source], query.labels[best.sink], costs), rest, found.limit
    )


def _scan_in_floats(rows: Matrix, others: Centred, targets: _Targets, found: _Found) -> None:
    right: Matrix = np.zeros((TILE_WIDTH, rows.shape[1]), rows.dtype)
    products: Matrix = np.empty((len(rows), TILE_WIDTH), rows.dtype)
    for first in range(0, len(targets.indices), TILE_WIDTH):
        checkpoint()
        chosen = targets.indices[first : first + TILE_WIDTH]
        _centre(others.points, chosen, others.centre, 1 / others.unit, right)
        np.matmul(rows, right.T, out=products)
        _scan_tile(products, targets, first, found)


def _scan_in_bytes(queries: Queries, others: Rounded, targets: _Targets, found: _Found) -> None:
    panels = empty_panels(others, TILE_WIDTH)
    length = TILE_WIDTH * (1 + _BYTES_PER_CALL // panels.words.nbytes)
    for first in range(0, len(targets.indices), length):
        checkpoint()
        _scan_tiles(queries, others, panels, targets, (first, first + length), found)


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
def _cut_back(found: _Found, row: int, kept: int) -> None:
    """Keep the best candidates, and lower the limit to the best of the others."""
    count = found.counts[row]
    candidates = Candidates(found.scores[row], found.targets[row])
    found.counts[row] = keep_best(candidates, count, kept, row)
    for at in range(kept, count):
        found.limit[row] = min(found.limit[row], candidates.score[unsigned(at)])


@builder
def _tile_at(targets: _Targets, first: int, wanted: int, like: Floats) -> _Tile:
    terms, falls = np.full(TILE_WIDTH, np.inf, like.dtype), np.zeros(TILE_WIDTH, like.dtype)
    duals, own = targets.duals[first : first + TILE_WIDTH], targets.terms[first:]
    least, most, largest_term = np.inf, -np.inf, 0.0
    for column in range(len(duals)):
        least, most = min(least, duals[column]), max(most, duals[column])
        largest_term = max(largest_term, abs(own[column]))
    for column in range(len(duals)):
        terms[column], falls[column] = own[column], (most - duals[column]) / (most - least or 1.0)
    share = _EARLY_KEPT_FACTOR * (first + len(duals)) / len(targets.duals)
    kept = min(_EARLY_KEPT_SPARE + int(share * wanted), wanted)
    return _Tile(first, terms, falls, least, most, largest_term, kept)


@step
def _scan_row(products: Floats, targets: _Targets, tile: _Tile, found: _Found, row: int) -> None:
    """Offer a query row the targets that may score under its limit. `products` holds minus twice
    the inner products.

    The filter compares bases, the squared distances, so that it need not raise them to a power.
    """
    metric, span, limit = targets.metric, tile.most - tile.least or 1.0, np.nan
    steepness = room = 0.0
    for start in range(0, TILE_WIDTH, VECTOR_BYTES // products.itemsize):
        if limit != found.limit[row]:
            limit = found.limit[row]
            height, slope = _line_above(metric, limit + tile.least, limit + tile.most)
            steepness = slope * span if slope * span < 1 / _FILTER_ROUNDING else 0.0
            room = height - found.terms[row]
            room += _FILTER_ROUNDING * (abs(room) + tile.largest_term + steepness)
        bases = load_whole(products, start) + load_whole(tile.terms, start)
        bases = bases + load_whole(tile.falls, start) * steepness
        passed = below(bases, broadcast_like(products, room))
        while passed:
            column, passed = start + first_lane(passed), passed & (passed - 1)
            target, count = unsigned(tile.first + column), unsigned(found.counts[row])
            base = found.terms[row] + targets.terms[target] + products[unsigned(column)]
            score = cost_from(metric, max(base, 0.0)) - targets.duals[target]
            found.scores[row, count], found.targets[row, count] = score, target
            found.counts[row] += score < found.limit[row]
            if found.counts[row] > 2 * tile.kept:
                _cut_back(found, row, tile.kept)


@kernel
def _scan_tile(products: WorkingMatrix, targets: _Targets, first: int, found: _Found) -> None:
    tile = _tile_at(targets, first, found.wanted, products[0])
    for row in range(len(products)):
        _scan_row(products[row], targets, tile, found, unsigned(row))


@kernel
def _scan_tiles(
    queries: Queries,
    others: Rounded,
    panels: Panels,
    targets: _Targets,
    part: tuple[int, int],
    found: _Found,
) -> None:
    """Multiply and scan the targets in the range `part`. `panels` is scratch."""
    sums, products = empty_sums(panels), np.empty((TILE_ROWS, TILE_WIDTH), np.float32)
    for first in range(part[0], min(part[1], len(targets.indices)), TILE_WIDTH):
        chosen = targets.indices[first : first + TILE_WIDTH]
        fill_panels(others, chosen, panels)
        tile = _tile_at(targets, first, found.wanted, products[0])
        for top in range(0, len(found.counts), TILE_ROWS):
            multiply(queries, top, panels, len(chosen), sums, products)
            for row in range(top, min(top + TILE_ROWS, len(found.counts))):
                _scan_row(products[row - top], targets, tile, found, unsigned(row))


@kernel
def _keep_wanted(found: _Found, exact: int) -> int:
    """Cut each row back, with its `exact` best candidates first. Counts those."""
    total = 0
    for row in range(len(found.counts)):
        _cut_back(found, row, found.wanted)
        candidates = Candidates(found.scores[row], found.targets[row])
        total += keep_best(candidates, found.counts[row], exact, row)
    return total


@kernel
def _list_found(
    found: _Found,
    labels: tuple[ConstIndices, ConstIndices],
    duals: ConstFloats,
    exact: int,
    best: Arcs,
    rest: Arcs,
) -> None:
    """Write each row's `best` candidates by their places, and the `rest` by their labels."""
    in_best = in_rest = 0
    for row in range(len(found.counts)):
        for at in range(found.counts[row]):
            score, target = found.scores[row, at], found.targets[row, at]
            cost = score + duals[target] - _SCORE_ROUNDING * (abs(score) + abs(duals[target]))
            if at < exact:
                put_arc(best, in_best, row, target, cost)
                in_best += 1
            else:
                put_arc(rest, in_rest, labels[0][row], labels[1][target], cost)
                in_rest += 1
