"""How long a solve may run, on how many threads, and how far it has come."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, Protocol

from otexact.compiled.threads import now, stop_if_abandoned
from otexact.routes import recording

UNLIMITED = 2**62
# After the time limit, the passes that compute a plan and a bound may take this many seconds more.
_GRACE_SECONDS = 0.25


class Bar(Protocol):
    """A progress bar, such as tqdm's."""

    def update(self, count: int, /) -> object: ...

    def set_postfix_str(self, text: str, /) -> object: ...


class Gap(NamedTuple):
    """How far from optimal a round has ended: the duality gap as a share of the cost, and the
    unplaced share of the mass."""

    cost: float
    unplaced: float


class Budget:
    """Counts iterations against a cap and a clock, and shows them on a `bar`."""

    def __init__(
        self,
        max_iter: int = UNLIMITED,
        time_limit: float | None = None,
        bar: Bar | None = None,
        threads: int = 1,
    ) -> None:
        self.spent, self.threads = 0, threads
        self._cap = max_iter
        self._deadline = math.inf if time_limit is None else now() + time_limit
        #: After this moment, even a pass over the costs is interrupted.
        self.hard_deadline = self._deadline + _GRACE_SECONDS
        self._bar = bar
        self._depth = self._deepest = self._round = 0

    def left(self) -> int:
        """The iterations that may still run: none once the time is up."""
        stop_if_abandoned()
        return max(self._cap - self.spent, 0) if now() < self._deadline else 0

    def spend(self, iterations: int) -> None:
        self.spent += iterations
        if self._bar is not None:
            self._bar.update(iterations)

    def uncounted(self) -> "Budget":
        """A budget with the same clock, for steps that do not count as iterations."""
        other = Budget(threads=self.threads)
        other._deadline = self._deadline
        return other

    @contextmanager
    def coarser_level(self) -> Iterator[None]:
        """Within it, a coarser problem is solved for a guess. Its routes are not recorded."""
        self._depth += 1
        self._deepest = max(self._deepest, self._depth)
        try:
            with recording():
                yield
        finally:
            self._depth, self._round = self._depth - 1, 0
        self._show("starting")

    def end_round(self, measure: Callable[[], Gap]) -> None:
        """Count a round. `measure` is called only if there is a progress bar."""
        self._round += 1
        if self._bar is not None:
            gap = measure()
            unplaced = f", unplaced {gap.unplaced:.1e}" if gap.unplaced else ""
            self._show(f"round {self._round}, gap {gap.cost:.1e}{unplaced}")

    def _show(self, text: str) -> None:
        if self._bar is not None:
            levels = self._deepest + 1
            self._bar.set_postfix_str(f"level {levels - self._depth}/{levels}, {text}")
