"""List the arcs that carry a smooth plan between grids."""

from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats, Indices, Integers, signed, unsigned
from otexact.compiled.lanes import WIDTH
from otexact.compiled.roles import kernel
from otexact.compiled.threads import checkpoint, map_on_threads
from otexact.engine.smoothing.grid.bands import Bands

# This many sources are listed at a time, so that their ways stay in the cache. Affects only speed.
_SOURCES_AT_ONCE = 2**13
_EXPECTED_BRANCHES = 5


class Ways(NamedTuple):
    """Ways back from the sources: the slot that each has reached, and the product of its entries in
    the legs' matrices."""

    source: Indices
    slot: Indices
    weight: Floats


def _empty_ways(capacity: int) -> Ways:
    return Ways(np.empty(capacity, np.uint32), np.empty(capacity, np.uint32), np.empty(capacity))


@kernel
def _extend(ways: Ways, bands: Bands, min_weight: float, longer: Ways) -> int:
    """Follow each way back along a leg, and count those that keep `min_weight`. Unless `longer` has
    room for one more than that, it is left incomplete."""
    (leg, first, offsets, gibbs), count, last = bands, 0, len(longer.slot) - 1
    for way in range(len(ways.slot)):
        row, lane = divmod(signed(ways.slot[way]), WIDTH)
        slot = (row // len(leg.x) * len(leg.y) + first[row]) * WIDTH + lane
        for entry in range(offsets[row] + lane, offsets[row + 1], WIDTH):
            weight, at = ways.weight[way] * gibbs[unsigned(entry)], unsigned(min(count, last))
            longer.source[at], longer.slot[at], longer.weight[at] = ways.source[way], slot, weight
            count, slot = count + (weight > min_weight), slot + WIDTH
    return count


def _extended(ways: Ways, bands: Bands, min_weight: float) -> Ways:
    room = _EXPECTED_BRANCHES * len(ways.slot) + 1
    while (count := _extend(ways, bands, min_weight, longer := _empty_ways(room))) >= room:
        room = count + 1
    links, slots = bands.leg.links, longer.slot[:count]
    return Ways(longer.source[:count], links[slots] if len(links) else slots, longer.weight[:count])


def heavy_ways(
    matrices: list[Bands], source_slots: Integers, min_weight: float, threads: int
) -> Ways:
    """The whole ways to the sinks' slots that have more than `min_weight`, in order of source."""

    def ways_from(first: int) -> Ways:
        checkpoint()
        slots = source_slots[first : first + _SOURCES_AT_ONCE].astype(np.uint32)
        ways = Ways(
            np.arange(first, first + len(slots), dtype=np.uint32), slots, np.ones(len(slots))
        )
        for bands in reversed(matrices):
            ways = _extended(ways, bands, min_weight)
        return ways

    parts = map_on_threads(ways_from, range(0, len(source_slots), _SOURCES_AT_ONCE), threads)
    return Ways(*map(np.concatenate, zip(*parts, strict=True)))
