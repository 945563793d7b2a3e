"""K-means with bounds on the clusters' sizes."""

from operator import attrgetter
from typing import Any, Self

import numpy as np
from sklearn.base import (
    BaseEstimator,
    ClassNamePrefixFeaturesOutMixin,
    ClusterMixin,
    TransformerMixin,
)
from sklearn.cluster import kmeans_plusplus
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from otexact.arrays.scalars import at_least
from otexact.arrays.validation import read_finite, require_unmasked
from otexact.compiled.arrays import Floats, Integers
from otexact.errors import InvalidInputError
from otexact.linear.workers import workers_for
from otexact.problems.capacitated import Sizes, assign_within, read_sizes
from otexact.problems.kmeans import Clustering, Stops, lloyd, squared_distances
from otexact.sklearn.base import count

_NOUNS = "sample", "cluster"
# Sums of the squares of larger coordinates could overflow.
_MAX_COORDINATE = 1e140


def _run(shared: tuple[Floats, Sizes, Stops], centres: Floats) -> Clustering:
    points, sizes, stops = shared
    return lloyd(points, centres, sizes, stops)


def _in_range(name: str, points: Floats) -> Floats:
    if max(-points.min(), points.max()) > _MAX_COORDINATE:
        raise InvalidInputError(f"{name} has values beyond {_MAX_COORDINATE:g}; scale it down")
    return points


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
    size_min, size_max : int or (n_clusters,) array of int, optional
        The fewest and the most samples in a cluster: one number for all, or one for each.
    init : "k-means++", "random", (n_clusters, features) array or callable
        The first centres. A callable takes X, n_clusters and the keyword `random_state`.
    n_init : int
        The best of this many runs is kept. From an array there is only one.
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

    def __init__(
        self,
        n_clusters: int = 8,
        size_min: Any = None,
        size_max: Any = None,
        init: Any = "k-means++",
        n_init: int = 10,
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

    def _read(self, X: Any, *, fitting: bool) -> Floats:
        require_unmasked("X", X)
        return _in_range("X", validate_data(self, X, reset=fitting, dtype=np.float64, order="C"))

    def _first_centres(self, X: Floats, clusters: int, rng: np.random.RandomState) -> Floats:
        if isinstance(self.init, str):
            if self.init == "k-means++":
                # Its distances come from products, which lose digits far from the origin.
                return X[kmeans_plusplus(X - X[0], clusters, random_state=rng)[1]]
            if self.init == "random":
                return X[rng.choice(len(X), clusters, replace=False)]
            raise InvalidInputError(
                f"init must be 'k-means++', 'random', an array or a callable, not {self.init!r}"
            )
        given = self.init(X, clusters, random_state=rng) if callable(self.init) else self.init
        centres, shape = read_finite("init", given), (clusters, X.shape[1])
        if centres.shape != shape:
            raise InvalidInputError(f"init must have shape {shape}, not {centres.shape}")
        return _in_range("init", np.array(centres, np.float64, order="C"))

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
        X, clusters = self._read(X, fitting=True), count("n_clusters", self.n_clusters)
        if len(X) < clusters:
            raise InvalidInputError(f"n_samples={len(X)} is less than n_clusters={clusters}")
        sizes = read_sizes(self.size_min, self.size_max, (len(X), clusters), _NOUNS)
        variance = float(squared_distances(X, X.mean(axis=0, keepdims=True)).sum()) / X.size
        max_shift = at_least("tol", self.tol, 0) * variance
        stops = Stops(count("max_iter", self.max_iter), max_shift, bool(self.verbose))
        runs, rng = count("n_init", self.n_init), check_random_state(self.random_state)
        runs = runs if isinstance(self.init, str) or callable(self.init) else 1
        starts = [self._first_centres(X, clusters, rng) for _ in range(runs)]
        clusterings = workers_for(self.n_jobs).map(_run, (X, sizes, stops), starts)
        best = min(clusterings, key=attrgetter("inertia"))
        self.cluster_centers_, self.labels_, self.inertia_, self.n_iter_ = best
        self._n_features_out = clusters
        return self

    def _squared_distances(self, X: Any) -> Floats:
        check_is_fitted(self)
        centres = np.ascontiguousarray(self.cluster_centers_, np.float64)
        return squared_distances(self._read(X, fitting=False), centres)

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
