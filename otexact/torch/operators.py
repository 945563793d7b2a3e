"""The solve as torch operators, which `torch.compile` and `vmap` can see through.

An operator takes detached CPU tensors. Its outputs are constants whose sizes follow from the
inputs' sizes alone: item k gets `arc_slots(m, n)` arcs, and fills spare ones with no mass. The
arcs of assignments come in the order of their sources.
"""

import functools
import itertools
import weakref
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from otexact.compiled.arrays import Floats, Integers, frozen
from otexact.engine.flat_batch import Wanted
from otexact.engine.problem import Start
from otexact.errors import InvalidInputError
from otexact.problems.batch import Batch
from otexact.problems.clouds import Clouds, Points
from otexact.problems.grid_cost import GridCost
from otexact.problems.libraries import eager, untensored
from otexact.problems.matrices import one_cost
from otexact.problems.road import solve_all
from otexact.problems.settings import DEFAULTS, thread_count
from otexact.problems.weights import DOUBLE_ROUNDING, Weights, flat

_OUTPUTS = "(Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, Tensor)"
_OPTIONS = "float p, bool root, float rounding, bool by_weights, int n_jobs, int memory"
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


class Options(NamedTuple):
    """The last arguments of both operators."""

    #: The power of the distance, or 0 for the metric's own.
    p: float
    root: bool = False
    rounding: float = DOUBLE_ROUNDING
    by_weights: bool = False
    n_jobs: int = 1
    #: The key of a `Memory`, or 0.
    memory: int = 0


class Memory:
    """The last solutions of a loss. An operator takes no objects, so it finds them by `key`."""

    by_key: "weakref.WeakValueDictionary[int, Memory]" = weakref.WeakValueDictionary()
    _keys = itertools.count(1)

    def __init__(self) -> None:
        self.key = next(self._keys)
        self.starts: dict[int, Start] = {}
        self.by_key[self.key] = self


def are_assignments(a: Tensor | None, b: Tensor | None, m: list[int], n: list[int]) -> bool:
    return a is None and b is None and m == n


def arc_slots(m: Any, n: Any, is_assignment: bool) -> Any:
    return m if is_assignment else m + n - 1


