"""The functions that return a `Result`, or a `BatchResult`."""

from collections.abc import Sequence
from typing import Any, Literal, TypeAlias, TypedDict, Unpack

from otexact.arrays.kinds import eager, unnested
from otexact.arrays.libraries import metric_for
from otexact.arrays.metrics import DEFAULT_P, MetricInput, read_dist_metric, read_distance
from otexact.arrays.scalars import DEFAULT_JOBS
from otexact.arrays.types import ArrayInput, ArrayT, ValueT
from otexact.geometry.grid_cost import GridCost, GridMetric
from otexact.geometry.measured import measured_clouds
from otexact.geometry.reading import CostInput
from otexact.linear.batch_result import BatchResult
from otexact.linear.builders import (
    many_cloud_pairs,
    many_matrices,
    one_cloud_pair,
    one_geometry,
    one_graph,
    one_matrix,
    read_images,
    two_images,
)
from otexact.linear.inputs import Inputs
from otexact.linear.options import (
    BaseOptions,
    EmdOptions,
    Mass,
    Potentials,
    SolveOptions,
    without_defaults,
)
from otexact.linear.result import Result
from otexact.linear.short_cut import try_plain_clouds, try_plain_result
from otexact.linear.solving import solve_clouds, solve_transport
from otexact.methods.registry import MethodName

#: A call with one of these methods is passed on to POT.
PotMethod: TypeAlias = Literal[
    "1d",
    "gaussian",
    "gaussian_hd",
    "lowrank",
    "nystroem",
    "factored",
    "geomloss",
    "geomloss_auto",
    "geomloss_tensorized",
    "geomloss_online",
    "geomloss_multiscale",
    "sliced",
    "max_sliced",
    "bsp",
    "sinkhorn",
    "sinkhorn_log",
    "log_sinkhorn",
    "proximal",
]


class PotKeywords(TypedDict, total=False):
    """POT's keywords for inexact solvers. `otexact.pot.routing` deals with them first."""

    reg: Any
    c: Any
    reg_type: Any
    plan_init: Any
    tol: float | None
    verbose: bool
    grad: str | None
    batch_size: int | None
    rank: int
    scaling: float
    X_init: Any
    random_state: Any
    debias: bool
    n_projections: int
    projections: Any
    scaler: Any
    inner_iter: int
    inner_reg: float


class _SolveKeywords(BaseOptions, PotKeywords, total=False):
    check_marginals: bool | None


class _SampleKeywords(EmdOptions, PotKeywords, total=False):
    method: MethodName | PotMethod | None
    potentials_init: Potentials | None
    check_marginals: bool | None


