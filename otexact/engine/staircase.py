"""The *staircase*: the basis of the north-west corner rule, which keeps both sides in order.

It has m + n - 1 steps, some without mass. Step k joins the source `rows[k]` to the sink `k -
rows[k]`. It is optimal on a line under a convex cost.
"""

from typing import NamedTuple

import numpy as np

from otexact.basis.masses import balance
from otexact.compiled.arrays import Floats, Integers, unsigned
from otexact.compiled.roles import kernel, step
from otexact.engine.plan import Plan

# A remainder below this share of a node's mass is rounding.
_ROUNDING = 2.0**-46


class Steps(NamedTuple):
    rows: Integers
    mass: Floats


@step
def _ship(
    a: Floats, b: Floats, steps: Steps, stop: int, last: int, direction: int
) -> tuple[int, float]:
    """Fill the steps from one end up to the source `stop`, going no further than the sink `last`.

    `direction` is 1 from the first end, and -1 from the last. Returns the sink that is reached, and
    its remaining demand.
    """
    row, column = (0, 0) if direction > 0 else (len(a) - 1, len(b) - 1)
    supply, demand = a[row], b[column]
    while row != stop:
        ends_row = supply <= demand or column == last
        amount = supply if ends_row else demand
        is_real = amount > _ROUNDING * min(a[unsigned(row)], b[unsigned(column)])
        steps.rows[unsigned(row + column)] = row
        steps.mass[unsigned(row + column)] = amount if is_real else 0.0
        row += direction if ends_row else 0
        column += 0 if ends_row else direction
        supply = a[unsigned(row)] if ends_row else supply - amount
        demand = demand - amount if ends_row else b[unsigned(column)]
    return column, demand if demand > _ROUNDING * b[column] else 0.0


@kernel
def fill_staircase(mass: Floats, sources: int, steps: Steps) -> None:
    """Write the steps for the positive weights `mass`, sources first. Overwrites `mass`.

    The steps are built from both ends towards the heaviest source, which absorbs the rounding.
    """
    unit, a, b = balance(mass, sources), mass[:sources], mass[sources:]
    heaviest = 0
    for row in range(sources):
        heaviest = row if a[row] > a[heaviest] else heaviest
    first, first_need = _ship(a, b, steps, heaviest, len(b) - 1, 1)
    last, last_need = _ship(a, b, steps, heaviest, first, -1)
    for column in range(first, last + 1):
        steps.rows[heaviest + column], steps.mass[heaviest + column] = heaviest, b[column]
    steps.mass[heaviest + first] = first_need
    steps.mass[heaviest + last] = last_need if last > first else a[heaviest]
    for at in range(len(mass) - 1):
        steps.mass[at] *= unit


@step
def _tighten_next(rows: Integers, costs: Floats, known: int, at: int, u: Floats, v: Floats) -> None:
    rise = costs[at] - costs[known]
    if rows[at] != rows[known]:
        u[rows[at]] = u[rows[known]] + rise
    else:
        v[at - rows[at]] = v[known - rows[at]] + rise


@kernel
def write_step_potentials(steps: Steps, costs: Floats, u: Floats, v: Floats) -> None:
    """Write the potentials under which every step is tight, given each step's cost.

    They are computed outwards from the heaviest step, so that a distant outlier rounds only its own
    potential.
    """
    rows, first = steps.rows, 0
    for at in range(len(costs)):
        first = at if steps.mass[at] > steps.mass[first] else first
    u[rows[first]], v[first - rows[first]] = 0.0, costs[first]
    for at in range(first + 1, len(costs)):
        _tighten_next(rows, costs, at - 1, at, u, v)
    for at in range(first - 1, -1, -1):
        _tighten_next(rows, costs, at + 1, at, u, v)


def staircase(a: Floats, b: Floats) -> Plan:
    """All the steps between positive weights."""
    count = len(a) + len(b) - 1
    steps = Steps(np.empty(count, np.int64), np.empty(count))
    fill_staircase(np.concatenate((a, b)), len(a), steps)
    return Plan(steps.rows, np.arange(count) - steps.rows, steps.mass)


def monotone_plan(a: Floats, b: Floats) -> Plan:
    """The steps that carry mass, between weights that may be zero."""
    rows, columns = np.flatnonzero(a), np.flatnonzero(b)
    steps = staircase(a[rows], b[columns])
    used = steps.take(steps.mass > 0)
    return Plan(rows[used.rows], columns[used.columns], used.mass)
