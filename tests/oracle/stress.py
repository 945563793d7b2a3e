"""Differential stress: seeded nasty problems, against exact rational arithmetic.

    NUMBA_BOUNDSCHECK=1 python tests/oracle/stress.py --cases 200000

The reference shares nothing with the package. With --large it is the duality gap, computed here.
A long run also fails if it never reaches one of the routes.
Some solves are stopped early. With --gradients, derivatives are checked by finite differences.
"""

import argparse
import itertools
import sys
import traceback
import warnings
import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from fractions import Fraction
from functools import partial
from unittest import mock

import numpy as np
from rational import exact_optimum
from reference import assert_soft_optimal, soft_value
from stress_cases import PROBLEM_OPTIONS, Case, draw_case

import otexact
from otexact import routes

MOST_FAILURES = 20
#: A shorter run may miss a route by chance.
CASES_FOR_EVERY_ROUTE = 2000
#: The function that gives the time to every deadline.
CLOCK = "otexact.compiled.threads._read_clock"
STOPS = ("max_iter", "time_limit")
# The assignments have no result that could name their routes, and batching is the absence of one.
RECORDED_ROUTES = set(routes.ROUTE_NAMES) - {"batching", "augmenting paths", "square padding"}
#: The routes that small problems take only if they are forced.
LARGE_ROUTES = ("screening", "monge order", "lopsided", "grid smoothing", "row cache", "smoothing")
# These choose no route. They let a small problem reach the later steps of the one that it is on.
SHRUNK_SIZES = {
    "otexact.costs.points.product_cost._KEPT_PER_ROW": 3,
    "otexact.costs.points.product_cost._KEPT_PER_COLUMN": 3,
    "otexact.costs.points.product_cost._KEPT_FOR_MINIMUM": 2,
    "otexact.costs.points.product_cost._MAX_STORED_ENTRIES": 64,
    "otexact.costs.points.screened.ScreenedCost._max_refined_share": 1,
    "otexact.costs.points.screened.ByteScreenedCost._max_refined_share": 1,
    "otexact.engine.smoothing.grid.level._MIN_PIXELS_PER_THREAD": 8,
    "otexact.engine.smoothing.grid.stages._MAX_COARSEST_SIDE": 2,
    "otexact.methods.lopsided.guess._MIN_SAMPLED_ROWS_PER_COLUMN": 5,
    "otexact.methods.lopsided.guess._MIN_MERGED_ROWS_PER_COLUMN": 5,
    "otexact.methods.lopsided.solve._DOUBTFUL_PER_COLUMN": 0.1,
    "otexact.methods.lopsided.solve._MAX_DOUBTFUL_SHARE": 2,
    "otexact.geometry.bins._MAX_SCANNED_BINS": 0,
    "otexact.methods.flow.levels._MIN_COARSENED_NODES": 4,
}
#: How many solves each route has taken part in without giving way.
reached: Counter[str] = Counter()

on_general_path = partial(routes.without, "batching")


@contextmanager
def as_if_large(names: Sequence[routes.RouteName] = LARGE_ROUTES) -> Iterator[None]:
    with routes.forced(*names), ExitStack() as patches:
        for name, value in SHRUNK_SIZES.items():
            patches.enter_context(mock.patch(name, value))
        yield


def forced_routes(case: Case) -> list[routes.RouteName]:
    """Some routes, drawn by the case's own numbers. The first that it can take hides the others."""
    rng = np.random.default_rng(zlib.crc32(case.matrix.tobytes()))
    names = (*LARGE_ROUTES, "stored matrix", "capping", "near copies", "small kernel", "levels")
    names += ("8-bit products", "reflection")
    chances = 0.5, 0.2, 0.3, 0.8, 0.6, 0.6, 0.3, 0.5, 0.2, 0.1, 0.5, 0.6, 0.9
    return [name for name, chance in zip(names, chances, strict=True) if rng.random() < chance]


