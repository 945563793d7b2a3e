"""The terms that a value's surrogate is made of. See `otexact.arrays.backend` for the idea.

A term is plain data, with one formula for every backend. Its `items` say which of a batch's values
each of its entries belongs to, and are None if there is a single value.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from otexact.arrays.backend import AutodiffBackend, Term
from otexact.arrays.kinds import arrays_in
from otexact.arrays.metrics import Distance, squared_distances
from otexact.arrays.split_points import pairs_and_points
from otexact.arrays.types import Array
from otexact.engine.soft.sensitivity import Sensitivity
from otexact.errors import InvalidInputError


def flattened(backend: AutodiffBackend, given: Any) -> Array:
    """The entries of an array, or of nested lists of arrays, in C order."""
    if isinstance(given, (list, tuple)) and backend.is_tracked(given):
        return backend.concatenate([flattened(backend, part) for part in given])
    return backend.read(given).reshape(-1)


class Pick(NamedTuple):
    """Some entries of an input: those at `indices` in C order, or else all."""

    given: Any
    indices: Array | None = None

    def entries(self, backend: AutodiffBackend) -> Array:
        if self.indices is None:
            return flattened(backend, self.given)
        is_listed = isinstance(self.given, (list, tuple))
        return backend.take(
            flattened(backend, self.given) if is_listed else self.given, self.indices
        )


class Entries(NamedTuple):
    """A term that is linear in its inputs: each picked entry, in turn, times its coefficient."""

    picks: Sequence[Pick]
    coefficients: Array
    items: Array | None = None

    def entries(self, backend: AutodiffBackend) -> Array:
        return backend.concatenate([pick.entries(backend) for pick in self.picks])

    def total(self, backend: AutodiffBackend, count: int | None) -> Array:
        if count is None and len(self.picks) == 1:
            given, indices = self.picks[0]
            if indices is not None and not isinstance(given, (list, tuple)):
                return backend.weighted_entries(given, indices, self.coefficients)
        return backend.weighted_sums(self.coefficients, self.entries(backend), self.items, count)


class RescaledWeights(NamedTuple):
    """The terms of both weights, when each item's `b` is first scaled to the total of its `a`."""

    a: Entries
    b: Entries

    def total(self, backend: AutodiffBackend, count: int | None) -> Array:
        def sums(side: Entries) -> tuple[Array, Array]:
            weights = backend.widen(side.entries(backend))
            ones = backend.xp.ones_like(weights)
            return (
                backend.weighted_sums(side.coefficients, weights, side.items, count),
                backend.weighted_sums(ones, weights, side.items, count),
            )

        (a_term, supply), (b_term, demand) = sums(self.a), sums(self.b)
        return a_term + b_term * supply / demand


class PointPairs(NamedTuple):
    """Each `mass[k]` times the cost between the points `x[rows[k]]` and `y[columns[k]]`.

    `x` and `y` hold points in `dims` dimensions, in arrays of any shape or in lists of them.
    """

    x: Any
    y: Any
    dims: int
    distance: Distance
    #: None stands for every point of `x` in turn.
    rows: Array | None
    columns: Array
    mass: Array
    items: Array | None = None
    #: If given, each distance is divided by its unit before it is raised to the power.
    units: Array | None = None

    def _points(self, backend: AutodiffBackend, given: Any, rows: Array | None) -> Array:
        is_listed = isinstance(given, (list, tuple))
        points = flattened(backend, given) if is_listed else backend.read(given)
        if points.ndim != 2 or points.shape[1] != self.dims:
            points = points.reshape(-1, self.dims)
        return points if rows is None else backend.take_rows(points, rows)

    def total(self, backend: AutodiffBackend, count: int | None) -> Array:
        distance = self.distance
        if callable(distance.name) and not backend.can_solve_callable_metrics:
            raise InvalidInputError(
                "a metric that is a function cannot be combined with JAX's transforms here; "
                "build the matrix with dist, and solve that"
            )
        if distance.entry.formula is None and not callable(distance.name):
            return NoDerivative((self.x, self.y), no_gradient(distance)).total(backend, count)
        beside = backend.beside(distance, self.x, self.y)
        x = self._points(beside, self.x, self.rows)
        y = self._points(beside, self.y, self.columns)
        if self.units is None and beside is backend:
            costs = paired_costs(backend, distance, distance.power, x, y)
        else:
            # A power could overflow a device's float32, so it is taken on the host.
            own = distance.entry.formula_power if self.units is None else 1.0
            bases = backend.widen(backend.read(paired_costs(beside, distance, own, x, y)))
            bases = bases if self.units is None else bases / self.units
            costs = backend.power(bases, distance.power / own)
        return backend.weighted_sums(self.mass, costs, self.items, count)


