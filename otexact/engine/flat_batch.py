"""A batch in flat arrays, as the kernels that solve many problems at once read and write it."""

import functools
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from otexact.basis.masses import total_of
from otexact.compiled.arrays import (
    ConstFloats,
    ConstIntegers,
    ConstMatrix,
    Floats,
    Integers,
    Layout,
    Matrix,
    RealMatrix,
    frozen,
    unsigned,
)
from otexact.compiled.roles import builder, kernel, step
from otexact.engine.plan import Plan

#: One problem of a batch: its shape, where its weights begin, and its first *slot*. Items may share
#: their weights, but each has m + n slots of its own in the output arrays.
ITEM = np.dtype(
    [
        ("sources", np.int64),
        ("sinks", np.int64),
        ("first_a", np.int64),
        ("first_b", np.int64),
        ("first_slot", np.int64),
    ]
)
#: The result for one item. Its plan is the `arcs` arcs of the outputs from `first_arc` on.
OUTCOME = np.dtype(
    [
        ("value", np.float64),
        ("method", np.int64),
        # How the small kernel started, or why it gave way.
        ("route_note", np.int64),
        ("iterations", np.int64),
        ("first_arc", np.int64),
        ("arcs", np.int64),
        # In a partial transport: the mass that moved, and the value's derivative by it.
        ("moved", np.float64),
        ("by_mass", np.float64),
        # Under a penalty, if plans are wanted: the cost of the plan alone.
        ("linear_value", np.float64),
    ]
)
Items = Annotated[NDArray[Any], Layout(ITEM, 1, False)]
Outcomes = Annotated[NDArray[Any], Layout(OUTCOME)]
#: An outcome's method. A kernel leaves an item unsolved if there is anything unusual about it.
UNSOLVED = 0
SIMPLEX = 1
AUCTION = 2
SORTING = 3
METHOD_NAMES = {SIMPLEX: "simplex", AUCTION: "auction", SORTING: "sorting"}
#: Returned in place of a count by a step that leaves its problem to the general path.
DECLINED = -1
# An item whose total weight is above this, or below its inverse, is left to the general path.
_MAX_TOTAL = 1e280


class FlatBatch(NamedTuple):
    """The weights of a batch. Each item's two totals should agree to a relative `tolerance`."""

    items: Items
    a: ConstFloats
    b: ConstFloats
    tolerance: float


class Outputs(NamedTuple):
    """An outcome for each item, and arrays by slot. Those that are not wanted are empty."""

    outcomes: Outcomes
    rows: Integers  # the plans' arcs, leaves first
    columns: Integers
    mass: Floats
    potentials: Floats  # u then v: centred, and feasible on every arc
    gradients: Floats  # of the value, by a then by b


class Wanted(NamedTuple):
    """What a caller needs beyond the values."""

    plans: bool = False
    potentials: bool = False
    gradients: bool = False


_INTEGER = np.dtype(np.int64)
_NO_INTEGERS = np.empty(0, _INTEGER)
_NO_FLOATS = np.empty(0)


def ranges(first: Integers, size: Integers) -> Integers:
    """The ranges of `size[k]` numbers from `first[k]` on, one after another."""
    ends = size.cumsum()
    return np.arange(ends[-1] if len(ends) else 0) + (first - ends + size).repeat(size)


def lay_out_items(
    count: int, sources: ArrayLike, sinks: ArrayLike, first_a: ArrayLike, first_b: ArrayLike
) -> Items:
    """The records of `count` items. Each other argument is one number, or one for each item."""
    items = np.empty(count, ITEM)
    items["sources"], items["sinks"] = sources, sinks
    items["first_a"], items["first_b"] = first_a, first_b
    nodes = items["sources"] + items["sinks"]
    items["first_slot"] = nodes.cumsum() - nodes
    return frozen(items)


@functools.lru_cache(maxsize=1024)
def single_item(sources: int, sinks: int) -> Items:
    return lay_out_items(1, sources, sinks, 0, 0)


