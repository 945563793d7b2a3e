"""Carry values along a plan: each source's mean over the sinks that it sends mass to."""

from typing import Any

import numpy as np

from otexact.arrays.backend import Backend, Gradient
from otexact.arrays.gradients import Entries, Pick
from otexact.arrays.kinds import is_sparse, needs_gradient
from otexact.arrays.libraries import backend_for
from otexact.arrays.node_values import NodeValues
from otexact.arrays.sparse import from_entries
from otexact.arrays.types import Array
from otexact.compiled.arrays import Floats, as_integers
from otexact.engine.flat_batch import add_weighted_rows
from otexact.engine.plan import Plan
from otexact.limits import require_memory


def _as_shares(plan: Plan) -> Plan:
    """With each source's arcs scaled to a total of 1."""
    rows, columns, mass = plan.take(plan.mass > 0)
    return Plan(as_integers(rows), as_integers(columns), mass / np.bincount(rows, mass)[rows])


def means_along(plan: Plan, table: Any, sources: int) -> Floats:
    """`table` is dense or sparse, with a row for each sink. A source with no arc gets NaN."""
    shape, shares = (sources, table.shape[1]), _as_shares(plan)
    require_memory("the table of means", shape, 8, "Pass fewer columns at a time")
    if is_sparse(table):
        means = (from_entries((sources, table.shape[0]), *shares) @ table).toarray()
    else:
        add_weighted_rows(shares, table, means := np.zeros(shape))
    means[np.bincount(shares.rows, minlength=sources) == 0] = np.nan
    return means


def means_of_values(
    plan: Plan, given: Any, values: NodeValues, sources: int, backend: Backend
) -> Array:
    """The flat means of `values`, differentiable in `given`, from which those were read."""
    means = means_along(plan, values.table, sources).ravel()
    if values.are_classes or not needs_gradient(given):
        return backend.array(means)
    (rows, columns, shares), width = _as_shares(plan), values.table.shape[1]
    ends, starts = ((x[:, None] * width + np.arange(width)).ravel() for x in (columns, rows))
    term = Entries([Pick(given, ends)], shares.repeat(width), starts)
    return backend_for(given).attach(means, Gradient([term]))
