"""Judge a claimed solution under total-variation penalties, as `Proof` does a balanced one."""

import numpy as np

from otexact.engine.reductions.total_variation import TvPrices, tv_penalty
from otexact.problems.batch import Batch
from otexact.problems.matrices import OneCost
from otexact.problems.proof import Claim

# A generous share of each term of the bound, and of each marginal, for its rounding.
_ROUNDING = 2.0**-46


class PenalisedProof:
    """Any potentials with u + v <= M, and none above its penalty, bound the optimum from below."""

    def __init__(self, batch: Batch, claim: Claim, penalties: TvPrices, rtol: float) -> None:
        assert isinstance(batch.costs, OneCost)
        self._cost, self._claim, self._penalties = batch.costs.cost(), claim, penalties
        (self._a, self._b, _, _), self.rtol = batch.masses(0), rtol
        self.is_finite = all(np.isfinite(x).all() for x in (claim.u, claim.v, claim.plan.mass))
        if self.is_finite:
            self._weigh_plan()
            self._weigh_potentials()

    def _weigh_plan(self) -> None:
        plan, a, b, (of_a, of_b) = self._claim.plan, self._a, self._b, self._penalties
        hard = (1.0 * (of_a == np.inf), 1.0 * (of_b == np.inf))
        self.marginal_error = tv_penalty(plan, a, b, hard) - float(np.minimum(plan.mass, 0).sum())
        costs, paid = self._cost.values(*plan[:2]), tv_penalty(plan, a, b, self._penalties)
        self.value = float(plan.mass @ costs) + paid
        # Marginals that are met but for rounding pay for that, and potentials reach the prices.
        at_most = tv_penalty(plan.take(slice(0)), a, b, self._penalties)
        noise = 4 * _ROUNDING * at_most / self.rtol
        self.size = float(plan.mass @ np.abs(costs)) + paid + noise
        self.is_feasible = self.marginal_error <= self.rtol * a.sum() and self.size < np.inf

    def _weigh_potentials(self) -> None:
        claim, (of_a, of_b) = self._claim, self._penalties
        v = np.minimum(claim.v, of_b)
        u = np.minimum(np.minimum(claim.u, of_a), self._cost.row_minima(v))
        self._violation = float(max((claim.u - u).max(), (claim.v - v).max()))
        self._spread = np.abs(u).max() + np.abs(v).max() + self.size / self._a.sum()
        self._gap = self.value - float(self._a @ u + self._b @ v)
        self._rounding = _ROUNDING * float(self._a @ np.abs(u) + self._b @ np.abs(v))

    def compare_potentials(self) -> tuple[float, float, bool]:
        return self._violation, self._gap, bool(self._violation <= self.rtol * self._spread)

    def bound_the_gap(self) -> tuple[bool, float]:
        return abs(self._gap) + self._rounding <= self.rtol * self.size, self._gap
