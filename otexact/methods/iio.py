"""Iterated Inside Out (Bargetto, Della Croce and Scatamacchia), on an arc list.

A round prices once. *Inside*, the tree stays fixed while flow is pushed round the cycle of every
violated arc, which leaves a cheaper plan that is not basic. *Out*, each of those arcs is pushed
on, or back, until it or a tree arc empties.

Degeneracy would block the inside phase, so every node supplies a symbolic epsilon more to the
root. No basis is then degenerate, each round lowers the cost, and the rounds must end. A tree
is feasible for these masses exactly when it is strongly feasible, so the simplex shares it.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import Arcs, select
from otexact.basis.cycles import SINK_SIDE, SOURCE_SIDE, Cycle, exchange, push, trace_cycle
from otexact.basis.potentials import slacks_of
from otexact.basis.tree import Tree, drift_of, preorder, refresh, root_of, subtree_sizes
from otexact.compiled.arrays import Floats, Indices
from otexact.compiled.roles import kernel, step
from otexact.engine.budget import Budget
from otexact.engine.problem import Problem, Solution, Start
from otexact.engine.simplex.pivoting import WORK_PER_CALL, pivot_until_optimal
from otexact.engine.simplex.search import DRIFT_NOISE
from otexact.methods.auto import BEYOND_THE_SIMPLEX, Router

# On each side of a cycle, a push drains the arcs at even indices and fills those at odd ones.
_DRAINED = 0
_FILLED = 1

# The rest affect only speed.
# A round takes O(nodes) time however few its pushes. Beyond this ratio, the simplex takes over.
_MAX_NODES_PER_PUSH = 4000
# The work of a push, and of each node on its cycle, counted in arcs priced.
_PUSH_WORK = 1000
_CYCLE_WORK = 8
_RECOLOURED_PER_WORK = 16
_WORK_PER_ROUND = 3 * WORK_PER_CALL


class Inside(NamedTuple):
    """The flow that the inside phase put on each arc, and each tree arc's share of epsilon."""

    flow: Floats
    epsilon: Floats
    tree_epsilon: Floats


class _Colours(NamedTuple):
    """The parts that the tree falls into when it is cut at the arcs that pushes have emptied."""

    top: Indices  # by place: the top node of the colour there
    place: Indices  # per node, in a preorder
    size: Indices  # per node: that of its subtree


@step
def _is_less(flow: float, epsilon: float, other_flow: float, other_epsilon: float) -> bool:
    return flow < other_flow or (flow == other_flow and epsilon < other_epsilon)


@step
def _bottleneck(
    tree: Tree, epsilons: Floats, cycle: Cycle, parity: int
) -> tuple[int, int, float, float]:
    """The side, place, flow and epsilon of the emptiest tree arc at places of this parity."""
    best_side, best_place, flow, epsilon = SOURCE_SIDE, 0, np.inf, np.inf
    for side, length in ((SOURCE_SIDE, cycle.source_length), (SINK_SIDE, cycle.sink_length)):
        for place in range(parity, length, 2):
            node = tree.path[side, place]
            if _is_less(tree.flow[node], epsilons[node], flow, epsilon):
                best_side, best_place, flow, epsilon = side, place, tree.flow[node], epsilons[node]
    return best_side, best_place, flow, epsilon


@step
def _is_blocked(tree: Tree, epsilons: Floats, colours: _Colours, source: int, sink: int) -> bool:
    """Whether an empty arc between the two ends' colours would have to be drained."""
    place = colours.place
    down, up = colours.top[place[source]], colours.top[place[sink]]
    while down != up:
        # The later colour in the order cannot contain the other, so the cycle crosses its top.
        goes_down = place[down] > place[up]
        top = down if goes_down else up
        if (top < tree.sources) == goes_down and tree.flow[top] == 0 and epsilons[top] == 0:
            return True
        above = colours.top[place[tree.parent[top]]]
        down, up = (above, up) if goes_down else (down, above)
    return False


@step
def _recolour(colours: _Colours, top: int) -> int:
    subtree = colours.top[colours.place[top] :][: colours.size[top]]
    old = subtree[0]
    for at in range(len(subtree)):
        subtree[at] = top if subtree[at] == old else subtree[at]
    return len(subtree)


