"""The simplex on a small dense matrix, with potentials in one float unless that is too coarse."""

import numpy as np

from otexact.basis.arcs import NO_ARC, Arcs, put_arc
from otexact.basis.cycles import pivot
from otexact.basis.greedy import Filling, fill
from otexact.basis.potentials import row_slacks, slacks_of
from otexact.basis.tree import Tree, root_of
from otexact.compiled.arrays import ConstMatrix, Floats, signed, unsigned
from otexact.compiled.lanes import (
    WIDTH,
    Lanes,
    at_most,
    below,
    broadcast,
    first_lane,
    load,
    min_lane,
    minimum,
    prefetch,
    where,
)
from otexact.compiled.roles import builder, step
from otexact.costs.dense.scan import READ_AHEAD, best_two_in_row, place_of_least
from otexact.engine.flat_batch import DECLINED
from otexact.engine.simplex.search import DRIFT_NOISE

_COLUMN_BITS = 16
_LISTED_PER_BLOCK = 24


@step
def fill_rows(filling: Filling, costs: ConstMatrix, v: Floats, allowance: float) -> None:
    """Let each row in turn fill its cheapest open column, round after round. Overwrites `v`.

    A row with infinite mass takes its turns only up to `allowance`, and in the end fills all the
    columns that are still open.
    """
    sources, left = len(costs), filling.left
    for column in range(len(v)):
        v[column] = v[column] if left[sources + column] > 0 else -np.inf
    is_filling = True
    while is_filling:
        is_filling = False
        for source in range(sources):
            if left[source] > 0:
                column, offer, _ = best_two_in_row(costs[source], v)
                if offer == np.inf:
                    continue
                if left[source] == np.inf:
                    allowance -= left[sources + column]
                    if allowance < 0:
                        continue
                fill(filling, source, sources + column, costs[source, column])
                v[column] = v[column] if left[sources + column] > 0 else -np.inf
                is_filling = True
    for source in range(sources):
        for column in range(len(v) if left[source] == np.inf else 0):
            if costs[source, column] < np.inf:
                fill(filling, source, sources + column, costs[source, column])


@builder
def pivot_on_list(tree: Tree, arcs: Arcs, floor: float, budget: int) -> int:
    """Pivot on the best of a few arcs at a time, while its reduced cost is under `floor`.

    The tree must be refreshed. Returns the pivots made, which stop at `budget`.
    """
    slacks, drift = slacks_of(tree.potentials, arcs), tree.drift
    first = pivots = clean_arcs = 0
    while clean_arcs < len(arcs.cost) and pivots < budget:
        stop = min(first + _LISTED_PER_BLOCK, len(arcs.cost))
        best, least = NO_ARC, floor
        for arc in range(first, stop):
            source, sink = arcs.source[unsigned(arc)], arcs.sink[unsigned(arc)]
            reduced = slacks[unsigned(arc)] + (drift[sink] - drift[source])
            if reduced < least:
                best, least = arc, reduced
        clean_arcs += stop - first
        first = stop if stop < len(arcs.cost) else 0
        if best != NO_ARC:
            pivot(tree, signed(arcs.source[best]), signed(arcs.sink[best]), arcs.cost[best], least)
            floor += DRIFT_NOISE * least
            pivots, clean_arcs = pivots + 1, 0
    return pivots


@step
def pivot_on_rows(
    tree: Tree, costs: ConstMatrix, floor: float, budget: int, is_precise: bool
) -> int:
    """Pivot on the best arc of a few rows at a time, while its reduced cost is under `floor`.

    A run that `is_precise` starts from slacks in two floats, as those of `engine.pivoting` do.
    Returns the pivots made, or DECLINED if `budget` is too small.
    """
    for node in range(0 if is_precise else root_of(tree)):
        # The drifts, which every pivot keeps up to date, are then the whole potentials.
        tree.drift[node] = tree.potentials.high[node]
    (sources, sinks), potential = costs.shape, tree.drift
    rows_per_block = min(int(2 * np.sqrt(sources / sinks)) + 1, sources)
    source = pivots = clean_rows = 0
    while clean_rows < sources:
        least, base = broadcast(floor), broadcast(0.0)
        for _ in range(rows_per_block):
            source = source + 1 if source + 1 < sources else 0
            for start in range(0, sinks, WIDTH):
                rise = load(potential, sources + start, 0.0) - potential[source]
                reduced = load(costs[source], start, np.inf)
                if is_precise:
                    reduced = row_slacks(tree.potentials, source, sources + start, reduced)
                reduced = reduced + rise
                base = where(below(reduced, least), float((source << _COLUMN_BITS) + start), base)
                least = minimum(reduced, least)
        clean_rows += rows_per_block
        if min_lane(least) < floor:
            if pivots == budget:
                return DECLINED
            place = place_of_least(least, base)
            row, column = place >> _COLUMN_BITS, place & ((1 << _COLUMN_BITS) - 1)
            pivot(tree, row, sources + column, costs[row, column], min_lane(least))
            floor += DRIFT_NOISE * min_lane(least) if is_precise else 0.0
            pivots, clean_rows = pivots + 1, 0
    return pivots


@step
def _slacks_at(tree: Tree, costs: ConstMatrix, source: int, start: int) -> Lanes:
    row = load(costs[source], start, np.inf)
    return row_slacks(tree.potentials, source, len(costs) + start, row)


@step
def list_violated(
    tree: Tree, costs: ConstMatrix, floor: float, arcs: Arcs, count: int
) -> tuple[int, float]:
    """Price every arc against the refreshed tree. Each row adds to the first `count` of `arcs` its
    most violated one under `floor`, as long as there is room.

    Returns the number of rows that have such an arc, and the worst violation of all.
    """
    (sources, sinks), violated, worst = costs.shape, 0, 0.0
    for source in range(sources):
        lanes = broadcast(0.0)
        for start in range(0, sinks, WIDTH):
            prefetch(costs[source], start + READ_AHEAD)
            lanes = minimum(_slacks_at(tree, costs, source, start), lanes)
        least = min_lane(lanes)
        if least < floor and count + violated < len(arcs.cost):
            for start in range(0, sinks, WIDTH):
                found = at_most(_slacks_at(tree, costs, source, start), least)
                if found:
                    column = start + first_lane(found)
                    put_arc(arcs, count + violated, source, sources + column, costs[source, column])
                    break
        violated, worst = violated + (least < floor), max(worst, -least)
    return violated, worst
