"""Price a large matrix from a cache of each row's cheapest arcs, as `costs.bounds` describes."""

from functools import partial
from typing import cast

import numpy as np

from otexact.basis.arcs import Arcs, empty_arcs, select
from otexact.basis.potentials import Potentials
from otexact.compiled.arrays import Floats, Integers
from otexact.compiled.threads import checkpoint, map_on_threads
from otexact.costs.base import Cost
from otexact.costs.bounds import ROUNDING_SHARE, cheapest_shift, upper_duals
from otexact.costs.dense import row_cache
from otexact.costs.dense.cost import RowCost, Submatrix
from otexact.costs.padded import PaddedCost

# All of these affect only speed.
# An arc takes this many times as long to read in a column as in a row.
_COLUMN_EFFORT = 8.0
# The matrix is not read while the cache has more violated arcs than this for each row.
_MIN_VIOLATED_PER_ROW = 0.05
# The cache is given up if more than this share of the rows have more tight arcs than it holds.
_MAX_TIED_SHARE = 0.2


class _CachedPricer:
    """Stands in for a cost's `shortlist` and `price` throughout one solve."""

    def __init__(self, cost: RowCost) -> None:
        self._cost, self.shape, self.profile = cost, cost.shape, cost.profile
        self._cache = row_cache.empty_cache(cost.shape[0])
        self._column_bounds = np.zeros(cost.shape[1])
        self._has_given_up = False

    def shortlist(self, v: Floats, per_row: int) -> Arcs:
        self._column_bounds = v.copy()
        return self._cost.collect(partial(row_cache.shortlist_block, self._cache), v, per_row)

    def price(self, potentials: Potentials, per_row: int) -> Arcs:
        (m, n), violated = self._cost.shape, self._violated_in_cache(potentials)
        if len(violated.cost) > _MIN_VIOLATED_PER_ROW * m:
            return violated
        if not self._has_given_up:
            unproved = self._renew(*upper_duals(potentials, m, n))
            violated = self._violated_in_cache(potentials)
            if len(violated.cost) or not len(unproved):
                return violated
            if len(unproved) <= _MAX_TIED_SHARE * m:
                return self._price_rows(unproved, potentials, per_row)
            self._has_given_up = True
        return self._cost.price(potentials, per_row)

    def _violated_in_cache(self, potentials: Potentials) -> Arcs:
        found = empty_arcs(int(self._cache.counts.sum()))
        return select(found, slice(row_cache.list_violated(self._cache, potentials, found)))

    def _renew(self, u: Floats, v: Floats) -> Integers:
        """Raise the bounds to `u` and `v`. Returns the rows for which that fails."""
        bounds, rises = self._cache.bounds, v - self._column_bounds
        shift = cheapest_shift(bounds - u, rises, _COLUMN_EFFORT)
        rounding = ROUNDING_SHARE * (np.abs(u) + np.abs(v).max() + np.abs(rises).max())
        bounds -= shift + rounding
        bounds[~(bounds >= u + rounding)] = -np.inf
        self._column_bounds, risen = v, np.flatnonzero(rises > shift)
        cost, height = self._cost, self._cost.block_height()

        def renew_block(first: int) -> None:
            checkpoint()
            if len(risen):
                rows = first + np.flatnonzero(bounds[first : first + height] > -np.inf)
                row_cache.add_columns(cost.submatrix(rows, risen), rows, risen, v, self._cache)
            if len(rows := first + np.flatnonzero(bounds[first : first + height] == -np.inf)):
                row_cache.rescan(*cost.locate_rows(rows), rows, u, v, self._cache)

        map_on_threads(renew_block, range(0, len(u), height), self._cost.threads)
        return np.flatnonzero(~(bounds >= u + rounding))

    def _price_rows(self, rows: Integers, potentials: Potentials, per_row: int) -> Arcs:
        m, n = self._cost.shape
        nodes = np.concatenate((rows, np.arange(m, m + n))).astype(np.uint32)
        own = Potentials(potentials.high[nodes], potentials.low[nodes])
        found = Submatrix(self._cost, rows, np.arange(n)).price(own, per_row)
        return Arcs(nodes[found.source], nodes[found.sink], found.cost)


def cached_pricer(cost: Cost) -> Cost:
    """For a cost that `is_stored`. Only its `shortlist` and `price` may be called."""
    real, dummies = cost.unpadded()
    pricer = cast(Cost, _CachedPricer(cast(RowCost, real)))
    return pricer if dummies is None else PaddedCost(pricer, dummies)
