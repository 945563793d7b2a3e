"""Find the cheapest arcs between two clouds, in jobs that threads or Dask workers run."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from otexact.compiled.arrays import ConstRealMatrix, Floats, Integers
from otexact.compiled.threads import map_on_threads
from otexact.costs.points.centred import centred
from otexact.costs.points.metric import Metric
from otexact.costs.points.product_scan import CheapestArcs, ScanQuery, scan_products

#: Holds some `shared` data, and returns `function(shared, query, job)` for each job, in order.
Executor = Callable[[Callable[..., Any], Any, Sequence[Any]], list[Any]]
#: Makes an executor that holds the given data.
ExecutorFactory = Callable[[Any], Executor]

# The jobs are the same for any executor, so the results are too.
_ROWS_PER_JOB = 512


def on_threads(threads: int, shared: Any) -> Executor:
    return lambda function, query, jobs: map_on_threads(
        partial(function, shared, query), jobs, threads
    )


class CandidateSearch:
    def __init__(
        self, x: ConstRealMatrix, y: ConstRealMatrix, metric: Metric, make_executor: ExecutorFactory
    ) -> None:
        self.points, self.metric, self._make_executor = (x, y), metric, make_executor

    @cached_property
    def _executor(self) -> Executor:
        return self._make_executor(centred(*self.points))

    def cheapest_arcs(
        self,
        side: int,
        query_rows: Integers,
        targets: Integers,
        duals: Floats,
        wanted: int,
        dtype: type,
        limits: Floats | None = None,
    ) -> CheapestArcs:
        """For each of `query_rows`, its `wanted` arcs to `targets` of least cost minus dual.

        The query rows are sources if `side` is 0, and sinks if it is 1. Only arcs that score under
        a row's entry in `limits` are returned. Targets whose dual is -inf are left out.
        """
        present = np.flatnonzero(duals > -np.inf)
        if self.metric.exponent != 1:
            # The filter is tight where the duals of a tile are close.
            present = present[np.argsort(duals[present], kind="stable")]
        query = ScanQuery(side, targets[present], duals[present], wanted, self.metric, dtype)
        limits = np.full(len(query_rows), np.inf) if limits is None else limits
        starts = range(0, len(query_rows), _ROWS_PER_JOB)
        jobs = [(query_rows[at:][:_ROWS_PER_JOB], limits[at:][:_ROWS_PER_JOB]) for at in starts]
        results = zip(starts, self._executor(scan_products, query, jobs), strict=True)
        parts = (
            CheapestArcs(at + x.query_rows, present[x.targets], x.costs, x.bound)
            for at, x in results
        )
        return CheapestArcs(*map(np.concatenate, zip(*parts, strict=True)))