def solve(case: Case) -> otexact.Result:
    result = _solve(case)
    reached.update(result.log["route"].split(routes.SEPARATOR))
    return result


def _solve(case: Case) -> otexact.Result:
    with ExitStack() as patches:
        if "n_threads" in case.options:
            patches.enter_context(as_if_large(forced_routes(case)))
        if "time_limit" in case.options:
            # The clock ticks each time it is read, so a seed always stops in the same phase.
            patches.enter_context(mock.patch(CLOCK, itertools.count().__next__))
        if not isinstance(case.cost, dict):
            return otexact.solve(case.cost, case.a, case.b, **case.options)
        solver = otexact.solve_graph if "adjacency" in case.cost else otexact.solve_sample
        return solver(a=case.a, b=case.b, **case.cost, **case.options)


def check_marginals(case: Case, plan: np.ndarray, mass: float) -> None:
    is_partial, is_exact = "mass" in case.options, case.options["method"] != "additive"
    assert (plan >= 0).all() and (case.matrix[plan > 0] < np.inf).all()
    # Where nothing stands in the way, even the lightest node is served to nine digits.
    slack = 0.0 if is_exact and not is_partial and (case.matrix < np.inf).all() else 1e-11 * mass
    for sums, weights in ((plan.sum(axis=1), case.a), (plan.sum(axis=0), case.b)):
        excess = sums - weights if is_partial else np.abs(sums - weights)
        assert (excess <= 1e-9 * weights + slack).all(), "a marginal is off"
    assert abs(plan.sum() - mass) <= 1e-11 * mass, "the total is off"


def best_for_own_marginals(case: Case, signed: np.ndarray, plan: np.ndarray) -> float:
    """The weights' last digits may decide whether a huge cost is paid. A plan must then be
    optimal for the marginals that it has."""
    exact = np.array([[Fraction(x) for x in row] for row in plan])
    rows, columns = exact.sum(axis=1), exact.sum(axis=0)
    if "mass" in case.options:
        rows, columns = (
            np.maximum(sums, [Fraction(x) for x in weights])
            for sums, weights in ((rows, case.a), (columns, case.b))
        )
    return float(exact_optimum(list(rows), list(columns), signed, exact.sum())[0])


def check_stopped(case: Case, result: otexact.Result) -> None:
    """The plan is feasible, the value is that plan's, and the bound is true."""
    (a, b, matrix, _, options), plan = case, result.plan
    sign, used = -1 if options.get("maximize") else 1, plan > 0
    assert (plan >= 0).all() and (matrix[used] < np.inf).all()
    value, size = plan[used] @ matrix[used], plan[used] @ np.abs(matrix[used])
    sums, weights = np.r_[plan.sum(axis=1), plan.sum(axis=0)], np.r_[a, b]
    if "unbalanced" in options:
        assert abs(result.value_linear - value) <= 1e-11 * size, "value_linear is not the plan's"
        prices = np.repeat(np.resize(options["unbalanced"], 2), matrix.shape)
        value, size = value + prices @ np.abs(sums - weights), size + prices @ weights
    else:
        mass = options["mass"] if isinstance(options.get("mass"), float) else min(a.sum(), b.sum())
        assert (sums <= weights + 1e-11 * mass).all(), "a node is overfilled"
        is_whole = abs(plan.sum() - mass) <= 1e-11 * mass
        assert is_whole or (matrix == np.inf).any(), "mass is left over"
    assert abs(result.value - value) <= 1e-11 * size, "the value is not the plan's"

    unstopped = {key: options[key] for key in options.keys() & PROBLEM_OPTIONS}
    with suppress(otexact.InfeasibleError):
        best = solve(case._replace(options=unstopped))
        bound = -result.log["upper_bound"] if sign < 0 else result.lower_bound
        blur = 1e-10 * (best.plan[best.plan > 0] @ np.abs(matrix[best.plan > 0]) + abs(best.value))
        blur += 1e-13 * size
        assert bound <= sign * best.value + blur, "the bound is not one"


