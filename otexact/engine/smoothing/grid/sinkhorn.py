"""Sinkhorn's iterations on a product of banded matrices.

The sinks' scales are carried forward along the legs, which gives the sources' sums, and the
sources' scales are carried back. Each *move* below works on the bundles of one leg, which are
independent. So threads can share a move, and the result does not depend on their number.
"""

import functools
from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import ConstFloats, ConstIntegers, Singles, frozen
from otexact.compiled.lanes import WIDTH, add_product, load_singles, store
from otexact.compiled.roles import builder, kernel, step
from otexact.compiled.threads import checkpoint, map_on_threads
from otexact.engine.smoothing.grid.bands import Bands
from otexact.engine.smoothing.grid.layout import end_size
from otexact.engine.smoothing.scaling import Side, limit_gains, rescale

#: A sink's scale stays within this factor of its weight, which is about the range of the matrices.
MAX_GAIN = 1e7

# The moves. A turn arrives at one side, rescales it, and leaves it along the same leg.
_LEAVE_SINKS = 0
_FORWARD = 1
_TURN_AT_SOURCES = 2
_BACKWARD = 3
_TURN_AT_SINKS = 4
_REACH_SINKS = 5


class BandedPlan(NamedTuple):
    """A smooth plan between grids. If they have two axes, the `middle` leg has no bundles, and the
    two arrays between the legs are one."""

    sinks: Side
    first: Bands
    before_middle: Singles
    middle: Bands
    after_middle: Singles
    last: Bands
    sources: Side
    #: For the sources and for the sinks: each one's entry towards its dummy node, if there is one.
    dummies: tuple[Singles, Singles]


def banded_plan(
    sources: Side, sinks: Side, matrices: list[Bands], dummies: tuple[Singles, Singles]
) -> BandedPlan:
    first, middle, last = matrices[0], matrices[1], matrices[-1]
    between = [np.zeros(end_size(bands.leg) + 1, np.float32) for bands in matrices[:-1]]
    if middle is last:
        middle = last._replace(leg=last.leg._replace(bundles=0))
    return BandedPlan(sinks, first, between[0], middle, between[-1], last, sources, dummies)


@step
def _forward(bands: Bands, bundle: int, starts: Singles, ends: Singles) -> None:
    """Multiply the values at the start of a bundle by its matrix. `ends` covers all the bundles."""
    (leg, first, offsets, gibbs), zeros = bands, load_singles(starts, 0) * 0.0
    for row in range(bundle * len(leg.x), (bundle + 1) * len(leg.x)):
        total, start = zeros, first[row] * WIDTH
        for at in range(offsets[row], offsets[row + 1], WIDTH):
            total = add_product(total, load_singles(gibbs, at), load_singles(starts, start))
            start += WIDTH
        store(ends, row * WIDTH, total)


@step
def _backward(bands: Bands, bundle: int, starts: Singles, ends: Singles) -> None:
    """The transpose of `_forward`."""
    leg, first, offsets, gibbs = bands
    for at in range(len(starts)):
        starts[at] = 0.0
    for row in range(bundle * len(leg.x), (bundle + 1) * len(leg.x)):
        values, start = load_singles(ends, row * WIDTH), first[row] * WIDTH
        for at in range(offsets[row], offsets[row + 1], WIDTH):
            so_far = load_singles(starts, start)
            store(starts, start, add_product(so_far, load_singles(gibbs, at), values))
            start += WIDTH


@step
def _add_to(sums: Singles, entries: Singles) -> None:
    for at in range(len(entries)):
        sums[at] += entries[at]


@builder
def _move_at_sinks(plan: BandedPlan, move: int, overshoot: float, bundle: int) -> None:
    size, sinks = len(plan.first.leg.y) * WIDTH, plan.sinks
    first, stop = bundle * size, (bundle + 1) * size
    if move != _LEAVE_SINKS:
        _backward(plan.first, bundle, sinks.sums[first:stop], plan.before_middle)
        _add_to(sinks.sums[first:stop], plan.dummies[1][first:stop])
    if move == _TURN_AT_SINKS:
        rescale(sinks, first, stop, overshoot)
        limit_gains(sinks, first, stop, MAX_GAIN)
    if move != _REACH_SINKS:
        _forward(plan.first, bundle, sinks.scales[first:stop], plan.before_middle)


@builder
def _move_on_later_leg(
    plan: BandedPlan, move: int, overshoot: float, bundle: int, starts: Singles
) -> None:
    is_last = move == _TURN_AT_SOURCES
    bands = plan.last if is_last else plan.middle
    before = plan.after_middle if is_last else plan.before_middle
    links = bands.leg.links[bundle * len(starts) : (bundle + 1) * len(starts)]
    if move != _BACKWARD:
        for at in range(len(starts)):
            starts[at] = before[links[at]]
        _forward(bands, bundle, starts, plan.sources.sums if is_last else plan.after_middle)
    if is_last:
        size = len(bands.leg.x) * WIDTH
        first, stop = bundle * size, (bundle + 1) * size
        _add_to(plan.sources.sums[first:stop], plan.dummies[0][first:stop])
        rescale(plan.sources, first, stop, overshoot)
    if move != _FORWARD:
        _backward(bands, bundle, starts, plan.sources.scales if is_last else plan.after_middle)
        for at in range(len(starts)):
            before[links[at]] = starts[at]


@kernel
def _make_moves(
    plan: BandedPlan, moves: ConstIntegers, overshoots: ConstFloats, parts: int, part: int
) -> None:
    """Make each move on one of `parts` equal parts of its bundles."""
    starts = np.empty(max(len(plan.middle.leg.y), len(plan.last.leg.y)) * WIDTH, np.float32)
    for at in range(len(moves)):
        move, bands = moves[at], plan.first
        is_at_sinks = not _FORWARD <= move <= _BACKWARD
        if not is_at_sinks:
            bands = plan.last if move == _TURN_AT_SOURCES else plan.middle
        for bundle in range(
            bands.leg.bundles * part // parts, bands.leg.bundles * (part + 1) // parts
        ):
            if is_at_sinks:
                _move_at_sinks(plan, move, overshoots[at], bundle)
            else:
                own = starts[: len(bands.leg.y) * WIDTH]
                _move_on_later_leg(plan, move, overshoots[at], bundle, own)


@functools.lru_cache
def _schedule(
    iterations: int, overshoot: float, has_middle: bool
) -> tuple[ConstIntegers, ConstFloats]:
    """The first and the last scaling of the sources are exact."""
    way = [_FORWARD, _TURN_AT_SOURCES, _BACKWARD] if has_middle else [_TURN_AT_SOURCES]
    moves = np.array([_LEAVE_SINKS, *way, *[_TURN_AT_SINKS, *way] * iterations, _REACH_SINKS])
    overshoots = np.full(len(moves), overshoot)
    overshoots[: 2 + len(way)] = overshoots[-2 - len(way) :] = 0.0
    return frozen(moves), frozen(overshoots)


def iterate(plan: BandedPlan, iterations: int, overshoot: float, threads: int) -> None:
    """Rescale the sinks `iterations` times. Afterwards the sources meet their weights, and the sums
    of both sides are up to date."""
    moves, overshoots = _schedule(iterations, overshoot, plan.middle.leg.bundles > 0)
    checkpoint()
    if threads == 1:
        _make_moves(plan, moves, overshoots, 1, 0)
        return
    for at in range(len(moves)):
        move = moves[at : at + 1], overshoots[at : at + 1]
        map_on_threads(
            functools.partial(_make_moves, plan, *move, threads), range(threads), threads
        )
