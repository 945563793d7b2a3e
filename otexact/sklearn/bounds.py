"""Cheap lower bounds on transport costs, which let a neighbour search skip most solves."""

from collections.abc import Callable

import numpy as np

from otexact.compiled.arrays import (
    Floats,
)
from otexact.problems.distributions import Cloud, Histograms, Samples
from otexact.sklearn.geometry import Geometry, geometry_of

_QUANTILES = 32
_FRAMES = 4
_MOST_DIRECTIONS = 8
# Bounds are lowered by this share, so that rounding never skips a true neighbour.
_SAFETY, _RELAXED_SAFETY = 1e-9, 1e-8
# A bin out of reach counts as this dear, which no sum overflows.
_LARGEST_COST = 1e150


def lower_bounds(queries: Samples, references: Samples, p: float) -> Callable[[int], Floats]:
    """A function from a query's number to bounds on its distance W_p to every reference."""
    geometry = geometry_of(references, p)
    if geometry is None:
        assert isinstance(queries, Histograms) and isinstance(references, Histograms)
        return _Relaxations(queries, references, p)
    if geometry.degree < 1:
        return lambda query: np.zeros(len(references))
    return _Projections(queries, references, geometry, p)


class _Relaxations:
    """Each unit of mass must at least reach the other side's nearest bin."""

    def __init__(self, queries: Histograms, references: Histograms, p: float) -> None:
        self._queries, self._references, self._p = queries, references, p

    def __call__(self, query: int) -> Floats:
        (weights,) = self._queries.dense([query])
        nearest = self._queries.ground.cost.column_minima(np.where(weights > 0, 0.0, -np.inf))
        costs = self._references.rows @ np.minimum(nearest, _LARGEST_COST)
        costs -= _RELAXED_SAFETY * np.abs(costs)
        return costs if self._p == 1 else costs ** (1 / self._p)


class _Projections:
    """Transport costs no less than it does between the distributions' shadows on a line.

    Squared costs add up over perpendicular lines. On a line, averaging the quantiles in equal
    slices can only shorten the distance, and makes it one between vectors.
    """

    def __init__(self, queries: Samples, references: Samples, geometry: Geometry, p: float) -> None:
        self._geometry, self._p = geometry, p
        points, _ = references.cloud(0, geometry.sinks)
        self._origin, self._frames = points.mean(axis=0), _frames(points.shape[1])
        self._queries = self._summaries(queries, geometry.sources)
        self._references = self._summaries(references, geometry.sinks)

    def _summaries(self, samples: Samples, bins: Floats | None) -> tuple[Floats, ...]:
        summaries = (self._summary(samples.cloud(k, bins)) for k in range(len(samples)))
        return tuple(map(np.array, zip(*summaries, strict=True)))

    def _summary(self, cloud: Cloud) -> tuple[float, float, Floats, Floats]:
        """A cloud's mass, reach, mean, and quantiles by (frames, directions, slices)."""
        points, weights = cloud[0] - self._origin, cloud[1] / cloud[1].sum()
        levels, slices = np.linspace(0, 1, _QUANTILES + 1), []
        for shadow in self._frames.reshape(-1, points.shape[1]) @ points.T:
            order = np.argsort(shadow)
            passed, moments = (
                np.append(0, np.cumsum(x[order])) for x in (weights, weights * shadow)
            )
            slices.append(np.diff(np.interp(levels, passed, moments)) * _QUANTILES)
        quantiles = np.reshape(slices, (*self._frames.shape[:2], _QUANTILES))
        return cloud[1].sum(), np.abs(points).max(), weights @ points, quantiles

    def __call__(self, query: int) -> Floats:
        mass, reach, mean, quantiles = (x[query] for x in self._queries)
        _, reaches, means, all_quantiles = self._references
        gaps, (_, _, degree, error) = all_quantiles - quantiles, self._geometry
        if degree >= 2:
            lengths = np.sqrt(np.einsum("nfdq,nfdq->nf", gaps, gaps).max(axis=1) / _QUANTILES)
        else:
            lengths = np.abs(gaps).mean(axis=3).max(axis=(1, 2))
        lengths = np.maximum(lengths, np.linalg.norm(means - mean, axis=1))
        lengths = np.maximum(lengths * (1 - _SAFETY) - _SAFETY * (reach + reaches), 0.0)
        if error:
            lengths = np.maximum(lengths**degree - error, 0.0) ** (1 / degree)
        return mass ** (1 / self._p) * lengths ** (degree / self._p)


def _frames(axes: int) -> Floats:
    """(frames, directions, axes): sets of perpendicular unit vectors."""
    if axes == 1:
        return np.ones((1, 1, 1))
    if axes == 2:
        angles = np.pi / 2 * (np.arange(_FRAMES)[:, None] / _FRAMES + np.arange(2))
        return np.stack((np.cos(angles), np.sin(angles)), axis=-1)
    normals = np.random.default_rng(0).normal(size=(_FRAMES, axes, min(axes, _MOST_DIRECTIONS)))
    return np.linalg.qr(normals)[0].transpose(0, 2, 1)
