"""Kernels for the Gromov-Wasserstein descent between two square matrices."""

import numpy as np

from otexact.compiled.arrays import ConstFloats, ConstMatrix, Floats, Integers, Matrix
from otexact.compiled.roles import kernel
from otexact.engine.plan import Plan

# The transpose is read in blocks of this side, which stay in the cache.
_BLOCK_SIDE = 32
# Two masses that differ by less than this share are equal up to rounding.
_MASS_ROUNDING = 2.0**-44


@kernel
def symmetrise(
    matrix: ConstMatrix, weights: ConstFloats, factor: float, symmetric: Matrix, squares: Floats
) -> tuple[float, float]:
    """Write `factor * (M + M.T)`, and add `(M**2 + M.T**2) @ weights` to `squares`.

    Returns the squared norms of M, the `matrix`, and of `M - M.T`.
    """
    size, whole, asymmetry = len(matrix), 0.0, 0.0
    for top in range(0, size, _BLOCK_SIDE):
        for left in range(0, size, _BLOCK_SIDE):
            for row in range(top, min(top + _BLOCK_SIDE, size)):
                total = 0.0
                for column in range(left, min(left + _BLOCK_SIDE, size)):
                    entry, mirrored = matrix[row, column], matrix[column, row]
                    symmetric[row, column] = factor * (entry + mirrored)
                    total += (entry * entry + mirrored * mirrored) * weights[column]
                    whole += entry * entry
                    asymmetry += (entry - mirrored) ** 2
                squares[row] += total
    return whole, asymmetry


@kernel
def replace_vertex(vertex: Plan, dense: Matrix, changed: Integers, change: Plan) -> tuple[int, int]:
    """Overwrite the plan `dense` with `vertex`. It is all zero, or has the same row sums.

    Writes the rows that differ to `changed`, and the difference to `change`, whose rows are indices
    into `changed`. Returns the number of each.
    """
    place, rows, arcs = np.full(len(dense), -1), 0, 0
    for arc in range(len(vertex.mass)):
        row, mass = vertex.rows[arc], vertex.mass[arc]
        if place[row] < 0 and abs(dense[row, vertex.columns[arc]] - mass) > _MASS_ROUNDING * mass:
            place[row], changed[rows], rows = rows, row, rows + 1
    for row in changed[:rows]:
        for column in range(dense.shape[1]):
            if dense[row, column]:
                change.rows[arcs], change.columns[arcs] = place[row], column
                change.mass[arcs], dense[row, column], arcs = -dense[row, column], 0.0, arcs + 1
    for arc in range(len(vertex.mass)):
        row, column = vertex.rows[arc], vertex.columns[arc]
        if place[row] >= 0:
            change.rows[arcs], change.columns[arcs] = place[row], column
            change.mass[arcs] = dense[row, column] = vertex.mass[arc]
            arcs += 1
    return rows, arcs


@kernel
def cost_of(plan: Plan, matrix: ConstMatrix) -> float:
    total = 0.0
    for arc in range(len(plan.mass)):
        total += plan.mass[arc] * matrix[plan.rows[arc], plan.columns[arc]]
    return total


@kernel
def loss_at_columns(C1: ConstMatrix, C2: ConstMatrix, plan: Plan, first: int, stop: int) -> float:
    """The part of sum((C1[i, k] - C2[j, l])^2 * G[i, j] * G[k, l]) with j from `first` to `stop`.

    Row k of the plan G gives C2[j, l] a mean and a variance. Both are taken about one of its own
    entries, and only squares are added up, so nothing cancels.
    """
    rows, columns, mass = plan
    weight, base, mean = np.zeros(len(C1)), np.zeros(len(C1)), np.zeros(len(C1))
    for arc in range(len(mass)):
        weight[rows[arc]] += mass[arc]
    total = 0.0
    for column in range(first, stop):
        entries, variance = C2[column], 0.0
        for arc in range(len(mass)):
            base[rows[arc]], mean[rows[arc]] = entries[columns[arc]], 0.0
        for arc in range(len(mass)):
            row = rows[arc]
            mean[row] += mass[arc] / weight[row] * (entries[columns[arc]] - base[row])
        for arc in range(len(mass)):
            variance += mass[arc] * (entries[columns[arc]] - base[rows[arc]] - mean[rows[arc]]) ** 2
        for arc in range(len(mass)):
            if columns[arc] == column:
                misfit = variance
                for row in range(len(C1)):
                    misfit += weight[row] * (C1[rows[arc], row] - base[row] - mean[row]) ** 2
                total += mass[arc] * misfit
    return total
