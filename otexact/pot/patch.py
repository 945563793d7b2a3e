"""Put our solvers under POT."""

import functools
import inspect
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, Self

import numpy as np

from otexact.api import emd as exact_emd
from otexact.pot.names import pot_module
from otexact.problems.libraries import is_sparse, is_tensor

_POT_DEFAULT_CAP = 100_000
# A negative weight within this share of the total is rounding.
_ROUNDING = 1e-6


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
            given[name] = _without_negative_rounding(given[name])
        return ours(**given)

    return call


def _without_negative_rounding(weights: Any) -> Any:
    """POT's partial solvers weigh their dummies by a difference, which can round below zero."""
    if not hasattr(weights, "clip") or not len(weights) or weights.min() >= 0:
        return weights
    return weights.clip(min=0) if weights.min() > -_ROUNDING * weights.sum() else weights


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
    >>> import numpy as np, ot
    >>> with patch_pot():
    ...     ot.emd2([], [], np.array([[np.inf, 1], [2, np.inf]]))
    1.5
    """
    return PotPatch()
