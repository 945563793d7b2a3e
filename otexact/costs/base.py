"""What a method may ask of a cost."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import Arcs, arcs_between
from otexact.basis.potentials import Potentials
from otexact.basis.rows import Rows
from otexact.compiled.arrays import Floats, Integers
from otexact.compiled.threads import checkpoint
from otexact.costs.duplicates import Representatives
from otexact.costs.grid.lattice import Lattice
from otexact.costs.network import Network
from otexact.costs.profile import Profile, Sampled
from otexact.lazy import scipy

_ENTRIES_PER_STRIP = 2**22


class Coarsening(NamedTuple):
    """A smaller problem. `lift` turns its potentials u and v into a guess at the full one's v."""

    a: Floats
    b: Floats
    cost: Cost
    lift: Callable[[Floats, Floats], Floats]
    #: The nodes that each source and each sink stands for, as rows, where the smaller problem's
    #: plan is a better guide than its potentials alone.
    members: tuple[Integers, Integers] | None = None


class Restriction(NamedTuple):
    """A cost between some `rows` and `columns` of another, in the order that they are listed."""

    rows: Integers
    columns: Integers
    cost: Cost


class DummyCosts(NamedTuple):
    """The costs of the arcs at the dummy nodes. An array is empty if its dummy does not exist."""

    to_sink: Floats  # per source
    from_source: Floats  # per sink
    between: float = np.inf

    def at(self, rows: Integers, columns: Integers) -> DummyCosts:
        to_sink, from_source, between = self
        to_sink = to_sink[rows] if len(to_sink) else to_sink
        return DummyCosts(
            to_sink, from_source[columns] if len(from_source) else from_source, between
        )


class Cost(ABC):
    """The costs of the arcs between m sources and n sinks. An infinite cost forbids its arc."""

    shape: tuple[int, int]
    #: Whether source k and sink k are one point, and the costs are a metric between the points.
    is_metric = False

    @cached_property
    def profile(self) -> Profile:
        return Profile(Sampled(self))

    @property
    def known_magnitude(self) -> float:
        """A close upper bound on the absolute costs, or 0 if finding one would take a pass."""
        return 0.0

    @abstractmethod
    def values(self, rows: Integers, columns: Integers) -> Floats:
        """The cost of each arc (rows[k], columns[k])."""

    @abstractmethod
    def shortlist(self, v: Floats, per_row: int) -> Arcs:
        """About `per_row` arcs of least `cost - v` in each row. It may miss the least."""

    @abstractmethod
    def price(self, potentials: Potentials, per_row: int) -> Arcs:
        """Some of the arcs that violate the potentials. It is empty only if no arc does."""

    @abstractmethod
    def row_minima(self, v: Floats) -> Floats:
        """The least `cost - v` of each row. A column whose v is -inf takes no part."""

    @abstractmethod
    def column_minima(self, u: Floats) -> Floats:
        """The least `cost - u` of each column. A row whose u is -inf takes no part."""

    @abstractmethod
    def restrict(self, rows: Integers, columns: Integers) -> Restriction:
        """The cost between ascending `rows` and `columns`, which it may reorder for locality."""

    def priced_in_one_float(self) -> Cost:
        """The same cost, with any quicker pricing that is possible if potentials may be rounded."""
        return self

    def stored(self, rows: Integers, columns: Integers) -> Restriction:
        """Like `restrict`, but as a matrix in memory, if the cost can be read by rows."""
        return self.restrict(rows, columns)

    def arcs(self, rows: Integers, columns: Integers) -> Arcs:
        return arcs_between(rows, columns, self.values(rows, columns), self.shape[0])

    def cheapest_partners(self) -> tuple[Integers, Integers]:
        """The cheapest column of each row, and the cheapest row of each column."""
        (m, n), columns = self.shape, []
        rows, least = np.zeros(n, np.int64), np.full(n, np.inf)
        for start in range(0, m, height := 1 + _ENTRIES_PER_STRIP // n):
            checkpoint()
            strip = self.rows(start, min(start + height, m))
            columns.append(strip.argmin(axis=1))
            cheaper = np.flatnonzero(strip.min(axis=0) < least)
            best = strip[:, cheaper].argmin(axis=0)
            rows[cheaper], least[cheaper] = start + best, strip[best, cheaper]
        return np.concatenate(columns), rows

    def admissible(self) -> scipy.sparse.csr_array | None:
        """The pattern of the admissible arcs, or None if all are."""
        return None

    def cost_range(self) -> tuple[float, float]:
        """Bounds on the finite costs, as tight as is possible without a pass over them."""
        return -np.inf, np.inf

    def rough_potentials(self, a: Floats, b: Floats) -> tuple[Floats, Floats]:
        """Potentials that are feasible on every arc, found without a pass over the costs."""
        least = self.cost_range()[0]
        return np.full(len(a), least if least < np.inf else 0.0), np.zeros(len(b))

    def rough_sink_potentials(self, a: Floats, b: Floats) -> Floats:
        """A guess at v, for when there is no coarser problem to give one."""
        return np.zeros(self.shape[1])

    def duplicates(self) -> Representatives | None:
        """The sources and the sinks that have identical costs, if merging them would save time."""
        return None

    def has_near_copies(self, a: Floats, b: Floats) -> bool:
        """Whether a sample shows that nearly every source has a cheapest sink of its own, with the
        same mass. Zero potentials are then the best guess."""
        return False

    def listed(self) -> Rows | None:
        """The admissible arcs, if the cost is no more than a list of them."""
        return None

    def network(self) -> Network:
        """A sparse graph whose shortest paths are these costs, if the profile `has_network`."""
        raise NotImplementedError

    def grids(self) -> tuple[Lattice, Lattice] | None:
        """The sources and the sinks, if these costs are the squared distances between two grids."""
        return None

    def unpadded(self) -> tuple[Cost, DummyCosts | None]:
        """The cost between the real nodes, and the costs at any dummy nodes."""
        return self, None

    def coarsen(self, a: Floats, b: Floats) -> Coarsening | None:
        """A smaller problem whose potentials resemble this one's."""
        return None

    def neighbours(self, arcs: Arcs) -> Arcs:
        """`arcs`, and the arcs that differ from them by one step at one end."""
        return arcs

    def submatrix(self, rows: Integers, columns: Integers) -> Floats:
        pairs = np.repeat(rows, len(columns)), np.tile(columns, len(rows))
        return self.values(*pairs).reshape(len(rows), -1)

    def rows(self, start: int, stop: int) -> Floats:
        """Some whole rows as a C-ordered matrix, which the caller must not change."""
        return self.submatrix(np.arange(start, stop), np.arange(self.shape[1]))

    def columns(self, start: int, stop: int) -> Floats:
        """Some whole columns, each as a row of the result, in any memory layout."""
        return self.submatrix(np.arange(self.shape[0]), np.arange(start, stop)).T
