"""What runs in place of POT's compiled wrappers, `ot.lp.emd_wrap`, under the patch.

Some programs call these directly, to skip POT's checks. A wrapper reports a fault by its result
code and raises nothing, so a call that we would refuse stays with POT.
"""

import functools
import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from otexact.api.solve import solve, solve_sample
from otexact.errors import InfeasibleError, InvalidInputError
from otexact.lazy import scipy
from otexact.linear.result import CONVERGED, Result, record_of, result_code
from otexact.pot.routing import Arguments
from otexact.pot.stand_ins import POT_DEFAULT_CAP


def _options(given: Arguments) -> Arguments:
    cap, guess = given["max_iter"], (given.get("alpha_init"), given.get("beta_init"))
    return {
        "max_iter": None if cap == POT_DEFAULT_CAP else cap,
        "potentials_init": None if guess[0] is None or guess[1] is None else guess,
    }


def _ending(result: Result[Any, Any]) -> tuple[Any, ...]:
    return result.value, *result.potentials, result_code(result.status == CONVERGED)


def _arcs(result: Result[Any, Any]) -> tuple[Any, ...]:
    rows, columns, mass = record_of(result).plan
    return rows.astype(np.uint64), columns.astype(np.uint64), mass, *_ending(result)


def _dense(given: Arguments) -> tuple[Any, ...]:
    result = solve(given["M"], given["a"], given["b"], **_options(given))
    return result.plan, *_ending(result)


def _sparse(given: Arguments) -> tuple[Any, ...]:
    a, b, ends = given["a"], given["b"], (given["edge_sources"], given["edge_targets"])
    M = scipy.sparse.csr_array((given["edge_costs"], ends), (len(a), len(b)))
    if M.nnz < len(given["edge_costs"]):
        raise InvalidInputError("parallel arcs would be added up")
    return _arcs(solve(M, a, b, **_options(given)))


def _lazy(given: Arguments) -> tuple[Any, ...]:
    problem = (given[name] for name in ("coords_a", "coords_b", "a", "b", "metric"))
    return _arcs(solve_sample(*problem, lazy=True, **_options(given)))


#: By POT's name.
WRAPPERS = {"emd_c": _dense, "emd_c_sparse": _sparse, "emd_c_lazy": _lazy}


def wrapper_stand_in(name: str, theirs: Any, is_patched: Callable[[], bool]) -> Any:
    """A function like `theirs`, POT's wrapper of this name. It may outlive the patch."""
    signature = inspect.signature(theirs)

    @functools.wraps(theirs)
    def call(*arguments: Any, **keywords: Any) -> Any:
        given = signature.bind(*arguments, **keywords)
        given.apply_defaults()
        with suppress(InvalidInputError, InfeasibleError):
            if is_patched():
                return WRAPPERS[name](given.arguments)
        return theirs(*arguments, **keywords)

    return call
