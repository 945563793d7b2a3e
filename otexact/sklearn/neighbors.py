"""The exact nearest-neighbour graph under W_p."""

import copy
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
from sklearn import get_config
from sklearn.utils.validation import check_is_fitted

from otexact.arrays.scalars import positive
from otexact.arrays.validation import from_tensor
from otexact.compiled.arrays import Floats, Integers
from otexact.errors import InvalidInputError
from otexact.geometry.reading import warn_unless_of_power
from otexact.linear.options import DEFAULTS
from otexact.linear.workers import workers_for
from otexact.problems.pairwise.ground import Ground
from otexact.problems.pairwise.histograms import require_comparable
from otexact.problems.pairwise.samples import CloudSamples, Samples
from otexact.sklearn.base import DistributionTransformer, count
from otexact.sklearn.bounds import Bounds, bounds_for
from otexact.sklearn.relaxed import RelaxedBounds

# A search solves its candidates in steps. These affect only speed.
_MIN_SOLVES_PER_STEP = 8
# A step solves this share of the number so far, so a long search takes few steps and wastes little.
_STEP_GROWTH = 0.25


class _Index(NamedTuple):
    """All that a search needs. It is derived from the estimator's state, and never pickled."""

    ground: Ground
    references: Samples
    bounds: Bounds
    relaxed: RelaxedBounds | None
    p: float


def _nearest(index: _Index, job: tuple[Samples, int]) -> tuple[Floats, Integers]:
    """Solve in order of lower bound, until the bounds pass the farthest neighbour so far."""
    query, wanted = job
    with np.errstate(all="ignore"):
        query, bounds = query.on(index.ground), index.bounds(query)
    # A bound may overflow where the distance does not.
    bounds[~np.isfinite(bounds)] = -np.inf
    waiting, step, solved = np.argsort(bounds, kind="stable"), wanted, 0
    distances, indices = np.empty(0), np.empty(0, np.int64)
    while len(waiting):
        chosen, waiting = waiting[:step], waiting[step:]
        found = query.distances(np.zeros_like(chosen), index.references, chosen, index.p, DEFAULTS)
        distances, indices = np.append(distances, found), np.append(indices, chosen)
        best = np.lexsort((indices, distances))[:wanted]
        distances, indices = distances[best], indices[best]
        waiting = waiting[bounds[waiting] <= distances[-1]]
        if not solved and index.relaxed is not None and len(waiting) > _MIN_SOLVES_PER_STEP:
            relaxed = index.relaxed(query, waiting, distances[-1])
            bounds[waiting] = np.maximum(bounds[waiting], relaxed)
            waiting = waiting[bounds[waiting] <= distances[-1]]
            waiting = waiting[np.argsort(bounds[waiting], kind="stable")]
        solved += len(chosen)
        step = max(_MIN_SOLVES_PER_STEP, int(_STEP_GROWTH * solved))
    return distances, indices


def _require_mode(mode: Any) -> None:
    if mode not in ("distance", "connectivity"):
        raise InvalidInputError(f"mode must be 'distance' or 'connectivity', not {mode!r}")


