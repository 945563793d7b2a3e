"""Is a matrix B equal to E[X X^T] for some random vector X of zeros and ones?

Chapter 6 of Schwinn, "Novel applications of Column Generation in large-scale linear
programming". Such matrices form the Bernoulli polytope, whose 2^d vertices are x x^T. A linear
program finds the mixture of a few vertices that is nearest to B in the max-norm, and its dual
prices all the others.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray
from scipy.optimize import linprog

from otexact.arrays.labels import warn_unless_square_alike
from otexact.arrays.validation import read_numbers
from otexact.errors import InvalidInputError

__all__ = ["MAX_DIMENSION", "Membership", "membership"]

MAX_DIMENSION = 24
"""The largest d. The question is NP-complete, and each round prices all 2^d vertices."""
_TOLERANCE = 1e-9
# A smaller weight is the rounding of the LP solver.
_MIN_WEIGHT = 1e-14
# Products of larger entries could overflow.
_MAX_ENTRY = 1e100

Floats = NDArray[np.float64]


class Membership(NamedTuple):
    """The answer of `membership`, with its proof. It is true if, and only if, `is_member` is.

    Attributes
    ----------
    is_member : bool
        Whether such a random vector exists.
    vectors, weights : (k, d) bool and (k,) float arrays, for a member
        A distribution of X, on at most d (d + 1) / 2 + 1 vectors, that gives B to within 1e-9.
    hyperplane, offset : (d, d) array and float, for any other matrix
        sum(hyperplane * A) <= offset for every member A, but not for B.
    distance : float
        A lower bound on the max-norm distance from B to the polytope.
    """

    is_member: bool
    vectors: NDArray[np.bool_] | None = None
    weights: Floats | None = None
    hyperplane: Floats | None = None
    offset: float | None = None
    distance: float = 0.0

    def __bool__(self) -> bool:
        return self.is_member

    def sample(self, size: int, seed: Any = None) -> NDArray[np.int64]:
        """Draw from the distribution of X.

        Parameters
        ----------
        size : int
            The number of draws.
        seed : optional
            Anything that `numpy.random.default_rng` takes.

        Returns
        -------
        (size, d) array
            A vector of zeros and ones in each row.
        """
        if self.vectors is None:
            raise InvalidInputError("the matrix is not a member, so there is nothing to sample")
        return (
            np.random.default_rng(seed).choice(self.vectors, size, p=self.weights).astype(np.int64)
        )


def _separation(B: Floats, hyperplane: Floats, offset: float) -> Membership:
    distance = ((hyperplane * B).sum() - offset) / (np.abs(hyperplane).sum() or 1.0)
    return Membership(False, hyperplane=hyperplane, offset=float(offset), distance=float(distance))


def _between_integers(weights: Floats, k: float) -> tuple[Floats, float]:
    """For whole weights w and a whole k, (w . x - k) (w . x - k - 1) >= 0."""
    return np.diag((2 * k + 1) * weights) - np.outer(weights, weights), k * (k + 1)


def _necessary_conditions(B: Floats) -> Iterator[tuple[Floats, float]]:
    """Inequalities that all members obey, and that B is likely to break if it breaks any."""
    unit, mean = np.eye(len(B)), np.diag(B)
    yield B - B.T, 0.0
    for i, j in zip(*np.tril_indices(len(B)), strict=True):
        # The range [0, 1] and the Fréchet-Hoeffding bounds.
        pair = np.outer(unit[i], unit[j]) + np.outer(unit[j], unit[i])
        yield -pair, 0.0
        yield pair, 2.0
        yield pair - 2 * np.diag(unit[i]), 0.0
        yield pair - 2 * np.diag(unit[j]), 0.0
        yield _between_integers(unit[i] + unit[j], 1)
    # The covariance is positive semidefinite: (w . x - t)^2 >= 0.
    direction = np.linalg.eigh(B - np.outer(mean, mean))[1][:, 0]
    centre = direction @ mean
    yield np.diag(2 * centre * direction) - np.outer(direction, direction), centre**2
    yield _between_integers(np.ones(len(B)), np.floor(mean.sum()))


def _bits(codes: NDArray[np.int64], d: int) -> Floats:
    return (codes[:, None] >> np.arange(d) & 1).astype(np.float64)


def _best_vertices(G: Floats, count: int) -> tuple[NDArray[np.int64], Floats]:
    """Some vertices of large x^T G x, the largest among them, by meeting in the middle."""
    half = len(G) // 2
    low = _bits(np.arange(2**half), half)
    high = _bits(np.arange(2 ** (len(G) - half)), len(G) - half)
    values = high @ (2 * G[half:, :half]) @ low.T
    values += np.einsum("ki,ij,kj->k", low, G[:half, :half], low)
    # The best for each upper half: more varied than the best overall.
    partners = values.argmax(axis=1)
    best = values.max(axis=1) + np.einsum("ki,ij,kj->k", high, G[half:, half:], high)
    chosen = np.argsort(-best)[:count]
    return chosen << half | partners[chosen], best[chosen]


def _first_vertices(B: Floats) -> NDArray[np.int64]:
    """Runs of ones, as in the thesis, and draws from a normal model with B's moments."""
    d, mean = len(B), np.clip(np.diag(B), 0, 1)
    runs = [2**stop - 2**start for start in range(d + 1) for stop in range(start, d + 1)]
    covariance = B - np.outer(mean, mean)
    normal = np.random.default_rng(0).multivariate_normal(
        np.zeros(d), covariance, 2 * d * d, check_valid="ignore"
    )
    ranks = normal.argsort(axis=0).argsort(axis=0)
    return np.union1d(runs, (ranks < mean * len(normal)) @ 2 ** np.arange(d))


