"""Raise the penalty until all mass is placed, or is proved to have no place.

The penalty must not outrun the list. If it does, it drives the potentials far apart across some
gap in the list, every row violates them, and pricing learns nothing. So the pace follows the
share of the rows in which pricing finds a violated arc.
"""

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.engine.generation.feasibility import Residual
from otexact.engine.generation.master import Master
from otexact.engine.problem import Problem

# Above this share of violated rows the penalty waits, while a round places a tenth of the mass.
_CROWDED_SHARE, _WAITING_PROGRESS = 0.5, 0.9
# Below this share the list is sound. The penalty may then rise so often without pricing ...
_CALM_SHARE, _MOST_UNPRICED = 0.1, 2
# ... and faster, up to this factor, unless a round cuts the unplaced nodes to this share.
_FASTEST_GROWTH, _GOOD_PROGRESS = 16.0, 1 / 3
# A round that leaves more than this share of the unplaced mass has stalled.
_STALLED_SHARE = 0.99
_LARGEST_GROWTH = 1e32


class Placement:
    def __init__(self, problem: Problem, master: Master) -> None:
        self._problem, self._master = problem, master
        self._restart()

    def _restart(self) -> None:
        self._growth = self._problem.cost.penalty_growth
        self._last_total = self._last_count = np.inf
        self._calm_rounds = self._unpriced = 0

    def raise_unpriced(self) -> bool:
        """Raise the penalty if recent rounds show that pricing can wait. Says whether it did."""
        if not (self._unpriced and self._master.unplaced().any()):
            return False
        self._unpriced -= 1
        self._master.raise_penalty(self._problem.cost.penalty_growth)
        return True

    def advance(self, unplaced: Floats, violated_share: float) -> bool:
        """Say whether all mass is placed. If it is not, make the next round place more."""
        total, count = unplaced.sum(), int(np.count_nonzero(unplaced))
        if not count:
            return True
        share_left, is_slow = total / self._last_total, count > _GOOD_PROGRESS * self._last_count
        self._last_total, self._last_count = total, count
        is_calm = violated_share < _CALM_SHARE
        self._calm_rounds = self._calm_rounds + 1 if is_calm else 0
        self._unpriced = min(self._calm_rounds, _MOST_UNPRICED) * is_slow
        if violated_share > _CROWDED_SHARE and share_left < _WAITING_PROGRESS:
            return False
        if not violated_share and share_left > _STALLED_SHARE:
            return self._break_stall(unplaced)
        if is_calm and is_slow:
            self._growth = min(2 * self._growth, _FASTEST_GROWTH)
        else:
            self._growth = self._problem.cost.penalty_growth
        self._master.raise_penalty(self._growth)
        return False

    def _break_stall(self, unplaced: Floats) -> bool:
        master, self._unpriced = self._master, 0
        residual = Residual(self._problem, master.plan()[0], unplaced, master.absorbers)
        if not residual.can_place_more():
            return self._absorb(residual)
        # Squaring crosses hundreds of orders of magnitude in a few rounds.
        self._growth = min(self._growth**2, _LARGEST_GROWTH)
        master.raise_penalty(self._growth)
        return False

    def _absorb(self, residual: Residual) -> bool:
        """Only rounding is left. Give it to the heaviest nodes, lest a light one go unserved."""
        master = self._master
        if len(master.absorbers):
            return True
        residual.require_feasible()
        arcs, potentials = master.basis()[0], master.potentials()
        master.absorbers = residual.heaviest_of_each_part()
        master.rebuild(arcs, potentials)
        self._restart()
        return False
