"""Smooth each level in *stages* of falling epsilon, from the coarsest level to the finest.

Epsilons are counted in a level's *unit*: the sources' spacing times the sinks', which is half of
what it costs to swap two neighbours.
"""

import numpy as np

from otexact.compiled.arrays import Floats, Singles
from otexact.costs.grid.halving import Halving
from otexact.costs.grid.lattice import Lattice
from otexact.engine.budget import Budget
from otexact.engine.smoothing.grid.level import GridProblem, Level
from otexact.routes import GaveWay

# All of these affect only speed.
_MAX_COARSEST_SIDE = 16
_MAX_COARSEST_PIXELS = 512
# The coarsest level begins at this share of the product of the two grids' widths.
_COARSEST_EPSILON_SHARE = 1 / 16
# An axis is not halved while its unit is more than this many times the level's.
_MAX_UNIT_RATIO = 2.5
_LAST_COARSE_EPSILON = 0.5
_ITERATIONS = 10
_LAST_ITERATIONS = 16
_MAX_STAGES = 12
# A level has `slices` if an axis's unit is this many times its own.
_MIN_SLICED_RATIO = 10
# Epsilon follows the size of the corrections down, between these factors in each stage ...
_MIN_EPSILON_FACTOR = 0.25
_MAX_EPSILON_FACTOR = 0.7
# ... once they are under this many epsilons.
_MAX_ERROR_EPSILONS = 2.0
# If a level's first stage gains more than this, its bands were too narrow to show the true error.
_MAX_FIRST_LOG_GAIN = 8.0
# The limits of the factor by which a correction is multiplied.
_MIN_STEP = 0.1
_MAX_STEP = 2.0
# Smoothing has failed if a level's last correction, or its `missed_share`, is above these.
_MAX_LAST_ERROR_EPSILONS = 8.0
_MAX_MISSED_SHARE = 0.3


def _spacing(axis: Floats) -> float:
    return float(axis[1] - axis[0]) if len(axis) > 1 else 0.0


def _axis_units(sources: Lattice, sinks: Lattice) -> list[float]:
    """The unit of each axis, or inf if a grid has no two distinct pixels to swap along it."""
    axes = zip(sources.axes, sinks.axes, strict=True)
    return [_spacing(x) * _spacing(y) or np.inf for x, y in axes]


def unit_of(sources: Lattice, sinks: Lattice) -> float:
    """The least unit of the axes that can be halved, or failing that of any."""
    units, lengths = _axis_units(sources, sinks), map(max, sources.shape, sinks.shape)
    long = [
        unit for unit, length in zip(units, lengths, strict=True) if length > 2 and unit < np.inf
    ]
    return min(long or units)


def _is_coarsest(grid: Lattice) -> bool:
    return max(grid.shape) <= _MAX_COARSEST_SIDE and grid.size <= _MAX_COARSEST_PIXELS


def _smooth_coarsest(level: Level, problem: GridProblem, last_epsilon: float) -> None:
    """Begin with the potentials that stretch the one grid onto the other."""
    (sources, sinks, a, b, (max_u, max_v)), v, epsilon = problem, np.zeros(1), 0.0
    for x, y in zip(sources.axes, sinks.axes, strict=True):
        stretch, offsets = (x[-1] - x[0]) / (y[-1] - y[0] or 1.0), y - y[0]
        v = np.add.outer(v, offsets * (2 * (y[0] - x[0]) + (1 - stretch) * offsets)).ravel()
        epsilon = max(epsilon, _COARSEST_EPSILON_SHARE * (x[-1] - x[0]) * (y[-1] - y[0]))
    if min(max_u, max_v) < np.inf:  # Some node of the heavier side is at its ceiling.
        v += -max_u - v.min() if max_v == np.inf or a.sum() > b.sum() else max_v - v.max()
    level.v[level.layout.sink_slots] += v[sinks.pixels]
    while epsilon > last_epsilon:
        level.smooth(float(epsilon))
        level.absorb(level.log_gains())
        epsilon *= _MIN_EPSILON_FACTOR


def _next_step(step: float, correction: Singles, before: Singles) -> float:
    """The secant rule, from how much of the correction `before` is left after a `step` along it.

    Where the plan tears apart, the coarser levels misjudge how far the parts must move.
    """
    left = float((correction * before).sum()) / (float((before * before).sum()) or 1.0)
    return min(max(step / max(1 - left, 1 / _MAX_STEP), _MIN_STEP), _MAX_STEP)


def _smooth_with_corrections(
    level: Level, unit: float, last_epsilon: float, budget: Budget
) -> None:
    epsilon, step, error, before = level.epsilon, 1.0, 0.0, None
    for stage in range(_MAX_STAGES):
        if epsilon <= last_epsilon or not budget.left():
            return
        level.smooth(epsilon, _ITERATIONS)
        level.absorb(gains := level.log_gains())
        if stage == 0 and np.abs(gains).max() > _MAX_FIRST_LOG_GAIN:
            continue
        correction = level.correction()
        at_sinks = correction[level.is_sink]
        step = min(step, 1.0) if before is None else _next_step(step, at_sinks, before)
        level.absorb(step * correction)
        error, before = step * float(np.abs(at_sinks).mean()), at_sinks
        if error < _MAX_ERROR_EPSILONS:
            epsilon *= min(max(error, _MIN_EPSILON_FACTOR), _MAX_EPSILON_FACTOR)
            before = None
    # Small errors between slices add up to large corrections, which are no sign of failure.
    if level.slices is None and not error <= _MAX_LAST_ERROR_EPSILONS:
        raise GaveWay("it did not converge")


def _wide_units(problem: GridProblem) -> list[float]:
    """Each axis's unit if it is far above the level's, and otherwise 0."""
    least = _MAX_UNIT_RATIO * unit_of(*problem[:2])
    return [unit if least < unit < np.inf else 0.0 for unit in _axis_units(*problem[:2])]


def halved(problem: GridProblem) -> tuple[GridProblem, Halving] | None:
    """The next coarser problem and the halving of the sinks; None if this one is the coarsest."""
    sources, sinks, a, b, ceilings = problem
    if _is_coarsest(sources) and _is_coarsest(sinks):
        return None
    is_kept = [unit > 0 for unit in _wide_units(problem)]
    x, y = Halving(sources, is_kept), Halving(sinks, is_kept)
    return GridProblem(x.coarse, y.coarse, x.pool(a), y.pool(b), ceilings), y


def smoothed_level(problem: GridProblem, last_epsilon: float, budget: Budget) -> Level:
    """A level that is settled at `last_epsilon` units. If the budget runs out, it has only `v`."""
    unit, wide = unit_of(problem.sources, problem.sinks), _wide_units(problem)
    wide_axis = int(np.argmax(wide)) if max(wide) > _MIN_SLICED_RATIO * unit else None
    level = Level(problem, wide_axis, budget.threads)
    if (coarser := halved(problem)) is None:
        _smooth_coarsest(level, problem, last_epsilon * unit)
    else:
        with budget.coarser_level():
            level.start_from(smoothed_level(coarser[0], _LAST_COARSE_EPSILON, budget), coarser[1])
        _smooth_with_corrections(level, unit, last_epsilon * unit, budget)
    if budget.left():
        level.smooth(last_epsilon * unit, _LAST_ITERATIONS)
        if not level.missed_share() <= _MAX_MISSED_SHARE:
            raise GaveWay("it did not converge")
        level.settle()
    return level
