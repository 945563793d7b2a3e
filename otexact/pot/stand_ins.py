"""What runs in place of each of POT's functions under the patch."""

import inspect
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from otexact.api import barycenter, emd, gromov, line
from otexact.arrays.kinds import arrays_in, is_endless, is_sparse, is_tensor, is_tracer, ndim_of
from otexact.costs.sampling import even_sample
from otexact.errors import InvalidInputError
from otexact.linear.options import names_soft_penalty
from otexact.pot.names import pot_module
from otexact.pot.routing import Arguments
from otexact.pot.solvers import COUNTERPARTS, is_pots_array, solve

POT_DEFAULT_CAP = 100_000
# A negative weight within this share of the total is rounding.
_WEIGHT_ROUNDING = 1e-6
# An entry of a gradient below this share of a typical one is rounding.
_GRADIENT_ROUNDING = 2.0**-42
# The typical entry is the median of a sample of this size.
_SAMPLED = 1021


def _without_negative_rounding(weights: Any) -> Any:
    """POT's partial solvers get their dummies' weights by subtraction, which can round below 0."""
    if weights is None or is_sparse(weights) or is_endless(weights):
        return weights
    try:
        array = weights if is_tensor(weights) else np.asarray(weights)
        is_rounding = -_WEIGHT_ROUNDING * array.sum() < array.min() < 0
    except (TypeError, ValueError, RuntimeError):
        return weights  # The solver words what is wrong.
    return array.clip(min=0) if is_rounding else weights


def _is_partial_descent() -> bool:
    """Whether the caller of the patched function is POT's conditional gradient for partial mass."""
    frame: Any = sys._getframe()
    while frame and frame.f_code.co_filename.startswith(__file__.removesuffix("stand_ins.py")):
        frame = frame.f_back
    return frame is not None and frame.f_code.co_qualname.startswith("partial_cg.")


