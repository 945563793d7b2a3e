"""Turn the user's arrays into checked float arrays and costs. Nothing here changes its input."""

from typing import Any

import numpy as np
import scipy

from otexact.compiled.jit import Floats
from otexact.costs.base import Cost
from otexact.costs.dense.cost import DenseCost
from otexact.costs.grid.cost import SeparableCost
from otexact.costs.grid.lattice import Lattice
from otexact.costs.points.cost import point_cost
from otexact.costs.points.metric import Metric
from otexact.costs.sparse import SparseCost
from otexact.errors import InvalidInputError
from otexact.limits import MOST_NODES, require_memory
from otexact.problems.grid_cost import GridCost, axes_of, pixel_counts
from otexact.problems.libraries import is_absent, is_sparse, untensored

LAZY_ROUTE = "Use a sparse cost, a GridCost, or solve_sample(..., lazy=True)"
# Weights printed to six digits, or once held in float32, balance no better than this.
_LEAST_TOLERANCE = 2e-6
# The envelope adds the axes in one float, so a very fine axis would drown in a coarse one.
_MOST_ANISOTROPY = 1e3


def numbers(name: str, x: Any) -> np.ndarray:
    """`x` as a real numpy array of whatever dtype it has."""
    x = untensored(x)
    # Only a subclass can be masked, and merely naming `np.ma` imports it.
    if isinstance(x, np.ndarray) and type(x) is not np.ndarray and np.ma.is_masked(x):
        raise InvalidInputError(f"{name} has masked entries; fill them first")
    try:
        array = np.asarray(x.toarray() if is_sparse(x) else x)
        if array.dtype.kind in "OV" and not any(isinstance(v, str | bytes) for v in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError) as error:
        raise InvalidInputError(f"{name} must be an array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InvalidInputError(f"{name} must hold real numbers, not {array.dtype}")
    return array


def finite(name: str, x: Any) -> Floats:
    array = np.asarray(numbers(name, x), np.float64, order="C")
    if not np.isfinite(array).all():
        raise InvalidInputError(f"{name} holds NaN or infinity at {_first(~np.isfinite(array))}")
    return array


def _first(flags: np.ndarray) -> list[int]:
    return [int(at) for at in np.unravel_index(flags.argmax(), flags.shape)]


def require_size(name: str, shape: tuple[int, ...]) -> None:
    if sum(shape) > MOST_NODES:
        raise InvalidInputError(
            f"{name}: {shape[0]} sources and {shape[1]} sinks exceed the limit of "
            f"{MOST_NODES} in all"
        )


def weights(name: str, given: Any, size: int, image_shape: tuple[int, ...] = ()) -> Floats:
    """Non-negative weights with a positive total; uniform ones if none are given."""
    if is_absent(given):
        return np.full(size, 1 / size)
    mass = finite(name, given)
    is_row = isinstance(given, np.matrix) and 1 in mass.shape
    if mass.size != size or not (
        mass.ndim == 1 or (image_shape and mass.shape == image_shape) or is_row
    ):
        wanted = f"({size},)" + (f" or {image_shape}" if image_shape else "")
        raise InvalidInputError(
            f"{name} must have shape {wanted} to match the cost, not {mass.shape}"
        )
    if mass.min() < 0:
        raise InvalidInputError(
            f"{name} holds the negative weight {mass.min():g} at {_first(mass == mass.min())}"
        )
    if not 1e-290 < mass.max() < 1e290:
        cause = (
            "has no mass: all its weights are zero"
            if mass.max() == 0
            else "is beyond 1e-290 to 1e290 in size"
        )
        raise InvalidInputError(f"{name} {cause}")
    return mass.ravel()


def rounding_of(*given: Any) -> float:
    """By how much, relatively, weights of these dtypes can fail to balance."""
    names = {str(getattr(x, "dtype", "")).rpartition(".")[2] for x in given}
    return max(
        {"bfloat16": 2e-2, "float16": 2e-3, "float32": 2e-5}.get(name, 1e-12) for name in names
    )


def balanced(
    a: Floats, b: Floats, rounding: float, *, check: bool, hint: str
) -> tuple[Floats, float]:
    """`b` near enough to the total of `a`, and the tolerance on any later lack of balance."""
    supply, demand = float(a.sum()), float(b.sum())
    mismatch = abs(supply - demand) / max(supply, demand)
    if mismatch <= rounding:
        return b, rounding
    if not check:
        return b / demand * supply, rounding
    # Whole numbers carry no rounding.
    if mismatch > _LEAST_TOLERANCE or not ((a % 1).any() or (b % 1).any()):
        raise InvalidInputError(
            f"a and b must have the same sum, but a sums to {supply:.12g} "
            f"and b to {demand:.12g}. {hint}"
        )
    return b, 4 * mismatch


def cost_of(M: Any, threads: int = 1, name: str = "M") -> Cost:
    if isinstance(M, GridCost):
        return _grid(M, threads)
    M = untensored(M)
    matrix = M if is_sparse(M) else numbers(name, M)
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise InvalidInputError(
            f"{name} must be a matrix that is not empty, but has shape {matrix.shape}"
        )
    require_size(name, matrix.shape)
    return _sparse(name, matrix) if is_sparse(M) else _dense(name, matrix, threads)


def _dense(name: str, matrix: np.ndarray, threads: int) -> DenseCost:
    dtype = np.dtype(np.float32 if matrix.dtype == np.float32 else np.float64)
    if matrix.dtype != dtype or not (matrix.flags.c_contiguous and matrix.flags.aligned):
        require_memory(f"a C-ordered copy of {name}", matrix.shape, dtype.itemsize, LAZY_ROUTE)
        matrix = np.array(matrix, dtype, order="C")
    cost = DenseCost(matrix, threads)
    if cost.extremes[0] == -np.inf:
        row = next(row for row, costs in enumerate(matrix) if not costs.min() > -np.inf)
        (column,) = _first(~(matrix[row] > -np.inf))
        raise _bad_cost(name, matrix[row, column], row, column)
    return cost


def _bad_cost(name: str, value: float, row: int, column: int) -> InvalidInputError:
    return InvalidInputError(
        f"{name} holds {'NaN' if np.isnan(value) else value} at [{row}, {column}]; "
        "a cost must be a number, or +inf to forbid the arc"
    )


def _sparse(name: str, matrix: Any) -> SparseCost:
    numbers(name, np.empty(0, matrix.dtype))
    arcs = scipy.sparse.csr_array(matrix.tocoo(copy=True).astype(np.float64))
    arcs.sum_duplicates()
    rows, columns = (
        np.repeat(np.arange(arcs.shape[0]), np.diff(arcs.indptr)),
        arcs.indices.astype(np.int64),
    )
    if not (arcs.data > -np.inf).all():
        (at,) = _first(~(arcs.data > -np.inf))
        raise _bad_cost(name, arcs.data[at], rows[at], columns[at])
    kept = arcs.data < np.inf
    return SparseCost(arcs.shape, rows[kept], columns[kept], arcs.data[kept])


def _grid(grid: GridCost, threads: int) -> Cost:
    require_size("the grid", pixel_counts(grid))
    sources, sinks = (Lattice(axes) for axes in axes_of(grid))
    is_cityblock = grid.metric == "cityblock"
    if grid.metric == "euclidean" or max(grid.spacing) > _MOST_ANISOTROPY * min(grid.spacing):
        metric = Metric(is_cityblock, 0.5 if grid.metric == "euclidean" else 1.0)
        return point_cost(sources.points, sinks.points, metric, threads)
    return SeparableCost(sources, sinks, is_cityblock)


def points(name: str, given: Any) -> Floats:
    """An (n, d) cloud. A vector is n points on a line."""
    shape = np.shape(given) if hasattr(given, "shape") else ()
    if shape:
        require_size(name, (shape[0], 0))
    cloud = finite(name, given)
    if cloud.ndim not in (1, 2) or cloud.size == 0:
        raise InvalidInputError(
            f"{name} must have shape (n, d) and not be empty, but has shape {cloud.shape}"
        )
    return cloud.reshape(len(cloud), -1)


def point_pair(names: tuple[str, str], first: Any, second: Any) -> tuple[Floats, Floats]:
    x, y = points(names[0], first), points(names[1], second)
    if x.shape[1] != y.shape[1]:
        raise InvalidInputError(
            f"{names[0]} and {names[1]} must have equally many columns, "
            f"not {x.shape[1]} and {y.shape[1]}"
        )
    require_size(" and ".join(names), (len(x), len(y)))
    return x, y
