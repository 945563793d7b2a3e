"""Where the bins of a ground cost lie in Euclidean space, if they do."""

from typing import Any, NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.costs.grid.lattice import Lattice
from otexact.costs.points.cost import CloudCost
from otexact.costs.points.metric import Metric
from otexact.geometry.grid_cost import GridCost, axes_of
from otexact.problems.pairwise.samples import Histograms, Samples

_MOST_EMBEDDED_BINS, _MOST_AXES = 4096, 64
# The squares of costs beyond this could overflow.
_LARGEST_COST = 1e100
# As shares of the largest entry: what the recovery of coordinates may leave over, and how
# closely they must then reproduce the matrix.
_RESIDUAL, _FIT = 1e-6, 1e-5


class Geometry(NamedTuple):
    """An arc costs no less than its Euclidean length to the power `degree`, less `error`.

    The coordinates of the sources' and the sinks' bins are None for clouds.
    """

    sources: Any
    sinks: Any
    degree: float
    error: float = 0.0


def geometry_of(samples: Samples, p: float) -> Geometry | None:
    if not isinstance(samples, Histograms):
        return Geometry(None, None, p)
    ground = samples.ground
    if ground.given is None:
        line = np.arange(samples.rows.shape[1], dtype=np.float64)[:, None]
        return Geometry(line, line, p)
    if isinstance(ground.given, GridCost):
        sources, sinks = (Lattice(axes).points for axes in axes_of(ground.given))
        return Geometry(sources, sinks, 2.0 if ground.given.metric == "sqeuclidean" else 1.0)
    bins, columns = ground.cost.shape
    is_plain = not (ground.cost.is_sparse or ground.geometry.offset)
    if not (is_plain and bins == columns <= _MOST_EMBEDDED_BINS):
        return None
    matrix = ground.cost.rows(0, bins).astype(np.float64)
    if not 0 <= matrix.min() <= matrix.max() < _LARGEST_COST:
        return None
    found = filter(None, (_embed(matrix, degree) for degree in (2.0, 1.0)))
    return min(found, key=lambda geometry: geometry.sources.shape[1], default=None)


def _embed(matrix: Floats, degree: float) -> Geometry | None:
    """Recover coordinates by a pivoted Cholesky factor of the inner products about bin 0."""
    squares = matrix ** (2 / degree)
    left, axes = squares[0].copy(), np.zeros((len(matrix), 0))
    while axes.shape[1] < _MOST_AXES and left.max() > _RESIDUAL * squares.max():
        pivot = left.argmax()
        products = (squares[0] + squares[0, pivot] - squares[pivot]) / 2 - axes @ axes[pivot]
        axes = np.column_stack((axes, products / np.sqrt(left[pivot])))
        left -= axes[:, -1] ** 2
    points = np.ascontiguousarray(axes) if axes.size else np.zeros((len(matrix), 1))
    recovered = CloudCost(points, points, Metric(False, degree / 2)).rows(0, len(points))
    error = np.abs(recovered - matrix).max()
    return Geometry(points, points, degree, float(error)) if error <= _FIT * matrix.max() else None
