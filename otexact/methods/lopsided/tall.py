"""A lopsided problem as a *tall* matrix: its rows are the many, and its columns the few."""

from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats
from otexact.compiled.lanes import WIDTH, at_most, first_lane
from otexact.compiled.roles import step
from otexact.costs.dense.scan import least_in_row, reduced_lanes
from otexact.costs.sampling import even_sample

# A slack is estimated from a sample that has this many arcs under it. For rarer arcs than
# _MIN_MEASURED_PER_ROW it is extrapolated. Both affect only speed.
_SAMPLED_ARCS = 30
_MIN_MEASURED_PER_ROW = 0.1
# Rows tie often if more than this share of a sample of this many do. Both affect only speed.
_MAX_TIED_SHARE = 0.04
_PROBED_ROWS = 64
# A slack under this share of the potentials is a tie. Affects only speed.
_MAX_TIE_SHARE = 1e-10


class Tall(NamedTuple):
    """The totals of the weights are equal."""

    costs: Floats  # C-ordered, and perhaps the user's own
    a: Floats
    b: Floats


def in_whole_vectors(v: Floats) -> Floats:
    """A copy that is padded with zeros to a whole number of SIMD vectors."""
    padded = np.zeros(-(-len(v) // WIDTH) * WIDTH)
    padded[: len(v)] = v
    return padded


@step
def best_in_row(row: Floats, v: Floats) -> int:
    """The first column of least `row - v`, none of which may be NaN."""
    least = least_in_row(row, v)
    for start in range(0, len(row), WIDTH):
        lanes = at_most(reduced_lanes(row, v, start), least)
        if lanes:
            return start + first_lane(lanes)
    return 0


def tie_width(v: Floats) -> float:
    """Slacks up to this are ties, which the rounding of `v` has parted."""
    return _MAX_TIE_SHARE * float(np.abs(v).max(initial=0.0))


def has_many_ties(costs: Floats, v: Floats) -> bool:
    """Whether many rows have two best columns. Such rows are never sure of theirs."""
    offers = np.sort(costs.take(even_sample(len(costs), _PROBED_ROWS), 0) - v)
    return bool((offers[:, 1] <= offers[:, 0] + tie_width(v)).mean() > _MAX_TIED_SHARE)


def slack_at(costs: Floats, v: Floats, per_row: float) -> float:
    """Beside its best arcs, the average row has about `per_row` arcs with less slack than this."""
    measured = min(max(per_row, _MIN_MEASURED_PER_ROW), costs.shape[1] - 1.5)
    offers = costs.take(even_sample(len(costs), int(_SAMPLED_ARCS / measured) + 1), 0) - v
    slacks = (offers - offers.min(axis=1, keepdims=True)).ravel()
    best = np.count_nonzero(slacks <= tie_width(v))
    slacks.partition(place := min(best + int(measured * len(offers)), len(slacks) - 1))
    return float(slacks[place]) * min(per_row / measured, 1.0)
