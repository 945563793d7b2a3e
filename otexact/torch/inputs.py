"""Lay the inputs of the loss out as the operators take them. `torch.compile` traces all of this."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from otexact.arrays import labels
from otexact.arrays.kinds import is_absent, is_sparse
from otexact.arrays.labels import COLUMNS, ROWS
from otexact.arrays.matrices import read_costs
from otexact.arrays.metrics import Distance
from otexact.arrays.precision import DOUBLE, NARROW
from otexact.arrays.sparse import stored_entries
from otexact.arrays.tables import is_labelled
from otexact.arrays.torch.backend import concatenate, on_cpu, should_stay_on_device
from otexact.arrays.validation import require_same_dims
from otexact.errors import InvalidInputError
from otexact.geometry.grid_cost import GridCost
from otexact.geometry.point_cost import PointCost


class FlatClouds(NamedTuple):
    """The points of every item one after another, with their weights unless all are uniform."""

    points: Tensor
    weights: Tensor | None
    sizes: list[int]


def _unlisted(arguments: tuple[Any, ...]) -> list[Any]:
    """The arguments that are given, with each list replaced by its entries."""
    found: list[Any] = []
    for given in arguments:
        if given is not None:
            found += given if isinstance(given, (list, tuple)) else [given]
    return found


def tensors_in(*arguments: Any) -> list[Tensor]:
    return [x for x in _unlisted(arguments) if isinstance(x, Tensor)]


def sum_error_of(*weights: Any) -> float:
    """By how much, relatively, the totals of these weights can fail to agree.

    `torch.compile` cannot trace the cache in `precision_of`.
    """
    sum_error = DOUBLE.sum_error
    for x in _unlisted(weights):
        if hasattr(x, "dtype"):
            sum_error = max(
                sum_error, NARROW.get(str(x.dtype).rpartition(".")[2], DOUBLE).sum_error
            )
    return sum_error


def warn_of_labels(x: Any, y: Any, a: Any, b: Any, ground: Any) -> None:
    """Compare the labels of the inputs that are tables."""
    if not any(map(is_labelled, _unlisted((x, y)))):
        return
    if ground is None:
        labels.warn_of_any_reordered(("x", "y"), x, y)
        for cloud_name, clouds, name, weights in (("x", x, "a", a), ("y", y, "b", b)):
            for cloud, own in zip(_unlisted((clouds,)), _unlisted((weights,)), strict=False):
                labels.warn_if_reordered((name, own, COLUMNS), (cloud_name, cloud, ROWS))
    elif isinstance(ground, GridCost | PointCost):
        labels.warn_unless_aligned(("pred", "target"), x, y)
    else:
        labels.warn_if_reordered(("pred", x, COLUMNS), ("ground", ground, ROWS))
        labels.warn_if_reordered(("target", y, COLUMNS), ("ground", ground, COLUMNS))


def _are_on_one_accelerator(*arguments: Any) -> bool:
    given = _unlisted(arguments)
    for x in given:
        if not isinstance(x, Tensor) or x.is_cpu or x.device != given[0].device:
            return False
        if x.layout != torch.strided or x.dtype != given[0].dtype or not x.is_floating_point():
            return False
    return all(x is not None for x in arguments)


def _parsed(name: str, given: Any, item_ndim: int) -> Any:
    """None, a tensor, or a list with a tensor or None for each item."""
    if item_ndim == 1 and is_absent(given):
        return None
    if isinstance(given, (list, tuple)):
        if all(x is None or getattr(x, "ndim", 0) >= item_ndim for x in given):
            return [None if item_ndim == 1 and is_absent(x) else on_cpu(name, x) for x in given]
    return on_cpu(name, given)


def _count(parsed: Any, item_ndim: int) -> int | None:
    """The number of items, or None if all share the argument."""
    if isinstance(parsed, list):
        return len(parsed)
    return parsed.shape[0] if parsed is not None and parsed.ndim > item_ndim else None


def _require_cloud(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or 0 in shape:
        raise InvalidInputError(
            f"{name} must hold clouds of shape (n, d) that are not empty, not {tuple(shape)}"
        )


def _points(name: str, x: Any, count: int) -> tuple[list[Tensor], list[int], list[int]]:
    """The parts to join, and each item's size and dimension."""
    if isinstance(x, list):
        for cloud in x:
            _require_cloud(name, cloud.shape)
        return x, [cloud.shape[0] for cloud in x], [cloud.shape[1] for cloud in x]
    x = x[:, None] if x.ndim == 1 else x
    _require_cloud(name, x.shape[1:] if x.ndim > 2 else x.shape)
    size, dims = x.shape[-2:]
    if x.ndim == 3 or count > 1:
        x = (x if x.ndim == 3 else x.expand(count, size, dims)).flatten(0, 1)
    return [x], [size] * count, [dims] * count


def _weights(name: str, given: Any, sizes: list[int]) -> Tensor | None:
    if given is None:
        return None
    if isinstance(given, Tensor) and given.ndim == 2 and sizes == [given.shape[1]] * len(sizes):
        return given.reshape(-1)
    is_shared = isinstance(given, Tensor) and given.ndim <= 1
    if is_shared and given.ndim == 1 and sizes == [given.shape[0]] * len(sizes):
        return given.repeat(len(sizes))
    parts = []
    for item, size in enumerate(sizes):
        part = given if is_shared else given[item]
        if part is None:
            part = torch.full((size,), 1 / size, dtype=torch.float64, device="cpu")
        if part.shape != (size,):
            raise InvalidInputError(
                f"item {item}: {name} must have shape ({size},), not {tuple(part.shape)}"
            )
        parts.append(part)
    return concatenate(parts)


