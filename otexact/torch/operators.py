"""The solve as torch operators, which `torch.compile` and `vmap` can see through.

An operator takes detached tensors. It returns constants on the CPU, whose sizes follow from the
inputs' sizes alone: each item gets `arc_slots` arcs, of which the spare ones have no mass. The arcs
of assignments come in the order of their sources. Exported programs name these operators, so their
arguments may only grow at the end.
"""

import functools
import itertools
import json
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from otexact.arrays.kinds import eager
from otexact.arrays.metrics import read_distance
from otexact.arrays.precision import DOUBLE, flat_float64
from otexact.arrays.scalars import thread_count
from otexact.arrays.torch.backend import default_threads, on_cpu
from otexact.arrays.torch.host import data_of, is_transformed
from otexact.compiled.arrays import Floats, Integers, frozen
from otexact.engine.flat_batch import Wanted
from otexact.engine.problem import Start
from otexact.errors import InvalidInputError
from otexact.geometry.base import SharedCost
from otexact.geometry.bins import PointBins
from otexact.geometry.clouds import Clouds
from otexact.geometry.grid import Grid
from otexact.geometry.grid_cost import GridCost
from otexact.geometry.measured import measured_clouds
from otexact.geometry.point_cost import Bins, PointCost, bins_of, read_bins
from otexact.geometry.points import Points
from otexact.geometry.reading import read_cost
from otexact.linear import options as linear
from otexact.linear.batch import Batch
from otexact.linear.derivatives import gives_vertices, max_arcs
from otexact.linear.dispatch import solve_all
from otexact.linear.weights import Weights

_OUTPUTS = "(Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)"
_OPTIONS = (
    'float p, bool root, float rounding, bool by_weights, int n_jobs, int memory, str solve=""'
)
#: The `n_jobs` that stands for as many threads as torch is set to use.
TORCH_THREADS = 0
# The checked points of each `PointCost` that a loss holds, by the address of their tensor.
_BINS_AT: dict[int, Bins] = {}
# By the storage of a ground cost on an accelerator: its copy there, and that on the CPU.
_DOWNLOADED: "weakref.WeakKeyDictionary[Any, tuple[Tensor, Tensor]]" = weakref.WeakKeyDictionary()
_LIBRARY = torch.library.Library("otexact", "FRAGMENT")


class Solved(NamedTuple):
    """What an operator returns. With `root`, `values` are W_p and the derivatives are those of
    the logarithm of its p-th power. They are zero unless asked for `by_weights`."""

    values: Tensor
    items: Tensor
    sources: Tensor
    sinks: Tensor
    mass: Tensor
    by_a: Tensor
    by_b: Tensor


class OperatorOptions(NamedTuple):
    """The last arguments of both operators."""

    #: The power of the distance, or 0 for the metric's own.
    p: float
    root: bool = False
    #: By how much, relatively, the totals of the weights may differ.
    rounding: float = DOUBLE.sum_error
    by_weights: bool = False
    n_jobs: int = 1
    #: The key of a `WarmStarts`, or 0.
    memory: int = 0
    #: The options of the linear solve, from `encode_options`.
    solve: str = ""


class WarmStarts:
    """The last solutions of a loss. An operator takes no objects, so it finds them by `key`."""

    by_key: "weakref.WeakValueDictionary[int, WarmStarts]" = weakref.WeakValueDictionary()
    _keys = itertools.count(1)

    def __init__(self) -> None:
        self.key = next(self._keys)
        self.starts: dict[int, Start] = {}
        self.by_key[self.key] = self


def points_of(cost: PointCost) -> Tensor:
    """Its points as an operator takes them. While this tensor lives, they are not checked again."""
    bins = bins_of(cost)
    points = on_cpu("ground", bins.points)
    _BINS_AT[points.data_ptr()] = bins
    weakref.finalize(points, _BINS_AT.pop, points.data_ptr(), None)
    return points


def encode_options(keywords: dict[str, Any]) -> str:
    """An operator takes no objects, so the keywords of the linear solve travel as JSON."""
    return json.dumps(keywords, default=lambda x: x.tolist()) if keywords else ""


@functools.lru_cache
def decode_options(encoded: str) -> linear.Options:
    return linear.read_options(json.loads(encoded or "{}"))


def gives_permutations(options: linear.Options) -> bool:
    """Whether the plan between equally many points of equal weight is sure to be a permutation."""
    return options is linear.DEFAULTS or (options.is_full and gives_vertices(options))


def are_assignments(a: Tensor | None, b: Tensor | None, m: list[int], n: list[int]) -> bool:
    return a is None and b is None and m == n


def arc_slots(m: Any, n: Any, options: linear.Options, is_assignment: bool) -> Any:
    if is_assignment:
        return m
    return m + n - 1 if gives_vertices(options) else max_arcs(options, m, n)


