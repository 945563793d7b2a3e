"""Cheap lower bounds on transport costs, which let a neighbour search skip most solves."""

from typing import NamedTuple, Protocol

import numpy as np

from otexact.compiled.arrays import Floats, Integers
from otexact.problems.pairwise.samples import Histograms, Samples
from otexact.sklearn.coordinates import Coordinates, coordinates_of

# More of these give tighter but slower bounds. They affect only speed.
_QUANTILES = 32  # slices of equal mass in each projection
_FRAMES = 4  # sets of perpendicular directions
_MAX_DIRECTIONS = 8  # in each frame
# Bounds are lowered by these shares, so that rounding never skips a true neighbour.
_PROJECTION_MARGIN = 1e-9
_RELAXATION_MARGIN = 1e-8
# The cost that stands for an unreachable bin. No sum of such costs overflows.
_MAX_COST = 1e150
# This many samples are summarised and compared at a time, so that they stay in the cache.
_SAMPLES_PER_PART = 256


class Bounds(Protocol):
    """Lower bounds to a fixed set of references, which are summarised once."""

    def __call__(self, query: Samples) -> Floats:
        """Bounds on the distance W_p from a single sample to every reference."""


def bounds_for(references: Samples, p: float) -> Bounds:
    coordinates = coordinates_of(references, p)
    if coordinates is None:
        assert isinstance(references, Histograms)
        return _Relaxations(references, p)
    if coordinates.degree < 1 or references.is_wide:
        return _NoBounds(len(references))
    return _Projections(references, coordinates, p)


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
        costs = self._references.rows @ np.minimum(nearest + ground.geometry.offset, _MAX_COST)
        costs -= _RELAXATION_MARGIN * np.abs(costs)
        return costs if self._p == 1 else costs ** (1 / self._p)


class _Summaries(NamedTuple):
    """Each array has a leading axis for the samples."""

    mass: Floats
    extent: Floats  # the largest coordinate
    mean: Floats
    quantiles: Floats  # (samples, frames, directions, slices)


class _Projections:
    """Transport costs no less than it does between the distributions' projections on a line.

    Squared costs add up over perpendicular lines. On a line, averaging the quantiles in equal
    slices can only shorten the distance, and makes it one between vectors.
    """

    def __init__(self, references: Samples, coordinates: Coordinates, p: float) -> None:
        self._coordinates, self._p = coordinates, p
        points, _ = references.cloud(0, coordinates.sinks)
        self._origin, self._frames = points.mean(axis=0), _frames(points.shape[1])
        firsts = range(_SAMPLES_PER_PART, len(references), _SAMPLES_PER_PART)
        parts = np.split(np.arange(len(references)), firsts)
        self._parts = [self._summarise(references.take(part), coordinates.sinks) for part in parts]

    def _summarise(self, samples: Samples, bins: Floats | None) -> _Summaries:
        points, weights, sizes = samples.atoms(bins)
        points, first = points - self._origin, sizes.cumsum() - sizes
        mass = np.add.reduceat(weights, first)
        weights = weights / mass.repeat(sizes)
        projections = self._frames.reshape(-1, points.shape[1]) @ points.T
        slices = np.stack(
            [_slice_means(projection, weights, sizes) for projection in projections], axis=1
        )
        return _Summaries(
            mass,
            np.maximum.reduceat(np.abs(points).max(axis=1), first),
            np.add.reduceat(weights[:, None] * points, first),
            slices.reshape(len(sizes), *self._frames.shape[:2], _QUANTILES),
        )

    def _lengths(self, query: _Summaries, part: _Summaries) -> Floats:
        gaps = part.quantiles - query.quantiles
        if self._coordinates.degree >= 2:
            gaps = gaps.reshape(len(gaps), len(self._frames), -1)
            lengths = np.sqrt(np.vecdot(gaps, gaps).max(axis=1) / _QUANTILES)
        else:
            lengths = np.abs(gaps).mean(axis=3).max(axis=(1, 2))
        lengths = np.maximum(lengths, np.linalg.norm(part.mean - query.mean, axis=1))
        return lengths * (1 - _PROJECTION_MARGIN) - _PROJECTION_MARGIN * (
            query.extent + part.extent.max()
        )

    def __call__(self, query: Samples) -> Floats:
        if query.is_wide:
            return np.zeros(sum(len(part.mass) for part in self._parts))
        summary = self._summarise(query, self._coordinates.sources)
        degree, error = self._coordinates.degree, self._coordinates.error
        lengths = np.concatenate([self._lengths(summary, part) for part in self._parts]).clip(min=0)
        if error:
            lengths = np.maximum(lengths**degree - error, 0.0) ** (1 / degree)
        return summary.mass ** (1 / self._p) * lengths ** (degree / self._p)


def _slice_means(projection: Floats, weights: Floats, sizes: Integers) -> Floats:
    """(samples, slices): the mean of each equal slice of each sample's mass on a line.

    Every sample has mass 1, so laid end to end, sample k spans the masses from k to k + 1.
    """
    order = np.lexsort((projection, np.arange(len(sizes)).repeat(sizes)))
    passed = np.append(0, weights[order].cumsum())
    moments = np.append(0, (weights * projection)[order].cumsum())
    starts = passed[sizes.cumsum() - sizes]
    levels = starts[:, None] + np.linspace(0, 1, _QUANTILES + 1)
    return np.diff(np.interp(levels, passed, moments)) * _QUANTILES


def _frames(dims: int) -> Floats:
    """(frames, directions, dims): sets of perpendicular unit vectors."""
    if dims == 1:
        return np.ones((1, 1, 1))
    if dims == 2:
        angles = np.pi / 2 * (np.arange(_FRAMES)[:, None] / _FRAMES + np.arange(2))
        return np.stack((np.cos(angles), np.sin(angles)), axis=-1)
    normals = np.random.default_rng(0).normal(size=(_FRAMES, dims, min(dims, _MAX_DIRECTIONS)))
    return np.linalg.qr(normals)[0].transpose(0, 2, 1)
