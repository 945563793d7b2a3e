"""The gradient of a linear solve's values by its inputs, for any backend that differentiates."""

from typing import Any, NamedTuple

import numpy as np

from otexact.arrays.backend import Backend, Gradient, Term, to_first_order
from otexact.arrays.gradients import (
    Entries,
    NoDerivative,
    Pick,
    PointPairs,
    RescaledWeights,
    SoftFlows,
)
from otexact.arrays.kinds import ndim_of
from otexact.arrays.types import Array
from otexact.compiled.arrays import Integers
from otexact.engine.flat_batch import ranges
from otexact.engine.soft.sensitivity import Sensitivity
from otexact.geometry.base import UsedArcs
from otexact.linear.batch import Batch
from otexact.linear.inputs import Inputs
from otexact.linear.options import Options
from otexact.linear.solutions import Solutions
from otexact.linear.weights import Weights
from otexact.methods.registry import METHODS

_LINEAR_VALUE_BY_WEIGHTS = (
    "value_linear has no gradient by the weights under total variation; differentiate value, or "
    "detach the weights"
)


class Tracked(NamedTuple):
    """Which inputs a derivative may be asked for by."""

    costs: bool
    weights: bool
    mass: bool
    prices: bool


class Coefficients(NamedTuple):
    """The derivatives of the values by the inputs other than the costs, where those are tracked."""

    by_a: Array = None
    by_b: Array = None
    by_mass: Array = None
    by_prices: Array = None


_NO_COEFFICIENTS = Coefficients()


def tracked_inputs(backend: Backend, inputs: Inputs, batch: Batch) -> Tracked:
    is_tracked, options = backend.is_tracked, batch.options
    return Tracked(
        any(map(is_tracked, inputs.costs)) or batch.geometry.has_tracked_metric,
        is_tracked(inputs.a) or is_tracked(inputs.b),
        options.mass is not None and is_tracked(inputs.options["mass"]),
        options.penalty is not None and is_tracked(inputs.options["unbalanced"]),
    )


def coefficients_of(solutions: Solutions, tracked: Tracked) -> Coefficients:
    if not (tracked.weights or tracked.mass or tracked.prices):
        return _NO_COEFFICIENTS
    by_a, by_b = solutions.weight_gradients() if tracked.weights else (None, None)
    return Coefficients(
        by_a,
        by_b,
        solutions.mass_gradients() if tracked.mass else None,
        solutions.price_gradients().ravel() if tracked.prices else None,
    )


def gives_vertices(options: Options) -> bool:
    return METHODS[options.method].gives_vertex and not options.may_stop_early


def max_arcs(options: Options, m: Any, n: Any) -> Any:
    """The most arcs that a plan can have, for outputs whose sizes are fixed before the solve."""
    if not METHODS[options.method].gives_vertex:
        return m * n
    # A plan that was stopped early is a forest plus the arcs that complete it.
    return 2 * (m + n) if options.may_stop_early else m + n


def weight_terms(a: Entries | None, b: Entries | None, options: Options) -> list[Term]:
    """The terms of the two weights. Both must be given if `b` is rescaled."""
    if options.rescales and a is not None and b is not None:
        return [RescaledWeights(a, b)]
    return [side for side in (a, b) if side is not None]


