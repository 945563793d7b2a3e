"""Distances to prototypes as features."""

from typing import Any, Self

import numpy as np
from sklearn.utils import check_random_state

from otexact.arrays.scalars import positive
from otexact.compiled.arrays import Floats
from otexact.geometry.reading import warn_unless_of_power
from otexact.linear.options import DEFAULTS
from otexact.problems.pairwise.blocks import pairwise_matrix
from otexact.problems.pairwise.ground import Ground
from otexact.sklearn.base import DistributionTransformer, count


class WassersteinFeatures(DistributionTransformer):
    """Describe each distribution by its distances W_p to prototypes.

    Parameters
    ----------
    ground, p, n_jobs, normalize
        As in `otexact.pairwise_wasserstein`, which also describes X.
    n_prototypes : int
        How many training samples `fit` draws, at most.
    random_state : int, RandomState or None
        Seeds that draw.

    Attributes
    ----------
    prototypes_ : array of histograms, or list of (points, weights)
        The samples that were drawn.
    prototype_indices_ : ndarray
        Their rows in the training data.

    Examples
    --------
    >>> WassersteinFeatures().fit([[1, 0, 0], [0, 1, 0]]).transform([[0, 0, 1]])
    array([[2., 1.]])
    """

    __module__ = "otexact.sklearn"

    def __init__(
        self,
        ground: Any = None,
        n_prototypes: int = 32,
        p: float = 2,
        random_state: Any = None,
        n_jobs: int | None = None,
        normalize: bool = True,
    ) -> None:
        self.ground = ground
        self.n_prototypes = n_prototypes
        self.p = p
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.normalize = normalize

    def fit(self, X: Any, y: Any = None) -> Self:
        """Draw the prototypes from `X`.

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
        warn_unless_of_power(self.ground, positive("p", self.p))
        wanted = count("n_prototypes", self.n_prototypes)
        samples = self._read(X, Ground(self.ground), fitting=True)
        shuffled = check_random_state(self.random_state).permutation(len(samples))
        self.prototype_indices_ = np.sort(shuffled[:wanted])
        self.prototypes_ = samples.take(self.prototype_indices_).plain()
        self._n_features_out = len(self.prototype_indices_)
        return self

    def transform(self, X: Any) -> Floats:
        """Measure each sample against the prototypes.

        Parameters
        ----------
        X : histograms or clouds
            As in `otexact.pairwise_wasserstein`.

        Returns
        -------
        (samples, prototypes) array
            The distances.
        """
        ground = Ground(self.ground)
        samples = self._read(X, ground, fitting=False)
        prototypes = self._stored(self.prototypes_, ground)
        return pairwise_matrix(samples, prototypes, positive("p", self.p), DEFAULTS, self.n_jobs)
