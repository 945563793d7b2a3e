"""Raise the artificial cost until all mass is placed, or is proved impossible to place.

The cost must not rise faster than the arc list improves. Otherwise the potentials move far apart
where the list lacks arcs, every row violates them, and pricing finds nothing useful. So the pace
depends on the share of the rows in which pricing finds a violated arc.
"""

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.engine.generation.feasibility import Residual
from otexact.engine.generation.master import Master
from otexact.engine.problem import Problem

# All of these affect only speed.
# The artificial cost waits while more than this share of the rows have violated arcs ...
_MIN_WAITING_VIOLATED = 0.5
# ... as long as each round leaves less than this share of the unplaced mass.
_MAX_WAITING_MASS_LEFT = 0.9
# With less than this share of the rows violated, the list is nearly complete: the round is "calm".
_MAX_CALM_VIOLATED = 0.1
# A round is "slow" if more than this share of the unplaced nodes stay unplaced.
_MIN_SLOW_NODES_LEFT = 1 / 3
# After calm and slow rounds, the cost rises this many times without pricing in between ...
_MAX_UNPRICED_RISES = 2
# ... and its growth factor doubles, up to this.
_MAX_CALM_GROWTH = 16.0
# A round that finds no violation and leaves more than this share of the unplaced mass has stalled.
_MIN_STALLED_MASS_LEFT = 0.99
_MAX_STALLED_GROWTH = 1e32


class ArtificialCostSchedule:
    def __init__(self, problem: Problem, master: Master) -> None:
        self._problem, self._master = problem, master
        self._restart()

    def _restart(self) -> None:
        self._growth = self._problem.cost.profile.artificial_cost_growth
        self._last_total = self._last_count = np.inf
        self._calm_rounds = self._unpriced = 0

    def raise_unpriced(self) -> bool:
        """Raise the cost without pricing, if recent rounds allow it. Returns whether it rose."""
        if not (self._unpriced and self._master.unplaced().any()):
            return False
        self._unpriced -= 1
        self._master.raise_artificial_cost(self._problem.cost.profile.artificial_cost_growth)
        return True

    def advance(self, unplaced: Floats, violated_share: float) -> bool:
        """Return whether all mass is placed. If it is not, make the next round place more."""
        total, count = unplaced.sum(), int(np.count_nonzero(unplaced))
        if not count:
            return True
        share_left, is_slow = (
            total / self._last_total,
            count > _MIN_SLOW_NODES_LEFT * self._last_count,
        )
        self._last_total, self._last_count = total, count
        is_calm = violated_share < _MAX_CALM_VIOLATED
        self._calm_rounds = self._calm_rounds + 1 if is_calm else 0
        self._unpriced = min(self._calm_rounds, _MAX_UNPRICED_RISES) * is_slow
        if violated_share > _MIN_WAITING_VIOLATED and share_left < _MAX_WAITING_MASS_LEFT:
            return False
        if not violated_share and share_left > _MIN_STALLED_MASS_LEFT:
            return self._break_stall(unplaced)
        if is_calm and is_slow:
            self._growth = min(2 * self._growth, _MAX_CALM_GROWTH)
        else:
            self._growth = self._problem.cost.profile.artificial_cost_growth
        self._master.raise_artificial_cost(self._growth)
        return False

    def _break_stall(self, unplaced: Floats) -> bool:
        master, self._unpriced = self._master, 0
        residual = Residual(self._problem, master.plan()[0], unplaced, master.absorbers)
        if not residual.can_place_more():
            return self._absorb(residual)
        # Squaring crosses hundreds of orders of magnitude in a few rounds.
        self._growth = min(self._growth**2, _MAX_STALLED_GROWTH)
        master.raise_artificial_cost(self._growth)
        return False

    def _absorb(self, residual: Residual) -> bool:
        """Only rounding is unplaced. Give it to the heaviest nodes, so no light one goes short."""
        master = self._master
        if len(master.absorbers):
            return True
        residual.require_feasible()
        arcs, potentials = master.basis()[0], master.potentials()
        master.absorbers = residual.heaviest_of_each_part()
        master.rebuild(arcs, potentials)
        self._restart()
        return False
