"""A collection of histograms over one ground cost."""

from __future__ import annotations

import sys
from functools import cached_property
from typing import Any

import numpy as np

from otexact.arrays.kinds import is_sparse
from otexact.arrays.metrics import read_distance
from otexact.arrays.precision import flat_float64
from otexact.compiled.arrays import Floats, Integers
from otexact.costs.dense.selections import Selections
from otexact.engine.reductions.cancelling import MAX_IMBALANCE
from otexact.errors import InvalidInputError
from otexact.geometry.clouds import Clouds
from otexact.geometry.points import shared_points
from otexact.lazy import scipy
from otexact.linear.options import Options
from otexact.linear.weights import Weights
from otexact.problems.pairwise.ground import Ground
from otexact.problems.pairwise.samples import Cloud, CloudSamples, Problems, Samples
from otexact.problems.pairwise.supports import (
    UsedBins,
    between_supports,
    may_skip_empty_bins,
    support_of,
    without_shared_mass,
)
from otexact.routes import takes

# Sparse histograms are made dense about this many bins at a time.
_MAX_DENSE_BINS = 2**22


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
        selections, weights = self._stored
        return self.points_at(selections.bins, coordinates), weights, selections.size

    @cached_property
    def _stored(self) -> tuple[Selections, Floats]:
        rows = self.rows if is_sparse(self.rows) else scipy.sparse.csr_array(self.rows)
        offsets, bins = rows.indptr.astype(np.int64), rows.indices.astype(np.int64)
        return Selections(bins, offsets[:-1], np.diff(offsets)), rows.data

    def support(self, which: Integers) -> UsedBins:
        return support_of(*self._stored, which)

    def _skips_empty_bins(self, others: Histograms, options: Options) -> bool:
        are_sparse = is_sparse(self.rows) and is_sparse(others.rows)
        return are_sparse and may_skip_empty_bins(self.ground, self.rows, others.rows, options)

    def _pairs_per_batch(self, others: Histograms, options: Options) -> int:
        if self._skips_empty_bins(others, options):
            return sys.maxsize
        return 1 + _MAX_DENSE_BINS // max(self.rows.shape[1], others.rows.shape[1])

    def _dense_weights(self, which: Integers) -> Weights:
        rows = self.rows
        if is_sparse(rows):
            distinct, which = np.unique(which, return_inverse=True)
            rows = self.dense(distinct)
        return Weights(flat_float64(rows), which * rows.shape[1], self.sum_error)

    def _problems(
        self, rows: Integers, others: Histograms, columns: Integers, p: float, options: Options
    ) -> Problems:
        if self._skips_empty_bins(others, options):
            x, y = self.support(rows), others.support(columns)
            a = Weights(x.weights, x.places.first, self.sum_error)
            b = Weights(y.weights, y.places.first, others.sum_error)
            is_metric = self.ground.given is not None and self.ground.geometry.is_metric
            if is_metric and options.may_cancel and takes("cancelling"):
                error = max(self.sum_error, others.sum_error, MAX_IMBALANCE)
                left = without_shared_mass(x, y, max(self.sum_error, others.sum_error))
                a, b = (
                    Weights(values, side.places.size.cumsum() - side.places.size, error)
                    for values, side in zip(left, (x, y), strict=True)
                )
            return between_supports(self.ground, x, y, p), a, b
        a, b = self._dense_weights(rows), others._dense_weights(columns)
        if self.ground.given is not None:
            return self.ground.geometry, a, b
        bins = shared_points("bins", np.arange(self.rows.shape[1], dtype=np.float64), len(rows))
        return Clouds(bins, bins, read_distance("euclidean", p)), a, b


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
