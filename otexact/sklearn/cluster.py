"""K-means with bounds on the clusters' sizes."""

from operator import attrgetter
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.cluster import kmeans_plusplus
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from otexact.arrays.labels import warn_of_any_reordered
from otexact.arrays.scalars import at_least
from otexact.arrays.validation import read_finite, read_numbers
from otexact.arrays.wide_numbers import MAX_EXACT_INTEGER, is_wide, subtract_exactly, to_float64
from otexact.compiled.arrays import Floats, Integers
from otexact.errors import InvalidInputError, warn_at_caller
from otexact.linear.workers import workers_for
from otexact.problems.assignment.capacitated import Sizes, assign_within, read_sizes
from otexact.problems.kmeans import Clustering, LloydStops, lloyd, squared_distances
from otexact.sklearn.base import count, for_validation

_NOUNS = "sample", "cluster"
# Sums of the squares of larger coordinates could overflow.
_MAX_COORDINATE = 1e140
# The runs that n_init="auto" stands for, unless they start from "k-means++".
_AUTO_RUNS = 10


def _run(shared: tuple[Floats, Sizes, LloydStops], centres: Floats) -> Clustering:
    points, sizes, stops = shared
    return lloyd(points, centres, sizes, stops)


def _size_in_range(name: str, points: Floats) -> float:
    """The largest absolute coordinate."""
    if (size := max(-points.min(), points.max())) > _MAX_COORDINATE:
        raise InvalidInputError(f"{name} has values beyond {_MAX_COORDINATE:g}; scale it down")
    return size


def _measured_from(origin: Floats | None, name: str, points: np.ndarray) -> Floats:
    moved = to_float64(name, points) if origin is None else subtract_exactly(name, points, origin)
    return np.ascontiguousarray(moved)


def _warn_of_empty_clusters(labels: Integers, sizes: Sizes) -> None:
    """With scikit-learn's words, by which users filter it."""
    found = np.count_nonzero(np.bincount(labels))
    if found < np.count_nonzero(sizes.most):
        warn_at_caller(
            f"Number of distinct clusters ({found}) found smaller than n_clusters "
            f"({len(sizes.most)}). Possibly due to duplicate points in X.",
            ConvergenceWarning,
        )


