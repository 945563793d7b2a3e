"""Cheap lower bounds on transport costs, which let a neighbour search skip most solves."""

from typing import NamedTuple, Protocol

import numpy as np

from otexact.compiled.arrays import Floats, Integers
from otexact.problems.pairwise.samples import Histograms, Samples
from otexact.sklearn.geometry import Geometry, geometry_of

_QUANTILES = 32
_FRAMES = 4
_MOST_DIRECTIONS = 8
# Bounds are lowered by these shares, so that rounding never skips a true neighbour.
_SAFETY, _RELAXED_SAFETY = 1e-9, 1e-8
# A bin out of reach counts as this dear, which no sum overflows.
_LARGEST_COST = 1e150
# Samples are summarised, and compared, so many at a time: that stays in the cache.
_SAMPLES_PER_PART = 256


class Bounds(Protocol):
    """What is worked out once about some references."""

    def __call__(self, query: Samples) -> Floats:
        """Bounds on the distance W_p from a single sample to every reference."""


def bounds_for(references: Samples, p: float) -> Bounds:
    geometry = geometry_of(references, p)
    if geometry is None:
        assert isinstance(references, Histograms)
        return _Relaxations(references, p)
    if geometry.degree < 1 or references.is_wide:
        return _NoBounds(len(references))
    return _Projections(references, geometry, p)


class _NoBounds:
    def __init__(self, count: int) -> None:
        self._count = count

    def __call__(self, query: Samples) -> Floats:
        return np.zeros(self._count)


class _Relaxations:
    """Each unit of mass must at least reach the other side's nearest bin."""

    def __init__(self, references: Histograms, p: float) -> None:
        self._references, self._p = references, p

    def __call__(self, query: Samples) -> Floats:
        assert isinstance(query, Histograms)
        (weights,), ground = query.dense([0]), self._references.ground
        nearest = ground.cost.column_minima(np.where(weights > 0, 0.0, -np.inf))
        costs = self._references.rows @ np.minimum(nearest + ground.geometry.offset, _LARGEST_COST)
        costs -= _RELAXED_SAFETY * np.abs(costs)
        return costs if self._p == 1 else costs ** (1 / self._p)


class _Summaries(NamedTuple):
    """By sample."""

    mass: Floats
    reach: Floats  # the largest coordinate
    mean: Floats
    quantiles: Floats  # (samples, frames, directions, slices)


class _Projections:
    """Transport costs no less than it does between the distributions' shadows on a line.

    Squared costs add up over perpendicular lines. On a line, averaging the quantiles in equal
    slices can only shorten the distance, and makes it one between vectors.
    """

    def __init__(self, references: Samples, geometry: Geometry, p: float) -> None:
        self._geometry, self._p = geometry, p
        points, _ = references.cloud(0, geometry.sinks)
        self._origin, self._frames = points.mean(axis=0), _frames(points.shape[1])
        firsts = range(_SAMPLES_PER_PART, len(references), _SAMPLES_PER_PART)
        parts = np.split(np.arange(len(references)), firsts)
        self._parts = [self._summarise(references.take(part), geometry.sinks) for part in parts]

    def _summarise(self, samples: Samples, bins: Floats | None) -> _Summaries:
        points, weights, sizes = samples.atoms(bins)
        points, first = points - self._origin, sizes.cumsum() - sizes
        mass = np.add.reduceat(weights, first)
        weights = weights / mass.repeat(sizes)
        shadows = self._frames.reshape(-1, points.shape[1]) @ points.T
        slices = np.stack([_slice_means(shadow, weights, sizes) for shadow in shadows], axis=1)
        return _Summaries(
            mass,
            np.maximum.reduceat(np.abs(points).max(axis=1), first),
            np.add.reduceat(weights[:, None] * points, first),
            slices.reshape(len(sizes), *self._frames.shape[:2], _QUANTILES),
        )

    def _lengths(self, query: _Summaries, part: _Summaries) -> Floats:
        gaps = part.quantiles - query.quantiles
        if self._geometry.degree >= 2:
            gaps = gaps.reshape(len(gaps), len(self._frames), -1)
            lengths = np.sqrt(np.vecdot(gaps, gaps).max(axis=1) / _QUANTILES)
        else:
            lengths = np.abs(gaps).mean(axis=3).max(axis=(1, 2))
        lengths = np.maximum(lengths, np.linalg.norm(part.mean - query.mean, axis=1))
        return lengths * (1 - _SAFETY) - _SAFETY * (query.reach + part.reach.max())

    def __call__(self, query: Samples) -> Floats:
        if query.is_wide:
            return np.zeros(sum(len(part.mass) for part in self._parts))
        summary = self._summarise(query, self._geometry.sources)
        degree, error = self._geometry.degree, self._geometry.error
        lengths = np.concatenate([self._lengths(summary, part) for part in self._parts]).clip(min=0)
        if error:
            lengths = np.maximum(lengths**degree - error, 0.0) ** (1 / degree)
        return summary.mass ** (1 / self._p) * lengths ** (degree / self._p)


def _slice_means(shadow: Floats, weights: Floats, sizes: Integers) -> Floats:
    """(samples, slices): the mean of each equal slice of each sample's mass on a line.

    Every sample has mass 1, so laid end to end, sample k spans the masses from k to k + 1.
    """
    order = np.lexsort((shadow, np.arange(len(sizes)).repeat(sizes)))
    passed = np.append(0, weights[order].cumsum())
    moments = np.append(0, (weights * shadow)[order].cumsum())
    starts = passed[sizes.cumsum() - sizes]
    levels = starts[:, None] + np.linspace(0, 1, _QUANTILES + 1)
    return np.diff(np.interp(levels, passed, moments)) * _QUANTILES


def _frames(axes: int) -> Floats:
    """(frames, directions, axes): sets of perpendicular unit vectors."""
    if axes == 1:
        return np.ones((1, 1, 1))
    if axes == 2:
        angles = np.pi / 2 * (np.arange(_FRAMES)[:, None] / _FRAMES + np.arange(2))
        return np.stack((np.cos(angles), np.sin(angles)), axis=-1)
    normals = np.random.default_rng(0).normal(size=(_FRAMES, axes, min(axes, _MOST_DIRECTIONS)))
    return np.linalg.qr(normals)[0].transpose(0, 2, 1)
