"""Maximisation, as the minimisation of a cost with its signs changed."""

import numpy as np

from otexact.compiled.arrays import ConstRealMatrix, Floats, Integers
from otexact.compiled.roles import kernel
from otexact.costs.base import Cost
from otexact.costs.dense.cost import RowCost
from otexact.costs.duplicates import Representatives
from otexact.costs.sparse import SparseCost


def negated(cost: Cost, threads: int = 1) -> Cost:
    """Forbidden arcs stay forbidden."""
    if isinstance(cost, _Negated):
        return cost.original
    return cost.negated() if isinstance(cost, SparseCost) else _Negated(cost, threads)


class _Negated(RowCost):
    def __init__(self, original: Cost, threads: int) -> None:
        self.original, self.shape, self.threads = original, original.shape, threads
        has_many_empty_bins = original.profile.has_many_empty_bins
        self.profile = original.profile.of_rows()._replace(has_many_empty_bins=has_many_empty_bins)

    def rows(self, start: int, stop: int) -> Floats:
        return flipped(self.original.rows(start, stop))

    def submatrix(self, rows: Integers, columns: Integers) -> Floats:
        return flipped(self.original.submatrix(rows, columns))

    def values(self, rows: Integers, columns: Integers) -> Floats:
        return flipped(self.original.values(rows, columns))

    def cost_range(self) -> tuple[float, float]:
        least, most = self.original.cost_range()
        return -most, -least

    def duplicates(self) -> Representatives | None:
        return self.original.duplicates()


def flipped(costs: Floats) -> Floats:
    """A copy in float64, with the signs of the finite costs changed."""
    copy = np.empty(costs.shape)
    _flip(costs.reshape(1, -1), copy.ravel())
    return copy


@kernel
def _flip(costs: ConstRealMatrix, copy: Floats) -> None:
    for at in range(len(copy)):
        copy[at] = -costs[0, at] if abs(costs[0, at]) < np.inf else costs[0, at]
