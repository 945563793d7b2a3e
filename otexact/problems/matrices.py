"""Costs that are given as matrices, dense or sparse, or as a `GridCost`."""

import copy
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from otexact.basis.potentials import HUGE
from otexact.compiled.arrays import Flags, Floats, Integers
from otexact.compiled.threads import deadline
from otexact.costs.base import Cost
from otexact.costs.dense.cost import DenseCost
from otexact.costs.duplicates import repeated_share
from otexact.costs.grid.cost import SeparableCost
from otexact.costs.grid.lattice import Lattice
from otexact.costs.points.metric import Metric
from otexact.costs.points.tree_cost import TreeCost
from otexact.costs.sparse import SparseCost
from otexact.errors import InvalidInputError, naming_item
from otexact.lazy import scipy
from otexact.limits import require_memory
from otexact.problems import checks, offsets
from otexact.problems.costs import LARGEST_STACKED, Costs, Priced, Solver, Unit
from otexact.problems.grid_cost import GridCost, axes_of, pixel_counts
from otexact.problems.libraries import is_sparse, untensored
from otexact.problems.settings import Settings
from otexact.problems.sparse import stored_entries
from otexact.problems.weights import flat

# The envelope adds the axes in one float, so a very fine axis would drown in a coarse one.
_MOST_ANISOTROPY = 1e3
# Writing out this many of a grid's entries takes as long as posing one item on its own.
_GRID_ENTRIES_PER_ITEM = 2**17


class OneCost(Costs):
    """A cost that all items share."""

    sources: int
    sinks: int
    is_shared = True
    _cost: Cost | None = None
    #: What was taken from every entry to make `cost`, once that is made.
    offset = 0.0

    @abstractmethod
    def _checked(self, threads: int) -> Cost: ...

    def cost(self, threads: int = 1) -> Cost:
        """The engine's cost. Its values are checked on the first call."""
        if self._cost is None:
            self._cost = self._checked(threads)
        return self._cost

    def _less_offset(self, name: str, entries: np.ndarray) -> np.ndarray:
        if not offsets.is_wide(entries) or not np.isfinite(least := entries.min()):
            return entries
        # An offset that is far larger than the median entry would round most of them.
        is_common = abs(float(least)) <= 2 * abs(float(np.median(entries)))
        least = least if is_common else np.zeros_like(least)
        self.offset = float(least)
        return offsets.less(name, entries, np.array([least]))

    def shape(self, item: int) -> tuple[int, int]:
        return self.sources, self.sinks

    def stackable(self, count: int) -> bool:
        return False

    def stack(self, first: int, stop: int) -> Floats:
        raise TypeError("this cost is not stackable")

    def check(self, threads: int = 1) -> None:
        """Check the values now, rather than once for each of many items."""
        self.cost(threads)

    def solve_alone(self, item: int, settings: Settings, solver: Solver) -> Priced:
        cost = self.cost(settings.n_threads)
        unit = Unit(offset=self.offset)
        return Priced(solver(cost, unit), cost, unit)


class ReadyCost(OneCost):
    """A cost that has been checked, and is never written out."""

    def __init__(self, cost: Cost, given: tuple[Any, ...]) -> None:
        self._ready, self.given, (self.sources, self.sinks) = cost, given, cost.shape

    def _checked(self, threads: int) -> Cost:
        return self._ready


class Matrix(OneCost):
    _entries: Floats | None = None

    def __init__(self, name: str, given: Any, matrix: np.ndarray) -> None:
        self._name, self.given, self._matrix = name, (given,), matrix
        self.sources, self.sinks = _shape_of(name, matrix)

    def stackable(self, count: int) -> bool:
        return self._matrix.size <= LARGEST_STACKED and not offsets.is_wide(self._matrix)

    def stack(self, first: int, stop: int) -> Floats:
        if self._entries is None:
            self._entries = flat(self._matrix)
        return self._entries

    def repays_examining(self, nodes: int) -> bool:
        if super().repays_examining(nodes):
            return True
        return repeated_share(self.stack(0, 1).reshape(self.sources, -1)) > 0

    def check(self, threads: int = 1) -> None:
        least, _, most = cast(DenseCost, self.cost(threads)).extremes
        self.is_checked = max(-least, most) < HUGE

    def _checked(self, threads: int) -> DenseCost:
        matrix = self._matrix
        dtype = np.dtype(np.float32 if matrix.dtype == np.float32 else np.float64)
        if matrix.dtype != dtype or not matrix.flags.c_contiguous:
            copy = f"a C-ordered copy of {self._name}"
            require_memory(copy, matrix.shape, dtype.itemsize, checks.LAZY_ROUTE)
        entries = self._less_offset(self._name, matrix)
        cost = DenseCost(np.ascontiguousarray(entries, dtype), threads)
        with deadline(np.inf):  # no time limit excuses a bad cost
            least, _, _ = cost.extremes
        if least == -np.inf:
            row = next(row for row, costs in enumerate(matrix) if not costs.min() > -np.inf)
            (column,) = checks.first_of(~(matrix[row] > -np.inf))
            raise _bad_cost(self._name, matrix[row, column], row, column)
        return cost