class KMeansConstrained(
    ClassNamePrefixFeaturesOutMixin, TransformerMixin, ClusterMixin, BaseEstimator
):
    """K-means in which every cluster's size stays within bounds.

    Each assignment of the samples to the centres is exact under the squared distance. As in any
    k-means, the centres end in a local optimum.

    Parameters
    ----------
    n_clusters : int
        The number of clusters.
    size_min, size_max : number or (n_clusters,) array, optional
        The fewest and the most samples in a cluster, as in `otexact.capacitated_assignment`.
    init : "k-means++", "random", (n_clusters, features) array or callable
        The first centres. A callable takes X, n_clusters and the keyword `random_state`.
    n_init : int or "auto"
        The best of this many runs is kept. From an array there is only one. As in scikit-learn,
        "auto" is one run from "k-means++", and ten from "random" or a callable.
    max_iter : int
        A run moves its centres at most this many times.
    tol : float
        A run ends once the centres' squared moves sum to at most this share of the features' mean
        variance.
    verbose : bool
        Print the inertia of each iteration.
    random_state : int, RandomState or None
        Seeds the first centres.
    copy_x : bool
        It has no effect, since X is never changed.
    n_jobs : int, optional
        Workers that share the runs. The result does not depend on it.

    Attributes
    ----------
    cluster_centers_ : (n_clusters, features) array
        The centres.
    labels_ : (samples,) array of int
        The best assignment to those centres within the bounds.
    inertia_ : float
        Its sum of squared distances.
    n_iter_ : int
        The iterations of the run that was kept.

    Examples
    --------
    >>> model = KMeansConstrained(2, size_min=2, init=[[0], [9]]).fit([[0], [1], [2], [9]])
    >>> model.labels_, model.cluster_centers_.ravel()
    (array([0, 0, 1, 1]), array([0.5, 5.5]))
    """

    __module__ = "otexact.sklearn"
    #: After a fit to points that float64 would round: an origin, and the centres' offsets from it.
    _precise_centres: tuple[Floats, Floats] | None = None

    def __init__(
        self,
        n_clusters: int = 8,
        size_min: Any = None,
        size_max: Any = None,
        init: Any = "k-means++",
        n_init: int | Literal["auto"] = 10,
        max_iter: int = 300,
        tol: float = 1e-4,
        verbose: bool = False,
        random_state: Any = None,
        copy_x: bool = True,
        n_jobs: int | None = 1,
    ) -> None:
        self.n_clusters = n_clusters
        self.size_min = size_min
        self.size_max = size_max
        self.init = init
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.verbose = verbose
        self.random_state = random_state
        self.copy_x = copy_x
        self.n_jobs = n_jobs

    def _read(self, X: Any, *, fitting: bool) -> np.ndarray:
        """In float64, unless that would round the points."""
        given = for_validation(X)
        X = validate_data(self, given, reset=fitting, dtype=np.float64, order="C")
        if _size_in_range("X", X) < MAX_EXACT_INTEGER:
            return X
        exact = read_numbers("X", given)
        return exact if is_wide(exact) else X

    def _runs(self) -> int:
        is_drawn = isinstance(self.init, str) or callable(self.init)
        if isinstance(self.n_init, str) and self.n_init == "auto":
            return _AUTO_RUNS if is_drawn and self.init != "k-means++" else 1
        runs = count("n_init", self.n_init)
        return runs if is_drawn else 1

    def _first_centres(
        self, X: np.ndarray, points: Floats, clusters: int, rng: np.random.RandomState
    ) -> np.ndarray:
        """In the coordinates of `X`, of which `points` is a copy that may be shifted."""
        if isinstance(self.init, str):
            if self.init == "k-means++":
                # Its distances come from products, which lose digits far from the origin.
                return X[kmeans_plusplus(points - points[0], clusters, random_state=rng)[1]]
            if self.init == "random":
                return X[rng.choice(len(X), clusters, replace=False)]
            raise InvalidInputError(
                f"init must be 'k-means++', 'random', an array or a callable, not {self.init!r}"
            )
        given = self.init(X, clusters, random_state=rng) if callable(self.init) else self.init
        centres, shape = read_numbers("init", given), (clusters, X.shape[1])
        if centres.shape != shape:
            raise InvalidInputError(f"init must have shape {shape}, not {centres.shape}")
        _size_in_range("init", read_finite("init", centres.astype(np.float64)))
        return centres

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the centres and the labels.

        Parameters
        ----------
        X : (samples, features) array
            The points, which must be dense.
        y : ignored
            It is there for scikit-learn's pipelines.

        Returns
        -------
        self
            The fitted model.
        """
        warn_of_any_reordered(("X", "init"), X, self.init)
        X, clusters = self._read(X, fitting=True), count("n_clusters", self.n_clusters)
        if len(X) < clusters:
            raise InvalidInputError(f"n_samples={len(X)} is less than n_clusters={clusters}")
        sizes = read_sizes(self.size_min, self.size_max, (len(X), clusters), _NOUNS)
        origin = X[0].astype(np.float64) if is_wide(X) else None
        points = _measured_from(origin, "X", X)
        variance = squared_distances(points, points.mean(axis=0, keepdims=True)).sum() / X.size
        max_shift = at_least("tol", self.tol, 0) * float(variance)
        stops = LloydStops(count("max_iter", self.max_iter), max_shift, bool(self.verbose))
        rng = check_random_state(self.random_state)
        starts = [
            _measured_from(origin, "init", self._first_centres(X, points, clusters, rng)).copy()
            for _ in range(self._runs())
        ]
        clusterings = workers_for(self.n_jobs).map(_run, (points, sizes, stops), starts)
        best = min(clusterings, key=attrgetter("inertia"))
        self.cluster_centers_, self.labels_, self.inertia_, self.n_iter_ = best
        self._precise_centres = None
        if origin is not None:
            self.cluster_centers_ = origin + best.centres
            self._precise_centres = origin, best.centres
        self._n_features_out = clusters
        _warn_of_empty_clusters(self.labels_, sizes)
        return self

    def _squared_distances(self, X: Any) -> Floats:
        check_is_fitted(self)
        X, centres = self._read(X, fitting=False), np.asarray(self.cluster_centers_, np.float64)
        origin = None
        # The user may have replaced the centres since the fit.
        if self._precise_centres and np.array_equal(np.add(*self._precise_centres), centres):
            origin, centres = self._precise_centres
        elif is_wide(X):
            origin, centres = centres[0], centres - centres[0]
        return squared_distances(_measured_from(origin, "X", X), np.ascontiguousarray(centres))

    def predict(self, X: Any, size_min: Any = "init", size_max: Any = "init") -> Integers:
        """Assign the samples of `X` together to the centres, within the bounds.

        Parameters
        ----------
        X : (samples, features) array
            The points.
        size_min, size_max : "init", None, int or (n_clusters,) array of int
            The bounds for `X`: by default the model's own. With None for both, each sample gets its
            nearest centre.

        Returns
        -------
        (samples,) array of int
            The labels.
        """
        distances = self._squared_distances(X)
        least, most = (
            own if isinstance(given, str) and given == "init" else given
            for given, own in ((size_min, self.size_min), (size_max, self.size_max))
        )
        return assign_within(distances, read_sizes(least, most, distances.shape, _NOUNS)).columns

    def transform(self, X: Any) -> Floats:
        """Measure each sample against the centres.

        Parameters
        ----------
        X : (samples, features) array
            The points.

        Returns
        -------
        (samples, n_clusters) array
            The Euclidean distances.
        """
        return np.sqrt(self._squared_distances(X))

    def score(self, X: Any, y: Any = None) -> float:
        """How well the centres fit `X`, with no regard to the bounds.

        Parameters
        ----------
        X : (samples, features) array
            The points.
        y : ignored
            It is there for scikit-learn's pipelines.

        Returns
        -------
        float
            Minus the sum of the squared distances to the nearest centres.
        """
        return -float(self._squared_distances(X).min(axis=1).sum())
