"""The table of metrics between points. To add a metric, add an entry to `METRICS`.

An entry's formula is written once, for every array library, and serves both the gradient of a
solve and that of `dist`. The values themselves come from the compiled kernels if the entry has a
`kernel`, and otherwise from SciPy's `cdist` or from the formula in numpy.
"""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from otexact.arrays import globe
from otexact.arrays.scalars import DefaultFloat, DefaultInt, constant, is_default, positive
from otexact.arrays.types import Array
from otexact.costs.points import bulk
from otexact.costs.points.metric import Metric
from otexact.errors import InvalidInputError, warn_at_caller

#: A name from `METRICS`, any other name that SciPy's `cdist` knows, or a function of two points.
MetricInput: TypeAlias = str | Callable[[Any, Any], Any]

#: POT's defaults for `p`, between clouds and on a line.
DEFAULT_P = DefaultInt(2)
DEFAULT_P_ON_LINE = DefaultFloat(1.0)
# What POT's "kl" adds to each coordinate before taking its logarithm.
_KL_SMOOTHING = 1e-10


class FunctionOfTensors(ABC):
    """A metric that the user wrote in torch, as the code that knows no torch sees it."""

    #: Whether a derivative may be asked for by tensors of its own, such as a module's parameters.
    is_tracked = False

    @abstractmethod
    def matrix(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """From every row of `x` to every row of `y`."""


class Pairs:
    """Compares the rows of two arrays: either each with the same row of the other, or with all.

    `backend` provides the operations, and `order` is that of the metric's norm.
    """

    def __init__(self, backend: Any, order: float, *, is_all: bool) -> None:
        self.backend, self.xp, self._order, self._is_all = backend, backend.xp, order, is_all

    def squared_distances(self, x: Array, y: Array) -> Array:
        if self._is_all:
            return self.backend.all_squared_distances(x, y)
        return self.backend.squared_distances(x, y)

    def norms(self, x: Array, y: Array) -> Array:
        if self._is_all:
            return self.backend.all_norms(x, y, self._order)
        return self.backend.norms(x - y, self._order)

    def inner_products(self, x: Array, y: Array) -> Array:
        return x @ y.T if self._is_all else (x * y).sum(-1)


def squared_distances(pairs: Pairs, x: Array, y: Array) -> Array:
    return pairs.squared_distances(x, y)


def norms(pairs: Pairs, x: Array, y: Array) -> Array:
    return pairs.norms(x, y)


def _half_squared_distances(pairs: Pairs, x: Array, y: Array) -> Array:
    """Between unit vectors this is 1 - cos, without the cancellation."""
    return pairs.squared_distances(x, y) / 2


def _angles(pairs: Pairs, x: Array, y: Array) -> Array:
    """Between unit vectors. Unlike an arcsine, this has a finite gradient at opposite points."""
    return 2 * pairs.xp.arctan2(pairs.norms(x, y), pairs.norms(x, -y))


def _kl_divergences(pairs: Pairs, x: Array, y: Array) -> Array:
    log = pairs.xp.log
    return (y * log(y + _KL_SMOOTHING)).sum(-1) - pairs.inner_products(log(x + _KL_SMOOTHING), y)


def _unit_vectors(xp: Any, points: Array) -> Array:
    """NaN for a point that is zero. The first division keeps the squares in range."""
    scaled = points / xp.amax(abs(points), axis=-1, keepdims=True)
    return scaled / xp.sqrt((scaled * scaled).sum(-1))[:, None]


class MetricEntry(NamedTuple):
    #: The distance between the embedded points, raised to `formula_power`. None if the metric has
    #: no gradient.
    formula: Callable[[Pairs, Array, Array], Array] | None
    formula_power: float = 1.0
    #: The power of the distance that the metric's name stands for.
    default_power: float = 1.0
    #: The order of the norm, or None if the user's `p` gives it.
    order: float | None = 2.0
    #: Whether each point's mean coordinate is subtracted from it first.
    is_centred: bool = False
    #: Maps the points to those that the formula and the kernel compare. NaN marks a point for
    #: which the metric is undefined, and `undefined_because` then says why.
    embed: Callable[[Any, Array], Array] | None = None
    undefined_because: str = ""
    #: The formula as the compiled kernels compute it. Large clouds then need no matrix.
    kernel: Metric | None = None
    #: Its kind in `costs.points.bulk`, which writes out the matrices of many small clouds.
    bulk_kind: int | None = None
    is_in_scipy: bool = True
    needs_nonnegative_points: bool = False
    is_shift_invariant: bool = False
    #: Whether each distance depends on the spread of all the points, even those with no weight.
    is_scaled_by_all_points: bool = False
    #: Whether it is symmetric, never negative, and zero from a point to itself.
    is_distance: bool = True


_EUCLIDEAN = MetricEntry(
    squared_distances,
    formula_power=2.0,
    kernel=Metric(is_cityblock=False),
    is_shift_invariant=True,
)
_NORM = MetricEntry(norms, is_shift_invariant=True)
METRICS = {
    "sqeuclidean": _EUCLIDEAN._replace(default_power=2.0),
    "euclidean": _EUCLIDEAN,
    "cityblock": _NORM._replace(order=1.0, kernel=Metric(is_cityblock=True)),
    "chebyshev": _NORM._replace(order=math.inf, bulk_kind=bulk.CHEBYSHEV),
    "minkowski": _NORM._replace(order=None),
    "cosine": MetricEntry(
        _half_squared_distances,
        embed=_unit_vectors,
        undefined_because="is zero",
        kernel=Metric(is_cityblock=False, scale=0.5),
        bulk_kind=bulk.COSINE,
    ),
    "haversine": MetricEntry(
        _angles,
        embed=globe.to_unit_vectors,
        undefined_because=globe.OUT_OF_RANGE,
        kernel=Metric(is_cityblock=False, exponent=0.5, is_angle=True),
        is_in_scipy=False,
    ),
    "correlation": MetricEntry(
        _half_squared_distances, is_centred=True, embed=_unit_vectors, bulk_kind=bulk.CORRELATION
    ),
    "kl": MetricEntry(
        _kl_divergences, is_in_scipy=False, needs_nonnegative_points=True, is_distance=False
    ),
    "hamming": MetricEntry(formula=None, bulk_kind=bulk.HAMMING),
    **dict.fromkeys(
        ("braycurtis", "canberra", "jaccard", "jensenshannon"), MetricEntry(formula=None)
    ),
    **dict.fromkeys(
        ("mahalanobis", "seuclidean"), MetricEntry(formula=None, is_scaled_by_all_points=True)
    ),
}
#: The metrics that need no matrix.
COMPILED_METRICS = tuple(name for name, entry in METRICS.items() if entry.kernel)
#: For a function, and for a name that is left to SciPy.
_OTHER = MetricEntry(formula=None, is_distance=False)


class Distance(NamedTuple):
    """A cost between points: the metric that the user gave as `name`, raised to `power`."""

    name: Any
    entry: MetricEntry
    power: float
    order: float

    @property
    def exponent(self) -> float:
        """The power to which the entry's formula is raised."""
        return self.power / self.entry.formula_power

    @property
    def kernel(self) -> Metric | None:
        base = self.entry.kernel
        if base is None or self.power == self.entry.formula_power:
            return base
        return base._replace(exponent=base.exponent * self.exponent)

    @property
    def plain(self) -> tuple[Any, float, float]:
        """As results store it. `distance_from` reads that."""
        return self.name, self.power, self.order

    @property
    def is_tracked(self) -> bool:
        """Whether a derivative may be asked for by the metric's own parameters."""
        return isinstance(self.name, FunctionOfTensors) and self.name.is_tracked

    @property
    def is_on_globe(self) -> bool:
        return self.entry.kernel is not None and self.entry.kernel.is_angle

    def embedded(self, backend: Any, points: Array, weights: Array | None = None) -> Array:
        """The points as the formula reads them. `weights` belong to the coordinates."""
        if self.entry.is_centred:
            means = points.mean(1) if weights is None else points @ weights / weights.sum()
            points = points - means[:, None]
        if weights is not None:
            is_finite = self.order < math.inf
            points = points * (backend.power(weights, 1 / self.order) if is_finite else weights > 0)
        return points if self.entry.embed is None else self.entry.embed(backend.xp, points)

    def when_embedded(self) -> "Distance":
        """The same cost, between points that `for_kernel` has returned."""
        return self._replace(entry=self.entry._replace(embed=None))

    def for_kernel(self, points: np.ndarray) -> np.ndarray:
        """The points as the kernel reads them; NaN where the metric is undefined."""
        if self.entry.embed is None:
            return points
        with np.errstate(invalid="ignore"):
            return self.entry.embed(np, points.astype(np.float64, copy=False))

    def checked_for_kernel(self, name: str, points: np.ndarray) -> np.ndarray:
        """`for_kernel` of finite points, with an error where the metric is undefined."""
        embedded = self.for_kernel(points)
        if (is_undefined := np.isnan(embedded[:, 0])).any():
            raise InvalidInputError(
                f"{name}: point {is_undefined.argmax()} {self.entry.undefined_because}, "
                f"so it has no {self.name} distance"
            )
        return embedded


_AT_DEFAULT_POWER = {
    name: Distance(name, entry, entry.default_power, entry.order or 2.0)
    for name, entry in METRICS.items()
}


def has_device_formula(distance: Distance) -> bool:
    """Whether its formula keeps its digits in float32, with no help from the host."""
    entry = distance.entry
    return entry.formula is not None and entry.is_distance and entry.is_in_scipy


def entry_of(metric: Any) -> MetricEntry:
    return METRICS.get(metric, _OTHER) if isinstance(metric, str) else _OTHER


def distance_from(plain: tuple[Any, float, float]) -> Distance:
    name, power, order = plain
    return Distance(name, entry_of(name), power, order)


def read_distance(metric: Any, p: Any = None) -> Distance:
    """As `solve_sample` reads them: `p` is the power, but for "minkowski" it is the order."""
    if p is None and type(metric) is str and metric in _AT_DEFAULT_POWER:
        return _AT_DEFAULT_POWER[metric]
    entry = entry_of(metric)
    if p is None:
        return Distance(metric, entry, entry.default_power, entry.order or 2.0)
    if entry.order is not None:
        return Distance(metric, entry, positive("p", constant("p", p)), entry.order)
    if constant("p", p) == math.inf:
        return read_distance("chebyshev")
    return Distance(metric, entry, 1.0, positive("p", p))


def warn_if_ignored(metric: Any, p: Any) -> None:
    """For the functions in which, as in POT, only "minkowski" looks at `p`."""
    if p is None or is_default(p):
        return
    entry = entry_of(metric)
    is_harmless = isinstance(p, numbers.Real) and p == entry.default_power
    if not is_harmless and entry.order is not None:
        warn_at_caller(
            f"p={p!r} is ignored: as in POT, only metric='minkowski' takes it here. In "
            "solve_sample, p is the power of any metric"
        )


def read_dist_metric(metric: Any, p: Any) -> Distance:
    """As POT's `dist` reads them."""
    warn_if_ignored(metric, p)
    return read_distance(metric, p if entry_of(metric).order is None else None)


def read_rooted_distance(metric: Any, p: Any) -> Distance:
    """As the loss and pairwise distances read them: `p` is always the power, and the root."""
    if entry_of(metric).order is None:
        raise InvalidInputError(f"metric {metric!r} cannot be combined with a p that is the power")
    return read_distance(metric, positive("p", p))
