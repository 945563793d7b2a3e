"""The transportation simplex on an arc list.

It works in *runs*. A run computes every arc's slack precisely, from potentials in two floats. After
each pivot it only adds the change in the potentials, and it stops where the rounding of those
changes could mislead it. Only a fresh run declares optimality. So every pivot truly improves the
plan, or is degenerate on a strongly feasible tree, and no basis repeats.
"""

from collections.abc import Callable

from otexact.basis.arcs import NO_ARC, Arcs
from otexact.basis.cycles import pivot
from otexact.basis.potentials import slacks_of
from otexact.basis.tree import Tree, refresh
from otexact.compiled.roles import kernel
from otexact.engine.budget import Budget
from otexact.engine.simplex.search import (
    Blocks,
    Search,
    find_entering_arc,
    in_blocks,
    note_pivot,
    start_search,
)

#: A kernel returns to Python after this much work, counted in arcs priced: about 0.1 s.
WORK_PER_CALL = 30_000_000


@kernel
def _run(tree: Tree, search: Search, budget: int) -> int:
    """Pivot until no arc surely improves the plan, or for a while. Returns the pivots made."""
    arcs, work = search.blocks.arcs, 0
    for pivots in range(budget):
        arc, gain = find_entering_arc(tree, search)
        if arc == NO_ARC or work > WORK_PER_CALL:
            return pivots
        side, place = pivot(tree, arcs.source[arc], arcs.sink[arc], arcs.cost[arc], gain)
        work += note_pivot(search, tree.path[side, : place + 1], arcs.source[arc], gain)
    return budget


def run_to_end(
    run: Callable[[Tree, Search, int], int], tree: Tree, blocks: Blocks, budget: Budget
) -> None:
    """Call the kernel `run` until its search of the whole list ends, or the budget does."""
    search = start_search(blocks)
    while not search.progress["finished"][0] and (allowed := budget.left()):
        budget.spend(run(tree, search, allowed))


def pivot_until_optimal(tree: Tree, arcs: Arcs, budget: Budget) -> bool:
    """Optimise `tree` over `arcs`, unless the budget runs out first. Leaves it refreshed."""
    while True:
        refresh(tree)
        slacks = slacks_of(tree.potentials, arcs)
        if slacks.min(initial=0.0) == 0:
            return True
        if not budget.left():
            return False
        run_to_end(_run, tree, in_blocks(arcs, slacks, len(tree.parent)), budget)