def check_penalised(case: Case) -> None:
    """The proof is by duality: no potential exceeds its side's price in size."""
    (a, b, matrix, _, options), result = case, solve(case)
    if result.status != "Converged":
        check_stopped(case, result)
        return
    plan, (u, v) = result.plan, result.potentials
    prices, used = np.repeat(np.resize(options["unbalanced"], 2), matrix.shape), plan > 0
    weights, duals = np.r_[a, b], np.r_[u, v]
    misses = np.abs(np.r_[plan.sum(axis=1), plan.sum(axis=0)] - weights)
    allowed = 1e-10 * (plan[used] @ np.abs(matrix[used]) + prices @ weights)
    assert (plan >= 0).all() and (matrix[used] < np.inf).all()
    assert abs(plan[used] @ matrix[used] + prices @ misses - result.value) <= allowed, "wrong value"
    slack = 1e-11 * prices.max()
    assert (u[:, None] + v <= matrix + slack).all(), "u + v is infeasible"
    assert (duals <= prices + slack).all(), "a potential exceeds its price"
    assert abs(weights @ duals - result.value) <= allowed, "there is a gap"
    assert otexact.verify(result, matrix, a, b), "verify refuses it"


def check_soft(case: Case) -> None:
    """The proof is a duality gap. A node with an infinite price needs just one admissible arc."""
    a, b, matrix, _, options = case
    is_held = np.isinf(options["unbalanced"])
    may_gain = ~is_held & (options["unbalanced_type"] == "L2")
    is_open = (matrix < np.inf) & np.outer((a > 0) | may_gain[0], (b > 0) | may_gain[1])
    are_stuck = [((w > 0) & ~is_open.any(axis=1 - side)).any() for side, w in enumerate((a, b))]
    try:
        result = solve(case)
    except otexact.InfeasibleError:
        assert (is_held & are_stuck).any(), "a feasible problem was refused"
        return
    if result.status == "Converged":
        assert_soft_optimal(result, matrix, a, b, options)
        assert otexact.verify(result, matrix, a, b), "verify refuses it"
    elif not (is_held.any() and (matrix == np.inf).any()):
        value, size = soft_value(result.plan, matrix, a, b, options)
        assert abs(result.value - value) <= 1e-10 * size, "the value is not the plan's"
        best = solve(case._replace(options={k: options[k] for k in options.keys() - STOPS}))
        size = soft_value(best.plan, matrix, a, b, options)[1]
        assert result.lower_bound <= best.value + 1e-10 * size, "the bound is not one"


def checker_of(case: Case) -> Callable[[Case], None]:
    kind = case.options.get("unbalanced_type")
    return check if kind is None else check_penalised if kind == "TV" else check_soft


