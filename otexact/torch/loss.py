"""The Wasserstein loss."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from otexact.errors import InvalidInputError
from otexact.problems.grid_cost import GridCost
from otexact.problems.settings import positive, thread_count
from otexact.torch import inputs
from otexact.torch.distances import paired_costs
from otexact.torch.library import handed_back, result_type
from otexact.torch.operators import (
    Memory,
    Options,
    Solved,
    are_assignments,
    solve_clouds,
    solve_histograms,
)
from otexact.torch.surrogates import combined, entries, is_tracked, power, tied, weighted_sums

#: The items' values, their surrogate, and the shape of the batch. With a root, the surrogate is
#: that of each cost as a multiple of itself.
_Terms = tuple[Tensor, Tensor | None, tuple[int, ...]]
_REDUCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "mean": torch.mean,
    "sum": torch.sum,
    "none": lambda losses: losses,
}


class WassersteinLoss(torch.nn.Module):
    """The exact transport cost between point clouds, histograms or images.

    Parameters
    ----------
    ground : (m, n) cost matrix or GridCost, optional
        Without it, `loss(x, y, a=None, b=None)` takes clouds: (n, d), (B, n, d) or lists of
        (n, d), under the Euclidean distance to the power `p`. With it, `loss(pred, target)` takes
        histograms or images of equal mass, with any leading batch axes.
    p : float
        The power of the distance. `ground` is taken to hold that power already.
    root : bool
        Return W_p, the p-th root of the cost.
    reduction : "mean", "sum" or "none"
    warm_start : bool
        Start each large item from its solution in the last call. That pays when the inputs move
        little.
    n_jobs : int
        Threads that share a batch; -1 for one per core.

    Examples
    --------
    >>> import torch
    >>> x = torch.tensor([[0.0, 0.0]], requires_grad=True)
    >>> WassersteinLoss()(x, torch.tensor([[3.0, 4.0]])).backward()
    >>> x.grad
    tensor([[-6., -8.]])
    """

    __module__ = "otexact.torch"

    def __init__(
        self,
        ground: Any = None,
        p: float = 2,
        root: bool = False,
        reduction: str = "mean",
        *,
        warm_start: bool = False,
        n_jobs: int | None = -1,
    ) -> None:
        super().__init__()
        if not isinstance(reduction, str) or reduction not in _REDUCTIONS:
            raise InvalidInputError(
                f"reduction must be one of {tuple(_REDUCTIONS)}, not {reduction!r}"
            )
        if isinstance(ground, Tensor) and not isinstance(ground, torch.nn.Parameter):
            self.register_buffer("ground", ground, persistent=False)
        else:
            self.ground = ground
        self.p, self.root, self.reduction = positive("p", p), root, reduction
        self.warm_start, self.n_jobs = warm_start, n_jobs
        self._memory = Memory()

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        del state["_memory"]
        return state | {"_starts": {}}  # as format 1 has it

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({name: x for name, x in state.items() if name != "_starts"})
        self._memory = Memory()

    def extra_repr(self) -> str:
        return f"p={self.p:g}, root={self.root}, reduction={self.reduction!r}"

    def forward(self, x: Any, y: Any, a: Any = None, b: Any = None) -> Tensor:
        if self.ground is None:
            values, surrogate, shape = self._between_clouds(x, y, a, b)
        elif a is None and b is None:
            values, surrogate, shape = self._between_histograms(x, y)
        else:
            raise InvalidInputError(
                "a and b weigh clouds; with a ground cost, the inputs are the weights"
            )
        dtype, device = result_type(inputs.tensors_in(x, y, self.ground, a, b) or [values])
        if self._is_pooled:
            # Averaging before the cast keeps a half-precision sum from overflowing.
            if self.reduction == "mean" and len(values) > 1:
                surrogate = None if surrogate is None else surrogate / len(values)
                values = values / len(values)
            loss = tied(values.sum(), surrogate, dtype)
        elif self._takes_root:
            ratios = tied(torch.ones_like(values), surrogate, values.dtype)
            loss = _REDUCTIONS[self.reduction]((values * ratios ** (1 / self.p)).reshape(shape))
        else:
            loss = tied(values, surrogate, dtype).reshape(shape)
        return handed_back(loss, dtype, device)

    @property
    def _is_pooled(self) -> bool:
        """Whether the surrogate may total the batch, since the loss is linear in its values."""
        return self.reduction != "none" and not self._takes_root

    @property
    def _takes_root(self) -> bool:
        return bool(self.root) and self.p != 1

    def _options(self, a: Any, b: Any) -> Options:
        by_weights = is_tracked(a) or is_tracked(b)
        memory = self._memory.key if self.warm_start else 0
        rounding, n_jobs = inputs.rounding_of(a, b), _as_integer(self.n_jobs)
        return Options(self.p, self._takes_root, rounding, by_weights, n_jobs, memory)

    def _between_clouds(self, x: Any, y: Any, a: Any, b: Any) -> _Terms:
        sources, sinks, shape = inputs.cloud_sides(x, y, a, b)
        tensors = sources.points, sinks.points, sources.weights, sinks.weights
        constants = [None if tensor is None else tensor.detach() for tensor in tensors]
        options, count = self._options(a, b), len(sources.sizes)
        solved = Solved(
            *solve_clouds(*constants, sources.sizes, sinks.sizes, "euclidean", "x y", *options)
        )
        by_costs, by_weights = None, []
        if is_tracked(sources.points) or is_tracked(sinks.points):
            starts, ends = sources.points, sinks.points.index_select(0, solved.sinks)
            if not are_assignments(sources.weights, sinks.weights, sources.sizes, sinks.sizes):
                starts = starts.index_select(0, solved.sources)
            if self._takes_root:
                # In units of W_p no power overflows.
                lengths = paired_costs(starts, ends, "euclidean", 1.0)
                costs = power(lengths / _nonzero(solved.values)[solved.items], self.p)
            else:
                costs = paired_costs(starts, ends, "euclidean", self.p)
            items = None if self._is_pooled else solved.items
            by_costs = weighted_sums(solved.mass, costs, items, count)
        for side, by in (sources, solved.by_a), (sinks, solved.by_b):
            if side.weights is not None and options.by_weights:
                items = None if self._is_pooled else _items_of(side.sizes, len(by))
                by_weights.append(weighted_sums(by, side.weights, items, count))
        return solved.values, combined(by_costs, by_weights), shape

    def _between_histograms(self, pred: Any, target: Any) -> _Terms:
        ground, options = self.ground, self._options(pred, target)
        described: tuple[Any, ...]
        if isinstance(ground, GridCost):
            M, grids = None, (ground.shape, ground.target_shape)
            m, n = math.prod(grids[0]), math.prod(grids[1])
            spacings = [*ground.spacing, *ground.target_spacing]
            described = None, [*grids[0], *grids[1]], spacings, ground.metric
        else:
            M, grids = inputs.ground_matrix(ground), ((), ())
            (m, n), described = M.shape, (M.detach().cpu(), [], [], "")
        a, b, shape = inputs.histogram_rows(pred, target, (m, n), grids)
        solved = Solved(*solve_histograms(a.detach(), b.detach(), *described, *options))
        by_costs, by_weights = None, []
        if M is not None and is_tracked(M):
            prices = entries(M, solved.sources % m * n + solved.sinks % n)
            by_costs = weighted_sums(solved.mass, prices, solved.items, len(a))
            if self._takes_root:
                by_costs = by_costs / _nonzero(solved.values**self.p)
        if options.by_weights:
            pairs = (a, solved.by_a), (b, solved.by_b)
            by_weights = [(x * by.view_as(x)).sum(1) for x, by in pairs]
        total = combined(by_costs, by_weights)
        if total is not None and self._is_pooled:
            total = total.sum()
        return solved.values, total, shape


def _as_integer(n_jobs: Any) -> int:
    """`torch.compile` cannot trace a count of the cores, so an integer is left to the operator."""
    return n_jobs if type(n_jobs) is int else thread_count("n_jobs", n_jobs)


def _nonzero(values: Tensor) -> Tensor:
    return torch.where(values == 0, 1.0, values)


def _items_of(sizes: list[int], total: int) -> Tensor:
    """The item of each of `total` points."""
    counts = torch.tensor(sizes, device="cpu")
    return torch.repeat_interleave(counts, output_size=total)
