"""Reduce a tall problem to its doubtful rows, and one pooled row for each column.

A row's *gap* is how far its second least `cost - v` lies above the least. It is *sure* of its best
column if the gap is large, and otherwise *doubtful*. A column's sure rows are pooled into one,
which may go to another column at the least extra cost of any of them. That can only lower the
optimum. So an optimal plan that moves no pooled mass is optimal for the whole problem, however poor
`v` was.

Doubtful rows that have the same costs in their nearly best columns are merged likewise, at the
least of their costs. That keeps the problem small where many rows tie.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from otexact.basis.masses import group_totals
from otexact.basis.potentials import two_sum
from otexact.compiled.arrays import ConstFloats, ConstRealMatrix, Floats, Integers, Matrix
from otexact.compiled.lanes import (
    WIDTH,
    at_most,
    count_lanes,
    load,
    load_whole,
    minimum,
    prefetch,
    store,
)
from otexact.compiled.roles import kernel
from otexact.compiled.threads import checkpoint, map_on_threads
from otexact.costs.dense.scan import READ_AHEAD, least_in_row, reduced_lanes
from otexact.costs.duplicates import first_occurrences, hash_of
from otexact.engine.plan import Plan
from otexact.engine.problem import Solution
from otexact.engine.reductions.duplicates import split_sources
from otexact.methods.lopsided.tall import Tall, best_in_row, in_whole_vectors

# The column of a doubtful row.
_DOUBTFUL = -1
# A flow below this share of the weights of both its ends is rounding.
_MAX_ROUNDED_FLOW = 2.0**-44
# A pool's moves are made cheaper by this share of its constant, so that rounding hides none.
_OFFSET_ROUNDING = 2.0**-44

# Affects only speed.
_ENTRIES_PER_BLOCK = 2**20


class _Pools(NamedTuple):
    """For each column, the rows that are sure of it. Both are padded to whole vectors."""

    mass: Floats
    #: [j, l] is the least extra cost of sending one of the column j's rows to l instead.
    extra_costs: Matrix


class _Choices(NamedTuple):
    """For each row, its best column and that arc's cost; or _DOUBTFUL and zero."""

    columns: Integers
    costs: Floats


@kernel
def _pool_block(
    costs: ConstRealMatrix,
    a: ConstFloats,
    v: Floats,
    max_gap: float,
    choices: _Choices,
    pools: _Pools,
) -> None:
    losses = np.zeros(len(v))
    for at in range(len(costs)):
        row = costs[at]
        prefetch(row, READ_AHEAD)
        best, rivals = best_in_row(row, v), -1
        own, extra = np.float64(row[best]), pools.extra_costs[best]
        for start in range(0, len(row), WIDTH):
            rivals += count_lanes(at_most(reduced_lanes(row, v, start), own - v[best] + max_gap))
        if rivals:
            choices.columns[at], choices.costs[at] = _DOUBTFUL, 0.0
            continue
        for start in range(0, len(row), WIDTH):
            store(extra, start, minimum(load(row, start, np.inf) - own, load_whole(extra, start)))
        pools.mass[best], lost = two_sum(pools.mass[best], a[at])
        losses[best] += lost
        choices.columns[at], choices.costs[at] = best, own
    for column in range(len(v)):
        pools.mass[column] += losses[column]


def _pool(tall: Tall, v: Floats, max_gap: float, choices: _Choices, threads: int) -> _Pools:
    (m, n), v = tall.costs.shape, in_whole_vectors(v)
    height = _ENTRIES_PER_BLOCK // n

    def pool_from(first: int) -> _Pools:
        checkpoint()
        part, pools = (
            slice(first, min(first + height, m)),
            _Pools(np.zeros(len(v)), np.full((n, len(v)), np.inf)),
        )
        own = _Choices(choices.columns[part], choices.costs[part])
        _pool_block(tall.costs[part], tall.a[part], v, max_gap, own, pools)
        return pools

    masses, extra_costs = zip(*map_on_threads(pool_from, range(0, m, height), threads), strict=True)
    mass = np.array(list(map(math.fsum, np.transpose(masses)[:n].tolist())))
    return _Pools(mass, functools.reduce(np.minimum, extra_costs)[:, :n])


