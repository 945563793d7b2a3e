"""The `solve` functions with POT's arguments. What is not exact transport is passed on to POT."""

import functools
from typing import Any

import numpy as np

from otexact.api import solve as exact_solve
from otexact.errors import InvalidInputError
from otexact.methods.registry import METHODS
from otexact.pot.names import pot_module
from otexact.problems.libraries import Function, is_tensor
from otexact.problems.settings import is_total_variation

# The version whose arguments these are.
_POT_VERSION = "0.9.7"
_GRADS = ("detach", "autodiff", "last_step", "envelope", None)
# POT's keywords that ask for another problem unless they are off ...
_CHANGES_THE_PROBLEM = ("reg", "unbalanced", "debias", "scaler")
# ... and those that mean nothing to an exact solve.
_IGNORED = frozenset(
    [
        "c",
        "reg_type",
        "unbalanced_type",
        "plan_init",
        "tol",
        "verbose",
        "grad",
        "batch_size",
        "rank",
        "scaling",
        "X_init",
        "random_state",
        "n_projections",
        "projections",
        "inner_iter",
        "inner_reg",
    ]
)
_DROPPED = _IGNORED | {*_CHANGES_THE_PROBLEM}
_POT_KEYWORDS = _DROPPED | {"method"}
_UNBALANCED = ("unbalanced", "unbalanced_type")
_POT_METHODS = frozenset(
    [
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
)


def _like_pot(function: Function, common: str, further: str) -> Function:
    """Let `function` take POT's arguments: those in `common`, then POT's `further` ones."""
    order, shared = f"{common} {further}".split(), len(common.split())

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if len(arguments) <= shared and _POT_KEYWORDS.isdisjoint(keywords):
            return function(*arguments, **keywords)
        if len(arguments) > len(order) or not keywords.keys().isdisjoint(order[: len(arguments)]):
            raise TypeError(f"{function.__name__}() got too many arguments, or one of them twice")
        given = dict(zip(order, arguments, strict=False)) | keywords
        method = given.get("method")
        is_inexact = isinstance(method, str) and method.lower() in _POT_METHODS
        kept = _UNBALANCED if is_total_variation(given.get("unbalanced_type")) else ()
        changes = (name for name in _CHANGES_THE_PROBLEM if name not in kept)
        if is_inexact or any(_is_on(name, given.get(name)) for name in changes):
            ours = sorted(given.keys() - set(order))
            if isinstance(method, str) and method in METHODS and method != "auto":
                ours.append("method")
            if ours:
                raise InvalidInputError(
                    f"{ours} apply to exact transport only, not to this call of POT's"
                )
            return _pots_own(function.__name__)(*arguments, **keywords)
        exact = {name: x for name, x in given.items() if name in kept or name not in _DROPPED}
        if "grad" in given and function.__name__.endswith("_batch") and _detaches(given["grad"]):
            exact = {name: _detached(x) for name, x in exact.items()}
        return function(**exact)

    call.__module__ = "otexact"
    return call  # type: ignore[return-value]


def _pots_own(name: str) -> Any:
    wanted = f"regularised, unbalanced or approximate {name}"
    pot = pot_module("ot", wanted)
    if not hasattr(pot, name):
        raise ImportError(
            f"this call of {wanted} is POT's, and needs POT {_POT_VERSION} or later, "
            f"not {pot.__version__}: pip install --upgrade pot"
        )
    return getattr(pot, name)


def _detaches(grad: Any) -> bool:
    """POT's batches heed `grad`. Its exact single solves do not."""
    if grad not in _GRADS:
        raise InvalidInputError(f"grad must be one of {_GRADS}, not {grad!r}")
    return grad == "detach"


def _detached(x: Any) -> Any:
    if isinstance(x, list | tuple) and any(map(is_tensor, x)):
        return [_detached(item) for item in x]
    return x.detach() if is_tensor(x) else x


def _is_on(name: str, value: Any) -> bool:
    if value is None or (name == "debias" and not value):
        return False
    return not (name == "reg" and np.ndim(value) == 0 and value == 0)


solve = _like_pot(
    exact_solve.solve,
    "M a b",
    "reg c reg_type unbalanced unbalanced_type method n_threads max_iter plan_init "
    "potentials_init tol verbose grad",
)
solve_sample = _like_pot(
    exact_solve.solve_sample,
    "X_a X_b a b metric",
    "reg c reg_type unbalanced unbalanced_type lazy batch_size method n_threads "
    "max_iter plan_init rank scaling potentials_init X_init tol verbose grad random_state debias "
    "n_projections projections scaler",
)
solve_batch = _like_pot(
    exact_solve.solve_batch, "M", "reg a b max_iter tol method inner_iter inner_reg reg_type grad"
)
solve_sample_batch = _like_pot(
    exact_solve.solve_sample_batch,
    "X_a X_b",
    "reg a b metric p max_iter tol method inner_iter inner_reg reg_type grad",
)
