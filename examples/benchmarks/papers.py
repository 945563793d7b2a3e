"""The papers' methods: their speed, and our counts beside the published ones."""

import warnings
from functools import partial

import numpy as np
import ot
from harness import race, speed_up, table
from matrices import against_pot
from workloads import EQUAL_WEIGHTS, WEIGHTED, Problem, make

import otexact
from otexact import datasets

DELTAS = (0.1, 0.01, 0.001, 0.0001)
# Schwinn's Tables 4.4 and 4.6, in thousands: SOLGEN by row and by shortlist, then UNIFORM.
SCHWINN = {
    "north_west": (17.86, 16.58, 46.94, 22.62),
    "tree_minimum": (12.25, 11.72, 19.79, 9.24),
    "row_minimum": (13.04, 12.48, 20.42, 9.12),
    "column_minimum": (12.81, 12.26, 19.12, 8.85),
    "modified_row_minimum": (10.51, 9.82, 17.66, 8.06),
    "modified_column_minimum": (10.29, 9.83, 17.60, 8.03),
    "matrix_minimum": (9.58, 9.33, 17.33, 7.87),
    "modified_russell": (5.37, 5.02, 17.42, 7.92),
    "large_amount_least_cost": (11.78, 11.01, 13.35, 6.07),
    "dual_to_primal": (5.73, 5.41, 16.04, 7.23),
}
# Table 4 of Silva et al. with partial pricing, by size and density: big-M, then sparse.
SILVA = {
    (100, 0.05): (211, 165),
    (100, 0.25): (207, 202),
    (200, 0.05): (537, 480),
    (200, 0.1): (530, 508),
}
HENON = {10: 23, 30: 80, 100: 304}


def digit_pair(seed: int) -> Problem:
    a, b, M = make("digit-pair", 784, seed)
    return a, b, M / M.max()


def rounded_sinkhorn(
    a: np.ndarray, b: np.ndarray, M: np.ndarray, reg: float, iterations: int
) -> float:
    """The cost of POT's Sinkhorn plan once made feasible, as Altschuler, Weed and Rigollet do."""
    with warnings.catch_warnings(action="ignore"):
        plan = ot.sinkhorn(a, b, M, reg, numItermax=iterations, stopThr=0)
        plan *= np.fmin(a / plan.sum(axis=1), 1)[:, None]
        plan *= np.fmin(b / plan.sum(axis=0), 1)
    supply, demand = a - plan.sum(axis=1), b - plan.sum(axis=0)
    return float(np.vdot(plan, M) + supply @ M @ demand / max(supply.sum(), 1e-300))


def additive() -> None:
    """`method="additive"` against Sinkhorn of the same error, and against our exact default."""

    def against_sinkhorn(delta: float) -> list[object]:
        timings, errors = [], []
        for a, b, M in map(digit_pair, range(5)):
            ours = partial(otexact.emd2, a, b, M, method="additive", delta=delta)
            optimum, value = otexact.emd2(a, b, M), ours()
            # Sinkhorn gets the fewest iterations, at the best regularisation, that match us.
            support = a[a > 0], b[b > 0], M[np.ix_(a > 0, b > 0)]
            settings = (
                (reg, 2**k)
                for k in range(15)
                for reg in (value - optimum) * 2.0 ** np.arange(-1, 5)
            )
            best = next((s for s in settings if rounded_sinkhorn(*support, *s) <= value), None)
            if best is not None:
                rivals = (
                    partial(rounded_sinkhorn, a + 1e-300, b + 1e-300, M, *best),
                    partial(rounded_sinkhorn, *support, *best),
                )
                timings.append(race(ours, *rivals, seconds=0.1, rtol=None))
            errors.append(value - optimum)
        if not timings:
            return [delta, f"{np.mean(errors):.1e}", "0 of 5", "", ""]
        ours, whole, on_support = np.mean(timings, axis=0)
        return [
            delta,
            f"{np.mean(errors):.1e}",
            f"{len(timings)} of 5",
            speed_up(ours, whole),
            speed_up(ours, on_support),
        ]

    def against_exact(family: str) -> list[str]:
        a, b, M = make(family, 4096)
        calls = (
            partial(otexact.emd2, a, b, M, method="additive", delta=0.05 * M.max()),
            partial(otexact.emd2, a, b, M),
        )
        return [
            family,
            speed_up(*race(*calls, rtol=None, seconds=0.7)),
            f"{calls[0]() / calls[1]() - 1:.1%}",
        ]

    header = [
        "delta",
        "Our error",
        "Sinkhorn matches it",
        "Against Sinkhorn",
        "With its empty bins dropped",
    ]
    table(
        "The additive method on MNIST pairs, largest cost 1", header, map(against_sinkhorn, DELTAS)
    )
    header = ["Family", "Against our exact default", "Above the optimum"]
    table(
        "The additive method at n = 4096, delta 5% of the largest cost",
        header,
        map(against_exact, WEIGHTED + EQUAL_WEIGHTS),
    )


