"""The functions that return a `Result`."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from otexact.errors import InvalidInputError
from otexact.problems import checks
from otexact.problems.answers import batch_result_of, result_of
from otexact.problems.arguments import cloud_batch, matrix_batch
from otexact.problems.batch import Batch, batch_of_one
from otexact.problems.batch_result import BatchResult
from otexact.problems.clouds import two_clouds
from otexact.problems.graphs import shortest_paths
from otexact.problems.grid_cost import GridCost
from otexact.problems.labels import COLUMNS, ROWS, warn_if_reordered
from otexact.problems.libraries import Array, eager, is_tensor, is_traced, jax_adapter, library_for
from otexact.problems.matrices import one_cost
from otexact.problems.results import Result
from otexact.problems.settings import settings_from, single_settings_from, thread_count
from otexact.problems.weights import require_masses


@eager
def solve(
    M: Array,
    a: Array | None = None,
    b: Array | None = None,
    *,
    method: str = "auto",
    max_iter: float | None = None,
    time_limit: float | None = None,
    potentials_init: tuple[Array, Array] | None = None,
    warm_start: Result | None = None,
    maximize: bool = False,
    mass: float | str | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Minimise sum(G * M) over the plans G >= 0 whose rows sum to `a` and columns to `b`.

    Parameters
    ----------
    M : (m, n) array, tensor, sparse matrix or GridCost
        The costs. `+inf`, or an absent entry of a sparse matrix, forbids an arc.
    a, b : (m,) and (n,) arrays or tensors, optional
        Non-negative weights with equal totals; uniform by default.
    method : "auto", "simplex", "iio", "auction", "mechanical" or "additive"
        All but the last are exact, and "auto" never picks that one.
    max_iter, time_limit : number, optional
        Stop after so many iterations or seconds, with a warning, a plan and a `lower_bound`.
    potentials_init : (u, v), optional
        A guess at the potentials.
    warm_start : Result, optional
        The result of a similar problem of the same shape.
    maximize : bool
        Find the plan of greatest cost instead.
    mass : float or "min", optional
        Move only this much, or the smaller total. The weights are then upper bounds.
    progress : bool
        Show a tqdm bar, with the level, the round and the remaining gap.
    **options
        `unbalanced=λ, unbalanced_type="TV"` lets the plan miss its marginals, at the price λ for
        each unit; a pair gives one price for `a` and one for `b`. The others are
        `n_threads` for a large problem, `check_marginals` as in `emd`, and those of the method:
        `start` and `pivot` for "simplex", `variant` for "mechanical", `delta` for "additive".

    Raises
    ------
    InvalidInputError
        If an argument is unusable.
    InfeasibleError
        If the admissible arcs cannot carry the mass.

    Examples
    --------
    >>> result = solve([[4, 1], [2, 6]])
    >>> result.value, result.permutation
    (1.5, array([1, 0]))
    """
    given = {
        "method": method,
        "max_iter": max_iter,
        "time_limit": time_limit,
        "potentials_init": potentials_init,
        "warm_start": warm_start,
        "maximize": maximize,
        "mass": mass,
        "progress": progress,
    }
    settings = single_settings_from(given | options)
    return _solved(lambda a, b, M: batch_of_one(one_cost(M), a, b, settings), a, b, M)


def _solved(pose: Callable[..., Batch], *given: Any) -> Result:
    if is_traced(*given):
        return jax_adapter("solving").solve(pose, *given)
    return result_of(pose(*given))


@eager
def solve_sample(
    X_a: Array,
    X_b: Array,
    a: Array | None = None,
    b: Array | None = None,
    metric: Any = "sqeuclidean",
    *,
    p: float | None = None,
    lazy: bool | None = None,
    **options: Any,
) -> Result:
    """`solve` between two point clouds.

    Parameters
    ----------
    X_a, X_b : (m, d) and (n, d) arrays or tensors
    a, b : (m,) and (n,) arrays or tensors, optional
    metric : str or callable
        "sqeuclidean", "euclidean", "cityblock" or "cosine". Any other metric of SciPy's
        `cdist`, or a function of two points, goes through a dense matrix.
    p : float, optional
        The cost is the distance to this power: "sqeuclidean" is "euclidean" with p = 2 by
        default. For "minkowski" it is the order of the norm, as in `dist`.
    lazy : bool, optional
        Whether to work in O(m + n) memory, with no matrix. By default the size decides.
    **options
        As in `solve`.

    Examples
    --------
    >>> solve_sample([[0, 0], [1, 0]], [[1, 3], [0, 3]], metric="euclidean").value
    3.0
    """
    settings = single_settings_from(options)

    def pose(a: Any, b: Any, x: Any, y: Any) -> Batch:
        return batch_of_one(two_clouds((x, y), metric, p, lazy), a, b, settings)

    return _solved(pose, a, b, X_a, X_b)


