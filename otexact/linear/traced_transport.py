"""`Transport` under JAX's transforms, where the solve is a callback with fixed output sizes."""

from typing import Any, NamedTuple

import numpy as np

from otexact.arrays.jax.backend import JaxBackend
from otexact.arrays.types import Array
from otexact.engine.flat_batch import Wanted, empty_outputs
from otexact.engine.plan import Plan
from otexact.engine.soft.sensitivity import Sensitivity
from otexact.geometry.base import UsedArcs
from otexact.linear.derivatives import (
    Coefficients,
    Derivatives,
    Tracked,
    coefficients_of,
    max_arcs,
    tracked_inputs,
)
from otexact.linear.dispatch import solve_all
from otexact.linear.empty_bins import with_arcs_at_empty_bins
from otexact.linear.inputs import Inputs
from otexact.linear.options import read_options
from otexact.linear.result import result_code
from otexact.linear.solutions import Solutions
from otexact.linear.traced_results import TracedBatchResult, TracedResult
from otexact.linear.transport import Build


class _TracedOutputs(NamedTuple):
    """Every field of `padded` has a leading axis for the items."""

    padded: TracedResult
    coefficients: Coefficients
    forest: Sensitivity | None


class TracedTransport:
    """Has the same attributes and methods as `Transport`."""

    is_traced = True

    def __init__(self, backend: JaxBackend, inputs: Inputs, build: Build, threads: int) -> None:
        placeholders = backend.placeholders(inputs)
        self.backend = backend
        self.batch = batch = build(placeholders, read_options(placeholders.options))
        tracked = tracked_inputs(backend, inputs, batch)
        wanted = Wanted(plans=True, potentials=True, gradients=tracked.weights)
        items = batch.flat.items
        slots = int(np.max(max_arcs(batch.options, items["sources"], items["sinks"]), initial=0))
        is_soft = batch.options.is_soft and batch.count > 0

        def solve(given: Inputs) -> _TracedOutputs:
            solutions = solve_all(build(given, read_options(given.options)), wanted, threads)
            moving = (
                with_arcs_at_empty_bins(solutions) if is_soft and tracked.weights else solutions
            )
            return _outputs_of(solutions, moving, slots, tracked, is_soft)

        def blank(_: Inputs) -> _TracedOutputs:
            solutions = Solutions(batch, empty_outputs(items, wanted))
            return _outputs_of(solutions, solutions, slots, tracked, is_soft)

        padded, coefficients, forest = backend.call_host(solve, inputs, blank)
        arcs = UsedArcs(
            None if batch.is_single else np.arange(batch.count).repeat(slots),
            padded.rows.ravel(),
            padded.columns.ravel(),
            padded.mass.ravel(),
        )
        derivatives = Derivatives(
            backend, inputs, batch, arcs if tracked.costs else None, coefficients
        )
        shape = () if batch.is_single else (batch.count,)
        self.values = linear = backend.attach(padded.value.reshape(shape), derivatives.of_value())
        if batch.options.penalty is not None:
            linear = backend.attach(
                padded.value_linear.reshape(shape), derivatives.of_linear_value(forest, arcs.items)
            )
        if forest is not None:
            mass = backend.attach(arcs.mass, derivatives.of_arcs(forest))
            padded = padded._replace(mass=mass.reshape(padded.mass.shape))
        padded = padded._replace(value=self.values.ravel(), value_linear=linear.ravel())
        self._results = TracedBatchResult(padded, tuple(map(batch.shape, range(batch.count))))

    def value(self, item: int) -> Array:
        return self._results.value[item]

    def arcs(self, item: int) -> Plan:
        padded = self._results.padded
        return Plan(padded.rows[item], padded.columns[item], padded.mass[item])

    def plan(self, item: int, is_sparse: bool) -> Array:
        build = self.backend.sparse if is_sparse else self.backend.dense
        return build(self.arcs(item), self.batch.shape(item))

    def log(self, item: int) -> dict[str, Any]:
        """A string cannot be traced, so there is no "warning"."""
        result = self._results[item]
        u, v = result.potentials
        return {"cost": result.value, "u": u, "v": v, "result_code": result_code(result.converged)}

    def result(self) -> Any:
        return self._results[0]

    def batch_result(self) -> Any:
        return self._results


def _outputs_of(
    solutions: Solutions, moving: Solutions, slots: int, tracked: Tracked, is_soft: bool
) -> _TracedOutputs:
    """`moving` has all the arcs whose masses have a derivative."""
    batch, everyone = solutions.batch, range(solutions.batch.count)
    _, *arcs = moving.arcs(counts=np.full(batch.count, slots))
    rows, columns, mass = (x.reshape(batch.count, slots) for x in arcs)
    u = np.zeros((batch.count, batch.flat.items["sources"].max(initial=0)))
    v = np.zeros((batch.count, batch.flat.items["sinks"].max(initial=0)))
    for item in everyone:
        m, n = batch.shape(item)
        u[item, :m], v[item, :n] = solutions.potentials(item)
    bound_of = solutions.value if batch.options.maximize else solutions.bound
    padded = TracedResult(
        value=solutions.values(),
        value_linear=np.array([*map(solutions.linear_value, everyone)]),
        rows=rows,
        columns=columns,
        mass=mass,
        potential_a=u,
        potential_b=v,
        lower_bound=np.array([*map(bound_of, everyone)]),
        converged=np.array([*map(solutions.is_finished, everyone)], np.bool_),
    )
    forest = moving.sensitivity(np.full(batch.count, slots)) if is_soft else None
    return _TracedOutputs(padded, coefficients_of(solutions, tracked), forest)
