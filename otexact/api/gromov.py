"""Gromov-Wasserstein under the square loss, with POT's arguments and logs."""

from typing import Any

from otexact.problems.gromov.descent import Stops
from otexact.problems.gromov.solving import CloudOptimum, Given, MatrixOptimum, Names
from otexact.problems.libraries import Array, eager
from otexact.problems.repetition import looping
from otexact.problems.results import Result
from otexact.problems.settings import at_least

_MOST_STEPS, _TOLERANCE = 10_000, 1e-9
_NAMES, _SOLVE_NAMES = Names(), Names("Ca", "Cb", "a", "b", "plan_init")


def _stops(max_iter: Any, relative: Any, absolute: Any, verbose: Any = False) -> Stops:
    return Stops(
        _MOST_STEPS if max_iter is None else at_least("max_iter", max_iter, 0),
        _TOLERANCE if relative is None else at_least("the relative tolerance", relative, 0),
        _TOLERANCE if absolute is None else at_least("the absolute tolerance", absolute, 0),
        bool(verbose),
    )


def _optimum(
    given: Given,
    limits: tuple[Any, Any, Any],
    names: Names = _NAMES,
    *,
    verbose: bool = False,
    progress: bool = False,
    time_limit: float | None = None,
    n_threads: int = 1,
) -> MatrixOptimum:
    with looping(progress, time_limit, n_threads) as loop:
        return MatrixOptimum(given, names, _stops(*limits, verbose), loop)


def _plan_of(optimum: MatrixOptimum, log: bool, name: str) -> Any:
    plan = optimum.library.array(optimum.plan)
    return (plan, optimum.log() | {name: optimum.library.number(optimum.loss)}) if log else plan


def _value_of(optimum: MatrixOptimum, log: bool, name: str) -> Any:
    if not log:
        return optimum.value()
    value, (plan, entries) = optimum.value(), _plan_of(optimum, True, name)
    entries["T"] = plan
    if (terms := optimum.terms(value))["linear"] is not None:
        entries |= {"quad_loss": terms["quad"], "lin_loss": terms["linear"]}
    return value, entries


@eager
def gromov_wasserstein(
    C1: Array,
    C2: Array,
    p: Array | None = None,
    q: Array | None = None,
    loss_fun: str = "square_loss",
    symmetric: bool | None = None,
    log: bool = False,
    armijo: bool = False,
    G0: Array | None = None,
    max_iter: float = 1e4,
    tol_rel: float = 1e-9,
    tol_abs: float = 1e-9,
    **options: Any,
) -> Any:
    """A plan G that locally minimises sum((C1[i, k] - C2[j, l])^2 * G[i, j] * G[k, l]).

    Each step solves a linear transport exactly, and the loss never rises. The end is a local
    optimum, which depends on `G0`.

    Parameters
    ----------
    C1, C2 : (m, m) and (n, n) arrays or tensors
        The distances, or any other relation, within each space. They need not be symmetric.
    p, q : (m,) and (n,) arrays or tensors, optional
        Non-negative weights with equal totals; uniform by default.
    loss_fun, armijo
        Any loss but "square_loss", or an Armijo search, is POT's, and needs it installed.
    symmetric
        POT's. It has no effect, since the matrices themselves decide.
    log : bool
        Also return a dict with "gw_dist", the "loss" at each step, and the last step's potentials.
    G0 : (m, n) array or tensor, optional
        The plan to start from; by default the product of the weights.
    max_iter, tol_rel, tol_abs : number
        Stop after so many steps, or once one changes the loss by less than either tolerance.
    **options
        `verbose` prints the losses. `progress`, `time_limit` and `n_threads` are as in `solve`.

    Examples
    --------
    >>> gromov_wasserstein([[0, 1], [1, 0]], [[0, 1], [1, 0]], [0.3, 0.7], [0.7, 0.3])
    array([[0. , 0.3],
           [0.7, 0. ]])
    """
    given = Given(C1, C2, p, q, None, 1.0, G0)
    return _plan_of(_optimum(given, (max_iter, tol_rel, tol_abs), **options), log, "gw_dist")


@eager
def gromov_wasserstein2(
    C1: Array,
    C2: Array,
    p: Array | None = None,
    q: Array | None = None,
    loss_fun: str = "square_loss",
    symmetric: bool | None = None,
    log: bool = False,
    armijo: bool = False,
    G0: Array | None = None,
    max_iter: float = 1e4,
    tol_rel: float = 1e-9,
    tol_abs: float = 1e-9,
    **options: Any,
) -> Any:
    """The loss of `gromov_wasserstein`'s plan, which the log holds as "T".

    It is differentiable in `C1`, `C2`, `p` and `q`.

    Examples
    --------
    >>> print(gromov_wasserstein2([[0, 1], [1, 0]], [[0]]))
    0.5
    """
    given = Given(C1, C2, p, q, None, 1.0, G0)
    return _value_of(_optimum(given, (max_iter, tol_rel, tol_abs), **options), log, "gw_dist")