def check(case: Case) -> None:
    """Raise an AssertionError unless the solver agrees with the reference."""
    a, b, matrix, _, options = case
    sign, asked = -1 if options.get("maximize") else 1, options.get("mass")
    signed = np.where(matrix < np.inf, sign * matrix, np.inf)
    supply, demand = [Fraction(x) for x in a], [Fraction(x) for x in b]
    if asked is None:
        ratio = sum(supply) / sum(demand)
        demand = [x * ratio for x in demand]
    moved = Fraction(asked if isinstance(asked, float) else min(sum(supply), sum(demand)))
    mass, is_small = float(moved), matrix.size < 400
    optimum, short = exact_optimum(supply, demand, signed, moved) if is_small else (None, None)
    try:
        result = solve(case)
    except otexact.InfeasibleError as error:
        assert short != 0, "a feasible problem was refused"
        reached = np.flatnonzero((matrix[error.sources] < np.inf).any(axis=0) & (b > 0))
        assert set(reached) <= set(error.sinks), "the proof misses a sink"
        if asked is None and (error.shortfall if short is None else short) > 1e-9 * mass:
            assert a[error.sources].sum() > b[error.sinks].sum(), "the proof does not hold"
        return
    if result.status != "Converged":
        check_stopped(case, result)
        return
    assert short is None or short <= 1e-11 * mass, "an infeasible problem was solved"

    plan, (u, v) = result.plan, (sign * x for x in result.potentials)
    check_marginals(case, plan, mass)
    value, size = plan[plan > 0] @ signed[plan > 0], plan[plan > 0] @ np.abs(signed[plan > 0])
    assert abs(value - sign * result.value) <= 1e-12 * size, "the value is not the plan's"
    allowed = options.get("delta", 0.0) * mass
    terms = np.abs(u)[:, None] + np.abs(v) + np.abs(np.where(matrix < np.inf, matrix, 0))
    limits = signed + 1e-11 * terms + 1e-13 * (size + allowed) / mass
    assert (u[:, None] + v <= limits).all(), "u + v is infeasible"
    assert allowed or np.count_nonzero(plan) < len(a) + len(b), "the plan is no vertex"
    given = case.cost if isinstance(case.cost, otexact.GridCost) else matrix
    assert allowed or otexact.verify(result, given, a, b), "verify refuses it"

    if optimum is None:
        top_u, top_v = (0.0, 0.0) if asked is None else (u.max(), v.max())
        bound = a @ (u - top_u) + b @ (v - top_v) + mass * (top_u + top_v)
        blur = 1e-14 * (
            a @ np.abs(u) + b @ np.abs(v) + (a.sum() + b.sum()) * (abs(top_u) + abs(top_v))
        )
        assert value - bound <= allowed * (1 + 1e-9) + 1e-10 * size + blur, (
            f"the gap is {value - bound}"
        )
    elif allowed:
        bound = -result.log["upper_bound"] if sign < 0 else result.lower_bound
        assert value <= optimum + allowed * (1 + 1e-9) + 1e-9 * size, "the guarantee is broken"
        assert bound <= optimum + 1e-9 * (size + abs(bound) + allowed), "the bound is not one"
    elif abs(value - optimum) > 1e-11 * size:
        excess = value - best_for_own_marginals(case, signed, plan)
        assert excess <= 1e-11 * size, f"the value is {value}, not {float(optimum)}"


def run(first: int, cases: int, is_large: bool = False) -> list[int]:
    """The seeds that fail."""
    failed = []
    for seed in range(first, first + cases):
        case = draw_case(seed, is_large)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error")
                if case.options.keys() & STOPS:
                    warnings.filterwarnings("ignore", "numItermax reached")
                checker_of(case)(case)
        except Exception:  # noqa: BLE001
            failed.append(seed)
            last_lines = traceback.format_exc().splitlines()[-1][:150]
            shown = {key: value for key, value in case.options.items() if key != "potentials_init"}
            print(seed, case.matrix.shape, type(case.cost).__name__, shown, last_lines, flush=True)
        if len(failed) == MOST_FAILURES:
            sys.exit(f"gave up at seed {seed}")
    return failed


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=2000)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--large", action="store_true", help="up to 1000 nodes a side")
    parser.add_argument("--gradients", action="store_true", help="needs torch")
    arguments = parser.parse_args()
    if arguments.gradients:
        import stress_gradients

        failures = stress_gradients.run(arguments.first_seed, arguments.cases)
    else:
        failures = run(arguments.first_seed, arguments.cases, arguments.large)
    print(f"{arguments.cases - len(failures)} passed, {len(failures)} failed")
    must_reach_all = arguments.cases >= CASES_FOR_EVERY_ROUTE and not arguments.gradients
    missed = RECORDED_ROUTES - reached.keys() if must_reach_all else set()
    print(*(f"{count:8} {name}" for name, count in reached.most_common()), sep="\n")
    sys.exit(f"no case reached the routes {sorted(missed)}" if missed else bool(failures))
