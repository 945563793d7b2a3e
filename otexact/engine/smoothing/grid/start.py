"""Start the simplex between two grids from their smooth plan, rounded to a forest."""

import operator

import numpy as np

from otexact.basis.arcs import Arcs
from otexact.basis.crossover import crossover
from otexact.basis.potentials import tight_potentials
from otexact.compiled.arrays import Floats
from otexact.costs.grid.cost import SeparableCost
from otexact.engine.budget import Budget
from otexact.engine.problem import Problem, Smoothed, Start
from otexact.engine.smoothing.grid.bands import SmoothingFailed
from otexact.engine.smoothing.grid.layout import lines_of
from otexact.engine.smoothing.grid.level import Level
from otexact.engine.smoothing.grid.listing import heavy_ways
from otexact.engine.smoothing.grid.stages import smoothed_level, unit_of

# The weights are scaled to this total, and raised to this least value. Their scales then fit
# into float32.
_TOTAL_WEIGHT = 1e13
_MIN_WEIGHT = 1e-14

# The rest affect only speed.
# Where more than this share of the weights had to be raised, the guess would be poor.
_MAX_RAISED_SHARE = 0.01
# With fewer lines in a leg, most lanes would be idle.
_MIN_LINES = 6
# Smoothing takes time for empty pixels too. With this many nodes, it pays up to one empty pixel
# for each. Since pivots slow down with size, more nodes allow more, up to _MAX_EMPTY_PER_NODE.
_BREAK_EVEN_NODES = 5000
_MAX_EMPTY_PER_NODE = 4.0
# These two are in the units of `stages`: the last epsilon, and the error of the potentials.
_LAST_EPSILON = 0.18
_ERROR = 32.0
# An arc is listed if its entry in the Gibbs matrix is above this.
_MIN_LISTED_ENTRY = 1e-4
# Its flow is rounded to a forest if it is above this share of its lighter end's weight.
_MIN_FLOW_SHARE = 2e-3


def _rounded(level: Level, cost: SeparableCost, a: Floats, b: Floats, v: Floats) -> Smoothed:
    _, source_slots, sink_slots = level.layout
    rows, slots, flows = heavy_ways(level.matrices, source_slots, _MIN_LISTED_ENTRY, level.threads)
    sink_at = np.zeros(len(level.v), np.uint32)
    sink_at[sink_slots] = np.arange(len(b))
    columns = sink_at.take(slots)
    arcs = Arcs(rows, columns + np.uint32(len(a)), cost.values(rows, columns))
    flows *= level.sources.scales[source_slots].take(rows)
    flows *= level.sinks.scales.take(slots)
    flows *= flows > _MIN_FLOW_SHARE * np.minimum(a.take(rows), b.take(columns))
    forest = crossover(arcs, flows, len(a) + len(b))
    error = _ERROR * unit_of(cost.sources, cost.sinks)
    return Smoothed(tight_potentials(arcs, len(a), v), arcs, forest, error)


def _suits_smoothing(cost: SeparableCost, a: Floats, b: Floats) -> bool:
    sources, sinks, nodes = cost.sources, cost.sinks, sum(cost.shape)
    lines = lines_of(sources, sinks)
    if cost.metric.is_cityblock or min(lines) < _MIN_LINES or unit_of(sources, sinks) == np.inf:
        return False
    pixels = max(map(operator.mul, lines, map(max, sources.shape, sinks.shape)))
    allowed_empty = nodes * min(nodes / _BREAK_EVEN_NODES, _MAX_EMPTY_PER_NODE)
    raised = int(np.count_nonzero(a < _MIN_WEIGHT) + np.count_nonzero(b < _MIN_WEIGHT))
    return raised <= _MAX_RAISED_SHARE * nodes and pixels - max(cost.shape) <= allowed_empty


def smoothed_start(problem: Problem, cost: SeparableCost, budget: Budget) -> Start | None:
    """Returns None where smoothing would not pay, or does not converge."""
    a, b = (weights / weights.sum() * _TOTAL_WEIGHT for weights in (problem.a, problem.b))
    if np.array_equal(a, b) and np.array_equal(cost.sources.points, cost.sinks.points):
        return Start(np.zeros(len(b)))  # Nothing moves.
    if not _suits_smoothing(cost, a, b):
        return None
    a, b = np.maximum(a, _MIN_WEIGHT), np.maximum(b, _MIN_WEIGHT)
    try:
        # An overflow shows as a level that has not converged.
        with np.errstate(all="ignore"):
            level = smoothed_level(cost.sources, cost.sinks, a, b, _LAST_EPSILON, budget)
    except SmoothingFailed:
        return None
    v = level.v[level.layout.sink_slots]
    if not np.isfinite(v).all():
        return None
    return Start(v, smoothed=_rounded(level, cost, a, b, v) if budget.left() else None)