@eager
def solve_grid(
    A: Array,
    B: Array,
    metric: str = "sqeuclidean",
    *,
    spacing: Any = 1.0,
    normalize: bool = False,
    target_spacing: Any = None,
    **options: Any,
) -> Result:
    """`solve` between two images, with no cost matrix. Pixels are numbered in C order.

    Parameters
    ----------
    A, B : arrays or tensors with 1 to 3 axes
        Non-negative masses. If the shapes differ, `B` covers the same area as `A`.
    metric, spacing, target_spacing
        As in `GridCost`.
    normalize : bool
        Scale each image to mass 1. Otherwise their totals must be equal.
    **options
        As in `solve`.

    Examples
    --------
    >>> solve_grid([[7, 0, 0]], [[0, 0, 2]], normalize=True).value
    4.0
    """
    for axis in (ROWS, COLUMNS):
        warn_if_reordered(("A", A, axis), ("B", B, axis))
    A, B = _image("A", A, normalize), _image("B", B, normalize)
    grid = GridCost(A.shape, metric, spacing, target_shape=B.shape, target_spacing=target_spacing)
    batch = batch_of_one(one_cost(grid), A, B, single_settings_from(options))
    batch.unbalanced_hint = "Pass normalize=True to scale each image to mass 1"
    return result_of(batch)


def _image(name: str, given: Array, normalize: bool) -> Array:
    checks.require_side(name, math.prod(getattr(given, "shape", ())), "pixels")
    image = checks.numbers(name, given)
    if not 1 <= image.ndim <= 3 or not image.size:
        raise InvalidInputError(
            f"{name} must have 1 to 3 axes and not be empty, but has shape {image.shape}"
        )
    require_masses(name, image)
    if not normalize:
        return given if is_tensor(given) else image
    if is_tensor(given) and given.is_floating_point():
        # A total in half precision could overflow.
        wide = given if given.itemsize >= 4 else given.float()
        return (wide / wide.sum()).to(given.dtype)
    mass = image.astype(float) / image.sum(dtype=float)
    return library_for(given).array(mass) if is_tensor(given) else mass


@eager
def solve_graph(
    adjacency: Array, a: Array, b: Array, *, directed: bool = True, **options: Any
) -> Result:
    """`solve` under the shortest-path distance of a graph, which is W1, with no distance matrix.

    Parameters
    ----------
    adjacency : (n, n) sparse matrix, array or tensor
        Entry (i, j) is the length of the edge from i to j, which is not negative. As in SciPy's
        `csgraph`, the edges are the stored entries of a sparse matrix, or the non-zero entries of
        a dense one.
    a, b : (n,) arrays or tensors
        The weights on the nodes. The value is differentiable in them.
    directed : bool
        If False, each edge can be used both ways, so one triangle of the matrix is enough.
    **options
        As in `solve`. With `mass`, `maximize` or a named `method`, each pass over the costs takes
        a search from every source.

    Raises
    ------
    InfeasibleError
        If some mass has no path to where it is wanted.

    Examples
    --------
    >>> path = [[0, 2, 0], [2, 0, 3], [0, 3, 0]]
    >>> solve_graph(path, [1, 0, 0], [0, 0.5, 0.5]).value
    3.5
    """
    costs, settings = shortest_paths(adjacency, bool(directed)), single_settings_from(options)
    return _solved(partial(batch_of_one, costs, settings=settings), a, b)


@eager
def solve_batch(
    M: Any, *, a: Any = None, b: Any = None, n_jobs: int | None = -1, **options: Any
) -> BatchResult:
    """`solve` for many problems, on threads. An error names its item.

    Parameters
    ----------
    M : (B, m, n) array or tensor; a list of costs of any shapes; or one cost that all share
    a, b : (m,) and (n,) if shared; (B, m) and (B, n), or lists, if not; uniform by default
    n_jobs : int
        Threads; -1 for one per core.
    **options
        As in `solve`. `warm_start` takes a `BatchResult` or a list of results, and the caps
        apply to each item.

    Examples
    --------
    >>> solve_batch([[[0, 1], [1, 0]], [[2, 3], [3, 4]]]).value
    array([0., 3.])
    """
    batch = matrix_batch(M, a, b, settings_from(options))
    return batch_result_of(batch, thread_count("n_jobs", n_jobs))


@eager
def solve_sample_batch(
    X_a: Any,
    X_b: Any,
    *,
    a: Any = None,
    b: Any = None,
    metric: Any = "sqeuclidean",
    p: float = 2,
    n_jobs: int | None = -1,
    **options: Any,
) -> BatchResult:
    """`solve_sample` for many pairs of clouds, on threads. An error names its item.

    Parameters
    ----------
    X_a, X_b : (B, m, d) and (B, n, d) arrays or tensors
        Either may also be a list of clouds of any sizes, or one cloud that all items share.
    a, b, n_jobs, **options
        As in `solve_batch`.
    metric : str or callable
        As in `solve_sample`, or POT's "kl".
    p : float
        As in POT, the order of the "minkowski" norm. Other metrics ignore it.

    Examples
    --------
    >>> solve_sample_batch([[[0, 0]], [[1, 1]]], [[[3, 4]], [[1, 2]]]).value
    array([25.,  1.])
    """
    order = p if metric == "minkowski" else None
    batch = cloud_batch((X_a, X_b), a, b, settings_from(options), metric, order)
    return batch_result_of(batch, thread_count("n_jobs", n_jobs))
