"""Solve a stack of small dense problems in one kernel, where Python would be the cost.

The kernel checks its own input. It declines whatever is unusual (bad input, forbidden arcs,
costs or masses of very different sizes), and leaves that to column generation.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import Arcs, empty_arcs
from otexact.basis.greedy import fill_in_order, finish_filling, start_filling
from otexact.basis.masses import are_equal, balance, dot, list_basis, settle
from otexact.basis.potentials import HUGE
from otexact.basis.tree import Tree, refresh, small_tree
from otexact.compiled.arrays import Floats, GivenFloats, GivenMatrix, Integers, unsigned
from otexact.compiled.lanes import WIDTH, greater, largest, lesser, load, prefetch, spread
from otexact.compiled.roles import builder, kernel, step
from otexact.costs.dense.nearest import HARDLY_ANY, rows_seldom_clash
from otexact.costs.dense.scan import READ_AHEAD
from otexact.costs.duplicates import repeated_share
from otexact.engine.flat_batch import (
    AUCTION,
    DECLINED,
    METHOD_NAMES,
    SIMPLEX,
    UNSOLVED,
    Outputs,
    Stack,
    Wanted,
    are_balanced,
    empty_outputs,
    lay_out_one,
    weights_of,
)
from otexact.engine.problem import Plan, Problem, Solution
from otexact.methods.small.auction import fill_by_auction
from otexact.methods.small.report import (
    Support,
    has_precise_potentials,
    is_placed,
    negligible_for,
    write_duals,
    write_plan,
)
from otexact.methods.small.simplex import fill_rows, pivot_on_list, pivot_on_rows, worst_violation

#: The most nodes with mass that the kernel usually takes, and the most if it holds an auction.
MOST_NODES, MOST_AUCTION_NODES = 900, 3072
#: Values of `Rules.auction_from` that allow only the auction, and never allow it.
ALWAYS, NEVER = 1, 2**31
# In one float, a reduced cost above this share of the largest cost may be rounding.
_ROUNDING = 2.0**-44
# Rounding could make the pivots cycle, so they are cut off here.
_MOST_PIVOTS_PER_NODE = 200
# A run in two floats resolves twelve more digits than the last.
_MOST_RUNS = 8
# Unplaced mass pays this many times the largest cost, which no path of real arcs rivals.
_PENALTY = 4
# From so many rows on, it pays to see whether more than this share of a sample repeat.
_FEWEST_PROBED_ROWS, _REPETITIVE = 80, 0.5


class Rules(NamedTuple):
    auction_from: int  # the least size of an assignment that starts with an auction
    most_nodes: int  # without an auction
    max_iter: int
    is_shared: bool  # whether all items have the same matrix
    is_checked: bool  # whether the costs are known to be finite
    magnitude: float = 0.0  # the largest absolute cost, where that is known


@step
def _magnitude_of(costs: GivenMatrix) -> float:
    """The largest absolute value in a matrix; inf if any is NaN."""
    most = spread(0.0)
    for row in range(len(costs)):
        for start in range(0, costs.shape[1], WIDTH):
            prefetch(costs[row], start + READ_AHEAD)
            most = greater(lesser(abs(load(costs[row], start, 0.0)), np.inf), most)
    return largest(most)


@builder
def _support_of(stack: Stack, item: int) -> Support:
    """It has no sources if the weights are bad, or do not balance."""
    a, b = weights_of(stack, item)
    bins, mass = np.empty(len(a) + len(b), np.int64), np.empty(len(a) + len(b))
    sources = count = faults = 0
    for weights in (a, b):
        sources = count
        for at in range(len(weights)):
            bins[count], mass[count] = at, weights[at]
            count += weights[at] > 0
            faults += not weights[at] >= 0
    is_sound = not faults and are_balanced(mass[:sources], mass[sources:count], stack.tolerance)
    return Support(sources if is_sound else 0, bins[:count], mass[:count])


@step
def _suits_auction(support: Support, rules: Rules) -> bool:
    sources, _, mass = support
    if 2 * sources != len(mass) or sources < rules.auction_from:
        return False
    return are_equal(mass[:sources]) and are_equal(mass[sources:])


@builder
def _is_repetitive(costs: GivenMatrix, rules: Rules) -> bool:
    """Equal rows outbid each other by epsilon, where the simplex serves them at once."""
    is_free = rules.auction_from != ALWAYS and len(costs) >= _FEWEST_PROBED_ROWS
    return is_free and repeated_share(costs) > _REPETITIVE


@step
def _is_admitted(support: Support, rules: Rules) -> bool:
    if _suits_auction(support, rules):
        return len(support.mass) <= MOST_AUCTION_NODES
    return (
        support.sources > 0
        and len(support.mass) <= rules.most_nodes
        and rules.auction_from != ALWAYS
    )


@kernel
def admitted_nodes(stack: Stack, rules: Rules) -> Integers:
    """Each item's nodes with mass; 0 if the kernel would decline its weights. That spares
    building its matrix in vain."""
    nodes = np.empty(len(stack.items), np.int64)
    for item in range(len(nodes)):
        support = _support_of(stack, item)
        nodes[item] = len(support.mass) * _is_admitted(support, rules)
    return nodes


@builder
def _between(costs: GivenMatrix, rows: Integers, columns: Integers) -> Floats:
    if (len(rows), len(columns)) == costs.shape:
        return costs
    part = np.empty((len(rows), len(columns)))
    for row in range(len(rows)):
        for column in range(len(columns)):
            part[row, column] = costs[unsigned(rows[row]), unsigned(columns[column])]
    return part


@builder
def _hang_again(tree: Tree, mass: Floats, flow: Floats, penalty: float) -> None:
    """Hung from the root at zero, the plan's parts move only as far as arcs force them."""
    arcs = empty_arcs(len(mass))
    count = list_basis(tree, flow, 0.0, arcs, np.empty(len(mass)))
    used = Arcs(arcs.source[:count], arcs.sink[:count], arcs.cost[:count])
    fill_in_order(tree, mass.copy(), used, np.zeros(len(mass)), penalty)


