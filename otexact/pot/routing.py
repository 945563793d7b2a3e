"""The one rule that decides whether a call is ours or POT's.

A call is POT's if one of its arguments asks for something that we do not do. Otherwise it is ours,
and the keywords that only POT's other solvers read are dropped.
"""

import functools
import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, TypeVar, cast

from otexact.arrays.kinds import is_sparse, is_tensor
from otexact.arrays.libraries import backend_for
from otexact.errors import InvalidInputError, warn_at_caller
from otexact.geometry.grid_cost import GridCost
from otexact.geometry.point_cost import PointCost
from otexact.geometry.reading import read_cost
from otexact.limits import require_memory
from otexact.linear.batch import single_problem
from otexact.linear.options import DEFAULTS
from otexact.methods.registry import METHODS
from otexact.pot.names import pot_module

Function = TypeVar("Function", bound=Callable[..., Any])
#: A call's arguments by name.
Arguments = dict[str, Any]
#: Given one argument's value and all the arguments: whether the call needs POT.
NeedsPot = Callable[[Any, Arguments], bool]

# The version of POT whose arguments we take.
_POT_VERSION = "0.9.7"


class Counterpart(NamedTuple):
    """POT's function of the same name as one of ours."""

    #: Its module, below `ot`.
    module: str
    #: Its parameters, in order.
    parameters: list[str]
    #: By parameter, for those that can ask for more than we do.
    needs_pot: Mapping[str, NeedsPot]
    #: The keywords that are not passed on to our function.
    dropped: Collection[str] = ()
    #: The keywords that only our function has.
    our_options: Collection[str] = ()
    #: Whether POT accepts, and ignores, any other keyword.
    ignores_unknown: bool = False
    #: Adjusts the arguments of a call that is ours, before any are dropped.
    prepare: Callable[[Arguments], Arguments] = lambda given: given

    def is_ours(self, given: Arguments) -> bool:
        for name, value in given.items():
            if name in self.needs_pot and self.needs_pot[name](value, given):
                return False
        return True

    def our_arguments(self, name: str, given: Arguments) -> Arguments:
        """The arguments for our function `name`, of a call that is ours."""
        kept = {key: x for key, x in self.prepare(given).items() if key not in self.dropped}
        if not self.ignores_unknown:
            return kept
        if not (unknown := set(kept).difference(self.parameters, self.our_options)):
            return kept
        warn_at_caller(f"{name} has no use for the keywords {sorted(unknown)}; are they misspelt?")
        return {key: x for key, x in kept.items() if key not in unknown}


def shared_with_pot(ours: Function, theirs: Counterpart) -> Function:
    """`ours`, taking POT's arguments in POT's order, and passing on the calls that need POT."""
    name, watched = ours.__name__, {*theirs.needs_pot, *theirs.dropped}
    plain_keywords = {*theirs.parameters, *theirs.our_options} - watched
    plain_positions = _count_plain_positions(ours, theirs.parameters, watched)

    @functools.wraps(ours)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if len(arguments) <= plain_positions and plain_keywords.issuperset(keywords):
            return ours(*arguments, **keywords)
        given = dict(zip(theirs.parameters, arguments, strict=False)) | keywords
        if len(given) < len(arguments) + len(keywords):
            raise TypeError(f"{name}() got too many arguments, or one of them twice")
        if theirs.is_ours(given):
            return ours(**theirs.our_arguments(name, given))
        _require_no_options_of_ours(given, theirs.our_options)
        if (matrix := _matrix_for_pot(name, given)) is not None:
            arguments, keywords = (), given | matrix
        return _pots_function(name, theirs.module)(*arguments, **keywords)

    call.__module__ = "otexact" + theirs.module
    return cast(Function, call)


def _count_plain_positions(ours: Function, theirs: list[str], watched: set[str]) -> int:
    """How many leading parameters both functions share, before any that needs a look."""
    parameters = inspect.signature(ours).parameters.values()
    for count, (own, other) in enumerate(zip(parameters, theirs, strict=False)):
        if own.kind != own.POSITIONAL_OR_KEYWORD or own.name != other or other in watched:
            return count
    return len(theirs)


def _require_no_options_of_ours(given: Arguments, our_options: Collection[str]) -> None:
    ours = sorted(given.keys() & set(our_options))
    if isinstance(method := given.get("method"), str) and method in METHODS and method != "auto":
        ours.append("method")
    if ours:
        raise InvalidInputError(
            f"{ours} apply to exact transport only, and do not apply to this call, which is POT's"
        )


def _matrix_for_pot(name: str, given: Arguments) -> Arguments | None:
    """What replaces the arguments of a call whose `M` POT cannot read; None if it can."""
    M: Any = given.get("M")
    costs = list(M) if isinstance(M, list | tuple) else [M]
    if any(is_sparse(cost) or (is_tensor(cost) and "sparse" in str(cost.layout)) for cost in costs):
        raise InvalidInputError(
            f"this call of {name} is POT's, which cannot forbid the absent entries of a sparse M; "
            "pass a dense one"
        )
    if not (forms := [cost for cost in costs if isinstance(cost, GridCost | PointCost)]):
        return None
    if name != "solve" or forms[0] is not M:
        raise InvalidInputError(
            f"this call of {name} is POT's, which needs a matrix for M, not a "
            f"{type(forms[0]).__name__}; build that with dist"
        )
    a, b = (cast(Any, given.get(side)) for side in "ab")
    geometry = read_cost(M)
    geometry.fill_padding(single_problem(geometry, a, b, DEFAULTS).flat)
    require_memory("POT's dense cost", geometry.shape(0), 8, "Only exact transport does without")
    flat = {side: x.reshape(-1) for side, x in (("a", a), ("b", b)) if hasattr(x, "reshape")}
    return flat | {"M": backend_for(a, b).array(geometry.cost().rows(0, geometry.sources))}


def _pots_function(name: str, module: str) -> Callable[..., Any]:
    wanted = f"this regularised, unbalanced or approximate call of {name}"
    pot = pot_module("ot" + module, wanted)
    if not hasattr(pot, name):
        version = pot_module("ot", wanted).__version__
        raise ImportError(
            f"{wanted} is POT's, and needs POT {_POT_VERSION} or later, not {version}: "
            "pip install --upgrade pot"
        )
    return getattr(pot, name)
