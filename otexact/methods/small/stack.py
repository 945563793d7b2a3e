"""Whole batches of small dense problems in one kernel, where Python would be the cost.

The kernel checks its own input. It declines whatever is unusual (bad input, forbidden arcs,
costs or masses of very different sizes), and leaves that to column generation.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import empty_arcs
from otexact.basis.greedy import finish_filling, start_filling
from otexact.basis.masses import are_equal, balance, list_basis, settle, total_of
from otexact.basis.potentials import BLOATED
from otexact.basis.tour import small_tour
from otexact.basis.tree import Tree, empty_tree, refresh, root_of
from otexact.compiled.jit import Floats, Integers, builder, frozen, kernel, step, unsigned
from otexact.compiled.lanes import WIDTH, greater, lesser, load, prefetch, smallest, spread
from otexact.engine.problem import Plan, Problem, Solution
from otexact.methods.small.simplex import (
    DECLINED,
    fill_by_auction,
    fill_rows,
    pivot_on_rows,
    worst_violation,
)

#: The most nodes with mass that the kernel takes.
MOST_NODES = 720
#: Values of `Rules.auction_from` that always, never and sensibly choose the auction.
ALWAYS, NEVER, WHERE_FASTER = 1, 2**31, 32
# What is left of a violation must be this small beside the costs of the plan.
_NEGLIGIBLE = 2.0**-43


class Rules(NamedTuple):
    auction_from: int  # the least size of an assignment that starts with an auction
    max_iter: int
    tolerance: float  # on the two totals
    is_checked: bool  # whether the costs are known to hold no NaN or -inf


class Outcomes(NamedTuple):
    """Item k's row of `summary` holds its value, iterations (or DECLINED), number of arcs and
    whether it used the auction. The other two have no rows if only values are wanted."""

    summary: Floats
    numbers: Floats  # (items, 2, m + n): centred u then v, -inf at empty bins; the arcs' masses
    arcs: Integers  # (items, 2, m + n): the arcs' rows; their columns

    def take(self, items: slice) -> "Outcomes":
        return Outcomes(self.summary[items], self.numbers[items], self.arcs[items])


VALUE, ITERATIONS, ARCS, AUCTIONED = range(4)
_NO_NUMBERS, _NO_ARCS = np.empty((0, 2, 0)), np.empty((0, 2, 0), np.int64)


def empty_outcomes(items: int, nodes: int, *, plans: bool) -> Outcomes:
    if not plans:
        return Outcomes(np.empty((items, 4)), _NO_NUMBERS, _NO_ARCS)
    shape = items, 2, nodes
    return Outcomes(np.zeros((items, 4)), np.zeros(shape), np.zeros(shape, np.int64))


def solution_of(outcomes: Outcomes, item: int, sources: int) -> Solution | None:
    value, iterations, count, auctioned = outcomes.summary[item].tolist()
    if iterations == DECLINED:
        return None
    (potentials, mass), (rows, columns) = outcomes.numbers[item], outcomes.arcs[item]
    plan = Plan(rows[: int(count)], columns[: int(count)], mass[: int(count)])
    solution = Solution(plan, value, potentials[:sources], potentials[sources:])
    solution.method, solution.n_iter = "auction" if auctioned else "simplex", int(iterations)
    return solution


def solve_stack(costs: Floats, a: Floats, b: Floats, rules: Rules, outcomes: Outcomes) -> None:
    """Solve a stack of problems into `outcomes`. A stack of one is shared by all the items."""
    _solve_stack(_as_doubles(costs), _as_doubles(a), _as_doubles(b), rules, outcomes)


def _as_doubles(stack: Floats) -> Floats:
    return frozen(np.ascontiguousarray(stack, np.float64))


def solve_small(problem: Problem, auction_from: int, max_iter: int) -> Solution | None:
    m, n = problem.cost.shape
    outcomes = empty_outcomes(1, m + n, plans=True)
    rules = Rules(auction_from, max_iter, np.inf, True)
    solve_stack(problem.cost.rows(0, m)[None], problem.a[None], problem.b[None], rules, outcomes)
    return solution_of(outcomes, 0, m)


@step
def _magnitude_of(costs: Floats) -> float:
    """The largest absolute value in a matrix; inf if any is NaN."""
    largest = spread(0.0)
    for row in range(len(costs)):
        for start in range(0, costs.shape[1], WIDTH):
            prefetch(costs[row], start + 64 * WIDTH)
            largest = greater(lesser(abs(load(costs[row], start, 0.0)), np.inf), largest)
    return -smallest(largest * -1.0)


@step
def _list_support(weights: Floats, bins: Integers, mass: Floats, count: int) -> int:
    """Append the bins with mass, and return the new count, or DECLINED at a bad weight."""
    for at in range(len(weights)):
        if not 0 <= weights[at] < 1e300:
            return DECLINED
        bins[count], mass[count] = at, weights[at]
        count += weights[at] > 0
    return count


@builder
def _between(costs: Floats, rows: Integers, columns: Integers) -> Floats:
    if (len(rows), len(columns)) == costs.shape:
        return costs
    part = np.empty((len(rows), len(columns)))
    for row in range(len(rows)):
        for column in range(len(columns)):
            part[row, column] = costs[unsigned(rows[row]), unsigned(columns[column])]
    return part


@builder
def _optimise(tree: Tree, costs: Floats, mass: Floats, by_auction: bool, budget: int) -> int:
    """Returns the iterations, or DECLINED. An auction counts as one per row."""
    magnitude, bids = _magnitude_of(costs), len(costs) * by_auction
    if not magnitude < 1e290 or budget < bids:
        return DECLINED
    left, guess, v = np.empty(len(mass)), np.zeros(len(mass)), np.zeros(costs.shape[1])
    for node in range(len(mass)):
        left[node] = mass[node]
    filling = start_filling(tree, left)
    if by_auction:
        fill_by_auction(filling, costs, v, guess)
    fill_rows(filling, costs, v)
    finish_filling(filling, guess, 4 * magnitude)
    pivots = pivot_on_rows(tree, costs, -magnitude * 2.0**-44, min(budget - bids, 200 * len(mass)))
    refresh(tree)
    return DECLINED if pivots == DECLINED else pivots + bids


@step
def _is_certified(tree: Tree, mass: Floats, flow: Floats, violation: float) -> bool:
    """Whether all mass is placed, and rounding is negligible beside the plan and most arcs."""
    high = tree.potentials.high
    weight = size = bloat = 0.0
    blurred, least_cost = 0, np.inf
    for node in range(root_of(tree)):
        if flow[node] > 0 and tree.parent[node] == root_of(tree):
            return False
        weight += flow[node]
        size += flow[node] * abs(tree.cost[node])
        bloat += mass[node] * abs(high[node] - high[0])
        if tree.cost[node] != 0:
            least_cost = min(least_cost, abs(tree.cost[node]))
        if flow[node] > 0 and tree.cost[node] != 0:
            blurred += 1 if violation > _NEGLIGIBLE * abs(tree.cost[node]) else -1
    is_small = violation * weight <= _NEGLIGIBLE * size and blurred <= 0
    return is_small and bloat <= BLOATED * (size or weight * least_cost)


@builder
def _report(
    tree: Tree,
    mass: Floats,
    flow: Floats,
    bins: Integers,
    rows: int,
    numbers: Floats,
    ends: Integers,
) -> int:
    """Write one item's potentials and plan in the caller's numbering, and count its arcs."""
    (high, low), arcs = tree.potentials, empty_arcs(len(bins))
    total, centre = total_of(mass), 0.0
    for node in range(len(bins)):
        centre += mass[node] / total * ((high[node] - high[0]) + (low[node] - low[0]))
    for at in range(numbers.shape[1]):
        numbers[0, at] = -np.inf
    for node in range(len(bins)):
        potential = (high[node] - high[0]) + (low[node] - low[0]) - centre
        if node < tree.sources:
            numbers[0, bins[node]] = potential
        else:
            numbers[0, rows + bins[node]] = -potential
    count = list_basis(tree, flow, 0.0, arcs, numbers[1])
    for arc in range(count):
        ends[0, arc], ends[1, arc] = bins[arcs.source[arc]], bins[arcs.sink[arc]]
    return count


@kernel
def _solve_stack(costs: Floats, a: Floats, b: Floats, rules: Rules, outcomes: Outcomes) -> None:
    bins, masses = np.empty(a.shape[1] + b.shape[1], np.int64), np.empty(a.shape[1] + b.shape[1])
    for item in range(len(outcomes.summary)):
        summary, whole = outcomes.summary[item], costs[item % len(costs)]
        summary[ITERATIONS] = DECLINED
        sources = _list_support(a[item % len(a)], bins, masses, 0)
        nodes = _list_support(b[item % len(b)], bins, masses, max(sources, 0))
        if not 0 < sources < nodes <= MOST_NODES:
            continue
        mass = masses[:nodes]
        supply, demand = total_of(mass[:sources]), total_of(mass[sources:])
        if not (
            1e-100 < supply / demand < 1e100 and abs(supply - demand) <= rules.tolerance * supply
        ):
            continue
        if nodes < len(bins) and not rules.is_checked and _magnitude_of(whole) == np.inf:
            continue
        part, unit = _between(whole, bins[:sources], bins[sources:nodes]), balance(mass, sources)
        by_auction = 2 * sources == nodes and sources >= rules.auction_from and are_equal(mass)
        tree = empty_tree(sources, nodes - sources, small_tour(nodes + 1))
        iterations = _optimise(tree, part, mass, by_auction, rules.max_iter)
        if iterations == DECLINED:
            continue
        flow = settle(tree, mass)
        if not _is_certified(tree, mass, flow, worst_violation(tree, part)):
            continue
        summary[VALUE], summary[ITERATIONS], summary[AUCTIONED] = 0.0, iterations, by_auction
        for node in range(nodes):
            flow[node] *= unit
            summary[VALUE] += flow[node] * tree.cost[node]
        if len(outcomes.numbers):
            numbers, ends = outcomes.numbers[item], outcomes.arcs[item]
            summary[ARCS] = _report(tree, mass, flow, bins[:nodes], a.shape[1], numbers, ends)
