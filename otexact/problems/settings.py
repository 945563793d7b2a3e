"""Check the options of a solve."""

import math
import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from otexact.compiled.threads import usable_cores
from otexact.errors import InvalidInputError
from otexact.methods.registry import check_method


class Settings(NamedTuple):
    method: str
    options: dict[str, Any]
    max_iter: int | None
    time_limit: float | None
    potentials_init: Any
    warm_start: Any
    maximize: bool
    mass: float | str | None
    progress: bool
    threads: int
    check_marginals: bool

    @property
    def is_plain(self) -> bool:
        """Whether nothing is asked beyond one cold, full, minimising solve."""
        extras = self.time_limit, self.potentials_init, self.warm_start, self.mass
        return not (self.options or self.maximize) and all(extra is None for extra in extras)


def settings_from(
    *,
    method: str | None = "auto",
    max_iter: float | None = None,
    time_limit: float | None = None,
    potentials_init: Any = None,
    warm_start: Any = None,
    maximize: bool = False,
    mass: float | str | None = None,
    progress: bool = False,
    n_threads: int | str = 1,
    check_marginals: bool = True,
    **options: Any,
) -> Settings:
    method = "auto" if method is None else method
    check_method(method, options, tuple(settings_from.__kwdefaults__ or ()))
    if time_limit is not None:
        time_limit = at_least("time_limit", time_limit, 0)
    if mass is not None and not (isinstance(mass, str) and mass == "min"):
        mass = positive("mass, if it is not 'min',", mass)
    return Settings(
        method,
        options,
        iteration_cap(max_iter),
        time_limit,
        potentials_init,
        warm_start,
        bool(maximize),
        mass,
        bool(progress),
        thread_count("numThreads (n_threads)", n_threads),
        bool(check_marginals),
    )


def at_least(name: str, value: Any, least: float) -> float:
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    if not isinstance(number, numbers.Real) or not float(number) >= least:
        raise InvalidInputError(f"{name} must be a number of at least {least:g}, not {value!r}")
    return float(number)


def positive(name: str, value: Any) -> float:
    number = value.item() if getattr(value, "ndim", None) == 0 else value
    if not isinstance(number, numbers.Real) or not 0 < float(number) < math.inf:
        raise InvalidInputError(f"{name} must be a positive, finite number, not {value!r}")
    return float(number)


def iteration_cap(given: Any) -> int | None:
    """As in POT, 0 means no cap."""
    cap = 0.0 if given is None else at_least("numItermax (max_iter)", given, 0)
    return math.ceil(cap) if 0 < cap < 2**62 else None


def thread_count(name: str, given: Any) -> int:
    """A count; "max" or -1 for every core, -2 for all but one, and so on."""
    if given is None:
        return 1
    if isinstance(given, str) and given == "max":
        return usable_cores()
    if not isinstance(given, numbers.Integral) or given == 0:
        raise InvalidInputError(f"{name} must be a non-zero integer or 'max', not {given!r}")
    return int(given) if int(given) > 0 else max(usable_cores() + 1 + int(given), 1)


@contextmanager
def progress_bar(is_shown: bool, unit: str, total: int | None = None) -> Iterator[Any]:
    """Yields a function that advances a tqdm bar, or None."""
    if not is_shown:
        yield None
        return
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm: install otexact's 'progress' extra") from None
    with tqdm(total=total, unit=f" {unit}", desc="otexact") as bar:
        yield bar.update
