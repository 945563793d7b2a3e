"""POT's `emd`, `emd2` and `emd2_lazy`. Its spellings and its log stop here."""

from typing import Any

import numpy as np

from otexact.compiled.jit import Floats
from otexact.engine.problem import Solution
from otexact.methods.small import stack as small
from otexact.problems import checks as inputs
from otexact.problems import quick
from otexact.problems.batch import Batch
from otexact.problems.clouds import CloudTask
from otexact.problems.grid_cost import GridCost
from otexact.problems.libraries import Array, Library, eager, is_tensor, library_for
from otexact.problems.results import STOPPED
from otexact.problems.settings import Settings, iteration_cap, settings_from, thread_count
from otexact.problems.task import Task

_OPTIMAL, _CAP_REACHED = 1, 3


def _settings(
    cap: Any, threads: Any, check: bool, potentials: Any, options: dict[str, Any]
) -> Settings:
    given = {
        "max_iter": cap,
        "n_threads": threads,
        "check_marginals": check,
        "potentials_init": potentials,
    }
    return settings_from(**(given | options))


def _plan(task: Task, solution: Solution, is_sparse: bool) -> Array:
    build = task.library.sparse if is_sparse else task.library.dense
    return build(*solution.plan, task.problem.cost.shape)


def _entries(
    library: Library, solution: Solution, cost: Any, u: Floats, v: Floats
) -> dict[str, Any]:
    return {
        "cost": cost,
        "u": library.array(u),
        "v": library.array(v),
        "warning": None if solution.finished else STOPPED,
        "result_code": _OPTIMAL if solution.finished else _CAP_REACHED,
        **solution.log,
    }


def _log(task: Task, solution: Solution, center_dual: bool) -> dict[str, Any]:
    return _entries(
        task.library, solution, task.value(solution), *task.potentials(solution, center_dual)
    )


def _quick_answer(
    a: Any, b: Any, M: Any, method: Any, cap: Any, *, with_plan: bool, with_log: bool
) -> tuple[Array, dict[str, Any]] | None:
    outcomes = quick.attempt(a, b, M, method, iteration_cap(cap), plans=True, potentials=with_log)
    if not outcomes or not (solution := small.solution_of(outcomes, 0, len(M))):
        return None
    library = library_for(a, b, M)
    plan = library.dense(*solution.plan, M.shape) if with_plan else None
    return plan, _entries(library, solution, solution.value, solution.u, solution.v)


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
        Shift the potentials so that a . u = b . v.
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
    if not options and potentials_init is None and numThreads == 1:
        if found := _quick_answer(a, b, M, method, numItermax, with_plan=True, with_log=log):
            return found if log else found[0]
    options["method"] = method
    task = Task(
        M, a, b, _settings(numItermax, numThreads, check_marginals, potentials_init, options)
    )
    solution = task.solve()
    plan = _plan(task, solution, task.problem.cost.is_sparse)
    return (plan, _log(task, solution, center_dual)) if log else plan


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
    is_logged = log or return_matrix
    if not options and potentials_init is None and numThreads == 1:
        if not is_logged:
            if outcomes := quick.attempt(a, b, M, method, iteration_cap(numItermax), plans=False):
                return outcomes.summary.item(small.VALUE)
        elif found := _quick_answer(
            a, b, M, method, numItermax, with_plan=return_matrix, with_log=True
        ):
            return [found[1]["cost"], found[1] | ({"G": found[0]} if return_matrix else {})]
    options["method"] = method
    settings = _settings(numItermax, numThreads, check_marginals, potentials_init, options)

    def answer(task: Task, solution: Solution) -> Any:
        if not is_logged:
            return task.value(solution)
        entries = _log(task, solution, center_dual)
        if return_matrix:
            entries["G"] = _plan(task, solution, task.problem.cost.is_sparse)
        return [entries["cost"], entries]

    if not _holds_many_targets(b, M):
        task = Task(M, a, b, settings)
        return answer(task, task.solve())
    threads = max(thread_count("processes", processes), settings.threads)
    targets = b.T if is_tensor(b) else inputs.numbers("b", b).T
    batch = Batch(
        M, a, targets, settings._replace(threads=1), threads, shared_cost=inputs.cost_of(M)
    )
    return [answer(batch.task(item), batch.solution(item)) for item in range(batch.size)]


def _holds_many_targets(b: Any, M: Any) -> bool:
    if b is None:
        return False
    shape = tuple(b.shape) if hasattr(b, "shape") else inputs.numbers("b", b).shape
    is_one = (
        shape == M.target_shape
        if isinstance(M, GridCost)
        else isinstance(b, np.matrix) and shape[0] == 1
    )
    return len(shape) == 2 and not is_one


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
    settings = _settings(numItermax, numThreads, check_marginals, potentials_init, options)
    task = CloudTask((X_a, X_b), (a, b), settings, metric, p, lazy=True)
    solution = task.solve()
    if not (log or return_matrix):
        return task.value(solution)
    entries = _log(task, solution, center_dual)
    if return_matrix:
        entries["G"] = _plan(task, solution, is_sparse=True)
    return entries["cost"], entries
