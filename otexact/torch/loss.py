"""The Wasserstein loss."""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Unpack, cast

import torch
from torch import Tensor

from otexact.arrays.backend import Gradient, to_first_order
from otexact.arrays.gradients import Entries, Pick, PointPairs
from otexact.arrays.kinds import arrays_in, unnested
from otexact.arrays.metrics import Distance, entry_of, read_rooted_distance
from otexact.arrays.scalars import DEFAULT_JOBS, constant, is_default, thread_count
from otexact.arrays.torch.backend import TorchBackend
from otexact.arrays.torch.host import is_tracked
from otexact.errors import InvalidInputError
from otexact.geometry.grid_cost import GridCost
from otexact.geometry.point_cost import PointCost
from otexact.geometry.reading import warn_unless_of_power
from otexact.linear.derivatives import weight_terms
from otexact.linear.options import BaseOptions, read_options, without_defaults
from otexact.methods.registry import MethodName
from otexact.torch import inputs
from otexact.torch.operators import (
    TORCH_THREADS,
    OperatorOptions,
    Solved,
    WarmStarts,
    are_assignments,
    decode_options,
    encode_options,
    gives_permutations,
    points_of,
    solve_clouds,
    solve_histograms,
)

_REDUCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "mean": torch.mean,
    "sum": torch.sum,
    "none": lambda losses: losses,
}
# Attributes that follow from the others, and are left out of pickles.
_DERIVED = ("_warm_starts", "_encoded_options", "_solve_options", "_is_soft", "_ground_points")


class _LossKeywords(BaseOptions, total=False):
    method: MethodName | None
    max_iter: float | None
    time_limit: float | None
    maximize: bool | None
    mass: float | Literal["min"] | None
    progress: bool | None
    check_marginals: bool | None


class _Losses(NamedTuple):
    values: Tensor
    #: With a root, this is the gradient of each cost divided by that cost.
    gradient: Gradient
    batch_shape: tuple[int, ...]


