"""How long a solve may run."""

import math
import time
from collections.abc import Callable

from otexact.compiled.threads import stop_if_abandoned

UNLIMITED = 2**62
# The passes that turn an unfinished solve into a good bound may run so many seconds late.
_GRACE = 0.25


class Budget:
    """Counts iterations against a cap and a clock, and reports them to `on_progress`."""

    def __init__(
        self,
        max_iter: int = UNLIMITED,
        time_limit: float | None = None,
        on_progress: Callable[[int], object] | None = None,
    ) -> None:
        self.spent = 0
        self._cap = max_iter
        self._deadline = math.inf if time_limit is None else time.monotonic() + time_limit
        #: When even a pass over the costs is broken off.
        self.last_moment = self._deadline + _GRACE
        self._on_progress = on_progress

    def left(self) -> int:
        """The iterations that may still run: none once the time is up."""
        stop_if_abandoned()
        return max(self._cap - self.spent, 0) if time.monotonic() < self._deadline else 0

    def spend(self, iterations: int) -> None:
        self.spent += iterations
        if self._on_progress is not None:
            self._on_progress(iterations)
