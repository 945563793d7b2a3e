"""The relaxed bound from a query to many references, from one matrix over their distinct bins.

It is tight where few points are near each other, as among words in many dimensions.
"""

import math
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from otexact.compiled.arrays import Floats, Integers, SingleMatrix
from otexact.compiled.lanes import WIDTH
from otexact.costs.dense.relaxed import RELAXED_ERROR
from otexact.problems.pairwise.ground import Ground
from otexact.problems.pairwise.histograms import Histograms
from otexact.problems.pairwise.samples import Samples
from otexact.problems.pairwise.supports import UsedBins, support_of
from otexact.sklearn.coordinates import Coordinates

# Scaled costs and squared lengths are kept within this factor of 1, and so in float32's range.
_MAX_SCALED = 1e30
# With a unit beyond this factor of 1, the bounds could leave the range of float64.
_MAX_UNIT = 1e240
# Besides its products, a squared length is rounded at most this many times.
_OTHER_ROUNDINGS = 10

# These affect only speed.
_MAX_ENTRIES = 2**23
# For fewer than this share of the references, the matrix has only their own bins.
_MIN_WHOLE_SHARE = 0.25


class _Costs(Protocol):
    """Lower bounds on the costs from the references' bins to a query's, in multiples of `unit`."""

    unit: float

    def between(self, rows: Integers | slice, query: Samples, bins: Integers) -> SingleMatrix: ...


class _GroundCosts:
    def __init__(self, ground: Ground, used: Integers) -> None:
        self._ground, self._used = ground, used
        self.unit = ground.cost.cost_range()[1] or 1.0

    def between(self, rows: Integers | slice, query: Samples, bins: Integers) -> SingleMatrix:
        costs = self._ground.cost.submatrix(bins, self._used[rows]).T
        return np.ascontiguousarray(costs / np.float64(self.unit), np.float32)


class _Products:
    """Squared lengths from one float32 product, each lowered by a bound on its error."""

    def __init__(self, points: Floats, coordinates: Coordinates) -> None:
        self._coordinates, self._centre = coordinates, points.mean(axis=0)
        self._length = float(np.abs(points - self._centre).max()) or 1.0
        self.unit = float(np.float64(self._length) ** coordinates.degree)
        scaled, terms = self._scaled(points)
        self._factors = np.column_stack((scaled, terms, np.ones(len(terms)))).astype(np.float32)

    def _scaled(self, points: Floats) -> tuple[Floats, Floats]:
        """The points, and their lowered squared norms."""
        scaled = (points - self._centre) / self._length
        error = math.expm1((points.shape[1] + _OTHER_ROUNDINGS) * float(np.finfo(np.float32).eps))
        return scaled, np.vecdot(scaled, scaled) * (1 - error) - 1 / _MAX_SCALED

    def between(self, rows: Integers | slice, query: Samples, bins: Integers) -> SingleMatrix:
        scaled, terms = self._scaled(query.points_at(bins, self._coordinates.sources))
        factors = np.column_stack((-2 * scaled, np.ones(len(terms)), terms)).astype(np.float32)
        factors[~(terms < _MAX_SCALED)] = 0.0
        costs = self._factors[rows] @ factors.T
        np.maximum(costs, 0.0, out=costs)
        if self._coordinates.degree != 2:
            costs **= self._coordinates.degree / 2
        return costs if self._coordinates.degree <= 2 else costs.clip(max=_MAX_SCALED)


class RelaxedBounds:
    def __init__(self, references: Samples, coordinates: Coordinates | None, p: float) -> None:
        self._support, self._p = references.support(np.arange(len(references))), p
        self._costs: _Costs
        if coordinates is not None and coordinates.is_tight and not coordinates.error:
            points = references.points_at(self._support.used, coordinates.sinks)
            self._costs = _Products(points, coordinates)
        else:
            assert isinstance(references, Histograms)
            self._costs = _GroundCosts(references.ground, self._support.used)

    def __call__(self, query: Samples, which: Integers, enough: float) -> Floats:
        """Lower bounds on the distance W_p from a single sample to the references `which`.

        No time is spent on raising one that is above `enough`.
        """
        used, places, weights = query.support(np.zeros(1, np.int64))
        # The last bin is repeated with no weight, up to a whole number of SIMD vectors.
        padding = -len(weights) % WIDTH
        bins = used[np.append(places.bins, places.bins[-1:].repeat(padding))]
        weights, sizes = np.append(weights, np.zeros(padding)), self._support.places.size
        is_in_range = 1 / _MAX_UNIT < self._costs.unit < _MAX_UNIT
        if query.is_wide or not is_in_range or len(bins) * sizes[which].max() > _MAX_ENTRIES:
            return np.zeros(len(which))
        parts = []
        with np.errstate(all="ignore"):
            limit = float(np.float64(enough) ** self._p / self._costs.unit)
            for support, items, rows in self._parts(which, len(bins)):
                matrix = self._costs.between(rows, query, bins)
                parts.append(support.relaxed_bounds(items, matrix, weights, limit))
        costs = np.concatenate(parts)
        costs[costs < weights.sum() / _MAX_SCALED] = 0.0
        return (costs * (1 - RELAXED_ERROR)) ** (1 / self._p) * self._costs.unit ** (1 / self._p)

    def _parts(
        self, which: Integers, columns: int
    ) -> Iterator[tuple[UsedBins, Integers, Integers | slice]]:
        """For each matrix: a support, the samples in it, and its bins among all the used ones."""
        used, places, weights = self._support
        if (
            len(which) >= _MIN_WHOLE_SHARE * len(places.size)
            and columns * len(used) <= _MAX_ENTRIES
        ):
            yield self._support, which, slice(None)
            return
        numbers = columns * places.size[which].cumsum() // _MAX_ENTRIES
        for part in np.split(which, np.flatnonzero(np.diff(numbers)) + 1):
            own = support_of(places, weights, part)
            yield own, np.arange(len(part)), own.used
