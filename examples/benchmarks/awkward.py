"""Ordinary data that is awkward for a solver: clustered, tied, duplicated, ordered or heavy-tailed.

Each family takes a generator and a size. Real data comes from scikit-image and scikit-learn.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
import scipy.sparse
from numpy.random import Generator
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

Clouds = tuple[np.ndarray, np.ndarray, str]
Problem = tuple[np.ndarray, np.ndarray, np.ndarray]
SQUARED = "sqeuclidean"


@cache
def _pixels(name: str) -> np.ndarray:
    import skimage.data

    return getattr(skimage.data, name)().reshape(-1, 3)


@cache
def _table(name: str) -> np.ndarray:
    import sklearn.datasets

    return getattr(sklearn.datasets, f"load_{name}")().data


def _drawn(rng: Generator, n: int, *tables: np.ndarray) -> list[np.ndarray]:
    return [table[rng.integers(len(table), size=n)] for table in tables]


def _directions(rng: Generator, n: int, axes: int) -> np.ndarray:
    points = rng.normal(size=(n, axes))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _two_clusters(rng: Generator, n: int, gap: float) -> Clouds:
    x, y = rng.normal(size=(2, n, 3)) + gap * (np.arange(n) % 2)[:, None]
    return x, y, SQUARED


def _many_clusters(rng: Generator, n: int) -> Clouds:
    centres = 100 * rng.normal(size=(20, 3))
    x, y = centres[rng.integers(20, size=(2, n))] + rng.normal(size=(2, n, 3))
    return x, y, SQUARED


def _copies(rng: Generator, n: int, noise: float) -> Clouds:
    x = rng.normal(size=(n, 3))
    return x, rng.permutation(x) + noise * rng.normal(size=x.shape), SQUARED


def _jittered_lattice(rng: Generator, n: int) -> Clouds:
    x, y = rng.integers(5, size=(2, n, 2)) + 1e-6 * rng.normal(size=(2, n, 2))
    return x, y, SQUARED


def _outliers(rng: Generator, n: int) -> Clouds:
    x, y = rng.random((2, n, 3))
    x[:: n // 3] *= 1e6
    return x, y, SQUARED


def _spiral(rng: Generator, n: int) -> np.ndarray:
    turn = rng.uniform(1.5, 4.5, n) * np.pi
    return np.c_[turn * np.cos(turn), turn * np.sin(turn)] / 7


def _shifted(rng: Generator, n: int, metric: str) -> Clouds:
    return rng.random((n, 2)), rng.random((n, 2)) + 0.5, metric


def _to_a_line(rng: Generator, n: int, noise: float) -> Clouds:
    x, line = rng.normal(size=(n, 3)), rng.normal(size=(n, 1)) * [1, 2, 3]
    return x, line + noise * rng.normal(size=x.shape), SQUARED


#: Clouds in few dimensions. "uniform" is the yardstick.
CLOUDS: dict[str, Callable[[Generator, int], Clouds]] = {
    "uniform": lambda r, n: (*r.random((2, n, 3)), SQUARED),
    "lattice": lambda r, n: (r.integers(5, size=(n, 2)), r.binomial(8, 0.5, (n, 2)), SQUARED),
    "collapsed": lambda r, n: (np.zeros((n, 2)), r.random((n, 2)), SQUARED),
    "quantised": lambda r, n: (*_drawn(r, n, r.random((30, 2))), r.random((n, 2)), SQUARED),
    "iris": lambda r, n: (*_drawn(r, n, _table("iris")[:100], _table("iris")[50:]), SQUARED),
    "colours": lambda r, n: (*_drawn(r, n, _pixels("astronaut"), _pixels("coffee")), SQUARED),
    "rounded": lambda r, n: (*r.normal(size=(2, n, 3)).round(1), SQUARED),
    "jittered-lattice": _jittered_lattice,
    "near-copies": lambda r, n: _copies(r, n, 1e-4),
    "copies": lambda r, n: _copies(r, n, 0.0),
    "two-clusters": lambda r, n: _two_clusters(r, n, 1000),
    "near-clusters": lambda r, n: _two_clusters(r, n, 30),
    "many-clusters": _many_clusters,
    "outliers": _outliers,
    "cauchy": lambda r, n: (*r.standard_cauchy((2, n, 2)), SQUARED),
    "lognormal": lambda r, n: (*r.lognormal(0, 2, (2, n, 3)), SQUARED),
    "to-a-line": lambda r, n: _to_a_line(r, n, 0.0),
    "near-a-line": lambda r, n: _to_a_line(r, n, 0.01),
    "to-a-circle": lambda r, n: (r.normal(size=(n, 2)), _directions(r, n, 2), SQUARED),
    "to-a-plane": lambda r, n: (
        r.normal(size=(n, 3)),
        r.random((n, 2)) @ r.random((2, 3)),
        SQUARED,
    ),
    "to-a-sphere": lambda r, n: (r.normal(size=(n, 3)), _directions(r, n, 3), SQUARED),
    "from-a-spiral": lambda r, n: (_spiral(r, n), r.normal(size=(n, 2)), SQUARED),
    "shifted-cityblock": lambda r, n: _shifted(r, n, "cityblock"),
    "shifted-euclidean": lambda r, n: _shifted(r, n, "euclidean"),
}


def _equal(M: np.ndarray) -> Problem:
    weights = np.full(len(M), 1 / len(M))
    return weights, weights, M.astype(np.float64)


def _weighted(rng: Generator, M: np.ndarray, concentration: float = 1.0) -> Problem:
    a, b = rng.dirichlet(np.full(len(M), concentration), 2)
    return a, b, M.astype(np.float64)


def _between(clouds: Callable[[Generator, int], Clouds]) -> Callable[[Generator, int], Problem]:
    return lambda rng, n: _equal(cdist(*clouds(rng, n)))


def _gaps(n: int) -> np.ndarray:
    return np.abs(np.subtract.outer(np.arange(n), np.arange(n)))


def _bells(n: int) -> Problem:
    a, b = (
        np.exp(-0.5 * ((np.arange(n) / n - at) / sd) ** 2) for at, sd in ((0.2, 0.05), (0.6, 0.1))
    )
    return a / a.sum(), b / b.sum(), _gaps(n) * 1.0


def _hops(rng: Generator, n: int, edges_per_node: int) -> np.ndarray:
    """The distances in a random graph in which each node joins some earlier ones."""
    nodes = np.arange(1, n).repeat(edges_per_node)
    edges = np.ones(len(nodes)), (nodes, rng.integers(nodes))
    return shortest_path(scipy.sparse.csr_matrix(edges, (n, n)), "D", False, unweighted=True)


def _diagrams(rng: Generator, n: int) -> Problem:
    """Two persistence diagrams, each with a place on the diagonal for the other's points."""
    half, M = n // 2, np.zeros((n, n))
    x, y = (np.c_[rng.random(k), rng.exponential(0.1, k)].cumsum(axis=1) for k in (half, n - half))
    M[:half, : n - half] = cdist(x, y, "chebyshev")
    M[:half, n - half :], M[half:, : n - half] = np.diff(x) / 2, np.diff(y).T / 2
    return _equal(M)


