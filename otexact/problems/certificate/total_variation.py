"""Check a claimed solution under total-variation penalties."""

import numpy as np

from otexact.engine.reductions.total_variation import TvPrices, tv_penalty
from otexact.geometry.base import SharedCost
from otexact.linear.batch import Batch
from otexact.problems.certificate.balanced import Claim

# A generous relative bound on the rounding of a marginal, and of a term of the dual value.
_ROUNDING = 2.0**-46


class TvProof:
    """Any potentials with u + v <= M, and none above its side's price, bound the optimum."""

    def __init__(self, batch: Batch, claim: Claim, prices: TvPrices, rtol: float) -> None:
        assert isinstance(batch.geometry, SharedCost)
        self._cost = batch.geometry.cost()
        self._claim = claim
        self._prices = prices
        self._a, self._b, _, _ = batch.masses(0)
        self.rtol = rtol
        self.is_finite = all(np.isfinite(x).all() for x in (claim.u, claim.v, claim.plan.mass))
        if self.is_finite:
            self._check_plan()
            self._check_potentials()

    def _check_plan(self) -> None:
        plan, a, b, (price_a, price_b) = self._claim.plan, self._a, self._b, self._prices
        hard = (1.0 * (price_a == np.inf), 1.0 * (price_b == np.inf))
        self.marginal_error = tv_penalty(plan, a, b, hard) - float(np.minimum(plan.mass, 0).sum())
        costs, paid = self._cost.values(*plan[:2]), tv_penalty(plan, a, b, self._prices)
        self.value = float(plan.mass @ costs) + paid
        # A marginal that is met only up to rounding pays the price on that rounding.
        at_most = tv_penalty(plan.take(slice(0)), a, b, self._prices)
        noise = 4 * _ROUNDING * at_most / self.rtol
        self.size = float(plan.mass @ np.abs(costs)) + paid + noise
        self.is_feasible = self.marginal_error <= self.rtol * a.sum() and self.size < np.inf

    def _check_potentials(self) -> None:
        claim, (price_a, price_b) = self._claim, self._prices
        v = np.minimum(claim.v, price_b)
        u = np.minimum(np.minimum(claim.u, price_a), self._cost.row_minima(v))
        self._violation = float(max((claim.u - u).max(), (claim.v - v).max()))
        self._spread = np.abs(u).max() + np.abs(v).max() + self.size / self._a.sum()
        self._gap = self.value - float(self._a @ u + self._b @ v)
        self._rounding = _ROUNDING * float(self._a @ np.abs(u) + self._b @ np.abs(v))

    def compare_potentials(self) -> tuple[float, float, bool]:
        return self._violation, self._gap, bool(self._violation <= self.rtol * self._spread)

    def bound_the_gap(self) -> tuple[bool, float]:
        return abs(self._gap) + self._rounding <= self.rtol * self.size, self._gap