@eager
def fused_gromov_wasserstein(
    M: Array,
    C1: Array,
    C2: Array,
    p: Array | None = None,
    q: Array | None = None,
    loss_fun: str = "square_loss",
    symmetric: bool | None = None,
    alpha: float = 0.5,
    armijo: bool = False,
    G0: Array | None = None,
    log: bool = False,
    max_iter: float = 1e4,
    tol_rel: float = 1e-9,
    tol_abs: float = 1e-9,
    **options: Any,
) -> Any:
    """`gromov_wasserstein` for `alpha` times its loss, plus (1 - alpha) * sum(G * M).

    Parameters
    ----------
    M : (m, n) array or tensor
        The costs between the two spaces' features.
    alpha : float
        From 0 to 1.
    """
    given = Given(C1, C2, p, q, M, alpha, G0)
    return _plan_of(_optimum(given, (max_iter, tol_rel, tol_abs), **options), log, "fgw_dist")


@eager
def fused_gromov_wasserstein2(
    M: Array,
    C1: Array,
    C2: Array,
    p: Array | None = None,
    q: Array | None = None,
    loss_fun: str = "square_loss",
    symmetric: bool | None = None,
    alpha: float = 0.5,
    armijo: bool = False,
    G0: Array | None = None,
    log: bool = False,
    max_iter: float = 1e4,
    tol_rel: float = 1e-9,
    tol_abs: float = 1e-9,
    **options: Any,
) -> Any:
    """The loss of `fused_gromov_wasserstein`'s plan. It is also differentiable in `M` and `alpha`.

    The log holds the plan as "T", and the two terms as "quad_loss" and "lin_loss".
    """
    given = Given(C1, C2, p, q, M, alpha, G0)
    return _value_of(_optimum(given, (max_iter, tol_rel, tol_abs), **options), log, "fgw_dist")


@eager
def solve_gromov(
    Ca: Array,
    Cb: Array,
    M: Array | None = None,
    a: Array | None = None,
    b: Array | None = None,
    loss: str = "L2",
    symmetric: bool | None = None,
    alpha: float | None = 0.5,
    reg: float | None = None,
    reg_type: str = "entropy",
    unbalanced: float | None = None,
    unbalanced_type: str = "KL",
    n_threads: int = 1,
    method: str | None = None,
    max_iter: float | None = None,
    plan_init: Array | None = None,
    tol: float | None = None,
    verbose: bool = False,
    **options: Any,
) -> Result:
    """`gromov_wasserstein` or, given `M`, `fused_gromov_wasserstein`, as a `Result`.

    The result is a local optimum. Its `value_quad` and `value_linear` are the two terms of `value`,
    and its potentials are those of the last linear step.

    Parameters
    ----------
    Ca, Cb, a, b, plan_init, tol
        `C1`, `C2`, `p`, `q`, `G0` and both tolerances of `gromov_wasserstein`.
    loss, reg, reg_type, unbalanced, unbalanced_type, method
        Any loss but "L2", and a regularised or unbalanced problem, are POT's.
    **options
        `progress` and `time_limit`, as in `solve`.

    Examples
    --------
    >>> print(solve_gromov([[0, 1], [1, 0]], [[0]], M=[[1], [3]], alpha=0.5).value)
    1.25
    """
    given = Given(Ca, Cb, a, b, M, 0.5 if alpha is None else alpha, plan_init)
    options |= {"verbose": verbose, "n_threads": n_threads}
    optimum = _optimum(given, (max_iter, tol, tol), _SOLVE_NAMES, **options)
    result = optimum.result()
    result.log = _value_of(optimum, True, "gw_dist" if M is None else "fgw_dist")[1]
    return result


@eager
def solve_gromov_sample(
    X_a: Array,
    X_b: Array,
    a: Array | None = None,
    b: Array | None = None,
    *,
    max_iter: float | None = None,
    tol: float | None = None,
    progress: bool = False,
    time_limit: float | None = None,
    n_threads: int = 1,
) -> Result:
    """`solve_gromov` between the squared distances within two clouds, with no matrix.

    The result is a local optimum, and its value is differentiable in the points and the weights.

    Parameters
    ----------
    X_a, X_b : (m, d) and (n, e) arrays or tensors
        The two dimensions may differ.
    a, b : (m,) and (n,) arrays or tensors, optional
    max_iter, tol : number, optional
        Stop after so many steps, or once one changes the loss by less than this share of it.
    progress, time_limit, n_threads
        As in `solve`.

    Examples
    --------
    >>> solve_gromov_sample([[0], [1], [5]], [[0, 5], [0, 0], [0, 4]]).permutation
    array([0, 2, 1])
    """
    with looping(progress, time_limit, n_threads) as loop:
        return CloudOptimum(X_a, X_b, a, b, _stops(max_iter, tol, 0.0), loop).result()
