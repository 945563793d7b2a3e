"""A solved batch in the user's array library, as the public functions return its parts."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from otexact.arrays.backend import AutodiffBackend, Backend
from otexact.arrays.types import Array
from otexact.compiled.arrays import Integers
from otexact.engine.flat_batch import AUCTION, SORTING, Wanted
from otexact.engine.plan import Plan
from otexact.engine.soft.sensitivity import Sensitivity
from otexact.geometry.base import UsedArcs
from otexact.linear.batch import Batch
from otexact.linear.batch_result import BatchResult
from otexact.linear.derivatives import Derivatives, coefficients_of, tracked_inputs
from otexact.linear.dispatch import solve_all
from otexact.linear.empty_bins import with_arcs_at_empty_bins
from otexact.linear.inputs import Inputs
from otexact.linear.options import Options
from otexact.linear.result import CONVERGED, STOPPED, Record, Result, status_entries
from otexact.linear.solutions import SMALL_ROUTES, Solutions

#: Checks the shapes of the inputs, and builds their batch.
Build = Callable[[Inputs, Options], Batch]


def _all_arcs(solutions: Solutions) -> UsedArcs:
    if solutions.batch.is_single:
        return UsedArcs(None, *solutions.plan(0))
    return UsedArcs(*solutions.arcs())


class Transport:
    """Solves as it is made. `values` is a vector for a batch, and a number for a single problem."""

    is_traced = False
    _derivatives: Derivatives | None = None

    def __init__(
        self, backend: Backend, inputs: Inputs, batch: Batch, wanted: Wanted, threads: int
    ) -> None:
        self.backend = backend
        self.batch = batch
        tracked = None
        if isinstance(backend, AutodiffBackend) and batch.count:
            tracked = tracked_inputs(backend, inputs, batch)
            needs_plans = wanted.plans or tracked.costs or tracked.prices
            # The derivative of a plan needs the potentials.
            needs_potentials = wanted.potentials or (wanted.plans and batch.options.is_soft)
            wanted = Wanted(needs_plans, needs_potentials, tracked.weights)
        self._solutions = solutions = solve_all(batch, wanted, threads)
        gradient = None
        if tracked is not None and any(tracked):
            arcs = _all_arcs(solutions) if tracked.costs else None
            coefficients = coefficients_of(solutions, tracked)
            self._derivatives = Derivatives(backend, inputs, batch, arcs, coefficients)
            gradient = self._derivatives.of_value()
        values = solutions.value(0) if batch.is_single else solutions.values()
        self.values = backend.attach(values, gradient)

    def _linear_values(self) -> Array:
        batch, value_of = self.batch, self._solutions.linear_value
        values = value_of(0) if batch.is_single else np.array([*map(value_of, range(batch.count))])
        if self._derivatives is None:
            return self.backend.attach(values)
        if not batch.options.is_soft:
            return self.backend.attach(values, self._derivatives.of_linear_value(None, None))
        derivatives, forest, arcs = self._soft_derivatives
        return self.backend.attach(values, derivatives.of_linear_value(forest, arcs.items))

    @cached_property
    def _moving(self) -> Solutions:
        """The plans with all the arcs whose masses have a derivative."""
        by_weights = self._derivatives and self._derivatives.coefficients.by_a is not None
        return with_arcs_at_empty_bins(self._solutions) if by_weights else self._solutions

    @cached_property
    def _soft_derivatives(self) -> tuple[Derivatives, Sensitivity, UsedArcs]:
        derivatives, arcs = self._derivatives, _all_arcs(self._moving)
        assert derivatives is not None
        return (
            derivatives._replace(arcs=derivatives.arcs and arcs),
            self._moving.sensitivity(),
            arcs,
        )

    @cached_property
    def _tracked_plans(self) -> list[Plan] | None:
        """None unless the plans have a derivative."""
        if self._derivatives is None or not self.batch.options.is_soft:
            return None
        derivatives, forest, arcs = self._soft_derivatives
        masses = self.backend.attach(arcs.mass, derivatives.of_arcs(forest))
        by_item = masses.split(self._moving.out.outcomes["arcs"].tolist())
        return [self._moving.plan(item)._replace(mass=mass) for item, mass in enumerate(by_item)]

    def _plan(self, item: int) -> Plan:
        return self._tracked_plans[item] if self._tracked_plans else self._solutions.plan(item)

    def _entry(self, values: Array, item: int, exact: float) -> Array:
        """One item of `values`. For numpy it is the float `exact`, with all its digits."""
        if self.batch.is_single:
            return values
        return exact if type(values) is np.ndarray else values[item]

    def value(self, item: int) -> Array:
        if self.batch.is_single:
            return self.values
        return self._entry(self.values, item, self._solutions.value(item))

    def arcs(self, item: int) -> Plan:
        rows, columns, mass = self._plan(item)
        backend = self.backend
        return Plan(backend.integers(rows), backend.integers(columns), backend.array(mass))

    def plan(self, item: int, is_sparse: bool) -> Array:
        build = self.backend.sparse if is_sparse else self.backend.dense
        return build(self._plan(item), self.batch.shape(item))

    def log(self, item: int) -> dict[str, Any]:
        """The log of POT's `emd`."""
        solutions = self._solutions
        u, v = solutions.potentials(item)
        return {
            "cost": self.value(item),
            "u": self.backend.array(u),
            "v": self.backend.array(v),
            **status_entries(solutions.is_finished(item)),
            **solutions.log(item),
        }

    def result(self) -> Result[Any, Any]:
        has_prices = self.batch.options.penalty is not None
        return self._result(0, self._linear_values() if has_prices else None)

    def batch_result(self) -> BatchResult[Any, Any]:
        has_prices = self.batch.options.penalty is not None
        linear_values, packed = self._linear_values() if has_prices else None, self._packed()
        unpacked = self._solutions.extras if packed else range(self.batch.count)
        items = {item: self._result(item, linear_values) for item in unpacked}
        return BatchResult(self.values, items, packed, linear_values)

    def _result(self, item: int, linear_values: Array | None) -> Result[Any, Any]:
        solutions, options = self._solutions, self.batch.options
        log, bound = {**solutions.log(item), "route": solutions.route(item)}, solutions.bound(item)
        value, terms = self.value(item), None
        if linear_values is not None:
            terms = {"linear": self._entry(linear_values, item, solutions.linear_value(item))}
            if self._tracked_plans:
                terms |= self._tracked_plans[item]._asdict()
        coordinates = self.batch.geometry.coordinates(item)
        if coordinates and not options.is_full:
            _, sinks, _, first, _ = self.batch.flat.items.item(item)
            coordinates["has_weight"] = self.batch.flat.b[first:][:sinks] > 0
        record = Record(
            solutions.plan(item),
            *solutions.potentials(item),
            like=self.backend.like,
            coordinates=coordinates,
            maximize=options.maximize,
            mass=solutions.moved(item),
            penalty=options.penalty,
            terms=terms,
        )
        return Result(
            value,
            record,
            lower_bound=solutions.value(item) if options.maximize else bound,
            method=solutions.method(item),
            n_iter=solutions.iterations(item),
            status=CONVERGED if solutions.is_finished(item) else STOPPED,
            log={**log, "upper_bound": bound} if options.maximize else log,
        )

    def _packed(self) -> dict[str, Any]:
        """The items that a batched kernel solved: as rows of arrays if they have one shape, and
        otherwise as lists."""
        batch, out = self.batch, self._solutions.out
        items, outcomes = batch.flat.items, out.outcomes
        is_plain = batch.options.is_full and not batch.options.maximize
        if len(self._solutions.extras) == batch.count or not is_plain:
            return {}
        if (outcomes["method"] == SORTING).any():
            return {}
        if (coordinates := batch.geometry.packed_coordinates(batch.count)) is None:
            return {}
        sources, sinks, first = items["sources"], items["sinks"], items["first_slot"]
        (m, n), middle, stop = batch.shape(0), first + sources, first + sources + sinks
        are_alike = (sources == m).all() and (sinks == n).all()

        def by_item(slots: np.ndarray, starts: Integers, stops: Integers) -> Any:
            if are_alike:
                return slots[: stop[-1]].reshape(-1, m + n)[:, starts[0] : stops[0]]
            return [slots[part] for part in map(slice, starts.tolist(), stops.tolist())]

        return {
            "value": outcomes["value"].copy(),
            "count": outcomes["arcs"].copy(),
            "n_iter": outcomes["iterations"].copy(),
            "by_auction": outcomes["method"] == AUCTION,
            "route": [SMALL_ROUTES[route_note] for route_note in outcomes["route_note"].tolist()],
            "rows": by_item(out.rows, first, stop),
            "columns": by_item(out.columns, first, stop),
            "mass": by_item(out.mass, first, stop),
            "u": by_item(out.potentials, first, middle),
            "v": by_item(out.potentials, middle, stop),
            "like": self.backend.like,
            **({"geometry": coordinates} if coordinates else {}),
        }
