"""Maximisation, as the minimisation of a cost with its signs changed."""

import numpy as np

from otexact.compiled.arrays import Floats, Integers
from otexact.costs.base import Cost
from otexact.costs.dense.cost import RowCost, stored_if_small
from otexact.costs.sparse import SparseCost


def negated(cost: Cost) -> Cost:
    """Forbidden arcs stay forbidden."""
    return cost.negated() if isinstance(cost, SparseCost) else stored_if_small(_Negated(cost))


class _Negated(RowCost):
    def __init__(self, original: Cost) -> None:
        self._original, self.shape = original, original.shape
        self.threads = original.threads if isinstance(original, RowCost) else 1

    def rows(self, start: int, stop: int) -> Floats:
        return _flip(self._original.rows(start, stop))

    def submatrix(self, rows: Integers, columns: Integers) -> Floats:
        if isinstance(self._original, RowCost):
            return _flip(self._original.submatrix(rows, columns))
        return super().submatrix(rows, columns)

    def values(self, rows: Integers, columns: Integers) -> Floats:
        return _flip(self._original.values(rows, columns))


def _flip(costs: Floats) -> Floats:
    return np.where(costs < np.inf, -costs, costs)
