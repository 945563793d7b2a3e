"""The *small kernel*: a batch of small dense problems in one call, with no Python between them.

The kernel checks its own input. It declines whatever is unusual (bad input, forbidden arcs,
costs or masses of very different sizes), and leaves that to column generation.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import Arcs, empty_arcs
from otexact.basis.greedy import fill_in_order, finish_filling, start_filling
from otexact.basis.masses import are_equal, balance, dot, list_basis, recompute_flows
from otexact.basis.potentials import HUGE
from otexact.basis.tree import Tree, refresh, small_tree
from otexact.compiled.arrays import ConstFloats, ConstMatrix, Floats, Integers, unsigned
from otexact.compiled.lanes import WIDTH, broadcast, load, max_lane, maximum, minimum, prefetch
from otexact.compiled.roles import builder, kernel, step
from otexact.costs.dense.collisions import NEARLY_SOLVED_COLLISIONS, rows_seldom_collide
from otexact.costs.dense.scan import READ_AHEAD
from otexact.costs.duplicates import repeated_share
from otexact.engine.flat_batch import (
    AUCTION,
    DECLINED,
    SIMPLEX,
    UNSOLVED,
    FlatBatch,
    Outputs,
    are_balanced,
    weights_of,
)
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
from otexact.methods.thresholds import SMALL_MAX_AUCTION_NODES

#: Values of `Rules.auction_min_size` that allow only the auction, and that never allow it.
ALWAYS_AUCTION = 1
NEVER_AUCTION = 2**31
# In one float, a reduced cost above this share of the largest cost may be rounding.
_ROUNDING = 2.0**-44
# Rounding could make the pivots cycle, so an item that needs more than this is declined.
_MAX_PIVOTS_PER_NODE = 200
# Each run in two floats resolves about twelve more digits than the last.
_MAX_PRECISE_RUNS = 8
# Unplaced mass costs this many times the largest cost, so that any real path is cheaper.
_ARTIFICIAL_COST_FACTOR = 4
# With this many rows, an assignment is first checked for repeated rows. If more than
# _MAX_REPEATED_SHARE of a sample repeat, the simplex is quicker than the auction.
_MIN_PROBED_ROWS = 80
_MAX_REPEATED_SHARE = 0.5


class Rules(NamedTuple):
    auction_min_size: int  # the least size of an assignment that starts with an auction
    max_nodes: int  # without an auction
    max_iter: int
    is_shared: bool  # whether all items have the same matrix
    is_checked: bool  # whether the costs are known to be finite
    magnitude: float = 0.0  # the largest absolute cost, where that is known


@step
def _magnitude_of(costs: ConstMatrix) -> float:
    """The largest absolute value in a matrix; inf if any is NaN."""
    most = broadcast(0.0)
    for row in range(len(costs)):
        for start in range(0, costs.shape[1], WIDTH):
            prefetch(costs[row], start + READ_AHEAD)
            most = maximum(minimum(abs(load(costs[row], start, 0.0)), np.inf), most)
    return max_lane(most)


@builder
def _support_of(batch: FlatBatch, item: int) -> Support:
    """An item's bins with mass. Its `sources` is 0 if the weights are invalid or do not balance."""
    a, b = weights_of(batch, item)
    bins, mass = np.empty(len(a) + len(b), np.int64), np.empty(len(a) + len(b))
    sources = count = faults = 0
    for weights in (a, b):
        sources = count
        for at in range(len(weights)):
            bins[count], mass[count] = at, weights[at]
            count += weights[at] > 0
            faults += not weights[at] >= 0
    is_sound = not faults and are_balanced(mass[:sources], mass[sources:count], batch.tolerance)
    return Support(sources if is_sound else 0, bins[:count], mass[:count])


@step
def _suits_auction(support: Support, rules: Rules) -> bool:
    sources, _, mass = support
    if 2 * sources != len(mass) or sources < rules.auction_min_size:
        return False
    return are_equal(mass[:sources]) and are_equal(mass[sources:])


@builder
def _is_repetitive(costs: ConstMatrix, rules: Rules) -> bool:
    """Whether many rows are identical. Those outbid each other by only epsilon at a time."""
    is_free = rules.auction_min_size != ALWAYS_AUCTION and len(costs) >= _MIN_PROBED_ROWS
    return is_free and repeated_share(costs) > _MAX_REPEATED_SHARE


@step
def _is_admitted(support: Support, rules: Rules) -> bool:
    if _suits_auction(support, rules):
        return len(support.mass) <= SMALL_MAX_AUCTION_NODES
    return (
        support.sources > 0
        and len(support.mass) <= rules.max_nodes
        and rules.auction_min_size != ALWAYS_AUCTION
    )


