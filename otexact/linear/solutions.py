"""The solutions of a batch in numpy, converted to the user's scale and sign."""

import copy
from typing import Any

import numpy as np

from otexact.compiled.arrays import Flags, Floats, Integers
from otexact.engine.flat_batch import METHOD_NAMES, BatchArcs, Outputs, gather_arcs, ranges
from otexact.engine.penalty import Penalty
from otexact.engine.plan import Plan, joined
from otexact.engine.soft.sensitivity import Sensitivity, sensitivity_of
from otexact.geometry.padding import Padding
from otexact.linear.batch import Batch
from otexact.linear.general import Extras
from otexact.methods.small.starts import ROUTE_NOTES
from otexact.routes import SEPARATOR, gave_way

#: By `route_note`, the route of an item that the small kernel has solved.
SMALL_ROUTES = tuple(
    SEPARATOR.join((*before, "small kernel", route_note))
    for before in ((), ("cancelling",))
    for route_note in ROUTE_NOTES
)


def _scaled(x: Any, factor: float) -> Any:
    """Zero stays zero, even though the factor may be negative or infinite."""
    if factor == 1:
        return x
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(x == 0, 0.0, x * factor)


class Solutions:
    """`out` holds every item as the solver saw it: as a minimisation, in its own scale."""

    _padding: Padding | None = None
    #: Each item's first source and first sink that is no padding.
    _first_nodes: tuple[Integers, Integers] | None = None

    def __init__(self, batch: Batch, out: Outputs) -> None:
        self.batch = batch
        self.out = out
        self._sign = -1.0 if batch.options.maximize else 1.0
        #: By item, for those that took the general path.
        self.extras: dict[int, Extras] = {}

    def add(self, extras: dict[int, Extras]) -> None:
        """Take in the items of the general path.

        Their plans go after all the slots, since a plan that is not a vertex would not fit its own.
        """
        self.extras, out = extras, self.out
        if not len(out.mass):
            return
        plans = [] if len(extras) == self.batch.count else [Plan(out.rows, out.columns, out.mass)]
        first = len(out.mass) if plans else 0
        for item, extra in extras.items():
            outcome = out.outcomes[item]
            outcome["first_arc"], outcome["arcs"] = first, len(extra.plan.mass)
            first += len(extra.plan.mass)
            plans.append(extra.plan)
        rows, columns, mass = joined(*plans)
        self.out = out._replace(rows=rows, columns=columns, mass=mass)

    def leave_out(self, padding: Padding) -> None:
        """Keep the plans and the gradients clear of the points that only pad the clouds."""
        items, out = self.batch.flat.items, self.out
        sizes = items["sources"], items["sinks"]
        starts = [size.cumsum() - size for size in sizes]
        self._padding = padding
        self._first_nodes = padding.sources[starts[0]], padding.sinks[starts[1]]
        # Only a penalty can send mass to an empty bin.
        if self.batch.options.penalty and len(out.mass):
            for item, (first_source, first_sink) in enumerate(zip(*starts, strict=True)):
                rows, columns, mass = own = self.plan(item)
                ends = padding.sources[first_source + rows], padding.sinks[first_sink + columns]
                moved = Plan(*ends, mass).merged(sizes[1][item])
                out.outcomes["arcs"][item] = count = len(moved.mass)
                rows[:count], columns[:count], own.mass[:count] = moved
        if len(out.gradients):
            first_slots = items["first_slot"], items["first_slot"] + sizes[0]
            for stand_ins, size, start, first in zip(
                padding, sizes, starts, first_slots, strict=True
            ):
                is_real, slots = stand_ins == ranges(0 * size, size), ranges(first, size)
                gradients = out.gradients[slots] * is_real
                if self.batch.options.is_full:
                    means = np.add.reduceat(gradients, start) / np.add.reduceat(1 * is_real, start)
                    gradients -= means.repeat(size) * is_real
                out.gradients[slots] = gradients

    def real_nodes(self, item: int) -> list[Flags]:
        """Flags of the item's sources that are no padding, and of its sinks."""
        sizes, items = self.batch.shape(item), self.batch.flat.items
        if self._padding is None:
            return [np.ones(size, np.bool_) for size in sizes]
        starts = items["sources"][:item].sum(), items["sinks"][:item].sum()
        sides = zip(self._padding, starts, sizes, strict=True)
        return [stand_ins[at : at + size] == np.arange(size) for stand_ins, at, size in sides]

    def with_arcs(self, added: dict[int, tuple[Plan, Floats]]) -> "Solutions":
        """A copy in which some items have further arcs after their own, and other potentials."""
        plans, out = [*map(self.plan, range(self.batch.count))], self.out
        outcomes, potentials = out.outcomes.copy(), out.potentials.copy()
        for item, (arcs, duals) in added.items():
            plans[item], first = (
                joined(plans[item], arcs),
                self.batch.flat.items["first_slot"][item],
            )
            potentials[first : first + len(duals)] = duals / self._factor(item)
            outcomes["arcs"][item] += len(arcs.mass)
        outcomes["first_arc"] = outcomes["arcs"].cumsum() - outcomes["arcs"]
        extended = copy.copy(self)
        extended.out = Outputs(outcomes, *joined(*plans), potentials, out.gradients)
        return extended

    def _factor(self, item: int) -> float:
        return self._sign * self.extras[item].scale.factor if item in self.extras else self._sign

    def _offset_cost(self, item: int) -> float:
        """What the offset that was subtracted from the costs adds to an item's value."""
        extra = self.extras.get(item)
        return extra.scale.offset * float(extra.plan.mass.sum()) if extra else 0.0

    def value(self, item: int) -> float:
        value = self.out.outcomes["value"].item(item)
        if item not in self.extras:
            return value and self._sign * value
        return (value and value * self._factor(item)) + self._offset_cost(item)

    def values(self) -> Floats:
        values = _scaled(self.out.outcomes["value"].copy(), self._sign)
        for item in self.extras:
            values[item] = self.value(item)
        return values

    def linear_value(self, item: int) -> float:
        """Under a penalty: the cost of the plan alone."""
        value = self.out.outcomes["linear_value"].item(item)
        return value and value * self._factor(item)

    def moved(self, item: int) -> float | None:
        """The mass that a partial transport moved."""
        return None if self.batch.options.mass is None else self.out.outcomes["moved"].item(item)

    def roots(self, p: float) -> Floats:
        """The values' p-th roots, which are finite even where a value overflows."""
        values, lengths = self._unscaled_values(), np.ones(self.batch.count)
        for item, extra in self.extras.items():
            lengths[item] = extra.scale.length ** (extra.scale.degree / p)
        return values ** (1 / p) * lengths

    def _unscaled_values(self) -> Floats:
        """In the user's sign, but the solver's scale. Only an unscaled cost has an offset."""
        values = _scaled(self.out.outcomes["value"].copy(), self._sign)
        for item in self.extras:
            values[item] += self._offset_cost(item)
        return values

    def bound(self, item: int) -> float:
        """The value that the potentials prove no plan can beat."""
        if item not in self.extras:
            return self.value(item)
        bound = _scaled(self.extras[item].lower_bound, self._factor(item))
        return float(bound) + self._offset_cost(item)

    def is_finished(self, item: int) -> bool:
        return item not in self.extras or self.extras[item].finished

    def are_all_finished(self) -> bool:
        return all(extra.finished for extra in self.extras.values())

    def method(self, item: int) -> str:
        if item in self.extras:
            return self.extras[item].method
        return METHOD_NAMES[self.out.outcomes["method"].item(item)]

    def iterations(self, item: int) -> int:
        return self.out.outcomes["iterations"].item(item)

    def log(self, item: int) -> dict[str, Any]:
        return self.extras[item].log if item in self.extras else {}

    def route(self, item: int) -> str:
        route_note = self.out.outcomes["route_note"].item(item)
        if item not in self.extras:
            return SMALL_ROUTES[route_note] if route_note else "sorting"
        declined = [gave_way("small kernel", ROUTE_NOTES[route_note])] if route_note else []
        return SEPARATOR.join(declined + self.extras[item].route)

    def plan(self, item: int) -> Plan:
        out = self.out
        first = out.outcomes["first_arc"].item(item)
        arcs = slice(first, first + out.outcomes["arcs"].item(item))
        return Plan(out.rows[arcs], out.columns[arcs], out.mass[arcs])

    def arcs(
        self,
        first_rows: Integers | None = None,
        first_columns: Integers | None = None,
        counts: Integers | None = None,
    ) -> BatchArcs:
        """The arcs of all plans, item after item.

        If given, item k's rows and columns are numbered from `first_rows[k]` and
        `first_columns[k]`, and its plan is padded with massless arcs to `counts[k]`.
        """
        if first_rows is None or first_columns is None:
            first_rows = first_columns = np.zeros(self.batch.count, np.int64)
        if self._first_nodes is not None:
            # An empty plan is padded with arcs between its first nodes, which need a cost.
            is_empty = self.out.outcomes["arcs"] == 0
            first_rows = first_rows + is_empty * self._first_nodes[0]
            first_columns = first_columns + is_empty * self._first_nodes[1]
        counts = self.out.outcomes["arcs"].copy() if counts is None else counts
        total = sum(counts.tolist())
        arcs = BatchArcs(*(np.empty(total, kind) for kind in (np.int64, np.int64, np.int64, float)))
        gather_arcs(self.out, first_rows, first_columns, counts, arcs)
        return arcs

    def potentials(self, item: int) -> tuple[Floats, Floats]:
        m, n, _, _, first = self.batch.flat.items.item(item)
        both = _scaled(self.out.potentials[first : first + m + n], self._factor(item))
        if item in self.extras and (offset := self.extras[item].scale.offset):
            # Shared between the sides in this ratio, the offset leaves the potentials centred.
            a, b = (side.sum() for side in self.batch.masses(item)[:2])
            both = both + offset * np.repeat([b, a], [m, n]) / (a + b)
        return both[:m], both[m:]

    def weight_gradients(self, *, of_logarithm: bool = False) -> tuple[Floats, Floats]:
        """The derivatives of each item's value by its a, item after item; and those by its b.

        Where `b` is rescaled, they are by the rescaled `b`. Those `of_logarithm` of the value have
        no unit, so they never overflow.
        """
        items, values = self.batch.flat.items, self._sign * self._unscaled_values()
        m, n, first = items["sources"], items["sinks"], items["first_slot"]
        gradients = self.out.gradients.copy()
        of_a, of_b = ranges(first, m), ranges(first + m, n)
        if self.batch.options.rescales and len(items):
            gradients[of_a] += self._uncentring(values, gradients[of_a], gradients[of_b]).repeat(m)
        if of_logarithm:
            gradients /= np.where(values == 0, np.inf, values).repeat(m + n)
        else:
            unscaled, gradients = gradients, _scaled(gradients, self._sign).copy()
            for item in self.extras:
                slots = slice(first[item], first[item] + m[item] + n[item])
                gradients[slots] = _scaled(unscaled[slots], self._factor(item))
        return gradients[of_a], gradients[of_b]

    def _uncentring(self, values: Floats, by_a: Floats, by_b: Floats) -> Floats:
        """For each item, what to add to `by_a` so that the weights times the gradients sum to the
        value. A value with a rescaled `b` is defined for any total of `a`, and grows with it."""
        flat = self.batch.flat

        def mean_and_total(
            gradients: Floats, weights: Floats, first: str, size: str
        ) -> tuple[Floats, Floats]:
            sizes = flat.items[size]
            own, starts = weights[ranges(flat.items[first], sizes)], sizes.cumsum() - sizes
            totals = np.add.reduceat(own, starts)
            return np.add.reduceat(own * gradients, starts) / totals, totals

        mean_a, supply = mean_and_total(by_a, flat.a, "first_a", "sources")
        mean_b, _ = mean_and_total(by_b, flat.b, "first_b", "sinks")
        return values / supply - mean_a - mean_b

    def mass_gradients(self) -> Floats:
        """The derivative of each item's value by the option `mass`."""
        unscaled = self.out.outcomes["by_mass"]
        gradients = self._sign * unscaled
        for item in self.extras:
            gradients[item] = _scaled(unscaled[item], self._factor(item))
        return gradients

    def price_gradients(self) -> Floats:
        """(items, 2): by how much each plan misses `a`, and `b`. These are the derivatives of its
        value by the two prices."""
        gradients, penalty = np.zeros((self.batch.count, 2)), self.batch.options.penalty
        if penalty is not None:  # Under JAX, two traced prices may turn out to be infinite.
            for item in range(self.batch.count):
                gradients[item] = penalty.divergences(self.plan(item), *self.batch.masses(item)[:2])
            gradients[:, np.isinf(penalty.prices)] = 0.0
        return gradients

    def sensitivity(self, counts: Integers | None = None) -> Sensitivity:
        """Of all the plans side by side, with the arcs that `arcs` gives for these `counts`."""
        flat, penalty = self.batch.flat, self.batch.options.penalty or Penalty()
        m, n = flat.items["sources"], flat.items["sinks"]
        plan = Plan(*self.arcs(m.cumsum() - m, n.cumsum() - n, counts)[1:])
        a, b = flat.a[ranges(flat.items["first_a"], m)], flat.b[ranges(flat.items["first_b"], n)]
        u, v = zip(*map(self.potentials, range(self.batch.count)), strict=True)
        own = self.out.outcomes["arcs"]
        counts = own if counts is None else counts
        is_used = ranges(0 * counts, counts) < own.repeat(counts)
        weights, duals = np.append(a, b), np.concatenate(u + v)
        return sensitivity_of(penalty, plan, is_used, weights, duals, len(a))
