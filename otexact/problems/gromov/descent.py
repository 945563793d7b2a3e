"""The conditional gradient method of Frank and Wolfe, for a quadratic loss over plans.

The loss of a plan G is `constant + linear(G) + form(G, G) / 2`, where `form` is symmetric and
bilinear. A step solves a linear transport whose cost is the loss's gradient, and moves G towards
that solution's vertex as far as is best.
"""

from typing import NamedTuple, Protocol

from otexact.compiled.arrays import Floats
from otexact.engine.plan import Plan
from otexact.engine.problem import Start
from otexact.linear.options import Options
from otexact.linear.solutions import Solutions
from otexact.problems.steps import Loop, starts_from

# A change in the loss below this share of its terms is their rounding.
_ROUNDING = 2.0**-50


class Terms(NamedTuple):
    """`linear(G)` and `form(G, G)` for some plan G."""

    linear: float
    form: float


class Objective(Protocol):
    """A loss, together with the current plan G."""

    constant: float
    nodes: int
    #: Whether the best step is always a whole one.
    is_concave: bool
    #: Whether the next solve uses the gradient at G itself, as a proof of convergence needs.
    is_at_plan: bool

    def terms(self) -> Terms:
        """The terms of the first plan."""

    def solve_linearised(self, options: Options, starts: dict[int, Start]) -> Solutions:
        """Solve the transport whose cost is the gradient at G, without its terms that depend
        only on the row or only on the column."""

    def compare_with(self, vertex: Plan) -> tuple[Terms, float]:
        """The terms of `vertex`, and its `form` with G."""

    def move(self, share: float, has_stalled: bool) -> None:
        """Move G this share of the way to that vertex. `has_stalled` says that it gains little."""

    def duals(self, solutions: Solutions) -> tuple[Floats, Floats]:
        """The potentials of the last solve, with the gradient's omitted terms added back."""


class Stops(NamedTuple):
    max_steps: float
    #: Stop once a step changes the loss by less than this share of it, or by less than `absolute`.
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


def descend(objective: Objective, stops: Stops, loop: Loop) -> Descent:
    here, first_share = objective.terms(), 1.0
    starts: dict[int, Start] = {}
    losses = [objective.constant + here.linear + here.form / 2]
    vertices: list[tuple[float, Plan]] = []
    while True:
        solutions = objective.solve_linearised(loop.next_options(objective.nodes), starts)
        vertex, starts = solutions.plan(0), starts_from(solutions)
        there, mixed = objective.compare_with(vertex)
        slope = there.linear - here.linear + mixed - here.form
        curvature = (there.form - 2 * mixed + here.form) / 2
        if objective.is_concave:
            # The best step is then a whole one or none, so that the plan is always a vertex.
            share = _best_share(slope, min(curvature, 0.0)) if vertices else 1.0
        else:
            share = _best_share(slope, curvature)
        rest = 1 - share
        here = Terms(
            rest * here.linear + share * there.linear,
            rest**2 * here.form + 2 * rest * share * mixed + share**2 * there.form,
        )
        vertices = [(rest * part, plan) for part, plan in vertices if rest] + [(share, vertex)]
        first_share *= rest
        losses.append(objective.constant + here.linear + here.form / 2)
        loop.show("loss", losses[-1])
        if stops.is_verbose:
            print(f"step {len(losses) - 1}: loss {losses[-1]:e}")
        change = abs(losses[-1] - losses[-2])
        rounding = _ROUNDING * (objective.constant + abs(here.linear))
        has_stalled = change <= max(stops.absolute, stops.relative * abs(losses[-1]), rounding)
        is_cut_short = not solutions.is_finished(0)  # That solve has warned already.
        has_converged = has_stalled and objective.is_at_plan and not is_cut_short
        if has_converged or is_cut_short or len(losses) > stops.max_steps or loop.is_overdue():
            duals = objective.duals(solutions)
            return Descent(first_share, vertices, here, losses, duals, has_converged)
        objective.move(share, has_stalled)
