"""Check the options of a solve."""

import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

from otexact.compiled.threads import usable_cores
from otexact.engine.budget import UNLIMITED
from otexact.engine.reductions.total_variation import TvPrices
from otexact.errors import InvalidInputError
from otexact.methods.registry import check_method
from otexact.problems.libraries import axes_in


class Settings(NamedTuple):
    """The options that every solve takes, as `otexact.solve` describes them."""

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
    penalties: TvPrices | None = None
    #: The method's own options, as pairs of name and value.
    options: tuple[tuple[str, Any], ...] = ()

    @property
    def is_full(self) -> bool:
        """Whether the plan must meet both marginals."""
        return self.mass is None and self.penalties is None

    @property
    def rescales(self) -> bool:
        """Whether `b` is scaled to the total of `a`, however far apart they are."""
        return self.is_full and not self.check_marginals

    @property
    def is_plain(self) -> bool:
        """Whether nothing is asked beyond a cold, full solve with no clock."""
        is_cold = self.potentials_init is None and self.warm_start is None
        return is_cold and self.is_full and self.time_limit is None and not self.options


DEFAULTS = Settings()


def at_least(name: str, value: Any, least: float) -> float:
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    if not isinstance(number, numbers.Real) or not float(number) >= least:
        raise InvalidInputError(f"{name} must be a number of at least {least:g}, not {value!r}")
    return float(number)


def positive(name: str, value: Any) -> float:
    if type(value) is float and 0 < value < math.inf:
        return value
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    if not isinstance(number, numbers.Real) or not 0 < float(number) < math.inf:
        raise InvalidInputError(f"{name} must be a positive, finite number, not {value!r}")
    return float(number)


def thread_count(name: str, given: Any) -> int:
    """A count; "max" or -1 for every core, -2 for all but one, and so on."""
    if given is None:
        return 1
    if type(given) is int and given > 0:
        return given
    if isinstance(given, str) and given == "max":
        return usable_cores()
    if not isinstance(given, numbers.Integral) or given == 0:
        raise InvalidInputError(f"{name} must be a non-zero integer or 'max', not {given!r}")
    return int(given) if int(given) > 0 else max(usable_cores() + 1 + int(given), 1)


def _iteration_cap(given: Any) -> int:
    """As in POT, 0 means no cap."""
    cap = at_least("numItermax (max_iter)", given, 0)
    return math.ceil(cap) if 0 < cap < UNLIMITED else UNLIMITED


def _mass(given: Any) -> float | str:
    is_least = isinstance(given, str) and given == "min"
    return given if is_least else positive("mass, if it is not 'min',", given)


def _checked_later(given: Any) -> Any:
    return given


_CHECKS: dict[str, Callable[[Any], Any]] = {
    "method": _checked_later,
    "max_iter": _iteration_cap,
    "time_limit": lambda given: at_least("time_limit", given, 0),
    "potentials_init": _checked_later,
    "warm_start": _checked_later,
    "maximize": bool,
    "mass": _mass,
    "progress": bool,
    "n_threads": lambda given: thread_count("numThreads (n_threads)", given),
    "check_marginals": bool,
}


def settings_from(given: dict[str, Any]) -> Settings:
    """Check the options that a user gave. None stands for the default."""
    changed, options, defaults = {}, {}, Settings._field_defaults
    for name, value in given.items():
        if name not in _CHECKS:
            options[name] = value
        elif value is not None and value is not defaults[name]:
            changed[name] = _CHECKS[name](value)
    if not (changed or options):
        return DEFAULTS
    settings = Settings(**changed, options=tuple(options.items()))
    check_method(settings.method, options, _CHECKS)
    return settings


def is_total_variation(kind: Any) -> bool:
    return isinstance(kind, str) and kind.lower() == "tv"


def single_settings_from(given: dict[str, Any]) -> Settings:
    """`settings_from` for a function that returns one `Result`, which may be unbalanced."""
    prices, kind = given.pop("unbalanced", None), given.pop("unbalanced_type", None)
    settings = settings_from(given)
    if prices is None:
        return settings
    if not is_total_variation(kind):
        raise InvalidInputError(f"unbalanced needs unbalanced_type='TV' here, not {kind!r}")
    if settings.mass is not None or settings.maximize:
        raise InvalidInputError("unbalanced cannot be combined with mass or maximize")
    pair = list(prices) if axes_in(prices) else [prices]
    if len(pair) not in (1, 2) or any(getattr(x, "requires_grad", False) for x in pair):
        raise InvalidInputError(f"unbalanced must be one or two constant numbers, not {prices!r}")
    of_a, of_b = (at_least("unbalanced", price, 0) for price in (pair[0], pair[-1]))
    return settings._replace(penalties=(of_a, of_b)) if min(of_a, of_b) < math.inf else settings