def _solve(batch: Batch, options: Options, is_assignment: bool) -> Solved:
    """The items must share no weights, so that their first weights number their points."""
    memory = Memory.by_key.get(options.memory) if options.memory else None
    if memory is not None:
        batch.hints = memory.starts
    wanted = Wanted(plans=True, potentials=memory is not None, gradients=options.by_weights)
    solutions = solve_all(batch, wanted, thread_count("n_jobs", options.n_jobs))
    if memory is not None:
        memory.starts = {
            item: Start(solutions.potentials(item)[1], *solutions.plan(item)[:2])
            for item in solutions.alone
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
    slots = arc_slots(batch.stack.items["sources"], batch.stack.items["sinks"], is_assignment)
    firsts = cast(Integers, batch.a.first), cast(Integers, batch.b.first)
    arcs = solutions.arcs(*firsts, np.ascontiguousarray(slots))
    if is_assignment:
        arcs.columns[arcs.rows] = arcs.columns.copy()
        arcs = arcs._replace(rows=np.arange(len(arcs.rows)))
    return Solved._make(map(torch.from_numpy, (values, *arcs, by_a, by_b)))


def _empty_outputs(like: Tensor, count: int, slots: int, sources: int, sinks: int) -> Solved:
    def empty(size: int, dtype: torch.dtype = torch.float64) -> Tensor:
        return like.new_empty(size, dtype=dtype)

    indices = (empty(slots, torch.int64) for _ in range(3))
    return Solved._make((empty(count), *indices, empty(slots), empty(sources), empty(sinks)))


def _in_groups(
    solved: tuple[Tensor, ...], groups: int
) -> tuple[tuple[Tensor, ...], tuple[int, ...]]:
    """The outputs for `groups` batches in a row, as `vmap` wants them."""
    values, items, sources, sinks, mass, by_a, by_b = (x.reshape(groups, -1) for x in solved)
    group = torch.arange(groups, device=values.device)[:, None]
    items = items - group * values.shape[1]
    sources, sinks = sources - group * by_a.shape[1], sinks - group * by_b.shape[1]
    return (values, items, sources, sinks, mass, by_a, by_b), (0,) * len(solved)


def _in_a_row(x: Tensor | None, axis: int | None, groups: int) -> Tensor | None:
    if x is None:
        return None
    return (x.expand(groups, *x.shape) if axis is None else x.movedim(axis, 0)).flatten(0, 1)


@functools.lru_cache(maxsize=16)
def _laid_out(sizes: tuple[int, ...]) -> tuple[Integers, Integers, Floats]:
    """Each item's first point and its size, and uniform weights. Training repeats its sizes."""
    size = np.array(sizes)
    return size.cumsum() - size, size, frozen((1 / size).repeat(size))


def _side(
    points: Tensor, weights: Tensor | None, sizes: list[int], rounding: float
) -> tuple[Points, Weights]:
    first, size, uniform = _laid_out(tuple(sizes))
    mass = uniform if weights is None else flat(weights.numpy(force=True))
    return Points(points.numpy(force=True), first, size), Weights(mass, first, rounding)


def _clouds(
    x: Tensor, y: Tensor, a: Any, b: Any, m: Any, n: Any, metric: str, names: str, *rest: Any
) -> Solved:
    """Item k has the next `m[k]` rows of `x` and `a`, and the next `n[k]` of `y` and `b`.

    `names` holds the two words by which errors call `x` and `y`.
    """
    options, (x_name, y_name) = Options(*rest), names.split()
    sources, supply = _side(x, a, m, options.rounding)
    sinks, demand = _side(y, b, n, options.rounding)
    costs = Clouds(sources, sinks, metric, options.p or None, names=(x_name, y_name))
    batch = Batch(costs, supply, demand, DEFAULTS, len(m) if len(m) > 1 else None)
    return _solve(batch, options, are_assignments(a, b, m, n))


def _fake_clouds(x: Tensor, y: Tensor, a: Any, b: Any, m: Any, n: Any, *_: Any) -> Solved:
    is_assignment = are_assignments(a, b, m, n)
    slots = sum(arc_slots(*sizes, is_assignment) for sizes in zip(m, n, strict=True))
    return _empty_outputs(x, len(m), slots, x.shape[0], y.shape[0])


def _mapped_clouds(info: Any, axes: Any, *arguments: Any) -> Any:
    groups, (m, n, *rest) = info.batch_size, arguments[4:]
    tensors = (_in_a_row(x, axis, groups) for x, axis in zip(arguments[:4], axes, strict=False))
    return _in_groups(solve_clouds(*tensors, m * groups, n * groups, *rest), groups)


def _histograms(
    a: Tensor, b: Tensor, M: Tensor | None, shapes: Any, spacings: Any, metric: str, *rest: Any
) -> Solved:
    """`a` and `b` have a row for each item. Without `M`, the cost is a grid: `shapes` and
    `spacings` list those of the sources' axes and then of the sinks'."""
    axes, options = len(shapes) // 2, Options(*rest)
    ground: Any = M
    if M is None:
        sinks = {"target_shape": shapes[axes:], "target_spacing": spacings[axes:]}
        ground = GridCost(shapes[:axes], metric, spacings[:axes], **sinks)
    cost = one_cost(ground, "ground")
    cost.check()
    supply, demand = (
        Weights(flat(untensored(x)), np.arange(len(x)) * x.shape[1], options.rounding)
        for x in (a, b)
    )
    return _solve(Batch(cost, supply, demand, DEFAULTS, len(a)), options, is_assignment=False)


def _fake_histograms(a: Tensor, b: Tensor, *_: Any) -> Solved:
    count, slots = a.shape[0], arc_slots(a.shape[1], b.shape[1], is_assignment=False)
    return _empty_outputs(a, count, count * slots, a.numel(), b.numel())


def _mapped_histograms(info: Any, axes: Any, a: Tensor, b: Tensor, M: Any, *rest: Any) -> Any:
    groups = info.batch_size
    rows: list[Any] = [_in_a_row(x, axis, groups) for x, axis in zip((a, b), axes, strict=False)]
    if axes[2] is None:
        return _in_groups(solve_histograms(*rows, M, *rest), groups)
    each = zip(*(x.chunk(groups) for x in rows), M.unbind(axes[2]), strict=True)
    outputs = zip(*(solve_histograms(*problem, *rest) for problem in each), strict=True)
    return tuple(map(torch.stack, outputs)), (0,) * len(Solved._fields)


def _define(name: str, arguments: str, solve: Callable[..., Solved], fake: Any, mapped: Any) -> Any:
    _LIBRARY.define(f"{name}({arguments}, {_OPTIONS}) -> {_OUTPUTS}")
    _LIBRARY.impl(name, eager(solve), "CompositeExplicitAutograd")
    torch.library.register_fake(f"otexact::{name}", fake, lib=_LIBRARY)
    if hasattr(torch.library, "register_vmap"):  # from torch 2.5
        torch.library.register_vmap(f"otexact::{name}", mapped, lib=_LIBRARY)
    return getattr(torch.ops.otexact, name).default


solve_clouds = _define(
    "solve_clouds",
    "Tensor x, Tensor y, Tensor? a, Tensor? b, SymInt[] m, SymInt[] n, str metric, str names",
    _clouds,
    _fake_clouds,
    _mapped_clouds,
)
solve_histograms = _define(
    "solve_histograms",
    "Tensor a, Tensor b, Tensor? M, int[] shapes, float[] spacings, str metric",
    _histograms,
    _fake_histograms,
    _mapped_histograms,
)