def _nearest_mixture(B: Floats, codes: NDArray[np.int64]) -> tuple[Floats, float, Floats, float]:
    """The weights and distance of the best mixture, and the dual's hyperplane and offset."""
    upper, vectors = np.triu_indices(len(B)), _bits(codes, len(B))
    moments = scipy.sparse.csr_array((vectors[:, upper[0]] * vectors[:, upper[1]]).T)
    margin = -np.ones((len(upper[0]), 1))
    answer = linprog(
        np.append(np.zeros(len(codes)), 1.0),
        A_ub=scipy.sparse.bmat([[moments, margin], [-moments, margin]]),
        b_ub=np.append(B[upper], -B[upper]),
        A_eq=[np.append(np.ones(len(codes)), 0.0)],
        b_eq=[1.0],
        method="highs-ipm",
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    if not answer.success:
        raise RuntimeError(f"HiGHS failed on the restricted problem: {answer.message}")
    G = np.zeros(B.shape)
    G[upper] = np.subtract(*answer.ineqlin.marginals.reshape(2, -1))
    return answer.x[:-1], answer.fun, (G + G.T) / 2, -answer.eqlin.marginals[0]


def _checked(given: ArrayLike) -> Floats:
    B = read_numbers("B", given)
    warn_unless_square_alike("B", given)
    if B.ndim != 2 or not 0 < len(B) == B.shape[1]:
        raise InvalidInputError(
            f"B must be a square matrix that is not empty, but has shape {B.shape}"
        )
    if len(B) > MAX_DIMENSION:
        raise InvalidInputError(f"B has dimension {len(B)}, beyond the limit of {MAX_DIMENSION}")
    if not (np.abs(B.astype(np.float64)) < _MAX_ENTRY).all():
        raise InvalidInputError("B must hold finite real numbers")
    return B.astype(np.float64)


def membership(B: ArrayLike, *, exact_distance: bool = False) -> Membership:
    """Decide whether `B`, at most 24 x 24, is E[X X^T] for a random vector X of zeros and ones.

    Parameters
    ----------
    B : (d, d) array
        The candidate matrix of second moments.
    exact_distance : bool
        Go on past the first separating hyperplane, to the one that gives the true distance.

    Returns
    -------
    Membership
        The answer, with a distribution or a separating hyperplane as its proof.

    Examples
    --------
    >>> membership([[0.5, 0.0], [0.0, 0.5]]).weights
    array([0.5, 0.5])
    >>> membership([[0.6, 0.0], [0.0, 0.6]]).is_member
    False
    """
    B = _checked(B)
    broken = max(
        (_separation(B, *condition) for condition in _necessary_conditions(B)),
        key=lambda x: x.distance,
    )
    if broken.distance > _TOLERANCE and not (exact_distance and np.allclose(B, B.T, 0, _TOLERANCE)):
        return broken
    codes = _first_vertices(B)
    while True:
        weights, distance, G, offset = _nearest_mixture(B, codes)
        if distance <= _TOLERANCE:
            break
        found, values = _best_vertices(G, len(B) ** 2 // 2 + 1)
        # Raised to the best vertex, the dual's hyperplane is valid for the whole polytope.
        bound = _separation(B, G, values[0])
        entering = np.setdiff1d(found[values > offset + _TOLERANCE / 10], codes)
        if not len(entering) or (bound.distance > _TOLERANCE and not exact_distance):
            return bound
        codes = np.append(codes, entering)
    used = weights > _MIN_WEIGHT
    return Membership(True, _bits(codes[used], len(B)) > 0, weights[used] / weights[used].sum())
