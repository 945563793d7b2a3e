"""The methods by name, and the one entry to them all."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from otexact.engine.budget import Budget
from otexact.engine.partial import solve_partial
from otexact.engine.problem import Problem, Solution, Start
from otexact.engine.support import solve_on_support
from otexact.errors import InvalidInputError
from otexact.methods import auto
from otexact.methods.additive.method import additive
from otexact.methods.mechanical.method import mechanical
from otexact.methods.textbook import method as textbook


class Method(NamedTuple):
    """`solve` takes a problem, a budget, a start or None, and then any of `options`."""

    solve: Callable[..., Solution]
    options: tuple[str, ...] = ()


METHODS = {
    "auto": Method(auto.auto),
    "simplex": Method(textbook.simplex, ("start", "pivot")),
    "iio": Method(auto.iio),
    "auction": Method(auto.auction),
    "mechanical": Method(mechanical, ("variant",)),
    "additive": Method(additive, ("delta",)),
}


def check_method(name: Any, options: dict[str, Any], shared_options: Iterable[str]) -> None:
    if not isinstance(name, str) or name not in METHODS:
        raise InvalidInputError(
            f"unknown method {name!r}; the methods are {', '.join(map(repr, METHODS))}"
        )
    for option in options:
        if option not in METHODS[name].options:
            owners = [f"method={other!r}" for other in METHODS if option in METHODS[other].options]
            raise InvalidInputError(
                f"unknown option {option!r} for method={name!r}"
                + (f" (it belongs to {owners[0]})" if owners else "")
                + f"; the valid options are {', '.join((*METHODS[name].options, *shared_options))}"
            )


def run_method(
    name: str,
    options: dict[str, Any],
    problem: Problem,
    budget: Budget,
    start: Start | None,
    mass: float | None,
) -> Solution:
    """Move all the mass, or only `mass`. Empty bins get the potential -inf."""

    def solve_whole(whole: Problem, guess: Start | None) -> Solution:
        return METHODS[name].solve(whole, budget, guess, **options)

    def solve_support(support: Problem, guess: Start | None) -> Solution:
        if mass is None:
            return solve_whole(support, guess)
        return solve_partial(support, mass, solve_whole, guess)

    solution = solve_on_support(problem, solve_support, start)
    solution.n_iter = budget.spent
    return solution