@eager
def solve(
    M: CostInput[ArrayT, ValueT],
    a: ArrayInput[ArrayT, ValueT] | None = None,
    b: ArrayInput[ArrayT, ValueT] | None = None,
    *,
    method: MethodName | None = "auto",
    max_iter: float | None = None,
    time_limit: float | None = None,
    potentials_init: Potentials | None = None,
    warm_start: Result[Any, Any] | None = None,
    maximize: bool = False,
    mass: Mass | None = None,
    progress: bool = False,
    **options: Unpack[_SolveKeywords],
) -> Result[ArrayT, ValueT]:
    """Minimise sum(G * M) over the plans G >= 0 whose rows sum to `a` and columns to `b`.

    Parameters
    ----------
    M : (m, n) array, tensor, sparse matrix, GridCost or PointCost
        The costs. `+inf`, or an absent entry of a sparse matrix, forbids an arc.
    a, b : (m,) and (n,) arrays or tensors, optional
        Non-negative weights with equal totals; uniform by default.
    method : "auto", "simplex", "iio", "auction", "mechanical" or "additive"
        All but the last are exact, and "auto" never picks that one.
    max_iter, time_limit : number, optional
        Stop after this many iterations or seconds, with a warning, a plan and a `lower_bound`.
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
        `unbalanced=ρ` lets the plan miss its marginals, at the price ρ times their divergence from
        the weights: "KL", or as `unbalanced_type` says, "L2" or "TV". A pair gives one price for
        `a` and one for `b`, and an infinite one holds that marginal. `n_threads` share a large
        problem. `check_marginals=False` rescales `b` to the total of `a`. The methods' own options
        are `start` and `pivot` for "simplex", `variant` for "mechanical" and `delta` for
        "additive". A call with POT's `reg` is passed on to POT.

    Returns
    -------
    Result
        The value, the plan and the potentials.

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
    keywords = {
        "method": method,
        "max_iter": max_iter,
        "time_limit": time_limit,
        "potentials_init": potentials_init,
        "warm_start": warm_start,
        "maximize": maximize,
        "mass": mass,
        "progress": progress,
        **options,
    }
    if not (given := without_defaults(keywords)) and (result := try_plain_result(a, b, M)):
        return result
    return solve_transport(one_matrix, Inputs(a, b, (M,), given)).result()


@eager
def solve_sample(
    X_a: ArrayInput[ArrayT, ValueT],
    X_b: ArrayInput[ArrayT, ValueT],
    a: ArrayInput[ArrayT, ValueT] | None = None,
    b: ArrayInput[ArrayT, ValueT] | None = None,
    metric: MetricInput = "sqeuclidean",
    *,
    p: float | None = None,
    lazy: bool | None = None,
    **options: Unpack[_SampleKeywords],
) -> Result[ArrayT, ValueT]:
    """`solve` between two point clouds.

    Parameters
    ----------
    X_a, X_b : (m, d) and (n, d) arrays or tensors
        The points.
    a, b : (m,) and (n,) arrays or tensors, optional
        Non-negative weights with equal totals; uniform by default.
    metric : str or callable
        "sqeuclidean", "euclidean", "cityblock", "cosine" or "haversine". Any other of SciPy's
        `cdist`, or a function of two points, goes through a dense matrix.
    p : float, optional
        The cost is the distance to this power: "sqeuclidean" is "euclidean" with p = 2 by
        default. For "minkowski" it is the order of the norm, as in `dist`.
    lazy : bool, optional
        Whether to work in O(m + n) memory, with no matrix. By default the size decides.
    **options
        As in `solve`.

    Returns
    -------
    Result
        The value, the plan and the potentials.

    Examples
    --------
    >>> solve_sample([[0, 0], [1, 0]], [[1, 3], [0, 3]], metric="euclidean").value
    3.0
    """
    distance = read_distance(metric if type(metric) is str else metric_for(metric, X_a, X_b), p)
    if not (options or lazy) and (result := try_plain_clouds(a, b, X_a, X_b, distance)):
        return result
    inputs = Inputs(a, b, (X_a, X_b), without_defaults(options))
    if not lazy and (measured := measured_clouds(X_a, X_b, distance)):
        return solve_transport(one_geometry(measured), inputs).result()
    return solve_clouds(one_cloud_pair(distance, lazy), inputs).result()


@eager
def solve_grid(
    A: ArrayInput[ArrayT, ValueT],
    B: ArrayInput[ArrayT, ValueT],
    metric: GridMetric = "sqeuclidean",
    *,
    spacing: float | Sequence[float] = 1.0,
    normalize: bool = False,
    target_spacing: float | Sequence[float] | None = None,
    **options: Unpack[SolveOptions],
) -> Result[ArrayT, ValueT]:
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

    Returns
    -------
    Result
        The value, the plan and the potentials.

    Examples
    --------
    >>> solve_grid([[7, 0, 0]], [[0, 0, 2]], normalize=True).value
    4.0
    """
    a, b = read_images(A, B, normalize)
    grid = GridCost(a.shape, metric, spacing, target_shape=b.shape, target_spacing=target_spacing)
    return solve_transport(two_images, Inputs(a, b, (grid,), without_defaults(options))).result()


