"""Lahn et al., Hénon and Schwinn."""

import numpy as np
import pytest
import stress_cases
from hypothesis import given
from hypothesis import strategies as st
from reference import (
    EXACT_METHODS,
    assert_optimal,
    highs_value,
    pixel_cost,
    planar,
    pot_value,
    weights,
)

import otexact
from otexact import datasets


@given(
    st.integers(0, 10**6),
    st.floats(-5, 0.5),
    st.sampled_from([1e-9, 1.0, -1e7]),
    st.sampled_from([1e-3, 50.0]),
)
def test_additive_guarantee_and_phase_bound(seed, exponent, scale, total):
    M, (a, b) = planar(23, 31, seed), weights(23, 31, seed, empty=0.2)
    sign = np.sign(scale)
    optimum = (pot_value(a, b, sign * M + M.max()) - M.max()) * abs(scale) * total
    M, delta = M * scale, 10**exponent * np.ptp(M * scale)
    result = otexact.solve(M, a * total, b * total, method="additive", delta=delta)
    np.testing.assert_allclose(
        np.concatenate(result.marginals), np.r_[a, b] * total, atol=1e-13 * total
    )
    rounding = 1e-12 * abs(scale) * total
    assert result.lower_bound - rounding <= optimum <= result.value + rounding
    assert result.value <= optimum + delta * total
    assert 1 <= result.log["phases"] <= 4 * np.ptp(M) / delta + 1
    assert result.log["path_length"] > 0 and "finished_exactly" not in result.log


def test_additive_across_problems(rng):
    options, (a, b) = {"method": "additive", "delta": 0.05}, weights(64)
    x, y = rng.normal(size=(2, 64, 2))
    M, holes = (
        planar(64),
        np.where(np.eye(64) + np.eye(64, k=1) + np.eye(64, k=-63), planar(64), np.inf),
    )
    pairs = [
        (otexact.solve(M, a, 2 * b, mass="min", **options).value, highs_value(a, 2 * b, M, 1.0)),
        (
            otexact.solve(holes, **options).value,
            highs_value(np.full(64, 1 / 64), np.full(64, 1 / 64), holes),
        ),
        (
            otexact.solve_sample(x, y, lazy=True, **options).value,
            pot_value([], [], otexact.dist(x, y)),
        ),
        (
            otexact.emd2(a, b, otexact.GridCost((8, 8)), **options),
            pot_value(a, b, pixel_cost((8, 8))),
        ),
        (otexact.solve_batch([M, M], **options).value[1], pot_value([], [], M)),
    ]
    for value, optimum in pairs:
        assert optimum - 1e-9 <= value <= optimum + 0.05


@pytest.mark.parametrize(
    ("delta", "cause"),
    [(None, "needs delta"), (0, "positive"), (np.nan, "positive"), (1e-17, "overflow")],
)
def test_additive_refuses_a_bad_delta(delta, cause):
    with pytest.raises(otexact.InvalidInputError, match=cause):
        otexact.solve(planar(5), method="additive", delta=delta)


HENON = [86, 4, 56], [44, 52, 13, 37], [[26, 64, 33, 62], [63, 27, 13, 14], [94, 4, 4, 52]]


@pytest.mark.parametrize(
    "options", [{"method": m} for m in EXACT_METHODS] + [{"method": "mechanical", "variant": "A"}]
)
def test_henon_table_2(options):
    plan, log = otexact.emd(*HENON, log=True, maximize=True, **options)
    assert plan.tolist() == [[0, 52, 9, 25], [0, 0, 4, 0], [44, 0, 0, 12]]
    assert log["cost"] == 9987


