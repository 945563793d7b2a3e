"""Check a result against its problem by linear-programming duality."""

from typing import Any, NamedTuple

import numpy as np

from otexact.engine.problem import Plan
from otexact.errors import InvalidInputError
from otexact.lazy import scipy
from otexact.problems import checks
from otexact.problems.batch import batch_of_one
from otexact.problems.clouds import two_clouds
from otexact.problems.libraries import Array, eager, is_sparse, untensored
from otexact.problems.matrices import OneCost, one_cost
from otexact.problems.penalised_proof import PenalisedProof
from otexact.problems.proof import Claim, Proof
from otexact.problems.results import Result
from otexact.problems.settings import positive, settings_from
from otexact.problems.sparse import stored_entries
from otexact.problems.weights import DOUBLE_ROUNDING, precision_of, rounding_of


class Certificate(NamedTuple):
    """The evidence that a plan is optimal. It is true if, and only if, `ok` is.

    Attributes
    ----------
    ok : bool
        Whether the plan is feasible and proved optimal, `value` is what it costs, and the
        result's potentials agree.
    marginal_error : float
        The most by which a row or column sum misses its weight, or a mass is negative.
    dual_violation : float
        The most by which u[i] + v[j] exceeds a cost.
    gap : float
        The plan's cost less a lower bound on the optimum: the one that the result's potentials
        prove once made feasible, unless rounding has spoilt that.
    """

    ok: bool
    marginal_error: float
    dual_violation: float
    gap: float

    def __bool__(self) -> bool:
        return self.ok


Certificate.__module__ = "otexact"


def _claim(result: Any, shape: tuple[int, int]) -> Claim:
    if isinstance(result, Result):
        if result.value_quad is not None:
            raise InvalidInputError("a Gromov-Wasserstein result is a local optimum, with no proof")
        plan, (u, v), epsilon = Plan(*result._arcs), result._duals, precision_of(None).eps
    elif all(getattr(result, name, None) is not None for name in ("plan", "potentials", "value")):
        plan = _arcs_of(untensored(result.plan), shape)
        u, v = (checks.numbers("result.potentials", x) for x in result.potentials)
        epsilon = max(precision_of(x).eps for x in result.potentials)
    else:
        raise InvalidInputError(f"result must be a Result, not {type(result).__name__}")
    if (u.shape, v.shape) != (shape[:1], shape[1:]):
        raise InvalidInputError(f"result has shape {u.shape + v.shape}, but M has shape {shape}")
    return Claim(plan, u.astype(np.float64), v.astype(np.float64), epsilon)


def _arcs_of(plan: Any, shape: tuple[int, int]) -> Plan:
    plan = plan if is_sparse(plan) else checks.numbers("result.plan", plan)
    if plan.shape != shape:
        raise InvalidInputError(f"result has a plan of shape {plan.shape}, but M has shape {shape}")
    if not is_sparse(plan):
        plan = scipy.sparse.coo_array(plan.astype(np.float64))
    rows, columns, mass = stored_entries(plan)
    return Plan(rows, columns, mass.astype(np.float64)).take(mass != 0)


def _rounding_between(result: Any, M: Any) -> float:
    """How far the arrays that are compared can differ from those that were solved."""
    if not isinstance(result, Result):
        return rounding_of(result.plan)
    # The matrix of a solve between points or pixels is only a rendering of its cost.
    return rounding_of(M) if result._geometry else DOUBLE_ROUNDING


@eager
def verify(
    result: Result, M: Array, a: Array | None = None, b: Array | None = None, *, rtol: float = 1e-9
) -> Certificate:
    """Check that `result` is optimal for the cost `M` and the weights `a` and `b`.

    A plan passes if it misplaces at most `rtol` of the mass, and is proved to cost at most
    `rtol * sum(plan * abs(M))` more than the optimum. Nothing about the potentials loosens that.
    Weights, or a plan, in a type narrower than float64 are held only to its precision; so is
    such a matrix of the points that were solved.

    It takes a pass or two over the cost, which a `GridCost` makes linear in the pixels. `result`
    may also be POT's, or any object with a `plan`, `potentials` and a `value`.

    Examples
    --------
    >>> import otexact
    >>> M = [[4, 1], [2, 6]]
    >>> result = otexact.solve(M)
    >>> verify(result, M).ok, verify(result, [[1, 4], [6, 2]]).ok
    (True, False)
    """
    return _certificate(result, one_cost(M), a, b, rtol, M)


@eager
def verify_sample(
    result: Result,
    X_a: Array,
    X_b: Array,
    a: Array | None = None,
    b: Array | None = None,
    metric: Any = "sqeuclidean",
    *,
    p: float | None = None,
    rtol: float = 1e-9,
) -> Certificate:
    """`verify` between two point clouds, with the arguments of `solve_sample` and its memory.

    Examples
    --------
    >>> import otexact
    >>> x, y = [[0, 0], [1, 0]], [[1, 3], [0, 3]]
    >>> verify_sample(otexact.solve_sample(x, y), x, y).ok
    True
    """
    return _certificate(result, two_clouds((X_a, X_b), metric, p).one_cost(), a, b, rtol, None)


def _certificate(result: Any, costs: OneCost, a: Any, b: Any, rtol: float, M: Any) -> Certificate:
    rtol = positive("rtol", rtol)
    claim = _claim(result, costs.shape(0))
    options = {name: getattr(result, f"_{name}", None) for name in ("maximize", "mass")}
    penalties = getattr(result, "_penalties", None)
    batch = batch_of_one(costs, a, b, settings_from(options)._replace(penalties=penalties))
    rounding = _rounding_between(result, M)
    rtol = max(rtol, rounding) if rounding > DOUBLE_ROUNDING else rtol
    proof = (
        PenalisedProof(batch, claim, penalties, rtol) if penalties else Proof(batch, claim, rtol)
    )
    if not proof.is_finite:
        return Certificate(False, np.inf, np.inf, np.inf)
    violation, gap, do_agree = proof.compare_potentials()
    is_ok = proof.is_feasible and do_agree and _states_its_cost(result.value, proof)
    if is_ok:
        is_ok, gap = proof.bound_the_gap()
    return Certificate(bool(is_ok), float(proof.marginal_error), violation, float(gap))


def _states_its_cost(value: Any, proof: Proof | PenalisedProof) -> bool:
    stated, precision = checks.numbers("result.value", value), precision_of(value)
    allowed = max(proof.rtol, precision.eps) * proof.size + precision.tiny * precision.eps
    return stated.size == 1 and abs(stated.item() - proof.value) <= allowed
