"""Judge a claimed solution by duality, trusting nothing that comes with it.

Any potentials, once made feasible, bound the optimum from below. Their rounding is always
counted against the claim, so huge ones can only fail to prove it.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.costs.negated import negated
from otexact.engine.flat_batch import Wanted
from otexact.engine.problem import Plan
from otexact.engine.reductions.partial import partial_duals
from otexact.errors import InfeasibleError
from otexact.problems.batch import Batch
from otexact.problems.matrices import OneCost
from otexact.problems.road import solve_all

_EPSILON = float(np.finfo(np.float64).eps)
# Generous counts of the roundings in a bound, and in potentials that a solver has summed up.
_BOUND_ROUNDINGS, _SOLVER_ROUNDINGS = 8, 64


class Claim(NamedTuple):
    """A plan, with potentials that were held to a relative `epsilon`."""

    plan: Plan
    u: Floats
    v: Floats
    epsilon: float


class Proof:
    """`value` is in the user's sign. All else is that of a minimisation."""

    def __init__(self, batch: Batch, claim: Claim, rtol: float) -> None:
        assert isinstance(batch.costs, OneCost)
        self._batch, self._claim, self.rtol = batch, claim, rtol
        self._sign = -1 if batch.settings.maximize else 1
        cost, self._offset = batch.costs.cost(), self._sign * batch.costs.offset
        self._cost = negated(cost) if batch.settings.maximize else cost
        a, b, imbalance, self._moved = batch.masses(0)
        self._a, self._b = a, b * (a.sum() / b.sum()) if self._moved is None else b
        self._total = float(a.sum()) if self._moved is None else self._moved
        self.is_finite = all(np.isfinite(x).all() for x in (claim.u, claim.v, claim.plan.mass))
        if self.is_finite:
            self._weigh_plan(imbalance)

    def _weigh_plan(self, imbalance: float) -> None:
        rows, columns, mass = self._claim.plan
        a, b = self._a, self._b
        sums = np.bincount(rows, mass, len(a)), np.bincount(columns, mass, len(b))
        errors = np.concatenate(sums) - np.concatenate((a, b))
        self._mass_rounding = np.minimum(np.abs(errors), _BOUND_ROUNDINGS * _EPSILON * self._total)
        if self._moved is not None:
            errors = np.append(np.maximum(errors, 0), mass.sum() - self._moved)
        errors = np.abs(np.append(errors, np.minimum(mass, 0)))
        self.marginal_error = float(errors.max())
        misplaced = errors.sum() / 2 / self._total
        # Weights that balance only roughly can be met, and so priced, only as roughly.
        if misplaced > self.rtol:
            self.rtol = max(self.rtol, imbalance)
        used = self._claim.plan.take(mass > 0)
        costs = self._cost.values(used.rows, used.columns)
        self._shifted_value = float(used.mass @ costs)
        self.size = float(used.mass @ np.abs(costs + self._offset))
        self.value = self._sign * (self._shifted_value + self._offset * used.mass.sum())
        self.is_feasible = misplaced <= self.rtol and self.size < np.inf

    def _as_solved(self, u: Floats, v: Floats) -> tuple[Floats, Floats]:
        """The user's potentials as the solver had them, less any shift that they share."""
        u, v = self._sign * u - self._offset, self._sign * v
        shift = v[self._b.argmax()]
        return u + shift, v - shift

    def _weighed(self, u: Floats, v: Floats) -> float:
        """The size of some potentials, by the most mass that can meet each."""
        a, b = np.minimum(self._a, self._total), np.minimum(self._b, self._total)
        return float(a @ np.abs(u) + b @ np.abs(v))

    def _gap(self, u: Floats, v: Floats) -> tuple[float, float]:
        """The plan's cost less the bound from some potentials, and the most that that rounds by.

        Empty bins take no part in a bound.
        """
        a, b = self._a, self._b
        # The rounding of a light sink's huge potential must cost that sink, not every source.
        v = np.where(b > 0, v - _BOUND_ROUNDINGS * _EPSILON * np.abs(v), -np.inf)
        u = np.where(a > 0, np.minimum(u, self._cost.row_minima(v)), -np.inf)
        rounding = self._weighed(np.where(a > 0, u, 0.0), np.where(b > 0, v, 0.0))
        u, v, rest = (u, v, 0.0) if self._moved is None else partial_duals(a, b, u, v, self._moved)
        u, v = np.where(a > 0, u, 0.0), np.where(b > 0, v, 0.0)
        limits = np.minimum(np.concatenate((a, b)), self._total)
        potentials = np.concatenate((u, v))
        gap = self._shifted_value - math.fsum(np.append(limits * potentials, rest))
        if gap < 0:
            # A plan can undercut the bound by what the rounding of its marginals saves.
            gap = min(gap + self._mass_rounding @ np.abs(potentials), 0.0)
        return gap, _BOUND_ROUNDINGS * _EPSILON * (rounding + self._weighed(u, v) + abs(rest))

    @cached_property
    def _claimed_gap(self) -> tuple[float, float]:
        """Violations are charged to their sources or, if that proves too little, their sinks."""
        with np.errstate(over="ignore", invalid="ignore"):
            u, v = self._as_solved(self._claim.u, self._claim.v)
            by_sources = self._gap(u, v)
            if not by_sources[0] > self.rtol * self.size:
                return by_sources
            lowered = np.minimum(v, self._cost.column_minima(np.where(self._a > 0, u, -np.inf)))
            return min(by_sources, self._gap(u, lowered))

    def compare_potentials(self) -> tuple[float, float, bool]:
        """The claimed potentials' worst violation and their gap, and whether both are within the
        tolerance or the potentials' own rounding."""
        claim = self._claim
        with np.errstate(over="ignore", invalid="ignore"):
            u, v = self._as_solved(claim.u, claim.v)
            violations = np.maximum(u - self._cost.row_minima(v), 0.0)
            gap, rounding = self._claimed_gap
            largest = np.abs(claim.u) + np.abs(claim.v).max()
            spread = np.abs(u) + np.abs(v).max() + self.size / self._total
            limits = self.rtol * spread + _SOLVER_ROUNDINGS * claim.epsilon * largest
            rounding += _SOLVER_ROUNDINGS * claim.epsilon * self._weighed(claim.u, claim.v)
            do_agree = (violations <= limits).all() and abs(gap) <= self.rtol * self.size + rounding
        return float(violations.max()), gap, bool(do_agree)

    def _gaps(self) -> Iterator[tuple[float, float]]:
        """Gaps and their rounding: from the claim's potentials, then from others."""
        yield self._claimed_gap
        yield self._gap(np.zeros(len(self._a)), np.zeros(len(self._b)))
        try:
            solved = solve_all(self._batch, Wanted(potentials=True))
        except InfeasibleError:
            return
        u, v = np.split(solved.out.potentials, [len(self._a)])
        gap, rounding = self._gap(u, v)
        # This rounding counts for the plan: it depends on the problem alone, and no proof in
        # float64 can do without it.
        yield gap, -rounding * _SOLVER_ROUNDINGS / _BOUND_ROUNDINGS

    def bound_the_gap(self) -> tuple[bool, float]:
        """Whether the plan is proved optimal to the tolerance, and the gap that decided."""
        for gap, rounding in self._gaps():
            if abs(gap) + rounding <= self.rtol * self.size:
                return True, gap
        return False, gap