@pytest.mark.parametrize(("n", "mean"), [(10, 23), (30, 80), (100, 304)])
def test_henon_table_4(n, mean, rng):
    cycles = []
    for _ in range(20):
        a = rng.integers(1, 160000 // n, n)
        b = rng.integers(1, 160000 // n, n)
        M = rng.integers(1, n * n + 1, (n, n))
        cycles.append(
            otexact.solve(M, a / a.sum(), b / b.sum(), method="mechanical", maximize=True).log[
                "cycles"
            ]
        )
    # Ours run up to 20% above the table: see docs/papers.md.
    assert mean <= np.mean(cycles) <= 1.25 * mean


@pytest.mark.parametrize("variant", ["A", "B"])
@pytest.mark.parametrize("largest", [20, 10**6])
def test_the_mechanical_model_does_all_the_work(variant, largest, rng):
    a, M = rng.integers(1, 50, 200), rng.integers(1, largest + 1, (200, 200))
    result = otexact.solve(M, a, a[::-1], method="mechanical", variant=variant)
    assert_optimal(result, M, a, a[::-1])
    assert result.n_iter == result.log["cycles"]
    assert otexact.solve(M, a, a[::-1], method="mechanical").log["variant"] == (
        "A" if largest == 20 else "B"
    )


@pytest.mark.parametrize("start", [None, *stress_cases.STARTS])
@pytest.mark.parametrize("pivot", [None, *stress_cases.PIVOTS])
def test_every_start_and_pivot_rule_finds_the_solgen_optimum(start, pivot):
    a, b, M, optimum, _ = datasets.solgen(45, 60, seed=3)
    assert otexact.emd2(a, b, M, method="simplex", start=start, pivot=pivot) == pytest.approx(
        optimum, abs=1e-14
    )


@pytest.mark.parametrize(
    ("start", "plan"),
    [
        ("north_west", [[3, 2, 0], [0, 2, 2]]),
        ("row_minimum", [[0, 3, 2], [3, 1, 0]]),
        ("column_minimum", [[0, 3, 2], [3, 1, 0]]),
        ("matrix_minimum", [[3, 0, 2], [0, 4, 0]]),
    ],
)
def test_starts_by_hand(start, plan):
    from otexact.basis.arcs import arcs_between
    from otexact.methods.textbook.start_rules import START_RULES

    M, left = np.array([[6.0, 5, 2], [4, 1, 3]]), np.array([5.0, 4, 3, 4, 2])
    found = np.zeros(6)
    for arc in START_RULES[start](arcs_between(*np.divmod(np.arange(6), 3), M.ravel(), 2), left, 2):
        ends = [arc // 3, 2 + arc % 3]
        found[arc] = left[ends].min()
        left[ends] -= found[arc]
    assert found.reshape(2, 3).tolist() == plan


def test_rankings_follow_schwinn():
    def pivots(instance, start, pivot):
        return otexact.solve(
            instance.M, instance.a, instance.b, method="simplex", start=start, pivot=pivot
        ).n_iter

    solgen, uniform = datasets.solgen(256, seed=0), datasets.uniform(256, seed=0)
    assert (
        pivots(solgen, "modified_russell", "row")
        < pivots(solgen, "matrix_minimum", "row")
        < pivots(solgen, "north_west", "row")
    )
    assert pivots(uniform, "matrix_minimum", "shortlist") < pivots(uniform, "matrix_minimum", "row")


@pytest.mark.parametrize("seed", range(8))
def test_more_for_less(seed):
    M, (a, b) = planar(7, 9, seed), weights(7, 9, seed, empty=0.2)
    M += 100 * (seed % 2)  # a large enough constant makes a cost immune
    answer = otexact.more_for_less(a, b, M)
    assert (
        answer.value
        == pytest.approx(highs_value(a, b, M, at_least=True))
        == (answer.plan * M).sum()
    )
    assert (answer.plan.sum(axis=1) >= a - 1e-14).all() and (
        answer.plan.sum(axis=0) >= b - 1e-14
    ).all()
    assert answer.paradox == (seed % 2 == 0) == (answer.value < pot_value(a, b, M) - 1e-9)
    assert answer.extra_mass == pytest.approx(answer.plan.sum() - 1)


def test_more_for_less_refuses_negative_costs():
    with pytest.raises(otexact.InvalidInputError, match="negative"):
        otexact.more_for_less([], [], -planar(3))