def _solve(batch: Batch, options: OperatorOptions, is_assignment: bool) -> Solved:
    """The items must not share weights, since their first weights also number their points."""
    memory = WarmStarts.by_key.get(options.memory) if options.memory else None
    if memory is not None:
        batch.hints = memory.starts
    wanted = Wanted(plans=True, potentials=memory is not None, gradients=options.by_weights)
    follows_torch = options.n_jobs == TORCH_THREADS
    threads = default_threads() if follows_torch else thread_count("n_jobs", options.n_jobs)
    solutions = solve_all(batch, wanted, threads)
    if memory is not None:
        memory.starts = {
            item: Start(solutions.potentials(item)[1], *solutions.plan(item)[:2])
            for item in solutions.extras
        }
    values = solutions.values()
    if options.root and (values < 0).any():
        raise InvalidInputError("root=True needs a ground cost that is not negative")
    by_a, by_b = (
        solutions.weight_gradients(of_logarithm=options.root)
        if options.by_weights
        else (np.zeros(len(batch.a.values)), np.zeros(len(batch.b.values)))
    )
    values = solutions.roots(options.p) if options.root else values
    items = batch.flat.items
    slots = arc_slots(items["sources"], items["sinks"], batch.options, is_assignment)
    firsts = cast(Integers, batch.a.first), cast(Integers, batch.b.first)
    arcs = solutions.arcs(*firsts, np.ascontiguousarray(slots))
    if is_assignment:
        arcs.columns[arcs.rows] = arcs.columns.copy()
        arcs = arcs._replace(rows=np.arange(len(arcs.rows)))
    return Solved._make(map(torch.from_numpy, (values, *arcs, by_a, by_b)))