@kernel
def admitted_nodes(batch: FlatBatch, rules: Rules) -> Integers:
    """Each item's number of nodes with mass, or 0 if the kernel would decline its weights.

    The caller then need not build that item's matrix.
    """
    nodes = np.empty(len(batch.items), np.int64)
    for item in range(len(nodes)):
        support = _support_of(batch, item)
        nodes[item] = len(support.mass) * _is_admitted(support, rules)
    return nodes


@builder
def _between(costs: ConstMatrix, rows: Integers, columns: Integers) -> Floats:
    if (len(rows), len(columns)) == costs.shape:
        return costs
    part = np.empty((len(rows), len(columns)))
    for row in range(len(rows)):
        for column in range(len(columns)):
            part[row, column] = costs[unsigned(rows[row]), unsigned(columns[column])]
    return part


@builder
def _reset_potentials(tree: Tree, mass: Floats, flow: Floats, artificial_cost: float) -> None:
    """Rebuild the tree from zero potentials, so that they grow only as far as they must."""
    arcs = empty_arcs(len(mass))
    count = list_basis(tree, flow, 0.0, arcs, np.empty(len(mass)))
    used = Arcs(arcs.source[:count], arcs.sink[:count], arcs.cost[:count])
    fill_in_order(tree, mass.copy(), used, np.zeros(len(mass)), artificial_cost)


@builder
def _finish(
    tree: Tree, costs: ConstMatrix, mass: Floats, artificial_cost: float, budget: int
) -> tuple[int, Floats]:
    """Pivot precisely until the tree is proved optimal. Returns the pivots or DECLINED, and the
    flows."""
    pivots, was_reset = 0, False
    for _ in range(_MAX_PRECISE_RUNS):
        refresh(tree)
        violation, flow = worst_violation(tree, costs), recompute_flows(tree, mass)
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
        elif was_reset:
            break
        else:
            _reset_potentials(tree, mass, flow, artificial_cost)
            was_reset = True
    return DECLINED, mass


@builder
def _optimise(
    tree: Tree, costs: ConstMatrix, mass: Floats, by_auction: bool, rules: Rules
) -> tuple[int, Floats]:
    """Returns the iterations or DECLINED, and the flows. Bids count as one per row."""
    magnitude, bids = rules.magnitude or _magnitude_of(costs), len(costs) * by_auction
    if not magnitude < HUGE or rules.max_iter < bids:
        return DECLINED, mass
    budget = min(rules.max_iter, _MAX_PIVOTS_PER_NODE * len(mass)) - bids
    guess = np.zeros(len(mass))
    v = np.zeros(costs.shape[1])
    artificial_cost = _ARTIFICIAL_COST_FACTOR * magnitude
    filling = start_filling(tree, mass.copy())
    must_bid = by_auction and not rows_seldom_collide(costs, len(costs), NEARLY_SOLVED_COLLISIONS)
    likely = fill_by_auction(filling, costs, v, guess) if must_bid else empty_arcs(0)
    fill_rows(filling, costs, v)
    finish_filling(filling, guess, artificial_cost)
    if by_auction:
        rough = pivot_on_list(tree, likely, -negligible_for(tree, tree.flow) / 2, budget)
    else:
        rough = pivot_on_rows(tree, costs, -magnitude * _ROUNDING, budget, False)
    if rough == DECLINED:
        return DECLINED, mass
    precise, flow = _finish(tree, costs, mass, artificial_cost, budget - rough)
    return DECLINED if precise == DECLINED else bids + rough + precise, flow


@builder
def _solve_item(
    whole: ConstMatrix, batch: FlatBatch, item: int, rules: Rules, out: Outputs
) -> None:
    support = _support_of(batch, item)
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
    outcome["first_arc"] = batch.items[item]["first_slot"]
    if len(out.mass):
        outcome["arcs"] = write_plan(tree, support, flow, outcome["first_arc"], out)
    write_duals(tree, support, whole, batch, item, out)


@kernel
def solve_small_batch(
    costs: ConstFloats, batch: FlatBatch, first: int, stop: int, rules: Rules, out: Outputs
) -> int:
    """Try the items `first` .. `stop`, whose matrices `costs` holds in turn, and count those
    that are solved into `out`."""
    solved = 0
    for item in range(first, stop):
        m, n = batch.items[item]["sources"], batch.items[item]["sinks"]
        _solve_item(costs[: m * n].reshape(m, n), batch, item, rules, out)
        costs = costs if rules.is_shared else costs[m * n :]
        solved += out.outcomes[item]["method"] != UNSOLVED
    return solved
