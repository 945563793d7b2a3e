"""The values of a solved batch, tied to whichever of its inputs are tracked."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from otexact.compiled.jit import Floats, Integers
from otexact.problems.clouds import Clouds, Points
from otexact.problems.costs import Costs
from otexact.problems.matrices import CostList
from otexact.problems.solutions import BatchArcs, Solutions, ranges
from otexact.problems.weights import Weights
from otexact.torch.distances import arc_costs
from otexact.torch.surrogates import (
    Arcs,
    entries,
    is_tracked,
    joined,
    on_cpu,
    sum_by_item,
    with_gradient_of,
)


def tied_values(solutions: Solutions) -> Tensor:
    """The (B,) values, in float64 on the CPU."""
    batch, values = solutions.batch, torch.from_numpy(solutions.values())
    surrogates = []
    if len(batch) and is_tracked(batch.costs.given):
        surrogates.append(_cost_terms(batch.costs, solutions.arcs(), len(batch)))
    if len(solutions.out.gradients):
        items, (by_a, by_b) = batch.stack.items, solutions.weight_gradients()
        for weights, sizes, by in (
            (batch.a, items["sources"], by_a),
            (batch.b, items["sinks"], by_b),
        ):
            if is_tracked(weights.given):
                surrogates.append(_weight_terms(weights, sizes, by))
    return with_gradient_of(sum(surrogates[1:], surrogates[0]), values) if surrogates else values


def _cost_terms(costs: Costs, arcs: BatchArcs, count: int) -> Tensor:
    items, mass = torch.from_numpy(arcs.items), torch.from_numpy(arcs.mass)
    if isinstance(costs, Clouds):
        sources = torch.from_numpy(costs.x.first[arcs.items] + arcs.rows)
        sinks = torch.from_numpy(costs.y.first[arcs.items] + arcs.columns)
        x, y = _points(costs.x), _points(costs.y)
        prices = arc_costs(x, y, Arcs(items, sources, sinks, mass), costs.metric, costs.p)
    elif isinstance(costs, CostList):
        prices = _listed_entries(costs, arcs)
    else:
        (m, n), (M,) = costs.shape(0), costs.given
        rows = arcs.rows if costs.is_shared else arcs.items * m + arcs.rows
        prices = entries(M, torch.from_numpy(rows * n + arcs.columns))
    return sum_by_item(mass * prices, items, count)


def _points(side: Points) -> Tensor:
    """`side.values` as a tensor, which is tracked if the user's was."""
    if not is_tracked(side.given):
        return on_cpu("points", side.values)
    parts = side.given if isinstance(side.given, list | tuple) else [side.given]
    return joined([on_cpu("points", part).reshape(-1, side.values.shape[1]) for part in parts])


def _listed_entries(costs: CostList, arcs: BatchArcs) -> Tensor:
    places = torch.from_numpy(arcs.rows * costs.sinks[arcs.items] + arcs.columns)
    parts = zip(costs.given, places.split(np.bincount(arcs.items).tolist()), strict=True)
    return joined(
        [entries(M, part) if _is_tensor(M) else torch.zeros_like(part) for M, part in parts]
    )


def _is_tensor(x: Any) -> bool:
    return isinstance(x, Tensor)


def _weight_terms(weights: Weights, sizes: Integers, gradients: Floats) -> Tensor:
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
    items = torch.from_numpy(np.arange(len(sizes)).repeat(sizes))
    return sum_by_item(values * torch.from_numpy(gradients), items, len(sizes))
