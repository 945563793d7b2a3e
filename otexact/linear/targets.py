"""POT's `emd2` with a 2-D `b`: one cost and one `a`, and a target in each column of `b`."""

from typing import Any

import numpy as np

from otexact.arrays.kinds import ndim_of
from otexact.arrays.scalars import thread_count
from otexact.arrays.tables import has_index
from otexact.arrays.validation import read_numbers, read_unless_differentiable
from otexact.engine.flat_batch import Wanted
from otexact.geometry.grid_cost import GridCost
from otexact.geometry.reading import read_cost
from otexact.linear.arguments import shared_cost_batch
from otexact.linear.batch import Batch
from otexact.linear.inputs import Inputs
from otexact.linear.options import Options
from otexact.linear.solving import AnyTransport, solve_transport
from otexact.linear.weights import has_only_matrices


def holds_many_targets(b: Any, M: Any) -> bool:
    if b is None:
        return False
    if not hasattr(b, "shape"):
        return ndim_of(b) == 2 and holds_many_targets(read_numbers("b", b), M)
    if len(b.shape) != 2:
        return False
    if isinstance(M, GridCost) and tuple(b.shape) == M.target_shape:
        return False
    is_row = has_only_matrices(b) and b.shape[0] == 1
    return not is_row or (b.shape[1] > 1 and read_cost(M).sinks == 1)


def solve_many_targets(inputs: Inputs, wanted: Wanted, processes: Any) -> AnyTransport:
    """The threads share the targets, so each solve has only one."""
    a, b, costs, keywords = inputs
    threads = max(
        thread_count("processes", processes), thread_count("numThreads", keywords.get("n_threads"))
    )
    keywords = {name: value for name, value in keywords.items() if name != "n_threads"}
    targets = b.T if has_index(b) else read_unless_differentiable("b", b).T
    return solve_transport(
        _build, Inputs(a, targets, costs, keywords), wanted, threads, inputs.backend()
    )


def _build(inputs: Inputs, options: Options) -> Batch:
    a, targets, (M,), _ = inputs
    cost = read_cost(M)
    # Beside targets in columns, one column of weights is one source for them all.
    if cost.sources > 1 and ndim_of(a) == 2 and np.shape(a) == (cost.sources, 1):
        a = read_unless_differentiable("a", a)[:, 0]
    return shared_cost_batch(cost, a, targets, options)
