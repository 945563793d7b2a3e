"""Judge a matrix from a sample of its entries: its rank, its similar rows and its offsets."""

import numpy as np

from otexact.compiled.arrays import Floats, Integers
from otexact.costs.clusters import POOL_SIZE, pool, spatial_order

# All of these affect only speed.
#: A probe is a sample of this many rows and columns.
PROBE_SIDE = 32
#: Rows are compared by their costs in this many sampled columns.
LANDMARKS = 12
# A probe is of low rank below this effective rank. Independent costs give about PROBE_SIDE / 2.
_MAX_LOW_RANK = 7.0
# If more than this share of a probe is one value, the rest is too little to show a rank.
_MAX_CONSTANT_SHARE = 0.95
# Costs above this quantile are clipped, so that a few huge ones do not decide the rank.
_CLIPPED_QUANTILE = 0.96
# A probe is mostly ties if less than this share of its values are distinct.
_MIN_DISTINCT_SHARE = 0.05
# It is heavy-tailed if its maximum is this many times as far from its minimum as its median is.
_MIN_HEAVY_TAIL_RATIO = 30
# It is clustered if its median is this many times as far from its minimum as its 2% quantile is.
_MIN_CLUSTERED_RATIO = 300
# When rows are compared, differences beyond this many typical ranges are compressed.
_LINEAR_WIDTHS = 3
# Infinite costs are clipped to this, so that sums stay finite.
_MAX_COST = 1e300
#: The columns' means are taken over this many rows.
ROWS_FOR_MEANS = 64
# They must vary this many times as much as those of the sample's two halves differ.
_MIN_SIGNAL_RATIO = 3
# The rows' cheapest columns count as average within this many deviations of the means.
_MIN_BIAS = 0.3
_BISECTIONS = 5


def _without_outliers(costs: Floats) -> Floats:
    """The costs as float64 in [0, 1], with forbidden and huge ones clipped."""
    halves = costs / np.float64(2)  # so that their differences cannot overflow
    ranked = np.sort(halves[halves < np.inf])
    span = ranked[int(_CLIPPED_QUANTILE * len(ranked))] - ranked[0] if len(ranked) else 0.0
    return np.minimum(halves - ranked[0], span) / span if span else np.zeros(costs.shape)


def is_of_low_rank(probe: Floats) -> bool:
    probe = _without_outliers(probe)
    if np.mean(probe == np.sort(probe, axis=None)[probe.size // 2]) > _MAX_CONSTANT_SHARE:
        return False
    probe -= probe.mean(axis=0)
    probe -= probe.mean(axis=1, keepdims=True)
    gram = probe.T @ probe
    return bool(np.trace(gram) ** 2 < _MAX_LOW_RANK * (gram**2).sum())


def is_irregular(probe: Floats) -> bool:
    """Whether most costs tie, or they are heavy-tailed or clustered."""
    ranked = np.sort(probe.ravel()) / np.float64(2)
    if np.count_nonzero(ranked[1:] != ranked[:-1]) < _MIN_DISTINCT_SHARE * len(ranked):
        return True
    least, low, median, most = ranked[[0, len(ranked) // 50, len(ranked) // 2, -1]].tolist()
    is_heavy_tailed = most - least > _MIN_HEAVY_TAIL_RATIO * (median - least)
    return is_heavy_tailed or median - least > _MIN_CLUSTERED_RATIO * (low - least)


def pool_similar_rows(to_landmarks: Floats, mass: Floats) -> tuple[Integers, Floats]:
    """Group similar rows. Returns one row of each group, and the group's total mass."""
    costs = np.clip(to_landmarks.astype(np.float64), -_MAX_COST, _MAX_COST)
    # A constant added to a row changes no plan, so it must not tell rows apart.
    ranked, quarter = np.sort(costs, axis=1), costs.shape[1] // 4
    costs -= ranked[:, quarter : costs.shape[1] - quarter].mean(axis=1, keepdims=True)
    # Scale each landmark by its range, and compress outlying rows without merging them.
    sample = np.sort(costs[:: 1 + len(costs) // PROBE_SIDE], axis=0)
    low, middle, high = sample[len(sample) * np.array([1, 4, 7]) // 8]
    widths = np.maximum(high - low, np.sort(high - low)[len(low) // 2] or 1.0)
    offsets = np.clip((costs - middle) / (_LINEAR_WIDTHS * widths), -_MAX_COST, _MAX_COST)
    features = np.ascontiguousarray(np.arcsinh(offsets))
    groups = pool(features, mass, spatial_order(features, POOL_SIZE))
    return groups.member, groups.mass


def _unbiased_share(sample: Floats, means: Floats) -> float:
    """The share of `means` to subtract, so that the rows' cheapest columns have average means."""
    reduced, slight = np.empty(sample.shape), _MIN_BIAS * means.std()

    def bias(share: float) -> float:
        return means[np.subtract(sample, share * means, out=reduced).argmin(axis=1)].mean()

    if bias(0.0) > -slight:
        return 0.0
    if bias(1.0) < slight:
        return 1.0
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if bias(middle) < 0 else (low, middle)
    return (low + high) / 2


def column_offsets(sample: Floats) -> Floats:
    """A guess at v: a share of the columns' mean costs, over a sample of rows.

    Under the optimal v, the rows favour neither cheap columns nor expensive ones. The share is the
    one at which that holds for the sample.
    """
    n = sample.shape[1]
    with np.errstate(all="ignore"):
        one, other = sample.reshape(2, -1, n).mean(axis=1, dtype=np.float64)
        if not (one + other).std() > _MIN_SIGNAL_RATIO * (one - other).std():
            return np.zeros(n)
        means = (one + other - (one + other).mean()) / 2
        return _unbiased_share(sample, means) * means
