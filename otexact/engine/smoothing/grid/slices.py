"""Smoothing where one axis has a far wider spacing than another.

The grid then falls into *slices* across that axis. Once epsilon is below the cost of a step along
it, the slices' totals alone decide which share of each moves on to the next. That share does not
shrink with epsilon, so the slices stay more tightly coupled than the coarser levels show.
"""

import numpy as np

from otexact.compiled.arrays import Floats, Integers, Singles

# All of these affect only speed.
# A correction grows with the ratio of two levels' epsilons to these powers: its mean over each
# slice, and the rest. Between equal spacings both would be 1.
_MEAN_POWER = 0.4
_REST_POWER = 0.85
# A smaller share of a slice moves for other reasons than the totals.
_MIN_SHARE = 0.1


class Slices:
    def __init__(self, supplies: Floats, slice_at: Integers, weights: Singles) -> None:
        """`supplies` are the totals of the sources' slices. The others are by the sinks' slot."""
        self._slice_at, self._weights = slice_at, weights
        self._demands = np.bincount(slice_at, weights)
        ends = self._demands.cumsum()[:-1] * (supplies.sum() / self._demands.sum())
        places = np.interp(ends, np.append(0, supplies.cumsum()), np.arange(len(supplies) + 1))
        shares = (places % 1).clip(_MIN_SHARE, 1 - _MIN_SHARE)
        drift = np.append(0, np.log(1 / shares - 1).cumsum())
        #: The derivative of the sinks' potentials by epsilon, at which those shares stay the same.
        self.drift = (drift - drift.mean())[slice_at]

    def scaled(self, response: Singles, ratio: float) -> Singles:
        """The correction, from the `response` of a level with `ratio` times the epsilon."""
        sums = np.bincount(self._slice_at, response * self._weights)
        means = (sums / np.where(self._demands > 0, self._demands, 1))[self._slice_at]
        correction = means * ratio**_MEAN_POWER + (response - means) * ratio**_REST_POWER
        return correction.astype(np.float32)
