"""Hénon, "A mechanical model for the transportation problem", with rows dropped one by one.

Rows are heavy rods and columns buoyant ones, kept apart by studs. The potentials are their
heights, and the plan is the forces on the studs. A dropped row sinks with all that hangs from
it until it touches a fixed column; force then shifts along the path between the two stops until
a link breaks, and one tree captures part of the other.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.masses import balance
from otexact.basis.potentials import HUGE
from otexact.compiled.arrays import ConstMatrix, Flags, Floats, Integers, Matrix
from otexact.compiled.lanes import WIDTH, at_most, first_lane, load, minimum, store
from otexact.compiled.roles import kernel, step
from otexact.costs.dense.scan import best_two_in_row, reduced_lanes
from otexact.costs.sampling import GOLDEN
from otexact.engine.simplex.pivoting import WORK_PER_CALL

_NONE = -1
# Indices into `Rods.state`.
ROW = 0
_SEARCH_START = 1
# Work is counted in arcs scanned. These scans are vectorised, so a call does more than the simplex.
_WORK_PER_CALL = 4 * WORK_PER_CALL
_ROD_WORK = 40  # the work of moving one rod
_BRANCH_SAVING = 8  # version B scans about this many times fewer arcs than version A


class Rods(NamedTuple):
    """A forest in triply linked form, over the rows, the columns, and the stops P and Q.

    P holds the columns down and roots the fixed tree. Q holds the row being dropped.
    """

    costs: ConstMatrix
    weight: Floats
    u: Floats
    v: Floats
    parent: Integers
    eldest: Integers
    younger: Integers
    force: Floats  # on the link to the parent
    moving: Integers  # scratch: the moving tree, parents first
    fixed_v: Floats  # scratch: v, with -inf at the moving columns
    held_v: Floats  # v, with -inf at the columns that no longer press on P
    state: Integers  # the row being dropped, and where version A's search starts


class Branches(NamedTuple):
    """Version B: `nearest[i, j]` is the least cost - u of a row below row i, plus u[i].

    A branch moves as one, so that stays true until its shape changes, which makes it stale.
    """

    nearest: Matrix
    is_stale: Flags


@step
def _link(rods: Rods, child: int, parent: int, force: float) -> None:
    rods.parent[child], rods.force[child] = parent, force
    rods.younger[child], rods.eldest[parent] = rods.eldest[parent], child


@step
def _unlink(rods: Rods, child: int) -> None:
    parent = rods.parent[child]
    elder = rods.eldest[parent]
    if elder == child:
        rods.eldest[parent] = rods.younger[child]
        return
    while rods.younger[elder] != child:
        elder = rods.younger[elder]
    rods.younger[elder] = rods.younger[child]


@step
def _list_below(rods: Rods, top: int) -> int:
    """Write `top` and all that hangs from it to `rods.moving`, and count them."""
    rods.moving[0], count, at = top, 1, 0
    while at < count:
        child = rods.eldest[rods.moving[at]]
        while child != _NONE:
            rods.moving[count] = child
            count += 1
            child = rods.younger[child]
        at += 1
    return count


@step
def _touching(rods: Rods, row: int, v: Floats, first_column: int) -> int:
    """The first column from `first_column` on, going round, at distance zero from `row`."""
    padded = (len(v) + WIDTH - 1) // WIDTH * WIDTH
    for offset in range(first_column // WIDTH * WIDTH, first_column + padded, WIDTH):
        start = offset if offset < padded else offset - padded
        touching = at_most(reduced_lanes(rods.costs[row], v, start), rods.u[row])
        if touching:
            return start + first_lane(touching)
    return _NONE


@step
def _search_all(rods: Rods, count: int) -> tuple[int, int, float]:
    """Version A: the closest moving row and fixed column. A distance of zero ends the search."""
    sources, sinks = rods.costs.shape
    rank = (rods.state[_SEARCH_START] + int(GOLDEN * sources * sinks)) % (sources * sinks)
    rods.state[_SEARCH_START] = rank
    first = rank // sinks * count // sources
    best_row, best_column, distance = _NONE, _NONE, np.inf
    # The choice among contacts is free, and one with a column that presses on P gains the most.
    for turn in range(2 * count):
        row = rods.moving[(first + turn) % count]
        if row >= sources:
            continue
        column = _touching(rods, row, rods.held_v if turn < count else rods.fixed_v, rank % sinks)
        if column != _NONE:
            return row, column, 0.0
        if turn >= count:
            column, least, _ = best_two_in_row(rods.costs[row], rods.fixed_v)
            if least - rods.u[row] < distance:
                best_row, best_column, distance = row, column, least - rods.u[row]
    return best_row, best_column, distance


@step
def _renew_branch(rods: Rods, branches: Branches, row: int) -> None:
    nearest = branches.nearest[row]
    for start in range(0, len(nearest), WIDTH):
        store(nearest, start, load(rods.costs[row], start, 0.0))
    daughter = rods.eldest[row]
    while daughter != _NONE:
        son = rods.eldest[daughter]
        while son != _NONE:
            for start in range(0, len(nearest), WIDTH):
                below = load(branches.nearest[son], start, 0.0) + (rods.u[row] - rods.u[son])
                store(nearest, start, minimum(below, load(nearest, start, 0.0)))
            son = rods.younger[son]
        daughter = rods.younger[daughter]
    branches.is_stale[row] = False


@step
def _search_branches(rods: Rods, branches: Branches, count: int) -> tuple[int, int, float]:
    """Version B: the top branch knows the closest column, and its row is then looked up."""
    sources, top = len(rods.u), rods.moving[0]
    for at in range(count - 1, -1, -1):
        if rods.moving[at] < sources and branches.is_stale[rods.moving[at]]:
            _renew_branch(rods, branches, rods.moving[at])
    column, _, _ = best_two_in_row(branches.nearest[top], rods.fixed_v)
    row, deeper = _NONE, top
    while deeper != row:
        row = deeper
        least = rods.costs[row, column] - rods.u[row]
        daughter = rods.eldest[row]
        while daughter != _NONE:
            son = rods.eldest[daughter]
            while son != _NONE:
                if branches.nearest[son, column] - rods.u[son] < least:
                    deeper, least = son, branches.nearest[son, column] - rods.u[son]
                son = rods.younger[son]
            daughter = rods.younger[daughter]
    return row, column, rods.costs[row, column] - rods.u[row] - rods.fixed_v[column]


@step
def _weakest_link(rods: Rods, node: int, weakest: int) -> int:
    """The lower end of the weakest of `weakest` and every other link from `node` to its stop."""
    while node < len(rods.weight):
        if weakest == _NONE or rods.force[node] <= rods.force[weakest]:
            weakest = node
        node = rods.parent[rods.parent[node]]
    return weakest


@step
def _shift_force(rods: Rods, branches: Branches, node: int, amount: float) -> None:
    while node < len(rods.weight):
        rods.force[node] -= amount
        branches.is_stale[node] = True
        if rods.parent[node] == len(rods.weight) and rods.force[node] == 0:
            rods.held_v[node - len(rods.u)] = -np.inf
        node, amount = rods.parent[node], -amount


@step
def _capture(rods: Rods, branches: Branches, row: int, column: int) -> None:
    """Make the contact, readjust the forces along the main path, and break its weakest link."""
    # A tie breaks nearest to Q, which ends the row's descent as soon as it can end.
    broken = _weakest_link(rods, row, _weakest_link(rods, column, _NONE))
    force = rods.force[broken]
    _shift_force(rods, branches, row, force)
    _shift_force(rods, branches, column, force)
    node, parent = (row, column) if broken < len(rods.u) else (column, row)
    while parent != broken:
        above, above_force = rods.parent[node], rods.force[node]
        _unlink(rods, node)
        _link(rods, node, parent, force)
        node, parent, force = above, node, above_force


@kernel
def drop_rows(rods: Rods, branches: Branches, budget: int) -> int:
    """Run cycles for a while, and count them."""
    (sources, sinks), q_stop = rods.costs.shape, len(rods.weight) + 1
    cycles = work = 0
    while rods.state[ROW] < sources and cycles < budget and work < _WORK_PER_CALL:
        top = rods.state[ROW]
        if rods.parent[top] == _NONE:
            _link(rods, top, q_stop, rods.weight[top])
            rods.u[top] = min(best_two_in_row(rods.costs[top], rods.v)[1], HUGE)
        count = _list_below(rods, top)
        for node in rods.moving[:count]:
            if node >= sources:
                rods.fixed_v[node - sources] = -np.inf
        has_branches = len(branches.nearest) > 0
        if has_branches:
            row, column, distance = _search_branches(rods, branches, count)
        else:
            row, column, distance = _search_all(rods, count)
        descent = distance if distance < np.inf else 0.0
        for node in rods.moving[:count]:
            if node < sources:
                rods.u[node] += descent
            else:
                rods.v[node - sources] -= descent
                rods.fixed_v[node - sources] = rods.v[node - sources]
        if not distance < np.inf:
            # Nothing is left to touch: the row holds only rounding, or mass that has no place.
            rods.state[ROW] = sources
            break
        _capture(rods, branches, row, sources + column)
        rods.state[ROW] += rods.parent[top] != q_stop
        cycles += 1
        work += sinks + count * (_ROD_WORK + (sinks // _BRANCH_SAVING if has_branches else sinks))
    return cycles


@kernel
def _hold_columns(rods: Rods) -> None:
    for column in range(len(rods.u), len(rods.weight)):
        _link(rods, column, len(rods.weight), rods.weight[column])


@kernel
def links_from_leaves(rods: Rods) -> Integers:
    """The lower ends of the fixed tree's links between rods, children first."""
    count = _list_below(rods, len(rods.weight))
    nodes = rods.moving[count - 1 : 0 : -1]
    return nodes[rods.parent[nodes] < len(rods.weight)]


def assemble(costs: Floats, a: Floats, b: Floats, v: Floats) -> Rods:
    weight = np.concatenate((a, b))
    balance(weight, len(costs))
    parent, eldest, younger, moving = np.full((4, len(weight) + 2), _NONE)
    parent[-2:] = len(weight), len(weight) + 1
    force, state = np.zeros(len(weight)), np.zeros(2, np.int64)
    rods = Rods(
        costs, weight, np.zeros(len(costs)), v, parent, eldest, younger, force, moving,
        fixed_v=v.copy(), held_v=v.copy(), state=state,
    )  # fmt: skip
    _hold_columns(rods)
    return rods