@builder
def _finish(
    tree: Tree, costs: GivenMatrix, mass: Floats, penalty: float, budget: int
) -> tuple[int, Floats]:
    """Pivot precisely until the tree is proved optimal. Returns the pivots or DECLINED, and the
    flows."""
    pivots, was_hung_again = 0, False
    for _ in range(_MOST_RUNS):
        refresh(tree)
        violation, flow = worst_violation(tree, costs), settle(tree, mass)
        if not is_placed(tree, flow):
            break
        if violation > 0 and violation > negligible_for(tree, flow):
            floor = -negligible_for(tree, flow) / 2
            made = pivot_on_rows(tree, costs, floor, budget - pivots, True)
            if made == DECLINED:
                break
            pivots += made
        elif has_precise_potentials(tree, mass, flow):
            return pivots, flow
        elif was_hung_again:
            break
        else:
            _hang_again(tree, mass, flow, penalty)
            was_hung_again = True
    return DECLINED, mass


@builder
def _optimise(
    tree: Tree, costs: GivenMatrix, mass: Floats, by_auction: bool, rules: Rules
) -> tuple[int, Floats]:
    """Returns the iterations or DECLINED, and the flows. Bids count as one per row."""
    magnitude, bids = rules.magnitude or _magnitude_of(costs), len(costs) * by_auction
    if not magnitude < HUGE or rules.max_iter < bids:
        return DECLINED, mass
    budget = min(rules.max_iter, _MOST_PIVOTS_PER_NODE * len(mass)) - bids
    guess = np.zeros(len(mass))
    v = np.zeros(costs.shape[1])
    penalty = _PENALTY * magnitude
    filling = start_filling(tree, mass.copy())
    must_bid = by_auction and not rows_seldom_clash(costs, len(costs), HARDLY_ANY)
    likely = fill_by_auction(filling, costs, v, guess) if must_bid else empty_arcs(0)
    fill_rows(filling, costs, v)
    finish_filling(filling, guess, penalty)
    if by_auction:
        rough = pivot_on_list(tree, likely, -negligible_for(tree, tree.flow) / 2, budget)
    else:
        rough = pivot_on_rows(tree, costs, -magnitude * _ROUNDING, budget, False)
    if rough == DECLINED:
        return DECLINED, mass
    precise, flow = _finish(tree, costs, mass, penalty, budget - rough)
    return DECLINED if precise == DECLINED else bids + rough + precise, flow


@builder
def _solve_item(whole: GivenMatrix, stack: Stack, item: int, rules: Rules, out: Outputs) -> None:
    support = _support_of(stack, item)
    if not _is_admitted(support, rules):
        return
    sources, bins, mass = support
    has_empty_bins = len(bins) < whole.shape[0] + whole.shape[1]
    if has_empty_bins and not (rules.is_checked or _magnitude_of(whole) < HUGE):
        return
    costs = _between(whole, bins[:sources], bins[sources:])
    by_auction = _suits_auction(support, rules) and not _is_repetitive(costs, rules)
    unit = balance(mass, sources)
    tree = small_tree(sources, len(bins) - sources)
    iterations, flow = _optimise(tree, costs, mass, by_auction, rules)
    if iterations == DECLINED:
        return
    for node in range(len(bins)):
        flow[node] *= unit
    outcome = out.outcomes[item]
    outcome["value"] = dot(flow[: len(bins)], tree.cost)
    if not abs(outcome["value"]) < np.inf:
        return
    outcome["method"], outcome["iterations"] = AUCTION if by_auction else SIMPLEX, iterations
    outcome["first_arc"] = stack.items[item]["first_slot"]
    if len(out.mass):
        outcome["arcs"] = write_plan(tree, support, flow, outcome["first_arc"], out)
    write_duals(tree, support, whole, stack, item, out)


@kernel
def solve_stack(
    costs: GivenFloats, stack: Stack, first: int, stop: int, rules: Rules, out: Outputs
) -> int:
    """Try the items `first` .. `stop`, whose matrices `costs` holds in turn, and count those
    that are solved into `out`."""
    solved = 0
    for item in range(first, stop):
        m, n = stack.items[item]["sources"], stack.items[item]["sinks"]
        _solve_item(costs[: m * n].reshape(m, n), stack, item, rules, out)
        costs = costs if rules.is_shared else costs[m * n :]
        solved += out.outcomes[item]["method"] != UNSOLVED
    return solved


def solve_small(problem: Problem, rules: Rules) -> Solution | None:
    """A problem that a reduction has made small, as a stack of one. None if it is declined."""
    m, n = problem.cost.shape
    stack = Stack(lay_out_one(m, n), problem.a, problem.b, np.inf)
    if m + n > rules.most_nodes and not admitted_nodes(stack, rules)[0]:
        return None
    costs = problem.cost.rows(0, m).astype(np.float64, copy=False).ravel()
    out = empty_outputs(stack.items, Wanted(plans=True, potentials=True))
    solve_stack(costs, stack, 0, 1, rules, out)
    value, method, iterations, _, arcs = out.outcomes.item(0)
    if method == UNSOLVED:
        return None
    plan = Plan(out.rows[:arcs], out.columns[:arcs], out.mass[:arcs])
    u, v = out.potentials[:m], out.potentials[m:]
    return Solution(plan, value, u, v, method=METHOD_NAMES[method], n_iter=iterations)
