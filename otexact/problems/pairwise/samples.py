"""Collections of distributions: histograms over one ground cost, or point clouds."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from otexact.arrays.kinds import is_sparse
from otexact.arrays.metrics import Distance, read_distance
from otexact.arrays.precision import DOUBLE, flat_float64
from otexact.arrays.wide_numbers import is_wide, to_float64
from otexact.compiled.arrays import Floats, Integers
from otexact.engine.flat_batch import Wanted, ranges
from otexact.errors import InvalidInputError
from otexact.geometry.base import Geometry
from otexact.geometry.clouds import Clouds
from otexact.geometry.grid_cost import GridCost, axes_of
from otexact.geometry.points import Points, shared_points
from otexact.linear.batch import Batch
from otexact.linear.dispatch import solve_all
from otexact.linear.options import Options
from otexact.linear.weights import Weights
from otexact.problems.pairwise.ground import Ground

Cloud = tuple[Floats, Floats]
# Sparse histograms are made dense about this many bins at a time.
_MAX_DENSE_BINS = 2**22
# Sparse images with at most this many arcs for each pixel are solved as clouds. Affects only speed.
_MAX_ARCS_PER_PIXEL = 16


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
    def _weights(self, which: Integers) -> Weights: ...

    @abstractmethod
    def _geometry(self, rows: Integers, others: Any, columns: Integers, p: float) -> Geometry: ...

    def _pairs_per_batch(self) -> int:
        return sys.maxsize

    def distances(
        self, rows: Integers, others: Samples, columns: Integers, p: float, options: Options
    ) -> Floats:
        """W_p from each sample `rows[k]` to the sample `columns[k]` of `others`."""
        found, step = np.empty(len(rows)), min(self._pairs_per_batch(), others._pairs_per_batch())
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

        geometry = self._geometry(rows, others, columns, p)
        a = self._weights(rows)
        b = others._weights(columns)
        batch = Batch(geometry, a, b, options, len(rows), naming)
        batch.unbalanced_hint = "Use normalize=True"
        return batch


class Histograms(Samples):
    def __init__(self, rows: Any, ground: Ground, names: Integers, sum_error: float) -> None:
        self.rows = rows
        self.ground = ground
        self.names = names
        self.sum_error = sum_error

    def take(self, which: Integers) -> Histograms:
        return Histograms(self.rows[which], self.ground, self.names[which], self.sum_error)

    def on(self, ground: Ground) -> Histograms:
        return Histograms(self.rows, ground, self.names, self.sum_error)

    def plain(self) -> Any:
        return self.rows

    def dense(self, which: Any) -> Floats:
        return self.rows[which].toarray() if is_sparse(self.rows) else self.rows[which]

    def cloud(self, k: int, coordinates: Floats | None) -> Cloud:
        assert coordinates is not None
        points, weights, _ = self.take(np.array([k])).atoms(coordinates)
        return points[weights > 0], weights[weights > 0]

    def atoms(self, coordinates: Floats | None) -> tuple[Floats, Floats, Integers]:
        assert coordinates is not None
        if is_sparse(self.rows):
            return coordinates[self.rows.indices], self.rows.data, np.diff(self.rows.indptr)
        has_mass = self.rows > 0
        return coordinates[has_mass.nonzero()[1]], self.rows[has_mass], has_mass.sum(axis=1)

    def distances(
        self, rows: Integers, others: Samples, columns: Integers, p: float, options: Options
    ) -> Floats:
        assert isinstance(others, Histograms)
        if not self._suits_clouds(others, options):
            return super().distances(rows, others, columns, p, options)
        (sources, rows), (sinks, columns) = self._as_clouds(rows, 0), others._as_clouds(columns, 1)
        return sources.distances(rows, sinks, columns, p, options)

    def _suits_clouds(self, others: Histograms, options: Options) -> bool:
        """Whether to solve between the stored entries only, as points, so that the empty bins take
        no time."""
        if not (is_sparse(self.rows) and is_sparse(others.rows)):
            return False
        # A start has a potential for each bin, and unequal prices can send mass to an empty one.
        has_start = options.warm_start is not None or options.potentials_init is not None
        if has_start or len(set(options.tv_prices or ())) > 1:
            return False
        if not isinstance(self.ground.given, GridCost):
            return self.ground.given is None
        m, n = (side.rows.nnz / len(side) for side in (self, others))
        return m * n <= _MAX_ARCS_PER_PIXEL * self.rows.shape[1]

    def _as_clouds(self, which: Integers, side: int) -> tuple[CloudSamples, Integers]:
        """The samples `which` and the place of each. They are sources if `side` is 0."""
        distinct, places = np.unique(which, return_inverse=True)
        rows, grid = self.rows[distinct], self.ground.given
        if grid is None:
            values, fixed = rows.indices[:, None].astype(np.float64), None
        else:
            axes = axes_of(grid)[side]
            pixels = np.unravel_index(rows.indices, [len(axis) for axis in axes])
            values = np.column_stack([axis[at] for axis, at in zip(axes, pixels, strict=True)])
            fixed = read_distance(grid.metric)
        offsets = rows.indptr.astype(np.int64)
        points = Points(values, offsets[:-1], np.diff(offsets))
        clouds = CloudSamples(points, rows.data, self.names[distinct], "euclidean")
        clouds.distance, clouds.sum_error = fixed, self.sum_error
        return clouds, places

    def _pairs_per_batch(self) -> int:
        return 1 + _MAX_DENSE_BINS // self.rows.shape[1]

    def _weights(self, which: Integers) -> Weights:
        rows = self.rows
        if is_sparse(rows):
            distinct, which = np.unique(which, return_inverse=True)
            rows = self.dense(distinct)
        return Weights(flat_float64(rows), which * rows.shape[1], self.sum_error)

    def _geometry(
        self, rows: Integers, others: Histograms, columns: Integers, p: float
    ) -> Geometry:
        if self.ground.given is not None:
            return self.ground.geometry
        bins = shared_points("bins", np.arange(self.rows.shape[1], dtype=np.float64), len(rows))
        return Clouds(bins, bins, read_distance("euclidean", p))


class CloudSamples(Samples):
    """`mass` has the weight of each of `points.values`."""

    #: The cost, if it is not `metric` to the power p.
    distance: Distance | None = None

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

    def _weights(self, which: Integers) -> Weights:
        return Weights(flat_float64(self._mass), self.points.first[which], self.sum_error)

    def _geometry(
        self, rows: Integers, others: CloudSamples, columns: Integers, p: float
    ) -> Geometry:
        distance = self.distance or read_distance(self.metric, p)
        return Clouds(self.points.take(rows), others.points.take(columns), distance)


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
