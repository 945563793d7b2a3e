"""Check a result against its problem by linear-programming duality."""

from typing import Any, NamedTuple

import numpy as np

from otexact.compiled.arrays import (
    Floats,
)
from otexact.costs.negated import negated
from otexact.engine.partial import partial_bound
from otexact.engine.problem import Plan
from otexact.errors import InvalidInputError
from otexact.lazy import scipy
from otexact.problems import checks
from otexact.problems.batch import batch_of_one
from otexact.problems.libraries import Array, eager, untensored
from otexact.problems.matrices import one_cost
from otexact.problems.results import Result
from otexact.problems.settings import positive, settings_from
from otexact.problems.weights import rounding_of

_EPSILON = float(np.finfo(np.float64).eps)


class Certificate(NamedTuple):
    """The evidence that a plan is optimal. It is true if, and only if, `ok` is.

    Attributes
    ----------
    ok : bool
        Whether the three errors are negligible, and `value` is what the plan costs.
    marginal_error : float
        The most by which a row or column sum misses its weight, or a mass is negative.
    dual_violation : float
        The most by which u[i] + v[j] exceeds a cost.
    gap : float
        The plan's cost less the lower bound that the potentials prove, once made feasible.
    """

    ok: bool
    marginal_error: float
    dual_violation: float
    gap: float

    def __bool__(self) -> bool:
        return self.ok


Certificate.__module__ = "otexact"


def _unpack(result: Any) -> tuple[Plan, Floats, Floats]:
    if isinstance(result, Result):
        return Plan(*result._arcs), *result._duals
    if not all(hasattr(result, name) for name in ("plan", "potentials", "value")):
        raise InvalidInputError(f"result must be a Result, not {type(result).__name__}")
    plan = scipy.sparse.coo_array(untensored(result.plan))
    u, v = (checks.numbers("result.potentials", x).astype(np.float64) for x in result.potentials)
    return (
        Plan(plan.row.astype(np.int64), plan.col.astype(np.int64), plan.data.astype(np.float64)),
        u,
        v,
    )


@eager
def verify(
    result: Result, M: Array, a: Array | None = None, b: Array | None = None, *, rtol: float = 1e-9
) -> Certificate:
    """Check that `result` is optimal for the cost `M` and the weights `a` and `b`.

    It takes one pass over the cost, which a `GridCost` makes linear in the pixels. `result`
    may also be POT's. Each error is judged against its own scale, by `rtol`.

    Examples
    --------
    >>> import otexact
    >>> M = [[4, 1], [2, 6]]
    >>> verify(otexact.solve(M), M)
    Certificate(ok=True, marginal_error=0.0, dual_violation=0.0, gap=0.0)
    """
    rtol, (plan, u, v) = positive("rtol", rtol), _unpack(result)
    maximize, mass = getattr(result, "_maximize", False), getattr(result, "_mass", None)
    given, sign = one_cost(M), -1 if maximize else 1
    a, b, tolerance, _ = batch_of_one(given, a, b, settings_from({"mass": mass})).masses(0)
    cost = negated(given.cost()) if maximize else given.cost()
    if (len(u), len(v)) != cost.shape:
        raise InvalidInputError(f"result has shape {len(u), len(v)}, but M has shape {cost.shape}")
    if not all(np.isfinite(x).all() for x in (u, v, plan.mass)):
        return Certificate(False, np.inf, np.inf, np.inf)
    b = b * (a.sum() / b.sum()) if mass is None else b
    u, v, costs = u * sign, v * sign, cost.values(plan.rows, plan.columns)
    value, size = float(plan.mass @ costs), float(plan.mass @ np.abs(costs))

    marginal_error, feasible_u = (
        _marginal_error(plan, a, b, mass),
        np.minimum(u, cost.row_minima(v)),
    )
    bound = a @ feasible_u + b @ v if mass is None else partial_bound(a, b, feasible_u, v, mass)
    violations, gap = u - feasible_u, float(value - bound)

    # Weights balance, and potentials in one float prove, no more than their own last digits.
    mass_rtol = max(rtol, tolerance)
    rounding = 64 * _EPSILON * (a @ np.abs(u) + b @ np.abs(v))
    row_limits = rtol * (np.abs(u) + size / a.sum()) + 64 * _EPSILON * np.abs(v).max()
    stated = float(checks.numbers("result.value", result.value)) * sign
    verdicts = (
        size < np.inf,
        marginal_error <= mass_rtol * max(a.sum(), b.sum()),
        (violations <= row_limits).all(),
        abs(gap) <= (mass_rtol if marginal_error > rtol * a.sum() else rtol) * size + rounding,
        abs(stated - value) <= max(rtol, rounding_of(result.value)) * size,
    )
    return Certificate(all(verdicts), marginal_error, float(violations.max()), gap)


def _marginal_error(plan: Plan, a: Floats, b: Floats, mass: float | None) -> float:
    """In a partial transport the weights are upper bounds, and the total must be `mass`."""
    sums = np.bincount(plan.rows, plan.mass, len(a)), np.bincount(plan.columns, plan.mass, len(b))
    excess = np.concatenate(sums) - np.concatenate((a, b))
    lack = -excess.min() if mass is None else abs(plan.mass.sum() - mass)
    return float(max(0.0, excess.max(), lack, -plan.mass.min(initial=0.0)))
