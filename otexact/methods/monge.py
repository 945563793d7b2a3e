"""Recognise a cost that is Monge once its rows and columns are sorted, such as that on a line.

The staircase in that order is then optimal. Only a sample is checked here, and the pricing that
follows is the proof.
"""

import numpy as np

from otexact.basis.arcs import arcs_between
from otexact.compiled.arrays import ConstRealMatrix, Floats, Integers
from otexact.compiled.roles import kernel
from otexact.costs.sampling import even_sample
from otexact.engine.problem import Problem, Start
from otexact.engine.staircase import Steps, staircase, write_step_potentials
from otexact.routes import GaveWay

# This many rows are checked: first on as many columns, and then on all columns.
_PROBED_ROWS = 12
# A Monge inequality may fail by this share of the largest cost.
_ROUNDING = 1e-12
# The size of a tie-breaker, relative to the keys that it sorts.
_TIE_BREAKER = 1e-9
# Beyond this, differences of costs could overflow.
_MAX_COST = 1e280


def ordered_start(problem: Problem) -> Start:
    """The staircase and its potentials. Gives way unless the cost seems Monge in some order."""
    cost, (m, n) = problem.cost, problem.cost.shape
    probed = even_sample(m, _PROBED_ROWS)
    if _count_crossings(cost.submatrix(probed, even_sample(n, _PROBED_ROWS))):
        raise GaveWay
    if (columns := _monge_order(cost.submatrix(probed, np.arange(n)))) is None:
        raise GaveWay
    ends = cost.submatrix(np.arange(m), columns[[0, -1]]).astype(np.float64)
    if not np.abs(ends).max() < _MAX_COST:
        raise GaveWay
    return _staircase_start(problem, _order_between(*ends.T), columns)


@kernel
def _count_crossings(probe: ConstRealMatrix) -> int:
    """In a Monge matrix, the difference of two rows ranks the columns as any other does, or in
    reverse. Count the pairs of rows that agree with the pair before in neither way."""
    crossings, noise = 0, 0.0
    for row in range(len(probe)):
        for cost in probe[row]:
            noise = max(noise, _ROUNDING * abs(cost))
    for row in range(2, len(probe)):
        alike = opposed = 0
        for column in range(1, probe.shape[1]):
            before = probe[row - 2, column] - probe[row - 2, column - 1]
            middle = probe[row - 1, column] - probe[row - 1, column - 1]
            after = probe[row, column] - probe[row, column - 1]
            if min(abs(middle - before), abs(after - middle)) > noise:
                alike += (middle > before) == (after > middle)
                opposed += (middle > before) != (after > middle)
        crossings += min(alike, opposed) > 0
    return crossings


def _order_between(first: Floats, last: Floats) -> Integers:
    """The order of the columns, from their costs in the first row and in the last."""
    keys = first - last
    keys -= (keys.min() + keys.max()) / 2
    # On a line, distances give equal keys to all columns beyond either row. The far ones go last.
    sizes = np.abs(first + last)
    return np.argsort(keys * (1 + _TIE_BREAKER * sizes / (sizes.max() or 1.0)))


def _monge_order(costs: Floats) -> Integers | None:
    """An order of the columns in which `costs` is Monge, if one is found."""
    costs, largest = costs.astype(np.float64), float(np.abs(costs).max())
    if not largest < _MAX_COST:
        return None
    first = np.ptp(costs - costs[0], axis=1).argmax()
    last = np.ptp(costs - costs[first], axis=1).argmax()
    columns = _order_between(costs[first], costs[last])
    rows = _order_between(costs[:, columns[0]], costs[:, columns[-1]])
    excess = np.diff(np.diff(costs[rows], axis=0)[:, columns], axis=1)
    return columns if excess.max(initial=0.0) <= _ROUNDING * largest else None


def _staircase_start(problem: Problem, rows: Integers, columns: Integers) -> Start:
    steps = staircase(problem.a[rows], problem.b[columns])
    sources, sinks = rows[steps.rows], columns[steps.columns]
    costs = problem.cost.values(sources, sinks)
    if not np.abs(costs).max() < _MAX_COST:
        raise GaveWay
    u = np.empty(len(rows))
    in_order = np.empty(len(columns))
    v = np.empty(len(columns))
    write_step_potentials(Steps(steps.rows, steps.mass), costs, u, in_order)
    v[columns] = in_order
    # Filled from both ends, the steps leave their rounding to the heaviest.
    heaviest = steps.mass.argmax()
    order = np.r_[:heaviest, len(costs) - 1 : heaviest - 1 : -1]
    return Start(v, sources[order], sinks[order], arcs_between(sources, sinks, costs, len(rows)))
