"""Write the solution of a small problem out, in the caller's numbering and without dummies."""

from typing import NamedTuple

import numpy as np

from otexact.basis.arcs import empty_arcs
from otexact.basis.masses import list_basis, total_of
from otexact.basis.tree import Tree, root_of
from otexact.compiled.arrays import ConstFloats, ConstMatrix, Floats
from otexact.compiled.roles import builder, step
from otexact.costs.dense.scan import least_in_row, lower_column_minima
from otexact.engine.flat_batch import Outputs, centre, remove_mean, shift
from otexact.engine.penalty import to_weight_gradients
from otexact.engine.reductions.total_variation import NOWHERE, Disposal
from otexact.methods.small.support import (
    LIGHTER_SIDE,
    Relaxation,
    Support,
    has_prices,
    is_full,
    is_soft,
)


class Item(NamedTuple):
    """A problem as the caller gave it, and how it maps to the tree's nodes."""

    costs: ConstMatrix
    a: ConstFloats
    b: ConstFloats
    relaxation: Relaxation
    support: Support
    disposal: Disposal
    is_cancelled: bool  # whether the nodes leave out the mass that stays in its bin


@step
def _merge_repeats(out: Outputs, first: int, stop: int) -> int:
    """Add up the masses of repeated arcs, and return where the remaining arcs end."""
    end = first
    for arc in range(first, stop):
        row, column, mass, at = out.rows[arc], out.columns[arc], out.mass[arc], first
        while at < end and (out.rows[at] != row or out.columns[at] != column):
            at += 1
        out.rows[at], out.columns[at] = row, column
        out.mass[at] = mass + (out.mass[at] if at < end else 0.0)
        end += at == end
    return end


@builder
def write_plan(tree: Tree, flow: Floats, item: Item, first: int, out: Outputs) -> int:
    """Write the plan to `out` from the arc `first` on, and return its number of arcs."""
    (m, n), bins, overfills = item.costs.shape, item.support.bins, item.disposal.overfills
    arcs, amounts = empty_arcs(len(bins)), np.empty(len(bins))
    end, may_repeat = first, False
    for arc in range(list_basis(tree, flow, 0.0, arcs, amounts)):
        row, column = bins[arcs.source[arc]], bins[arcs.sink[arc]]
        is_real = row < m and column < n
        if row == m:
            row = overfills[m + column] if column < n else NOWHERE
        elif column == n:
            column = overfills[row]
        if row != NOWHERE and column != NOWHERE:
            out.rows[end], out.columns[end], out.mass[end] = row, column, amounts[arc]
            end, may_repeat = end + 1, may_repeat or not is_real
    scale = total_of(item.a) / total_of(item.b) if item.is_cancelled else 0.0
    for at in range(m if item.is_cancelled else 0):
        out.rows[end], out.columns[end], out.mass[end] = at, at, min(item.a[at], scale * item.b[at])
        end += out.mass[end] > 0
    return (_merge_repeats(out, first, end) if may_repeat else end) - first


@step
def _potential_of(tree: Tree, node: int, origin: int) -> float:
    high, low = tree.potentials
    return (high[node] - high[origin]) + (low[node] - low[origin])


@step
def _origins(tree: Tree, relaxation: Relaxation) -> tuple[int, int]:
    """The nodes that u and v are measured from. Under total variation, each side's is the other
    side's dummy."""
    if is_soft(relaxation):
        return root_of(tree), root_of(tree)
    return (root_of(tree) - 1, tree.sources - 1) if has_prices(relaxation) else (0, 0)


@step
def top_potentials(tree: Tree, item: Item) -> tuple[float, float]:
    """The greatest u and the greatest v of the bins with mass."""
    (m, n), (sources, bins, _, _) = item.costs.shape, item.support
    top_u = top_v = -np.inf
    for node in range(sources - (bins[sources - 1] == m)):
        top_u = max(top_u, _potential_of(tree, node, 0))
    for node in range(sources, len(bins) - (bins[-1] == n)):
        top_v = max(top_v, -_potential_of(tree, node, 0))
    return top_u, top_v


