"""The public functions that pass some calls on to POT, each with what asks for that."""

import inspect
from collections.abc import Callable
from typing import Any, get_args

import numpy as np

from otexact.api import barycenter, gromov, sliced
from otexact.api import solve as exact
from otexact.arrays.backend import AutodiffBackend
from otexact.arrays.kinds import arrays_in
from otexact.arrays.libraries import backend_for
from otexact.errors import InvalidInputError
from otexact.linear.options import SolveOptions, names_soft_penalty
from otexact.pot.routing import Arguments, Counterpart, Function, NeedsPot, shared_with_pot

_GRADS = ("detach", "autodiff", "last_step", "envelope", None)
# POT's Gromov-Wasserstein functions accept these keywords of its other solvers, to no effect on
# the result of a converged solve.
_IGNORED_BY_GROMOV = (
    "tol",
    "numItermaxEmd",
    "numThreads",
    "epsilon",
    "solver",
    "warmstart",
    "random_state",
    "nx",
)

#: By the name of the function.
COUNTERPARTS: dict[str, Counterpart] = {}


def _is_given(value: Any, given: Arguments) -> bool:
    return value is not None


def _is_true(value: Any, given: Arguments) -> bool:
    return bool(value)


def _is_regularised(reg: Any, given: Arguments) -> bool:
    return reg is not None and not (np.ndim(reg) == 0 and reg == 0)


def _is_pots_method(method: Any, given: Arguments) -> bool:
    return isinstance(method, str) and method.lower() in get_args(exact.PotMethod)


def is_pots_array(value: Any, given: Arguments) -> bool:
    """Whether it belongs to a library that only POT has a backend for."""
    if value is None or type(value) is np.ndarray:
        return False
    libraries = (type(x).__module__.partition(".")[0] for x in arrays_in([value]))
    return any(library in ("tensorflow", "cupy") for library in libraries)


def _is_soft_between_pots_arrays(unbalanced: Any, given: Arguments) -> bool:
    is_soft = unbalanced is not None and names_soft_penalty(given.get("unbalanced_type"))
    return is_soft and is_pots_array(list(given.values()), given)


def _detached(x: Any) -> Any:
    if isinstance(x, list | tuple) and isinstance(backend_for(x), AutodiffBackend):
        return [_detached(item) for item in x]
    backend = backend_for(x)
    return backend.detach(x) if isinstance(backend, AutodiffBackend) else x


def _heeding_grad(given: Arguments) -> Arguments:
    """POT's batches heed `grad`. Its exact single solves do not."""
    if (grad := given.get("grad")) not in _GRADS:
        raise InvalidInputError(f"grad must be one of {_GRADS}, not {grad!r}")
    return {name: _detached(x) for name, x in given.items()} if grad == "detach" else given


def _shared(ours: Function, theirs: Counterpart) -> Function:
    COUNTERPARTS[ours.__name__] = theirs
    return shared_with_pot(ours, theirs)


def _parameters_of(function: Callable[..., Any]) -> list[str]:
    """Those that can be passed by position, which are POT's."""
    parameters = inspect.signature(function).parameters.values()
    return [x.name for x in parameters if x.kind == x.POSITIONAL_OR_KEYWORD]


def _linear(ours: Function, parameters: str) -> Function:
    theirs = Counterpart(
        module="",
        parameters=parameters.split(),
        needs_pot={
            "reg": _is_regularised,
            "unbalanced": _is_soft_between_pots_arrays,
            "debias": _is_true,
            "scaler": _is_given,
            "method": _is_pots_method,
        },
        dropped=frozenset(exact.PotKeywords.__annotations__),
        our_options={*SolveOptions.__annotations__, *inspect.signature(ours).parameters}
        - {*parameters.split(), "options"},
    )
    is_batched = ours.__name__.endswith("_batch")
    return _shared(ours, theirs._replace(prepare=_heeding_grad) if is_batched else theirs)


def _built_on_emd(
    ours: Function, module: str, needs_pot: dict[str, NeedsPot], arrays: str
) -> Function:
    needs_pot = needs_pot | dict.fromkeys(arrays.split(), is_pots_array)
    theirs = Counterpart(
        module, _parameters_of(ours), needs_pot, our_options=("progress", "time_limit")
    )
    return _shared(ours, theirs)


def _gromov(ours: Function) -> Function:
    theirs = Counterpart(
        module=".gromov",
        parameters=[*_parameters_of(ours), "verbose", "n_threads"],
        needs_pot={
            "loss_fun": lambda loss, given: loss != "square_loss",
            "armijo": _is_true,
            **dict.fromkeys(("M", "C1", "C2", "p", "q", "G0"), is_pots_array),
        },
        dropped=_IGNORED_BY_GROMOV,
        our_options=("progress", "time_limit"),
        ignores_unknown=True,
    )
    return _shared(ours, theirs)


solve = _linear(
    exact.solve,
    "M a b reg c reg_type unbalanced unbalanced_type method n_threads max_iter plan_init "
    "potentials_init tol verbose grad",
)
solve_sample = _linear(
    exact.solve_sample,
    "X_a X_b a b metric reg c reg_type unbalanced unbalanced_type lazy batch_size method n_threads "
    "max_iter plan_init rank scaling potentials_init X_init tol verbose grad random_state debias "
    "n_projections projections scaler",
)
solve_batch = _linear(
    exact.solve_batch, "M reg a b max_iter tol method inner_iter inner_reg reg_type grad"
)
solve_sample_batch = _linear(
    exact.solve_sample_batch,
    "X_a X_b reg a b metric p max_iter tol method inner_iter inner_reg reg_type grad",
)
gromov_wasserstein = _gromov(gromov.gromov_wasserstein)
gromov_wasserstein2 = _gromov(gromov.gromov_wasserstein2)
fused_gromov_wasserstein = _gromov(gromov.fused_gromov_wasserstein)
fused_gromov_wasserstein2 = _gromov(gromov.fused_gromov_wasserstein2)
solve_gromov = _built_on_emd(
    gromov.solve_gromov,
    "",
    {
        "loss": lambda loss, given: str(loss).lower() != "l2",
        "reg": _is_regularised,
        "unbalanced": _is_given,
        "unbalanced_type": lambda kind, given: str(kind).lower() in ("semirelaxed", "partial"),
        "method": _is_given,
    },
    arrays="Ca Cb M a b plan_init",
)
free_support_barycenter = _built_on_emd(
    barycenter.free_support_barycenter, ".lp", {}, arrays="measures_locations X_init"
)
sliced_wasserstein_distance = _shared(
    sliced.sliced_wasserstein_distance,
    Counterpart(
        "",
        _parameters_of(sliced.sliced_wasserstein_distance),
        dict.fromkeys(("X_s", "X_t"), is_pots_array),
    ),
)
