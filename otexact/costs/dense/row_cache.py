"""The cheapest arcs of each row of a matrix, and a bound on the others: see `costs.bounds`."""

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import Arcs, put_arc
from otexact.basis.potentials import Potentials, slack
from otexact.compiled.arrays import ConstRealMatrix, Floats, IndexMatrix, Integers, Matrix, unsigned
from otexact.compiled.roles import kernel, step
from otexact.costs.dense.scan import READ_AHEAD, Block, cheapest_in_row, collect_under, list_row
from otexact.costs.picking import (
    Candidates,
    ColumnBest,
    empty_candidates,
    first_candidates,
    keep_best,
    worst_of,
)

# These affect only speed. The first scan of a row keeps at least _MIN_KEPT arcs.
_MIN_KEPT = 24
_MAX_KEPT = 48
# A later scan reaches this share as far above the row's potential as the first did.
_MARGIN_SHARE = 0.7


class RowCache(NamedTuple):
    """Row i has cached `counts[i]` arcs. Each of its others has `cost - v >= bounds[i]`, but for
    rounding, under the `v` that it was last renewed with."""

    columns: IndexMatrix
    costs: Matrix
    counts: Integers
    bounds: Floats
    margins: Floats  # per row: how far above its potential a later scan reaches


def empty_cache(rows: int) -> RowCache:
    columns, costs = np.empty((rows, _MAX_KEPT), np.uint32), np.empty((rows, _MAX_KEPT))
    return RowCache(
        columns, costs, np.zeros(rows, np.int64), np.full(rows, -np.inf), np.zeros(rows)
    )


@step
def _keep(
    row: Floats, source: int, candidates: Candidates, count: int, bound: float, cache: RowCache
) -> None:
    """Fill a row's cache anew, from the best of the `count` candidates that are under `bound`."""
    if count > _MAX_KEPT:
        count = keep_best(candidates, count, _MAX_KEPT, source)
        bound = worst_of(candidates, 0, count)
    for at in range(count):
        column = candidates.column[at]
        cache.columns[source, at], cache.costs[source, at] = column, row[column]
    cache.counts[source], cache.bounds[source] = count, bound


@kernel
def shortlist_block(
    cache: RowCache, block: Block, v: Floats, per_row: int, found: Arcs, best: ColumnBest
) -> int:
    """Like `scan.shortlist_block`, but it also fills the cache."""
    candidates, count = empty_candidates(len(v)), 0
    for at in range(len(block.costs)):
        source = block.first_row + at
        found_in_row, bound = cheapest_in_row(block.costs[at], v, _MIN_KEPT, source, candidates)
        _keep(block.costs[at], source, candidates, found_in_row, bound, cache)
        for score in candidates.score[: cache.counts[source]]:
            margin = _MARGIN_SHARE * (cache.bounds[source] - score)
            cache.margins[source] = max(cache.margins[source], margin)
        kept = keep_best(candidates, cache.counts[source], per_row, source)
        count = list_row(block, at, first_candidates(candidates, kept), found, count, best)
    return count


@kernel
def add_columns(
    costs: ConstRealMatrix, rows: Integers, columns: Integers, v: Floats, cache: RowCache
) -> None:
    """Cache the arcs of a submatrix that are under their rows' bounds. A row that has no room for
    them gets the bound -inf."""
    for row in range(len(rows)):
        source = rows[row]
        for place in range(len(columns)):
            column = columns[place]
            if costs[row, place] - v[unsigned(column)] < cache.bounds[source]:
                count, at = cache.counts[source], 0
                while at < count and cache.columns[source, at] != column:
                    at += 1
                if at == _MAX_KEPT:
                    cache.bounds[source] = -np.inf
                    break
                cache.columns[source, at], cache.costs[source, at] = column, costs[row, place]
                cache.counts[source] = max(count, at + 1)


@kernel
def rescan(
    costs: ConstRealMatrix, places: Integers, rows: Integers, u: Floats, v: Floats, cache: RowCache
) -> None:
    """Fill the caches of some `rows` anew. They lie at these `places` in `costs`."""
    candidates = empty_candidates(len(v))
    for at in range(len(rows)):
        row, bound = costs[places[at]], u[rows[at]] + cache.margins[rows[at]]
        count = collect_under(row, v, bound, 0, READ_AHEAD, candidates)
        _keep(row, rows[at], candidates, count, bound, cache)


@kernel
def list_violated(cache: RowCache, potentials: Potentials, found: Arcs) -> int:
    """Write the cached arcs that are violated, and count them."""
    sources, count = len(cache.counts), 0
    for source in range(sources):
        for at in range(cache.counts[source]):
            sink, cost = sources + cache.columns[source, at], cache.costs[source, at]
            if slack(potentials, source, sink, cost) < 0:
                put_arc(found, count, source, sink, cost)
                count += 1
    return count
