"""Choose the precision of the products between two clouds, by trying each on a sample of rows."""

from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats, Integers
from otexact.costs.points.candidate_search import CandidateSearch, Effort, numbered
from otexact.costs.points.metric import pair_costs
from otexact.costs.sampling import even_sample
from otexact.routes import gave_way, note

# All of these affect only speed.
_PROBED_ROWS = 48
# A row's bound should lie above the exact scores of this many arcs, in this share of the rows.
_CLEARED_ARCS = 16
_MIN_CLEARED_SHARE = 0.8
# If that takes more arcs than this, all scans are widened in proportion.
_USUALLY_KEPT = 25
# A trial may keep this many arcs in float32. In bytes it may keep more: one for so many
# multiplications in a row.
_MAX_KEPT_IN_SINGLES = 48
_TERMS_PER_KEPT = 2**14
# To spare memory, it keeps more than the first of these only while all rows would stay under the
# second.
_ALWAYS_AFFORDED = 320
_MAX_KEPT_IN_ALL = 2**26


class ScanPrecision(NamedTuple):
    dtype: type
    #: A scan keeps this many times as many arcs as exact products would need.
    widening: float = 1.0


def choose_precision(
    search: CandidateSearch, side: int, own: Integers, targets: Integers, duals: Floats
) -> ScanPrecision:
    probed = own[even_sample(len(own), _PROBED_ROWS)]

    def trial(dtype: type, kept: int) -> ScanPrecision | None:
        effort, nodes = Effort(dtype, kept, 0), (numbered(probed), numbered(targets))
        _, (rows, columns, bounds), bound = search.cheapest_arcs(side, *nodes, duals, effort)
        ends = (probed[rows], targets[columns]) if side == 0 else (targets[columns], probed[rows])
        exact, counts = (
            pair_costs(search.metric, *search.points, *ends) - duals[columns],
            np.bincount(rows),
        )
        last = counts.cumsum() - counts + np.minimum(counts, _CLEARED_ARCS) - 1
        cleared = exact[np.lexsort((exact, rows))[last]]
        under = np.bincount(rows, bounds - duals[columns] <= cleared[rows])
        needed = np.where(bound >= cleared, under, np.inf)
        most = np.sort(needed)[int(_MIN_CLEARED_SHARE * len(needed))]
        return ScanPrecision(dtype, max(most / _USUALLY_KEPT, 1.0)) if most < np.inf else None

    if search.has_bytes:
        worthwhile = len(targets) * search.points[0].shape[1] // _TERMS_PER_KEPT
        afforded = max(_ALWAYS_AFFORDED, _MAX_KEPT_IN_ALL // len(own))
        if found := trial(np.int8, max(min(worthwhile, afforded), _MAX_KEPT_IN_SINGLES)):
            note("8-bit products")
            return found
        note(gave_way("8-bit products", "their bounds are too loose"))
    return trial(np.float32, _MAX_KEPT_IN_SINGLES) or ScanPrecision(np.float64)
