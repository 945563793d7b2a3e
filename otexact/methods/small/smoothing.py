"""Guess the solution of a small problem from its entropic regularisation.

A few dozen of Sinkhorn's iterations cost less than the pivots that they save. They run in *stages*,
each with half the last one's epsilon, until a row of the smooth plan uses only a few columns.
"""

import numpy as np

from otexact.basis.arcs import put_arc
from otexact.basis.masses import total_of
from otexact.basis.potentials import HUGE
from otexact.compiled.arrays import ConstMatrix, Floats
from otexact.compiled.lanes import (
    NARROW_WIDTH,
    WIDTH,
    Lanes,
    below,
    broadcast,
    broadcast_like,
    exp2,
    first_lane,
    load,
    load_whole,
    maximum,
    minimum,
    prefetch,
    store,
    sum_of,
    where,
)
from otexact.compiled.roles import builder, step
from otexact.costs.dense.scan import least_in_row, reduced_lanes
from otexact.costs.picking import empty_candidates, keep_best, worst_of
from otexact.costs.sampling import golden_index
from otexact.engine.smoothing.scaling import MIN_WEIGHT, doubt_of, side_of
from otexact.methods.small.guess import Guess, empty_guess
from otexact.methods.small.sinkhorn import SmoothPlan, empty_smooth_plan, iterate

# All of these affect only speed, since the simplex finishes the job.
# The first epsilon comes from the reduced costs between this many rows and as many columns.
_SAMPLE_SIDE = 8
# It is this share of their median; or less, if their lowest eighth is far below that.
_FIRST_EPSILON_SHARE = 0.1
_MAX_MEDIAN_RATIO = 8
_MAX_STAGES = 12
_MAX_ITERATIONS_PER_STAGE = 12
_OVERSHOOT = 0.5
# A stage ends once less than this share of the mass misses its column.
_MAX_MISSED_SHARE = 0.04
# A stage first repeats the last one's scaling of the columns, up to this factor.
_MAX_REPEATED_SCALING = 100.0
# The stages end once this many sampled rows reach this `_concentration`.
_CONCENTRATION_ROWS = 16
_MIN_CONCENTRATION = 0.5
# Smoothing fails if a stage raises the concentration by less than this factor, while it is still
# below _MIN_USABLE_CONCENTRATION. Then many plans tie.
_MIN_CONCENTRATION_GAIN = 1.1
_MIN_USABLE_CONCENTRATION = 0.2
# An arc is listed if it carries this share of the weight of its lighter end.
_MIN_LISTED_SHARE = 0.02

# These keep float32 clear of overflow and of denormal numbers, which are slow.
_MAX_EXPONENT = 1e30
_MIN_EXPONENT = -60.0
_MIN_SQUARED_ENTRY = 1e-12


