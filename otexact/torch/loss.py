"""The Wasserstein loss."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from otexact.engine.problem import Solution, Start
from otexact.errors import InvalidInputError
from otexact.methods.small import stack as small
from otexact.problems import checks as inputs
from otexact.problems.batch import Batch, solve_tasks
from otexact.problems.clouds import CloudTask
from otexact.problems.grid_cost import image_shapes
from otexact.problems.libraries import eager, is_absent
from otexact.problems.settings import positive, settings_from, thread_count
from otexact.problems.task import Task
from otexact.torch import gradients
from otexact.torch.library import library_for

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
        Start each item from its solution in the last call. That pays when the inputs move little.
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
        self._starts: dict[int, Start] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_starts": {}}

    def extra_repr(self) -> str:
        return f"p={self.p:g}, root={self.root}, reduction={self.reduction!r}"

    @eager
    def forward(self, x: Any, y: Any, a: Any = None, b: Any = None) -> Tensor:
        threads = thread_count("n_jobs", self.n_jobs)
        if self.ground is None:
            solved, shape = self._solve_clouds(x, y, a, b, threads)
        elif a is None and b is None:
            solved, shape = self._solve_histograms(x, y, threads)
        else:
            raise InvalidInputError(
                "a and b weigh clouds; with a ground cost, the inputs are the weights"
            )
        if self.warm_start:
            # A small problem is solved from scratch in less time than a warm start takes to set up.
            self._starts = {
                item: task.start_from(solution)
                for item, (task, solution) in enumerate(solved)
                if len(solution.plan.mass) > small.MOST_NODES // 4
            }
        losses = torch.stack([self._loss(*item) for item in solved]).reshape(shape)
        like = library_for(_tensors_in(x, y, self.ground, a, b) or [losses]).like
        return _REDUCTIONS[self.reduction](losses).to(like)

    def _loss(self, task: Task, solution: Solution) -> Tensor:
        if self.root and isinstance(task, CloudTask):
            return gradients.distance_of(task, solution)
        if self.root and solution.value < 0 and self.p != 1:
            raise InvalidInputError("root=True needs a ground cost that is not negative")
        value = gradients.value_of(task, solution)
        return gradients.power(value, 1 / self.p) if self.root else value

    def _solve_clouds(
        self, x: Any, y: Any, a: Any, b: Any, threads: int
    ) -> tuple[list[tuple[Task, Solution]], tuple[int, ...]]:
        arguments = {"x": _items(x, 2), "y": _items(y, 2), "a": _items(a, 1), "b": _items(b, 1)}
        sizes = {name: len(items) for name, items in arguments.items() if items is not None}
        if len(set(sizes.values())) > 1 or 0 in sizes.values():
            raise InvalidInputError(f"a batch must have one size, above zero, not {sizes}")
        size = max(sizes.values(), default=1)
        xs, ys, as_, bs = (
            [given] * size if items is None else items
            for given, items in zip((x, y, a, b), arguments.values(), strict=True)
        )

        def task(k: int) -> CloudTask:
            settings = settings_from(warm_start=self._starts.get(k))
            return CloudTask(
                (xs[k], ys[k]), (as_[k], bs[k]), settings, "euclidean", self.p, names=("x", "y")
            )

        return solve_tasks(task, range(size), threads), (size,) if sizes else ()

    def _solve_histograms(
        self, pred: Any, target: Any, threads: int
    ) -> tuple[list[tuple[Task, Solution]], tuple[int, ...]]:
        ground, cost = self.ground, inputs.cost_of(self.ground, name="ground")
        grids = image_shapes(ground)
        pred, target = (
            _flat("pred", pred, cost.shape[0], grids[0]),
            _flat("target", target, cost.shape[1], grids[1]),
        )
        try:
            shape = tuple(torch.broadcast_shapes(pred.shape[:-1], target.shape[:-1]))
        except RuntimeError:
            shape = (0,)
        if 0 in shape:
            raise InvalidInputError(
                f"pred and target must have one batch shape that is not empty, not "
                f"{tuple(pred.shape[:-1])} and {tuple(target.shape[:-1])}"
            )
        a, b = (x.expand(*shape, -1).reshape(-1, x.shape[-1]) for x in (pred, target))
        starts = [self._starts.get(k) for k in range(len(a))] if self._starts else None
        batch = Batch(ground, a, b, settings_from(warm_start=starts), threads, shared_cost=cost)
        return [(batch.task(k), batch.solution(k)) for k in range(batch.size)], shape


def _items(given: Any, item_axes: int) -> list[Any] | None:
    """The items of a batched argument, or None if it is one that all share."""
    if is_absent(given) and item_axes == 1:
        return None
    if isinstance(given, list | tuple):
        is_batch = all(x is None or getattr(x, "ndim", 0) >= item_axes for x in given)
        return list(given) if is_batch else _items(inputs.numbers("input", given), item_axes)
    return list(given) if getattr(given, "ndim", 0) > item_axes else None


def _flat(name: str, given: Any, bins: int, grid: tuple[int, ...]) -> Tensor:
    """Histograms or images, with their bins along the last axis."""
    mass = given if isinstance(given, Tensor) else torch.tensor(inputs.finite(name, given))
    if grid and mass.shape[-len(grid) :] == grid:
        return mass.flatten(-len(grid))
    if mass.shape[-1:] != (bins,):
        raise InvalidInputError(
            f"{name} must have a shape that ends in {grid or (bins,)}, not {tuple(mass.shape)}"
        )
    return mass


def _tensors_in(*arguments: Any) -> list[Tensor]:
    listed = (given if isinstance(given, list | tuple) else [given] for given in arguments)
    return [x for items in listed for x in items if isinstance(x, Tensor)]