def _empty_outputs(like: Tensor, count: int, slots: int, sources: int, sinks: int) -> Solved:
    def empty(size: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return like.new_empty(size, dtype=dtype, device="cpu")

    indices = (empty(slots, torch.int64) for _ in range(3))
    return Solved._make((empty(count), *indices, empty(slots), empty(sources), empty(sinks)))


def _split_by_group(
    solved: tuple[Tensor, ...], groups: int
) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
    """Split the outputs of one merged batch into those of each of `vmap`'s `groups` calls."""
    values, items, sources, sinks, mass, by_a, by_b = (x.reshape(groups, -1) for x in solved)
    group = torch.arange(groups, device=values.device)[:, None]
    items = items - group * values.shape[1]
    sources, sinks = sources - group * by_a.shape[1], sinks - group * by_b.shape[1]
    return (values, items, sources, sinks, mass, by_a, by_b), (0,) * len(solved)


def _merge_groups(x: Tensor | None, axis: int | None, groups: int) -> Tensor | None:
    if x is None:
        return None
    return (x.expand(groups, *x.shape) if axis is None else x.movedim(axis, 0)).flatten(0, 1)


@functools.lru_cache(maxsize=16)
def _layout(sizes: tuple[int, ...]) -> tuple[Integers, Integers, Floats]:
    """Each item's first point and its size, and uniform weights. Training repeats its sizes."""
    size = np.array(sizes)
    return size.cumsum() - size, size, frozen((1 / size).repeat(size))


def _weights(weights: Tensor | None, sizes: list[int], rounding: float) -> Weights:
    first, _, uniform = _layout(tuple(sizes))
    return Weights(uniform if weights is None else flat_float64(data_of(weights)), first, rounding)


def _points(points: Tensor, sizes: list[int]) -> Points:
    first, size, _ = _layout(tuple(sizes))
    return Points(data_of(points), first, size)


def _clouds(
    x: Tensor, y: Tensor, a: Any, b: Any, m: Any, n: Any, metric: str, names: str, *rest: Any
) -> Solved:
    """Item k has the next `m[k]` rows of `x` and `a`, and the next `n[k]` of `y` and `b`.

    `names` holds the two words by which errors call `x` and `y`.
    """
    options, (x_name, y_name) = OperatorOptions(*rest), names.split()
    supply, demand = _weights(a, m, options.rounding), _weights(b, n, options.rounding)
    distance = read_distance(metric, options.p or None)
    clouds = measured_clouds(x, y, distance, (m, n)) or Clouds(
        _points(x, m), _points(y, n), distance, names=(x_name, y_name)
    )
    solve_options = decode_options(options.solve)
    batch = Batch(clouds, supply, demand, solve_options, len(m) if len(m) > 1 else None)
    return _solve(batch, options, are_assignments(a, b, m, n) and gives_permutations(solve_options))


def _fake_clouds(
    x: Tensor, y: Tensor, a: Any, b: Any, m: Any, n: Any, metric: str, names: str, *rest: Any
) -> Solved:
    options = decode_options(OperatorOptions(*rest).solve)
    is_assignment = are_assignments(a, b, m, n) and gives_permutations(options)
    slots = sum(arc_slots(*sizes, options, is_assignment) for sizes in zip(m, n, strict=True))
    return _empty_outputs(x, len(m), slots, x.shape[0], y.shape[0])


def _mapped_clouds(info: Any, axes: Any, *arguments: Any) -> Any:
    groups, (m, n, *rest) = info.batch_size, arguments[4:]
    tensors = (_merge_groups(x, axis, groups) for x, axis in zip(arguments[:4], axes, strict=False))
    return _split_by_group(solve_clouds(*tensors, m * groups, n * groups, *rest), groups)


def _ground(M: Tensor | None, shapes: Any, spacings: Any, metric: Any) -> SharedCost:
    """Without `M`, the cost is a grid: `shapes` and `spacings` list those of the sources' axes and
    then of the sinks'. With `M` and a `metric`, `M` holds the bins' points, and `spacings` holds
    the power if there is one."""
    if M is None:
        axes = len(shapes) // 2
        sinks = {"target_shape": shapes[axes:], "target_spacing": spacings[axes:]}
        return Grid(GridCost(shapes[:axes], metric, spacings[:axes], **sinks))
    if metric:
        p, known = spacings[0] if spacings else None, _BINS_AT.get(M.data_ptr())
        is_known = known and (known.points.shape, known.distance) == (
            M.shape,
            read_distance(metric, p),
        )
        return PointBins(known if known and is_known else read_bins(data_of(M), metric, p))
    return read_cost(_downloaded(M), "ground")


def _downloaded(M: Tensor) -> Tensor:
    """`M` on the CPU. It is downloaded again only if it differs from a copy on its own device."""
    if M.is_cpu or M.layout != torch.strided:
        return M
    kept, on_host = _DOWNLOADED.get(storage := M.untyped_storage(), (None, M))
    if kept is None or kept.dtype != M.dtype or not torch.equal(kept, M):
        _, on_host = _DOWNLOADED[storage] = M.clone(), M.cpu()
    return on_host


def _histograms(
    a: Tensor, b: Tensor, M: Tensor | None, shapes: Any, spacings: Any, metric: Any, *rest: Any
) -> Solved:
    """`a` and `b` have a row for each item."""
    cost, options = _ground(M, shapes, spacings, metric), OperatorOptions(*rest)
    cost.check()
    supply, demand = (
        Weights(flat_float64(data_of(x)), np.arange(len(x)) * x.shape[1], options.rounding)
        for x in (a, b)
    )
    batch = Batch(cost, supply, demand, decode_options(options.solve), len(a))
    batch.weight_names = "pred", "target"
    return _solve(batch, options, is_assignment=False)


def _fake_histograms(
    a: Tensor, b: Tensor, M: Tensor | None, shapes: Any, spacings: Any, metric: str, *rest: Any
) -> Solved:
    options = decode_options(OperatorOptions(*rest).solve)
    count, slots = a.shape[0], arc_slots(a.shape[1], b.shape[1], options, is_assignment=False)
    return _empty_outputs(a, count, count * slots, a.numel(), b.numel())


def _mapped_histograms(info: Any, axes: Any, a: Tensor, b: Tensor, M: Any, *rest: Any) -> Any:
    groups = info.batch_size
    rows: list[Any] = [
        _merge_groups(x, axis, groups) for x, axis in zip((a, b), axes, strict=False)
    ]
    if axes[2] is None:
        return _split_by_group(solve_histograms(*rows, M, *rest), groups)
    each = zip(*(x.chunk(groups) for x in rows), M.unbind(axes[2]), strict=True)
    outputs = zip(*(solve_histograms(*problem, *rest) for problem in each), strict=True)
    return tuple(map(torch.stack, outputs)), (0,) * len(Solved._fields)


def define(name: str, schema: str, solve: Callable[..., Any], fake: Any, mapped: Any) -> Any:
    """Register an operator, with its outputs' shapes (`fake`) and its rule for `vmap`."""
    _LIBRARY.define(name + schema)
    _LIBRARY.impl(name, eager(solve), "CompositeExplicitAutograd")
    torch.library.register_fake(f"otexact::{name}", fake, lib=_LIBRARY)
    if hasattr(torch.library, "register_vmap"):  # from torch 2.5
        torch.library.register_vmap(f"otexact::{name}", mapped, lib=_LIBRARY)
    operator = getattr(torch.ops.otexact, name).default

    def call(*arguments: Any) -> Any:
        """Work on an accelerator is done in the open, where torch's profiler and modes see it."""
        is_remote = any(isinstance(x, Tensor) and not x.is_cpu for x in arguments[:3])
        is_traced = is_transformed() or torch.jit.is_tracing()
        return (solve if is_remote and not is_traced else operator)(*arguments)

    return call


solve_clouds = define(
    "solve_clouds",
    "(Tensor x, Tensor y, Tensor? a, Tensor? b, SymInt[] m, SymInt[] n, str metric, str names, "
    f"{_OPTIONS}) -> {_OUTPUTS}",
    _clouds,
    _fake_clouds,
    _mapped_clouds,
)
solve_histograms = define(
    "solve_histograms",
    "(Tensor a, Tensor b, Tensor? M, int[] shapes, float[] spacings, str metric, "
    f"{_OPTIONS}) -> {_OUTPUTS}",
    _histograms,
    _fake_histograms,
    _mapped_histograms,
)
