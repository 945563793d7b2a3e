"""One cloud in the order of its k-d tree, which can search another or be searched."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from otexact.basis.potentials import Potentials, in_one_float
from otexact.compiled.arrays import Floats, Integers
from otexact.compiled.threads import checkpoint, map_on_threads
from otexact.costs.clusters import spatial_order
from otexact.costs.points import kdtree
from otexact.costs.points.boxes import LEAF, SAFETY, Boxes, build_boxes, fit_planes
from otexact.costs.points.metric import Metric

_POINTS_PER_TASK = 4096
_SAMPLED_POTENTIALS = 64


def order_of(points: Floats) -> Integers:
    checkpoint()
    if points.shape[1] == 1:
        return np.argsort(points[:, 0])
    return spatial_order(points, LEAF)


class Index:
    def __init__(self, points: Floats, metric: Metric, threads: int, is_ordered: bool) -> None:
        self._order = np.arange(len(points)) if is_ordered else order_of(points)
        self._points = points if is_ordered else points[self._order]
        self._metric, self._threads, self._is_ordered = metric, threads, is_ordered
        #: The share of all arcs that the last search of this cloud tried.
        self.share_tried = 0.0

    @cached_property
    def _by_axis(self) -> Floats:
        return self._points.T.copy()

    @cached_property
    def _boxes(self) -> Boxes:
        # Turning would change cityblock distances.
        return build_boxes(self._by_axis, may_turn=not self._metric.is_cityblock)

    def cheapest(
        self, askers: Index, duals: Floats, wanted: int, leniency: float = 0.0
    ) -> tuple[Integers, Integers]:
        """For each asker, the points of least cost minus dual, but none whose dual is -inf."""
        if duals.min() == -np.inf:
            is_present = duals[self._order] > -np.inf
            part = Index(self._points[is_present], self._metric, self._threads, is_ordered=False)
            present = self._order[is_present]
            rows, found = part.cheapest(askers, duals[present], wanted, leniency)
            return rows, present[found]
        own = in_one_float(np.zeros(len(askers._order)))
        return self.search(askers, (own, in_one_float(-duals)), np.inf, wanted, leniency)

    def search(
        self,
        askers: Index,
        potentials: tuple[Potentials, Potentials],
        limit: float,
        wanted: int,
        leniency: float,
    ) -> tuple[Integers, Integers]:
        """The pairs (asker, point) of each asker's least slacks under `limit`."""
        own, targets = _sides(potentials, askers._order, self._order)
        boxes, count = self._boxes, len(askers._order)
        planes = fit_planes(boxes, targets.rounded, self._metric)
        found = np.full((count, wanted), kdtree.NOT_FOUND)
        query = kdtree.Query(self._metric, askers._by_axis, own, targets, limit, leniency, found)

        def answer(start: int) -> int:
            stop, total = min(start + _POINTS_PER_TASK, count), 0
            while start < stop:
                checkpoint()
                start, tried = kdtree.search(query, boxes, planes, start, stop)
                total += tried
            return total

        tried = sum(map_on_threads(answer, range(0, count, _POINTS_PER_TASK), self._threads))
        self.share_tried = tried / (count * len(self._order))
        if not askers._is_ordered:
            found[askers._order] = found.copy()
        places = np.flatnonzero(found != kdtree.NOT_FOUND)
        return places // wanted, self._order[found.ravel()[places]]


def _sides(
    potentials: tuple[Potentials, Potentials], own_order: Integers, target_order: Integers
) -> tuple[kdtree.Side, kdtree.Side]:
    """Both sides in the order of their trees. Rounding errs towards opening a box."""
    own, targets = (
        Potentials(side.high[order], side.low[order])
        for side, order in zip(potentials, (own_order, target_order), strict=True)
    )
    # A typical potential is taken from all, lest a penalty that they share round the bounds.
    sample = np.sort(own.high[:: 1 + len(own.high) // _SAMPLED_POTENTIALS])
    shift = sample[len(sample) // 2]
    return (
        kdtree.Side(own, (own.high - shift) + (own.low + SAFETY * np.abs(own.low))),
        kdtree.Side(targets, (targets.high - shift) + (targets.low - SAFETY * np.abs(targets.low))),
    )
