"""A matrix of lower bounds on a cloud's costs from a rough product, refined in float64."""

import numpy as np

from otexact.compiled.arrays import (
    ConstIntegers,
    ConstSingleMatrix,
    FlagMatrix,
    Floats,
    Integers,
    Matrix,
)
from otexact.compiled.byte_products import TILE_ROWS
from otexact.compiled.lanes import NARROW_WIDTH, add_square, broadcast_like, load_whole, sum_of
from otexact.compiled.roles import kernel
from otexact.compiled.threads import checkpoint
from otexact.costs.dense.cost import DenseCost
from otexact.costs.points.centred import centred
from otexact.costs.points.differences import is_in_single_range
from otexact.costs.points.metric import Metric, base_between, cost_from, pair_costs, to_powers
from otexact.costs.points.products import SCREEN, SCREEN_ERROR, fill_costs
from otexact.costs.points.rounded import Rounded, rounded
from otexact.costs.points.rounded_products import (
    Panels,
    Queries,
    empty_panels,
    empty_sums,
    fill_panels,
    multiply,
    queries_of,
)

# If the largest cost is below this, or above its inverse, the points need rescaling.
_MIN_COST = 1e-50
# A sum in lanes is rounded once for each vector, and at most this many times more, by this share.
_OTHER_ROUNDINGS = 10
_SINGLE_ROUNDING = 2.0**-23

# The rest affect only speed.
# Refining moves the potentials by about the error of float32, so it covers a few times that.
_REFINED_ERRORS = 3.0
# A bound from bytes is too low by nearly its whole allowance. So refining covers a little more than
# that at first, and only a little once the potentials have taken it in.
_FIRST_REFINED_ALLOWANCES = 1.1
_LATER_REFINED_ALLOWANCES = 0.2
# An entry whose slack is more than this many of its source's allowances will seldom be used.
_MAX_TIGHT_ALLOWANCES = 0.15
# If more of the entries need refining, a more precise product is quicker.
_MAX_REFINED_SHARE = 0.1
_MAX_REFINED_SHARE_OF_BYTES = 0.2
_TERMS_PER_CALL = 2**30
# The panels of this many sinks stay in the second cache.
_SINKS_PER_CALL = 128


