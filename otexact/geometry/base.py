"""What the linear solve asks of the costs of a batch, in whatever form the user gave them."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from otexact.arrays.backend import Backend, Term
from otexact.arrays.precision import flat_float64
from otexact.arrays.types import Array
from otexact.compiled.arrays import Flags, Floats, Integers
from otexact.costs.base import Cost
from otexact.costs.points.candidate_search import ExecutorFactory, on_threads
from otexact.costs.points.metric import Metric
from otexact.engine.flat_batch import FlatBatch
from otexact.engine.problem import Solution
from otexact.geometry.padding import Padding
from otexact.methods.choice import Access
from otexact.methods.sorting import Line


class CostScale(NamedTuple):
    """The user's costs are `length ** degree` times the solver's, plus `offset`.

    The factor is kept as a power because it may overflow where its root does not.
    """

    length: float = 1.0
    degree: float = 1.0
    offset: float = 0.0

    @property
    def factor(self) -> float:
        if self.length == 1:
            return 1.0
        with np.errstate(over="ignore", under="ignore"):
            return float(np.float64(self.length) ** self.degree)


class ScaledSolution(NamedTuple):
    """A solution, the cost that it is optimal for, and the scale of both."""

    solution: Solution
    cost: Cost
    scale: CostScale = CostScale()


#: Solves one item's weights under a cost of some scale.
CostSolver = Callable[[Cost, CostScale], Solution]


class BuildOptions(NamedTuple):
    """What decides how best to build a cost."""

    threads: int = 1
    #: Given the threads, says where the matrix products of large clouds run.
    executors: Callable[[int], ExecutorFactory] = lambda threads: partial(on_threads, threads)
    access: Access = Access()


class UsedArcs(NamedTuple):
    """The arcs of every item's plan, item after item, in each item's own rows and columns.

    Under JAX, `rows`, `columns` and `mass` are tracers.
    """

    #: None if there is a single problem.
    items: Integers | None
    rows: Array
    columns: Array
    mass: Array


class Geometry(ABC):
    """The costs of every item. Their shapes have been checked, but not yet their values.

    A new geometry must define the three abstract methods. The others have safe defaults.
    """

    #: The size of every item, or of each.
    sources: int | Integers
    sinks: int | Integers
    #: What errors call the costs.
    name = "M"
    #: The user's own objects, for their labels.
    given: tuple[Any, ...]
    #: Whether `matrices` gives one matrix for all items.
    is_shared = False
    #: Whether that matrix is known to be finite.
    is_checked = False
    #: Whether +inf there forbids an arc, rather than showing an overflow or a bad point.
    may_forbid = True
    #: Whether the sources and the sinks are the same things, such as the nodes of a graph.
    has_same_bins = False
    #: Whether the costs are also known to be a metric between those.
    is_metric = False
    #: Whether `emd` returns a sparse plan.
    is_sparse = False
    #: Whether a derivative may be asked for by something other than `given`: a metric's parameters.
    has_tracked_metric = False
    #: The time to write out and solve an arc, relative to that of a ready matrix.
    work_per_arc = 1.0

    @abstractmethod
    def shape(self, item: int) -> tuple[int, int]: ...

    @abstractmethod
    def solve(self, item: int, build_options: BuildOptions, solver: CostSolver) -> ScaledSolution:
        """Check the values of one item, build its `Cost`, and call `solver` on that."""

    @abstractmethod
    def cost_terms(self, backend: Backend, given: tuple[Any, ...], arcs: UsedArcs) -> list[Term]:
        """The plans' costs as a function of `given`, of which `backend` tracks at least one."""

    def fill_padding(self, weights: FlatBatch) -> Padding | None:
        """Give stand-ins to the points that only pad the clouds, and say which those are.

        A geometry whose undefined points have stand-ins already raises here if one has mass.
        """
        return None

    @property
    def has_undefined_bins(self) -> bool:
        """Whether some of the bins that all items share are solved as stand-ins."""
        return False

    def fits_small_kernel(self, count: int) -> bool | Flags:
        """Whether `matrices` can write out all of `count` items; or one flag for each."""
        return False

    def matrices(self, first: int, stop: int) -> Floats:
        """Some items' matrices one after another, flat and in float64. They must not be changed."""
        raise NotImplementedError

    def may_have_duplicates(self) -> bool:
        """Whether a single problem that fits the small kernel is likely to have equal rows."""
        return False

    def lines(self) -> tuple[Metric, Line, Line] | None:
        """The metric and the points, if sorting solves every item."""
        return None

    def labelled(self, item: int, side: int) -> tuple[str, Any, int]:
        """The name, the user's object and the axis that one side's weights are matched to."""
        return self.name, self.given[item if len(self.given) > 1 else 0], side - 2

    def image_shapes(self, item: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shapes that the two weights may have, besides flat."""
        return (), ()

    def coordinates(self, item: int) -> dict[str, Any]:
        """Where the sources and sinks lie, as a `Result` stores it."""
        return {}

    def packed_coordinates(self, count: int) -> dict[str, Any] | None:
        """The `coordinates` of `count` items, with each entry indexed by item; or
        None if the items have different entries."""
        return {}


class SharedCost(Geometry):
    """One cost that all items share."""

    sources: int
    sinks: int
    is_shared = True
    #: What was subtracted from every entry to make `cost`. It is known once that is built.
    offset = 0.0
    _cost: Cost | None = None
    _entries: Floats | None = None

    @abstractmethod
    def _build_cost(self, threads: int) -> Cost: ...

    def cost(self, threads: int = 1) -> Cost:
        """The engine's cost. Its values are checked on the first call."""
        if self._cost is None:
            self._cost = self._build_cost(threads)
        return self._cost

    def check(self, threads: int = 1) -> None:
        """Check the values now, rather than once for each of many items."""
        self.cost(threads)

    def _flat_entries(self) -> Floats:
        return flat_float64(self.cost().rows(0, self.sources))

    def matrices(self, first: int, stop: int) -> Floats:
        if self._entries is None:
            self._entries = self._flat_entries()
        return self._entries

    def shape(self, item: int) -> tuple[int, int]:
        return self.sources, self.sinks

    def packed_coordinates(self, count: int) -> dict[str, Any]:
        return {name: [entry] * count for name, entry in self.coordinates(0).items()}

    def solve(self, item: int, build_options: BuildOptions, solver: CostSolver) -> ScaledSolution:
        cost = self.cost(build_options.threads)
        scale = CostScale(offset=self.offset)
        return ScaledSolution(solver(cost, scale), cost, scale)


class ConstantCost(SharedCost):
    """A cost that has been built and checked already, and depends on no tracked input."""

    def __init__(self, cost: Cost) -> None:
        self._ready = cost
        self.given = (None,)
        self.sources, self.sinks = cost.shape

    def _build_cost(self, threads: int) -> Cost:
        return self._ready

    def cost_terms(self, backend: Backend, given: tuple[Any, ...], arcs: UsedArcs) -> list[Term]:
        return []
