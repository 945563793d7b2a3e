"""A batch of problems whose shapes have been checked. One problem is a batch of one."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from otexact.compiled.arrays import Floats, frozen
from otexact.engine.flat_batch import FlatBatch, lay_out_items, single_item
from otexact.engine.problem import Start
from otexact.errors import InvalidInputError, in_item
from otexact.problems.costs import Costs
from otexact.problems.labels import ROWS, warn_if_reordered
from otexact.problems.libraries import Library, library_for
from otexact.problems.settings import Settings
from otexact.problems.weights import (
    DOUBLE_ROUNDING,
    Weights,
    balanced,
    require_masses,
    shared_weights,
)

#: Rewords an error so that it names the item that it came from.
Naming = Callable[[ValueError, int], ValueError]


class Masses(NamedTuple):
    """One item's checked weights, whose totals agree to `tolerance` unless only `moved` moves."""

    a: Floats
    b: Floats
    tolerance: float
    moved: float | None = None


class Batch:
    """The costs, the weights and the settings of `count` problems."""

    #: What to tell a user whose totals differ.
    unbalanced_hint = "Normalise them, or pass mass='min' to move the smaller total"
    #: Starts by item. Such an item is solved alone, from its start if that fits.
    hints: dict[int, Start] = {}

    def __init__(
        self,
        costs: Costs,
        a: Weights,
        b: Weights,
        settings: Settings,
        count: int | None = None,
        naming: Naming = in_item,
    ) -> None:
        """Without a `count`, it is a single problem, whose errors name no item."""
        self.costs, self.a, self.b, self.settings = costs, a, b, settings
        self.is_single, self.naming = count is None, naming
        if count is None:
            m, n = len(a.values), len(b.values)
            items, self.count, self.max_nodes = single_item(m, n), 1, m + n
        else:
            items, self.count = (
                lay_out_items(count, costs.sources, costs.sinks, a.first, b.first),
                count,
            )
            self.max_nodes = int((items["sources"] + items["sinks"]).max(initial=0))
        self.stack = FlatBatch(items, a.values, b.values, max(a.rounding, b.rounding))

    def library(self) -> Library:
        return library_for(self.a.given, self.b.given, *self.costs.given)

    def shape(self, item: int) -> tuple[int, int]:
        return self.stack.items.item(item)[:2]

    def masses(self, item: int) -> Masses:
        """Check the values of one item's weights."""
        (m, n, first_a, first_b, _), stack = self.stack.items.item(item), self.stack
        a, b = frozen(stack.a[first_a:][:m]), frozen(stack.b[first_b:][:n])
        require_masses("a", a)
        require_masses("b", b)
        if self.settings.penalties is not None:
            return Masses(a, b, DOUBLE_ROUNDING)
        if self.settings.mass is not None:
            return Masses(a, b, stack.tolerance, self._moved(min(math.fsum(a), math.fsum(b))))
        check = self.settings.check_marginals
        return Masses(a, *balanced(a, b, stack.tolerance, check, self.unbalanced_hint))

    def _moved(self, available: float) -> float:
        asked = self.settings.mass
        if not isinstance(asked, float):
            return available
        if asked > available * (1 + self.stack.tolerance):
            raise InvalidInputError(
                f"mass is {asked:.12g}, but the smaller of a and b sums to {available:.12g}"
            )
        return min(asked, available)

    def warm_start(self, item: int) -> Any:
        given = self.settings.warm_start
        return given[item] if isinstance(given, Sequence) and not self.is_single else given


def batch_of_one(costs: Costs, a: Any, b: Any, settings: Settings) -> Batch:
    (m, n), (a_shape, b_shape) = costs.shape(0), costs.image_shapes(0)
    if hasattr(a, "iloc") or hasattr(b, "iloc"):
        warn_if_reordered(("a", a, ROWS), costs.labelled(0, 0))
        warn_if_reordered(("b", b, ROWS), costs.labelled(0, 1))
    weights = shared_weights("a", a, m, a_shape), shared_weights("b", b, n, b_shape)
    return Batch(costs, *weights, settings)
