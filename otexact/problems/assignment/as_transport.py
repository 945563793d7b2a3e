"""An assignment as a transport between unit weights. Its matrix is dense or CSR, of floats."""

import sys
from typing import Any

import numpy as np

from otexact.arrays.kinds import is_sparse
from otexact.arrays.sparse import entries_of, from_entries, stored_entries, with_entries
from otexact.compiled.arrays import Integers
from otexact.engine.flat_batch import Wanted
from otexact.errors import InfeasibleError, InvalidInputError
from otexact.geometry.reading import read_cost
from otexact.linear.batch import single_problem
from otexact.linear.dispatch import solve_all
from otexact.linear.options import DEFAULTS
from otexact.methods.choice import pads_to_square
from otexact.problems.assignment.gated import outweighing

# Sums of larger costs could overflow. Scaling them down by a power of two changes no digit.
_MAX_COST = 2.0**900
_SHRINK = 2.0**-124
# The first is SciPy's message.
_INFEASIBLE = "cost matrix is infeasible"
_INFEASIBLE_SPARSE = (
    f"{_INFEASIBLE}: an absent entry forbids its pair, and the stored ones cannot match the whole "
    "of the shorter side. Pass cost_limit to leave some unmatched"
)


def _largest_below(entries: np.ndarray, limit: float, least: float) -> float:
    most = float(entries.max())
    return most if most < limit else float(entries.max(where=entries < limit, initial=least))


def _in_range(entries: np.ndarray, least: float, pairs: int) -> np.ndarray:
    """Costs with the same best `pairs` pairs, of which no finite one is beyond `_MAX_COST`."""
    if least == np.inf:
        return entries
    most = _largest_below(entries, np.inf, least)
    if max(-least, most) <= _MAX_COST:
        return entries
    # `np.nan_to_num` writes the largest float for infinity.
    enough = outweighing(least, _largest_below(entries, most, least), pairs)
    if enough < most:
        entries, most = np.where(entries == most, enough, entries), enough
    return entries if max(-least, most) <= _MAX_COST else entries * _SHRINK


def _least_of(entries: np.ndarray) -> float:
    if not (least := float(entries.min(initial=np.inf))) > -np.inf:
        raise InvalidInputError("matrix contains invalid numeric entries")  # as in SciPy
    return least


def _is_constant(matrix: np.ndarray) -> bool:
    corner = matrix[0, 0]
    return bool(corner == matrix[-1, -1] and np.isfinite(corner) and (matrix == corner).all())


def match_in_full(costs: Any) -> tuple[Integers, Integers]:
    """The cheapest pairs that cover the shorter side, by ascending row."""
    m, n = costs.shape
    if not is_sparse(costs) and _is_constant(costs):
        return np.arange(min(m, n)), np.arange(min(m, n))  # as SciPy promises
    entries = entries_of(costs)
    costs = with_entries(costs, _in_range(entries, _least_of(entries), min(m, n)))
    if not is_sparse(costs) and pads_to_square(m, n):
        costs = np.pad(costs, ((0, max(n - m, 0)), (0, max(m - n, 0))))
    a, b = map(np.ones, costs.shape)
    options = DEFAULTS if len(a) == len(b) else DEFAULTS._replace(mass="min")
    batch = single_problem(read_cost(costs, "cost_matrix"), a, b, options)
    try:
        plan = solve_all(batch, Wanted(plans=True)).plan(0)
    except InfeasibleError as error:
        raise InvalidInputError(_INFEASIBLE_SPARSE if is_sparse(costs) else _INFEASIBLE) from error
    rows, columns, _ = plan.take((plan.rows < m) & (plan.columns < n))
    order = rows.argsort()
    return rows[order], columns[order]


def gated(costs: Any, limit: float) -> Any:
    """Costs whose full matching contains the best one under `limit`.

    Its other pairs stand for unmatched rows, and all have one cost, the *gate*. In a dense matrix
    they are the pairs above the limit. A sparse one gets a further column for each row.
    """
    (m, n), entries = costs.shape, entries_of(costs).astype(np.float64, copy=False)
    least, is_allowed = _least_of(entries), entries <= min(limit, sys.float_info.max)
    gate = 0.0
    if is_allowed.any():
        if limit == np.inf:
            # The gate must outweigh every cost, and no float outweighs the largest ones.
            entries = _in_range(entries, least, min(m, n))
            least = _least_of(entries)
        most = float(entries.max(where=is_allowed, initial=least))
        gate = min(limit, outweighing(least, most, min(m, n)))
    if not is_sparse(costs):
        return np.where(is_allowed, entries, gate)
    rows, columns, _ = stored_entries(costs)
    return from_entries(
        (m, n + m),
        np.append(rows[is_allowed], np.arange(m)),
        np.append(columns[is_allowed], n + np.arange(m)),
        np.append(entries[is_allowed], np.full(m, gate)),
    )