def cloud_sides(
    x: Any, y: Any, a: Any, b: Any, distance: Distance
) -> tuple[FlatClouds, FlatClouds, tuple[int, ...]]:
    """Both sides, and the shape of the batch. Under a norm, the items may differ in dimension."""
    if _are_on_one_accelerator(x, y) and all(z.ndim >= 2 for z in _unlisted((x, y))):
        x, y = (z if isinstance(z, Tensor) else list(z) for z in (x, y))
    else:
        x, y = _parsed("x", x, 2), _parsed("y", y, 2)
    a = _parsed("a", a, 1)
    b = _parsed("b", b, 1)
    counts = {"x": _count(x, 2), "y": _count(y, 2), "a": _count(a, 1), "b": _count(b, 1)}
    given = [count for count in counts.values() if count is not None]
    count = given[0] if given else 1
    if count == 0 or any(other != count for other in given):
        sizes = {name: size for name, size in counts.items() if size is not None}
        raise InvalidInputError(f"a batch must have one size, above zero, not {sizes}")
    (x_parts, m, x_dims), (y_parts, n, y_dims) = _points("x", x, count), _points("y", y, count)
    if not distance.entry.is_shift_invariant and any(dims != x_dims[0] for dims in x_dims):
        raise InvalidInputError(
            "clouds of different dimensions cannot be combined with this metric"
        )
    if x_dims != y_dims:
        for first, second in zip(x_dims, y_dims, strict=True):
            require_same_dims(("x", "y"), first, second)
    x, y = _join_clouds(x_parts), _join_clouds(y_parts)
    if not (x.is_cpu or should_stay_on_device(distance, x, y, m, n)):
        x, y = on_cpu("x", x), on_cpu("y", y)
    sources, sinks = FlatClouds(x, _weights("a", a, m), m), FlatClouds(y, _weights("b", b, n), n)
    return sources, sinks, (count,) if given else ()


def _join_clouds(clouds: list[Tensor]) -> Tensor:
    """Join clouds of any dimensions. Padding the points with zeros changes no norm."""
    if len(clouds) == 1:
        return clouds[0]
    dims = max([cloud.shape[1] for cloud in clouds])
    pad = torch.nn.functional.pad
    return concatenate(
        [x if x.shape[1] == dims else pad(x, (0, dims - x.shape[1])) for x in clouds]
    )


def ground_matrix(ground: Any) -> Tensor:
    """A ground cost that is not a grid, as a tensor."""
    if is_sparse(ground):
        rows, columns, entries = stored_entries(read_costs("ground", ground))
        places, costs = torch.from_numpy(np.stack((rows, columns))), on_cpu("ground", entries)
        return torch.sparse_coo_tensor(
            places, costs, ground.shape, device="cpu", check_invariants=False
        )
    if isinstance(ground, np.ndarray) and type(ground) is np.ndarray and _is_viewable(ground):
        ground = torch.from_numpy(ground)
    matrix = ground if isinstance(ground, Tensor) else on_cpu("ground", ground)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InvalidInputError(
            f"ground must be a matrix that is not empty, but has shape {tuple(matrix.shape)}"
        )
    return matrix


def _is_viewable(array: np.ndarray) -> bool:
    """Whether torch can read the array where it lies."""
    if torch.compiler.is_compiling():
        return True
    return array.dtype in (np.float32, np.float64) and array.flags.carray


def _flat(name: str, given: Any, bins: int, grid: tuple[int, ...]) -> Tensor:
    """Histograms or images, with their bins along the last axis."""
    mass = on_cpu(name, given)
    if grid and mass.shape[-len(grid) :] == grid:
        return mass.flatten(-len(grid))
    if mass.shape[-1:] != (bins,):
        raise InvalidInputError(
            f"{name} must have a shape that ends in {grid or (bins,)}, not {tuple(mass.shape)}"
        )
    return mass


def histogram_rows(
    pred: Any, target: Any, bins: tuple[int, int], grids: tuple[tuple[int, ...], tuple[int, ...]]
) -> tuple[Tensor, Tensor, tuple[int, ...]]:
    """Both inputs with a row for each item, and the shape of the batch."""
    a, b = _flat("pred", pred, bins[0], grids[0]), _flat("target", target, bins[1], grids[1])
    shapes = tuple(a.shape[:-1]), tuple(b.shape[:-1])
    pairs = zip(reversed(shapes[0]), reversed(shapes[1]), strict=False)
    if 0 in shapes[0] + shapes[1] or any(i != j and i != 1 and j != 1 for i, j in pairs):
        raise InvalidInputError(
            f"pred and target must have one batch shape that is not empty, not "
            f"{shapes[0]} and {shapes[1]}"
        )
    shape = tuple(torch.broadcast_tensors(a[..., 0], b[..., 0])[0].shape)
    a, b = a.expand(*shape, -1), b.expand(*shape, -1)
    return a.reshape(-1, bins[0]), b.reshape(-1, bins[1]), shape


def require_batch(name: str, x: Any) -> None:
    if not isinstance(x, Tensor) or x.is_nested or x.layout != torch.strided or not x.ndim:
        found = "a scalar, sparse or nested one" if isinstance(x, Tensor) else type(x).__name__
        raise InvalidInputError(f"{name} must be a dense tensor with a batch axis, not {found}")
