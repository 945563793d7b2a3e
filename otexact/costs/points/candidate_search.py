"""Find the cheapest arcs between two clouds, in jobs that threads or Dask workers run."""

from collections.abc import Callable, Sequence
from functools import cache, cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from otexact.basis.arcs import join
from otexact.compiled.arrays import ConstRealMatrix, Floats, Indices, Integers
from otexact.compiled.threads import map_on_threads
from otexact.costs.points.centred import centred
from otexact.costs.points.metric import Metric
from otexact.costs.points.product_scan import (
    TILE_WIDTH,
    CheapestArcs,
    Job,
    Scanned,
    ScanQuery,
    scan_products,
)
from otexact.costs.points.rounded import rounded
from otexact.costs.sampling import GOLDEN

#: Holds some `shared` data, and returns `function(shared, query, job)` for each job, in order.
Executor = Callable[[Callable[..., Any], Any, Sequence[Any]], list[Any]]
#: Makes an executor that holds the given data.
ExecutorFactory = Callable[[Any], Executor]

# The jobs are the same for any executor, so the results are too. Each has whole tiles of bytes.
_ROWS_PER_JOB = 504


def on_threads(threads: int, shared: Any) -> Executor:
    return lambda function, query, jobs: map_on_threads(
        partial(function, shared, query), jobs, threads
    )


class Effort(NamedTuple):
    """A scan keeps about `wanted` arcs a row, and gives the best `exact` their exact costs."""

    dtype: type
    wanted: int
    exact: int


class Nodes(NamedTuple):
    """Some points of a cloud, and the numbers that arcs give them."""

    points: Integers
    labels: Indices


def numbered(points: Integers, first: int = 0) -> Nodes:
    return Nodes(points, np.arange(first, first + len(points), dtype=np.uint32))


def _shuffled(count: int) -> Integers:
    return np.argsort((np.arange(count) * GOLDEN + 0.5) % 1)


class CandidateSearch:
    """If it `has_bytes`, an effort may ask for products in `np.int8`."""

    def __init__(
        self,
        points: tuple[ConstRealMatrix, ConstRealMatrix],
        metric: Metric,
        make_executor: ExecutorFactory,
        has_bytes: bool,
    ) -> None:
        self.points, self.metric, self._make_executor = points, metric, make_executor
        self.has_bytes = has_bytes
        self._shuffled = cache(_shuffled)

    @cached_property
    def _executor(self) -> Executor:
        clouds = centred(*self.points)
        return self._make_executor(Scanned(clouds, rounded(*clouds) if self.has_bytes else None))

    def _in_scan_order(self, duals: Floats) -> Integers:
        """The targets that take part. In their own order, each tile might beat all before it."""
        present = np.flatnonzero(duals > -np.inf)
        if self.metric.exponent == 1:
            return present[self._shuffled(len(present))]
        # Under a power, the filter is tight only where the duals of a tile are close.
        present = present[np.argsort(duals[present], kind="stable")]
        tiles = present[len(present) % TILE_WIDTH :].reshape(-1, TILE_WIDTH)
        return np.append(tiles[_shuffled(len(tiles))], present[: len(present) % TILE_WIDTH])

    def cheapest_arcs(
        self,
        side: int,
        queries: Nodes,
        targets: Nodes,
        duals: Floats,
        effort: Effort,
        limits: Floats | None = None,
    ) -> CheapestArcs:
        """For each of `queries`, its arcs to `targets` of least cost minus dual.

        The queries are sources if `side` is 0, and sinks if it is 1. Only arcs that score under a
        query's entry in `limits` are returned. Targets whose dual is -inf are left out.
        """
        order, (dtype, wanted, exact) = self._in_scan_order(duals), effort
        by_target = (x[order] for x in (*targets, duals))
        query = ScanQuery._make((side, *by_target, wanted, exact, self.metric, dtype))
        limits = np.full(len(queries.points), np.inf) if limits is None else limits
        starts = range(0, len(limits), _ROWS_PER_JOB)
        jobs = [Job._make(x[at:][:_ROWS_PER_JOB] for x in (*queries, limits)) for at in starts]
        best, rest, bounds = zip(*self._executor(scan_products, query, jobs), strict=True)
        return CheapestArcs(join(*best), join(*rest), np.concatenate(bounds))
