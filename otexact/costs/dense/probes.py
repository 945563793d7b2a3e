"""What a few sampled entries say about a matrix: its rank, ties, tails and alike rows."""

import numpy as np

from otexact.compiled.arrays import Floats, Integers
from otexact.costs.clusters import GROUP, pool, spatial_order

#: The side of the sample that `is_of_low_rank` takes.
PROBE = 32
#: The number of columns by which rows are compared.
LANDMARKS = 12
# A probe of independent costs has an effective rank near PROBE / 2.
_LOW_RANK = 7.0
# If more than this share of a probe is one value, the rest is too little to show a rank.
_MOSTLY_CONSTANT = 0.95
# Costs above this quantile are clipped, lest a few huge ones decide everything.
_CLIPPED_QUANTILE = 0.96
# A probe is tied if under this share of its values are distinct. It is heavy-tailed if it reaches
# so many times as far as its median, and clustered if that does beside its lowest fiftieth.
_FEW_VALUES, _HEAVY_TAIL, _CLUSTERED = 0.05, 30, 300
# Rows are compared in proportion up to this many times their usual range of costs.
_LINEAR_WIDTHS = 3
# Forbidden arcs count as this, so that sums stay finite.
_LARGEST = 1e300


def _without_outliers(costs: Floats) -> Floats:
    """The costs as float64 in [0, 1], with forbidden and huge ones clipped."""
    halves = costs / np.float64(2)  # so that their differences cannot overflow
    ranked = np.sort(halves[halves < np.inf])
    span = ranked[int(_CLIPPED_QUANTILE * len(ranked))] - ranked[0] if len(ranked) else 0.0
    return np.minimum(halves - ranked[0], span) / span if span else np.zeros(costs.shape)


def is_of_low_rank(probe: Floats) -> bool:
    probe = _without_outliers(probe)
    if np.mean(probe == np.sort(probe, axis=None)[probe.size // 2]) > _MOSTLY_CONSTANT:
        return False
    probe -= probe.mean(axis=0)
    probe -= probe.mean(axis=1, keepdims=True)
    gram = probe.T @ probe
    return bool(np.trace(gram) ** 2 < _LOW_RANK * (gram**2).sum())


def is_irregular(probe: Floats) -> bool:
    """Whether most costs tie, or they are heavy-tailed or clustered."""
    ranked = np.sort(probe.ravel()) / np.float64(2)
    if np.count_nonzero(ranked[1:] != ranked[:-1]) < _FEW_VALUES * len(ranked):
        return True
    least, low, median, most = ranked[[0, len(ranked) // 50, len(ranked) // 2, -1]].tolist()
    is_heavy_tailed = most - least > _HEAVY_TAIL * (median - least)
    return is_heavy_tailed or median - least > _CLUSTERED * (low - least)


def pool_alike(to_landmarks: Floats, mass: Floats) -> tuple[Integers, Floats]:
    """One representative, and the total mass, of each group of alike rows."""
    costs = np.clip(to_landmarks.astype(np.float64), -_LARGEST, _LARGEST)
    # A constant added to a row changes no plan, so it must not tell rows apart.
    ranked, quarter = np.sort(costs, axis=1), costs.shape[1] // 4
    costs -= ranked[:, quarter : costs.shape[1] - quarter].mean(axis=1, keepdims=True)
    # A far landmark counts no more than a typical one, and a far row stays far, but less so.
    sample = np.sort(costs[:: 1 + len(costs) // PROBE], axis=0)
    low, middle, high = sample[len(sample) * np.array([1, 4, 7]) // 8]
    widths = np.maximum(high - low, np.sort(high - low)[len(low) // 2] or 1.0)
    offsets = np.clip((costs - middle) / (_LINEAR_WIDTHS * widths), -_LARGEST, _LARGEST)
    features = np.ascontiguousarray(np.arcsinh(offsets))
    groups = pool(features, mass, spatial_order(features, GROUP))
    return groups.member, groups.mass
