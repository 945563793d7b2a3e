"""Collections of distributions: histograms over one ground cost, or point clouds."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from otexact.compiled.arrays import Floats, Integers
from otexact.engine.flat_batch import Wanted, ranges
from otexact.errors import InvalidInputError
from otexact.problems import offsets
from otexact.problems.batch import Batch
from otexact.problems.clouds import Clouds, Points, shared_points
from otexact.problems.costs import Costs
from otexact.problems.ground import Ground
from otexact.problems.libraries import is_sparse
from otexact.problems.road import solve_all
from otexact.problems.settings import Settings
from otexact.problems.weights import DOUBLE_ROUNDING, Weights, flat

Cloud = tuple[Floats, Floats]
# Sparse histograms are written out about this many bins at a time.
_MOST_DENSE_BINS = 2**22


class Samples(ABC):
    """Distributions that have been checked, with their positions `names` in the user's input."""

    names: Integers
    #: Whether the points have more digits than float64 holds.
    is_wide = False

    def __len__(self) -> int:
        return len(self.names)

    @abstractmethod
    def take(self, which: Integers) -> Samples: ...

    def on(self, ground: Ground) -> Samples:
        """The same samples under another ground cost, if they have one."""
        return self

    @abstractmethod
    def plain(self) -> Any:
        """Arrays from which `samples_from` makes these samples again."""

    @abstractmethod
    def cloud(self, k: int, coordinates: Floats | None) -> Cloud:
        """The points and weights of a sample. Histograms need their bins' `coordinates`."""

    @abstractmethod
    def atoms(self, coordinates: Floats | None) -> tuple[Floats, Floats, Integers]:
        """The points and the weights of every `cloud` in turn, and how many each has."""

    @abstractmethod
    def _weights(self, which: Integers) -> Weights: ...

    @abstractmethod
    def _costs(self, rows: Integers, others: Any, columns: Integers, p: float) -> Costs: ...

    def _pairs_per_batch(self) -> int:
        return sys.maxsize

    def distances(
        self, rows: Integers, others: Samples, columns: Integers, p: float, settings: Settings
    ) -> Floats:
        """W_p from each sample `rows[k]` to the sample `columns[k]` of `others`."""
        found, step = np.empty(len(rows)), min(self._pairs_per_batch(), others._pairs_per_batch())
        for part in (slice(first, first + step) for first in range(0, len(rows), step)):
            batch = self._batch(rows[part], others, columns[part], p, settings)
            found[part] = solve_all(batch, Wanted()).roots(p)
        return found

    def _batch(
        self, rows: Integers, others: Samples, columns: Integers, p: float, settings: Settings
    ) -> Batch:
        def naming(error: ValueError, item: int) -> ValueError:
            error.args = (
                f"rows {self.names[rows[item]]} and {others.names[columns[item]]}: {error}",
            )
            return error

        costs = self._costs(rows, others, columns, p)
        a = self._weights(rows)
        b = others._weights(columns)
        batch = Batch(costs, a, b, settings, len(rows), naming)
        batch.unbalanced_hint = "Use normalize=True"
        return batch


class Histograms(Samples):
    def __init__(self, rows: Any, ground: Ground, names: Integers, rounding: float) -> None:
        self.rows, self.ground, self.names, self._rounding = rows, ground, names, rounding

    def take(self, which: Integers) -> Histograms:
        return Histograms(self.rows[which], self.ground, self.names[which], self._rounding)

    def on(self, ground: Ground) -> Histograms:
        return Histograms(self.rows, ground, self.names, self._rounding)

    def plain(self) -> Any:
        return self.rows

    def dense(self, which: Any) -> Floats:
        return self.rows[which].toarray() if is_sparse(self.rows) else self.rows[which]

    def cloud(self, k: int, coordinates: Floats | None) -> Cloud:
        assert coordinates is not None
        (weights,) = self.dense([k])
        return coordinates[weights > 0], weights[weights > 0]

    def atoms(self, coordinates: Floats | None) -> tuple[Floats, Floats, Integers]:
        assert coordinates is not None
        if is_sparse(self.rows):
            return coordinates[self.rows.indices], self.rows.data, np.diff(self.rows.indptr)
        has_mass = self.rows > 0
        return coordinates[has_mass.nonzero()[1]], self.rows[has_mass], has_mass.sum(axis=1)

    def _pairs_per_batch(self) -> int:
        return 1 + _MOST_DENSE_BINS // self.rows.shape[1]

    def _weights(self, which: Integers) -> Weights:
        rows = self.rows
        if is_sparse(rows):
            distinct, which = np.unique(which, return_inverse=True)
            rows = self.dense(distinct)
        return Weights(flat(rows), which * rows.shape[1], self._rounding)

    def _costs(self, rows: Integers, others: Histograms, columns: Integers, p: float) -> Costs:
        if self.ground.given is not None:
            return self.ground.costs
        bins = shared_points("bins", np.arange(self.rows.shape[1], dtype=np.float64), len(rows))
        return Clouds(bins, bins, "euclidean", p)


class CloudSamples(Samples):
    """`mass` has the weight of each of `points.values`."""

    def __init__(self, points: Points, mass: Floats, names: Integers) -> None:
        self.points, self._mass, self.names = points, mass, names
        self.is_wide = offsets.is_wide(points.values)

    def take(self, which: Integers) -> CloudSamples:
        size = self.points.size[which]
        kept = ranges(self.points.first[which], size)
        points = Points(self.points.values[kept], size.cumsum() - size, size)
        return CloudSamples(points, self._mass[kept], self.names[which])

    def plain(self) -> list[Cloud]:
        return [(self.points.of(k), self._mass_of(k)) for k in range(len(self))]

    def _mass_of(self, k: int) -> Floats:
        return self._mass[self.points.first[k] :][: self.points.size[k]]

    def cloud(self, k: int, coordinates: Floats | None) -> Cloud:
        return offsets.rounded("X", self.points.of(k)), self._mass_of(k)

    def atoms(self, coordinates: Floats | None) -> tuple[Floats, Floats, Integers]:
        return self.points.values, self._mass, self.points.size

    def _weights(self, which: Integers) -> Weights:
        return Weights(flat(self._mass), self.points.first[which], DOUBLE_ROUNDING)

    def _costs(self, rows: Integers, others: CloudSamples, columns: Integers, p: float) -> Costs:
        return Clouds(self.points.take(rows), others.points.take(columns), "euclidean", p)


def require_comparable(X: Samples, Y: Samples, p: float) -> None:
    def describe(samples: Samples) -> str:
        if isinstance(samples, CloudSamples):
            return f"clouds in {samples.points.values.shape[1]} dimensions"
        assert isinstance(samples, Histograms)
        return "histograms" + (
            f" of {samples.rows.shape[1]} bins" if samples.ground.given is None else ""
        )

    if describe(X) != describe(Y):
        raise InvalidInputError(f"cannot compare {describe(X)} with {describe(Y)}")
    if isinstance(X, Histograms) and p != 1 and X.ground.least < 0:
        raise InvalidInputError(f"ground holds negative costs, which have no root for p = {p:g}")
