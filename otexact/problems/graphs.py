"""Costs that are given as the adjacency matrix of a graph."""

from typing import Any

import numpy as np

from otexact.basis.arcs import Arcs, select
from otexact.basis.potentials import HUGE
from otexact.costs.graph import graph_cost
from otexact.errors import InvalidInputError
from otexact.lazy import scipy
from otexact.problems import checks
from otexact.problems.libraries import is_sparse, untensored
from otexact.problems.matrices import ReadyCost
from otexact.problems.sparse import stored_entries


def shortest_paths(adjacency: Any, is_directed: bool) -> ReadyCost:
    if getattr(adjacency, "requires_grad", False):
        raise InvalidInputError("adjacency has no gradient here; detach it")
    matrix = untensored(adjacency)
    matrix = matrix if is_sparse(matrix) else checks.numbers("adjacency", matrix)
    checks.numbers("adjacency", np.empty(0, matrix.dtype))
    if len(shape := matrix.shape) != 2 or not shape[0] == shape[1] > 0:
        raise InvalidInputError(f"adjacency must be square and not empty, but has shape {shape}")
    checks.require_size("adjacency", *shape)
    return ReadyCost(graph_cost(_arcs_of(matrix), shape[0], is_directed), (adjacency,))


def _arcs_of(matrix: Any) -> Arcs:
    """As in SciPy: the stored entries of a sparse matrix, or the non-zero ones of a dense one."""
    if is_sparse(matrix):
        tails, heads, entries = stored_entries(matrix)
    else:
        (tails, heads), entries = matrix.nonzero(), matrix[matrix != 0]
    # Duplicates add up, which a narrow type could not hold.
    entries = entries if entries.dtype == np.bool_ else entries.astype(np.float64)
    summed = scipy.sparse.csr_array((entries, (tails, heads)), matrix.shape).tocoo()
    arcs = Arcs(summed.row.astype(np.uint32), summed.col.astype(np.uint32), summed.data * 1.0)
    if not (arcs.cost >= 0).all():
        (at,) = checks.first_of(~(arcs.cost >= 0))
        raise InvalidInputError(
            f"adjacency holds {arcs.cost[at]} at [{arcs.source[at]}, {arcs.sink[at]}]; "
            "a length must be a number that is not negative"
        )
    arcs = select(arcs, arcs.cost < np.inf)
    if arcs.cost.max(initial=0.0) > HUGE / (1 + len(arcs.cost)):
        raise InvalidInputError("adjacency holds lengths whose sums overflow; scale them down")
    return arcs
