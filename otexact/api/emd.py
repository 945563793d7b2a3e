"""POT's `emd`, `emd2` and `emd2_lazy`. Its spellings and its log stop here."""

from typing import Any

import numpy as np

from otexact.problems import checks
from otexact.problems.arguments import shared_cost_batch
from otexact.problems.batch import batch_of_one
from otexact.problems.clouds import two_clouds
from otexact.problems.grid_cost import GridCost
from otexact.problems.libraries import (
    Array,
    Library,
    axes_in,
    eager,
    is_tensor,
    is_traced,
    jax_adapter,
)
from otexact.problems.matrices import SparseMatrix, one_cost
from otexact.problems.results import status_entries
from otexact.problems.road import solve_all
from otexact.problems.settings import Settings, settings_from, thread_count
from otexact.problems.solutions import Solutions


def _settings(
    method: Any, cap: Any, threads: Any, check: bool, potentials: Any, options: dict[str, Any]
) -> Settings:
    given = {
        "method": method,
        "max_iter": cap,
        "n_threads": threads,
        "check_marginals": bool(check),
        "potentials_init": potentials,
    }
    return settings_from(given | options if options else given)


def _plan(library: Library, solutions: Solutions, item: int, is_sparse: bool) -> Array:
    build = library.sparse if is_sparse else library.dense
    return build(*solutions.plan(item), solutions.batch.shape(item))


def _log(library: Library, solutions: Solutions, item: int, value: Any) -> dict[str, Any]:
    u, v = solutions.potentials(item)
    return {
        "cost": value,
        "u": library.array(u),
        "v": library.array(v),
        **status_entries(solutions.is_finished(item)),
        **solutions.log(item),
    }


@eager
def emd(
    a: Array,
    b: Array,
    M: Array,
    numItermax: float | None = None,
    log: bool = False,
    center_dual: bool = True,
    numThreads: int | str = 1,
    check_marginals: bool = True,
    potentials_init: tuple[Array, Array] | None = None,
    *,
    method: str = "auto",
    **options: Any,
) -> Any:
    """The plan G >= 0 of least cost sum(G * M) whose rows sum to `a` and columns to `b`.

    Parameters
    ----------
    a, b : (m,) and (n,) arrays or tensors
        Non-negative weights with equal totals. `[]` or None means uniform.
    M : (m, n) array, tensor, sparse matrix or GridCost
        The costs. `+inf`, or an absent entry of a sparse matrix, forbids an arc.
    numItermax : int, optional
        Stop after this many iterations, with a warning. There is no cap by default.
    log : bool
        Also return a dict with "cost", the potentials "u" and "v", "warning" and "result_code".
    center_dual : bool
        POT's. Either way the potentials are shifted so that a . u = b . v.
    numThreads : int or "max"
        Threads that price the cost.
    check_marginals : bool
        If False, `b` is rescaled to the total of `a` however far apart they are.
    potentials_init : (u, v), optional
        A guess at the potentials.
    method, **options
        As in `solve`.

    Returns
    -------
    G : (m, n) array, sparse if `M` is; or (G, log).

    Examples
    --------
    >>> emd([0.5, 0.5], [0.5, 0.5], [[0, 1], [1, 0]])
    array([[0.5, 0. ],
           [0. , 0.5]])
    """
    settings = _settings(method, numItermax, numThreads, check_marginals, potentials_init, options)
    batch = batch_of_one(one_cost(M), a, b, settings)
    library = batch.library()
    solutions = solve_all(batch, library.wanted(batch, plans=True, potentials=log))
    plan = _plan(library, solutions, 0, isinstance(batch.costs, SparseMatrix))
    return (plan, _log(library, solutions, 0, library.value(solutions))) if log else plan


