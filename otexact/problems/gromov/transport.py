"""A solved Gromov-Wasserstein problem in the user's array library."""

from typing import Any

import numpy as np

from otexact.arrays.backend import AutodiffBackend, Backend, Gradient, Term
from otexact.arrays.gradients import Entries, NoDerivative, Pick
from otexact.arrays.kinds import is_tracer
from otexact.arrays.libraries import backend_for
from otexact.arrays.types import Array
from otexact.engine.plan import Plan
from otexact.linear.derivatives import max_arcs
from otexact.linear.options import Options
from otexact.linear.record import Record
from otexact.linear.result import CONVERGED, STOPPED, Result, result_code, status_entries
from otexact.problems.gromov.descent import Stops
from otexact.problems.gromov.optimum import CloudProblem, GromovInputs, MatrixProblem, Optimum
from otexact.problems.steps import fixed_length, looping

_TERMS_BY_WEIGHTS = (
    "the two terms of a fused loss have no gradient by the weights; differentiate the whole loss, "
    "or detach the weights"
)


class GromovTransport:
    """Solves as it is made. `names` holds what errors call each of the inputs."""

    def __init__(
        self,
        kind: type[MatrixProblem | CloudProblem],
        given: GromovInputs,
        names: GromovInputs,
        stops: Stops,
        options: Options,
    ) -> None:
        # As in POT, matrices decide the type of the results. Between clouds, the weights do.
        costs, weights = [given.x, given.y, given.M], [given.a, given.b]
        arrays = costs + weights if kind is MatrixProblem else weights + costs
        first_plan = given.first_plan if is_tracer(given.first_plan) else None
        self._backend = backend = backend_for(*arrays, given.alpha, first_plan)
        self._given = given
        self._tracked = tracked = _tracked_names(backend, given)

        def fixed(optimum: Optimum) -> Optimum:
            if not backend.is_traced:
                return optimum
            plan = optimum.plan
            if isinstance(plan, Plan):
                padding = max_arcs(options, len(optimum.u), len(optimum.v)) - len(plan.mass)
                plan = Plan._make(np.pad(x, (0, padding)) for x in plan)
            return optimum._replace(
                plan=plan, losses=fixed_length(optimum.losses, stops.max_steps + 1)
            )

        def solve(inputs: GromovInputs) -> Optimum:
            with looping(options) as loop:
                return fixed(kind(inputs, names).solve(stops, loop, tracked))

        self._optimum = backend.call_host(
            solve, given, lambda x: fixed(kind(x, names).blank(tracked))
        )

    def value(self, name: str = "loss") -> Array:
        """The whole "loss", or the "linear" or "quad" term of a fused one."""
        given, backend = self._given, self._backend
        terms: list[Term] = [
            Entries([Pick(getattr(given, by))], gradient.ravel())
            for by, gradient in self._optimum.gradients[name].items()
            if by in self._tracked
        ]
        if name != "loss" and not self._tracked.isdisjoint("ab"):
            terms.append(NoDerivative((given.a, given.b), _TERMS_BY_WEIGHTS, is_deferred=True))
        return backend.scalar(
            backend.attach(self._optimum.values[name], Gradient(first_order_only=terms))
        )

    def plan(self) -> Array:
        return self._backend.array(self._optimum.plan)

    def log(self, loss_name: str) -> dict[str, Any]:
        """POT's: the losses, the log of the last linear step, and the last loss as a constant."""
        optimum, backend = self._optimum, self._backend
        entries = {
            "loss": optimum.losses,
            "cost": optimum.dual_value,
            "u": backend.array(optimum.u),
            "v": backend.array(optimum.v),
            loss_name: backend.scalar(backend.attach(optimum.values["loss"])),
        }
        if backend.is_traced:
            return entries | {"result_code": result_code(optimum.has_converged)}
        return (
            entries
            | {"loss": list(np.array(optimum.losses))}
            | status_entries(optimum.has_converged)
        )

    def full_log(self, loss_name: str) -> dict[str, Any]:
        """`log` with the plan, and with the two terms of a fused loss."""
        entries = self.log(loss_name) | {"T": self.plan()}
        if self._given.M is None:
            return entries
        return entries | {"quad_loss": self.value("quad"), "lin_loss": self.value("linear")}

    def result(self, loss_name: str | None = None) -> Any:
        """With a `loss_name`, its log is POT's full one."""
        optimum, backend, value = self._optimum, self._backend, self.value()
        terms = {"linear": None, "quad": value}
        if self._given.M is not None:
            terms = {name: self.value(name) for name in terms}
        plan = (
            optimum.plan
            if isinstance(optimum.plan, Plan)
            else _arcs_of(optimum.plan, backend.is_traced)
        )
        if backend.is_traced:
            from otexact.linear.traced_results import TracedResult

            return TracedResult(
                value,
                terms["linear"],
                *plan,
                optimum.u,
                optimum.v,
                lower_bound=backend.array(np.array(-np.inf)),
                converged=optimum.has_converged,
                value_quad=terms["quad"],
            )
        return Result(
            value,
            Record(plan, optimum.u, optimum.v, backend.like, coordinates={}, terms=terms),
            lower_bound=-np.inf,
            method="conditional gradient",
            n_iter=len(optimum.losses) - 1,
            status=CONVERGED if optimum.has_converged else STOPPED,
            log=self.full_log(loss_name) if loss_name else {"loss": list(np.array(optimum.losses))},
        )


def _tracked_names(backend: Backend, given: GromovInputs) -> set[str]:
    if not isinstance(backend, AutodiffBackend):
        return set()
    return {name for name, x in given._asdict().items() if backend.is_tracked(x)}


def _arcs_of(matrix: Array, is_traced: bool) -> Plan:
    """The entries with mass; or all of them, if their number must be known beforehand."""
    rows, columns = np.indices(matrix.shape).reshape(2, -1) if is_traced else matrix.nonzero()
    return Plan(rows, columns, matrix[rows, columns])
