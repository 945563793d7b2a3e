"""A collection of distributions, and its simplest kind: point clouds."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from otexact.arrays.metrics import read_distance
from otexact.arrays.precision import DOUBLE, flat_float64
from otexact.arrays.wide_numbers import is_wide, to_float64
from otexact.compiled.arrays import Floats, Integers
from otexact.costs.dense.selections import Selections
from otexact.costs.duplicates import representatives_of_points
from otexact.engine.flat_batch import Wanted, ranges
from otexact.errors import InvalidInputError
from otexact.geometry.base import Geometry
from otexact.geometry.clouds import Clouds
from otexact.geometry.points import Points
from otexact.linear.batch import Batch
from otexact.linear.dispatch import solve_all
from otexact.linear.options import Options
from otexact.linear.weights import Weights
from otexact.problems.pairwise.ground import Ground
from otexact.problems.pairwise.supports import UsedBins, support_of

Cloud = tuple[Floats, Floats]
#: The costs of some pairs, and the weights of their two sides.
Problems = tuple[Geometry, Weights, Weights]


class Samples(ABC):
    """Checked distributions. `names` holds the row of each in the user's input, for errors."""

    names: Integers
    #: Whether the points have more digits than float64 holds.
    is_wide = False
    #: By how much, relatively, the totals of their weights can be off.
    sum_error = DOUBLE.sum_error

    def __len__(self) -> int:
        return len(self.names)

    @abstractmethod
    def take(self, which: Integers) -> Samples: ...

    def on(self, ground: Ground) -> Samples:
        """The same samples under another ground cost, if they have one."""
        return self

    @abstractmethod
    def plain(self) -> Any:
        """Plain arrays from which `samples_from` makes these samples again."""

    @abstractmethod
    def cloud(self, k: int, coordinates: Floats | None) -> Cloud:
        """The points and weights of a sample. Histograms need their bins' `coordinates`."""

    @abstractmethod
    def atoms(self, coordinates: Floats | None) -> tuple[Floats, Floats, Integers]:
        """The points and the weights of every sample in turn, and how many points each has."""

    @abstractmethod
    def support(self, which: Integers) -> UsedBins:
        """For clouds, a bin is a distinct point."""

    def points_at(self, bins: Integers, coordinates: Floats | None) -> Floats:
        """Where some bins of a `support` lie."""
        assert coordinates is not None
        return coordinates[bins].astype(np.float64, copy=False)

    @abstractmethod
    def _problems(
        self, rows: Integers, others: Any, columns: Integers, p: float, options: Options
    ) -> Problems: ...

    def _pairs_per_batch(self, others: Any, options: Options) -> int:
        return sys.maxsize

    def distances(
        self, rows: Integers, others: Samples, columns: Integers, p: float, options: Options
    ) -> Floats:
        """W_p from each sample `rows[k]` to the sample `columns[k]` of `others`."""
        found, step = np.empty(len(rows)), self._pairs_per_batch(others, options)
        for part in (slice(first, first + step) for first in range(0, len(rows), step)):
            batch = self._batch(rows[part], others, columns[part], p, options)
            solutions = solve_all(batch, Wanted())
            if p != 1 and (solutions.values() < 0).any():
                raise InvalidInputError(
                    f"the metric gives negative costs, which have no root for p = {p:g}"
                )
            found[part] = solutions.roots(p)
        return found

    def _batch(
        self, rows: Integers, others: Samples, columns: Integers, p: float, options: Options
    ) -> Batch:
        def naming(error: ValueError, item: int) -> ValueError:
            error.args = (
                f"rows {self.names[rows[item]]} and {others.names[columns[item]]}: {error}",
            )
            return error

        batch = Batch(
            *self._problems(rows, others, columns, p, options), options, len(rows), naming
        )
        batch.unbalanced_hint = "Use normalize=True"
        return batch


class CloudSamples(Samples):
    """`mass` has the weight of each of `points.values`."""

    def __init__(self, points: Points, mass: Floats, names: Integers, metric: Any) -> None:
        self.points = points
        self.names = names
        self.metric = metric
        self._mass = mass
        self.is_wide = is_wide(points.values)

    def take(self, which: Integers) -> CloudSamples:
        size = self.points.size[which]
        kept = ranges(self.points.first[which], size)
        points = Points(self.points.values[kept], size.cumsum() - size, size)
        return CloudSamples(points, self._mass[kept], self.names[which], self.metric)

    def plain(self) -> list[Cloud]:
        return [(self.points.of(k), self._mass_of(k)) for k in range(len(self))]

    def _mass_of(self, k: int) -> Floats:
        return self._mass[self.points.first[k] :][: self.points.size[k]]

    def cloud(self, k: int, coordinates: Floats | None) -> Cloud:
        return to_float64("X", self.points.of(k)), self._mass_of(k)

    def atoms(self, coordinates: Floats | None) -> tuple[Floats, Floats, Integers]:
        return self.points.values, self._mass, self.points.size

    @cached_property
    def _selections(self) -> Selections:
        values, first, size, _ = self.points
        return Selections(representatives_of_points(values), first, size)

    def support(self, which: Integers) -> UsedBins:
        return support_of(self._selections, self._mass, which)

    def points_at(self, bins: Integers, coordinates: Floats | None) -> Floats:
        return self.points.values[bins]

    def _weights(self, which: Integers) -> Weights:
        return Weights(flat_float64(self._mass), self.points.first[which], self.sum_error)

    def _problems(
        self, rows: Integers, others: CloudSamples, columns: Integers, p: float, options: Options
    ) -> Problems:
        x, y = self.points.take(rows), others.points.take(columns)
        clouds = Clouds(x, y, read_distance(self.metric, p))
        return clouds, self._weights(rows), others._weights(columns)
