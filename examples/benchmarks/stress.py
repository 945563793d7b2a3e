"""Differential stress: seeded nasty problems, against exact rational arithmetic.

    NUMBA_BOUNDSCHECK=1 python examples/benchmarks/stress.py --cases 200000

A case draws a shape, weights, a cost and its form, a method and options. The reference is
successive shortest paths on Python integers, and shares nothing with the package. With
--large, which reaches the coarse levels, the reference is the duality gap, computed here.
"""

import argparse
import sys
import traceback
import warnings
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.spatial.distance import cdist

import otexact

MOST_FAILURES = 20
STARTS = (
    "north_west", "row_minimum", "column_minimum", "modified_row_minimum",
    "modified_column_minimum", "tree_minimum", "matrix_minimum", "modified_russell",
    "large_amount_least_cost", "dual_to_primal",
)  # fmt: skip
METHODS = ("auto", "auto", "simplex", "iio", "auction", "rules", "mechanical", "additive")
PIVOTS = ("row", "column", "block", "shortlist", "enhanced_shortlist", "sorted_partial")


class Case(NamedTuple):
    a: np.ndarray
    b: np.ndarray
    matrix: np.ndarray
    cost: Any  # what the solver is given: a matrix, a GridCost or the arguments of solve_sample
    options: dict[str, Any]


def as_integers(values: list[Fraction]) -> tuple[list[int], int]:
    denominator = int(np.lcm.reduce(np.array([1] + [v.denominator for v in values], object)))
    return [int(v * denominator) for v in values], denominator


def exact_optimum(
    a: list[Fraction], b: list[Fraction], matrix: np.ndarray, mass: Fraction
) -> tuple[Fraction, Fraction]:
    """The least cost of moving as much of `mass` as can be moved, and what is left of it."""
    m, n = matrix.shape
    arcs = [(int(i), m + int(j)) for i, j in np.argwhere(matrix < np.inf)]
    costs, cost_unit = as_integers([Fraction(matrix[i, j - m]) for i, j in arcs])
    (*left, wanted), mass_unit = as_integers([*a, *b, mass])
    flow, total = [0] * len(arcs), 0
    while wanted:
        distance: list[Any] = [0 if i < m and left[i] else None for i in range(m + n)]
        via, changed = [-1] * (m + n), True
        while changed:
            changed = False
            for k, (i, j) in enumerate(arcs):
                if distance[i] is not None and (
                    distance[j] is None or distance[i] + costs[k] < distance[j]
                ):
                    distance[j], via[j], changed = distance[i] + costs[k], k, True
                if (
                    flow[k]
                    and distance[j] is not None
                    and (distance[i] is None or distance[j] - costs[k] < distance[i])
                ):
                    distance[i], via[i], changed = distance[j] - costs[k], k, True
        ends = [j for j in range(m, m + n) if left[j] and distance[j] is not None]
        if not ends:
            break
        end = node = min(ends, key=distance.__getitem__)
        path = []
        while via[node] >= 0:
            path.append((via[node], 1 if node >= m else -1))
            node = arcs[via[node]][0 if node >= m else 1]
        amount = min(wanted, left[node], left[end], *(flow[k] for k, sign in path if sign < 0))
        for k, sign in path:
            flow[k] += sign * amount
        left[node], left[end], wanted = left[node] - amount, left[end] - amount, wanted - amount
        total += amount * distance[end]
    return Fraction(total, cost_unit * mass_unit), Fraction(wanted, mass_unit)


