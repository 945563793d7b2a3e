"""Lloyd's iterations with bounds on the clusters' sizes.

The method is that of Bradley, Bennett and Demiriz, "Constrained K-Means Clustering".
"""

import itertools
from typing import NamedTuple

import numpy as np

from otexact.compiled.arrays import Floats, Integers
from otexact.compiled.threads import checkpoint
from otexact.costs.points.cost import CloudCost
from otexact.costs.points.metric import Metric
from otexact.engine.flat_batch import add_weighted_rows
from otexact.engine.plan import Plan
from otexact.problems.assignment.capacitated import Sizes, assign_within


class Clustering(NamedTuple):
    """The labels are the best for these centres."""

    centres: Floats
    labels: Integers
    inertia: float
    iterations: int


class LloydStops(NamedTuple):
    max_iter: int
    #: Stop once the centres' squared moves sum to no more than this.
    max_shift: float
    is_verbose: bool


def squared_distances(points: Floats, centres: Floats) -> Floats:
    return CloudCost(points, centres, Metric(False)).rows(0, len(points))


def _next_centres(points: Floats, last: Clustering, costs: Floats, sizes: Sizes) -> Floats:
    """The clusters' means. An empty one moves to one of the points that cost most."""
    m, sums = len(points), np.zeros_like(last.centres)
    add_weighted_rows(Plan(last.labels, np.arange(m), np.ones(m)), points, sums)
    counts = np.bincount(last.labels, minlength=len(sums))[:, None]
    centres = np.divide(sums, counts, out=last.centres.copy(), where=counts > 0)
    if len(empty := np.flatnonzero((counts[:, 0] == 0) & (sizes.most > 0))):
        centres[empty] = points[np.argsort(-costs)[: len(empty)]]
    return centres


def lloyd(points: Floats, centres: Floats, sizes: Sizes, stops: LloydStops) -> Clustering:
    """Each assignment is exact, and starts from the last one's potentials."""
    start, last, shift = None, None, np.inf
    for iterations in itertools.count():
        checkpoint()
        distances = squared_distances(points, centres)
        labels, start = assign_within(distances, sizes, start)
        costs = distances[np.arange(len(points)), labels]
        clustering = Clustering(centres, labels, float(costs.sum()), iterations)
        if stops.is_verbose:
            print(f"Iteration {iterations}, inertia {clustering.inertia}")
        # Among repeated points, the centres could swap places for ever at no gain.
        if last is not None and clustering.inertia >= last.inertia:
            return last._replace(iterations=iterations)
        if shift <= stops.max_shift or iterations == stops.max_iter:
            break
        last, centres = clustering, _next_centres(points, clustering, costs, sizes)
        shift = float(((centres - last.centres) ** 2).sum())
        if not shift:
            return clustering._replace(iterations=iterations + 1)
    return clustering
