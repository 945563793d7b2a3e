"""The values of a solved batch, tied to whichever of its inputs are tracked."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from otexact.compiled.arrays import Integers
from otexact.engine.flat_batch import ranges, write_dense
from otexact.engine.problem import Plan
from otexact.problems.clouds import Clouds, Points
from otexact.problems.matrices import CostList
from otexact.problems.solutions import Solutions
from otexact.problems.weights import Weights
from otexact.torch.distances import paired_costs
from otexact.torch.surrogates import (
    combined,
    entries,
    is_tracked,
    joined,
    on_cpu,
    tied,
    weighted_sums,
)

# A product with a dense plan this small is quicker, both ways, than picking the plan's entries.
_MOST_DENSE_ENTRIES = 4096
_NUMPY_TYPES = {torch.float32: np.float32, torch.float64: np.float64}


def tied_values(solutions: Solutions, dtype: torch.dtype, is_scalar: bool) -> Tensor:
    """The (B,) values on the CPU; or, if `is_scalar`, that of a batch of one with no axis."""
    values = solutions.value(0) if is_scalar else torch.from_numpy(solutions.values())
    by_costs = cost_terms(solutions, is_scalar)
    by_weights = _weight_terms(solutions, is_scalar) if len(solutions.out.gradients) else []
    return tied(values, combined(by_costs, by_weights), dtype)


def cost_terms(solutions: Solutions, is_scalar: bool) -> Tensor | None:
    """The surrogate of the plans' costs, if those are tracked."""
    costs, count = solutions.batch.costs, solutions.batch.count
    if not (count and is_tracked(costs.given)):
        return None
    if isinstance(costs, Clouds):
        return _distance_terms(solutions, costs, is_scalar)
    if is_scalar:
        return _single_term(costs.given[0], solutions.plan(0))
    zeros = np.zeros(count, np.int64)
    items, rows, columns, mass = solutions.arcs(zeros, zeros)
    if isinstance(costs, CostList):
        prices = _listed_entries(costs, items, rows * costs.sinks[items] + columns)
    else:
        m, n = costs.shape(0)
        rows = rows if costs.is_shared else items * m + rows
        prices = entries(costs.given[0], torch.from_numpy(rows * n + columns))
    return weighted_sums(torch.from_numpy(mass), prices, torch.from_numpy(items), count)


def _distance_terms(solutions: Solutions, clouds: Clouds, is_scalar: bool) -> Tensor:
    arcs = solutions.arcs(clouds.x.first, clouds.y.first)
    items, rows, columns, mass = map(torch.from_numpy, arcs)
    x, y = _points(clouds.x).index_select(0, rows), _points(clouds.y).index_select(0, columns)
    prices = paired_costs(x, y, clouds.metric, clouds.p)
    return weighted_sums(mass, prices, None if is_scalar else items, solutions.batch.count)


def _single_term(M: Tensor, plan: Plan) -> Tensor:
    (m, n), dtype = M.shape, _NUMPY_TYPES.get(M.dtype)
    if dtype and m * n <= _MOST_DENSE_ENTRIES and M.is_cpu and M.layout == torch.strided:
        dense = np.zeros((m, n), dtype)
        write_dense(*plan, dense)
        return M.reshape(-1).dot(torch.from_numpy(dense.ravel()))
    prices = on_cpu("M", entries(M, torch.from_numpy(plan.rows * n + plan.columns)))
    return weighted_sums(torch.from_numpy(plan.mass), prices, None, 1)


def _points(side: Points) -> Tensor:
    """`side.values` as a tensor, which is tracked if the user's was."""
    if not is_tracked(side.host):
        return on_cpu("points", side.values)
    parts = side.host if isinstance(side.host, list) else [side.host]
    return joined([on_cpu("points", part).reshape(-1, side.values.shape[1]) for part in parts])


def _listed_entries(costs: CostList, items: Integers, places: Integers) -> Tensor:
    counts = np.bincount(items, minlength=len(costs.given)).tolist()
    parts = zip(costs.given, torch.from_numpy(places).split(counts), strict=True)
    return joined(
        [entries(M, part) if is_tracked(M) else torch.zeros_like(part) for M, part in parts]
    )


def _weights(weights: Weights, sizes: Integers) -> Tensor:
    """Every item's weights in turn, tracked where the user's are."""
    first = np.broadcast_to(weights.first, len(sizes))
    constants = torch.from_numpy(weights.values[ranges(first, sizes)])
    if not is_tracked(weights.given):
        return constants
    if not isinstance(weights.given, Tensor):
        parts = zip(weights.given, constants.split(sizes.tolist()), strict=True)
        return joined([on_cpu("weights", x).reshape(-1) if is_tracked(x) else c for x, c in parts])
    values = on_cpu("weights", weights.given).reshape(-1)
    return values if len(values) == len(constants) else values.repeat(len(sizes))


def _weight_terms(solutions: Solutions, is_scalar: bool) -> list[Tensor]:
    batch = solutions.batch
    m, n = batch.stack.items["sources"], batch.stack.items["sinks"]
    a, b = _weights(batch.a, m).double(), _weights(batch.b, n).double()
    by_a, by_b = map(torch.from_numpy, solutions.weight_gradients())

    def sums(x: Tensor, by: Tensor, sizes: Integers) -> Tensor:
        items = None if is_scalar else torch.from_numpy(np.arange(batch.count).repeat(sizes))
        return weighted_sums(by, x, items, batch.count)

    a_term, b_term = sums(a, by_a, m), sums(b, by_b, n)
    if not batch.settings.rescales:
        return [a_term, b_term]
    # b is rescaled to the total of a, so the value is defined for any totals, and grows with a's.
    supply, demand = sums(a, torch.ones_like(by_a), m), sums(b, torch.ones_like(by_b), n)
    balanced = a_term + b_term * supply / demand
    values = torch.from_numpy(solutions.values()).reshape(balanced.shape)
    return [balanced, supply * ((values - balanced) / supply).detach()]


def mean_terms(plan: Plan, shape: tuple[int, ...], clouds: list[Any], shares: Any) -> Tensor:
    """The surrogate of `Library.mean_of`."""
    rows, columns, mass = map(torch.from_numpy, plan)
    parts = [on_cpu("points", cloud).double().reshape(-1, shape[1]) for cloud in clouds]
    if is_tracked(shares):
        shares = on_cpu("weights", shares) / on_cpu("weights", shares).sum()
        ratios = shares / shares.detach().clamp(min=torch.finfo(shares.dtype).tiny)
        parts = [part * ratio for part, ratio in zip(parts, ratios, strict=True)]
    terms = mass[:, None] * joined(parts)[columns]
    return terms.new_zeros(shape).index_add(0, rows, terms)
