"""The bridge to POT: pass on what is not exact transport, and put our solver under POT."""

import functools
import importlib.util
import inspect
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, Self

import numpy as np

from otexact.api import emd as exact_emd
from otexact.api import solve as exact_solve
from otexact.errors import InvalidInputError
from otexact.methods.registry import METHODS
from otexact.problems.libraries import Function, is_sparse, is_tensor

_INSTALL = "install POT (pip install pot), or otexact's 'pot' extra"
_POT_DEFAULT_CAP = 100_000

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
_POT_KEYWORDS = _IGNORED | {*_CHANGES_THE_PROBLEM, "method"}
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


def pot_module(name: str, wanted: str, error: type[Exception] = ImportError) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise error(f"{wanted} is not part of otexact; for POT's, {_INSTALL}") from None


def pot_attribute(ours: str, name: str) -> Any:
    """What POT has under `name`, in its counterpart of our module `ours`."""
    if not name.startswith("_"):
        module = pot_module("ot" + ours.removeprefix("otexact"), f"{ours}.{name}", AttributeError)
        if hasattr(module, name):
            return getattr(module, name)
        if hasattr(module, "__path__") and importlib.util.find_spec(f"{module.__name__}.{name}"):
            return importlib.import_module(f"{module.__name__}.{name}")
    raise AttributeError(f"module {ours!r} has no attribute {name!r}")


def _like_pot(function: Function, positional: str) -> Function:
    """Let `function` take POT's arguments, in POT's `positional` order."""
    order = positional.split()

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if len(arguments) > len(order) or not keywords.keys().isdisjoint(order[: len(arguments)]):
            raise TypeError(f"{function.__name__}() got too many arguments, or one of them twice")
        given = dict(zip(order, arguments, strict=False)) | keywords
        if given.keys().isdisjoint(_POT_KEYWORDS):
            return function(**given)
        method = given.get("method")
        is_inexact = isinstance(method, str) and method.lower() in _POT_METHODS
        if is_inexact or any(_is_on(name, given.get(name)) for name in _CHANGES_THE_PROBLEM):
            if ours := sorted(given.keys() - set(order)) or (
                method in METHODS and method != "auto" and ["method"]
            ):
                raise InvalidInputError(
                    f"{ours} apply to exact transport only, not to this call of POT's"
                )
            pot = pot_module("ot", f"regularised, unbalanced or approximate {function.__name__}")
            return getattr(pot, function.__name__)(*arguments, **keywords)
        exact = {
            name: x
            for name, x in given.items()
            if name not in _IGNORED and name not in _CHANGES_THE_PROBLEM
        }
        return function(**exact)

    call.__module__ = "otexact"
    return call  # type: ignore[return-value]


def _is_on(name: str, value: Any) -> bool:
    if value is None or (name == "debias" and not value):
        return False
    return not (name == "reg" and np.ndim(value) == 0 and value == 0)


solve = _like_pot(
    exact_solve.solve,
    "M a b reg c reg_type unbalanced unbalanced_type method n_threads max_iter plan_init "
    "potentials_init tol verbose grad",
)
solve_sample = _like_pot(
    exact_solve.solve_sample,
    "X_a X_b a b metric reg c reg_type unbalanced unbalanced_type lazy batch_size method n_threads "
    "max_iter plan_init rank scaling potentials_init X_init tol verbose grad random_state debias "
    "n_projections projections scaler",
)
solve_batch = _like_pot(
    exact_solve.solve_batch, "M reg a b max_iter tol method inner_iter inner_reg reg_type grad"
)
solve_sample_batch = _like_pot(
    exact_solve.solve_sample_batch,
    "X_a X_b reg a b metric p max_iter tol method inner_iter inner_reg reg_type grad",
)


def _stand_in(ours: Callable[..., Any], theirs: Callable[..., Any]) -> Callable[..., Any]:
    order = list(inspect.signature(theirs).parameters)

    @functools.wraps(theirs)
    def call(*arguments: Any, **keywords: Any) -> Any:
        given = dict(zip(order, arguments, strict=False)) | keywords
        arrays = (given.get(name) for name in ("a", "b", "M", "X_a", "X_b"))
        if not all(
            x is None or isinstance(x, np.ndarray | list) or is_tensor(x) or is_sparse(x)
            for x in arrays
        ):
            return theirs(*arguments, **keywords)  # Only POT differentiates its other backends.
        if given.get("numItermax") == _POT_DEFAULT_CAP:
            given["numItermax"] = None
        for name in given.keys() & {"a", "b"}:
            given[name] = _without_negative_dust(given[name])
        return ours(**given)

    return call


def _without_negative_dust(weights: Any) -> Any:
    """POT's partial solvers weigh their dummies by a difference, which can round below zero."""
    if not hasattr(weights, "clip") or not len(weights) or weights.min() >= 0:
        return weights
    return weights.clip(min=0) if weights.min() > -1e-6 * weights.sum() else weights


def _swap_everywhere(swaps: dict[int, Any]) -> None:
    """Rebind every module's names for the objects whose ids `swaps` lists."""
    for module in list(sys.modules.values()):
        if issubclass(type(module), ModuleType):
            names = ModuleType.__getattribute__(module, "__dict__")
            names.update({name: swaps[id(x)] for name, x in list(names.items()) if id(x) in swaps})


class PotPatch:
    """What `patch_pot` returns. Call `undo`, or leave its `with` block, to restore POT."""

    __module__ = "otexact"
    _is_applied = False

    def __init__(self) -> None:
        lp, self._pairs = pot_module("ot.lp", "the POT that patch_pot patches"), []
        if not PotPatch._is_applied:
            names = (name for name in ("emd", "emd2", "emd2_lazy") if hasattr(lp, name))
            self._pairs = [
                (getattr(lp, name), _stand_in(getattr(exact_emd, name), getattr(lp, name)))
                for name in names
            ]
            _swap_everywhere({id(theirs): ours for theirs, ours in self._pairs})
            PotPatch._is_applied = True

    def undo(self) -> None:
        if self._pairs:
            _swap_everywhere({id(ours): theirs for theirs, ours in self._pairs})
            PotPatch._is_applied, self._pairs = False, []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.undo()


def patch_pot() -> PotPatch:
    """Make POT's `emd`, `emd2` and `emd2_lazy` ours, in every module that has imported them.

    Whatever is built on them speeds up: Gromov-Wasserstein, domain adaptation, partial transport,
    barycenters and third-party code. POT's default cap of 100000 iterations then means no cap.
    While a patch is in place, a further one does nothing, and neither does undoing that.

    Examples
    --------
    >>> import ot
    >>> with patch_pot():
    ...     ot.emd2([], [], np.array([[np.inf, 1], [2, np.inf]]))
    1.5
    """
    return PotPatch()