@builder
def _ceilings(item: Item, top_u: float, top_v: float) -> Floats:
    """The most that each bin's potential may be if the bin is empty."""
    if has_prices(item.relaxation):
        return item.disposal.cost
    ceilings = np.empty(len(item.a) + len(item.b))
    for at in range(len(ceilings)):
        ceilings[at] = top_u if at < len(item.a) else top_v
    return ceilings


@step
def _fill_empty(known: Floats, minima: Floats, ceilings: Floats) -> None:
    """Give each empty bin, whose potential is -inf, its c-transform, capped at its ceiling."""
    largest = -np.inf
    for potential in known:
        largest = max(largest, potential)
    for at in range(len(known)):
        if known[at] == -np.inf:
            filled = min(minima[at], ceilings[at])
            known[at] = filled if filled < np.inf else largest


@builder
def _write_potentials(
    tree: Tree, item: Item, tops: tuple[float, float], jointly: bool, duals: Floats
) -> None:
    """Write u and then v. An empty bin's potential is feasible against all bins if `jointly`, and
    otherwise against those with mass."""
    costs, (m, n), (sources, bins, _, _) = item.costs, item.costs.shape, item.support
    u, v, known = duals[:m], duals[m:], 0
    origin_u, origin_v = _origins(tree, item.relaxation)
    for at in range(m + n):
        duals[at] = -np.inf
    for node in range(sources - (bins[sources - 1] == m)):
        u[bins[node]], known = _potential_of(tree, node, origin_u), known + 1
    for node in range(sources, len(bins) - (bins[-1] == n)):
        v[bins[node]], known = -_potential_of(tree, node, origin_v), known + 1
    if known == m + n:
        return
    ceilings, minima, with_mass = _ceilings(item, *tops), np.full(m + n, np.inf), v.copy()
    lower_column_minima(costs, u, minima[m:])
    _fill_empty(v, minima[m:], ceilings[m:])
    # Under a metric, the c-transforms are also the potentials of the mass that was cancelled.
    for column in range(n):
        with_mass[column] = v[column] if item.b[column] > 0 else with_mass[column]
    for row in range(m):
        if u[row] == -np.inf:
            minima[row] = least_in_row(costs[row], v if jointly else with_mass)
    _fill_empty(u, minima[:m], ceilings[:m])


@builder
def write_potentials(tree: Tree, item: Item, potentials: Floats) -> None:
    """Write u and then v, as `engine.duals.all_potentials` defines them."""
    tops = (np.inf, np.inf) if is_full(item.relaxation) else top_potentials(tree, item)
    _write_potentials(tree, item, tops, True, potentials)
    if not has_prices(item.relaxation):
        centre(potentials[: len(item.a)], potentials[len(item.a) :], item.a, item.b)


@builder
def write_gradients(tree: Tree, item: Item, gradients: Floats) -> None:
    """Write those by a and then those by b, as `engine.duals.weight_gradients` defines them."""
    relaxation, by_a, by_b = item.relaxation, gradients[: len(item.a)], gradients[len(item.a) :]
    top_u, top_v = (np.inf, np.inf) if is_full(relaxation) else top_potentials(tree, item)
    tops, shifts = (top_u, top_v), (-top_u, -top_v)
    if relaxation.mass == LIGHTER_SIDE and total_of(item.a) <= total_of(item.b):
        tops, shifts = (np.inf, top_v), (top_v, -top_v)
    elif relaxation.mass == LIGHTER_SIDE:
        tops, shifts = (top_u, np.inf), (-top_u, top_u)
    _write_potentials(tree, item, tops, False, gradients)
    if is_full(relaxation):
        remove_mean(by_a)
        remove_mean(by_b)
    elif has_prices(relaxation):
        kind, price_a, price_b = relaxation.penalty
        to_weight_gradients(kind, price_a, by_a)
        to_weight_gradients(kind, price_b, by_b)
    else:
        shift(by_a, shifts[0])
        shift(by_b, shifts[1])
