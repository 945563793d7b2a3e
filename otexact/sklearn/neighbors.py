"""The exact nearest-neighbour graph under W_p."""

from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from otexact.api.pairwise import in_parallel
from otexact.compiled.arrays import (
    Floats,
    Integers,
)
from otexact.errors import InvalidInputError
from otexact.problems.distributions import Samples, require_comparable
from otexact.problems.settings import DEFAULTS, positive
from otexact.sklearn.base import DistributionTransformer, count
from otexact.sklearn.bounds import lower_bounds

_SOLVES_PER_STEP = 4


class _Search(NamedTuple):
    query: Samples
    references: Samples
    bounds: Floats
    wanted: int
    p: float


def _nearest(search: _Search) -> tuple[Floats, Integers]:
    """Solve in order of lower bound, until the bounds pass the farthest neighbour so far."""
    query, references, bounds, wanted, p = search
    waiting = np.argsort(bounds, kind="stable")
    distances, indices = np.empty(0), np.empty(0, np.int64)
    while len(waiting):
        chosen, waiting = np.split(waiting, [_SOLVES_PER_STEP if len(indices) else wanted])
        found = query.distances(np.zeros(len(chosen), np.int64), references, chosen, p, DEFAULTS)
        distances, indices = np.append(distances, found), np.append(indices, chosen)
        best = np.lexsort((indices, distances))[:wanted]
        distances, indices = distances[best], indices[best]
        waiting = waiting[bounds[waiting] <= distances[-1]]
    return distances, indices


class WassersteinKNeighborsTransformer(DistributionTransformer):
    """The sparse graph of exact nearest neighbours, for estimators with `metric="precomputed"`.

    Lower bounds rule most pairs out unsolved. As in scikit-learn's `KNeighborsTransformer`, a
    training sample is its own neighbour, so mode "distance" stores one neighbour more.

    Parameters
    ----------
    ground, p, n_jobs, normalize
        As in `otexact.pairwise_wasserstein`, which also describes X.
    n_neighbors : int
    mode : "distance" or "connectivity"

    Attributes
    ----------
    samples_ : array of histograms, or list of (points, weights)
    n_samples_fit_ : int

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

    def fit(self, X: Any, y: Any = None) -> Self:
        """Store `X` as the candidates."""
        positive("p", self.p)
        count("n_neighbors", self.n_neighbors)
        if self.mode not in ("distance", "connectivity"):
            raise InvalidInputError(f"mode must be 'distance' or 'connectivity', not {self.mode!r}")
        samples = self._read(X, fitting=True)
        self.samples_ = samples.plain()
        self.n_samples_fit_ = self._n_features_out = len(samples)
        return self

    def kneighbors(self, X: Any, n_neighbors: int | None = None) -> tuple[Floats, Integers]:
        """The distances and training rows of each sample's neighbours, nearest first."""
        queries, p = self._read(X, fitting=False), positive("p", self.p)
        wanted = count("n_neighbors", self.n_neighbors if n_neighbors is None else n_neighbors)
        if wanted > self.n_samples_fit_:
            raise InvalidInputError(
                f"{wanted} neighbours are needed, but n_samples_fit = {self.n_samples_fit_}"
            )
        references = self._stored(self.samples_, queries)
        require_comparable(queries, references, p)
        bounds = lower_bounds(queries, references, p)
        searches = (
            _Search(queries.take(np.array([k])), references, bounds(k), wanted, p)
            for k in range(len(queries))
        )
        distances, indices = zip(*in_parallel(_nearest, searches, self.n_jobs), strict=True)
        return np.array(distances), np.array(indices)

    def transform(self, X: Any) -> scipy.sparse.csr_matrix:
        """The (samples, training samples) graph."""
        is_weighted = self.mode == "distance"
        distances, indices = self.kneighbors(X, self.n_neighbors + is_weighted)
        weights = distances.ravel() if is_weighted else np.ones(distances.size)
        starts = np.arange(0, indices.size + 1, indices.shape[1])
        return scipy.sparse.csr_matrix(
            (weights, indices.ravel(), starts), (len(indices), self.n_samples_fit_)
        )