class SparseMatrix(OneCost):
    def __init__(self, name: str, given: Any, matrix: Any) -> None:
        checks.numbers(name, np.empty(0, matrix.dtype))
        self._name, self.given, self._matrix = name, (given,), matrix
        self.sources, self.sinks = _shape_of(name, matrix)

    def _checked(self, threads: int) -> SparseCost:
        rows, columns, entries = stored_entries(self._matrix)
        # Duplicates add up, which a narrow type could not hold.
        entries = entries if offsets.is_wide(entries) else entries.astype(np.float64)
        arcs = scipy.sparse.csr_array((entries, (rows, columns)), self._matrix.shape)
        arcs.sum_duplicates()
        rows = np.repeat(np.arange(self.sources), np.diff(arcs.indptr))
        columns = arcs.indices.astype(np.int64)
        costs = self._less_offset(self._name, arcs.data).astype(np.float64, copy=False)
        if not (costs > -np.inf).all():
            (at,) = checks.first_of(~(costs > -np.inf))
            raise _bad_cost(self._name, costs[at], rows[at], columns[at])
        kept = costs < np.inf
        return SparseCost(arcs.shape, rows[kept], columns[kept], costs[kept])


class Grid(OneCost):
    is_checked = True

    def __init__(self, grid: GridCost) -> None:
        self._grid, self.given = grid, (grid,)
        self.sources, self.sinks = pixel_counts(grid)
        checks.require_side("the grid", self.sources + self.sinks, "pixels on its two sides")

    def stackable(self, count: int) -> bool:
        is_sorted = count == 1 and max(self._grid.shape) == self.sources
        largest = min(count * _GRID_ENTRIES_PER_ITEM, LARGEST_STACKED)
        return not is_sorted and self.sources * self.sinks <= largest

    @cached_property
    def _entries(self) -> Floats:
        return flat(self.cost().rows(0, self.sources))

    def stack(self, first: int, stop: int) -> Floats:
        return self._entries

    def _checked(self, threads: int) -> Cost:
        grid = self._grid
        sources, sinks = (Lattice(axes) for axes in axes_of(grid))
        is_cityblock = grid.metric == "cityblock"
        if grid.metric == "euclidean" or max(grid.spacing) > _MOST_ANISOTROPY * min(grid.spacing):
            metric = Metric(is_cityblock, 0.5 if grid.metric == "euclidean" else 1.0)
            return TreeCost(sources.points, sinks.points, metric, threads)
        return SeparableCost(sources, sinks, is_cityblock)

    def image_shapes(self, item: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self._grid.shape, self._grid.target_shape

    def geometry(self, item: int) -> dict[str, Any]:
        x_axes, y_axes = axes_of(self._grid)
        return {"x_axes": x_axes, "y_axes": y_axes}

    def packed_geometry(self, count: int) -> dict[str, Any]:
        return {name: [axes] * count for name, axes in self.geometry(0).items()}


def one_cost(M: Any, name: str = "M") -> OneCost:
    if type(M) is np.ndarray:
        return Matrix(name, M, checks.numbers(name, M))
    if isinstance(M, GridCost):
        return Grid(M)
    matrix = untensored(M)
    if is_sparse(matrix):
        return SparseMatrix(name, M, matrix)
    return Matrix(name, M, checks.numbers(name, matrix))


def _shape_of(name: str, matrix: Any) -> tuple[int, int]:
    shape = matrix.shape
    if len(shape) != 2 or 0 in shape:
        raise InvalidInputError(f"{name} must be a matrix that is not empty, but has shape {shape}")
    checks.require_size(name, shape[0], shape[1])
    return shape


def _bad_cost(name: str, value: float, row: int, column: int) -> InvalidInputError:
    return InvalidInputError(
        f"{name} holds {'NaN' if np.isnan(value) else value} at [{row}, {column}]; "
        "a cost must be a number, or +inf to forbid the arc"
    )


class MatrixStack(Costs):
    """A (B, m, n) array."""

    sources: int
    sinks: int

    def __init__(self, given: Any, matrices: np.ndarray) -> None:
        self.given, self._matrices = (given,), matrices
        self.sources, self.sinks = _shape_of("M", matrices[0]) if len(matrices) else (1, 1)

    def shape(self, item: int) -> tuple[int, int]:
        return self.sources, self.sinks

    def stackable(self, count: int) -> bool:
        return self.sources * self.sinks <= LARGEST_STACKED and not offsets.is_wide(self._matrices)

    def stack(self, first: int, stop: int) -> Floats:
        return flat(self._matrices[first:stop])

    def solve_alone(self, item: int, settings: Settings, solver: Solver) -> Priced:
        return one_cost(self._matrices[item]).solve_alone(0, settings, solver)


class CostList(Costs):
    """A cost of any form and shape for each item."""

    sources: Integers
    sinks: Integers

    def __init__(self, given: Sequence[Any]) -> None:
        self.given, self._costs = tuple(given), []
        for item, M in enumerate(given):
            with naming_item(item):
                self._costs.append(one_cost(M))
        self.sources = np.array([cost.sources for cost in self._costs], np.int64)
        self.sinks = np.array([cost.sinks for cost in self._costs], np.int64)

    def shape(self, item: int) -> tuple[int, int]:
        return self._costs[item].shape(0)

    def stackable(self, count: int) -> Flags:
        return np.array([cost.stackable(1) for cost in self._costs], np.bool_)

    def stack(self, first: int, stop: int) -> Floats:
        # A copy keeps no conversion beyond the call.
        parts = [copy.copy(cost).stack(0, 1) for cost in self._costs[first:stop]]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def solve_alone(self, item: int, settings: Settings, solver: Solver) -> Priced:
        return copy.copy(self._costs[item]).solve_alone(0, settings, solver)

    def image_shapes(self, item: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        return self._costs[item].image_shapes(0)

    def geometry(self, item: int) -> dict[str, Any]:
        return self._costs[item].geometry(0)

    def packed_geometry(self, count: int) -> dict[str, Any] | None:
        return None if any(isinstance(cost, Grid) for cost in self._costs) else {}
