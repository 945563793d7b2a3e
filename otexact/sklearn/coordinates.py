"""Where the bins of a ground cost lie in Euclidean space, if they do."""

import math
from typing import Any, NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.costs.grid.lattice import Lattice
from otexact.costs.points.cost import CloudCost
from otexact.costs.points.metric import Metric, degree_of
from otexact.geometry.grid_cost import GridCost, axes_of
from otexact.geometry.point_cost import Bins, PointCost, bins_of
from otexact.problems.pairwise.histograms import Histograms
from otexact.problems.pairwise.samples import Samples

# Coordinates are recovered from a matrix only up to these sizes.
_MAX_EMBEDDED_BINS = 4096
_MAX_DIMS = 64
# The squares of costs beyond this could overflow.
_MAX_COST = 1e100
# Dimensions are added until they explain all but this share of the largest squared distance.
_MAX_RESIDUAL = 1e-6
# The coordinates must reproduce the matrix to within this share of its largest entry.
_MAX_MISFIT = 1e-5


class Coordinates(NamedTuple):
    """An arc costs no less than its Euclidean length to the power `degree`, less `error`.

    The coordinates of the sources' and the sinks' bins are None for clouds.
    """

    sources: Any
    sinks: Any
    degree: float
    error: float = 0.0
    #: Whether it costs no more than that either.
    is_tight: bool = True


def coordinates_of(samples: Samples, p: float) -> Coordinates | None:
    if not isinstance(samples, Histograms):
        return Coordinates(None, None, p)
    ground = samples.ground
    if ground.given is None:
        line = np.arange(samples.rows.shape[1], dtype=np.float64)[:, None]
        return Coordinates(line, line, p)
    if isinstance(ground.given, GridCost):
        sources, sinks = (Lattice(axes).points for axes in axes_of(ground.given))
        return Coordinates(sources, sinks, 2.0 if ground.given.metric == "sqeuclidean" else 1.0)
    if isinstance(ground.given, PointCost):
        return _of_points(bins_of(ground.given))
    bins, columns = ground.cost.shape
    is_plain = not (ground.cost.profile.is_sparse or ground.geometry.offset)
    if not (is_plain and bins == columns <= _MAX_EMBEDDED_BINS):
        return None
    matrix = ground.cost.rows(0, bins).astype(np.float64)
    if not 0 <= matrix.min() <= matrix.max() < _MAX_COST:
        return None
    found = filter(None, (_embed(matrix, degree) for degree in (2.0, 1.0)))
    return min(found, key=lambda coordinates: coordinates.sources.shape[1], default=None)


def _of_points(bins: Bins) -> Coordinates:
    """Neither a cityblock distance nor an angle is shorter than the straight line."""
    metric, points = bins.metric, bins.embedded
    points = points if metric.scale == 1 else points * math.sqrt(metric.scale)
    is_tight = not (metric.is_cityblock or metric.is_angle)
    return Coordinates(points, points, degree_of(metric), is_tight=is_tight)


def _embed(matrix: Floats, degree: float) -> Coordinates | None:
    """Recover coordinates by a pivoted Cholesky factor of the inner products about bin 0."""
    squares = matrix ** (2 / degree)
    residuals, factor = squares[0].copy(), np.zeros((len(matrix), 0))
    while factor.shape[1] < _MAX_DIMS and residuals.max() > _MAX_RESIDUAL * squares.max():
        pivot = residuals.argmax()
        products = (squares[0] + squares[0, pivot] - squares[pivot]) / 2 - factor @ factor[pivot]
        factor = np.column_stack((factor, products / np.sqrt(residuals[pivot])))
        residuals -= factor[:, -1] ** 2
    points = np.ascontiguousarray(factor) if factor.size else np.zeros((len(matrix), 1))
    recovered = CloudCost(points, points, Metric(False, degree / 2)).rows(0, len(points))
    error = np.abs(recovered - matrix).max()
    if error > _MAX_MISFIT * matrix.max():
        return None
    return Coordinates(points, points, degree, float(error))