def _without_gradient_rounding(M: Any) -> Any:
    """Near its optimum, many entries of the descent's cost cancel to rounding noise.

    An exact solver would follow that noise to another plan at every step, and never settle.
    """
    if not isinstance(M, np.ndarray) or not M.size:
        return M
    # Among distinct values, a huge one that forbids many arcs counts once.
    sample = np.unique(np.abs(M.flat[even_sample(M.size, _SAMPLED)]))
    typical = sample[(len(sample) - 1) // 2]
    return np.where(np.abs(M) < _GRADIENT_ROUNDING * typical, 0.0, M) if typical < np.inf else M


def _simplex(ours: Callable[..., Any]) -> Callable[[Arguments], Any]:
    def call(given: Arguments) -> Any:
        if given.get("numItermax") == POT_DEFAULT_CAP:
            given["numItermax"] = None
        for name in given.keys() & {"a", "b"}:
            given[name] = _without_negative_rounding(given[name])
        if "M" in given and _is_partial_descent():
            given["M"] = _without_gradient_rounding(given["M"])
        return ours(**given)

    return call


def _sorting(ours: Callable[..., Any]) -> Callable[[Arguments], Any]:
    """Some calls stay with POT, whose own code relies on how it handles them.

    Those are calls for plans or logs, for gradients by the weights, with unsorted or invalid input,
    and on an accelerator.
    """

    def call(given: Arguments) -> Any:
        tensors = {name: x for name, x in given.items() if is_tensor(x)}
        weights = (tensors.get(name) for name in ("a", "b", "u_weights", "v_weights"))
        if given.get("return_plans") or given.get("log") or not given.get("require_sort", True):
            return NotImplemented
        if any(x is not None and x.requires_grad for x in weights):
            return NotImplemented
        if not given.get("dense", True) or not all(x.is_cpu for x in tensors.values()):
            return NotImplemented
        try:
            return ours(**given)
        except InvalidInputError:
            return NotImplemented

    return call


def _built_on(ours: Callable[..., Any]) -> Callable[[Arguments], Any]:
    """A call that we would refuse stays with POT, whose own loops pass loose weights and plans."""

    def call(given: Arguments) -> Any:
        theirs = COUNTERPARTS[ours.__name__]
        if not theirs.is_ours(given):
            return NotImplemented
        try:
            return ours(**theirs.our_arguments(ours.__name__, given))
        except InvalidInputError:
            return NotImplemented

    return call


def _frees_a_marginal(prices: Any) -> bool:
    """POT takes a soft price of zero, which we refuse."""
    return any(price == 0 for price in (prices if ndim_of(prices) else [prices]))


def _unbalanced(given: Arguments) -> Any:
    """POT's `solve` reaches our solver through `emd2`, unless it has a penalty."""
    is_ours = COUNTERPARTS["solve"].is_ours(given) and given.get("method") is None
    if not is_ours or given.get("unbalanced") is None:
        return NotImplemented
    if names_soft_penalty(given.get("unbalanced_type")) and _frees_a_marginal(given["unbalanced"]):
        return NotImplemented
    given["max_iter"] = None  # POT's counts the steps of its own method
    ours, pot = solve(**given), pot_module("ot", "its result")
    names = "value", "value_linear", "plan", "potentials", "status"
    parts = {name: getattr(ours, name) for name in names}
    return pot.utils.OTResult(**parts, backend=pot.backend.get_backend(ours.plan))


def _mm_unbalanced(given: Arguments) -> Any:
    kind: Any = str(given.get("div", "kl")).upper()
    if given.get("reg") or kind not in ("KL", "L2") or not {"a", "b", "M", "reg_m"} <= given.keys():
        return NotImplemented
    if _frees_a_marginal(prices := given["reg_m"]):
        return NotImplemented
    ours = solve(given["M"], given["a"], given["b"], unbalanced=prices, unbalanced_type=kind)
    if not given.get("log"):
        return ours.plan
    # POT logs each step's plan and its change. One step reaches this plan, and no more changes it.
    log = {"G": [ours.plan], "err": [0.0], "cost": ours.value_linear, "total_cost": ours.value}
    return ours.plan, log


#: By POT's name. Each takes the arguments by name, and returns NotImplemented to leave them to POT.
_CALLS = {
    "lp.emd": _simplex(emd.emd),
    "lp.emd2": _simplex(emd.emd2),
    "lp.emd2_lazy": _simplex(emd.emd2_lazy),
    "lp.emd_1d": _sorting(line.emd_1d),
    "lp.emd2_1d": _sorting(line.emd2_1d),
    "lp.wasserstein_1d": _sorting(line.wasserstein_1d),
    "lp.free_support_barycenter": _built_on(barycenter.free_support_barycenter),
    "gromov.gromov_wasserstein": _built_on(gromov.gromov_wasserstein),
    "gromov.gromov_wasserstein2": _built_on(gromov.gromov_wasserstein2),
    "gromov.fused_gromov_wasserstein": _built_on(gromov.fused_gromov_wasserstein),
    "gromov.fused_gromov_wasserstein2": _built_on(gromov.fused_gromov_wasserstein2),
    "solvers.solve": _unbalanced,
    "unbalanced.mm_unbalanced": _mm_unbalanced,
}
NAMES = tuple(_CALLS)


def _stays_in_its_library(given: Arguments) -> bool:
    """POT's own functions can keep JAX's arrays on their accelerator, so those stay with it too."""
    arrays = arrays_in(list(given.values()))
    is_jax = any(is_tracer(x) or type(x).__module__.startswith("jax") for x in arrays)
    return is_jax or is_pots_array(arrays, given)


def stand_in(name: str, theirs: Callable[..., Any]) -> Callable[..., Any]:
    """A function with the arguments of `theirs`, POT's own function of this name."""
    signature = inspect.signature(theirs)
    order = list(signature.parameters)

    def call(*arguments: Any, **keywords: Any) -> Any:
        given = dict(zip(order, arguments, strict=False)) | keywords
        if len(given) < len(arguments) + len(keywords):
            signature.bind(*arguments, **keywords)  # raises Python's usual error
        answer = NotImplemented if _stays_in_its_library(given) else _CALLS[name](given)
        return theirs(*arguments, **keywords) if answer is NotImplemented else answer

    return call
