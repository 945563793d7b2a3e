"""Many rows into few columns: exact whatever the guess, and quick on ordinary data."""

import itertools
import warnings
from unittest import mock

import numpy as np
import pytest
import stress
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_optimal, pot_value, weights
from scipy.spatial.distance import cdist

import otexact
from otexact import routes
from otexact.methods.lopsided import guess, pooling, solve
from otexact.methods.lopsided.sample import sample_of

M, N = 3000, 7


def plane(rng, m=M, n=N):
    return cdist(rng.random((m, 2)), rng.random((n, 2)), "sqeuclidean")


def clusters(rng, m=M, n=N):
    centres = 30 * rng.normal(size=(n, 5))
    return cdist(centres[rng.integers(n, size=m)] + rng.normal(size=(m, 5)), centres, "sqeuclidean")


COSTS = {
    "plane": plane,
    "far clusters": clusters,
    "sorted": lambda r: (x := plane(r))[np.argsort(x[:, 0])],
    "periodic": lambda r: clusters(r, 4)[np.arange(M) % 4] + r.random((M, N)),
    "duplicates": lambda r: plane(r)[r.integers(M, size=M)],
    "ties": lambda r: r.integers(30, size=(M, N)) * 1.0,
    "negative float32": lambda r: r.standard_normal((M, N), np.float32),
    "forbidden": lambda r: np.where(r.random((M, N)).argsort() < 3, np.inf, r.random((M, N))),
    "an outlier": lambda r: plane(r) + 1e9 * (np.arange(M) == 5)[:, None] * r.random(N),
    "forty columns": lambda r: r.random((M, 40)),
}


def is_pooled(result):
    return result.log["route"].endswith("lopsided")


@pytest.mark.parametrize("name", COSTS)
@pytest.mark.parametrize("spread", [0, 1, 4])
@pytest.mark.parametrize("is_wide", [False, True])
def test_any_costs_and_weights(name, spread, is_wide, rng):
    costs = COSTS[name](rng)
    a, b = (
        rng.lognormal(0, spread, M),
        rng.lognormal(0, spread * (name != "forbidden"), costs.shape[1]),
    )
    a, b = a / a.sum(), b / b.sum()
    if name == "forbidden":
        costs[a.argsort()[-20:]] = rng.random((20, N))
    costs, a, b = (costs.T, b, a) if is_wide else (costs, a, b)
    result = otexact.solve(costs, a, b)
    assert_optimal(result, costs.astype(float), a, b)
    assert is_pooled(result) and result.n_iter < M / 2


@given(st.integers(0, 2**32), st.integers(2, 20), st.sampled_from([0, 0.01, 1, 1e6]))
def test_a_poor_guess_changes_no_result(seed, n, error):
    rng = np.random.default_rng(seed)
    costs, (a, b) = rng.random((2000, n)), weights(2000, n, seed)

    def spoiled(*arguments):
        return guess.guess_potentials(*arguments) + error * rng.normal(size=n)

    with mock.patch.object(solve, "guess_potentials", spoiled):
        assert_optimal(otexact.solve(costs, a, b), costs, a, b)


def test_equal_weights_move_whole(rng):
    plan = otexact.emd([], [], plane(rng, 7000))
    assert np.count_nonzero(plan) == 7000 and np.ptp(plan[plan > 0]) == 0


def test_a_very_light_column_is_served(rng):
    costs, (a, b) = plane(rng), weights(M, N)
    b = np.append(1e-25, b[1:] / b[1:].sum())
    result = otexact.solve(costs, a, b)
    assert result.plan[:, 0].sum() == pytest.approx(1e-25, rel=1e-9, abs=0) and is_pooled(result)
    assert_optimal(result, costs, a, b)


@pytest.mark.parametrize(
    "options",
    [{"mass": 0.6}, {"maximize": True}, {"unbalanced": 0.1, "unbalanced_type": "TV"}, {}],
)
@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("dims", [2, 40])
def test_options_and_clouds(options, is_wide, dims, rng):
    (x, y), (a, b) = (rng.random((k, dims)) / dims**0.5 for k in (M, N)), weights(M, N, empty=0.1)
    x, y, a, b = (y, x, b, a) if is_wide else (x, y, a, b)
    result, costs = otexact.solve_sample(x, y, a, b, **options), cdist(x, y, "sqeuclidean")
    assert is_pooled(result) and otexact.verify(result, costs, a, b)
    expected = otexact.solve(costs, a, b, method="simplex", **options).value
    assert result.value == pytest.approx(expected, rel=1e-12)


def test_gradients_are_the_plan_and_the_potentials(rng):
    arrays = plane(rng), *weights(M, N)
    tensors = [torch.tensor(x, requires_grad=True) for x in arrays]
    gradients = torch.autograd.grad((result := otexact.solve(*tensors)).value, tensors)
    assert is_pooled(result)
    other = otexact.solve(*arrays, method="simplex")
    for found, expected in zip(gradients, (other.plan, *other.potentials), strict=True):
        shift = expected.mean() if expected.ndim == 1 else 0
        np.testing.assert_allclose(found, expected - shift, atol=1e-12)