class WassersteinLoss(torch.nn.Module):
    """The exact transport cost between point clouds, histograms or images.

    Parameters
    ----------
    ground : (m, n) cost matrix, GridCost or PointCost, optional
        Without it, `loss(x, y, a=None, b=None)` takes clouds: (n, d), (B, n, d) or lists of
        (n, d), under `metric` to the power `p`. With it, `loss(pred, target)` takes
        histograms or images of equal mass, with any leading batch axes.
    p : float
        The power of the distance. `ground` is taken to hold that power already.
    root : bool
        Return W_p, the p-th root of the cost.
    reduction : "mean", "sum" or "none"
        How the losses of a batch are combined.
    warm_start : bool
        Start each large item from its solution in the last call. That pays when the inputs move
        little.
    n_jobs : int
        Threads that share a batch; -1 for one per core. By default they are no more than
        `torch.get_num_threads()`.
    metric : str
        The distance between the points of clouds, by name, as in `otexact.solve_sample`.
    **options
        As in `otexact.solve`, such as `mass` or `unbalanced`. They must be constants.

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
        reduction: Literal["mean", "sum", "none"] = "mean",
        *,
        warm_start: bool = False,
        n_jobs: int | None = DEFAULT_JOBS,
        metric: str = "euclidean",
        **options: Unpack[_LossKeywords],
    ) -> None:
        super().__init__()
        if not isinstance(reduction, str) or reduction not in _REDUCTIONS:
            raise InvalidInputError(
                f"reduction must be one of {tuple(_REDUCTIONS)}, not {reduction!r}"
            )
        if not isinstance(metric, str):
            raise InvalidInputError("a metric that is a function cannot be combined with the loss")
        if ground is not None and metric != "euclidean":
            raise InvalidInputError(
                "metric cannot be combined with ground, which is the cost itself"
            )
        if isinstance(ground, Tensor) and not isinstance(ground, torch.nn.Parameter):
            self.register_buffer("ground", ground, persistent=False)
        else:
            self.ground = ground
        self.p = read_rooted_distance(metric, constant("p", p)).power
        if root or self.p != 2:
            warn_unless_of_power(ground, self.p)
        self.root = root
        self.reduction = reduction
        self.warm_start = warm_start
        self.n_jobs = -1 if is_default(n_jobs) else n_jobs
        self._follows_torch_threads = is_default(n_jobs)
        self.metric = metric
        self._keywords = _constant_keywords(without_defaults(options))
        self._derive()

    def _derive(self) -> None:
        self._warm_starts = WarmStarts()
        self._encoded_options = encode_options(self._keywords)
        self._solve_options = decode_options(self._encoded_options)
        self._is_soft = self._solve_options.is_soft
        self._derive_from_ground()

    def _derive_from_ground(self) -> None:
        is_point_cost = isinstance(self.ground, PointCost)
        self._ground_points = points_of(self.ground) if is_point_cost else None

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name == "ground":
            self._derive_from_ground()

    def __getstate__(self) -> dict[str, Any]:
        state = {name: x for name, x in super().__getstate__().items() if name not in _DERIVED}
        return state | {"_starts": {}}  # as format 1 has it

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {"metric": "euclidean", "_keywords": {}, "_follows_torch_threads": True} | state
        super().__setstate__({name: x for name, x in state.items() if name != "_starts"})
        self._derive()

    def extra_repr(self) -> str:
        """The arguments as the module prints them.

        Returns
        -------
        str
            Those that decide the value.
        """
        shown = {"root": self.root, "reduction": self.reduction, **self._keywords}
        if self.metric != "euclidean":
            shown["metric"] = self.metric
        return ", ".join([f"p={self.p:g}", *(f"{name}={x!r}" for name, x in shown.items())])

    def forward(self, x: Any, y: Any, a: Any = None, b: Any = None) -> Tensor:
        """Solve every item of the batch, and reduce their costs.

        Parameters
        ----------
        x, y : tensors, or lists of tensors
            The two clouds; or, with a `ground` cost, the two histograms or images. A nested
            tensor is read as a list.
        a, b : tensors or lists of tensors, optional
            The weights of the clouds; uniform by default.

        Returns
        -------
        Tensor
            The loss; with `reduction="none"`, one for each item.
        """
        if not (isinstance(x, Tensor) and isinstance(y, Tensor)):
            inputs.warn_of_labels(x, y, a, b, self.ground)
        x, y, a, b = unnested(x), unnested(y), unnested(a), unnested(b)
        if self.ground is None:
            values, gradient, shape = self._between_clouds(x, y, a, b)
        elif a is None and b is None:
            values, gradient, shape = self._between_histograms(x, y)
        else:
            raise InvalidInputError(
                "a and b weigh clouds; with a ground cost, the inputs are the weights"
            )
        if self._is_soft:
            gradient = to_first_order(gradient)
        backend = TorchBackend(inputs.tensors_in(x, y, self.ground, a, b) or [values])
        if self._is_pooled:
            total = backend.surrogate(gradient, None)
            # Averaging before the cast keeps a half-precision sum from overflowing.
            if self.reduction == "mean" and len(values) > 1:
                total = None if total is None else total / len(values)
                values = values / len(values)
            return backend.array(backend.with_derivatives(values.sum(), total, backend.dtype))
        total = backend.surrogate(gradient, len(values))
        if self._takes_root:
            ratios = backend.with_derivatives(torch.ones_like(values), total, values.dtype)
            losses = values * ratios ** (1 / self.p)
        else:
            losses = backend.with_derivatives(values, total, values.dtype)
        return backend.array(_REDUCTIONS[self.reduction](losses.reshape(shape)))

    @property
    def _is_pooled(self) -> bool:
        """Whether one surrogate can serve the whole batch, since the loss is a plain sum."""
        return self.reduction != "none" and not (self._takes_root or self._solve_options.rescales)

    @property
    def _takes_root(self) -> bool:
        return bool(self.root) and self.p != 1

    def _operator_options(self, a: Any, b: Any) -> OperatorOptions:
        # `torch.compile` cannot trace a count of the cores, so an integer is left to the operator.
        is_plain = type(self.n_jobs) is int and self.n_jobs != TORCH_THREADS
        n_jobs = self.n_jobs if is_plain else thread_count("n_jobs", self.n_jobs)
        if self._follows_torch_threads and self.n_jobs == -1:
            n_jobs = TORCH_THREADS
        return OperatorOptions(
            p=self.p,
            root=self._takes_root,
            rounding=inputs.sum_error_of(a, b),
            by_weights=is_tracked(a) or is_tracked(b),
            n_jobs=cast(int, n_jobs),
            memory=self._warm_starts.key if self.warm_start else 0,
            solve=self._encoded_options,
        )

    def _weight_term(self, weights: Tensor | None, by: Tensor, sizes: list[int]) -> Entries | None:
        if weights is None and not self._solve_options.rescales:
            return None
        if self._is_pooled:
            return Entries([Pick(weights)], by)
        counts = torch.tensor(sizes, device="cpu")
        items = torch.repeat_interleave(counts, output_size=len(by))
        return Entries(
            [Pick(1 / counts.double()[items] if weights is None else weights)], by, items
        )

    def _between_clouds(self, x: Any, y: Any, a: Any, b: Any) -> _Losses:
        entry = entry_of(self.metric)
        distance = Distance(self.metric, entry, self.p, entry.order or 2.0)
        sources, sinks, shape = inputs.cloud_sides(x, y, a, b, distance)
        tensors = sources.points, sinks.points, sources.weights, sinks.weights
        constants = [None if tensor is None else tensor.detach() for tensor in tensors]
        options, sizes = self._operator_options(a, b), (sources.sizes, sinks.sizes)
        solved = Solved(*solve_clouds(*constants, *sizes, self.metric, "x y", *options))
        by_points, by_weights = [], []
        if is_tracked(sources.points) or is_tracked(sinks.points):
            is_in_order = are_assignments(sources.weights, sinks.weights, *sizes)
            is_in_order = is_in_order and gives_permutations(self._solve_options)
            pairs = PointPairs(
                x=sources.points,
                y=sinks.points,
                dims=sources.points.shape[1],
                distance=distance,
                rows=None if is_in_order else solved.sources,
                columns=solved.sinks,
                mass=solved.mass,
                items=solved.items,
                # In units of W_p, no power overflows.
                units=_nonzero(solved.values)[solved.items] if self._takes_root else None,
            )
            by_points = [pairs]
        if options.by_weights:
            by_a = self._weight_term(sources.weights, solved.by_a, sources.sizes)
            by_b = self._weight_term(sinks.weights, solved.by_b, sinks.sizes)
            by_weights = weight_terms(by_a, by_b, self._solve_options)
        return _Losses(solved.values, Gradient(by_points, by_weights), shape)

    def _between_histograms(self, pred: Any, target: Any) -> _Losses:
        ground, options = self.ground, self._operator_options(pred, target)
        described: tuple[Any, ...]
        if isinstance(ground, GridCost):
            M, grids = None, (ground.shape, ground.target_shape)
            m, n = math.prod(grids[0]), math.prod(grids[1])
            spacings = [*ground.spacing, *ground.target_spacing]
            described = None, [*grids[0], *grids[1]], spacings, ground.metric
        elif isinstance(ground, PointCost):
            M, grids, points = None, ((), ()), cast(Tensor, self._ground_points)
            m = n = len(points)
            described = points, [], [] if ground.p is None else [ground.p], ground.metric
        else:
            M, grids = inputs.ground_matrix(ground), ((), ())
            (m, n), described = M.shape, (M.detach(), [], [], "")
        a, b, shape = inputs.histogram_rows(pred, target, (m, n), grids)
        solved = Solved(*solve_histograms(a.detach(), b.detach(), *described, *options))
        by_ground, by_weights = [], []
        if M is not None and is_tracked(M):
            mass = solved.mass
            if self._takes_root:
                mass = mass / _nonzero(solved.values**self.p)[solved.items]
            used = Pick(M, solved.sources % m * n + solved.sinks % n)
            by_ground = [Entries([used], mass, solved.items)]
        if options.by_weights:
            by_a = self._weight_term(a, solved.by_a, [m] * len(a))
            by_b = self._weight_term(b, solved.by_b, [n] * len(b))
            by_weights = weight_terms(by_a, by_b, self._solve_options)
        return _Losses(solved.values, Gradient(by_ground, by_weights), shape)


def _constant_keywords(keywords: dict[str, Any]) -> dict[str, Any]:
    if "potentials_init" in keywords:
        raise InvalidInputError("potentials_init cannot be combined with the loss; use warm_start")
    read_options(keywords)
    for name, value in keywords.items():
        for part in arrays_in([value]):
            constant(name, part)
    return keywords


def _nonzero(values: Tensor) -> Tensor:
    return torch.where(values == 0, 1.0, values)
