"""Sum and balance the weights, and read the flows of a finished tree."""

import numpy as np

from otexact.basis.arcs import Arcs, put_arc
from otexact.basis.potentials import two_sum
from otexact.basis.tree import Tree, root_of
from otexact.compiled.arrays import Floats, Integers
from otexact.compiled.lanes import WIDTH, broadcast, load, sum_of
from otexact.compiled.roles import kernel, step

#: Rounding can unbalance a set of nodes by this share of their total mass.
MASS_NOISE = 2.0**-49
#: To absorb that rounding, a node's marginal may be off by this share of its own mass.
ABSORBABLE = 2.0**-33


@step
def total_of(weights: Floats) -> float:
    """The sum, with an error that does not grow with the length."""
    totals = losses = broadcast(0.0)
    for start in range(0, len(weights), WIDTH):
        totals, errors = two_sum(totals, load(weights, start, 0.0))
        losses = losses + errors
    return sum_of(totals) + sum_of(losses)


@step
def excess_of(weights: Floats, others: Floats) -> float:
    """The difference of two totals, summed in two floats so that light nodes are not lost."""
    total = losses = 0.0
    for at in range(len(weights) + len(others)):
        term = weights[at] if at < len(weights) else -others[at - len(weights)]
        total, lost = two_sum(total, term)
        losses += lost
    return total + losses


@kernel
def group_totals(groups: Integers, mass: Floats) -> Floats:
    """Sum `mass` by `groups`, with an error that does not grow with the size of a group."""
    totals, losses = np.zeros(len(mass)), np.zeros(len(mass))
    for node in range(len(mass)):
        totals[groups[node]], lost = two_sum(totals[groups[node]], mass[node])
        losses[groups[node]] += lost
    for node in range(len(mass)):
        totals[node] += losses[node]
    return totals


@step
def dot(x: Floats, y: Floats) -> float:
    """The inner product, over the length of `x`."""
    sums = broadcast(0.0)
    for start in range(0, len(x), WIDTH):
        sums = sums + load(x, start, 0.0) * load(y[: len(x)], start, 0.0)
    return sum_of(sums)


@step
def are_equal(weights: Floats) -> bool:
    differing = 0
    for at in range(len(weights)):
        differing += weights[at] != weights[0]
    return differing == 0


@kernel
def balance(mass: Floats, sources: int) -> float:
    """Make the sinks' total that of the sources, in place. Returns the unit of the new masses.

    Equal weights become integers, so that their many ties in the ratio test are real ties.
    """
    a, b = mass[:sources], mass[sources:]
    if are_equal(a) and are_equal(b):
        supply, demand = (1, 1) if len(a) == len(b) else (len(b), len(a))
        unit = a[0] / supply
        for node in range(len(mass)):
            mass[node] = supply if node < sources else demand
        return unit
    scale = total_of(a) / total_of(b)
    for at in range(len(b)):
        b[at] *= scale
    return 1.0


@kernel
def recompute_flows(tree: Tree, mass: Floats) -> Floats:
    """The flow above each node, recomputed from the masses, with mere rounding set to zero.

    Where the rounding of heavy nodes would swamp a light one, the tree's own flow stands.
    The tree must be refreshed.
    """
    root = root_of(tree)
    flow, weight = np.zeros(root + 1), np.zeros(root + 1)
    for at in range(root, 0, -1):
        node = tree.order[at]
        parent = tree.parent[node]
        lighter = mass[node] if parent == root else min(mass[node], mass[parent])
        weight[node] += mass[node]
        weight[parent] += weight[node]
        amount = mass[node] - flow[node]
        if not abs(amount - tree.flow[node]) <= ABSORBABLE * lighter:
            amount = tree.flow[node]
        if amount <= min(MASS_NOISE * weight[node], ABSORBABLE * lighter):
            amount = 0.0
        flow[node] = amount
        flow[parent] += amount
    return flow


@kernel
def list_basis(tree: Tree, flow: Floats, least: float, arcs: Arcs, amounts: Floats) -> int:
    """Write the real tree arcs with more flow than `least`, and count them.

    Leaves come first, so filling the arcs in this order gives the same flows again.
    """
    count = 0
    for at in range(root_of(tree), 0, -1):
        node = tree.order[at]
        parent = tree.parent[node]
        if parent != root_of(tree) and flow[node] > least:
            put_arc(arcs, count, min(node, parent), max(node, parent), tree.cost[node])
            amounts[count] = flow[node]
            count += 1
    return count
