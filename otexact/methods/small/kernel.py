"""The *small kernel*: a batch of small dense problems in one call, with no Python between them.

The kernel checks its own input. It declines whatever is unusual (bad input, no feasible plan, costs
of very different sizes), and leaves that to column generation.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.masses import are_equal
from otexact.basis.potentials import HUGE
from otexact.basis.tour import MAX_TOUR_NODES
from otexact.basis.tree import Tree, small_tree
from otexact.compiled.arrays import ConstFloats, ConstMatrix, Floats, Integers
from otexact.compiled.lanes import (
    WIDTH,
    below,
    broadcast,
    load,
    max_lane,
    maximum,
    minimum,
    prefetch,
    where,
)
from otexact.compiled.roles import builder, kernel, step
from otexact.costs.dense.scan import READ_AHEAD
from otexact.costs.duplicates import repeated_share
from otexact.engine.flat_batch import (
    AUCTION,
    DECLINED,
    SIMPLEX,
    UNSOLVED,
    FlatBatch,
    Outputs,
    weights_of,
)
from otexact.engine.reductions.cancelling import cancel_shared
from otexact.methods.small.optimise import Task, optimise
from otexact.methods.small.report import (
    Item,
    top_potentials,
    write_gradients,
    write_plan,
    write_potentials,
)
from otexact.methods.small.soft import optimise_soft
from otexact.methods.small.starts import AFTER_CANCELLING, AUCTIONED, UNPROVED, UNSOUND
from otexact.methods.small.support import (
    NOT_PARTIAL,
    Relaxation,
    Support,
    costs_between,
    disposal_of,
    has_prices,
    is_full,
    is_soft,
    support_of,
    support_with,
)

#: Values of `Rules.auction_min_size` that allow only the auction, and that never allow it.
ALWAYS_AUCTION = 1
NEVER_AUCTION = 2**31
#: The `starts` of a batch that has none.
NO_STARTS = np.empty(0)
# With this many rows, an assignment is first checked for repeated rows. If more than
# _MAX_REPEATED_SHARE of a sample repeat, the simplex is quicker than the auction.
_MIN_PROBED_ROWS = 80
_MAX_REPEATED_SHARE = 0.5


class Rules(NamedTuple):
    auction_min_size: int  # the least size of an assignment that starts with an auction
    max_nodes: int  # without an auction
    max_auction_nodes: int
    max_arcs: int  # with or without one
    max_iter: int
    is_shared: bool  # whether all items have the same matrix
    is_checked: bool  # whether the costs are known to be finite
    may_forbid: bool  # whether +inf forbids an arc; otherwise its item is declined
    relaxation: Relaxation = Relaxation()
    magnitude: float = 0.0  # the largest absolute cost, where that is known
    cancels: bool = False  # whether the mass that both sides have in a bin may stay there


@builder
def _magnitude_of(costs: ConstMatrix) -> tuple[float, bool]:
    """The largest absolute cost of an arc that is not forbidden, or inf if any is NaN; and whether
    any arc is forbidden."""
    entries, most = costs.ravel(), broadcast(0.0)
    for start in range(0, len(entries), WIDTH):
        prefetch(entries, start + READ_AHEAD)
        most = maximum(minimum(abs(load(entries, start, 0.0)), np.inf), most)
    if max_lane(most) < np.inf:
        return max_lane(most), False
    most = broadcast(0.0)
    for start in range(0, len(entries), WIDTH):
        lanes = maximum(load(entries, start, 0.0), -np.inf)
        most = maximum(where(below(lanes, np.inf), abs(lanes), 0.0), most)
    return max_lane(most), True


@step
def _suits_auction(support: Support, rules: Rules) -> bool:
    sources, _, mass, _ = support
    if 2 * sources != len(mass) or sources < rules.auction_min_size or is_soft(rules.relaxation):
        return False
    return are_equal(mass[:sources]) and are_equal(mass[sources:])


@step
def _suits_simplex(support: Support, rules: Rules) -> bool:
    return len(support.mass) <= rules.max_nodes and rules.auction_min_size != ALWAYS_AUCTION


@builder
def _is_repetitive(costs: ConstMatrix, rules: Rules) -> bool:
    """Whether many rows are identical. Those outbid each other by only epsilon at a time."""
    is_free = rules.auction_min_size != ALWAYS_AUCTION and len(costs) >= _MIN_PROBED_ROWS
    return is_free and repeated_share(costs) > _MAX_REPEATED_SHARE


@step
def _is_admitted(support: Support, rules: Rules) -> bool:
    sources, nodes = support.sources, len(support.mass)
    if not 0 < sources * (nodes - sources) <= rules.max_arcs or nodes > MAX_TOUR_NODES:
        return False
    if _suits_auction(support, rules):
        return nodes <= rules.max_auction_nodes
    return _suits_simplex(support, rules)


@builder
def _support_in(batch: FlatBatch, at: int, rules: Rules) -> tuple[Support, bool]:
    """The nodes of an item, and whether its shared mass is left out of them."""
    a, b = weights_of(batch, at)
    support = support_of(a, b, rules.relaxation, batch.tolerance)
    if rules.cancels and support.sources:
        left = np.empty((2, len(a)))
        if cancel_shared(a, b, left):
            return support_with(left[0], left[1], (0.0, 0.0), 0.0, rules.relaxation.penalty), True
    return support, False


@kernel
def admitted_nodes(batch: FlatBatch, rules: Rules) -> Integers:
    """Each item's number of nodes with mass, or 0 if the kernel would decline its weights.

    The caller then need not build that item's matrix.
    """
    nodes = np.empty(len(batch.items), np.int64)
    for at in range(len(nodes)):
        support, _ = _support_in(batch, at, rules)
        nodes[at] = len(support.mass) * _is_admitted(support, rules)
    return nodes


@builder
def _start_of(support: Support, start: ConstFloats) -> Floats:
    """The potentials of the sinks of `support`, with -inf for a dummy. Empty if there are none."""
    v = np.empty(len(support.bins) - support.sources if len(start) else 0)
    for sink in range(len(v)):
        at = support.bins[support.sources + sink]
        if at < len(start) and not abs(start[at]) < HUGE:
            return v[:0]
        v[sink] = start[at] if at < len(start) else -np.inf
    return v


@builder
def _has_sound_costs(item: Item, rules: Rules) -> bool:
    """Check the whole matrix, where the costs between the nodes do not cover it."""
    for cost in item.disposal.cost:
        if not cost > -HUGE:
            return False
    if rules.is_checked:
        return True
    magnitude, forbids = _magnitude_of(item.costs)
    return magnitude < HUGE and (rules.may_forbid or not forbids)


@builder
def _task_of(item: Item, start: ConstFloats, rules: Rules) -> Task:
    """Its magnitude is infinite if the item must be declined."""
    support = item.support
    costs = costs_between(item.costs, support, item.disposal, item.relaxation)
    magnitude, forbids = (rules.magnitude, False) if rules.magnitude else _magnitude_of(costs)
    is_whole = len(support.mass) == len(item.a) + len(item.b)
    if is_whole and (is_full(item.relaxation) or is_soft(item.relaxation)):
        is_sound = rules.may_forbid or not forbids
    else:
        is_sound = _has_sound_costs(item, rules)
    if not is_sound or (forbids and not _suits_simplex(support, rules)):
        magnitude = np.inf
    by_auction = not forbids and _suits_auction(support, rules) and not _is_repetitive(costs, rules)
    # A warm start goes on by pivots, so it must not replace an auction that was asked for by name.
    v = _start_of(support, start[:0] if rules.auction_min_size == ALWAYS_AUCTION else start)
    return Task(costs, support.mass, magnitude or 1.0, v, by_auction, rules.max_iter)


@builder
def _report(tree: Tree, flow: Floats, item: Item, first: int, at: int, out: Outputs) -> None:
    """Write what is wanted of the item `at`, whose slots begin at `first`."""
    outcome, stop = out.outcomes[at], first + len(item.a) + len(item.b)
    outcome["first_arc"] = first
    if len(out.mass):
        outcome["arcs"] = write_plan(tree, flow, item, first, out)
    for arc in range(first, first + outcome["arcs"] if has_prices(item.relaxation) else first):
        outcome["linear_value"] += out.mass[arc] * item.costs[out.rows[arc], out.columns[arc]]
    if item.relaxation.mass != NOT_PARTIAL:
        top_u, top_v = top_potentials(tree, item)
        outcome["moved"], outcome["by_mass"] = item.support.moved, top_u + top_v
    if len(out.potentials):
        write_potentials(tree, item, out.potentials[first:stop])
    if len(out.gradients):
        write_gradients(tree, item, out.gradients[first:stop])


@builder
def _solve_item(
    whole: ConstMatrix, start: ConstFloats, batch: FlatBatch, at: int, rules: Rules, out: Outputs
) -> None:
    (a, b), relaxation = weights_of(batch, at), rules.relaxation
    support, is_cancelled = _support_in(batch, at, rules)
    if not _is_admitted(support, rules):
        return
    item = Item(whole, a, b, relaxation, support, disposal_of(whole, relaxation), is_cancelled)
    task, outcome = _task_of(item, start, rules), out.outcomes[at]
    outcome["route_note"] = UNPROVED if task.magnitude < HUGE else UNSOUND
    if not task.magnitude < HUGE:
        return
    tree = small_tree(support.sources, len(task.mass) - support.sources)
    if is_soft(relaxation):
        iterations, flow, route_note, value = optimise_soft(tree, task, relaxation.penalty)
    else:
        iterations, flow, route_note, value = optimise(tree, task)
    if iterations == DECLINED:
        return
    outcome["value"] = value
    if abs(outcome["value"]) < np.inf:
        outcome["method"] = AUCTION if route_note == AUCTIONED else SIMPLEX
        outcome["route_note"], outcome["iterations"] = (
            route_note + is_cancelled * AFTER_CANCELLING,
            iterations,
        )
        _report(tree, flow, item, batch.items[at]["first_slot"], at, out)


@kernel
def solve_small_batch(
    costs: ConstFloats,
    starts: ConstFloats,
    batch: FlatBatch,
    part: tuple[int, int],
    rules: Rules,
    out: Outputs,
) -> int:
    """Try the items in the range `part`, and count those that are solved into `out`.

    `costs` holds their matrices in turn. Unless `starts` is empty, it holds a guess at each item's
    sinks' potentials, with NaN for an item that has none.
    """
    solved = 0
    for at in range(*part):
        m, n = batch.items[at]["sources"], batch.items[at]["sinks"]
        _solve_item(costs[: m * n].reshape(m, n), starts[:n], batch, at, rules, out)
        costs, starts = costs if rules.is_shared else costs[m * n :], starts[n:]
        solved += out.outcomes[at]["method"] != UNSOLVED
    return solved
