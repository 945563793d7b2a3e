"""What a plan pays for missing its marginals: a price for each side, times a divergence.

| Kind | Divergence of the marginal p from the weights a | Dual value of the potential u |
| TV   | |p - a|                                         | a u, where u <= price         |
| KL   | p log(p / a) - p + a                            | a price (1 - exp(-u / price)) |
| L2   | (p - a)² / 2                                    | a u - u² / (2 price)          |
"""

from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import ConstFloats, Floats
from otexact.compiled.roles import kernel, step
from otexact.engine.plan import Plan

KIND_NAMES = "TV", "KL", "L2"
TV, KL, L2 = range(len(KIND_NAMES))


class Penalty(NamedTuple):
    """An infinite price holds that side's marginal exactly."""

    kind: int = TV
    price_a: float = np.inf
    price_b: float = np.inf

    @property
    def prices(self) -> tuple[float, float]:
        return self.price_a, self.price_b

    @property
    def name(self) -> str:
        return KIND_NAMES[self.kind]

    @property
    def is_linear(self) -> bool:
        """Whether the problem is a linear programme. Otherwise its marginals are *soft*: they are
        unique, and vary smoothly with the costs and the weights."""
        return self.kind == TV

    @property
    def may_gain_mass(self) -> tuple[bool, bool]:
        """Whether the penalty allows mass in an empty source, and in an empty sink."""
        return self.kind != KL and self.price_a < np.inf, self.kind != KL and self.price_b < np.inf

    @property
    def is_homogeneous(self) -> bool:
        """Whether it grows in proportion to the masses. Bins at one place then act as one bin."""
        return self.kind != L2

    @property
    def max_potentials(self) -> tuple[float, float]:
        """The most that a u and a v may be in a proof."""
        return self.prices if self.kind == TV else (np.inf, np.inf)

    def pooled(self, sources: float, sinks: float) -> "Penalty":
        """The penalty of a coarser problem, whose nodes stand for this many of each side."""
        if self.is_homogeneous:
            return self
        return Penalty(L2, self.price_a / sources, self.price_b / sinks)

    def divergences(self, plan: Plan, a: Floats, b: Floats) -> tuple[float, float]:
        """By how much `plan` misses `a`, and `b`."""
        p, q = plan.marginals(len(a), len(b))
        return divergence(self.kind, p, a), divergence(self.kind, q, b)

    def paid(self, plan: Plan, a: Floats, b: Floats) -> float:
        sides = zip(self.prices, self.divergences(plan, a, b), strict=True)
        return sum(price * missed for price, missed in sides if price < np.inf)

    def weight_gradients(self, u: Floats, v: Floats) -> tuple[Floats, Floats]:
        """The derivatives of the value by `a` and by `b`, from the optimal potentials."""
        by_a, by_b = u.copy(), v.copy()
        to_weight_gradients(self.kind, self.price_a, by_a)
        to_weight_gradients(self.kind, self.price_b, by_b)
        return by_a, by_b

    def dual_terms(self, a: Floats, b: Floats, u: Floats, v: Floats) -> Floats:
        """They sum to the bound that feasible potentials prove."""
        if self.kind == L2:  # Beyond these potentials, a node has no mass left to lose.
            u, v = np.fmin(u, self.price_a * a), np.fmin(v, self.price_b * b)
        gains, weights = np.concatenate(self.weight_gradients(u, v)), np.append(a, b)
        terms = [weights[weights > 0] * gains[weights > 0]]
        if self.kind == L2:
            terms += [-u * (u / self.price_a / 2), -v * (v / self.price_b / 2)]
        return np.concatenate(terms)


@step
def keeps_empty_bins(kind: int, price: float) -> bool:
    """Whether a side's empty bins must take part in the solve. Under TV, it is known beforehand
    which of them mass would go to."""
    return kind == L2 and price < np.inf


@step
def _relative_entropy(mass: float, weight: float) -> float:
    if mass == 0 or weight == 0:
        return np.inf if mass else weight
    change = mass - weight
    # A high price multiplies a change so small that only log1p resolves it.
    is_near = abs(change) < weight / 2
    return mass * (np.log1p(change / weight) if is_near else np.log(mass) - np.log(weight)) - change


@kernel
def divergence(kind: int, marginal: ConstFloats, weights: ConstFloats) -> float:
    total = 0.0
    for at in range(len(weights)):
        if kind == KL:
            total += _relative_entropy(marginal[at], weights[at])
        else:
            change = abs(marginal[at] - weights[at])
            total += change if kind == TV else change * change / 2
    return total


@kernel
def to_weight_gradients(kind: int, price: float, potentials: Floats) -> None:
    """Turn one side's optimal potentials into the derivatives of the value by its weights."""
    if kind == KL and price < np.inf:
        for at in range(len(potentials)):
            potentials[at] = -price * np.expm1(-potentials[at] / price)
