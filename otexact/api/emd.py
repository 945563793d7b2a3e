"""POT's `emd`, `emd2` and `emd2_lazy`. Its spellings and its log stop here."""

from typing import Any, Literal, Unpack, overload

from otexact.arrays.kinds import eager
from otexact.arrays.metrics import read_distance
from otexact.arrays.types import Array, ArrayInput, ArrayT, ValueT
from otexact.engine.flat_batch import Wanted
from otexact.geometry.grid_cost import GridCost
from otexact.geometry.point_cost import PointCost
from otexact.geometry.reading import CostInput
from otexact.linear.builders import one_cloud_pair, one_matrix
from otexact.linear.inputs import Inputs
from otexact.linear.options import EmdOptions, Potentials, SolveOptions, Threads, without_defaults
from otexact.linear.result import status_entries
from otexact.linear.short_cut import plan_like, try_plain_plan, try_plain_result, try_plain_value
from otexact.linear.solving import EVERYTHING, PLAN_ONLY, VALUE_ONLY, solve_clouds, solve_transport
from otexact.linear.targets import holds_many_targets, solve_many_targets
from otexact.methods.registry import MethodName


class _EmdKeywords(SolveOptions, total=False):
    center_dual: bool
    numThreads: Threads


class _Emd2Keywords(_EmdKeywords, total=False):
    processes: int
    numItermax: float | None


def _keywords(
    method: str | None,
    numItermax: float | None,
    numThreads: Threads,
    check_marginals: bool | None,
    potentials_init: Potentials | None,
    options: EmdOptions,
) -> dict[str, Any]:
    """POT's arguments under the names that `solve` has for them."""
    named: dict[str, Any] = {} if numItermax is None else {"max_iter": numItermax}
    is_plain = method == "auto" and numThreads == 1 and check_marginals is True
    if not is_plain or potentials_init is not None:
        named |= {
            "method": method,
            "n_threads": numThreads,
            "check_marginals": bool(check_marginals),
            "potentials_init": potentials_init,
        }
    return without_defaults({**named, **options}) if named or options else named


@overload
def emd(
    a: ArrayInput[ArrayT, ValueT] | None,
    b: ArrayInput[ArrayT, ValueT] | None,
    M: ArrayInput[ArrayT, ValueT] | GridCost | PointCost,
    numItermax: float | None = None,
    log: Literal[False] = False,
    **options: Unpack[_EmdKeywords],
) -> ArrayT: ...


@overload
def emd(
    a: ArrayInput[ArrayT, ValueT] | None,
    b: ArrayInput[ArrayT, ValueT] | None,
    M: ArrayInput[ArrayT, ValueT] | GridCost | PointCost,
    numItermax: float | None = None,
    *,
    log: Literal[True],
    **options: Unpack[_EmdKeywords],
) -> tuple[ArrayT, dict[str, Any]]: ...


@overload
def emd(
    a: ArrayInput[ArrayT, ValueT] | None,
    b: ArrayInput[ArrayT, ValueT] | None,
    M: CostInput[ArrayT, ValueT],
    numItermax: float | None = None,
    log: bool = False,
    center_dual: bool = True,
    numThreads: Threads = 1,
    check_marginals: bool | None = True,
    potentials_init: Potentials | None = None,
    *,
    method: MethodName | None = "auto",
    **options: Unpack[EmdOptions],
) -> Any: ...


