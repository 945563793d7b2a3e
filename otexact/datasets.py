"""Random problems from the literature. Any other name is that of POT's `ot.datasets`."""

import numbers
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse

from otexact.compiled.arrays import Floats, Integers
from otexact.errors import InvalidInputError
from otexact.pot.names import pot_attribute

__all__ = ["Instance", "solgen", "sparse", "uniform"]


class Instance(NamedTuple):
    """A problem, and its solution where that is known.

    Attributes
    ----------
    a, b : (m,) and (n,) arrays
        The weights.
    M : (m, n) array or sparse array
        The costs.
    optimum : float or None
        The least cost.
    plan : sparse array or None
        The optimal plan.
    """

    a: Floats
    b: Floats
    M: Any
    optimum: float | None = None
    plan: scipy.sparse.coo_array | None = None


def _shape(m: int, n: int | None, least: int = 1) -> tuple[int, int]:
    shape = m, m if n is None else n
    if not all(isinstance(size, numbers.Integral) and size >= least for size in shape):
        raise InvalidInputError(f"m and n must be integers of at least {least}, not {shape}")
    return shape


def uniform(m: int, n: int | None = None, *, seed: Any = None) -> Instance:
    """Schwinn's UNIFORM: costs uniform on [0, 1], and weights uniform on the simplex.

    Parameters
    ----------
    m, n : int
        The numbers of sources and of sinks. `n` defaults to `m`.
    seed : optional
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    Instance
        The weights and the costs.

    Examples
    --------
    >>> uniform(3, 5, seed=0).M.shape
    (3, 5)
    """
    (m, n), rng = _shape(m, n), np.random.default_rng(seed)
    return Instance(rng.dirichlet(np.ones(m)), rng.dirichlet(np.ones(n)), rng.random((m, n)))


def _spanning_tree(m: int, n: int, rng: np.random.Generator) -> tuple[Integers, Integers]:
    """A uniform spanning tree: the arcs by which a random walk first enters each node."""
    walk = np.empty(0, np.int64)
    while len(entered := np.unique(walk, return_index=True)[1]) < m + n:
        steps = rng.integers(0, (m, n), (max(len(walk), m + n), 2)) + (0, m)
        walk = np.append(walk, steps)
    entered = entered[entered > 0]
    rows, sinks = np.sort((walk[entered - 1], walk[entered]), axis=0)
    return rows, sinks - m


def solgen(m: int, n: int | None = None, *, seed: Any = None) -> Instance:
    """Schwinn's SOLGEN: a problem built around a random basis, which is its only optimum.

    Parameters
    ----------
    m, n : int
        The numbers of sources and of sinks. `n` defaults to `m`.
    seed : optional
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    Instance
        The weights and the costs, with the optimum and its plan.

    Examples
    --------
    >>> import otexact
    >>> a, b, M, optimum, _ = solgen(30, seed=0)
    >>> abs(otexact.emd2(a, b, M) - optimum) < 1e-14
    True
    """
    (m, n), rng = _shape(m, n), np.random.default_rng(seed)
    basis, mass = _spanning_tree(m, n, rng), rng.dirichlet(np.ones(m + n - 1))
    slack = rng.random((m, n))
    slack[basis] = 0.0
    M = rng.uniform(-0.5, 0.5, (m, 1)) + rng.uniform(-0.5, 0.5, n) + slack
    plan = scipy.sparse.coo_array((mass, basis), (m, n))
    return Instance(plan.sum(axis=1), plan.sum(axis=0), M, float(mass @ M[basis]), plan)


def sparse(
    m: int, n: int | None = None, *, density: float = 0.05, feasible: bool = True, seed: Any = None
) -> Instance:
    """A sparse problem like those of Silva et al.: whole costs 10 to 1000, and whole weights.

    About `density` of the arcs are admissible, and at least a spanning tree. The weights are the
    marginals of a plan with about 100 units a row. An infeasible problem then gives one source
    more than its sinks can take.

    Parameters
    ----------
    m, n : int
        The numbers of sources and of sinks. `n` defaults to `m`.
    density : float
        The share of the arcs that are admissible.
    feasible : bool
        Whether a plan exists.
    seed : optional
        Anything that `numpy.random.default_rng` takes.

    Returns
    -------
    Instance
        The weights, and the costs as a CSR array.

    Examples
    --------
    >>> sparse(100, density=0.1, seed=0).M.format
    'csr'
    """
    (m, n), rng = _shape(m, n, 1 if feasible else 2), np.random.default_rng(seed)
    if not isinstance(density, numbers.Real) or not 0 < density <= 1:
        raise InvalidInputError(f"density must be in (0, 1], not {density!r}")
    tree = np.ravel_multi_index(_spanning_tree(m, n, rng), (m, n))
    extra = max(round((density * m * n - len(tree)) / (1 - len(tree) / (m * n + 1))), 0)
    rows, columns = np.divmod(
        np.union1d(tree, rng.choice(m * n, min(extra, m * n), replace=False)), n
    )
    mass = 1.0 + rng.multinomial(100 * m, rng.dirichlet(np.ones(len(rows))))
    a, b = np.bincount(rows, mass), np.bincount(columns, mass)
    if not feasible:
        source, sink = rng.integers(m), rng.integers(n)
        is_kept = (rows != source) | (columns != sink)
        rows, columns = rows[is_kept], columns[is_kept]
        added = max(b[columns[rows == source]].sum() - a[source], 0) + rng.integers(1, 100)
        a[source], b[sink] = a[source] + added, b[sink] + added
    costs = rng.integers(10, 1001, len(rows)).astype(np.float64)
    return Instance(a, b, scipy.sparse.csr_array((costs, (rows, columns)), (m, n)))


# Hidden from type checkers, so that they report a misspelt name.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        return pot_attribute(__name__, name)
