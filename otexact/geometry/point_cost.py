"""The public description of a cost between bins that lie at points."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from otexact.arrays.kinds import arrays_in, needs_gradient
from otexact.arrays.metrics import COMPILED_METRICS, Distance, read_distance
from otexact.arrays.types import ArrayInput
from otexact.arrays.validation import read_cloud, read_finite
from otexact.arrays.wide_numbers import is_wide, subtract_exactly, to_float64
from otexact.compiled.arrays import Floats, Integers, frozen
from otexact.costs.points.cost import CloudCost, bounding_box
from otexact.costs.points.metric import Metric, degree_of
from otexact.errors import InvalidInputError

# The largest cost must lie within this factor of 1, so that the others have room too.
_MAX_COST = 1e200


class Bins(NamedTuple):
    """Checked points. `embedded` holds them as the kernels read them under `metric`."""

    points: np.ndarray
    distance: Distance
    embedded: Floats
    metric: Metric
    #: No cost is greater.
    max_cost: float
    #: The bins whose points have no distance, such as zero under "cosine". They must have no mass.
    #: In `embedded`, each is a copy of another point.
    undefined: Integers

    @property
    def is_metric(self) -> bool:
        return degree_of(self.metric) <= 1

    def require_defined(self, owner: str, weights: Any) -> None:
        """`weights` are those that `owner` has on the `undefined` bins."""
        if len(wrong := self.undefined[np.flatnonzero(weights)]):
            is_finite = np.isfinite(self.points[wrong[0]]).all()
            because = self.distance.entry.undefined_because if is_finite else "is NaN or infinite"
            raise InvalidInputError(
                f"{owner} has mass on a bin with no {self.distance.name} distance: point "
                f"{wrong[0]} of the PointCost {because}"
            )


def read_bins(points: np.ndarray, metric: Any, p: Any) -> Bins:
    """It does not copy points that the kernels can read as they are."""
    distance = read_distance(metric, p)
    if not isinstance(metric, str) or metric not in COMPILED_METRICS or distance.kernel is None:
        raise InvalidInputError(
            f"a PointCost needs a metric among {COMPILED_METRICS}, not {metric!r}"
        )
    embedded = points
    if distance.entry.is_shift_invariant and is_wide(points):
        embedded = subtract_exactly("points", points, points[0])
    embedded = embedded if embedded.dtype == np.float32 else to_float64("points", embedded)
    for_kernel = distance.for_kernel(embedded)
    is_finite: Any = np.isfinite(embedded).all(axis=1)
    is_defined = is_finite & ~np.isnan(for_kernel[:, 0])
    if distance.is_on_globe:  # A place that is out of range shows that all are in degrees.
        distance.checked_for_kernel("points", np.where(is_finite[:, None], embedded, 0.0))
    if not is_defined.any():
        distance.checked_for_kernel("points", read_finite("points", embedded))
    if len(undefined := np.flatnonzero(~is_defined)):
        for_kernel = np.where(is_defined[:, None], for_kernel, for_kernel[is_defined.argmax()])
    embedded = frozen(np.ascontiguousarray(for_kernel))
    with np.errstate(over="ignore"):
        _, max_cost = CloudCost(embedded, embedded, distance.kernel).cost_range()
    if not 1 / _MAX_COST < max_cost < _MAX_COST and np.not_equal(*bounding_box(embedded)).any():
        raise InvalidInputError(
            f"points: their largest cost is beyond {1 / _MAX_COST:g} to {_MAX_COST:g}; rescale them"
        )
    return Bins(points, distance, embedded, distance.kernel, max_cost, undefined)


class PointCost:
    """The cost between bins that lie at points, such as words at their embeddings.

    Pass it wherever `M` or `ground` goes. Only the costs between bins with mass are computed. It
    keeps its own copy of the points, and cannot be changed.

    Parameters
    ----------
    points : (bins, d) array
        Where each bin lies. They are constants: no gradient reaches them. A point that is NaN, or
        zero under "cosine", is an error only where its bin has mass.
    metric : "sqeuclidean", "euclidean", "cityblock", "cosine" or "haversine"
        The distance between two points.
    p : float, optional
        The power of that distance, as in `solve_sample`.

    Examples
    --------
    >>> import otexact
    >>> words = otexact.PointCost([[0, 0], [3, 4], [9, 9]], "euclidean")
    >>> otexact.emd2([1, 0, 0], [0, 1, 0], words)
    5.0
    """

    __module__ = "otexact"

    def __init__(
        self, points: ArrayInput[Any, Any], metric: str = "sqeuclidean", p: float | None = None
    ) -> None:
        if any(map(needs_gradient, arrays_in([points]))):
            raise InvalidInputError(
                "the points of a PointCost have no gradient; detach them, or use solve_sample"
            )
        self._bins = read_bins(frozen(read_cloud("points", points).copy()), metric, p)
        self._p = None if p is None else self._bins.distance.power

    @property
    def points(self) -> np.ndarray:
        """The (bins, d) points, read-only."""
        return self._bins.points

    @property
    def metric(self) -> str:
        """The name of the metric."""
        return self._bins.distance.name

    @property
    def p(self) -> float | None:
        """The power, or None for the metric's own."""
        return self._p

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.points, self.metric, self.p)

    def __deepcopy__(self, memo: dict[int, Any]) -> PointCost:
        return self  # scikit-learn copies its parameters for every fit.

    def __repr__(self) -> str:
        (count, dims), power = self.points.shape, "" if self.p is None else f", p={self.p:g}"
        return f"PointCost(<{count} points in {dims} dimensions>, metric={self.metric!r}{power})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, PointCost) or self._bins.distance != other._bins.distance:
            return False
        return self is other or np.array_equal(self.points, other.points, equal_nan=True)

    def __hash__(self) -> int:
        return hash((self.points.shape, self.metric))


def bins_of(cost: PointCost) -> Bins:
    return cost._bins
