"""Chosen rows and columns of a matrix, such as the bins that sparse histograms use."""

from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import (
    ConstIntegers,
    ConstRealMatrix,
    Floats,
    Integers,
    RealMatrix,
    unsigned,
)
from otexact.compiled.lanes import WIDTH, load, prefetch, store
from otexact.compiled.roles import kernel, step
from otexact.costs.dense.scan import READ_AHEAD

_UNSEEN = -1
# Shorter runs of consecutive columns are copied one entry at a time. Affects only speed.
_MIN_RUN_LENGTH = 6


class Selections(NamedTuple):
    """Item k has `size[k]` of the `bins`, from `first[k]` on. Items may share their entries."""

    bins: ConstIntegers
    first: ConstIntegers
    size: ConstIntegers

    def take(self, items: Integers) -> "Selections":
        return Selections(self.bins, self.first[items], self.size[items])


@kernel
def _renumber(bins: ConstIntegers, places: Integers, used: Integers) -> int:
    slots = 1
    while slots < 2 * len(bins):
        slots *= 2
    table, count = np.full(slots, _UNSEEN, np.int32), 0
    for at in range(len(bins)):
        slot = bins[at] * 0x9E3779B1 >> 8 & (slots - 1)
        while table[slot] != _UNSEEN and used[table[slot]] != bins[at]:
            slot = (slot + 1) & (slots - 1)
        if table[slot] == _UNSEEN:
            table[slot], used[count], count = count, bins[at], count + 1
        places[at] = table[slot]
    return count


def renumbered(bins: Integers) -> tuple[Integers, Integers]:
    """The distinct bins, and the place of each of `bins` among them. `np.unique` would sort."""
    used, places = np.empty((2, len(bins)), np.int64)
    return used[: _renumber(bins, places, used)], places


@step
def _gather_row(row: Floats, columns: ConstIntegers, part: Floats) -> None:
    for at in range(len(columns)):
        part[at] = row[unsigned(columns[at])]


@step
def _copy_runs(row: Floats, columns: ConstIntegers, starts: Integers, part: Floats) -> None:
    """Copy each run of consecutive columns in whole vectors. The next run overwrites the excess."""
    for run in range(len(starts) - 1):
        shift = columns[starts[run]] - starts[run]
        for at in range(starts[run], starts[run + 1], WIDTH):
            prefetch(row, at + shift + READ_AHEAD)
            store(part, at, load(row, at + shift, 0.0))


@kernel
def gather_submatrix(
    matrix: ConstRealMatrix, rows: ConstIntegers, columns: ConstIntegers, part: RealMatrix
) -> None:
    starts, runs = np.empty(len(columns) + 1, np.int64), 0
    for at in range(len(columns)):
        starts[runs] = at
        runs += at == 0 or columns[at] != columns[at - 1] + 1
    starts[runs] = len(columns)
    for at in range(len(rows)):
        if _MIN_RUN_LENGTH * runs < len(columns):
            _copy_runs(matrix[rows[at]], columns, starts[: runs + 1], part[at])
        else:
            _gather_row(matrix[rows[at]], columns, part[at])


@kernel
def gather_stack(
    matrix: ConstRealMatrix,
    rows: Selections,
    columns: Selections,
    part: tuple[int, int],
    costs: Floats,
) -> None:
    """Write the submatrices of the items in the range `part`, one after another."""
    for item in range(*part):
        own = columns.bins[columns.first[item] :][: columns.size[item]]
        for row in rows.bins[rows.first[item] :][: rows.size[item]]:
            _gather_row(matrix[row], own, costs)
            costs = costs[len(own) :]
