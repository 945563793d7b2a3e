"""A smooth map onto some points: their mean, weighted by a softmax of potential minus cost."""

from typing import NamedTuple

import numpy as np

from otexact.arrays.globe import to_space
from otexact.arrays.metrics import Distance
from otexact.compiled.arrays import Floats
from otexact.compiled.threads import map_on_threads
from otexact.costs.sampling import even_sample
from otexact.errors import InvalidInputError
from otexact.geometry.distances import distance_matrix

# By default, the partner of this rank typically gets e^-2 of the best one's weight.
_NEIGHBOURS = 8
_SAMPLED_POINTS = 256
# These affect only speed.
_ENTRIES_PER_BLOCK = 2**19
_MIN_BLOCK_ROWS = 128
# Lower exponents give weights of no account, and slowly.
_MIN_EXPONENT = -600.0


class Partners(NamedTuple):
    """One side of a solved problem: its points that the plan reaches."""

    points: Floats
    potentials: Floats
    masses: Floats
    distance: Distance
    #: Whether they are the sources, which matters if the cost is not symmetric.
    are_sources: bool

    def excess_costs(self, queries: Floats) -> Floats:
        """Each cost minus the partner's potential, less the least of those for the same query."""
        if self.are_sources and not self.distance.entry.is_distance:
            excess = distance_matrix(self.distance, self.points, queries, None).T.copy()
        else:
            excess = distance_matrix(self.distance, queries, self.points, None)
        excess -= self.potentials
        least = excess.min(axis=1, keepdims=True)
        if not np.isfinite(least).all():
            raise InvalidInputError(f"X holds a point with no finite {self.distance.name!r} cost")
        excess -= least
        return excess


def choose_bandwidth(partners: Partners, queries: Floats) -> float:
    excess = partners.excess_costs(queries[even_sample(len(queries), _SAMPLED_POINTS)])
    rank = min(_NEIGHBOURS, excess.shape[1]) - 1
    gaps = np.partition(excess, rank, axis=1)[:, rank]
    # If most of them tie, the bandwidth shrinks to the limit, in which ties share their point.
    return float(np.median(gaps[gaps < np.inf]) / 2) if gaps.min() < np.inf else 0.0


def smooth_means(partners: Partners, queries: Floats, bandwidth: float, threads: int) -> Floats:
    """In space, for points on the globe."""
    vectors = to_space(partners.points, partners.distance.is_on_globe)
    weighted = np.column_stack((vectors, np.ones(len(vectors)))) * partners.masses[:, None]
    height = max(_ENTRIES_PER_BLOCK // len(vectors), _MIN_BLOCK_ROWS)

    def map_block(first: int) -> Floats:
        weights = partners.excess_costs(queries[first : first + height])
        if bandwidth < np.finfo(float).tiny:
            weights[:] = weights == 0
        else:
            with np.errstate(over="ignore"):
                weights *= -1 / bandwidth
            np.exp(np.maximum(weights, _MIN_EXPONENT, out=weights), out=weights)
        sums = weights @ weighted
        return sums[:, :-1] / sums[:, -1:]

    return np.concatenate(map_on_threads(map_block, range(0, len(queries), height), threads))
