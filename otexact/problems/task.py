"""One solve, from checked input to `Result`. Every public function builds a `Task` and runs it."""

import math
import os
import sys
import warnings
from typing import Any

import numpy as np

from otexact.compiled.jit import Floats
from otexact.costs.base import Cost
from otexact.costs.negated import negated
from otexact.engine import duals
from otexact.engine.budget import Budget
from otexact.engine.partial import partial_bound
from otexact.engine.problem import Problem, Solution, Start
from otexact.errors import InvalidInputError
from otexact.methods.registry import run_method
from otexact.problems import checks as inputs
from otexact.problems.grid_cost import GridCost, axes_of, image_shapes
from otexact.problems.libraries import library_for
from otexact.problems.results import CONVERGED, STOPPED, Result
from otexact.problems.settings import Settings, progress_bar

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class Task:
    """A checked problem, with the user's own objects for a library that differentiates.

    The problem is always a minimisation, in the units of `cost`. So are its solutions, apart
    from their `value`.
    """

    #: The user's cost is this many times the problem's.
    unit = 1.0
    unbalanced_hint = "Normalise them, or pass mass='min' to move the smaller total"

    def __init__(
        self, M: Any, a: Any, b: Any, settings: Settings, cost: Cost | None = None
    ) -> None:
        """`cost` is `M` once checked, for a caller that has it already."""
        self.M, self.a, self.b, self.settings = M, a, b, settings
        self.library = library_for(a, b, M)
        self._pose(cost or inputs.cost_of(M, settings.threads))

    def _pose(self, cost: Cost) -> None:
        settings, (m, n) = self.settings, cost.shape
        shapes = image_shapes(self.M)
        a, b = inputs.weights("a", self.a, m, shapes[0]), inputs.weights("b", self.b, n, shapes[1])
        tolerance, self.mass = inputs.rounding_of(self.a, self.b), None
        if settings.mass is None:
            b, tolerance = inputs.balanced(
                a, b, tolerance, check=settings.check_marginals, hint=self.unbalanced_hint
            )
        else:
            self.mass = _partial_mass(settings.mass, min(math.fsum(a), math.fsum(b)), tolerance)
        self.problem = Problem(a, b, cost, tolerance)
        self._use(cost)

    def _use(self, cost: Cost) -> None:
        self.problem = self.problem._replace(cost=negated(cost) if self.settings.maximize else cost)

    @property
    def factor(self) -> float:
        """What turns the problem's costs and potentials into the user's."""
        return -self.unit if self.settings.maximize else self.unit

    def _in_user_units(self, x: Any) -> Any:
        if self.factor == 1:
            return x
        with np.errstate(over="ignore", invalid="ignore"):
            return np.where(x == 0, 0.0, x * self.factor)

    def geometry(self) -> dict[str, Any]:
        if not isinstance(self.M, GridCost):
            return {}
        return dict(zip(("x_axes", "y_axes"), axes_of(self.M), strict=True))

    def _start(self) -> Start | None:
        previous, given = self.settings.warm_start, self.settings.potentials_init
        shape = self.problem.cost.shape
        if isinstance(previous, Start):
            # A loss offers its last step's solution, whatever the shapes have become.
            if len(previous.v) != shape[1] or previous.rows.max() >= shape[0]:
                return None
            start = previous
        elif previous is not None:
            if not isinstance(previous, Result) or previous.shape != shape:
                found = getattr(previous, "shape", type(previous).__name__)
                raise InvalidInputError(
                    f"warm_start must be a Result of shape {shape}, not {found}"
                )
            start = Start(previous._duals[1], *previous._arcs[:2])
        elif given is not None:
            start = Start(_initial_potentials(given, shape))
        else:
            return None
        with np.errstate(all="ignore"):
            return start._replace(v=np.nan_to_num(start.v / self.factor, posinf=0.0, neginf=0.0))

    def start_from(self, solution: Solution) -> Start:
        return Start(self.potentials(solution)[1], *solution.plan[:2])

    def _run(self) -> Solution:
        settings, options = self.settings, self.settings.options
        if self.unit != 1 and isinstance(options.get("delta"), float | int):
            options = {**options, "delta": options["delta"] / self.unit}
        with progress_bar(settings.progress, "iterations") as advance, np.errstate(over="ignore"):
            budget = Budget(settings.max_iter, settings.time_limit, advance)
            return run_method(
                settings.method, options, self.problem, budget, self._start(), self.mass
            )

    def solve(self) -> Solution:
        solution = self._run()
        if not math.isfinite(solution.value):
            raise InvalidInputError(
                "M: the plan's cost overflows; scale the costs or the weights down"
            )
        if not solution.finished:
            _warn_at_caller(STOPPED)
        solution.value = float(self._in_user_units(solution.value))
        return solution

    def value(self, solution: Solution) -> Any:
        return self.library.value(self, solution)

    def potentials(self, solution: Solution, centre: bool = True) -> tuple[Floats, Floats]:
        u, v = duals.all_potentials(self.problem, solution, self.mass is not None)
        if centre:
            u, v = duals.centred(u, v, self.problem.a, self.problem.b)
        return self._in_user_units(u), self._in_user_units(v)

    def weight_gradients(self, solution: Solution) -> tuple[Floats, Floats]:
        by_a, by_b = duals.weight_gradients(self.problem, solution, self.settings.mass)
        return self._in_user_units(by_a), self._in_user_units(by_b)

    def _dual_bound(self, solution: Solution) -> float:
        if solution.lower_bound is None:
            return solution.value
        if self.mass is None:
            return float(self._in_user_units(solution.lower_bound))
        u, v = duals.all_potentials(self.problem, solution, True)
        return float(
            self._in_user_units(partial_bound(self.problem.a, self.problem.b, u, v, self.mass))
        )

    def result(self, solution: Solution) -> Result:
        bound, log, maximize = self._dual_bound(solution), solution.log, self.settings.maximize
        return Result(
            self.value(solution),
            solution.plan,
            self.potentials(solution),
            self.library.like,
            lower_bound=solution.value if maximize else bound,
            method=solution.method,
            n_iter=solution.n_iter,
            status=CONVERGED if solution.finished else STOPPED,
            log={**log, "upper_bound": bound} if maximize else log,
            maximize=maximize,
            mass=self.mass,
            geometry=self.geometry(),
        )


def _partial_mass(asked: float | str, available: float, tolerance: float) -> float:
    if isinstance(asked, str):
        return float(available)
    if asked > available * (1 + tolerance):
        raise InvalidInputError(
            f"mass is {asked:.12g}, but the smaller of a and b sums to {available:.12g}"
        )
    return float(min(asked, available))


def _initial_potentials(given: Any, shape: tuple[int, int]) -> Floats:
    pair = [inputs.finite("potentials_init", x) for x in given] if np.iterable(given) else []
    if [x.shape for x in pair] != [shape[:1], shape[1:]]:
        raise InvalidInputError(f"potentials_init must be a pair (u, v) of lengths {shape}")
    return pair[1]


def _warn_at_caller(message: str) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)
