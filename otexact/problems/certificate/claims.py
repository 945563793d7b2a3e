"""Read a result of ours or of another library as a claim, and judge it."""

from typing import Any, NamedTuple

import numpy as np

from otexact.arrays.kinds import is_sparse
from otexact.arrays.precision import DOUBLE, NARROW, precision_of
from otexact.arrays.scalars import positive
from otexact.arrays.sparse import stored_entries
from otexact.arrays.validation import from_tensor, read_numbers
from otexact.engine.plan import Plan
from otexact.errors import InvalidInputError
from otexact.geometry.base import SharedCost
from otexact.geometry.clouds import Clouds
from otexact.lazy import scipy
from otexact.linear.batch import single_problem
from otexact.linear.general import build_options_for
from otexact.linear.options import DEFAULTS, Options
from otexact.linear.result import Result, record_of
from otexact.problems.certificate.balanced import BalancedProof, Claim
from otexact.problems.certificate.penalised import PenalisedProof


class Verdict(NamedTuple):
    """The fields of the public `Certificate`."""

    ok: bool
    marginal_error: float
    dual_violation: float
    gap: float


def judge(
    result: Any, geometry: SharedCost | Clouds, a: Any, b: Any, rtol: float, M: Any
) -> Verdict:
    """`M` is the matrix that the user gave for `geometry`, if there is one."""
    rtol = positive("rtol", rtol)
    claim, options = _claim_of(result, geometry.shape(0)), _options_of(result)
    batch = single_problem(geometry, a, b, options)
    geometry.fill_padding(batch.flat)
    if isinstance(geometry, Clouds):
        batch.geometry = geometry.first_cost(build_options_for(DEFAULTS))
    rounding = _rounding_between(result, M)
    rtol = max(rtol, rounding) if rounding > DOUBLE.sum_error else rtol
    proof: BalancedProof | PenalisedProof
    if options.penalty is None:
        proof = BalancedProof(batch, claim, rtol)
    else:
        proof = PenalisedProof(batch, claim, options.penalty, rtol)
    if not proof.is_finite:
        return Verdict(False, np.inf, np.inf, np.inf)
    violation, gap, do_agree = proof.compare_potentials()
    is_ok = proof.is_feasible and do_agree and _states_its_cost(result.value, proof)
    if is_ok:
        is_ok, gap = proof.bound_the_gap()
    return Verdict(bool(is_ok), float(proof.marginal_error), violation, float(gap))


def _options_of(result: Any) -> Options:
    """The options that say which problem `result` claims to solve."""
    if not isinstance(result, Result):
        return DEFAULTS
    record = record_of(result)
    return Options(maximize=record.maximize, mass=record.mass, penalty=record.penalty)


def _claim_of(result: Any, shape: tuple[int, int]) -> Claim:
    if isinstance(result, Result):
        if result.value_quad is not None:
            raise InvalidInputError("a Gromov-Wasserstein result is a local optimum, with no proof")
        record = record_of(result)
        plan, u, v, epsilon = record.plan, record.u, record.v, DOUBLE.eps
    elif all(getattr(result, name, None) is not None for name in ("plan", "potentials", "value")):
        plan = _arcs_of(from_tensor(result.plan), shape)
        u, v = (read_numbers("result.potentials", x) for x in result.potentials)
        epsilon = max(precision_of(x).eps for x in result.potentials)
    else:
        raise InvalidInputError(f"result must be a Result, not {type(result).__name__}")
    if (u.shape, v.shape) != (shape[:1], shape[1:]):
        raise InvalidInputError(f"result has shape {u.shape + v.shape}, but M has shape {shape}")
    return Claim(plan, u.astype(np.float64), v.astype(np.float64), epsilon)


def _arcs_of(plan: Any, shape: tuple[int, int]) -> Plan:
    plan = plan if is_sparse(plan) else read_numbers("result.plan", plan)
    if plan.shape != shape:
        raise InvalidInputError(f"result has a plan of shape {plan.shape}, but M has shape {shape}")
    if not is_sparse(plan):
        plan = scipy.sparse.coo_array(plan.astype(np.float64))
    rows, columns, mass = stored_entries(plan)
    return Plan(rows, columns, mass.astype(np.float64)).take(mass != 0)


def _rounding_between(result: Any, M: Any) -> float:
    """How far the arrays that are compared can differ from those that were solved."""
    if not isinstance(result, Result):
        return precision_of(result.plan).sum_error
    coordinates = record_of(result).coordinates
    # A solve between points or pixels used their exact costs, which M may have rounded.
    of_matrix = precision_of(M).sum_error if coordinates else DOUBLE.sum_error
    return max(of_matrix, NARROW["float32"].sum_error if "is_rounded" in coordinates else 0.0)


def _states_its_cost(value: Any, proof: BalancedProof | PenalisedProof) -> bool:
    stated, precision = read_numbers("result.value", value), precision_of(value)
    allowed = max(proof.rtol, precision.eps) * proof.size + precision.tiny * precision.eps
    return stated.size == 1 and abs(stated.item() - proof.value) <= allowed
