"""Many problems on threads. Small ones go to their kernel in stacks, and the rest one by one."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from otexact.compiled.jit import Floats
from otexact.compiled.threads import map_on_threads
from otexact.costs.base import Cost
from otexact.engine.problem import Solution
from otexact.errors import InfeasibleError, InvalidInputError
from otexact.methods.small import stack as small
from otexact.problems import checks as inputs
from otexact.problems import quick
from otexact.problems.arguments import (
    PerItem,
    batched_costs,
    batched_weights,
    common_size,
    stacked_weights,
)
from otexact.problems.grid_cost import GridCost, image_shapes
from otexact.problems.libraries import is_tensor, library_for
from otexact.problems.results import BatchResult
from otexact.problems.settings import Settings, progress_bar
from otexact.problems.task import Task

# A shared grid cost is written out for the small kernel up to this many entries.
_LARGEST_SHARED = 2**22
# A call of the small kernel takes about this many arcs, some milliseconds.
_ARCS_PER_CALL = 2**18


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
    return cost.rows(0, m).astype(np.float64, copy=False)[None]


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
        grids = image_shapes(M)
        self._M = PerItem("M", M, True) if shared_cost else batched_costs(M)
        self._a, self._b = batched_weights("a", a, grids[0]), batched_weights("b", b, grids[1])
        self._settings, self._threads = settings._replace(progress=False), threads
        self._starts = PerItem(
            "warm_start", settings.warm_start, not isinstance(settings.warm_start, Sequence)
        )
        self.size = common_size(self._M, self._a, self._b, self._starts)
        self._cost = shared_cost or (
            inputs.cost_of(M, settings.threads) if self._M.is_shared else None
        )
        self.library = library_for(self._a.leading(), self._b.leading(), self._M.leading())
        self._outcomes: small.Outcomes | None = None
        self._masses: tuple[Floats, Floats] = np.empty((0, 0)), np.empty((0, 0))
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
        shape = tuple(getattr(self._M[0], "shape", ()))
        if len(shape) != 2 or not 0 < shape[0] * shape[1] <= _LARGEST_SHARED:
            return None
        # Stacking a list copies it, which only small problems repay.
        if isinstance(self._M.given, list | tuple) and sum(shape) > small.MOST_NODES:
            return None
        return self._M.stacked(shape)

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
        a, b = stacked_weights(self._a, m, grids[0]), stacked_weights(self._b, n, grids[1])
        if a is None or b is None:
            return everything
        outcomes = small.empty_outcomes(self.size, m + n, plans=True)
        step = min(_ARCS_PER_CALL // min(m * n, 2**17), -(-self.size // (16 * self._threads)))

        def solve_stack(start: int) -> None:
            part = slice(start, start + step)
            its_costs, its_a, its_b = (x if len(x) == 1 else x[part] for x in (costs, a, b))
            mine = outcomes.take(part)
            small.solve_stack(its_costs, its_a, its_b, rules, mine)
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
        (summary, numbers, arcs), m = outcomes, self._masses[0].shape[1]
        return {
            "value": summary[:, small.VALUE],
            "count": summary[:, small.ARCS].astype(np.int64),
            "n_iter": summary[:, small.ITERATIONS].astype(np.int64),
            "by_auction": summary[:, small.AUCTIONED] > 0,
            "rows": arcs[:, 0],
            "columns": arcs[:, 1],
            "mass": numbers[:, 1],
            "u": numbers[:, 0, :m],
            "v": numbers[:, 0, m:],
            "like": self.library.like,
        }
