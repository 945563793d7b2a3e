"""The Gibbs matrix between two grids, as a product of one banded matrix for each leg.

Under good potentials, a pixel at the end of a leg is reached cheaply from only a few consecutive
pixels of its line. Its row's *band* is the range that holds those pixels for all the row's lanes.
`layout` explains legs, bundles, rows and slots.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import Flags, Floats, Integers, Singles
from otexact.compiled.lanes import (
    WIDTH,
    Lanes,
    at_most,
    broadcast,
    exp2,
    load_singles,
    load_whole,
    maximum,
    minimum,
    store,
)
from otexact.compiled.roles import kernel, step
from otexact.compiled.threads import in_ranges
from otexact.engine.smoothing.grid.layout import Leg
from otexact.routes import GaveWay

# An entry below this power of 2 becomes zero. That keeps float32 clear of slow denormal numbers.
_MIN_EXPONENT = -24.0
_MIN_ENTRY = 1.01 * 2**_MIN_EXPONENT
# A band holds the pixels whose slack is at most this many epsilons.
_REACH = 16.0
# Bands are too wide with more entries than this for each slot, beyond a first allowance.
_MAX_ENTRIES_PER_SLOT = 24
_FREE_ENTRIES = 2**18


class Bands(NamedTuple):
    """One leg's matrix. A row at the leg's end has its entries from `gibbs[offsets[row]]` on: a
    vector for each row of its band, which begins at the row `first[row]` of the bundle's start."""

    leg: Leg
    first: Integers
    offsets: Integers
    gibbs: Singles


class _Transform(NamedTuple):
    """The c-transform along one leg, in either direction. Each slot at the coordinates `x` gets the
    `least` squared distance to a slot at `y` plus that slot's `given` value, which may be inf."""

    y: Floats
    x: Floats
    given: Floats
    least: Floats
    # For each row at `x`, its band runs from `first` to just before `stop`.
    first: Integers
    stop: Integers


@step
def _offers(transform: _Transform, bundle: int, at_y: int, at_x: int) -> Lanes:
    y, x = transform.y, transform.x
    return load_whole(transform.given, (bundle * len(y) + at_y) * WIDTH) + (x[at_x] - y[at_y]) ** 2


@step
def _minimise_row(
    transform: _Transform, bundle: int, at_x: int, among: tuple[int, int], reach: float
) -> None:
    (first, stop), least = among, broadcast(np.inf)
    for at_y in range(first, stop):
        least = minimum(_offers(transform, bundle, at_y, at_x), least)
    while first < stop and not at_most(_offers(transform, bundle, first, at_x) - least, reach):
        first += 1
    while first < stop and not at_most(_offers(transform, bundle, stop - 1, at_x) - least, reach):
        stop -= 1
    row = bundle * len(transform.x) + at_x
    store(transform.least, row * WIDTH, least)
    transform.first[row], transform.stop[row] = first, stop


@kernel
def _minimise(transform: _Transform, reach: float, bundles: tuple[int, int]) -> None:
    """Bands move one way along a line. So it takes rows at ever finer strides, and searches for
    each between the bands of its two neighbours."""
    length, stride = len(transform.x), 1
    while 2 * stride <= length:
        stride *= 2
    for bundle in range(*bundles):
        gap = stride
        while gap:
            for at_x in range(gap - 1, length, 2 * gap):
                row = bundle * length + at_x
                first = transform.first[row - gap] if at_x >= gap else 0
                stop = transform.stop[row + gap] if at_x + gap < length else len(transform.y)
                _minimise_row(transform, bundle, at_x, (first, stop), reach)
            gap //= 2


@kernel
def _exponentiate(
    transform: _Transform, epsilon: float, bands: Bands, bundles: tuple[int, int]
) -> None:
    factor, gibbs = 1 / (np.log(2) * epsilon), bands.gibbs
    for bundle in range(*bundles):
        for at_x in range(len(transform.x)):
            row = bundle * len(transform.x) + at_x
            least, at_y = load_whole(transform.least, row * WIDTH), bands.first[row]
            for at in range(bands.offsets[row], bands.offsets[row + 1], WIDTH):
                exponents = (least - _offers(transform, bundle, at_y, at_x)) * factor
                store(gibbs, at, maximum(exponents, _MIN_EXPONENT))
                store(gibbs, at, maximum(exp2(load_singles(gibbs, at)) - _MIN_ENTRY, 0.0))
                at_y += 1


def _empty_transform(bundles: int, y: Floats, x: Floats) -> _Transform:
    """The values have one more slot, which stays inf, for padding to link to."""
    given, least = (np.full(bundles * len(line) * WIDTH + 1, np.inf) for line in (y, x))
    first, stop = np.empty((2, bundles * len(x)), np.int64)
    return _Transform(y, x, given, least, first, stop)


class Transforms:
    """The c-transforms between two grids. Potentials are given by slot, with -inf for no node."""

    def __init__(self, legs: list[Leg], is_no_source: Flags, threads: int) -> None:
        self._legs, self._is_no_source, self._threads = legs, is_no_source, threads
        self._forward = [_empty_transform(leg.bundles, leg.y, leg.x) for leg in legs]
        #: After `banded_gibbs`, the potentials of the sources.
        self.u = self._forward[-1].least[:-1]
        self._backward = [
            _Transform(x, y, least, given, *np.empty((2, len(given) // WIDTH), np.int64))
            for y, x, given, least, _, _ in self._forward
        ]

    def _to_sources(self, v: Floats, reach: float) -> None:
        np.negative(v, out=self._forward[0].given[:-1])
        for at, (leg, transform) in enumerate(zip(self._legs, self._forward, strict=True)):
            if at:
                self._forward[at - 1].least.take(leg.links, out=transform.given[:-1], mode="clip")
            in_ranges(partial(_minimise, transform, reach), leg.bundles, self._threads)

    def highest_potentials(self, v: Floats, max_u: float) -> Floats:
        """`v` after two c-transforms: at each slot, the most that lowers no source's potential."""
        self._to_sources(v, 0.0)
        u = np.minimum(self.u, max_u, out=self.u)
        u[self._is_no_source] = -np.inf
        np.negative(u, out=u)
        for at in reversed(range(len(self._legs))):
            leg, transform = self._legs[at], self._backward[at]
            in_ranges(partial(_minimise, transform, 0.0), leg.bundles, self._threads)
            if at:
                self._backward[at - 1].given[leg.links] = transform.least[:-1]
        return transform.least[:-1].copy()

    def banded_gibbs(self, v: Floats, epsilon: float) -> list[Bands]:
        """Each leg's matrix under `v`, scaled so that each lane of a band has the maximum 1."""
        self._to_sources(v, _REACH * epsilon)
        matrices = []
        for leg, transform in zip(self._legs, self._forward, strict=True):
            offsets = np.zeros(len(transform.first) + 1, np.int64)
            ((transform.stop - transform.first) * WIDTH).cumsum(out=offsets[1:])
            slots = len(transform.given) + len(transform.least)
            if offsets[-1] > _MAX_ENTRIES_PER_SLOT * slots + _FREE_ENTRIES:
                raise GaveWay("its bands are too wide")
            bands = Bands(leg, transform.first.copy(), offsets, np.empty(offsets[-1], np.float32))
            in_ranges(partial(_exponentiate, transform, epsilon, bands), leg.bundles, self._threads)
            matrices.append(bands)
        return matrices