@builder
def _first_epsilon(costs: ConstMatrix, v: Floats) -> float:
    """Returns 0 if the sample shows no scale. Sets `v` to the columns' minima over some rows."""
    m, n = costs.shape
    for start in range(0, n, WIDTH):
        least = broadcast(np.inf)
        for turn in range(2 * _SAMPLE_SIDE):
            least = minimum(load(costs[golden_index(turn, m)], start, 0.0), least)
        store(v, start, where(below(least, np.inf), least, 0.0))
    sample, count = empty_candidates(_SAMPLE_SIDE**2), 0
    for turn in range(_SAMPLE_SIDE):
        row = costs[golden_index(2 * _SAMPLE_SIDE + turn, m)]
        u = least_in_row(row, v)
        for at in range(_SAMPLE_SIDE):
            column = golden_index(_SAMPLE_SIDE * turn + at, n)
            reduced = (row[column] - v[column]) - u
            sample.score[count] = reduced
            count += 0 < reduced < np.inf
    if count < 2:
        return 0.0
    half = keep_best(sample, count, (count + 1) // 2, 0)
    median = worst_of(sample, 0, half)
    low = worst_of(sample, 0, keep_best(sample, half, (count + 7) // 8, 0))
    return _FIRST_EPSILON_SHARE * min(median, _MAX_MEDIAN_RATIO * low)


@builder
def _exponentiate(costs: ConstMatrix, v: Floats, epsilon: float, plan: SmoothPlan) -> None:
    """Set the Gibbs matrix, and shift `v` so that its every row and column has the maximum 1."""
    gibbs, (m, n), width = plan.gibbs, costs.shape, len(plan.sinks.sums)
    least = np.full(width, _MAX_EXPONENT, np.float32)
    factor = 1 / (np.log(2) * epsilon)
    for row in range(m):
        u = least_in_row(costs[row], v)
        for start in range(0, width, WIDTH):
            prefetch(costs[row], start + n)
            exponents = (reduced_lanes(costs[row], v, start) - u) * factor
            store(gibbs[row], start, minimum(exponents, _MAX_EXPONENT))
        for start in range(0, width, NARROW_WIDTH):
            store(least, start, minimum(load_whole(gibbs[row], start), load_whole(least, start)))
    for row in range(m):
        for start in range(0, width, NARROW_WIDTH):
            exponents = load_whole(least, start) - load_whole(gibbs[row], start)
            store(gibbs[row], start, exp2(maximum(exponents, _MIN_EXPONENT)))
    for column in range(n):
        v[column] += least[column] / factor


@builder
def _halve_epsilon(plan: SmoothPlan, max_repeat: float) -> None:
    """Move the scales into the Gibbs matrix, and square it."""
    gibbs, sources, sinks = plan
    gains = np.zeros(len(sinks.sums), np.float32)
    for column in range(sinks.size):
        gains[column] = sinks.scales[column] / sinks.weights[column]
        repeat = min(max(gains[column], 1 / max_repeat), max_repeat)
        sinks.scales[column] = sinks.weights[column] * repeat
    for row in range(sources.size):
        gain = sources.scales[row] / sources.weights[row]
        for start in range(0, len(gains), NARROW_WIDTH):
            entries = load_whole(gibbs[row], start) * load_whole(gains, start) * gain
            entries = maximum(entries, _MIN_SQUARED_ENTRY)
            store(gibbs[row], start, entries * entries)


@step
def _flows_and_limits(plan: SmoothPlan, row: int, start: int) -> tuple[Lanes, Lanes]:
    """The flows on some arcs of a row, and the weights of the arcs' lighter ends."""
    gibbs, sources, sinks = plan
    flows = load_whole(gibbs[row], start) * load_whole(sinks.scales, start) * sources.scales[row]
    return flows, minimum(load_whole(sinks.weights, start), sources.weights[row])


@step
def _concentration(plan: SmoothPlan) -> float:
    """The share of its lighter end's weight that an arc carries, averaged over the mass."""
    total = 0.0
    for turn in range(_CONCENTRATION_ROWS):
        row = golden_index(turn, plan.sources.size)
        sums = shares = broadcast_like(plan.sinks.sums, 0.0)
        for start in range(0, len(plan.sinks.sums), NARROW_WIDTH):
            flows, limits = _flows_and_limits(plan, row, start)
            sums, shares = sums + flows, shares + flows * flows / maximum(limits, MIN_WEIGHT)
        total += sum_of(shares) / sum_of(sums)
    return total / _CONCENTRATION_ROWS


@builder
def _run_stage(plan: SmoothPlan, is_first: bool, total_mass: float) -> float:
    """Returns the plan's concentration, or 0 in the first stage, where it is not measured."""
    missed = iterate(plan, 0.0, 0.0 if is_first else _OVERSHOOT)
    concentration = 0.0 if is_first else _concentration(plan)
    for _ in range(_MAX_ITERATIONS_PER_STAGE):
        if not missed > _MAX_MISSED_SHARE * total_mass:
            break
        missed = iterate(plan, _OVERSHOOT, _OVERSHOOT)
    iterate(plan, _OVERSHOOT, 0.0)
    return concentration


@step
def _list_arcs(plan: SmoothPlan, costs: ConstMatrix, guess: Guess) -> int:
    (gibbs, sources, sinks), count = plan, 0
    for row in range(sources.size):
        for start in range(0, len(sinks.sums), NARROW_WIDTH):
            flows, limits = _flows_and_limits(plan, row, start)
            likely = below(limits * _MIN_LISTED_SHARE, flows)
            while likely and count < len(guess.doubts):
                column = start + first_lane(likely)
                likely &= likely - 1
                flow = gibbs[row, column] * sources.scales[row] * sinks.scales[column]
                put_arc(guess.arcs, count, row, sources.size + column, costs[row, column])
                guess.doubts[count] = doubt_of(flow)
                count += costs[row, column] < np.inf
    return count


@builder
def guess_by_smoothing(costs: ConstMatrix, mass: Floats) -> Guess:
    m, n = costs.shape
    guess = empty_guess(m, n)
    v, epsilon = guess.v, _first_epsilon(costs, guess.v)
    if not epsilon > 1 / HUGE:
        return guess
    total_mass = np.sqrt(m * n)
    unit = total_mass / total_of(mass[:m])
    plan = empty_smooth_plan(side_of(mass[:m], unit), side_of(mass[m:], unit))
    _exponentiate(costs, v, epsilon, plan)
    concentration = 0.0
    for stage in range(1, _MAX_STAGES + 1):
        before, concentration = concentration, _run_stage(plan, stage == 1, total_mass)
        if concentration < min(_MIN_CONCENTRATION_GAIN * before, _MIN_USABLE_CONCENTRATION):
            return guess
        for column in range(n):
            v[column] += epsilon * np.log(plan.sinks.scales[column] / plan.sinks.weights[column])
        if not concentration < _MIN_CONCENTRATION or stage == _MAX_STAGES:
            break
        _halve_epsilon(plan, 1.0 if stage == 1 else _MAX_REPEATED_SCALING)
        epsilon /= 2
    return Guess(v, guess.arcs, guess.doubts, _list_arcs(plan, costs, guess), epsilon)