class ScreenedCost(DenseCost):
    """No entry is above its true cost, and those that `is_exact` flags are equal to it."""

    _max_refined_share = _MAX_REFINED_SHARE

    def __init__(self, x: Floats, y: Floats, metric: Metric, threads: int) -> None:
        self._x, self._y, self._metric = x, y, metric
        self._bounds = np.empty((len(x), len(y)))
        self._fill()
        self.is_exact = np.zeros(self._bounds.shape, np.bool_)
        super().__init__(self._bounds, threads)

    def _fill(self) -> None:
        lowered = self._metric._replace(scale=self._metric.scale * (1 - SCREEN_ERROR))
        fill_costs(lowered, self._x, self._y, SCREEN, self._bounds)

    def is_usable(self) -> bool:
        """False if a coordinate is not finite, or the points need rescaling."""
        return bool(_MIN_COST < self._bounds.max() < 1 / _MIN_COST)

    def _limits(self, u: Floats, v: Floats) -> tuple[Floats, Floats]:
        """An entry is refined if it is at most the sum of its two limits."""
        factor = 1 + _REFINED_ERRORS * SCREEN_ERROR * self._metric.exponent
        return factor * u, factor * v

    def refine(self, u: Floats, v: Floats) -> bool:
        """Compute the nearly tight entries exactly. Returns False if there are too many."""
        near = np.empty(int(self._max_refined_share * self._bounds.size) + 1, np.int64)
        if (count := _list_near(self._bounds, self.is_exact, *self._limits(u, v), near)) < 0:
            return False
        for start in range(0, count, length := 1 + _TERMS_PER_CALL // self._x.shape[1]):
            checkpoint()
            self._refine_at(*np.divmod(near[:count][start : start + length], self.shape[1]), u, v)
        return True

    def _refine_at(self, rows: Integers, columns: Integers, u: Floats, v: Floats) -> None:
        self._bounds[rows, columns] = pair_costs(self._metric, self._x, self._y, rows, columns)
        self.is_exact[rows, columns] = True


class ByteScreenedCost(ScreenedCost):
    """Its bounds come from a product in 8 bits."""

    _max_refined_share = _MAX_REFINED_SHARE_OF_BYTES

    def _fill(self) -> None:
        with np.errstate(all="ignore"):
            x, y = centred(self._x, self._y)
            if not _MIN_COST < x.unit < 1 / _MIN_COST or not np.isfinite(
                x.terms.sum() + y.terms.sum()
            ):
                self._bounds[:] = np.nan
                return
        of_x, of_y = both = rounded(x, y)
        rows, columns = np.arange(len(self._x)), np.arange(len(self._y))
        terms = x.less(rows, of_x.errors, np.float32), y.less(columns, of_y.errors, np.float32)
        metric = self._metric._replace(scale=self._metric.scale * x.unit**2)
        queries, panels = queries_of(of_x, rows), empty_panels(of_y, _SINKS_PER_CALL)
        for first in range(0, len(columns), _SINKS_PER_CALL):
            checkpoint()
            part = columns[first : first + _SINKS_PER_CALL]
            _write_bounds(metric, queries, of_y, part, panels, terms, self._bounds)
        # The allowances are for the squared distances, so they are scaled by the cost's slope.
        least = np.sort(self._bounds.min(axis=1))[len(rows) // 2] ** (1 / metric.exponent)
        base = least + metric.scale * (of_x.errors.mean() + of_y.errors.mean())
        slope = metric.scale * metric.exponent * base ** (metric.exponent - 1)
        self._allowances = [slope * side.errors for side in both]

    def _limits(self, u: Floats, v: Floats) -> tuple[Floats, Floats]:
        share = _LATER_REFINED_ALLOWANCES if self.is_exact.any() else _FIRST_REFINED_ALLOWANCES
        return u + share * self._allowances[0], v + share * self._allowances[1]

    def _refine_at(self, rows: Integers, columns: Integers, u: Floats, v: Floats) -> None:
        """Most of these entries are far from tight, and float32 shows that twice as soon."""
        if self._x.dtype == np.float32 and not self.is_exact.any():
            slacks = self._bounds[rows, columns] - u[rows] - v[columns]
            is_far = slacks > _MAX_TIGHT_ALLOWANCES * self._allowances[0][rows]
            far = rows[is_far], columns[is_far]
            _raise_bounds(self._metric, self._x, self._y, *far, self._bounds)
            rows, columns = rows[~is_far], columns[~is_far]
        super()._refine_at(rows, columns, u, v)


@kernel
def _write_bounds(
    metric: Metric,
    queries: Queries,
    sinks: Rounded,
    columns: ConstIntegers,
    panels: Panels,
    terms: tuple[Floats, Floats],
    bounds: Matrix,
) -> None:
    """Fill some consecutive `columns`. `panels` is scratch."""
    sums, products = empty_sums(panels), np.empty((TILE_ROWS, len(panels.scales)), np.float32)
    fill_panels(sinks, columns, panels)
    of_sinks = terms[1][columns[0] :]
    for top in range(0, len(bounds), TILE_ROWS):
        multiply(queries, top, panels, len(columns), sums, products)
        for row in range(top, min(top + TILE_ROWS, len(bounds))):
            bases, own = bounds[row, columns[0] :][: len(columns)], products[row - top]
            for at in range(len(bases)):
                bases[at] = max(terms[0][row] + of_sinks[at] + own[at], 0.0)
            to_powers(metric, bases)


@kernel
def _raise_bounds(
    metric: Metric,
    x: ConstSingleMatrix,
    y: ConstSingleMatrix,
    rows: Integers,
    columns: Integers,
    bounds: Matrix,
) -> None:
    """Raise some entries to what differences in float32 prove."""
    factor = 1 - (x.shape[1] / NARROW_WIDTH + _OTHER_ROUNDINGS) * _SINGLE_ROUNDING
    whole = x.shape[1] - x.shape[1] % NARROW_WIDTH
    for arc in range(len(rows)):
        source, sink, sums = x[rows[arc]], y[columns[arc]], broadcast_like(x, 0.0)
        for start in range(0, whole, NARROW_WIDTH):
            sums = add_square(sums, load_whole(source, start) - load_whole(sink, start))
        base = sum_of(sums) + base_between(metric, source[whole:], sink[whole:])
        if is_in_single_range(base):
            cost = cost_from(metric, factor * base)
            bounds[rows[arc], columns[arc]] = max(bounds[rows[arc], columns[arc]], cost)


@kernel
def _list_near(bounds: Matrix, is_exact: FlagMatrix, u: Floats, v: Floats, near: Integers) -> int:
    """List the places of the inexact entries up to u + v. Counts them; -1 if they do not fit."""
    count = 0
    for row in range(len(u)):
        for column in range(len(v)):
            if bounds[row, column] <= u[row] + v[column] and not is_exact[row, column]:
                if count == len(near):
                    return -1
                near[count], count = row * len(v) + column, count + 1
    return count
