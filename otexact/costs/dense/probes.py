"""What a few sampled entries say about a matrix: its rank, and which rows are alike."""

from typing import Any

import numpy as np

from otexact.compiled.arrays import Floats, Integers
from otexact.compiled.roles import step
from otexact.costs.clusters import GROUP, pool, spatial_order

#: The side of the sample that `is_of_low_rank` takes.
PROBE = 32
#: The number of columns by which rows are compared.
LANDMARKS = 8
# A probe of independent costs has an effective rank near PROBE / 2.
_LOW_RANK = 7.0
# Costs above this quantile are clipped, lest a few huge ones decide everything.
_CLIPPED_QUANTILE = 0.96
_GOLDEN = (5**0.5 - 1) / 2


@step
def nth_spread_out(turn: Any, size: int) -> Any:
    """Indices spread by the golden ratio, which no grid, diagonal or period lines up with."""
    return np.int64((turn + 1) * _GOLDEN % 1 * size)


def evenly(size: int, count: int) -> Integers:
    return nth_spread_out(np.arange(min(size, count)), size)


def _without_outliers(costs: Floats) -> Floats:
    """The costs as float64 in [0, 1], with forbidden and huge ones clipped."""
    halves = costs / np.float64(2)  # so that their differences cannot overflow
    ranked = np.sort(halves[halves < np.inf])
    span = ranked[int(_CLIPPED_QUANTILE * len(ranked))] - ranked[0] if len(ranked) else 0.0
    return np.minimum(halves - ranked[0], span) / span if span else np.zeros(costs.shape)


def is_of_low_rank(probe: Floats) -> bool:
    probe = _without_outliers(probe)
    probe -= probe.mean(axis=0)
    probe -= probe.mean(axis=1, keepdims=True)
    gram = probe.T @ probe
    return bool(np.trace(gram) ** 2 < _LOW_RANK * (gram**2).sum())


def pool_alike(to_landmarks: Floats, mass: Floats) -> tuple[Integers, Floats]:
    """One representative, and the total mass, of each group of alike rows."""
    features = _without_outliers(to_landmarks)
    # A constant added to a row changes no plan, so it must not tell rows apart.
    features = np.ascontiguousarray(features - features.mean(axis=1, keepdims=True))
    groups = pool(features, mass, spatial_order(features, GROUP))
    return groups.member, groups.mass
