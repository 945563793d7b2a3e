"""The options that every linear solve takes.

To add one, give it a field in `Options`, an entry in `_READERS`, and a key in one of the typed
dictionaries. It then reaches only the general path, until a quicker route lists it as supported.
"""

import functools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from otexact.arrays.kinds import ndim_of
from otexact.arrays.scalars import at_least, positive, thread_count
from otexact.arrays.types import ArrayInput, ScalarInput
from otexact.engine.budget import UNLIMITED
from otexact.engine.penalty import KIND_NAMES, TV, Penalty
from otexact.errors import InvalidInputError
from otexact.methods.registry import MethodName, MethodOptions, check_method, check_soft_method

Potentials: TypeAlias = (
    tuple[ArrayInput[Any, Any], ArrayInput[Any, Any]] | Sequence[ArrayInput[Any, Any]]
)
Mass: TypeAlias = ScalarInput | Literal["min"]
Threads: TypeAlias = int | Literal["max"]


# A typed dictionary may not repeat a keyword that a function's signature names. So the keywords
# come in layers, and each solver takes the largest layer that its own signature allows.
class BaseOptions(MethodOptions, total=False):
    unbalanced: ScalarInput | ArrayInput[Any, Any] | None
    unbalanced_type: Literal["TV", "KL", "L2", "tv", "kl", "l2"] | None
    n_threads: Threads | None


class ProblemOptions(BaseOptions, total=False):
    max_iter: float | None
    time_limit: float | None
    warm_start: Any
    maximize: bool | None
    mass: Mass | None


class EmdOptions(ProblemOptions, total=False):
    progress: bool | None


class SolveOptions(EmdOptions, total=False):
    """All the keywords of a linear solve, as `otexact.solve` describes them."""

    method: MethodName | None
    potentials_init: Potentials | None
    check_marginals: bool | None


class Options(NamedTuple):
    """The checked form of `SolveOptions`."""

    method: str = "auto"
    max_iter: int = UNLIMITED
    time_limit: float | None = None
    potentials_init: Any = None
    warm_start: Any = None
    maximize: bool = False
    mass: float | str | None = None
    progress: bool = False
    n_threads: int = 1
    check_marginals: bool = True
    #: From `unbalanced` and `unbalanced_type`.
    penalty: Penalty | None = None
    #: The method's own options, as pairs of name and value.
    method_options: tuple[tuple[str, Any], ...] = ()

    def are_within(self, supported: frozenset[str]) -> bool:
        """Whether every option that differs from its default is among `supported`."""
        if self is DEFAULTS:
            return True
        pick_others, their_defaults = _other_options(supported)
        return pick_others(self) == their_defaults

    @property
    def is_full(self) -> bool:
        """Whether the plan must meet both marginals."""
        return self.mass is None and self.penalty is None

    @property
    def is_soft(self) -> bool:
        """Whether the plan varies smoothly with the inputs, and so has a derivative."""
        return self.penalty is not None and not self.penalty.is_linear

    @property
    def may_cancel(self) -> bool:
        """Whether, under a metric, the mass that both sides have in a bin may be left out."""
        return self.is_full and not self.maximize and self.method == "auto"

    @property
    def rescales(self) -> bool:
        """Whether `b` is scaled to the total of `a`, however far apart they are."""
        return not self.check_marginals and self.is_full

    @property
    def may_stop_early(self) -> bool:
        return self.max_iter < UNLIMITED or self.time_limit is not None


DEFAULTS = Options()
_DEFAULT_VALUES = Options._field_defaults
#: Options of these types hold no arrays.
PLAIN_TYPES = frozenset({bool, int, float, str})


@functools.cache
def _other_options(supported: frozenset[str]) -> tuple[Callable[[Options], Any], Any]:
    """What picks the options that are not `supported`, and their defaults."""
    pick = operator.itemgetter(
        *(k for k, name in enumerate(Options._fields) if name not in supported)
    )
    return pick, pick(DEFAULTS)