def empty_outputs(items: Items, wanted: Wanted) -> Outputs:
    outcomes = np.zeros(len(items), OUTCOME)
    plans, potentials, gradients = wanted
    if not (plans or potentials or gradients) or not len(items):
        return Outputs(outcomes, _NO_INTEGERS, _NO_INTEGERS, _NO_FLOATS, _NO_FLOATS, _NO_FLOATS)
    sources, sinks, _, _, first_slot = items.item(-1)
    slots = first_slot + sources + sinks
    return Outputs(
        outcomes,
        np.zeros(slots, _INTEGER) if plans else _NO_INTEGERS,
        np.zeros(slots, _INTEGER) if plans else _NO_INTEGERS,
        np.zeros(slots) if plans else _NO_FLOATS,
        np.zeros(slots) if potentials else _NO_FLOATS,
        np.zeros(slots) if gradients else _NO_FLOATS,
    )


@builder
def weights_of(batch: FlatBatch, item: int) -> tuple[Floats, Floats]:
    place = batch.items[item]
    a = batch.a[place["first_a"] : place["first_a"] + place["sources"]]
    b = batch.b[place["first_b"] : place["first_b"] + place["sinks"]]
    return a, b


@builder
def dual_slots(batch: FlatBatch, item: int, by_slot: Floats) -> tuple[Floats, Floats]:
    """An item's slots for its sources, and those for its sinks."""
    place = batch.items[item]
    middle = place["first_slot"] + place["sources"]
    return by_slot[place["first_slot"] : middle], by_slot[middle : middle + place["sinks"]]


@step
def are_balanced(a: Floats, b: Floats, tolerance: float) -> bool:
    supply, demand = total_of(a), total_of(b)
    is_ordinary = 1 / _MAX_TOTAL < min(supply, demand) <= max(supply, demand) < _MAX_TOTAL
    return is_ordinary and abs(supply - demand) <= tolerance * min(supply, demand)


@step
def shift(values: Floats, amount: float) -> None:
    for at in range(len(values)):
        values[at] += amount


@kernel
def centre(u: Floats, v: Floats, a: ConstFloats, b: ConstFloats) -> None:
    """Shift the potentials, in place, so that a . u = b . v, as POT does."""
    scale, excess = 1 / (total_of(a) + total_of(b)), 0.0
    for source in range(len(u)):
        excess += a[source] * scale * u[source]
    for sink in range(len(v)):
        excess -= b[sink] * scale * v[sink]
    shift(u, -excess)
    shift(v, excess)


@step
def remove_mean(values: Floats) -> None:
    shift(values, -total_of(values) / len(values))


@kernel
def write_dense(
    rows: ConstIntegers, columns: ConstIntegers, mass: ConstFloats, dense: RealMatrix
) -> None:
    for arc in range(len(mass)):
        dense[rows[arc], columns[arc]] = mass[arc]


@kernel
def add_weighted_rows(plan: Plan, matrix: ConstMatrix, sums: Matrix) -> None:
    """Add the product of `plan` and `matrix` to `sums`."""
    for arc in range(len(plan.mass)):
        term, total, mass = matrix[plan.columns[arc]], sums[plan.rows[arc]], plan.mass[arc]
        for at in range(len(total)):
            total[at] += mass * term[at]


class BatchArcs(NamedTuple):
    """The arcs of every plan, item after item."""

    items: Integers
    rows: Integers
    columns: Integers
    mass: Floats


@kernel
def gather_arcs(
    out: Outputs,
    first_rows: ConstIntegers,
    first_columns: ConstIntegers,
    counts: ConstIntegers,
    arcs: BatchArcs,
) -> None:
    """Write `counts[k]` arcs for item k, numbered from its first row and its first column.

    If its plan has fewer, the last is repeated with no mass. An empty plan repeats the arc (0, 0).
    """
    at = 0
    for item in range(len(counts)):
        first, size = out.outcomes[item]["first_arc"], out.outcomes[item]["arcs"]
        for arc in range(counts[item]):
            source, target = unsigned(first + min(arc, size - 1)), unsigned(at + arc)
            arcs.items[target] = item
            arcs.rows[target] = first_rows[item] + (out.rows[source] if size else 0)
            arcs.columns[target] = first_columns[item] + (out.columns[source] if size else 0)
            arcs.mass[target] = out.mass[source] if arc < size else 0.0
        at += counts[item]
