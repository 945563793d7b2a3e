"""The methods by name, and the one entry to them all."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias, TypedDict

from otexact.compiled.threads import checkpoint
from otexact.engine.budget import Budget
from otexact.engine.problem import Problem, Solution, Solver, Start
from otexact.engine.reductions.cancelling import solve_cancelled
from otexact.engine.reductions.partial import solve_partial
from otexact.errors import InvalidInputError
from otexact.methods import auto
from otexact.methods.additive.method import additive
from otexact.methods.auction.method import auction
from otexact.methods.choice import suits_cancelling
from otexact.methods.iio import iio
from otexact.methods.mechanical.method import mechanical
from otexact.methods.support import solve_on_support
from otexact.methods.textbook import method as textbook
from otexact.routes import note, trying

MethodName: TypeAlias = Literal["auto", "simplex", "iio", "auction", "mechanical", "additive"]


class MethodOptions(TypedDict, total=False):
    """The keywords that belong to one method each."""

    start: textbook.StartName | None
    pivot: textbook.PivotName | None
    variant: Literal["A", "B"] | None
    delta: float


class Method(NamedTuple):
    """`solve` takes a problem, a budget, a start or None, and then any of `options`."""

    solve: Callable[..., Solution]
    options: tuple[str, ...] = ()
    #: Whether it returns a vertex, which has fewer than m + n arcs.
    gives_vertex: bool = True
    #: Whether it reads whole rows of the cost again and again, rather than only pricing it.
    reads_whole_rows: bool = False


METHODS = {
    "auto": Method(auto.auto),
    "simplex": Method(textbook.simplex, ("start", "pivot")),
    "iio": Method(iio),
    "auction": Method(auction, reads_whole_rows=True),
    "mechanical": Method(mechanical, ("variant",), reads_whole_rows=True),
    "additive": Method(additive, ("delta",), gives_vertex=False, reads_whole_rows=True),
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


def check_soft_method(name: str, options: dict[str, Any], kind: str) -> None:
    """Only the simplex can follow marginals that move."""
    if name not in ("auto", "simplex") or options:
        given = f"the option {next(iter(options))!r}" if options else f"method={name!r}"
        raise InvalidInputError(f"{given} cannot be combined with unbalanced_type={kind!r}")


def run_method(
    name: str,
    options: dict[str, Any],
    budget: Budget,
    mass: float | None,
    problem: Problem,
    start: Start | None,
) -> Solution:
    """Move all the mass, or only `mass`. Empty bins get the potential -inf."""

    def solve_whole(whole: Problem, guess: Start | None) -> Solution:
        return METHODS[name].solve(whole, budget, guess, **options)

    def solve_support(moved: float | None, support: Problem, guess: Start | None) -> Solution:
        if moved is None:
            return solve_whole(support, guess)
        is_flow = name == "auto" and support.cost.profile.has_network
        return solve_partial(support, moved, solve_whole, guess, is_flow=is_flow)

    def solver_of(moved: float | None) -> Solver:
        return partial(solve_on_support, partial(solve_support, moved))

    if name != "auto":
        note(name)
    # Only the routes of a flow can value a plan on a graph quickly, so a flow always begins.
    if not problem.cost.profile.needs_path_search:
        checkpoint()
    if name == "auto" and suits_cancelling(problem):
        with trying("cancelling"):
            return solve_cancelled(problem, mass, start, solver_of)
    return solver_of(mass)(problem, start)
