"""The conditional gradient method of Frank and Wolfe, for a quadratic loss over plans.

The loss is `constant + linear(G) + form(G, G) / 2`, where `form` is symmetric and bilinear. A step
solves a transport under the gradient, and moves towards that vertex as far as is best.
"""

from typing import NamedTuple, Protocol

from otexact.compiled.arrays import Floats
from otexact.engine.problem import Plan, Start
from otexact.problems.repetition import Loop, starts_from
from otexact.problems.settings import Settings
from otexact.problems.solutions import Solutions


class Terms(NamedTuple):
    """`linear(G)` and `form(G, G)` for some plan G."""

    linear: float
    form: float


class Landscape(Protocol):
    """A loss, and the plan G at which it stands."""

    constant: float
    nodes: int
    #: Whether the best step is always a whole one.
    is_concave: bool
    #: Whether the next solve is under the gradient at G itself, as a proof of convergence needs.
    is_steepest: bool

    def terms(self) -> Terms:
        """Those of the first plan."""

    def steepest(self, settings: Settings, starts: dict[int, Start]) -> Solutions:
        """Solve under the gradient at G, less any terms of a row or a column."""

    def towards(self, vertex: Plan) -> tuple[Terms, float]:
        """The terms of `vertex`, and its `form` with G."""

    def move(self, share: float, is_level: bool) -> None:
        """Move G this share of the way to that vertex. If that `is_level`, it gains little."""

    def duals(self, solutions: Solutions) -> tuple[Floats, Floats]:
        """The potentials of the last solve, under the whole gradient."""


class Stops(NamedTuple):
    most_steps: float
    relative: float
    absolute: float
    is_verbose: bool = False


class Descent(NamedTuple):
    """The last plan is a mixture of the first one and of `vertices`, each with its share."""

    first_share: float
    vertices: list[tuple[float, Plan]]
    terms: Terms
    losses: list[float]
    duals: tuple[Floats, Floats]
    has_converged: bool


def _best_share(slope: float, curvature: float) -> float:
    """Where `slope * t + curvature * t^2` is least between 0 and 1."""
    if curvature > 0:
        return min(max(-slope / (2 * curvature), 0.0), 1.0)
    return 1.0 if slope + curvature < 0 else 0.0


def descend(landscape: Landscape, stops: Stops, loop: Loop) -> Descent:
    here, first_share = landscape.terms(), 1.0
    starts: dict[int, Start] = {}
    losses = [landscape.constant + here.linear + here.form / 2]
    vertices: list[tuple[float, Plan]] = []
    while True:
        solutions = landscape.steepest(loop.next_settings(landscape.nodes), starts)
        vertex, starts = solutions.plan(0), starts_from(solutions)
        there, mixed = landscape.towards(vertex)
        slope = there.linear - here.linear + mixed - here.form
        curvature = (there.form - 2 * mixed + here.form) / 2
        share = 1.0 if landscape.is_concave and not vertices else _best_share(slope, curvature)
        rest = 1 - share
        here = Terms(
            rest * here.linear + share * there.linear,
            rest**2 * here.form + 2 * rest * share * mixed + share**2 * there.form,
        )
        vertices = [(rest * part, plan) for part, plan in vertices if rest] + [(share, vertex)]
        first_share *= rest
        losses.append(landscape.constant + here.linear + here.form / 2)
        loop.show("loss", losses[-1])
        if stops.is_verbose:
            print(f"step {len(losses) - 1}: loss {losses[-1]:e}")
        change = abs(losses[-1] - losses[-2])
        is_level = change < max(stops.absolute, stops.relative * abs(losses[-1])) or not change
        is_cut_short = not solutions.is_finished(0)  # and has warned of that
        has_converged = is_level and landscape.is_steepest and not is_cut_short
        if has_converged or is_cut_short or len(losses) > stops.most_steps or loop.is_overdue():
            duals = landscape.duals(solutions)
            return Descent(first_share, vertices, here, losses, duals, has_converged)
        landscape.move(share, is_level)