@eager
def emd2(
    a: Array,
    b: Array,
    M: Array,
    processes: int = 1,
    numItermax: float | None = None,
    log: bool = False,
    return_matrix: bool = False,
    center_dual: bool = True,
    numThreads: int | str = 1,
    check_marginals: bool = True,
    potentials_init: tuple[Array, Array] | None = None,
    *,
    method: str = "auto",
    **options: Any,
) -> Any:
    """The least cost sum(G * M) of a plan G whose rows sum to `a` and columns to `b`.

    It takes the arguments of `emd`, is differentiable in tensors, and builds no dense plan
    unless one is asked for.

    Parameters
    ----------
    b : (n,) or (n, k) array or tensor
        A matrix holds k targets, and gives a list of k answers.
    processes : int
        Threads that share those k targets.
    return_matrix : bool
        Return the log, with the plan as its "G".

    Returns
    -------
    float or tensor; or [value, log] with `log` or `return_matrix`.

    Examples
    --------
    >>> emd2([0.5, 0.5], [0.25, 0.75], [[0, 1], [1, 0]])
    0.25
    """
    settings = _settings(method, numItermax, numThreads, check_marginals, potentials_init, options)
    if is_traced(a, b, M):
        return _traced_emd2(a, b, M, settings, log or return_matrix)
    cost, is_logged, threads = one_cost(M), log or return_matrix, 1
    if _holds_many_targets(b, M):
        threads = max(thread_count("processes", processes), settings.n_threads)
        targets = b.T if is_tensor(b) or hasattr(b, "iloc") else checks.numbers("b", b).T
        # Beside targets in columns, one column of weights is one source for them all.
        is_column = cost.sources > 1 and axes_in(a) == 2 and np.shape(a) == (cost.sources, 1)
        if is_column:
            a = a[:, 0] if is_tensor(a) else checks.numbers("a", a)[:, 0]
        batch = shared_cost_batch(cost, a, targets, settings._replace(n_threads=1))
    else:
        batch = batch_of_one(cost, a, b, settings)
    library = batch.library()
    solutions = solve_all(batch, library.wanted(batch, return_matrix, is_logged), threads)
    if batch.is_single:
        answers = [library.value(solutions)]
    else:
        values = library.values(solutions)
        answers = [library.item(solutions, values, item) for item in range(batch.count)]
    for item, value in enumerate(answers if is_logged else ()):
        entries = _log(library, solutions, item, value)
        if return_matrix:
            entries["G"] = _plan(library, solutions, item, isinstance(cost, SparseMatrix))
        answers[item] = [value, entries]
    return answers[0] if batch.is_single else answers


def _traced_emd2(a: Any, b: Any, M: Any, settings: Settings, is_logged: bool) -> Any:
    solve = jax_adapter("solving").solve
    result = solve(lambda a, b, M: batch_of_one(one_cost(M), a, b, settings), a, b, M)
    if not is_logged:
        return result.value
    (u, v), value = result.potentials, result.value
    return [value, {"cost": value, "u": u, "v": v, "G": result.plan}]


def _holds_many_targets(b: Any, M: Any) -> bool:
    if b is None:
        return False
    shape = b.shape if hasattr(b, "shape") else checks.numbers("b", b).shape
    if len(shape) != 2:
        return False
    if isinstance(M, GridCost):
        return tuple(shape) != M.target_shape
    return not (isinstance(b, np.matrix) and shape[0] == 1)


@eager
def emd2_lazy(
    X_a: Array,
    X_b: Array,
    a: Array | None = None,
    b: Array | None = None,
    metric: str = "sqeuclidean",
    numItermax: float | None = None,
    log: bool = False,
    return_matrix: bool = True,
    center_dual: bool = True,
    check_marginals: bool = True,
    potentials_init: tuple[Array, Array] | None = None,
    *,
    p: float | None = None,
    numThreads: int | str = 1,
    **options: Any,
) -> Any:
    """`emd2` between point clouds, in O(m + n) memory. See `solve_sample` for `metric` and `p`.

    Returns
    -------
    (value, log), with the sparse plan as the log's "G". As in POT, the bare value needs
    `return_matrix=False`.

    Examples
    --------
    >>> emd2_lazy([[0, 0], [1, 0]], [[0, 2], [1, 2]], return_matrix=False)
    4.0
    """
    settings = _settings(None, numItermax, numThreads, check_marginals, potentials_init, options)
    batch = batch_of_one(two_clouds((X_a, X_b), metric, p, lazy=True), a, b, settings)
    library, is_logged = batch.library(), log or return_matrix
    solutions = solve_all(batch, library.wanted(batch, return_matrix, is_logged))
    value = library.value(solutions)
    if not is_logged:
        return value
    entries = _log(library, solutions, 0, value)
    if return_matrix:
        entries["G"] = _plan(library, solutions, 0, is_sparse=True)
    return value, entries
