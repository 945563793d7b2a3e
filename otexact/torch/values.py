"""The values of a solved batch, tied to whichever of its inputs are tracked."""

import numpy as np
import torch
from torch import Tensor

from otexact.compiled.arrays import (
    Floats,
    Integers,
)
from otexact.problems.clouds import Clouds, Points
from otexact.problems.matrices import CostList
from otexact.problems.solutions import Solutions, ranges
from otexact.problems.weights import Weights
from otexact.torch.distances import arc_costs
from otexact.torch.surrogates import (
    Arcs,
    entries,
    is_tracked,
    joined,
    on_cpu,
    tied,
    weighted_sums,
)


def tied_values(solutions: Solutions, dtype: torch.dtype, is_scalar: bool) -> Tensor:
    """The (B,) values on the CPU; or, if `is_scalar`, that of a batch of one with no axis."""
    batch, surrogates = solutions.batch, []
    values = solutions.value(0) if is_scalar else torch.from_numpy(solutions.values())
    if batch.count and is_tracked(batch.costs.given):
        surrogates.append(_cost_terms(solutions, is_scalar))
    if len(solutions.out.gradients):
        items, (by_a, by_b) = batch.stack.items, solutions.weight_gradients()
        for weights, sizes, by in (
            (batch.a, items["sources"], by_a),
            (batch.b, items["sinks"], by_b),
        ):
            if is_tracked(weights.given):
                surrogates.append(_weight_terms(weights, sizes, by, is_scalar))
    return tied(values, surrogates, dtype)


def _cost_terms(solutions: Solutions, is_scalar: bool) -> Tensor:
    costs, count = solutions.batch.costs, solutions.batch.count
    if isinstance(costs, Clouds):
        arcs = Arcs(*map(torch.from_numpy, solutions.arcs(costs.x.first, costs.y.first)))
        prices = arc_costs(_points(costs.x), _points(costs.y), arcs, costs.metric, costs.p)
        return weighted_sums(arcs.mass, prices, None if is_scalar else arcs.items, count)
    if is_scalar:
        rows, columns, mass = solutions.plan(0)
        prices = entries(costs.given[0], torch.from_numpy(rows * costs.shape(0)[1] + columns))
        if prices.dtype == torch.float32:
            return prices.dot(torch.from_numpy(mass.astype(np.float32)))
        return weighted_sums(torch.from_numpy(mass), on_cpu("M", prices), None, 1)
    zeros = np.zeros(count, np.int64)
    items, rows, columns, mass = solutions.arcs(zeros, zeros)
    if isinstance(costs, CostList):
        prices = _listed_entries(costs, items, rows * costs.sinks[items] + columns)
    else:
        m, n = costs.shape(0)
        rows = rows if costs.is_shared else items * m + rows
        prices = entries(costs.given[0], torch.from_numpy(rows * n + columns))
    return weighted_sums(torch.from_numpy(mass), prices, torch.from_numpy(items), count)


def _points(side: Points) -> Tensor:
    """`side.values` as a tensor, which is tracked if the user's was."""
    if not is_tracked(side.given):
        return on_cpu("points", side.values)
    parts = side.given if isinstance(side.given, list | tuple) else [side.given]
    return joined([on_cpu("points", part).reshape(-1, side.values.shape[1]) for part in parts])


def _listed_entries(costs: CostList, items: Integers, places: Integers) -> Tensor:
    counts = np.bincount(items, minlength=len(costs.given)).tolist()
    parts = zip(costs.given, torch.from_numpy(places).split(counts), strict=True)
    return joined(
        [entries(M, part) if is_tracked(M) else torch.zeros_like(part) for M, part in parts]
    )


def _weight_terms(weights: Weights, sizes: Integers, gradients: Floats, is_scalar: bool) -> Tensor:
    if isinstance(weights.given, Tensor):
        values = on_cpu("weights", weights.given).reshape(-1)
    else:
        constants = torch.from_numpy(weights.values.copy()).split(sizes.tolist())
        parts = zip(weights.given, constants, strict=True)
        values = joined(
            [on_cpu("weights", x).reshape(-1) if is_tracked(x) else c for x, c in parts]
        )
    if len(values) != len(gradients):
        shared = ranges(np.zeros(len(sizes), np.int64), sizes) % len(values)
        values = values.index_select(0, torch.from_numpy(shared))
    items = None if is_scalar else torch.from_numpy(np.arange(len(sizes)).repeat(sizes))
    return weighted_sums(torch.from_numpy(gradients), values, items, len(sizes))