class Derivatives(NamedTuple):
    """Builds the gradients of a batch's values. Under JAX, the batch holds only placeholders."""

    backend: Backend
    inputs: Inputs
    batch: Batch
    #: None unless the costs are tracked.
    arcs: UsedArcs | None
    coefficients: Coefficients

    def of_value(self) -> Gradient:
        gradient = self._with_the_plan_fixed()
        return to_first_order(gradient) if self.batch.options.is_soft else gradient

    def _with_the_plan_fixed(self) -> Gradient:
        by_costs = self._cost_terms()
        if self.coefficients is _NO_COEFFICIENTS:
            return Gradient(by_costs)
        by_masses = self._weight_terms()
        _, _, by_mass, by_prices = self.coefficients
        if by_mass is not None:
            by_masses.append(self._option_term("mass", [0], by_mass))
        if by_prices is not None:
            by_costs.append(self._option_term("unbalanced", self._price_indices(), by_prices))
        return Gradient(by_costs, by_masses)

    def of_linear_value(self, forest: Sensitivity | None, items: Integers | None) -> Gradient:
        """Under a penalty. Soft marginals have a `forest`, whose arcs belong to `items`."""
        terms = self._cost_terms()
        if forest is not None:
            return Gradient(first_order_only=[*terms, self._flows(forest, forest.cost, items)])
        # The potentials are the derivatives of the whole value only.
        if self.coefficients.by_a is not None:
            weights = self.inputs.a, self.inputs.b
            terms.append(NoDerivative(weights, _LINEAR_VALUE_BY_WEIGHTS, is_deferred=True))
        return Gradient(terms)

    def of_arcs(self, forest: Sensitivity) -> Gradient:
        """Of the mass of each arc of all the plans."""
        count = len(forest.sign)
        return Gradient(first_order_only=[self._flows(forest, np.ones(count), np.arange(count))])

    def _flows(self, forest: Sensitivity, coefficients: Array, items: Integers | None) -> SoftFlows:
        each_arc, terms = np.arange(len(forest.sign)), self._cost_terms(mass=forest.sign)
        by_costs = [
            x._replace(items=each_arc) if isinstance(x, Entries | PointPairs) else x for x in terms
        ]
        batch, by_nodes, nodes = self.batch, [], len(forest.place)
        m, n = batch.flat.items["sources"], batch.flat.items["sinks"]
        for given, weights, sizes, side in (
            (self.inputs.a, batch.a, m, slice(m.sum())),
            (self.inputs.b, batch.b, n, slice(m.sum(), nodes)),
        ):
            if term := self._side_term(given, weights, sizes, forest.by_weight[side]):
                by_nodes.append(term._replace(items=forest.place[side]))
        if self.coefficients.by_prices is not None:
            indices = np.repeat(self._price_indices(), (m.sum(), n.sum()))
            prices = Pick(self.inputs.options["unbalanced"], indices)
            by_nodes.append(Entries([prices], forest.by_price, forest.place))
        return SoftFlows(forest, by_costs, by_nodes, coefficients, items)

    def _price_indices(self) -> list[int]:
        prices = self.inputs.options["unbalanced"]
        return [0, len(prices) - 1 if ndim_of(prices) else 0]

    def _items(self, sizes: Integers | int) -> Integers | None:
        return None if self.batch.is_single else np.arange(self.batch.count).repeat(sizes)

    def _cost_terms(self, mass: Array = None) -> list[Term]:
        """The arcs' costs, times their own masses or these."""
        if self.arcs is None:
            return []
        arcs = self.arcs if mass is None else self.arcs._replace(mass=mass)
        return self.batch.geometry.cost_terms(self.backend, self.inputs.costs, arcs)

    def _option_term(self, name: str, indices: list[int], coefficients: Array) -> Entries:
        """Every item shares the entries `indices` of the option."""
        pick = Pick(self.inputs.options[name], np.tile(indices, self.batch.count))
        return Entries([pick], coefficients, self._items(len(indices)))

    def _weight_terms(self) -> list[Term]:
        by_a, by_b, _, _ = self.coefficients
        if by_a is None:
            return []
        batch, items = self.batch, self.batch.flat.items
        a = self._side_term(self.inputs.a, batch.a, items["sources"], by_a)
        b = self._side_term(self.inputs.b, batch.b, items["sinks"], by_b)
        return weight_terms(a, b, batch.options)

    def _side_term(
        self, given: Any, weights: Weights, sizes: Integers, by: Array
    ) -> Entries | None:
        is_tracked = self.backend.is_tracked
        if not (is_tracked(given) or self.batch.options.rescales):
            return None
        first = np.broadcast_to(weights.first, len(sizes))
        is_listed = isinstance(given, (list, tuple)) and isinstance(weights.first, np.ndarray)
        if not is_tracked(given):
            picks = [Pick(weights.values[ranges(first, sizes)])]
        elif is_listed:
            parts = zip(given, first, sizes, strict=True)
            picks = [
                Pick(x if is_tracked(x) else weights.values[at : at + size])
                for x, at, size in parts
            ]
        else:
            is_whole = len(weights.values) == sizes.sum()
            picks = [Pick(given, None if is_whole else ranges(first, sizes))]
        return Entries(picks, by, self._items(sizes))
