"""The solutions of a batch, in the user's units."""

from typing import Any

import numpy as np

from otexact.compiled.arrays import Floats, Integers
from otexact.engine.flat_batch import METHOD_NAMES, BatchArcs, Outputs, gather_arcs, ranges
from otexact.engine.problem import Plan, joined
from otexact.problems.alone import Alone
from otexact.problems.batch import Batch


def _scaled(x: Any, factor: float) -> Any:
    """Zero stays zero, though the factor may be negative or infinite."""
    if factor == 1:
        return x
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where(x == 0, 0.0, x * factor)


class Solutions:
    """`out` holds every item as the solver saw it: as a minimisation, in its own unit."""

    def __init__(self, batch: Batch, out: Outputs) -> None:
        self.batch, self.out = batch, out
        self._sign = -1.0 if batch.settings.maximize else 1.0
        #: The items that no kernel solved.
        self.alone: dict[int, Alone] = {}

    def add(self, alone: dict[int, Alone]) -> None:
        """Take in the items that were solved alone. Their plans go after all the slots, since
        one that is not a vertex would not fit its own."""
        self.alone, out = alone, self.out
        if not len(out.mass):
            return
        plans = [] if len(alone) == self.batch.count else [Plan(out.rows, out.columns, out.mass)]
        first = len(out.mass) if plans else 0
        for item, solved in alone.items():
            outcome = out.outcomes[item]
            outcome["first_arc"], outcome["arcs"] = first, len(solved.plan.mass)
            first += len(solved.plan.mass)
            plans.append(solved.plan)
        rows, columns, mass = joined(*plans)
        self.out = out._replace(rows=rows, columns=columns, mass=mass)

    def _factor(self, item: int) -> float:
        return self._sign * self.alone[item].unit.factor if item in self.alone else self._sign

    def _offset_cost(self, item: int) -> float:
        """What the costs' offset adds to an item's value."""
        alone = self.alone.get(item)
        return alone.unit.offset * float(alone.plan.mass.sum()) if alone else 0.0

    def value(self, item: int) -> float:
        value = self.out.outcomes.item(item)[0]
        if item not in self.alone:
            return value and self._sign * value
        return (value and value * self._factor(item)) + self._offset_cost(item)

    def linear_value(self, item: int) -> float | None:
        """The value without its penalties, if it has any."""
        value = self.alone[item].linear_value if item in self.alone else None
        return value and value * self._factor(item)

    def values(self) -> Floats:
        values = _scaled(self.out.outcomes["value"].copy(), self._sign)
        for item in self.alone:
            values[item] = self.value(item)
        return values

    def roots(self, p: float) -> Floats:
        """The values' p-th roots, which are finite even where a value overflows."""
        values, lengths = self._values_in_own_units(), np.ones(self.batch.count)
        for item, alone in self.alone.items():
            lengths[item] = alone.unit.length ** (alone.unit.degree / p)
        return values ** (1 / p) * lengths

    def _values_in_own_units(self) -> Floats:
        """Only a cost in the user's own unit has an offset."""
        values = _scaled(self.out.outcomes["value"].copy(), self._sign)
        for item in self.alone:
            values[item] += self._offset_cost(item)
        return values

    def bound(self, item: int) -> float:
        """What the potentials prove that no plan can beat."""
        if item not in self.alone:
            return self.value(item)
        bound = _scaled(self.alone[item].lower_bound, self._factor(item))
        return float(bound) + self._offset_cost(item)

    def is_finished(self, item: int) -> bool:
        return item not in self.alone or self.alone[item].finished

    def method(self, item: int) -> str:
        if item in self.alone:
            return self.alone[item].method
        return METHOD_NAMES[self.out.outcomes.item(item)[1]]

    def log(self, item: int) -> dict[str, Any]:
        return self.alone[item].log if item in self.alone else {}

    def plan(self, item: int) -> Plan:
        out, (_, _, _, first, count) = self.out, self.out.outcomes.item(item)
        arcs = slice(first, first + count)
        return Plan(out.rows[arcs], out.columns[arcs], out.mass[arcs])

    def arcs(
        self, first_rows: Integers, first_columns: Integers, counts: Integers | None = None
    ) -> BatchArcs:
        """The arcs of all plans, as `gather_arcs` numbers and pads them."""
        counts = self.out.outcomes["arcs"].copy() if counts is None else counts
        total = sum(counts.tolist())
        arcs = BatchArcs(*(np.empty(total, kind) for kind in (np.int64, np.int64, np.int64, float)))
        gather_arcs(self.out, first_rows, first_columns, counts, arcs)
        return arcs

    def potentials(self, item: int) -> tuple[Floats, Floats]:
        m, n, _, _, first = self.batch.stack.items.item(item)
        both = _scaled(self.out.potentials[first : first + m + n], self._factor(item))
        if item in self.alone and (offset := self.alone[item].unit.offset):
            # Shared out like this, it leaves the potentials centred.
            a, b = (side.sum() for side in self.batch.masses(item)[:2])
            both = both + offset * np.repeat([b, a], [m, n]) / (a + b)
        return both[:m], both[m:]

    def _by_slot(self, raw: Floats) -> Floats:
        scaled = _scaled(raw.copy(), self._sign)
        for item in self.alone:
            m, n, _, _, first = self.batch.stack.items.item(item)
            slots = slice(first, first + m + n)
            scaled[slots] = _scaled(raw[slots], self._factor(item))
        return scaled

    def weight_gradients(self, *, of_logarithm: bool = False) -> tuple[Floats, Floats]:
        """The derivatives of each item's value by its a, item after item; and those by its b.

        Those `of_logarithm` of the value have no unit, so they never overflow.
        """
        items, gradients = self.batch.stack.items, self.out.gradients
        m, n, first = items["sources"], items["sinks"], items["first_slot"]
        if of_logarithm:
            values = self._sign * self._values_in_own_units()
            gradients = gradients / np.where(values == 0, np.inf, values).repeat(m + n)
        else:
            gradients = self._by_slot(gradients)
        return gradients[ranges(first, m)], gradients[ranges(first + m, n)]
