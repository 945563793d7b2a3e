"""Transport on a line, where a convex cost makes the staircase optimal.

numpy sorts integers several times faster than it finds an order. So each point becomes a key
that holds its leading bits and then its number, and a short insertion sort settles the rest.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.masses import are_equal, dot
from otexact.compiled.arrays import ConstFloats, ConstIntegers, Floats, Indices, Integers, unsigned
from otexact.compiled.roles import builder, kernel, step
from otexact.costs.points.metric import Metric, is_in_safe_range, term, to_costs
from otexact.engine.flat_batch import (
    DECLINED,
    SORTING,
    FlatBatch,
    Outputs,
    are_balanced,
    centre,
    dual_slots,
    remove_mean,
    weights_of,
)
from otexact.engine.problem import Problem, Solution
from otexact.engine.staircase import Steps, fill_staircase, staircase, write_step_potentials

# If the insertion sort needs more moves than this, the item is left to the general path.
_MAX_MOVES_PER_POINT = 16
_MAGNITUDE_BITS = 2**63 - 1


class Line(NamedTuple):
    """One side of some consecutive items. The k-th has `size[k]` points from `first[k]` on."""

    points: ConstFloats
    first: ConstIntegers
    size: ConstIntegers

    def part(self, first: int, stop: int) -> "Line":
        return Line(self.points, self.first[first:stop], self.size[first:stop])


class Sorted(NamedTuple):
    """Scratch: the nodes with mass of one item, sources then sinks, each side in order."""

    number: Indices
    point: Floats
    mass: Floats


def solve_in_order(problem: Problem) -> Solution:
    """Solve a problem whose cost `is_monge`. Every staircase is then dual feasible."""
    steps = staircase(problem.a, problem.b)
    costs = problem.cost.values(steps.rows, steps.columns)
    u, v = np.empty(len(problem.a)), np.empty(len(problem.b))
    write_step_potentials(Steps(steps.rows, steps.mass), costs, u, v)
    used = steps.mass > 0
    plan = steps.take(used)
    return Solution(plan, float(plan.mass @ costs[used]), u, v, method="sorting")


def solve_lines(
    metric: Metric, x: Line, y: Line, batch: FlatBatch, first: int, out: Outputs
) -> int:
    """Try the items from `first` on, and count those that are solved into `out`."""
    m, n = x.size.tolist(), y.size.tolist()
    # numpy's large arrays come in huge pages, which are much quicker to touch than numba's.
    most = max(m) + max(n)
    nodes = Sorted(np.empty(most, np.uint32), np.empty(most), np.empty(most))
    steps = Steps(np.empty(most, np.int64), np.empty(most))
    keys = _sorted_keys(x, m), _sorted_keys(y, n)
    return _merge_all(metric, (x, y), keys, (nodes, steps), batch, first, out)


def _sorted_keys(line: Line, sizes: list[int]) -> Integers:
    keys = np.empty(sum(sizes), np.int64)
    _write_keys(line, keys)
    if min(sizes) == max(sizes):
        keys.reshape(len(sizes), -1).sort()
    else:
        for part in np.split(keys, np.cumsum(sizes[:-1])):
            part.sort()
    return keys


@step
def _number_mask(size: int) -> int:
    mask = 0
    while mask < size - 1:
        mask = 2 * mask + 1
    return mask


@kernel
def _write_keys(line: Line, keys: Integers) -> None:
    done = 0
    for item in range(len(line.size)):
        points = line.points[line.first[item] : line.first[item] + line.size[item]]
        part, mask, origin = keys[done:], _number_mask(len(points)), points[0]
        for at in range(len(points)):
            # An offset that all points share would use up the leading bits.
            bits = np.float64(points[at] - origin).view(np.int64)
            ordered = bits ^ _MAGNITUDE_BITS if bits < 0 else bits
            part[at] = ordered & ~mask | at
        done += len(points)


@step
def _append_in_order(
    points: Floats, weights: Floats, keys: Integers, nodes: Sorted, first: int
) -> int:
    """Append the points with mass from `first` on. Returns the new count, or DECLINED."""
    mask, is_uniform = _number_mask(len(points)), are_equal(weights)
    count, faults = first, 0
    for at in range(len(points)):
        number, place = unsigned(keys[at] & mask), unsigned(count)
        point, mass = points[number], weights[0] if is_uniform else weights[number]
        nodes.number[place], nodes.point[place], nodes.mass[place] = number, point, mass
        faults += not ((mass >= 0) & (abs(point) < np.inf))
        # A branch, which is predicted, lets the next loads start before this one ends.
        if mass > 0:
            count += 1
    moves_left = _MAX_MOVES_PER_POINT * len(points)
    for node in range(first + 1, count):
        at = node
        while at > first and nodes.point[unsigned(at - 1)] > nodes.point[unsigned(at)]:
            _swap_with_previous(nodes, at)
            at -= 1
        moves_left -= node - at
        if moves_left < 0:
            return DECLINED
    return DECLINED if faults or count == first else count


@step
def _swap_with_previous(nodes: Sorted, at: int) -> None:
    number, point, mass = nodes
    number[at - 1], number[at] = number[at], number[at - 1]
    point[at - 1], point[at] = point[at], point[at - 1]
    mass[at - 1], mass[at] = mass[at], mass[at - 1]


@step
def _write_plan(number: Indices, sources: int, steps: Steps, first_arc: int, out: Outputs) -> int:
    arc = first_arc
    for at in range(len(steps.rows)):
        row, place = steps.rows[at], unsigned(arc)
        out.rows[place] = number[unsigned(row)]
        out.columns[place] = number[unsigned(sources + at - row)]
        out.mass[place] = steps.mass[at]
        arc += steps.mass[at] > 0
    return arc - first_arc


@step
def _scatter(values: Floats, numbers: Indices, target: Floats) -> None:
    for at in range(len(target)):
        target[unsigned(numbers[at])] = values[at]


@builder
def _write_duals(
    nodes: Sorted, steps: Steps, costs: Floats, batch: FlatBatch, item: int, out: Outputs
) -> None:
    """There must be no empty bins."""
    (a, b), in_order = weights_of(batch, item), nodes.point
    write_step_potentials(steps, costs, in_order[: len(a)], in_order[len(a) :])
    for by_slot in (out.potentials, out.gradients):
        u, v = dual_slots(batch, item, by_slot)
        _scatter(in_order, nodes.number, u)
        _scatter(in_order[len(a) :], nodes.number[len(a) :], v)
    if len(out.potentials):
        u, v = dual_slots(batch, item, out.potentials)
        centre(u, v, a, b)
    if len(out.gradients):
        for side in dual_slots(batch, item, out.gradients):
            remove_mean(side)


@builder
def _merge(
    metric: Metric,
    nodes: Sorted,
    sources: int,
    scratch: Steps,
    batch: FlatBatch,
    item: int,
    out: Outputs,
) -> None:
    """Solve one item from its sorted nodes, which it overwrites."""
    x, y, count = nodes.point[:sources], nodes.point[sources:], len(nodes.point) - 1
    extent = max(x[-1], y[-1]) - min(x[0], y[0])
    if not is_in_safe_range(metric, extent):
        return
    if not are_balanced(nodes.mass[:sources], nodes.mass[sources:], batch.tolerance):
        return
    steps = Steps(scratch.rows[:count], scratch.mass[:count])
    fill_staircase(nodes.mass, sources, steps)
    costs = nodes.mass[:count]
    for at in range(count):
        row = steps.rows[at]
        costs[at] = term(metric, x[unsigned(row)] - y[unsigned(at - row)])
    to_costs(metric, costs)
    outcome = out.outcomes[item]
    outcome["value"] = dot(steps.mass, costs)
    if not outcome["value"] < np.inf:
        return
    outcome["method"], outcome["first_arc"] = SORTING, batch.items[item]["first_slot"]
    if len(out.mass):
        outcome["arcs"] = _write_plan(nodes.number, sources, steps, outcome["first_arc"], out)
    if len(out.potentials) or len(out.gradients):
        _write_duals(nodes, steps, costs, batch, item, out)


@kernel
def _merge_all(
    metric: Metric,
    lines: tuple[Line, Line],
    keys: tuple[Integers, Integers],
    scratch: tuple[Sorted, Steps],
    batch: FlatBatch,
    first: int,
    out: Outputs,
) -> int:
    (x, y), (x_keys, y_keys), (nodes, steps) = lines, keys, scratch
    solved = 0
    for k in range(len(x.size)):
        a, b = weights_of(batch, first + k)
        x_points, y_points = x.points[x.first[k] :][: len(a)], y.points[y.first[k] :][: len(b)]
        sources = _append_in_order(x_points, a, x_keys, nodes, 0)
        count = _append_in_order(y_points, b, y_keys, nodes, max(sources, 0))
        x_keys, y_keys = x_keys[len(a) :], y_keys[len(b) :]
        # The potential of an empty bin needs a search, which only the general path has.
        lacks_duals = count < len(a) + len(b) and len(out.potentials) + len(out.gradients) > 0
        if sources != DECLINED and count != DECLINED and not lacks_duals:
            found = Sorted(nodes.number[:count], nodes.point[:count], nodes.mass[:count])
            _merge(metric, found, sources, steps, batch, first + k, out)
        solved += out.outcomes[first + k]["method"] == SORTING
    return solved
