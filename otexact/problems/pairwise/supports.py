"""Solve between the bins that sparse histograms store, so that the empty ones take no time."""

from typing import Any, NamedTuple

import numpy as np

from otexact.arrays.metrics import read_distance
from otexact.compiled.arrays import Floats, Integers, SingleMatrix
from otexact.compiled.roles import kernel
from otexact.costs.dense.cost import DenseCost
from otexact.costs.dense.relaxed import relaxed_bounds
from otexact.costs.dense.selections import Selections, renumbered
from otexact.costs.points.differences import fill_by_differences
from otexact.engine.flat_batch import are_balanced, ranges
from otexact.engine.penalty import Penalty
from otexact.engine.reductions.cancelling import cancel_shared
from otexact.geometry.base import Geometry
from otexact.geometry.clouds import Clouds
from otexact.geometry.grid_cost import GridCost, axes_of
from otexact.geometry.point_cost import Bins, PointCost, bins_of
from otexact.geometry.points import Points
from otexact.geometry.submatrices import Submatrices
from otexact.linear.options import Options
from otexact.methods.choice import BATCHED_MAX_ENTRIES
from otexact.problems.pairwise.ground import Ground

# These affect only speed.
# Sparse images with at most this many arcs for each pixel are solved as clouds.
_MAX_ARCS_PER_PIXEL = 16
# Documents share words. One matrix between all their words pays if it has at most this share of
# the entries of their own matrices, and it must not keep Ctrl-C waiting.
_MAX_SHARED_SHARE = 0.7
_MAX_SHARED_TERMS = 2**31


class UsedBins(NamedTuple):
    """The bins that some samples use. `places` gives each sample's as indices into `used`."""

    used: Integers
    places: Selections
    #: One for each of `places.bins`.
    weights: Floats

    def relaxed_bounds(
        self, which: Integers, costs: SingleMatrix, weights: Floats, enough: float
    ) -> Floats:
        """Bounds from the samples `which` to other bins. `costs` has a row for each of `used`."""
        return relaxed_bounds(costs, self.places.take(which), self.weights, weights, enough)


def support_of(stored: Selections, weights: Floats, which: Integers) -> UsedBins:
    """That of the samples `which`, among which some may repeat."""
    distinct, which = renumbered(which)
    size = stored.size[distinct]
    entries = ranges(stored.first[distinct], size)
    used, places = renumbered(stored.bins[entries])
    return UsedBins(
        used, Selections(places, size.cumsum() - size, size).take(which), weights[entries]
    )


def _may_fill_empty_bins(penalty: Penalty) -> bool:
    """Without negative costs, a linear penalty gains by that only at unequal prices."""
    never_pays = penalty.is_linear and penalty.price_a == penalty.price_b
    return any(penalty.may_gain_mass) and not never_pays


def may_skip_empty_bins(ground: Ground, rows: Any, others: Any, options: Options) -> bool:
    """`rows` and `others` are the two sides' sparse histograms."""
    # A start has a potential for each bin.
    has_start = options.warm_start is not None or options.potentials_init is not None
    if has_start or (options.penalty and _may_fill_empty_bins(options.penalty)):
        return False
    if isinstance(ground.given, GridCost):
        m, n = (side.nnz / side.shape[0] for side in (rows, others))
        return m * n <= _MAX_ARCS_PER_PIXEL * rows.shape[1]
    return ground.is_plain


def _clouds(points: Floats, support: UsedBins) -> Points:
    """`points` holds those of the used bins."""
    bins, first, size = support.places
    return Points(points[bins], first, size)


def _pixels(grid: GridCost, side: int, used: Integers) -> Floats:
    axes = axes_of(grid)[side]
    indices = np.unravel_index(used, [len(axis) for axis in axes])
    return np.column_stack([axis[at] for axis, at in zip(axes, indices, strict=True)])


def _between_points(bins: Bins, x: UsedBins, y: UsedBins) -> Geometry:
    sources, sinks = bins.embedded[x.used], bins.embedded[y.used]
    entries = len(sources) * len(sinks)
    limit = min(_MAX_SHARED_SHARE * int(x.places.size @ y.places.size), BATCHED_MAX_ENTRIES)
    if entries > limit or entries * sources.shape[1] > _MAX_SHARED_TERMS:
        return Clouds(_clouds(sources, x), _clouds(sinks, y), bins.distance.when_embedded())
    # Unlike a product, differences give each cost the same digits whatever is solved with it.
    matrix = np.empty((len(sources), len(sinks)))
    sources, sinks = (side.astype(np.float64, copy=False) for side in (sources, sinks))
    fill_by_differences(bins.metric, sources, sinks, matrix, 0)
    return Submatrices(matrix, x.places, y.places)


def between_supports(ground: Ground, x: UsedBins, y: UsedBins, p: float) -> Geometry:
    given = ground.given
    if given is None:
        sources, sinks = (side.used[:, None].astype(np.float64) for side in (x, y))
        return Clouds(_clouds(sources, x), _clouds(sinks, y), read_distance("euclidean", p))
    if isinstance(given, GridCost):
        sources, sinks = _pixels(given, 0, x.used), _pixels(given, 1, y.used)
        return Clouds(_clouds(sources, x), _clouds(sinks, y), read_distance(given.metric))
    if isinstance(given, PointCost):
        return _between_points(bins_of(given), x, y)
    assert isinstance(ground.cost, DenseCost)
    rows, columns = (side.places._replace(bins=side.used[side.places.bins]) for side in (x, y))
    return Submatrices(ground.cost.matrix, rows, columns)


@kernel
def _cancel_in_pairs(
    x: Selections, y: Selections, bins: int, a: Floats, b: Floats, tolerance: float
) -> None:
    """`a` and `b` hold each pair's weights in turn. A pair keeps its own if they are unusual."""
    place = np.empty(bins, np.int64)
    for pair in range(len(x.size)):
        sources, sinks = (
            x.bins[x.first[pair] :][: x.size[pair]],
            y.bins[y.first[pair] :][: y.size[pair]],
        )
        # Both sides get one numbering: the sources' bins, and then the others.
        both, left = (
            np.zeros((2, len(sources) + len(sinks))),
            np.empty((2, len(sources) + len(sinks))),
        )
        for at in range(len(sinks)):
            place[sinks[at]] = len(sources) + at
        for at in range(len(sources)):
            place[sources[at]], both[0, at] = at, a[at]
        for at in range(len(sinks)):
            both[1, place[sinks[at]]] = b[at]
        if are_balanced(both[0], both[1], tolerance) and cancel_shared(both[0], both[1], left):
            for at in range(len(sources)):
                a[at] = left[0, at]
            for at in range(len(sinks)):
                b[at] = left[1, place[sinks[at]]]
        a, b = a[len(sources) :], b[len(sinks) :]


def without_shared_mass(x: UsedBins, y: UsedBins, tolerance: float) -> tuple[Floats, Floats]:
    """The weights of each pair in turn, less what its two samples have in the same bins."""
    a, b = (side.weights[ranges(side.places.first, side.places.size)] for side in (x, y))
    _, places = renumbered(np.append(x.used, y.used))
    sources = x.places._replace(bins=places[x.places.bins])
    sinks = y.places._replace(bins=places[len(x.used) + y.places.bins])
    _cancel_in_pairs(sources, sinks, len(places), a, b, tolerance)
    return a, b
