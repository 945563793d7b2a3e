"""A fitted map that carries samples onto a reference sample, and back."""

from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin, clone
from sklearn.multioutput import MultiOutputRegressor
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted, has_fit_parameter, validate_data

from otexact.api.solve import solve_sample
from otexact.arrays.equal_rows import distinct_rows
from otexact.arrays.globe import from_space, to_space
from otexact.arrays.labels import ROWS, warn_if_reordered, warn_of_any_reordered
from otexact.arrays.metrics import Distance, MetricInput, read_distance
from otexact.arrays.precision import flat_float64
from otexact.arrays.scalars import at_least, thread_count
from otexact.arrays.validation import read_cloud, read_numbers, require_same_dims
from otexact.compiled.arrays import Floats
from otexact.engine.plan import Plan
from otexact.errors import InvalidInputError
from otexact.linear.means import means_along
from otexact.linear.new_points import checked_points, require_fixed_scale
from otexact.linear.result import record_of
from otexact.linear.weights import require_weights
from otexact.sklearn.base import for_validation
from otexact.sklearn.smooth_map import Partners, choose_bandwidth, smooth_means

_SOURCES, _SINKS = 0, 1


def _weighted_points(
    names: tuple[str, str], cloud: np.ndarray, given: Any, distance: Distance
) -> tuple[Floats, Floats]:
    """The distinct points that have weight, each with the total of its copies."""
    weights = np.ones(len(cloud)) if given is None else read_numbers(names[1], given)
    if weights.shape != (len(cloud),):
        raise InvalidInputError(f"{names[1]} must have shape ({len(cloud)},), not {weights.shape}")
    require_weights(names[1], weights)
    # Padding is checked as a copy of another point, so that an error names the right row.
    has_weight = weights > 0
    rows = np.where(has_weight, np.arange(len(cloud)), has_weight.argmax())
    points = checked_points(names[0], cloud[rows], distance)
    firsts, places = distinct_rows(points)
    return points[firsts], flat_float64(np.bincount(places, flat_float64(weights)))


