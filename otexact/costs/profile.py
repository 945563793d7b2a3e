"""What is known of a cost, by which its route is chosen. A wrapped cost passes it on."""

import weakref
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from otexact.compiled.arrays import Floats, Integers
from otexact.costs.dense import probes, swaps
from otexact.costs.sampling import even_sample, irregular_sample


class _Readable(Protocol):
    shape: tuple[int, int]

    def submatrix(self, rows: Integers, columns: Integers) -> Floats: ...

    def rows(self, start: int, stop: int) -> Floats: ...


class Sampled:
    """Facts that a sample of a cost shows. Each is found on first use."""

    def __init__(self, cost: _Readable) -> None:
        # A cycle of references would keep a large matrix in memory after its solve.
        self._cost: _Readable = weakref.proxy(cost)

    @cached_property
    def probe(self) -> Floats:
        """A few rows and columns from all over the matrix."""
        (m, n), side = self._cost.shape, probes.PROBE_SIDE
        return self._cost.submatrix(even_sample(m, side), irregular_sample(n, side))

    @cached_property
    def has_low_rank(self) -> bool:
        """Whether the matrix is nearly of low rank, as between points in few dimensions."""
        return probes.is_of_low_rank(self.probe)

    @cached_property
    def forbidden_share(self) -> float:
        return float(np.isinf(self.probe).mean())

    @cached_property
    def is_irregular(self) -> bool:
        """Whether no arc is forbidden, and most costs tie or they are heavy-tailed or clustered."""
        return not self.forbidden_share and probes.is_irregular(self.probe)

    @cached_property
    def suits_smoothing(self) -> bool:
        """Ask only if the cost `is_stored`."""
        return swaps.suits_smoothing(self._cost.rows(0, self._cost.shape[0]))


class Profile(NamedTuple):
    sampled: Sampled
    #: Whether its rows are read from a matrix in memory.
    is_stored: bool = False
    #: Whether it makes its rows anew from another cost's each time that they are read.
    is_view: bool = False
    #: On a grid: the pixels of both sides, with mass or without.
    pixels: int = 0
    is_sparse: bool = False
    #: Whether the plan that keeps rows and columns in order is optimal for any masses.
    is_monge: bool = False
    #: Whether the `neighbours` of the basis make a better arc list than the cheapest arcs do.
    uses_shielding: bool = False
    #: Whether its costs are the shortest paths in a sparse graph, which `network` gives.
    has_network: bool = False
    #: Whether even `values` needs a shortest-path search for each row.
    needs_path_search: bool = False
    #: Whether it coarsens by its points' places. Otherwise it can only compare its rows.
    pools_points: bool = False
    #: Whether its bins are so many that only those with mass may be compared with all the others.
    has_many_empty_bins: bool = False
    #: The factor by which the cost of unplaced mass rises in each round. Affects only speed.
    artificial_cost_growth: float = 3.0

    def of_rows(self) -> "Profile":
        """That of a cost which is made from this one's rows, and so has none of its geometry."""
        return Profile(self.sampled, self.is_stored, is_view=True)
