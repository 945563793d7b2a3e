"""Costs that are given as the adjacency matrix of a graph."""

from typing import Any

import numpy as np

from otexact.arrays.backend import Backend, Term
from otexact.arrays.gradients import NoDerivative
from otexact.arrays.kinds import is_sparse
from otexact.arrays.sparse import stored_entries
from otexact.arrays.validation import first_of, from_tensor, read_numbers, require_size
from otexact.basis.arcs import Arcs, select
from otexact.basis.potentials import HUGE
from otexact.costs.base import Cost
from otexact.costs.graph import graph_cost
from otexact.errors import InvalidInputError
from otexact.geometry.base import PlanArcs, SharedCost
from otexact.lazy import scipy


class Graph(SharedCost):
    """The cost between two nodes is the length of the shortest path between them."""

    def __init__(self, adjacency: Any, is_directed: bool) -> None:
        matrix = from_tensor(adjacency)
        matrix = matrix if is_sparse(matrix) else read_numbers("adjacency", matrix)
        read_numbers("adjacency", np.empty(0, matrix.dtype))
        if len(shape := matrix.shape) != 2 or not shape[0] == shape[1] > 0:
            raise InvalidInputError(
                f"adjacency must be square and not empty, but has shape {shape}"
            )
        require_size("adjacency", *shape)
        self._matrix = matrix
        self._is_directed = is_directed
        self.given = (adjacency,)
        self.sources = self.sinks = shape[0]

    def _build_cost(self, threads: int) -> Cost:
        return graph_cost(_arcs_of(self._matrix), self.sources, self._is_directed)

    def cost_terms(self, backend: Backend, given: tuple[Any, ...], arcs: PlanArcs) -> list[Term]:
        return [NoDerivative(given, "adjacency has no gradient here; detach it")]


def _arcs_of(matrix: Any) -> Arcs:
    """As in SciPy: the stored entries of a sparse matrix, or the non-zero ones of a dense one."""
    if is_sparse(matrix):
        tails, heads, entries = stored_entries(matrix)
    else:
        (tails, heads), entries = matrix.nonzero(), matrix[matrix != 0]
    # The sum of repeated entries could overflow a narrow type.
    entries = entries if entries.dtype == np.bool_ else entries.astype(np.float64)
    summed = scipy.sparse.csr_array((entries, (tails, heads)), matrix.shape).tocoo()
    arcs = Arcs(summed.row.astype(np.uint32), summed.col.astype(np.uint32), summed.data * 1.0)
    if not (arcs.cost >= 0).all():
        (at,) = first_of(~(arcs.cost >= 0))
        raise InvalidInputError(
            f"adjacency holds {arcs.cost[at]} at [{arcs.source[at]}, {arcs.sink[at]}]; "
            "a length must be a number that is not negative"
        )
    arcs = select(arcs, arcs.cost < np.inf)
    if arcs.cost.max(initial=0.0) > HUGE / (1 + len(arcs.cost)):
        raise InvalidInputError("adjacency holds lengths whose sums overflow; scale them down")
    return arcs