@eager
def solve_graph(
    adjacency: CostInput[ArrayT, ValueT],
    a: ArrayInput[ArrayT, ValueT] | None,
    b: ArrayInput[ArrayT, ValueT] | None,
    *,
    directed: bool = True,
    **options: Unpack[SolveOptions],
) -> Result[ArrayT, ValueT]:
    """`solve` under the shortest-path distance of a graph, which is W1, with no distance matrix.

    Parameters
    ----------
    adjacency : (n, n) sparse matrix, array or tensor
        Entry (i, j) is the length of the edge from i to j, which is not negative. As in SciPy's
        `csgraph`, the edges are the stored entries of a sparse matrix, or the non-zero entries of
        a dense one. NaN, infinity and a masked entry are no edge.
    a, b : (n,) arrays or tensors
        The weights on the nodes. The value is differentiable in them.
    directed : bool
        If False, each edge can be used both ways, so one triangle of the matrix is enough.
    **options
        As in `solve`. With `maximize` or a named `method`, each pass over the costs takes a
        search from every source.

    Returns
    -------
    Result
        The value, the plan and the potentials.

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
    inputs = Inputs(a, b, (adjacency,), without_defaults(options))
    return solve_transport(one_graph(bool(directed)), inputs).result()


@eager
def solve_batch(
    M: CostInput[ArrayT, ValueT],
    *,
    a: ArrayInput[ArrayT, ValueT] | None = None,
    b: ArrayInput[ArrayT, ValueT] | None = None,
    n_jobs: int | None = DEFAULT_JOBS,
    **options: Unpack[_SampleKeywords],
) -> BatchResult[ArrayT, ValueT]:
    """`solve` for many problems, on threads. An error names its item.

    Parameters
    ----------
    M : (B, m, n) array or tensor; a list of costs of any shapes; or one cost that all share
        The costs.
    a, b : (m,) and (n,) if shared; (B, m) and (B, n), or lists, if not
        The weights; uniform by default.
    n_jobs : int
        Threads; -1 for one per core. That is the default, but for tensors no more than
        `torch.get_num_threads()`.
    **options
        As in `solve`. `warm_start` takes a `BatchResult` or a list of results, and the caps
        apply to each item.

    Returns
    -------
    BatchResult
        The B values, and a `Result` for each item.

    Examples
    --------
    >>> solve_batch([[[0, 1], [1, 0]], [[2, 3], [3, 4]]]).value
    array([0., 3.])
    """
    inputs = Inputs(unnested(a), unnested(b), (unnested(M),), without_defaults(options))
    return solve_transport(many_matrices, inputs, n_jobs=n_jobs).batch_result()


@eager
def solve_sample_batch(
    X_a: ArrayInput[ArrayT, ValueT],
    X_b: ArrayInput[ArrayT, ValueT],
    *,
    a: ArrayInput[ArrayT, ValueT] | None = None,
    b: ArrayInput[ArrayT, ValueT] | None = None,
    metric: MetricInput = "sqeuclidean",
    p: float = DEFAULT_P,
    n_jobs: int | None = DEFAULT_JOBS,
    **options: Unpack[_SampleKeywords],
) -> BatchResult[ArrayT, ValueT]:
    """`solve_sample` for many pairs of clouds, on threads. An error names its item.

    Parameters
    ----------
    X_a, X_b : (B, m, d) and (B, n, d) arrays or tensors
        Either may also be a list of clouds of any sizes, or one cloud that all items share.
    a, b, n_jobs
        As in `solve_batch`.
    **options
        Likewise.
    metric : str or callable
        As in `solve_sample`, or POT's "kl".
    p : float
        As in POT, the order of the "minkowski" norm. Other metrics ignore it, with a warning.

    Returns
    -------
    BatchResult
        The B values, and a `Result` for each item.

    Examples
    --------
    >>> solve_sample_batch([[[0, 0]], [[1, 1]]], [[[3, 4]], [[1, 2]]]).value
    array([25.,  1.])
    """
    clouds = unnested(X_a), unnested(X_b)
    build = many_cloud_pairs(read_dist_metric(metric_for(metric, *clouds), p))
    inputs = Inputs(unnested(a), unnested(b), clouds, without_defaults(options))
    return solve_clouds(build, inputs, n_jobs=n_jobs).batch_result()