@eager
def emd(
    a: Array,
    b: Array,
    M: Array,
    numItermax: float | None = None,
    log: bool = False,
    center_dual: bool = True,
    numThreads: Threads = 1,
    check_marginals: bool | None = True,
    potentials_init: Potentials | None = None,
    *,
    method: MethodName | None = "auto",
    **options: Unpack[EmdOptions],
) -> Any:
    """The plan G >= 0 of least cost sum(G * M) whose rows sum to `a` and columns to `b`.

    Parameters
    ----------
    a, b : (m,) and (n,) arrays or tensors
        Non-negative weights with equal totals. `[]` or None means uniform.
    M : (m, n) array, tensor, sparse matrix, GridCost or PointCost
        The costs. `+inf`, or an absent entry of a sparse matrix, forbids an arc.
    numItermax : int, optional
        Stop after this many iterations, with a warning. There is no cap by default.
    log : bool
        Also return a dict with "cost", the potentials "u" and "v", "warning" and "result_code".
    center_dual : bool
        POT's. Either way the potentials are shifted so that a . u = b . v.
    numThreads : int or "max"
        Threads that share a large problem.
    check_marginals : bool
        If False, `b` is rescaled to the total of `a` however far apart they are.
    potentials_init : (u, v), optional
        A guess at the potentials.
    method
        As in `solve`.
    **options
        Likewise.

    Returns
    -------
    G : (m, n) array or tensor; or (G, log)
        The plan, which is sparse if `M` is.

    Examples
    --------
    >>> emd([0.5, 0.5], [0.5, 0.5], [[0, 1], [1, 0]])
    array([[0.5, 0. ],
           [0. , 0.5]])
    """
    keywords = _keywords(method, numItermax, numThreads, check_marginals, potentials_init, options)
    if not log and (plan := try_plain_plan(a, b, M, keywords)) is not None:
        return plan
    if log and not keywords and (result := try_plain_result(a, b, M)):
        u, v = result.potentials
        entries = {"cost": result.value, "u": u, "v": v, **status_entries(True)}
        return plan_like(M, result), entries
    wanted = EVERYTHING if log else PLAN_ONLY
    transport = solve_transport(one_matrix, Inputs(a, b, (M,), keywords), wanted)
    plan = transport.plan(0, transport.batch.geometry.is_sparse)
    return (plan, transport.log(0)) if log else plan


@overload
def emd2(
    a: ArrayInput[ArrayT, ValueT] | None,
    b: ArrayInput[ArrayT, ValueT] | None,
    M: CostInput[ArrayT, ValueT],
    *,
    log: Literal[False] = False,
    return_matrix: Literal[False] = False,
    **options: Unpack[_Emd2Keywords],
) -> ValueT: ...


@overload
def emd2(
    a: ArrayInput[ArrayT, ValueT] | None,
    b: ArrayInput[ArrayT, ValueT] | None,
    M: CostInput[ArrayT, ValueT],
    processes: int = 1,
    numItermax: float | None = None,
    log: bool = False,
    return_matrix: bool = False,
    center_dual: bool = True,
    numThreads: Threads = 1,
    check_marginals: bool | None = True,
    potentials_init: Potentials | None = None,
    *,
    method: MethodName | None = "auto",
    **options: Unpack[EmdOptions],
) -> Any: ...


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
    numThreads: Threads = 1,
    check_marginals: bool | None = True,
    potentials_init: Potentials | None = None,
    *,
    method: MethodName | None = "auto",
    **options: Unpack[EmdOptions],
) -> Any:
    """The least cost sum(G * M) of a plan G whose rows sum to `a` and columns to `b`.

    It is differentiable in tensors, and builds no dense plan unless one is asked for.

    Parameters
    ----------
    a : (m,) array or tensor
        Non-negative weights. `[]` or None means uniform.
    b : (n,) or (n, k) array or tensor
        The same, with the total of `a`. A matrix holds k targets, and gives a list of k answers.
    M : (m, n) array, tensor, sparse matrix, GridCost or PointCost
        The costs. `+inf`, or an absent entry of a sparse matrix, forbids an arc.
    processes : int
        Threads that share the k targets.
    numItermax : int, optional
        Stop after this many iterations, with a warning. There is no cap by default.
    log : bool
        Also return the log of `emd`.
    return_matrix : bool
        Also return that log, with the plan as its "G".
    center_dual : bool
        POT's. Either way the potentials are shifted so that a . u = b . v.
    numThreads : int or "max"
        Threads that share a large problem.
    check_marginals : bool
        If False, `b` is rescaled to the total of `a` however far apart they are.
    potentials_init : (u, v), optional
        A guess at the potentials.
    method
        As in `solve`.
    **options
        Likewise.

    Returns
    -------
    float or tensor; or [value, log]
        The least cost, with any penalties.

    Examples
    --------
    >>> emd2([0.5, 0.5], [0.25, 0.75], [[0, 1], [1, 0]])
    0.25
    """
    keywords = _keywords(method, numItermax, numThreads, check_marginals, potentials_init, options)
    is_logged = log or return_matrix
    if not is_logged and (value := try_plain_value(a, b, M, keywords)) is not None:
        return value
    inputs = Inputs(a, b, (M,), keywords)
    wanted = Wanted(plans=return_matrix, potentials=True) if is_logged else VALUE_ONLY
    if holds_many_targets(b, M):
        transport = solve_many_targets(inputs, wanted, processes)
    else:
        transport = solve_transport(one_matrix, inputs, wanted)
        if not is_logged:
            return transport.values
    answers = [transport.value(item) for item in range(transport.batch.count)]
    for item, value in enumerate(answers if is_logged else ()):
        answers[item] = [value, entries := transport.log(item)]
        # A traced plan costs nothing unless it is used, so that log always has it.
        if return_matrix or transport.is_traced:
            entries["G"] = transport.plan(
                item, transport.batch.geometry.is_sparse and not transport.is_traced
            )
    return answers[0] if transport.batch.is_single else answers