@kernel
def _merge_alike(
    costs: ConstRealMatrix, rows: Integers, v: Floats, max_gap: float, merged: Matrix
) -> Integers:
    """Number the groups of `rows` that have the same costs within `max_gap` of their best, and
    return each row's. Writes each group's least costs."""
    keys = np.zeros(len(rows), np.int64)
    for at in range(len(rows)):
        row = costs[rows[at]]
        reach = least_in_row(row, v) + max_gap
        for column in range(len(row)):
            keys[at] += hash_of(row[column], column) * (row[column] - v[column] <= reach)
    groups, count = first_occurrences(keys), 0
    for at in range(len(rows)):
        is_new = groups[at] == at
        groups[at], count = count if is_new else groups[groups[at]], count + is_new
        least = merged[groups[at]]
        for start in range(0, len(v), WIDTH):
            own = load(costs[rows[at]], start, np.inf)
            store(least, start, own if is_new else minimum(own, load(least, start, np.inf)))
    return groups


class Pooling:
    """`small` has the groups of rows whose gap is at most `max_gap`, and then the pooled rows."""

    def __init__(self, tall: Tall, v: Floats, max_gap: float, threads: int) -> None:
        self._tall, m = tall, len(tall.a)
        self._choices = _Choices(np.empty(m, np.int64), np.empty(m))
        mass, extra_costs = _pool(tall, v, max_gap, self._choices, threads)
        self._doubtful = doubtful = np.flatnonzero(self._choices.columns == _DOUBTFUL)
        self._pooled = pooled = np.flatnonzero(mass)
        merged = np.empty((len(doubtful), len(v)))
        self._groups = groups = _merge_alike(tall.costs, doubtful, v, max_gap, merged)
        self._count = count = int(groups.max(initial=-1)) + 1
        # A solver distrusts potentials that are far larger than its plan's costs. Adding a constant
        # to each pooled row avoids that, and changes no plan.
        extra_costs += np.abs(v)[:, None] * (1 - _OFFSET_ROUNDING)
        np.fill_diagonal(extra_costs, np.abs(v))
        costs = np.concatenate((merged[:count], extra_costs[pooled]))
        a = np.append(group_totals(groups, tall.a[doubtful])[:count], mass[pooled])
        self.small = Tall(costs, a, tall.b)

    def _moves_a_pool(self, plan: Plan) -> bool:
        rows, columns, mass = plan.take(plan.rows >= self._count)
        has_moved = columns != self._pooled[rows - self._count]
        lighter = np.minimum(self.small.a[rows], self.small.b[columns])
        return bool((has_moved & (mass > _MAX_ROUNDED_FLOW * lighter)).any())

    def expanded(self, small: Solution) -> Solution | None:
        """The solution of the whole problem; None if it would cost more than that of `small`."""
        if self._moves_a_pool(small.plan):
            return None
        a, u, doubtful, groups = self._tall.a, self._choices.costs, self._doubtful, self._groups
        own = small.plan.take(small.plan.rows < self._count)
        if self._count < len(doubtful):
            own = split_sources(own, groups, a[doubtful], is_whole=False)
        costs = self._tall.costs[doubtful[own.rows], own.columns]
        if (costs > self.small.costs[groups[own.rows], own.columns]).any():
            return None
        value = float(a @ u + own.mass @ costs)
        size = len(a) - len(doubtful) + len(own.mass)
        plan = Plan(np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size))
        _list_sure_rows(self._choices, a, small.v, plan)
        rest = slice(len(a) - len(doubtful), None)
        plan.rows[rest], plan.columns[rest], plan.mass[rest] = doubtful[own.rows], *own[1:]
        u[doubtful] = small.u[groups]
        return Solution(plan, value, u, small.v)


@kernel
def _list_sure_rows(choices: _Choices, a: ConstFloats, v: ConstFloats, plan: Plan) -> None:
    """Write their arcs, and turn their costs into their potentials."""
    count = 0
    for row in range(len(a)):
        column = choices.columns[row]
        if column != _DOUBTFUL:
            plan.rows[count], plan.columns[count], plan.mass[count] = row, column, a[row]
            choices.costs[row] -= v[column]
            count += 1
