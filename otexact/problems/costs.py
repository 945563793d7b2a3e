"""What the road asks of the costs of a batch, whatever form the user gave them in."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from otexact.compiled.arrays import Flags, Floats, Integers
from otexact.costs.base import Cost
from otexact.costs.points.metric import Metric
from otexact.engine.problem import Solution
from otexact.methods.sorting import Line
from otexact.problems.settings import Settings

#: No matrix with more entries than this is written out for the small kernel.
LARGEST_STACKED = 2**22
# With more nodes, a look for duplicates and for an order is short beside an auction.
_MOST_UNEXAMINED = 1500


class Unit(NamedTuple):
    """The user's costs are `length ** degree` times the solver's, which may overflow, plus
    `offset`."""

    length: float = 1.0
    degree: float = 1.0
    offset: float = 0.0

    @property
    def factor(self) -> float:
        if self.length == 1:
            return 1.0
        with np.errstate(over="ignore", under="ignore"):
            return float(np.float64(self.length) ** self.degree)


class Priced(NamedTuple):
    """A solution, with the cost that it is optimal for and the unit of both."""

    solution: Solution
    cost: Cost
    unit: Unit = Unit()


#: Solves one item's weights under a cost in some unit.
Solver = Callable[[Cost, Unit], Solution]


class Costs(ABC):
    """The costs of every item. Their shapes are checked, but not yet their values."""

    #: The size of every item, or of each.
    sources: int | Integers
    sinks: int | Integers
    #: The user's own objects, which results take their library from.
    given: tuple[Any, ...]
    #: Whether `stack` gives one matrix for all items, and whether that is known to be finite.
    is_shared = is_checked = False
    #: What an arc takes to write out and solve, as a multiple of a ready matrix's.
    work_per_arc = 1.0

    @abstractmethod
    def shape(self, item: int) -> tuple[int, int]: ...

    @abstractmethod
    def stackable(self, count: int) -> bool | Flags:
        """Whether all of `count` items, or each, can go to the small kernel."""

    @abstractmethod
    def stack(self, first: int, stop: int) -> Floats:
        """The items' matrices one after another: flat and float64, not to be changed."""

    @abstractmethod
    def solve_alone(self, item: int, settings: Settings, solver: Solver) -> Priced:
        """Check the values of one item, and solve it."""

    def repays_examining(self, nodes: int) -> bool:
        """Whether a single assignment of so many nodes, which the small kernel would take, repays
        a look for duplicates and for an order first."""
        return nodes > _MOST_UNEXAMINED

    def labelled(self, item: int, side: int) -> tuple[str, Any, int]:
        """The name, the user's object and the axis that one side's weights are matched to."""
        return "M", self.given[item if len(self.given) > 1 else 0], side

    def lines(self) -> tuple[Metric, Line, Line] | None:
        """The metric and the points, if sorting solves every item."""
        return None

    def image_shapes(self, item: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The shapes that the two weights may have besides flat."""
        return (), ()

    def geometry(self, item: int) -> dict[str, Any]:
        """The coordinates that a `Result` keeps."""
        return {}

    def packed_geometry(self, count: int) -> dict[str, Any] | None:
        """The `geometry` of `count` items of one shape, with each entry indexed by item; or None
        if they have different entries."""
        return {}