@eager
def emd2_lazy(
    X_a: ArrayInput[Any, Any],
    X_b: ArrayInput[Any, Any],
    a: ArrayInput[Any, Any] | None = None,
    b: ArrayInput[Any, Any] | None = None,
    metric: str = "sqeuclidean",
    numItermax: float | None = None,
    log: bool = False,
    return_matrix: bool = True,
    center_dual: bool = True,
    check_marginals: bool | None = True,
    potentials_init: Potentials | None = None,
    *,
    p: float | None = None,
    numThreads: Threads = 1,
    method: MethodName | None = "auto",
    **options: Unpack[EmdOptions],
) -> Any:
    """`emd2` between point clouds, in O(m + n) memory.

    Parameters
    ----------
    X_a, X_b : (m, d) and (n, d) arrays or tensors
        The points.
    a, b : (m,) and (n,) arrays or tensors
        Non-negative weights with equal totals. `[]` or None means uniform.
    metric, p
        The cost, as in `solve_sample`.
    numItermax : int, optional
        Stop after this many iterations, with a warning. There is no cap by default.
    log : bool
        Also return the log of `emd`.
    return_matrix : bool
        Also return that log, with the sparse plan as its "G". As in POT, this is the default.
    center_dual : bool
        POT's. Either way the potentials are shifted so that a . u = b . v.
    numThreads : int or "max"
        Threads that share a large problem.
    check_marginals : bool
        If False, `b` is rescaled to the total of `a` however far apart they are.
    potentials_init : (u, v), optional
        A guess at the potentials.
    method
        As in `solve`.
    **options
        Likewise.

    Returns
    -------
    (value, log); or the value alone
        The least cost, with any penalties.

    Examples
    --------
    >>> emd2_lazy([[0, 0], [1, 0]], [[0, 2], [1, 2]], return_matrix=False)
    4.0
    """
    keywords = _keywords(method, numItermax, numThreads, check_marginals, potentials_init, options)
    build, is_logged = one_cloud_pair(read_distance(metric, p), lazy=True), log or return_matrix
    wanted = Wanted(plans=return_matrix, potentials=is_logged)
    transport = solve_clouds(build, Inputs(a, b, (X_a, X_b), keywords), wanted)
    if not is_logged:
        return transport.values
    plan = {"G": transport.plan(0, is_sparse=True)} if return_matrix else {}
    return transport.values, transport.log(0) | plan