@pytest.mark.parametrize("is_wide", [False, True])
def test_a_warm_start_saves_paths(is_wide, rng):
    costs = plane(rng, 20_000).T if is_wide else plane(rng, 20_000)
    first, moved = otexact.solve(costs), costs + 1e-3 * rng.random(costs.shape)
    warm, cold = otexact.solve(moved, warm_start=first), otexact.solve(moved)
    assert warm.value == pytest.approx(cold.value, rel=1e-12) and warm.n_iter < cold.n_iter / 3


def test_threads_change_nothing(rng, monkeypatch):
    monkeypatch.setattr(pooling, "_ENTRIES_PER_BLOCK", 1000)
    costs, (a, b) = plane(rng), weights(M, N)
    one, three = (otexact.solve(costs, a, b, n_threads=count) for count in (1, 3))
    np.testing.assert_array_equal(one.plan, three.plan)
    assert one.value == three.value == pytest.approx(pot_value(a, b, costs))


def test_an_infeasible_problem_names_its_own_rows(rng):
    costs = plane(rng)
    costs[1000:, 1:] = np.inf
    with pytest.raises(otexact.InfeasibleError) as caught:
        otexact.solve(costs)
    assert caught.value.sources.tolist() == list(range(1000, M))


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize("stop", ["time_limit", "max_iter"])
def test_every_phase_can_be_broken_off(is_wide, stop, rng, monkeypatch):
    costs = plane(rng).T if is_wide else plane(rng)
    optimum, ticks = otexact.solve(costs).value, itertools.count()
    monkeypatch.setattr(stress.CLOCK, lambda: next(ticks))
    for limit in itertools.count(1, 1 if stop == "time_limit" else 29):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = otexact.solve(costs, **{stop: limit})
        np.testing.assert_allclose(result.plan.sum(axis=0), 1 / costs.shape[1])
        assert result.lower_bound - 1e-12 <= optimum <= result.value + 1e-12
        if not caught:
            break
    assert limit > 5


@given(st.integers(0, 2**32), st.floats(0, 5))
def test_a_sample_keeps_the_total_and_its_spread(seed, spread):
    a = np.random.default_rng(seed).lognormal(0, spread, 1000)
    rows, sampled = sample_of(a, 100, kept=3)
    assert len(set(rows)) == len(rows) <= 203 and {997, 998, 999} <= set(rows)
    so_far = np.bincount(rows, sampled, 1000).cumsum()
    np.testing.assert_allclose(so_far, a.cumsum(), atol=a.sum() / 100)
    assert so_far[-1] == pytest.approx(a.sum())


@pytest.mark.parametrize("distance", [1e2, 1e5, 1e7, 1e9])
def test_mass_that_must_go_far_blurs_no_near_choice(distance, rng):
    x, y = rng.random((M, 2)), rng.random((6, 2))
    x[: M // 3, 0] += distance
    y[:3, 0] += distance
    costs = cdist(x, y, "sqeuclidean")
    plan = otexact.emd([], [], costs)
    # The far points' own part of the plan must be optimal by itself.
    part, own = plan[: M // 3, :3], costs[: M // 3, :3]
    assert (part * own).sum() == pytest.approx(pot_value(part.sum(1), part.sum(0), own), rel=1e-12)


def test_it_gives_way_early_where_unlike_rows_tie(rng):
    M = cdist(rng.random((20_000, 2)), rng.random((20, 2)) + 0.6, "cityblock")
    result = otexact.solve(M)
    assert "lopsided (gave way: many unlike rows tie)" in result.log["route"]
    assert_optimal(result, M)


TIES = {
    "equal rows": lambda r, M: np.where(r.random((len(M), 1)) < 0.25, M[0], M),
    "clipped": lambda r, M: np.minimum(M, np.quantile(M, 0.15)),
    "far pairs": lambda r, M: np.where(np.quantile(M, 0.15) < M, 1e6, M),
    "whole costs": lambda r, M: np.ceil(M / M.std()),
}


@pytest.mark.parametrize("name", TIES)
@pytest.mark.parametrize("is_weighted", [False, True])
def test_rows_that_tie_are_merged(name, is_weighted, rng):
    costs = TIES[name](rng, cdist(*np.split(rng.normal(size=(40_006, 9)), [40_000])))
    a, b = weights(*costs.shape) if is_weighted else (None, None)
    with routes.without("merging"):
        result = otexact.solve(costs, a, b)
    assert is_pooled(result) and result.n_iter < len(costs) / 4
    assert_optimal(result, costs, a, b)


def test_a_few_huge_penalties_do_not_pass_for_ties(rng):
    costs = np.where(rng.random((M, N)) < 0.05, 1e12, rng.random((M, N)))
    assert otexact.verify(result := otexact.solve(costs), costs) and is_pooled(result)
