"""The functions that POT builds on `emd`. A call that asks for more than ours do is POT's."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from otexact.api import barycenter, gromov
from otexact.errors import InvalidInputError
from otexact.pot.names import pot_module
from otexact.problems.libraries import Function, is_sparse, is_tensor

Arguments = dict[str, Any]
_OUR_OPTIONS = {"progress", "time_limit"}


def has_our_arrays(given: Arguments) -> bool:
    """Only POT differentiates through its other backends."""
    arrays = (x[0] if isinstance(x, list | tuple) and x else x for x in given.values())
    others = (x for x in arrays if not isinstance(x, np.ndarray | np.generic))
    return all(is_tensor(x) or is_sparse(x) or not hasattr(x, "dtype") for x in others)


def _is_square_loss(given: Arguments) -> bool:
    return given.get("loss_fun", "square_loss") == "square_loss" and not given.get("armijo")


def _is_plain_problem(given: Arguments) -> bool:
    is_balanced = given.get("unbalanced") is None
    is_balanced &= str(given.get("unbalanced_type")).lower() not in ("semirelaxed", "partial")
    is_exact = not given.get("reg") and given.get("method") is None
    return str(given.get("loss", "L2")).lower() == "l2" and is_balanced and is_exact


def _or_pots(ours: Function, module: str, suits: Callable[[Arguments], bool]) -> Function:
    order = list(inspect.signature(ours).parameters)
    known = {*order, *_OUR_OPTIONS, "verbose", "n_threads"}

    def is_ours(given: Arguments) -> bool:
        return given.keys() <= known and suits(given) and has_our_arrays(given)

    @functools.wraps(ours)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if is_ours(dict(zip(order, arguments, strict=False)) | keywords):
            return ours(*arguments, **keywords)
        if options := sorted(keywords.keys() & _OUR_OPTIONS):
            raise InvalidInputError(f"{options} do not apply to this call, which is POT's")
        pot = pot_module("ot" + module, f"this call of {ours.__name__}")
        return getattr(pot, ours.__name__)(*arguments, **keywords)

    call.__module__, SUITS[ours.__name__] = "otexact" + module, is_ours
    return call  # type: ignore[return-value]


#: By function: whether a call with these arguments is ours.
SUITS: dict[str, Callable[[Arguments], bool]] = {}

gromov_wasserstein = _or_pots(gromov.gromov_wasserstein, ".gromov", _is_square_loss)
gromov_wasserstein2 = _or_pots(gromov.gromov_wasserstein2, ".gromov", _is_square_loss)
fused_gromov_wasserstein = _or_pots(gromov.fused_gromov_wasserstein, ".gromov", _is_square_loss)
fused_gromov_wasserstein2 = _or_pots(gromov.fused_gromov_wasserstein2, ".gromov", _is_square_loss)
solve_gromov = _or_pots(gromov.solve_gromov, "", _is_plain_problem)
free_support_barycenter = _or_pots(barycenter.free_support_barycenter, ".lp", lambda given: True)
