"""Textbook pivot rules over all the arcs: Schwinn's, and the partial pricing of Silva et al.

They differ only in how the arcs are grouped and when a search stops.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import NO_ARC, Arcs, join, select
from otexact.basis.cycles import pivot
from otexact.basis.potentials import slacks_of
from otexact.basis.tree import Tree, refresh
from otexact.compiled.arrays import Floats, Integers, unsigned
from otexact.compiled.roles import kernel, step
from otexact.engine.budget import Budget
from otexact.engine.generation.loop import Optimiser
from otexact.engine.simplex.pivoting import WORK_PER_CALL
from otexact.engine.simplex.search import DRIFT_NOISE, reduced_cost

# Where the next search begins, relative to the last group of this one.
_SAME_GROUP = 0
_NEXT_GROUP = 1
_FIRST_GROUP = 2
# Silva et al. stop a search after this many violated arcs.
_SILVA_CANDIDATES = 120
# Gottschlich and Schuhmacher list 15 arcs a row for up to 200 sinks, and search 5% of the rows.
_SHORTLIST_LENGTH = 15
_SHORTLIST_SINKS = 200
_SEARCHED_SHARE = 0.05
# The work of a pivot, counted in arcs priced.
_PIVOT_WORK = 1000


class Rule(NamedTuple):
    """Take the most negative arc of the groups searched. Having found one, stop after
    `enough_arcs` negative arcs or `enough_groups` groups."""

    start: Integers  # group k is the arcs start[k] .. start[k + 1]
    enough_arcs: int = 1
    enough_groups: int = 1
    resume: int = _NEXT_GROUP


@step
def _search(
    tree: Tree, arcs: Arcs, slacks: Floats, rule: Rule, group: int, floor: float
) -> tuple[int, float, int, int]:
    """The entering arc, its reduced cost, the group to begin with next, and the arcs priced."""
    groups = len(rule.start) - 1
    best, gain = NO_ARC, floor
    found = priced = 0
    for searched in range(1, groups + 1):
        for arc in range(rule.start[group], rule.start[group + 1]):
            reduced = reduced_cost(tree, arcs, slacks, unsigned(arc))
            found += reduced < floor
            if reduced < gain:
                best, gain = arc, reduced
        priced += rule.start[group + 1] - rule.start[group]
        if found >= rule.enough_arcs or (found and searched >= rule.enough_groups):
            break
        group = group + 1 if group + 1 < groups else 0
    if rule.resume == _NEXT_GROUP:
        group = (group + 1) % groups
    return best, gain, 0 if rule.resume == _FIRST_GROUP else group, priced


@kernel
def _run(tree: Tree, arcs: Arcs, slacks: Floats, rule: Rule, budget: int) -> int:
    group, floor, work = 0, 0.0, 0
    for pivots in range(budget):
        arc, gain, group, priced = _search(tree, arcs, slacks, rule, group, floor)
        if arc == NO_ARC or work > WORK_PER_CALL:
            return pivots
        pivot(tree, arcs.source[arc], arcs.sink[arc], arcs.cost[arc], gain)
        floor += DRIFT_NOISE * gain
        work += priced + _PIVOT_WORK
    return budget


def _optimise(tree: Tree, arcs: Arcs, rule: Rule, budget: Budget) -> bool:
    while True:
        refresh(tree)
        slacks = slacks_of(tree.potentials, arcs)
        if slacks.min(initial=0.0) == 0:
            return True
        if not (allowed := budget.left()):
            return False
        budget.spend(_run(tree, arcs, slacks, rule, allowed))


def _groups_of(ends: np.ndarray) -> Integers:
    """Where each run of equal ends begins, and the last one's end."""
    return np.concatenate(([0], np.flatnonzero(ends[1:] != ends[:-1]) + 1, [len(ends)]))


def _by_row(tree: Tree, arcs: Arcs, budget: Budget) -> bool:
    return _optimise(tree, arcs, Rule(_groups_of(arcs.source), resume=_SAME_GROUP), budget)


def _by_column(tree: Tree, arcs: Arcs, budget: Budget) -> bool:
    arcs = select(arcs, np.argsort(arcs.sink, kind="stable"))
    return _optimise(tree, arcs, Rule(_groups_of(arcs.sink), resume=_SAME_GROUP), budget)


def _by_block(tree: Tree, arcs: Arcs, budget: Budget) -> bool:
    count = len(arcs.cost)
    starts = np.append(np.arange(0, count, math.isqrt(count) or 1), count)
    return _optimise(tree, arcs, Rule(starts), budget)


def _sorted_partial(tree: Tree, arcs: Arcs, budget: Budget) -> bool:
    count = len(arcs.cost)
    rule = Rule(np.arange(count + 1), _SILVA_CANDIDATES, count, _FIRST_GROUP)
    return _optimise(tree, select(arcs, np.argsort(arcs.cost, kind="stable")), rule, budget)


def _first_of_each_row(arcs: Arcs, count: int) -> Arcs:
    rank = np.arange(len(arcs.source)) - np.searchsorted(arcs.source, arcs.source)
    return select(arcs, rank < count)


def _shortlists(extensions: int) -> Callable[[Tree, Arcs, Budget], bool]:
    """Optimise over each row's cheapest arcs, with the parameters of Gottschlich and Schuhmacher.

    Each extension adds as many again of the cheapest violated arcs. The row rule finishes.
    """

    def optimise(tree: Tree, arcs: Arcs, budget: Budget) -> bool:
        sinks = len(tree.parent) - 1 - tree.sources
        length = int(_SHORTLIST_LENGTH * (1 + max(math.log2(sinks / _SHORTLIST_SINKS), 0)))
        ranked = select(arcs, np.lexsort((arcs.cost, arcs.source)))
        listed = _first_of_each_row(ranked, length)
        for extension in range(extensions + 1):
            if extension:
                violated = select(ranked, slacks_of(tree.potentials, ranked) < 0)
                listed = join(listed, _first_of_each_row(violated, length))
                listed = select(listed, np.argsort(listed.source, kind="stable"))
            rule = Rule(
                _groups_of(listed.source), length, math.ceil(_SEARCHED_SHARE * tree.sources)
            )
            if not _optimise(tree, listed, rule, budget):
                return False
        return _by_row(tree, arcs, budget)

    return optimise


PIVOT_RULES: dict[str, Optimiser] = {
    "row": _by_row,
    "column": _by_column,
    "block": _by_block,
    "shortlist": _shortlists(extensions=0),
    "enhanced_shortlist": _shortlists(extensions=1),
    "sorted_partial": _sorted_partial,
}
