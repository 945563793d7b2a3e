"""Euclidean costs between large clouds in many dimensions, priced by a few matrix products.

A *survey* of a row finds its cheapest arcs, which are remembered with their exact costs, and a
bound on all its others. Pricing then looks again only at the rows and columns whose potentials
have outgrown the bounds. What low precision leaves undecided is priced in float64.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from otexact.basis.arcs import Arcs, arcs_between, empty_arcs, group_by_source, join, select
from otexact.basis.potentials import Potentials, measured_from, slacks_of
from otexact.compiled.arrays import Floats, Integers, as_integers
from otexact.costs.base import Coarsening, Cost
from otexact.costs.clusters import GROUP, subsample
from otexact.costs.points.candidate_search import Surveyor
from otexact.costs.points.cost import PointCost, StoredCost
from otexact.costs.points.metric import pair_costs
from otexact.costs.points.product_scan import Answer
from otexact.costs.sampling import evenly
from otexact.costs.sparse import SparseCost

SOURCES, SINKS = 0, 1
# How many arcs a survey keeps for a row, at most for a column, and to find a minimum.
_KEPT_PER_ROW, _KEPT_PER_COLUMN, _KEPT_FOR_MINIMUM = 40, 96, 4
# A sink's guessed potential is the mean of its few best offers, which is steadier than the best.
_AVERAGED = 4
_LANDMARKS = 128
# A coarser problem of no more arcs is solved on its matrix.
_LARGEST_STORED = 2**20
# No survey is made while remembered arcs are violated in more than this share of the rows.
_UNSETTLED = 0.02
# Once a survey would cover this share of the arcs, it covers all, which renews every bound.
_MOST_RESURVEYED = 0.7
# Potentials are raised by this share of themselves, for their rounding and that of the scores.
_ROUNDING = 2.0**-48
# float32 serves if, for most of a few rows, the bound is this far above the best exact score, as
# a share of how far the kept scores reach.
_PROBED_ROWS, _SHARP_ENOUGH = 48, 0.8


class ProductCost(PointCost):
    """Between the `places` of a surveyor's sources and sinks."""

    def __init__(self, surveyor: Surveyor, places: tuple[Integers, Integers], threads: int) -> None:
        self._surveyor, self._places = surveyor, places
        self.metric, self.threads = surveyor.metric, threads
        self.shape, self.axes = (len(places[0]), len(places[1])), surveyor.points[0].shape[1]
        #: Any arc that is not remembered costs at least the sum of its two ends' floors.
        self._remembered = empty_arcs(0)
        self._floors = np.full(self.shape[0], -np.inf), np.zeros(self.shape[1])
        self._dtype: type | None = None

    def _cloud(self, side: int) -> Floats:
        whole, places = self._surveyor.points[side], self._places[side]
        return whole if len(places) == len(whole) else whole[places]

    @cached_property
    def x(self) -> Floats:  # type: ignore[override]
        return self._cloud(SOURCES)

    @cached_property
    def y(self) -> Floats:  # type: ignore[override]
        return self._cloud(SINKS)

    def values(self, rows: Integers, columns: Integers) -> Floats:
        ends = self._places[0][as_integers(rows)], self._places[1][as_integers(columns)]
        return pair_costs(self.metric, *self._surveyor.points, *ends)

    def between(self, rows: Integers, columns: Integers) -> ProductCost:
        places = self._places[0][rows], self._places[1][columns]
        return ProductCost(self._surveyor, places, self.threads)

    def _in_float64(self, rows: Integers, columns: Integers) -> PointCost:
        part = self.between(rows, columns)
        return PointCost(part.x, part.y, self.metric, self.threads)

    def _ask(
        self, side: int, askers: Integers, duals: Floats, wanted: int, limits: Floats | None = None
    ) -> Answer:
        own, targets = self._places[side], self._places[1 - side]
        if self._dtype is None:
            probed = own[evenly(len(own), _PROBED_ROWS)]
            trial = self._surveyor.ask(side, probed, targets, duals, _KEPT_PER_ROW, np.float32)
            self._dtype = np.float32 if _is_sharp(trial, duals) else np.float64
        return self._surveyor.ask(side, own[askers], targets, duals, wanted, self._dtype, limits)

    def _minima(self, side: int, duals: Floats) -> Floats:
        everyone = np.arange(self.shape[side])
        answer = self._ask(side, everyone, _raised(duals), _KEPT_FOR_MINIMUM)
        minima = _least_scores(answer, duals)
        if len(undecided := np.flatnonzero(minima > answer.bound)):
            others = np.arange(len(duals))
            minima[undecided] = (
                self._in_float64(undecided, others).row_minima(duals)
                if side == SOURCES
                else self._in_float64(others, undecided).column_minima(duals)
            )
        return minima

    def row_minima(self, v: Floats) -> Floats:
        return self._minima(SOURCES, v)

    def column_minima(self, u: Floats) -> Floats:
        return self._minima(SINKS, u)

    def _survey_rows(self, rows: Integers, v: Floats) -> Arcs:
        answer = self._ask(SOURCES, rows, v, _KEPT_PER_ROW)
        self._floors[SOURCES][rows] = answer.bound
        return arcs_between(rows[answer.askers], answer.targets, answer.costs, self.shape[0])

    def _survey_columns(
        self, columns: Integers, u: Floats, wanted: int, limits: Floats | None = None
    ) -> tuple[Arcs, Floats]:
        answer = self._ask(SINKS, columns, u, wanted, limits)
        arcs = arcs_between(answer.targets, columns[answer.askers], answer.costs, self.shape[0])
        return arcs, answer.bound

    def _as_sparse(self, arcs: Arcs) -> SparseCost:
        rows, sinks, costs = group_by_source(arcs, self.shape[0])
        columns = sinks.astype(np.int64) - self.shape[0]
        return SparseCost(self.shape, rows.astype(np.int64), columns, costs)

    def shortlist(self, v: Floats, per_row: int) -> Arcs:
        m, n = self.shape
        self._floors = np.empty(m), _raised(v)
        self._remembered = self._survey_rows(np.arange(m), self._floors[SINKS])
        offers = np.bincount(self._remembered.sink, minlength=m + n)[m:]
        if len(shunned := np.flatnonzero(offers < _KEPT_FOR_MINIMUM)):
            u = self._as_sparse(self._remembered).row_minima(v)
            found, _ = self._survey_columns(shunned, u, _KEPT_FOR_MINIMUM)
            self._remembered = join(self._remembered, found)
        return self._as_sparse(self._remembered).shortlist(v, per_row)

    def _violated(self, potentials: Potentials, per_row: int) -> Arcs:
        violated = select(self._remembered, slacks_of(potentials, self._remembered) < 0)
        return self._as_sparse(violated).price(potentials, per_row)

    def _resurvey(self, u: Floats, v: Floats) -> None:
        """Raise the floors to `u` and `v`, wherever the arcs in between are few enough to keep."""
        row_floors, column_floors = self._floors
        rises = v - column_floors
        shift = _cheapest_shift(row_floors - u, rises)
        row_floors, columns = row_floors - shift, np.flatnonzero(rises > shift)
        is_stale = row_floors < u + _ROUNDING * (np.abs(row_floors) + abs(shift))
        if is_stale.mean() + len(columns) / len(v) > _MOST_RESURVEYED:
            is_stale[:], columns = True, columns[:0]
        row_floors[is_stale] = -np.inf
        self._floors = row_floors, v.copy()
        parts = [select(self._remembered, ~is_stale[self._remembered.source])]
        if len(columns):
            # Under a floor that is far above its row's potential, too many arcs would be listed.
            margin = np.median((row_floors - u)[~is_stale]) if not is_stale.all() else 0.0
            np.minimum(row_floors, u + margin, out=row_floors)
            found, bound = self._survey_columns(columns, row_floors, _KEPT_PER_COLUMN, v[columns])
            self._floors[SINKS][columns] = bound
            parts.append(found)
        if is_stale.any():
            parts.append(self._survey_rows(np.flatnonzero(is_stale), v))
        self._remembered = join(*parts)

    def _price_exactly(
        self, rows: Integers, columns: Integers, potentials: Potentials, per_row: int
    ) -> Arcs:
        if not (len(rows) and len(columns)):
            return empty_arcs(0)
        nodes = np.concatenate((rows, self.shape[0] + columns)).astype(np.uint32)
        own = Potentials(potentials.high[nodes], potentials.low[nodes])
        found = self._in_float64(rows, columns).price(own, per_row)
        return Arcs(nodes[found.source], nodes[found.sink], found.cost)

    def price(self, potentials: Potentials, per_row: int) -> Arcs:
        (m, n), violated = self.shape, self._violated(potentials, per_row)
        if len(np.unique(violated.source)) > _UNSETTLED * m:
            return violated
        typical = np.argpartition(potentials.high[:m], m // 2)[m // 2]
        rounded = measured_from(potentials, int(typical))
        u, v = _raised(rounded[:m]), _raised(-rounded[m : m + n])
        self._resurvey(u, v)
        if len((violated := self._violated(potentials, per_row)).cost):
            return violated
        rows, columns = map(np.flatnonzero, (self._floors[SOURCES] < u, self._floors[SINKS] < v))
        return join(
            self._price_exactly(rows, np.arange(n), potentials, per_row),
            self._price_exactly(np.arange(m), columns, potentials, per_row),
        )

    def _thinned(self, side: int, mass: Floats) -> tuple[Integers, Floats]:
        """A subsample that keeps the mass near each of some landmarks, and so that of clusters."""
        others = self._places[1 - side]
        landmarks = others[evenly(len(others), _LANDMARKS)]
        zeros = np.zeros(len(landmarks))
        nearest = self._surveyor.ask(side, self._places[side], landmarks, zeros, 1, np.float32)
        return subsample(mass, np.lexsort((nearest.costs, nearest.targets)), len(mass) // GROUP)

    def coarsen(self, a: Floats, b: Floats) -> Coarsening | None:
        m, n = self.shape
        if m * n <= _LARGEST_STORED:
            return None
        rows, a = self._thinned(SOURCES, a) if 2 * m > n else (np.arange(m), a)
        columns, b = self._thinned(SINKS, b) if 2 * n > m else (np.arange(n), b)
        coarse: Cost = self.between(rows, columns)
        if len(rows) * len(columns) <= _LARGEST_STORED:
            coarse = StoredCost(self._in_float64(rows, columns))

        def lift(u: Floats, v: Floats) -> Floats:
            answer = self.between(rows, np.arange(n))._ask(SINKS, np.arange(n), u, _AVERAGED)
            offers = answer.costs - u[answer.targets]
            return np.bincount(answer.askers, offers) / np.bincount(answer.askers)

        return Coarsening(a, b, coarse, lift)


def _raised(duals: Floats) -> Floats:
    return np.where(duals > 0, 1 + _ROUNDING, 1 - _ROUNDING) * duals


def _least_scores(answer: Answer, duals: Floats) -> Floats:
    least = np.full(len(answer.bound), np.inf)
    np.minimum.at(least, answer.askers, answer.costs - duals[answer.targets])
    return least


def _is_sharp(answer: Answer, duals: Floats) -> bool:
    least, most = _least_scores(answer, duals), np.full(len(answer.bound), -np.inf)
    np.maximum.at(most, answer.askers, answer.costs - duals[answer.targets])
    return bool(np.mean(answer.bound - least > _SHARP_ENOUGH * (most - least)) > _SHARP_ENOUGH)


def _cheapest_shift(margins: Floats, rises: Floats) -> float:
    """The rise that leaves the least to survey: the columns that have risen more, and the rows
    with less margin."""
    shifts = np.sort(rises)
    rows = np.searchsorted(np.sort(margins), shifts) / len(margins)
    columns = 1 - np.searchsorted(shifts, shifts, side="right") / len(shifts)
    return float(shifts[(rows + columns).argmin()])