@kernel
def _go_inside(tree: Tree, arcs: Arcs, inside: Inside, budget: int) -> int:
    """Push round the cycle of each arc in turn, keeping the refreshed tree. Counts the pushes."""
    epsilons, pushes, work = inside.tree_epsilon, 0, 0
    size = subtree_sizes(tree)
    for node in range(root_of(tree)):
        epsilons[node] = size[node] * (1.0 if node < tree.sources else -1.0)
    colours = _Colours(np.full(len(size), root_of(tree), np.uint32), preorder(tree, size), size)
    for arc in range(len(arcs.cost)):
        source, sink = arcs.source[arc], arcs.sink[arc]
        if pushes == budget or work > _WORK_PER_ROUND:
            break
        if _is_blocked(tree, epsilons, colours, source, sink):
            continue
        cycle = trace_cycle(tree, source, sink)
        side, place, flow, epsilon = _bottleneck(tree, epsilons, cycle, _DRAINED)
        if flow > 0 or epsilon > 0:
            push(tree, cycle, tree.flow, flow)
            push(tree, cycle, epsilons, epsilon)
            inside.flow[arc], inside.epsilon[arc] = flow, epsilon
            pushes += 1
        recoloured = _recolour(colours, tree.path[side, place])
        work += _PUSH_WORK + _CYCLE_WORK * (cycle.source_length + cycle.sink_length)
        work += recoloured // _RECOLOURED_PER_WORK
    return pushes


@step
def _shift_along(values: Floats, stem: Indices, first: float) -> None:
    """Move each tree arc's value to the next node of a stem that a pivot has reversed."""
    for at in range(len(stem)):
        values[stem[at]], first = first, values[stem[at]]


@kernel
def _go_out(tree: Tree, arcs: Arcs, slacks: Floats, inside: Inside) -> None:
    """Make the plan basic again, at no higher cost."""
    epsilons, noise = inside.tree_epsilon, 0.0
    for arc in range(len(arcs.cost)):
        flow, epsilon = inside.flow[arc], inside.epsilon[arc]
        if flow == 0 and epsilon == 0:
            continue
        source, sink = arcs.source[arc], arcs.sink[arc]
        cycle = trace_cycle(tree, source, sink)
        cycle_cost = slacks[arc] + (drift_of(tree, sink) - drift_of(tree, source))
        sign, parity = (1.0, _DRAINED) if cycle_cost < noise else (-1.0, _FILLED)
        side, place, amount, share = _bottleneck(tree, epsilons, cycle, parity)
        is_dropped = sign < 0 and not _is_less(amount, share, flow, epsilon)
        if is_dropped:
            amount, share = flow, epsilon
        push(tree, cycle, tree.flow, sign * amount)
        push(tree, cycle, epsilons, sign * share)
        if not is_dropped:
            exchange(tree, cycle, side, place, arcs.cost[arc], flow + sign * amount, cycle_cost)
            _shift_along(epsilons, tree.path[side, : place + 1], epsilon + sign * share)
            noise += DRIFT_NOISE * abs(cycle_cost)


def iterate_until_optimal(tree: Tree, arcs: Arcs, budget: Budget) -> bool:
    """Optimise `tree` over `arcs`, unless the budget runs out first. Leaves it refreshed."""
    tree_epsilon = np.zeros(len(tree.parent))
    while True:
        refresh(tree)
        slacks = slacks_of(tree.potentials, arcs)
        violated = np.flatnonzero(slacks < 0)
        if not len(violated):
            return True
        if not (allowed := budget.left()):
            return False
        violated = violated[np.argsort(slacks[violated])]
        entering, count = select(arcs, violated), len(violated)
        inside = Inside(np.zeros(count), np.zeros(count), tree_epsilon)
        pushes = _go_inside(tree, entering, inside, allowed)
        budget.spend(pushes)
        _go_out(tree, entering, slacks[violated], inside)
        if len(tree.parent) > _MAX_NODES_PER_PUSH * pushes:
            return pivot_until_optimal(tree, arcs, budget)


def iio(problem: Problem, budget: Budget, start: Start | None) -> Solution:
    router = Router(budget, frozenset(BEYOND_THE_SIMPLEX), iterate_until_optimal)
    solution = router.skipping("small kernel", "smoothing", "grid smoothing")(problem, start)
    return replace(solution, method="iio")
