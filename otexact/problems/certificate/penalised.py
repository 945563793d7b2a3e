"""Check a claimed solution under a penalty on its marginals."""

import numpy as np

from otexact.engine.penalty import TV, Penalty
from otexact.engine.plan import NO_ARCS
from otexact.geometry.base import SharedCost
from otexact.linear.batch import Batch
from otexact.problems.certificate.balanced import Claim

# A generous relative bound on the rounding of a marginal, and of a term of the dual value.
_ROUNDING = 2.0**-46


class PenalisedProof:
    """Any potentials with u + v <= M bound the optimum, if they are within `max_potentials`."""

    def __init__(self, batch: Batch, claim: Claim, penalty: Penalty, rtol: float) -> None:
        assert isinstance(batch.geometry, SharedCost)
        self._cost = batch.geometry.cost()
        self._claim = claim
        self._penalty = penalty
        self._a, self._b, _, _ = batch.masses(0)
        self.rtol = rtol
        self.is_finite = all(np.isfinite(x).all() for x in (claim.u, claim.v, claim.plan.mass))
        if self.is_finite:
            self._check_plan()
            self._check_potentials()

    def _check_plan(self) -> None:
        plan, a, b, penalty = self._claim.plan, self._a, self._b, self._penalty
        held = Penalty(TV, *(1.0 * (price == np.inf) for price in penalty.prices))
        self.marginal_error = held.paid(plan, a, b) - float(np.minimum(plan.mass, 0).sum())
        costs, paid = self._cost.values(*plan[:2]), penalty.paid(plan, a, b)
        self.value = float(plan.mass @ costs) + paid
        # A marginal that is met only up to rounding pays the price on that rounding.
        rounding = 4 * _ROUNDING if penalty.is_linear else _ROUNDING**2
        noise = rounding * penalty.paid(NO_ARCS, a, b) / self.rtol
        self.size = float(plan.mass @ np.abs(costs)) + paid + noise
        allowed_error = self.rtol * (b if held.price_b else a).sum()
        self.is_feasible = self.marginal_error <= allowed_error and self.size < np.inf

    def _check_potentials(self) -> None:
        claim, (max_u, max_v) = self._claim, self._penalty.max_potentials
        # Each is lowered by its own rounding. Without this, a huge one would lower its partners.
        u, v = (x - _ROUNDING / 2 * np.abs(x) for x in (claim.u, claim.v))
        u, v = np.minimum(u, max_u), np.minimum(v, max_v)
        counts = (self._b > 0) | self._penalty.may_gain_mass[1]
        u = np.minimum(u, self._cost.row_minima(np.where(counts, v, -np.inf)))
        self._violation = float(max((claim.u - u).max(), (claim.v - v).max()))
        self._spread = np.abs(u).max() + np.abs(v).max() + self.size / self._a.sum()
        with np.errstate(over="ignore", invalid="ignore"):
            terms = self._penalty.dual_terms(self._a, self._b, u, v)
        self._gap = self.value - float(terms.sum())
        self._rounding = _ROUNDING * float(np.abs(terms).sum())

    def compare_potentials(self) -> tuple[float, float, bool]:
        return self._violation, self._gap, bool(self._violation <= self.rtol * self._spread)

    def bound_the_gap(self) -> tuple[bool, float]:
        # Needlessly large potentials open a gap under soft marginals, and so cannot hide one.
        rounding = self._rounding if self._penalty.is_linear else -self._rounding
        return bool(abs(self._gap) + rounding <= self.rtol * self.size), self._gap