class WassersteinKNeighborsTransformer(DistributionTransformer):
    """The sparse graph of exact nearest neighbours, for estimators with `metric="precomputed"`.

    Lower bounds rule most pairs out unsolved. As in scikit-learn's `KNeighborsTransformer`, a
    training sample is its own neighbour, so mode "distance" stores one neighbour more.

    Parameters
    ----------
    ground, p, n_jobs, normalize
        As in `otexact.pairwise_wasserstein`, which also describes X.
    n_neighbors : int
        The number of neighbours of each sample.
    mode : "distance" or "connectivity"
        Whether an edge of the graph holds its distance or a one.

    Attributes
    ----------
    samples_ : array of histograms, or list of (points, weights)
        The training samples.
    n_samples_fit_ : int
        How many they are.

    Examples
    --------
    >>> import numpy as np
    >>> search = WassersteinKNeighborsTransformer(n_neighbors=1).fit(np.eye(4)[:3])
    >>> search.kneighbors([[0, 0, 0, 1]])
    (array([[1.]]), array([[2]]))
    """

    __module__ = "otexact.sklearn"

    def __init__(
        self,
        ground: Any = None,
        n_neighbors: int = 5,
        p: float = 2,
        mode: str = "distance",
        n_jobs: int | None = None,
        normalize: bool = True,
    ) -> None:
        self.ground = ground
        self.n_neighbors = n_neighbors
        self.p = p
        self.mode = mode
        self.n_jobs = n_jobs
        self.normalize = normalize

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in super().__getstate__().items() if name != "_indexed"}

    def fit(self, X: Any, y: Any = None) -> Self:
        """Store `X` as the candidates, and work out what bounds the distances to them.

        Parameters
        ----------
        X : histograms or clouds
            As in `otexact.pairwise_wasserstein`.
        y : ignored
            It is there for scikit-learn's pipelines.

        Returns
        -------
        self
            The fitted transformer.
        """
        count("n_neighbors", self.n_neighbors)
        _require_mode(self.mode)
        warn_unless_of_power(self.ground, positive("p", self.p))
        samples = self._read(X, Ground(self.ground), fitting=True)
        self.samples_ = samples.plain()
        self.n_samples_fit_ = self._n_features_out = len(samples)
        self._index(samples if isinstance(samples, CloudSamples) else None)
        return self

    def _index(self, clouds: CloudSamples | None = None) -> _Index:
        """It is rebuilt after unpickling, or if the samples, the ground or `p` were replaced.

        `clouds` are the samples, from a caller that has just read them.
        """
        check_is_fitted(self)
        p = positive("p", self.p)
        (samples, given), index = getattr(self, "_indexed", ((None, None), None))
        is_replaced = samples is not self.samples_ or given is not self.ground
        if index is None or index.p != p or is_replaced:
            # Copied, so that the bounds still hold if the user changes the array in place.
            ground = Ground(copy.deepcopy(from_tensor(self.ground)))
            references = self._stored(self.samples_, ground) if clouds is None else clouds
            require_comparable(references, references, p)
            with np.errstate(all="ignore"):
                index = _Index(ground, references, *bounds_for(references, p), p)
            self._indexed = (self.samples_, self.ground), index
        return index

    def kneighbors(
        self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True
    ) -> Any:
        """Find each sample's nearest training samples.

        Parameters
        ----------
        X : histograms or clouds, optional
            The queries. By default they are the training samples, none of which is then its own
            neighbour.
        n_neighbors : int, optional
            By default, the transformer's own.
        return_distance : bool
            If False, return only the indices.

        Returns
        -------
        distances, indices : (samples, n_neighbors) arrays
            The neighbours, nearest first.
        """
        index = self._index()
        wanted = count("n_neighbors", self.n_neighbors if n_neighbors is None else n_neighbors)
        if X is None:
            queries, wanted = self._stored(self.samples_, index.ground, side=0), wanted + 1
        else:
            queries = self._read(X, index.ground, fitting=False)
        if wanted > self.n_samples_fit_:
            raise InvalidInputError(
                f"{wanted} neighbours are needed, but n_samples_fit = {self.n_samples_fit_}"
            )
        require_comparable(queries, index.references, index.p)
        # The ground travels with the index, and not again with each query.
        without_ground = queries.on(Ground(None))
        jobs = ((without_ground.take(np.array([k])), wanted) for k in range(len(queries)))
        found = workers_for(self.n_jobs).map(_nearest, index, jobs)
        distances, indices = map(np.array, zip(*found, strict=True))
        if X is None:
            distances, indices = _without_themselves(distances, indices)
        return (distances, indices) if return_distance else indices

    def kneighbors_graph(
        self, X: Any = None, n_neighbors: int | None = None, mode: str = "connectivity"
    ) -> scipy.sparse.csr_matrix | scipy.sparse.csr_array:
        """`kneighbors` as a sparse graph.

        Parameters
        ----------
        X : histograms or clouds, optional
            The queries. By default they are the training samples, none of which is then its own
            neighbour.
        n_neighbors : int, optional
            By default, the transformer's own.
        mode : "connectivity" or "distance"
            Whether an edge holds a one or its distance.

        Returns
        -------
        (samples, training samples) CSR matrix, or array if scikit-learn is so configured
            An edge from each sample to each of its neighbours.
        """
        _require_mode(mode)
        distances, indices = self.kneighbors(X, n_neighbors)
        weights = distances.ravel() if mode == "distance" else np.ones(distances.size)
        starts = np.arange(0, indices.size + 1, indices.shape[1])
        shape = len(indices), self.n_samples_fit_
        wants_array = get_config().get("sparse_interface") == "sparray"
        form = scipy.sparse.csr_array if wants_array else scipy.sparse.csr_matrix
        return form((weights, indices.ravel(), starts), shape)

    def transform(self, X: Any) -> scipy.sparse.csr_matrix | scipy.sparse.csr_array:
        """The graph of each sample's neighbours, in the transformer's `mode`.

        Parameters
        ----------
        X : histograms or clouds
            As in `otexact.pairwise_wasserstein`.

        Returns
        -------
        (samples, training samples) CSR matrix, or array if scikit-learn is so configured
            An edge from each sample to each of its neighbours.
        """
        if X is None:
            raise InvalidInputError("X must hold samples, not None")
        return self.kneighbors_graph(X, self.n_neighbors + (self.mode == "distance"), self.mode)


def _without_themselves(distances: Floats, indices: Integers) -> tuple[Floats, Integers]:
    """Drop each sample from its own neighbours; or the farthest, if it is not among them."""
    is_dropped = indices == np.arange(len(indices))[:, None]
    is_dropped[~is_dropped.any(axis=1), -1] = True
    shape = len(indices), -1
    return distances[~is_dropped].reshape(shape), indices[~is_dropped].reshape(shape)
