"""Judge from a sample of *swaps* whether Sinkhorn's iterations would guess a matrix's plan well.

A swap exchanges the columns of two rows. Its gain does not depend on any potentials, so it shows
the scale on which plans differ. One epsilon serves only if the gains have one scale, and the
iterations single out a plan only if few gains are zero.
"""

import numpy as np

from otexact.compiled.arrays import ConstRealMatrix
from otexact.compiled.roles import kernel
from otexact.costs.sampling import golden_index

# All of these affect only speed.
# The sample has one swap for every three nodes, within these limits.
_MIN_SWAPS = 64
_MAX_SWAPS = 256
# A gain below this share of its costs is a tie.
_MAX_TIED_GAIN = 1e-13
# More ties than this share of the sample, and this many by chance, are too many.
_MAX_TIED_SHARE = 0.07
_CHANCE_TIES = 2
# The gains' arithmetic mean over their geometric one: about 1.5 for independent costs, 1.9 for
# points in the plane, and 2.3 or more for clusters and heavy tails. By chance, a sample's ratio may
# be higher by the second number over the root of its size.
_MAX_MEAN_RATIO = 1.9
_CHANCE_RATIO = 4.0


@kernel
def suits_smoothing(costs: ConstRealMatrix) -> bool:
    """Swaps with a forbidden arc are left out."""
    (m, n), ties, count, total, logarithms = costs.shape, 0, 0, 0.0, 0.0
    swaps = min(max((m + n) // 3, _MIN_SWAPS), _MAX_SWAPS)
    for turn in range(swaps):
        row, column = golden_index(turn, m), golden_index(turn**2, n)
        other_row = (row + 1 + golden_index(turn**3, m - 1)) % m
        other_column = (column + 1 + golden_index(turn**2 + turn**3, n - 1)) % n
        kept = np.float64(costs[row, column]) + costs[other_row, other_column]
        gain = abs(kept - costs[row, other_column] - costs[other_row, column])
        if gain <= _MAX_TIED_GAIN * abs(kept) < np.inf:
            ties += 1
            if ties > _MAX_TIED_SHARE * swaps + _CHANCE_TIES:
                break
        elif gain < np.inf:
            count, total, logarithms = count + 1, total + gain, logarithms + np.log(gain)
    if ties > _MAX_TIED_SHARE * (ties + count) + _CHANCE_TIES:
        return False
    max_ratio = _MAX_MEAN_RATIO + _CHANCE_RATIO / np.sqrt(swaps)
    return not count or total / count <= max_ratio * np.exp(logarithms / count)
