"""Check a claimed solution of a full or partial transport, trusting nothing that comes with it.

Any potentials, once they are made feasible, bound the optimum from below. Their rounding always
counts against the claim, so huge potentials can only fail to prove it.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.costs.negated import negated
from otexact.engine.flat_batch import Wanted
from otexact.engine.plan import Plan
from otexact.engine.reductions.partial import partial_duals
from otexact.errors import InfeasibleError
from otexact.geometry.base import SharedCost
from otexact.linear.batch import Batch
from otexact.linear.dispatch import solve_all

_EPSILON = float(np.finfo(np.float64).eps)
# Generous counts of the rounding errors in one bound, and in the potentials of a solver.
_BOUND_ROUNDINGS = 8
_SOLVER_ROUNDINGS = 64


class Claim(NamedTuple):
    """A plan, with potentials that were held to a relative `epsilon`."""

    plan: Plan
    u: Floats
    v: Floats
    epsilon: float


class BalancedProof:
    """`value` has the user's sign. Everything else is stated as a minimisation."""

    def __init__(self, batch: Batch, claim: Claim, rtol: float) -> None:
        assert isinstance(batch.geometry, SharedCost)
        self._batch = batch
        self._claim = claim
        self.rtol = rtol
        self._sign = -1 if batch.options.maximize else 1
        cost = batch.geometry.cost()
        self._offset = self._sign * batch.geometry.offset
        self._cost = negated(cost) if batch.options.maximize else cost
        a, b, imbalance, self._moved = batch.masses(0)
        if self._moved is None:
            b = b * (a.sum() / b.sum())
        self._a, self._b = a, b
        self._total = float(a.sum()) if self._moved is None else self._moved
        self.is_finite = all(np.isfinite(x).all() for x in (claim.u, claim.v, claim.plan.mass))
        if self.is_finite:
            self._check_plan(imbalance)

    def _check_plan(self, imbalance: float) -> None:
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

    def _in_solver_terms(self, u: Floats, v: Floats) -> tuple[Floats, Floats]:
        """The user's potentials as the solver had them, less any shift that they share."""
        u, v = self._sign * u - self._offset, self._sign * v
        shift = v[self._b.argmax()]
        return u + shift, v - shift

    def _weighted_size(self, u: Floats, v: Floats) -> float:
        """The sum of the absolute potentials, each times the most mass that can use it."""
        a, b = np.minimum(self._a, self._total), np.minimum(self._b, self._total)
        return float(a @ np.abs(u) + b @ np.abs(v))

    def _gap(self, u: Floats, v: Floats) -> tuple[float, float]:
        """The plan's cost minus the bound that some potentials give, and that gap's rounding error.

        Empty bins take no part in the bound.
        """
        a, b = self._a, self._b
        # Lower each v by its own rounding, so that a light sink's huge v does not lower every u.
        v = np.where(b > 0, v - _BOUND_ROUNDINGS * _EPSILON * np.abs(v), -np.inf)
        u = np.where(a > 0, np.minimum(u, self._cost.row_minima(v)), -np.inf)
        rounding = self._weighted_size(np.where(a > 0, u, 0.0), np.where(b > 0, v, 0.0))
        u, v, rest = (u, v, 0.0) if self._moved is None else partial_duals(a, b, u, v, self._moved)
        u, v = np.where(a > 0, u, 0.0), np.where(b > 0, v, 0.0)
        limits = np.minimum(np.concatenate((a, b)), self._total)
        potentials = np.concatenate((u, v))
        gap = self._shifted_value - math.fsum(np.append(limits * potentials, rest))
        if gap < 0:
            # A plan can undercut the bound by what the rounding of its marginals saves.
            gap = min(gap + self._mass_rounding @ np.abs(potentials), 0.0)
        return gap, _BOUND_ROUNDINGS * _EPSILON * (rounding + self._weighted_size(u, v) + abs(rest))

    @cached_property
    def _claimed_gap(self) -> tuple[float, float]:
        """The gap of the claimed potentials. Violations are removed by lowering u or, if that
        proves too little, by lowering v."""
        with np.errstate(over="ignore", invalid="ignore"):
            u, v = self._in_solver_terms(self._claim.u, self._claim.v)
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
            u, v = self._in_solver_terms(claim.u, claim.v)
            violations = np.maximum(u - self._cost.row_minima(v), 0.0)
            gap, rounding = self._claimed_gap
            largest = np.abs(claim.u) + np.abs(claim.v).max()
            spread = np.abs(u) + np.abs(v).max() + self.size / self._total
            limits = self.rtol * spread + _SOLVER_ROUNDINGS * claim.epsilon * largest
            rounding += _SOLVER_ROUNDINGS * claim.epsilon * self._weighted_size(claim.u, claim.v)
            do_agree = (violations <= limits).all() and abs(gap) <= self.rtol * self.size + rounding
        return float(violations.max()), gap, bool(do_agree)

    def _gaps(self) -> Iterator[tuple[float, float]]:
        """Gaps with their rounding errors: from the claimed potentials first, then from others."""
        yield self._claimed_gap
        yield self._gap(np.zeros(len(self._a)), np.zeros(len(self._b)))
        try:
            solved = solve_all(self._batch, Wanted(potentials=True))
        except InfeasibleError:
            return
        u, v = np.split(solved.out.potentials, [len(self._a)])
        gap, rounding = self._gap(u, v)
        # This rounding counts in the plan's favour: it depends on the problem alone, and no proof
        # in float64 can avoid it.
        yield gap, -rounding * _SOLVER_ROUNDINGS / _BOUND_ROUNDINGS

    def bound_the_gap(self) -> tuple[bool, float]:
        """Whether the plan is proved optimal to the tolerance, and the gap that decided."""
        for gap, rounding in self._gaps():
            if abs(gap) + rounding <= self.rtol * self.size:
                return True, gap
        return False, gap
