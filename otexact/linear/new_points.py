"""Send new sources to the sinks of a solved problem, by its potentials."""

from typing import Any

import numpy as np

from otexact.arrays.equal_rows import distinct_rows
from otexact.arrays.metrics import Distance, distance_from
from otexact.arrays.validation import read_cloud, read_finite, require_same_dims
from otexact.basis.potentials import exact_potentials
from otexact.compiled.arrays import Floats, Integers
from otexact.costs.negated import negated
from otexact.errors import InvalidInputError
from otexact.geometry.base import BuildOptions
from otexact.geometry.cloud_pair import CloudPair
from otexact.linear.record import Record

_NAMES = "points", "the sinks"
# A matrix of costs has at most about this many entries. More are searched without one.
_MAX_ENTRIES = 2**22
# A search keeps some arcs for each point, so it takes this many points at a time.
_POINTS_PER_SEARCH = 2**16


def checked_points(name: str, cloud: np.ndarray, distance: Distance) -> Floats:
    """In float64. They are checked before they are cut into blocks, so errors name their rows."""
    points = read_finite(name, cloud)
    if distance.kernel is not None and len(points):
        distance.checked_for_kernel(name, points)
    return points


def require_fixed_scale(feature: str, distance: Distance) -> None:
    """New points would change a scale that is fitted to the points, and with it every cost."""
    if distance.entry.is_scaled_by_all_points:
        raise InvalidInputError(
            f"{feature} cannot be combined with metric {distance.name!r}, whose scale depends on "
            "the points; scale them beforehand"
        )


def assign_points(record: Record, given: Any) -> Integers:
    """The sink of each of the `given` points."""
    sinks, distance = record.points("y"), _distance_of(record)
    cloud = read_cloud("points", given, may_be_empty=True)
    require_same_dims(_NAMES, cloud.shape[1], sinks.shape[1])
    points = checked_points("points", cloud, distance)
    is_candidate = record.coordinates.get("has_weight", np.zeros(len(sinks), np.bool_)).copy()
    is_candidate[record.plan.columns] = True
    candidates = np.flatnonzero(is_candidate)
    sinks, v = sinks[candidates], record.v[candidates]
    if not np.isfinite(v).all():
        raise InvalidInputError("assign needs finite potentials, and this result's are not")

    chosen = _sinks_of_known_sources(record, points)
    new = np.flatnonzero(chosen < 0)
    height = _POINTS_PER_SEARCH if distance.kernel else 1 + _MAX_ENTRIES // len(sinks)
    for first in range(0, len(new), height):
        part = new[first : first + height]
        chosen[part] = candidates[_best_sinks(distance, points[part], sinks, v, record.maximize)]
    return chosen


def _distance_of(record: Record) -> Distance:
    if "metric" not in record.coordinates:
        raise InvalidInputError(
            "assign needs the metric, which this result's pickle does not hold: it is a function, "
            "or an earlier release stored it. Solve again"
        )
    distance = distance_from(record.coordinates["metric"])
    require_fixed_scale("assign", distance)
    return distance


def _first_of_each(rows: np.ndarray, keys: Floats) -> Integers:
    """For each distinct row in ascending order, the arc of least key."""
    order = np.lexsort((keys, rows))
    return order[np.diff(rows[order], prepend=-1) > 0]


def _sinks_of_known_sources(record: Record, points: Floats) -> Integers:
    """Where each point that equals a source sends most of its mass; -1 for any other point."""
    sources = record.points("x")
    rows, columns, mass = record.plan.take(np.isin(sources[:, 0], points[:, 0])[record.plan.rows])
    if not len(rows):
        return np.full(len(points), -1)
    firsts, places = distinct_rows(np.concatenate((sources[rows], points)))
    heaviest, sinks = _first_of_each(places[: len(rows)], -mass), np.full(len(firsts), -1)
    sinks[places[heaviest]] = columns[heaviest]
    return sinks[places[len(rows) :]]


def _best_sinks(distance: Distance, x: Floats, y: Floats, v: Floats, maximize: bool) -> Integers:
    is_large = distance.kernel is not None and len(x) * len(y) > _MAX_ENTRIES
    cost = CloudPair((x, y), distance, _NAMES, BuildOptions(), is_large).unscaled_cost().cost()
    cost, v = (negated(cost), -v) if maximize else (cost, v)
    chosen, scores = np.zeros(len(x), np.int64), np.full(len(x), np.inf)
    # A shortlist from rough products may miss the best arc, and pricing finds that.
    arcs = cost.shortlist(v, 1)
    while True:
        columns = arcs.sink.astype(np.int64) - len(x)
        found = arcs.cost - v[columns]
        best = _first_of_each(arcs.source, found)
        best = best[found[best] < scores[arcs.source[best]]]
        chosen[arcs.source[best]], scores[arcs.source[best]] = columns[best], found[best]
        if not np.isfinite(scores).all():
            raise InvalidInputError("points holds one that has no finite cost to any sink")
        if not len(best):
            return chosen
        # Rounded up, a score would make its own arc violated, which could hide a better one.
        u = np.nextafter(scores, -np.inf)
        arcs = cost.price(exact_potentials(np.concatenate((u, -v))), 1)
