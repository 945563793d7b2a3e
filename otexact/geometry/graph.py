"""Costs that are given as the adjacency matrix of a graph."""

import functools
from typing import Any

import numpy as np

from otexact.arrays.backend import Backend, Term
from otexact.arrays.gradients import NoDerivative
from otexact.arrays.kinds import is_sparse
from otexact.arrays.labels import warn_unless_square_alike
from otexact.arrays.sparse import from_entries, stored_entries
from otexact.arrays.validation import (
    first_of,
    from_tensor,
    read_numbers,
    require_real,
    require_size,
)
from otexact.arrays.wide_numbers import to_float64
from otexact.basis.arcs import Arcs, select
from otexact.basis.potentials import HUGE
from otexact.costs.base import Cost
from otexact.costs.graph import graph_cost
from otexact.errors import InvalidInputError
from otexact.geometry.base import SharedCost, UsedArcs
from otexact.lazy import scipy


class Graph(SharedCost):
    """The cost between two nodes is the length of the shortest path between them."""

    name = "adjacency"
    has_same_bins = True

    def __init__(self, adjacency: Any, is_directed: bool) -> None:
        matrix = from_tensor(adjacency)
        if not (is_sparse(matrix) or _is_masked_array(matrix)):
            matrix = read_numbers("adjacency", matrix)
        require_real("adjacency", matrix.dtype)
        if len(shape := matrix.shape) != 2 or not shape[0] == shape[1] > 0:
            raise InvalidInputError(
                f"adjacency must be square and not empty, but has shape {shape}"
            )
        require_size("adjacency", *shape)
        warn_unless_square_alike("adjacency", adjacency)
        self._matrix = matrix
        self._is_directed = is_directed
        self.given = (adjacency,)
        self.sources = self.sinks = shape[0]

    def _build_cost(self, threads: int) -> Cost:
        return graph_cost(_arcs_of(self._matrix), self.sources, self._is_directed)

    def cost_terms(self, backend: Backend, given: tuple[Any, ...], arcs: UsedArcs) -> list[Term]:
        return [NoDerivative(given, "adjacency has no gradient here; detach it")]


def _is_masked_array(matrix: Any) -> bool:
    return type(matrix) is not np.ndarray and isinstance(matrix, np.ma.MaskedArray)


@functools.cache
def _drops_zeros_of_blocks() -> bool:
    """Whether the installed SciPy does. Before 1.18, it takes them for edges of no length."""
    one_way = scipy.sparse.bsr_array(np.array([[0.0, 1.0], [0.0, 0.0]]), blocksize=(2, 2))
    return bool(scipy.sparse.csgraph.dijkstra(one_way)[1, 0] == np.inf)


def _entries_of(matrix: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values of the entries that `scipy.sparse.csgraph` takes for edges."""
    if not is_sparse(matrix):
        is_edge = ~np.ma.getmaskarray(matrix) if _is_masked_array(matrix) else matrix != 0
        tails, heads = is_edge.nonzero()
        return tails, heads, np.asarray(matrix)[is_edge]
    if matrix.format == "dia" or (matrix.format == "bsr" and _drops_zeros_of_blocks()):
        # These formats pad their diagonals or blocks with zeros, so SciPy drops them all.
        tails, heads, entries = stored_entries(matrix)
        return tails[entries != 0], heads[entries != 0], entries[entries != 0]
    if matrix.format == "coo":
        # Repeated entries add up in this format only. In the others they are parallel edges.
        entries = matrix.data if matrix.dtype == np.bool_ else to_float64("adjacency", matrix.data)
        matrix = from_entries(matrix.shape, matrix.row, matrix.col, entries)
    return stored_entries(matrix)


def _arcs_of(matrix: Any) -> Arcs:
    tails, heads, entries = _entries_of(matrix)
    arcs = Arcs(
        tails.astype(np.uint32), heads.astype(np.uint32), to_float64("adjacency", entries).copy()
    )
    if (arcs.cost < 0).any():
        (at,) = first_of(arcs.cost < 0)
        raise InvalidInputError(
            f"adjacency holds {arcs.cost[at]} at [{arcs.source[at]}, {arcs.sink[at]}]; "
            "a length must not be negative"
        )
    arcs = select(arcs, np.isfinite(arcs.cost))
    if arcs.cost.max(initial=0.0) > HUGE / (1 + len(arcs.cost)):
        raise InvalidInputError("adjacency holds lengths whose sums overflow; scale them down")
    return arcs