class TransportMap(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Move samples so that their distribution becomes that of a reference, at the least cost.

    `fit` solves the exact plan from X to the reference. A point x, old or new, then maps to a mean
    of the reference's points y, weighted by their mass times exp((v - cost(x, y)) / bandwidth),
    where v is the potential of y.

    Parameters
    ----------
    reference : (n, d) array or table, optional
        The sample to map onto. The default is a fixed sample of the standard normal distribution.
    regressor : estimator, optional
        If given, a clone of it is fitted to the plan's barycentric map in each direction, and maps
        the points instead. It gets the plan's marginals as `sample_weight`, if it takes that.
    metric, p
        The cost, as in `otexact.solve_sample`.
    bandwidth : float, optional
        In units of the cost. A larger one is smoother, and draws the points towards their mean. At
        0, a point maps to its best partner. By default each mean is mostly of a few partners.
    reference_weight : (n,) array, optional
        The weights of the reference. Each side's weights are scaled to a total of 1.
    mass, unbalanced, unbalanced_type
        As in `otexact.solve`. A point that the plan leaves out is in no mean.
    n_jobs : int, optional
        The number of threads.

    Attributes
    ----------
    points_, potentials_, masses_ : pairs of ndarray
        For X and then for the reference: the distinct points that the plan reaches, their
        potentials, and the mass that it moves from or to each.
    bandwidths_ : pair of float, or None
        Those of `transform` and of `inverse_transform`, if there is no regressor.
    regressors_ : pair of estimators, or None
        Likewise the fitted regressors, if there is one.

    Examples
    --------
    >>> shift = TransportMap([[10], [11], [12]], bandwidth=0).fit([[2], [0], [1]])
    >>> shift.transform([[-0.2], [2.3]]).ravel()
    array([10., 12.])
    """

    __module__ = "otexact.sklearn"

    def __init__(
        self,
        reference: Any = None,
        regressor: Any = None,
        *,
        metric: MetricInput = "sqeuclidean",
        p: float | None = None,
        bandwidth: float | None = None,
        reference_weight: Any = None,
        mass: float | None = None,
        unbalanced: float | tuple[float, float] | None = None,
        unbalanced_type: str = "KL",
        n_jobs: int | None = None,
    ) -> None:
        self.reference = reference
        self.regressor = regressor
        self.metric = metric
        self.p = p
        self.bandwidth = bandwidth
        self.reference_weight = reference_weight
        self.mass = mass
        self.unbalanced = unbalanced
        self.unbalanced_type = unbalanced_type
        self.n_jobs = n_jobs

    def _read(self, X: Any, **options: Any) -> np.ndarray:
        X = for_validation(X)
        read = validate_data(self, X, dtype="numeric", ensure_all_finite=False, **options)
        return read_numbers("X", read)

    def _distance(self) -> Distance:
        distance = read_distance(self.metric, self.p)
        require_fixed_scale("TransportMap", distance)
        return distance

    def _read_reference(self, shape: tuple[int, ...], distance: Distance) -> tuple[Floats, Floats]:
        if self.reference is None:
            cloud = np.random.default_rng(0).standard_normal(shape)
        else:
            cloud = read_cloud("reference", self.reference)
        require_same_dims(("X", "reference"), shape[1], cloud.shape[1])
        names = "reference", "reference_weight"
        warn_if_reordered((names[1], self.reference_weight, ROWS), (names[0], self.reference, ROWS))
        return _weighted_points(names, cloud, self.reference_weight, distance)

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Transport X onto the reference.

        Parameters
        ----------
        X : (m, d) array or table
            The samples.
        y : ignored
            It is there for scikit-learn's pipelines.
        sample_weight : (m,) array, optional
            The samples' weights.

        Returns
        -------
        self
            The fitted map.
        """
        bandwidth = None if self.bandwidth is None else at_least("bandwidth", self.bandwidth, 0)
        if self.regressor is not None and bandwidth is not None:
            raise InvalidInputError("bandwidth cannot be combined with a regressor")
        distance, cloud = self._distance(), self._read(X)
        warn_of_any_reordered(("X", "reference"), X, self.reference)
        warn_if_reordered(("sample_weight", sample_weight, ROWS), ("X", X, ROWS))
        sources, a = _weighted_points(("X", "sample_weight"), cloud, sample_weight, distance)
        sinks, b = self._read_reference(sources.shape, distance)

        options: dict[str, Any] = {"mass": self.mass, "n_threads": self.n_jobs}
        if self.unbalanced is not None:
            options |= {"unbalanced": self.unbalanced, "unbalanced_type": self.unbalanced_type}
        weights = a / a.sum(), b / b.sum()
        record = record_of(solve_sample(sources, sinks, *weights, self.metric, p=self.p, **options))
        masses = record.plan.marginals(len(a), len(b))
        if not masses[0].any():
            raise InvalidInputError("the plan moves no mass; raise mass, or the unbalanced prices")
        kept = masses[0] > 0, masses[1] > 0
        self.points_ = sources[kept[0]], sinks[kept[1]]
        self.potentials_ = record.u[kept[0]], record.v[kept[1]]
        self.masses_ = masses[0][kept[0]], masses[1][kept[1]]

        self.bandwidths_ = self.regressors_ = None
        if self.regressor is not None:
            self.regressors_ = (
                self._fitted_regressor(_SOURCES, record.plan, sinks, a),
                self._fitted_regressor(_SINKS, record.plan.transposed(), sources, b),
            )
        elif bandwidth is None:
            self.bandwidths_ = tuple(
                choose_bandwidth(self._partners(1 - side), self.points_[side])
                for side in (_SOURCES, _SINKS)
            )
        else:
            self.bandwidths_ = bandwidth, bandwidth
        return self

    def _fitted_regressor(self, side: int, plan: Plan, others: Floats, weights: Floats) -> Any:
        means = means_along(plan, to_space(others, self._distance().is_on_globe), len(weights))
        means, regressor, options = means[~np.isnan(means[:, 0])], clone(self.regressor), {}
        if has_fit_parameter(regressor, "sample_weight"):
            options["sample_weight"] = self.masses_[side] * weights.sum()
        if means.shape[1] == 1:
            means = means[:, 0]
        elif not get_tags(regressor).target_tags.multi_output:
            regressor = MultiOutputRegressor(regressor)
        return regressor.fit(self.points_[side], means, **options)

    def _partners(self, side: int) -> Partners:
        of_side = self.points_[side], self.potentials_[side], self.masses_[side]
        return Partners(*of_side, self._distance(), are_sources=side == _SOURCES)

    def _mapped(self, side: int, cloud: np.ndarray) -> np.ndarray:
        distance = self._distance()
        points = checked_points("X", cloud, distance)
        # A product's rounding depends on a row's place, so equal rows are mapped only once.
        firsts, places = distinct_rows(points)
        if self.regressors_ is not None:
            means = np.reshape(self.regressors_[side].predict(points[firsts]), (len(firsts), -1))
        else:
            assert self.bandwidths_ is not None
            partners, threads = self._partners(1 - side), thread_count("n_jobs", self.n_jobs)
            means = smooth_means(partners, points[firsts], self.bandwidths_[side], threads)
        dtype = np.float32 if cloud.dtype == np.float32 else np.float64
        return from_space(means, distance.is_on_globe).astype(dtype, copy=False)[places]

    def transform(self, X: Any) -> np.ndarray:
        """Map points onto the reference.

        Parameters
        ----------
        X : (k, d) array or table
            Points like those that were fitted.

        Returns
        -------
        (k, d) array
            Their images.
        """
        check_is_fitted(self, "points_")
        return self._mapped(_SOURCES, self._read(X, reset=False))

    def inverse_transform(self, X: Any) -> np.ndarray:
        """Map points back. Both maps take means, so this undoes `transform` only roughly.

        Parameters
        ----------
        X : (k, d) array or table
            Points like those of the reference.

        Returns
        -------
        (k, d) array
            Their images among the fitted samples.
        """
        check_is_fitted(self, "points_")
        warn_of_any_reordered(("X", "reference"), X, self.reference)
        cloud = read_cloud("X", X)
        require_same_dims(("X", "reference"), cloud.shape[1], self.n_features_in_)
        return self._mapped(_SINKS, cloud)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
