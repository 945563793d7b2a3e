"""The arcs along which an empty bin would send or receive its first mass, under soft marginals.

They carry nothing, but the plan's derivative by that bin's weight runs along them.
"""

import numpy as np

from otexact.compiled.arrays import Flags, Floats, Integers
from otexact.compiled.threads import checkpoint
from otexact.costs.base import Cost
from otexact.engine.penalty import keeps_empty_bins
from otexact.engine.plan import NO_ARCS, Plan, joined
from otexact.engine.problem import Solution
from otexact.linear.general import build_options_for
from otexact.linear.solutions import Solutions

_ENTRIES_PER_STRIP = 2**22


def _best_partners(
    cost: Cost, side: int, bins: Integers, partners: Integers, duals: Floats
) -> tuple[Integers, Floats]:
    """For each of one side's `bins`: the partner of least cost minus dual, and that least value."""
    best, least = np.zeros(len(bins), np.int64), np.full(len(bins), np.inf)
    height = 1 + _ENTRIES_PER_STRIP // max(len(partners), 1)
    for start in range(0, len(bins) if len(partners) else 0, height):
        checkpoint()
        own = slice(start, start + height)
        costs = (
            cost.submatrix(partners, bins[own]).T if side else cost.submatrix(bins[own], partners)
        )
        offers = costs - duals[partners]
        best[own], least[own] = partners[offers.argmin(axis=1)], offers.min(axis=1)
    return best, least


def _first_arcs(solutions: Solutions, item: int, is_left_out: list[Flags]) -> tuple[Plan, Floats]:
    """Also returns u and then v, changed at the empty bins so that these arcs are tight."""
    batch, duals = solutions.batch, [side.copy() for side in solutions.potentials(item)]
    options = build_options_for(batch.options)
    # A geometry builds an item's cost only for a solver, so it gets one that does nothing.
    idle = Solution(NO_ARCS, 0.0, duals[0], duals[1])
    _, cost, scale = batch.geometry.solve(item, options, lambda *_: idle)
    arcs = []
    for side, is_real in enumerate(solutions.real_nodes(item)):
        bins, partners = map(np.flatnonzero, (is_left_out[side] & is_real, ~is_left_out[1 - side]))
        best, least = _best_partners(cost, side, bins, partners, duals[1 - side] / scale.factor)
        found = Plan(bins, best, np.zeros(len(bins))).take(least < np.inf)
        duals[side][found.rows] = least[least < np.inf] * scale.factor
        arcs.append(found.transposed() if side else found)
    return joined(*arcs), np.concatenate(duals)


def with_arcs_at_empty_bins(solutions: Solutions) -> Solutions:
    batch, added = solutions.batch, {}
    if (penalty := batch.options.penalty) is None or (batch.flat.a.all() and batch.flat.b.all()):
        return solutions
    for item in range(batch.count):
        sides = zip(batch.masses(item)[:2], penalty.prices, strict=True)
        is_left_out = [(x == 0) & (not keeps_empty_bins(penalty.kind, price)) for x, price in sides]
        if any(map(np.any, is_left_out)):
            added[item] = _first_arcs(solutions, item, is_left_out)
    return solutions.with_arcs(added)