def _iteration_cap(given: Any) -> int:
    """As in POT, 0 means no cap."""
    cap = at_least("numItermax (max_iter)", given, 0)
    return math.ceil(cap) if 0 < cap < UNLIMITED else UNLIMITED


def _mass(given: Any) -> float | str:
    is_min = isinstance(given, str) and given == "min"
    return given if is_min else positive("mass, if it is not 'min',", given)


def _start(given: Any) -> Any:
    """It is checked once the shapes are known. An array is split, so that `==` gives one bool."""
    is_array = hasattr(given, "shape") and np.iterable(given) and not isinstance(given, tuple)
    return tuple(given) if is_array else given


_READERS: dict[str, Callable[[Any], Any]] = {
    "method": lambda given: given,
    "max_iter": _iteration_cap,
    "time_limit": lambda given: at_least("time_limit", given, 0),
    "potentials_init": _start,
    "warm_start": _start,
    "maximize": bool,
    "mass": _mass,
    "progress": bool,
    "n_threads": lambda given: thread_count("numThreads (n_threads)", given),
    "check_marginals": bool,
}
#: The keywords of every solve, besides those of its method.
KEYWORDS = (*_READERS, "unbalanced", "unbalanced_type")
_KEYWORD_SET = frozenset(KEYWORDS)


def without_defaults(given: Mapping[str, Any]) -> dict[str, Any]:
    """None also stands for the default, except for an unknown keyword, which must be reported."""
    kept = {}
    for name, value in given.items():
        if not (value is None or value is _DEFAULT_VALUES.get(name)) or name not in _KEYWORD_SET:
            kept[name] = value
    return kept


def read_options(given: Mapping[str, Any]) -> Options:
    """Check the keywords that a user gave."""
    if not given:
        return DEFAULTS
    # The number of cores can change, so a count of threads is never cached.
    is_plain = PLAIN_TYPES.issuperset(map(type, given.values())) and "n_threads" not in given
    return (_read_cached if is_plain else _read)(**given)


def _read(**keywords: Any) -> Options:
    if not (given := without_defaults(keywords)):
        return DEFAULTS
    checked = {name: _READERS[name](value) for name, value in given.items() if name in _READERS}
    of_method = {name: value for name, value in given.items() if name not in KEYWORDS}
    check_method(checked.get("method", "auto"), of_method, KEYWORDS)
    if "unbalanced" in given:
        if "mass" in checked or checked.get("maximize"):
            raise InvalidInputError("unbalanced cannot be combined with mass or maximize")
        checked["penalty"] = penalty = _penalty(given["unbalanced"], given.get("unbalanced_type"))
        if penalty and not penalty.is_linear:
            check_soft_method(checked.get("method", "auto"), of_method, penalty.name)
    return Options(**checked, method_options=tuple(of_method.items()))


_read_cached = functools.lru_cache(typed=True)(_read)


def names_soft_penalty(unbalanced_type: Any) -> bool:
    """Whether it is a type that POT solves by iterations. So is None, which stands for KL."""
    return str(unbalanced_type).upper() != KIND_NAMES[TV]


def _penalty(prices: Any, name: Any) -> Penalty | None:
    """None if both prices are infinite, since the problem is then balanced."""
    name = "KL" if name is None else name
    if not (isinstance(name, str) and name.upper() in KIND_NAMES):
        raise InvalidInputError(f"unbalanced_type must be one of {KIND_NAMES}, not {name!r}")
    pair = list(prices) if ndim_of(prices) else [prices]
    if len(pair) not in (1, 2):
        raise InvalidInputError(f"unbalanced must be one or two numbers, not {prices!r}")
    price_a, price_b = at_least("unbalanced", pair[0], 0), at_least("unbalanced", pair[-1], 0)
    penalty = Penalty(KIND_NAMES.index(name.upper()), price_a, price_b)
    if min(price_a, price_b) == 0 and not penalty.is_linear:
        raise InvalidInputError(
            f"unbalanced must be above 0 under {penalty.name}; to leave a marginal free, give it "
            "the price 0 under unbalanced_type='TV'"
        )
    return penalty if min(price_a, price_b) < math.inf else None