def _one_hot(rng: Generator, n: int) -> Problem:
    x, y = np.eye(6)[rng.binomial(5, [[[0.3]], [[0.5]]], (2, n, 5))].reshape(2, n, -1)
    return _equal(cdist(x, y, SQUARED))


def _street_grid(rng: Generator, n: int) -> Problem:
    corners = np.c_[np.divmod(np.arange(n), round(n**0.5))]
    return _weighted(rng, cdist(corners, corners, "cityblock"))


def _penalised(rng: Generator, n: int) -> Problem:
    return _equal(np.where(rng.random((n, n)) < 0.5, 1e9, rng.random((n, n))))


def _from_table(rng: Generator, n: int, name: str, metric: str) -> Problem:
    return _equal(cdist(*_drawn(rng, n, _table(name)[::2], _table(name)[1::2]), metric))


MATRICES: dict[str, Callable[[Generator, int], Problem]] = {
    **{name: _between(clouds) for name, clouds in CLOUDS.items() if name != "uniform"},
    "weighted-clusters": lambda r, n: _weighted(r, cdist(*_many_clusters(r, n))),
    "weighted-cauchy": lambda r, n: _weighted(r, cdist(*CLOUDS["cauchy"](r, n))),
    "uneven-weights": lambda r, n: _weighted(r, cdist(*r.random((2, n, 2)), SQUARED), 0.1),
    "identity-monge": lambda r, n: _equal(_gaps(n) ** 2),
    "bells-on-a-line": lambda r, n: _bells(n),
    "weighted-line": lambda r, n: _weighted(r, cdist(*r.random((2, n, 1)))),
    "concave-line": lambda r, n: _equal(np.sqrt(cdist(*r.random((2, n, 1))))),
    "hours-of-the-day": lambda r, n: _weighted(r, np.minimum(_gaps(n), n - _gaps(n))),
    "products": lambda r, n: _equal(np.outer(np.arange(n), np.arange(n))),
    "additive": lambda r, n: _equal(r.random((n, 1)) + r.random(n)),
    "nearly-additive": lambda r, n: _equal(
        r.random((n, 1)) + r.random(n) + 1e-6 * r.random((n, n))
    ),
    "hamming": lambda r, n: _equal(cdist(*r.integers(2, size=(2, n, 12)), "hamming")),
    "categorical": lambda r, n: _equal(r.integers(10, size=(n, 1)) != r.binomial(9, 0.5, n)),
    "one-hot": _one_hot,
    "total-variation": lambda r, n: _weighted(r, 1 - np.eye(n)),
    "ratings": lambda r, n: _equal(r.integers(1, 6, (n, n))),
    "weighted-ratings": lambda r, n: _weighted(r, r.integers(1, 6, (n, n))),
    "rare-matches": lambda r, n: _equal(r.random((n, n)) > 2 / n),
    "truncated": lambda r, n: _equal(np.minimum(cdist(*r.random((2, n, 2))), n**-0.5)),
    "penalised": _penalised,
    "wide-range": lambda r, n: _equal(r.lognormal(0, 8, (n, n))),
    "tree-hops": lambda r, n: _weighted(r, _hops(r, n, 1)),
    "graph-hops": lambda r, n: _weighted(r, _hops(r, n, 3)),
    "street-grid": _street_grid,
    "diagrams": _diagrams,
    "digits": lambda r, n: _from_table(r, n, "digits", "cosine"),
    "tumours": lambda r, n: _from_table(r, n, "breast_cancer", SQUARED),
}


def chain(n: int) -> scipy.sparse.coo_array:
    """Arcs i -> i at cost 1 and i -> i + 1 at cost 0. Only the dear ones make a plan."""
    rows, columns = np.r_[0:n, 0 : n - 1], np.r_[0:n, 1:n]
    return scipy.sparse.coo_array(((rows == columns) * 1.0, (rows, columns)), (n, n))
