"""Fit the potentials under which noise draws each data point as often as its weight says.

How far they are from that is measured by χ²: the sum over the points of (frequency - weight)² /
weight. The best potentials for k samples a point leave a χ² of about 1 / k.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor

from otexact.api.solve import solve_sample
from otexact.arrays.torch.host import data_of
from otexact.compiled.arrays import Floats
from otexact.errors import InvalidInputError
from otexact.linear.result import record_of
from otexact.torch.best_points import DataPoints, best_points

# The measured χ² has a standard error of about this share of the tolerance, and must stay two of
# those under it.
_MEASURING_ERROR = 0.05

# The rest affect only speed.
# Fewer points get the samples of this many, since their χ² varies more.
_MIN_POINTS = 500
# An attempt draws this many samples a point, divided by the tolerance.
_EFFORT = 1.7
# A method gives up once its χ², if it fell as 1 / k, would need more attempts than this.
_MAX_ATTEMPTS = 3
# The steps start from the mean of this many exact solves, each with one sample a point.
_FIRST_SOLVES = 3
# These are samples a point: in a step, and in an exact solve that takes over from the steps.
_SAMPLES_PER_STEP = 2
_SAMPLES_PER_SOLVE = 4
# The steps converge soonest if they are this many times Newton's.
_GAIN = 1.3


class PotentialFit:
    """`weights` sum to 1, and `draw` gives that many flat samples of noise on the data's device."""

    def __init__(
        self, points: DataPoints, weights: Floats, draw: Callable[[int], Tensor], tol: float
    ) -> None:
        self._points, self._weights, self._draw, self._tol = points, weights, draw, tol
        self._on_host = data_of(points.centred())
        #: This many samples count as one for each point.
        self._size = len(weights) * math.ceil(_MIN_POINTS / len(weights))

    def run(self) -> tuple[Tensor, float]:
        """The best potentials that were found, and their χ².

        Stochastic steps are quick, but stall in few dimensions and among near copies. Averaging
        exact solves takes a few times as long, and does not.
        """
        best = self._on_device(np.zeros(len(self._weights))), math.inf
        if len(self._weights) == 1:
            return best[0], 0.0
        for attempts in (self._by_steps(), self._by_solves()):
            for count, potentials in enumerate(attempts, 1):
                chi_squared = self._chi_squared(potentials)
                best = (potentials, chi_squared) if chi_squared < best[1] else best
                excess = chi_squared / (self._tol * (1 - 2 * _MEASURING_ERROR))
                if excess <= 1:
                    return best
                if count * excess > _MAX_ATTEMPTS:
                    break
        return best

    def _on_device(self, numbers: Floats) -> Tensor:
        centres = self._points.centres
        return torch.from_numpy(numbers).to(centres.dtype).to(centres.device)

    def _solve(self, samples: int) -> Floats:
        """The exact potentials for fresh noise, with this many samples a point."""
        x, y = data_of(self._draw(samples * self._size) - self._points.centres[0]), self._on_host
        if not np.ptp(x, axis=0).any():
            raise InvalidInputError("sampler gives the same sample every time")
        # Scaling the noise changes no plan, and at the data's own scale the solve is quickest.
        scale = float(np.abs(y).mean() / np.abs(x).mean())
        v = record_of(solve_sample(scale * x, y, None, self._weights)).v
        potentials = (v - np.einsum("nd,nd->n", y, y, dtype=np.float64)) / (2 * scale)
        return potentials - np.median(potentials)

    def _by_solves(self) -> Iterator[Tensor]:
        total, each = np.zeros(len(self._weights)), _EFFORT / self._tol / _SAMPLES_PER_SOLVE
        for count in itertools.count(1):
            total += self._solve(_SAMPLES_PER_SOLVE)
            if count % math.ceil(each) == 0:
                yield self._on_device(total / count)

    def _by_steps(self) -> Iterator[Tensor]:
        """A point's frequency grows by a factor of about e as its potential rises by its mean
        margin over the runner-up. That gives Newton's step for each point on its own."""
        potentials = self._on_device(
            np.mean([self._solve(1) for _ in range(_FIRST_SOLVES)], axis=0)
        )
        size, each = _SAMPLES_PER_STEP * self._size, _EFFORT / self._tol / _SAMPLES_PER_STEP
        expected = self._on_device(size * self._weights)
        margins, wins = torch.zeros_like(potentials), torch.zeros_like(potentials)
        solved = _FIRST_SOLVES / _SAMPLES_PER_STEP
        for count in itertools.count(math.ceil(solved) + 1):
            best, scores = best_points(self._points, potentials, self._draw(size), with_second=True)
            margins.index_add_(0, best, scores[:, 0] - scores[:, 1])
            wins += (counts := self._counts(best))
            mean_margins = (margins + margins.sum() / wins.sum()) / (wins + 1)
            # The more samples a point has had, the less the latest ones count.
            shortfalls = (expected - counts) / (solved * expected + wins)
            potentials = potentials + _GAIN * mean_margins * shortfalls
            if count % math.ceil(each) == 0:
                yield potentials

    def _counts(self, best: Tensor) -> Tensor:
        ones = self._points.centres.new_ones(len(best))
        return ones.new_zeros(len(self._weights)).index_add_(0, best, ones)

    def _chi_squared(self, potentials: Tensor) -> float:
        """On fresh noise. Counting the pairs of samples that share a point leaves no bias."""
        total = math.ceil(math.sqrt(2 * len(self._weights)) / (_MEASURING_ERROR * self._tol))
        counts = np.zeros(len(self._weights))
        for done in range(0, total, size := _SAMPLES_PER_STEP * self._size):
            noise = self._draw(min(size, total - done))
            counts += data_of(self._counts(best_points(self._points, potentials, noise).places))
        return max((counts * (counts - 1) / self._weights).sum() / (total * (total - 1)) - 1, 0.0)


def expected_samples(points: int, tol: float) -> int:
    """About how many samples a fit draws."""
    measured = math.sqrt(2 * points) / _MEASURING_ERROR
    return math.ceil((_EFFORT * max(points, _MIN_POINTS) + measured) / tol)
