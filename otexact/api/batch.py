"""Many problems on threads. Small ones go to their kernel in stacks, and the rest one by one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from otexact.api import inputs, quick
from otexact.api.settings import Settings, progress_bar
from otexact.api.task import Task
from otexact.arrays import is_absent, is_sparse, is_tensor, library_for
from otexact.costs.base import Cost
from otexact.errors import InfeasibleError, InvalidInputError
from otexact.grid_cost import GridCost
from otexact.jit import Floats, frozen
from otexact.methods import duals, small
from otexact.methods.problem import Solution
from otexact.result import BatchResult
from otexact.threads import map_on_threads

# A shared grid cost is written out for the small kernel up to this many entries.
_LARGEST_SHARED = 2**22
# A call of the small kernel takes about this many arcs, some tens of milliseconds.
_ARCS_PER_CALL = 2**21


@contextmanager
def naming_item(item: int) -> Iterator[None]:
    try:
        yield
    except InfeasibleError as error:
        raise InfeasibleError(error.sources, error.sinks, error.shortfall, item) from None
    except InvalidInputError as error:
        raise InvalidInputError(f"item {item}: {error}") from None


def solve_tasks(
    make_task: Callable[[int], Task], items: Sequence[int], threads: int, advance: Any = None
) -> list[tuple[Task, Solution]]:
    def solve(item: int) -> tuple[Task, Solution]:
        with naming_item(item):
            task = make_task(item)
            solution = task.solve()
        if advance:
            advance(1)
        return task, solution

    return map_on_threads(solve, items, threads)


def matrix_for_small_kernel(cost: Cost) -> Floats | None:
    """A checked cost as a stack of one matrix, if it is worth writing out."""
    m, n = cost.shape
    if cost.is_sparse or m * n > _LARGEST_SHARED:
        return None
    return frozen(np.ascontiguousarray(cost.rows(0, m), np.float64)[None])


class _PerItem:
    """An argument that is either shared or given once for each item."""

    def __init__(self, name: str, given: Any, is_shared: bool) -> None:
        self.name, self.given, self.is_shared = name, given, is_shared
        # One `unbind` keeps the backward pass linear in the batch.
        self._items = given.unbind() if is_tensor(given) and not is_shared else given

    def __getitem__(self, item: int) -> Any:
        return self.given if self.is_shared else self._items[item]

    def leading(self) -> Any:
        """What decides the library of the results: a tensor, if there is one."""
        if self.is_shared or not isinstance(self.given, list | tuple):
            return self.given
        return next(filter(is_tensor, self.given), self.given[0] if self.given else None)

    def stacked(self, shape: tuple[int, ...]) -> np.ndarray | None:
        """As one array whose rows have `shape`, if it is one."""
        if is_absent(self.given):
            return np.full((1, *shape), 1 / shape[0])
        try:
            is_listed = isinstance(self.given, list | tuple) and not self.is_shared
            parts = [inputs.numbers(self.name, x) for x in self.given] if is_listed else self.given
            array = inputs.numbers(self.name, parts)
        except InvalidInputError:
            return None
        array = array[None] if self.is_shared else array
        return array if array.shape[1:] == shape else None


def _weights(name: str, given: Any, image_shape: tuple[int, ...] | None) -> _PerItem:
    if isinstance(given, list | tuple) and any(
        x is None or hasattr(x, "shape") and x.shape for x in given
    ):
        return _PerItem(name, given, False)
    try:
        array = given if is_absent(given) or is_tensor(given) else inputs.numbers(name, given)
    except InvalidInputError:
        if not isinstance(given, list | tuple):
            raise
        return _PerItem(name, given, False)  # ragged lists
    return _PerItem(name, array, is_absent(array) or array.ndim <= 1 or array.shape == image_shape)


def _costs(M: Any) -> _PerItem:
    if isinstance(M, GridCost) or is_sparse(M):
        return _PerItem("M", M, True)
    if isinstance(M, list | tuple):
        is_row = len(M) > 0 and np.iterable(M[0]) and not is_sparse(M[0])
        return _PerItem("M", M, is_row and len(M[0]) > 0 and np.ndim(M[0][0]) == 0)
    M = M if is_tensor(M) else inputs.numbers("M", M)
    if M.ndim not in (2, 3):
        raise InvalidInputError(
            f"M must have shape (B, m, n) or (m, n), or be a list, not {tuple(M.shape)}"
        )
    return _PerItem("M", M, M.ndim == 2)


class Batch:
    """Solves its items when it is made."""

    def __init__(
        self,
        M: Any,
        a: Any,
        b: Any,
        settings: Settings,
        threads: int,
        *,
        shared_cost: Cost | None = None,
    ) -> None:
        """`shared_cost` is `M` once checked, for a caller whose items all share it."""
        grids = (M.shape, M.target_shape) if isinstance(M, GridCost) else (None, None)
        self._M = _PerItem("M", M, True) if shared_cost else _costs(M)
        self._a, self._b = _weights("a", a, grids[0]), _weights("b", b, grids[1])
        self._settings, self._threads = settings._replace(progress=False), threads
        self._starts = _PerItem(
            "warm_start", settings.warm_start, not isinstance(settings.warm_start, Sequence)
        )
        self.size = _common_size(self._M, self._a, self._b, self._starts)
        self._cost = shared_cost or (
            inputs.cost_of(M, settings.threads) if self._M.is_shared else None
        )
        self.library = library_for(self._a.leading(), self._b.leading(), self._M.leading())
        self._outcomes: small.Outcomes | None = None
        self._masses = np.empty(0), np.empty(0)
        self._solved: dict[int, tuple[Task, Solution]] = {}
        with progress_bar(settings.progress, "problems", self.size) as advance:
            left = self._solve_small(grids, advance)
            solved = solve_tasks(self.task, left, threads, advance) if left else []
        self._solved = dict(zip(left, solved, strict=True))

    def task(self, item: int) -> Task:
        if item in self._solved:
            return self._solved[item][0]
        settings = self._settings._replace(warm_start=self._starts[item])
        return Task(self._M[item], self._a[item], self._b[item], settings, self._cost)

    def solution(self, item: int) -> Solution:
        if item in self._solved:
            return self._solved[item][1]
        assert self._outcomes is not None
        solution = small.solution_of(self._outcomes, item, self._masses[0].shape[1])
        assert solution is not None
        return solution

    def _stacked_costs(self) -> np.ndarray | None:
        if self._cost is not None:
            return matrix_for_small_kernel(self._cost)
        first = self._M[0]
        is_dense = (isinstance(first, np.ndarray) or is_tensor(first)) and first.ndim == 2
        if (
            not is_dense
            or getattr(first, "is_sparse", False)
            or not 0 < np.prod(first.shape) <= _LARGEST_SHARED
        ):
            return None
        if isinstance(self._M.given, list | tuple) and (
            sum(first.shape) > small.MOST_NODES
            or any(type(x) is not type(first) for x in self._M.given)
        ):
            return None
        return self._M.stacked(tuple(first.shape))

    def _solve_small(self, grids: tuple[Any, Any], advance: Any) -> list[int]:
        """Run the small kernel on every item, and return those that it declines."""
        settings, everything = self._settings, list(range(self.size))
        rules = quick.rules_for(
            settings.method,
            settings.max_iter,
            self._a.leading(),
            self._b.leading(),
            self._cost is not None,
        )
        if (
            not (self.size and settings.is_plain and rules)
            or (costs := self._stacked_costs()) is None
        ):
            return everything
        _, m, n = costs.shape
        a, b = _stacked_weights(self._a, m, grids[0]), _stacked_weights(self._b, n, grids[1])
        if a is None or b is None:
            return everything
        outcomes = small.empty_outcomes(self.size, m + n, plans=True)
        step = min(_ARCS_PER_CALL // min(m * n, 2**17) // 8, -(-self.size // (4 * self._threads)))

        def solve_stack(start: int) -> None:
            part = slice(start, start + step)
            stacks = (x if len(x) == 1 else x[part] for x in (costs, a, b))
            mine = small.Outcomes(*(x[part] for x in outcomes))
            small.solve_many(
                *(frozen(np.ascontiguousarray(x, np.float64)) for x in stacks), rules, mine
            )
            if advance:
                advance(int((mine.summary[:, small.ITERATIONS] != small.DECLINED).sum()))

        map_on_threads(solve_stack, range(0, self.size, step), self._threads)
        self._outcomes, self._masses = outcomes, (a, b)
        return np.flatnonzero(outcomes.summary[:, small.ITERATIONS] == small.DECLINED).tolist()

    def values(self) -> Floats:
        values = (
            np.empty(self.size)
            if self._outcomes is None
            else self._outcomes.summary[:, small.VALUE].copy()
        )
        for item, (_, solution) in self._solved.items():
            values[item] = solution.value
        return values

    def result(self) -> BatchResult:
        """Items stay packed unless they need more than the kernel gave."""
        is_traced = is_tensor(self.library.like)
        unpacked = set(self._solved)
        if is_traced or isinstance(self._M.given, GridCost) or self._outcomes is None:
            unpacked, packed = set(range(self.size)), {}
        else:
            has_empty_bins = ~(self._masses[0].all(axis=1) & self._masses[1].all(axis=1))
            unpacked.update(np.flatnonzero(np.broadcast_to(has_empty_bins, self.size)).tolist())
            packed = self._packed(self._outcomes)
        items = {item: self.task(item).result(self.solution(item)) for item in sorted(unpacked)}
        if is_traced and items:
            return BatchResult(self.library.stack([r.value for r in items.values()]), items, packed)
        return BatchResult(self.library.array(self.values()), items, packed)

    def _packed(self, outcomes: small.Outcomes) -> dict[str, Any]:
        (summary, numbers, arcs), (a, b) = outcomes, self._masses
        # The rows of declined items hold whatever was in memory, and are never read.
        with np.errstate(all="ignore"):
            u, v = duals.centred(numbers[:, 0, : a.shape[1]], numbers[:, 0, a.shape[1] :], a, b)
            count, n_iter = summary[:, [small.ARCS, small.ITERATIONS]].T.astype(np.int64)
        method = np.where(summary[:, small.AUCTIONED], "auction", "simplex")
        return {
            "value": summary[:, small.VALUE], "count": count, "n_iter": n_iter, "method": method,
            "rows": arcs[:, 0], "columns": arcs[:, 1], "mass": numbers[:, 1], "u": u, "v": v,
            "like": self.library.like,
        }  # fmt: skip


def _stacked_weights(
    weights: _PerItem, size: int, image_shape: tuple[int, ...] | None
) -> np.ndarray | None:
    flat = weights.stacked((size,))
    if flat is None and image_shape and (images := weights.stacked(image_shape)) is not None:
        return images.reshape(len(images), size)
    return flat


def _common_size(*arguments: _PerItem) -> int:
    sizes = {x.name: len(x.given) for x in arguments if not x.is_shared}
    if len(set(sizes.values())) > 1:
        raise InvalidInputError(f"the arguments disagree on the number of items: {sizes}")
    return next(iter(sizes.values()), 1)