def henon_instance(n: int, largest: int, seed: int = 0) -> Problem:
    rng = np.random.default_rng(seed)
    a = rng.integers(1, 160000 // n + 1, n) * 1.0
    b = rng.integers(1, 160000 // n + 1, n) * 1.0
    b = np.maximum(np.floor(b * a.sum() / b.sum()), 1)
    b[b.argmax()] += a.sum() - b.sum()
    return a, b, rng.integers(1, largest + 1, (n, n)) * 1.0


def mechanical() -> None:
    """`method="mechanical"` on Hénon's instances."""
    variants = (
        partial(otexact.emd2, *henon_instance(1000, 10**6), method="mechanical", variant=v)
        for v in "BA"
    )
    rows = (
        [
            "Costs 1 to 20, n = 1024, against POT",
            speed_up(*against_pot(*henon_instance(1024, 20), method="mechanical")),
        ],
        ["Costs 1 to n², n = 1000, version B against A", speed_up(*race(*variants))],
    )
    table("The mechanical method", ["Problem", "Speed-up"], rows)


def counts() -> None:
    """Pivots, cycles and phases beside the papers' (in brackets)."""

    def pivots(instances: list[datasets.Instance], **options: str) -> float:
        return np.mean(
            [otexact.solve(x.M, x.a, x.b, method="simplex", **options).n_iter for x in instances]
        )

    classes = [
        [draw(1024, seed=seed) for seed in range(3)] for draw in (datasets.solgen, datasets.uniform)
    ]
    ours = np.array(
        [
            [
                pivots(x, start=start, pivot=pivot) / 1000
                for x in classes
                for pivot in ("row", "shortlist")
            ]
            for start in SCHWINN
        ]
    )
    theirs = np.array(list(SCHWINN.values()))
    rows = [
        [f"`{start}`", *(f"{x:.1f} ({y:.1f})" for x, y in zip(ours[k], theirs[k], strict=True))]
        for k, start in enumerate(SCHWINN)
    ]
    ranks = (x.argsort(axis=0).argsort(axis=0).T for x in (ours, theirs))
    rows.append(
        [
            "rank correlation",
            *(f"{np.corrcoef(x, y)[0, 1]:.2f}" for x, y in zip(*ranks, strict=True)),
        ]
    )
    table(
        "Thousands of pivots at n = 1024, mean of 3 (Schwinn)",
        ["Start", "SOLGEN, row", "SOLGEN, shortlist", "UNIFORM, row", "UNIFORM, shortlist"],
        rows,
    )

    def silva(n: int, density: float) -> list[object]:
        sparse = [datasets.sparse(n, density=density, seed=seed) for seed in range(10)]
        big_m = [
            x._replace(M=np.where(x.M.toarray() > 0, x.M.toarray(), 1000 * x.a.sum()))
            for x in sparse
        ]
        found = (pivots(x, start="matrix_minimum", pivot="sorted_partial") for x in (big_m, sparse))
        return [
            n,
            f"{density:.0%}",
            *(f"{x:.0f} ({y})" for x, y in zip(found, SILVA[n, density], strict=True)),
        ]

    table(
        "Pivots with sorted partial pricing, mean of 10 (Silva et al.)",
        ["n", "Density", "Big-M", "Sparse"],
        (silva(*key) for key in SILVA),
    )

    def cycles(n: int) -> list[object]:
        logs = (
            otexact.emd2(
                *henon_instance(n, n * n, seed), method="mechanical", maximize=True, log=True
            )[1]
            for seed in range(100)
        )
        return [n, f"{np.mean([log['cycles'] for log in logs]):.0f} ({HENON[n]})"]

    table("Mechanical cycles, mean of 100 (Hénon)", ["n", "Cycles"], map(cycles, HENON))

    def phases(delta: float) -> list[object]:
        logs = [
            otexact.emd2(*digit_pair(seed), method="additive", delta=delta, log=True)[1]
            for seed in range(10)
        ]
        mean = {key: np.mean([log[key] for log in logs]) for key in ("phases", "path_length")}
        return [
            delta,
            f"{mean['phases']:.0f} ({4 / delta + 1:.0f})",
            f"{mean['path_length']:.0f} ({784 / delta**2:.0e})",
        ]

    table(
        "The additive method on MNIST pairs, mean of 10 (the bounds of Lahn et al.)",
        ["delta", "Phases", "Total path length"],
        map(phases, DELTAS),
    )