class SoftFlows(NamedTuple):
    """The mass of each arc of a plan with soft marginals, times its coefficient.

    `by_costs` give each arc's cost times its `sign`. `by_nodes` give, at each node's place, what
    its weight and its price add to its excess.
    """

    forest: Sensitivity
    by_costs: Sequence[Term]
    by_nodes: Sequence[Term]
    coefficients: Array
    items: Array | None

    def total(self, backend: AutodiffBackend, count: int | None) -> Array:
        forest, nodes = self.forest, len(self.forest.place)
        first, stop, piece = forest.first, forest.stop, forest.piece
        softness, share, sign = map(backend.read, (forest.softness, forest.share, forest.sign))
        excess = sum(term.total(backend, nodes) for term in self.by_nodes) + 0 * softness
        for term in self.by_costs:
            # A dearer arc moves the potentials of the whole subtree below it.
            shift, ones = term.total(backend, len(sign)), backend.xp.ones_like(sign)
            starts, ends = (
                backend.weighted_sums(ones, shift, at, nodes + 1) for at in (first, stop)
            )
            excess = excess - softness * (starts - ends).cumsum(0)[:-1]
        of_pieces = backend.weighted_sums(backend.xp.ones_like(share), excess, piece, nodes)
        excess = excess - share * backend.take_rows(of_pieces, piece)
        before = backend.concatenate([0 * share[:1], excess.cumsum(0)])
        flows = sign * (backend.take_rows(before, stop) - backend.take_rows(before, first))
        return backend.weighted_sums(self.coefficients, flows, self.items, count)


class NoDerivative(NamedTuple):
    """Makes a derivative by any of `inputs` raise `message`, where it would otherwise be zero."""

    inputs: Sequence[Any]
    message: str
    #: Whether this is one of several values, and the user may differentiate only the others.
    is_deferred: bool = False

    def total(self, backend: AutodiffBackend, count: int | None) -> Array:
        if not self.is_deferred:
            backend.refuse_now(self.message)
        tracked = filter(backend.is_tracked, arrays_in(self.inputs))
        dependence = sum(backend.read(x).sum() for x in tracked)
        zeros = backend.read(np.zeros(() if count is None else count))
        return zeros + backend.refuse_derivative(
            dependence, self.message, is_deferred=self.is_deferred
        )


def no_gradient(distance: Distance) -> str:
    return (
        f"metric {distance.name!r} has no gradient; detach the points, or pass a function of two "
        "tensors"
    )


def paired_costs(
    backend: AutodiffBackend, distance: Distance, power: float, x: Array, y: Array
) -> Array:
    """The distance from each row of `x` to the same row of `y`, raised to `power`."""
    # Up to torch 2.8, `torch.compile` traces neither a named tuple's properties nor its `_replace`.
    formula, exponent = distance.entry.formula, power / distance.entry.formula_power
    if formula is squared_distances and exponent == 1 and x.dtype == y.dtype:
        # This gradient is linear in the differences, so float32 loses nothing.
        return backend.squared_distances(x, y)
    x, y = backend.widen(x), backend.widen(y)
    if formula is None:
        return backend.power(backend.map_pairs(distance.name, x, y), exponent)
    return backend.power(
        formula(*pairs_and_points(backend, distance, x, y, is_all=False)), exponent
    )