def draw_weights(rng: np.random.Generator, m: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    kind = rng.choice(["equal", "counts", "real", "wide", "same"])
    if kind == "equal":
        return np.full(m, 1 / m), np.full(n, 1 / n)
    if kind == "counts":
        total = int(rng.integers(1, 3 * (m + n)))
        return rng.multinomial(total, np.ones(m) / m) * 1.0, rng.multinomial(
            total, np.ones(n) / n
        ) * 1.0

    def side(size: int) -> np.ndarray:
        weights = 10 ** rng.uniform(-30, 0, size) if kind == "wide" else rng.random(size)
        weights[rng.random(size) < rng.choice([0, 0.5])] = 0
        weights[rng.integers(size)] += 0.1
        return weights / weights.sum()

    a, scale = side(m), 10.0 ** rng.choice([0, 0, -15, 15])
    return a * scale, (a if kind == "same" and m == n else side(n)) * scale


def draw_matrix(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
    kind = rng.choice(
        [
            "real",
            "ties",
            "thirds",
            "constant",
            "wide",
            "outliers",
            "rank-one",
            "rows",
            "offset",
            "line",
        ]
    )
    matrix = rng.random((m, n))
    match kind:
        case "ties":
            matrix = rng.integers(0, rng.integers(2, 5), (m, n)) * 1.0
        case "thirds":
            matrix = rng.integers(-3, 9, (m, n)) / 3
        case "constant":
            matrix[:] = rng.choice([0.0, 0.1, -7.0])
        case "wide":
            matrix = 10 ** rng.uniform(-15, 15, (m, n))
        case "outliers":
            matrix[rng.random((m, n)) < rng.choice([0.1, 0.5])] = 10.0 ** rng.choice(
                [12, 15, 100, 260]
            )
        case "rank-one":
            matrix = -np.outer(rng.normal(size=m), rng.normal(size=n))
        case "rows":
            matrix *= 10 ** rng.uniform(-15, 15, (m, 1))
        case "line":
            matrix = np.abs(rng.normal(size=(m, 1)) - rng.normal(size=n)) ** rng.choice([1, 2])
        case "offset":
            matrix += 1e6
    matrix[rng.random((m, n)) < rng.choice([0, 0, 0.2, 0.6 if m * n < 400 else 0.97])] = np.inf
    if rng.random() < 0.2:
        matrix = matrix[rng.integers(1 + m // 3, size=m)][:, rng.integers(1 + n // 2, size=n)]
    return matrix * 10.0 ** rng.choice([0, 0, -15, 15])


def draw_cost(rng: np.random.Generator, is_large: bool) -> tuple[np.ndarray, Any]:
    form = rng.choice(["dense", "dense", "single", "sparse", "points", "grid"])
    m, n = (int(size) for size in rng.integers(1, 1000 if is_large else rng.choice([4, 9, 18]), 2))
    n = m if rng.random() < 0.4 else n
    if form == "grid":
        axes = int(rng.integers(1, 4))
        longest = ((900, 40, 12) if is_large else (12, 5, 3))[axes - 1]
        shape, other = (tuple(rng.integers(1, longest, axes)) for _ in range(2))
        other = shape if rng.random() < 0.6 else other
        spacing, metric = (
            10 ** rng.uniform(-3, 3, axes),
            str(rng.choice(["sqeuclidean", "cityblock", "euclidean"])),
        )
        spacing = spacing if rng.random() < 0.3 else np.ones(axes)
        step = spacing * np.divide(shape, other)
        x = np.indices(shape).reshape(axes, -1).T * spacing
        y = np.indices(other).reshape(axes, -1).T * step + (step - spacing) / 2
        return cdist(x, y, metric), otexact.GridCost(shape, metric, spacing, target_shape=other)
    if form == "points":
        cloud = rng.normal(size=(m + n, rng.choice([1, 2, 3, 7, 20])))
        cloud = np.round(cloud) if rng.random() < 0.3 else cloud
        cloud[m:, 1:] = cloud[m:, :1] ** 2 if rng.random() < 0.2 else cloud[m:, 1:]
        cloud[rng.random(m + n) < 0.5] += rng.choice([0, 0, 1e7])
        cloud *= 10.0 ** rng.choice([0, 0, -15, 15])
        metric, p = (
            str(rng.choice(["euclidean", "cityblock"])),
            float(rng.choice([0.5, 1, 2, 2, 3, 7])),
        )
        sample = {
            "X_a": cloud[:m],
            "X_b": cloud[m:],
            "metric": metric,
            "p": p,
            "lazy": bool(rng.random() < 0.7),
        }
        return cdist(cloud[:m], cloud[m:], metric) ** p, sample
    matrix = draw_matrix(rng, m, n)
    if form == "single" and not (np.abs(matrix[matrix < np.inf]) > 1e38).any():
        return matrix.astype(np.float32).astype(np.float64), matrix.astype(np.float32)
    if form == "sparse":
        rows, columns = np.nonzero(matrix < np.inf)
        return matrix, scipy.sparse.coo_array((matrix[rows, columns], (rows, columns)), (m, n))
    return matrix, matrix


def draw_case(seed: int, is_large: bool = False) -> Case:
    rng = np.random.default_rng(seed)
    matrix, cost = draw_cost(rng, is_large)
    a, b = draw_weights(rng, *matrix.shape)
    options: dict[str, Any] = {"method": str(rng.choice(METHODS))}
    if options["method"] == "auction":
        size = min(matrix.shape)
        a, b = ((rng.permutation(count) < size) / size for count in matrix.shape)
    elif rng.random() < 0.15:
        a = a * rng.choice([1, 0.5, 3])
        options["mass"] = "min" if rng.random() < 0.5 else min(a.sum(), b.sum()) * rng.random()
    if options["method"] == "rules":
        options.update(
            method="simplex", start=str(rng.choice(STARTS)), pivot=str(rng.choice(PIVOTS))
        )
    if options["method"] == "mechanical":
        options["variant"] = str(rng.choice(["A", "B"]))
    if options["method"] == "additive":
        options["delta"] = (
            np.abs(matrix[matrix < np.inf]).max(initial=0) * 10 ** rng.uniform(-3, 0) or 1.0
        )
    if rng.random() < 0.2:
        options["potentials_init"] = tuple(
            rng.normal(size=size) * 10.0 ** rng.choice([0, 20]) for size in matrix.shape
        )
    if rng.random() < 0.1:
        options["maximize"] = True
    return Case(a, b, matrix, cost, options)


def solve(case: Case) -> otexact.Result:
    if isinstance(case.cost, dict):
        return otexact.solve_sample(a=case.a, b=case.b, **case.cost, **case.options)
    return otexact.solve(case.cost, case.a, case.b, **case.options)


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
                check(case)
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
    arguments = parser.parse_args()
    failures = run(arguments.first_seed, arguments.cases, arguments.large)
    print(f"{arguments.cases - len(failures)} passed, {len(failures)} failed")
    sys.exit(bool(failures))
