"""The short way from plain numpy arrays to the kernel for small problems.

Checking input in Python takes longer than solving 16 x 16, so the kernel does it. Whatever it
declines takes the long way, which also words the errors.
"""

from typing import Any

import numpy as np

from otexact.compiled.jit import Floats
from otexact.methods.small import stack as small
from otexact.problems.checks import rounding_of
from otexact.problems.libraries import is_absent

_AUCTION_FROM = {"auto": small.WHERE_FASTER, "simplex": small.NEVER}
_NO_CAP = 2**62
_DOUBLE = np.dtype(np.float64)
# Converting a cost with more entries than this is not worth a small support.
_LARGEST_CONVERTED = 2**20


def rules_for(
    method: Any, cap: int | None, a: Any, b: Any, is_checked: bool = False
) -> small.Rules | None:
    """None if the kernel does not run this method."""
    if not isinstance(method, str) or method not in _AUCTION_FROM:
        return None
    is_double = getattr(a, "dtype", _DOUBLE) is _DOUBLE is getattr(b, "dtype", _DOUBLE)
    tolerance = 1e-12 if is_double else rounding_of(a, b)
    return small.Rules(_AUCTION_FROM[method], cap or _NO_CAP, tolerance, is_checked)


def _stack_of_one(weights: Any, size: int) -> Floats | None:
    if type(weights) is np.ndarray and weights.shape == (size,) and weights.dtype.kind in "fiu":
        return weights[None]
    return np.full((1, size), 1 / size) if is_absent(weights) else None


def attempt(
    a: Any, b: Any, M: Any, method: Any, cap: int | None, *, plans: bool, potentials: bool = False
) -> small.Outcomes | None:
    """The outcome of one small problem, or None. The kernel gives empty bins no `potentials`."""
    if type(M) is not np.ndarray or M.ndim != 2 or M.dtype.kind not in "fiu" or not M.size:
        return None
    m, n = M.shape
    if M.size > _LARGEST_CONVERTED or (rules := rules_for(method, cap, a, b)) is None:
        return None
    supply, demand = _stack_of_one(a, m), _stack_of_one(b, n)
    if supply is None or demand is None:
        return None
    if potentials or m + n > small.MOST_NODES:
        nodes = np.count_nonzero(supply) + np.count_nonzero(demand)
        if nodes > small.MOST_NODES or (potentials and nodes < m + n):
            return None
    outcomes = small.empty_outcomes(1, m + n, plans=plans)
    small.solve_stack(M[None], supply, demand, rules, outcomes)
    return None if outcomes.summary[0, small.ITERATIONS] == small.DECLINED else outcomes
