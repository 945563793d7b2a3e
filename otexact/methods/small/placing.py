"""Get all the mass of a small problem off the artificial arcs.

Rounding leaves the two totals slightly apart. A very light node could not hide that difference, so
where there are such nodes the heaviest source is an *absorber*: it has infinite mass until every
other node is served.
"""

import numpy as np

from otexact.basis.greedy import Filling, start_filling
from otexact.basis.masses import ABSORBABLE, MASS_NOISE, recompute_flows, total_of
from otexact.basis.tree import Tree, refresh, root_of
from otexact.compiled.arrays import Floats
from otexact.compiled.roles import builder, step


@step
def heaviest_source(tree: Tree, mass: Floats) -> int:
    heaviest = 0
    for source in range(tree.sources):
        heaviest = source if mass[source] > mass[heaviest] else heaviest
    return heaviest


@builder
def start_placing(tree: Tree, mass: Floats) -> Filling:
    """Begin to build `tree`, with an absorber if it needs one."""
    left, too_light, light_nodes = mass.copy(), total_of(mass) * (MASS_NOISE / ABSORBABLE) / 2, 0
    for node in range(len(mass)):
        light_nodes += mass[node] < too_light
    if light_nodes:
        left[heaviest_source(tree, mass)] = np.inf
    return start_filling(tree, left)


@step
def unplaced_mass(tree: Tree, flow: Floats) -> float:
    unplaced = 0.0
    for node in range(root_of(tree)):
        if tree.parent[node] == root_of(tree) and flow[node] < np.inf:
            unplaced += flow[node]
    return unplaced


@builder
def raise_artificial_cost(tree: Tree, rise: float) -> None:
    """Make unplaced mass more expensive, and refresh the tree."""
    has_absorber = False
    for source in range(tree.sources):
        has_absorber |= tree.flow[source] == np.inf
    # Without an absorber, the sinks are served only if the sources are too.
    for node in range(0 if has_absorber else tree.sources, root_of(tree)):
        if tree.parent[node] == root_of(tree) and tree.flow[node] < np.inf:
            tree.cost[node] += rise
    refresh(tree)


@builder
def settled_flows(tree: Tree, mass: Floats) -> tuple[Floats, bool]:
    """The flows of a refreshed tree, and whether all mass is placed. If so, no absorber is left."""
    flow = recompute_flows(tree, mass)
    if unplaced_mass(tree, flow):
        return flow, False
    for source in range(tree.sources):
        if flow[source] == np.inf:
            flow[source] = tree.flow[source] = 0.0
    return flow, True
