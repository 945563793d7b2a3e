"""Caps, maximisation, partial transport, warm starts, threads and progress."""

import numpy as np
import pytest
from reference import (
    ASSIGNMENT_METHODS,
    EXACT_METHODS,
    assert_optimal,
    highs_value,
    pixel_cost,
    planar,
    pot_value,
    weights,
)

import otexact


@pytest.mark.parametrize("method", ASSIGNMENT_METHODS)
@pytest.mark.parametrize("limit", [{"max_iter": 1}, {"max_iter": 20}, {"time_limit": 0}])
@pytest.mark.parametrize("n", [100, 400])
def test_an_early_stop_is_feasible_and_bounded(method, limit, n):
    M, (a, b) = (
        planar(n),
        (np.full(n, 1 / n),) * 2 if method == "auction" else weights(n, empty=0.1),
    )
    with pytest.warns(UserWarning, match="numItermax reached"):
        result = otexact.solve(M, a, b, method=method, **limit)
    np.testing.assert_allclose(result.plan.sum(axis=1), a, atol=1e-14)
    np.testing.assert_allclose(result.plan.sum(axis=0), b, atol=1e-14)
    assert (
        result.lower_bound
        < pot_value(a, b, M)
        < result.value
        == pytest.approx((result.plan * M).sum())
    )
    assert result.n_iter <= limit.get("max_iter", 0)
    assert not otexact.verify(result, M, a, b).ok


@pytest.mark.parametrize("method", ASSIGNMENT_METHODS)
def test_maximize_keeps_arcs_forbidden(method):
    M = planar(30)
    M[M > 8] = np.inf
    result = otexact.solve(M, maximize=True, method=method)
    expected = -highs_value(np.full(30, 1 / 30), np.full(30, 1 / 30), np.where(np.inf > M, -M, M))
    assert result.value == pytest.approx(expected) == result.log["upper_bound"]
    assert otexact.verify(result, M).ok


@pytest.mark.parametrize("method", EXACT_METHODS)
@pytest.mark.parametrize("mass", [1e-9, 0.4, 1.0, "min"])
@pytest.mark.parametrize("shape", [(20, 25), (420, 330)])
def test_partial_transport(method, mass, shape):
    M, (a, b) = planar(*shape) - 1, weights(*shape, empty=0.1)
    result, moved = (
        otexact.solve(M, a, 1.5 * b, mass=mass, method=method),
        1.0 if mass == "min" else mass,
    )
    assert result.plan.sum() == pytest.approx(moved, rel=1e-11)
    assert (result.marginal_a <= a + 1e-14).all() and (result.marginal_b <= 1.5 * b + 1e-14).all()
    assert otexact.verify(result, M, a, 1.5 * b).ok
    if mass == 1e-9:
        assert result.value == pytest.approx(mass * M[np.ix_(a > 0, b > 0)].min(), rel=1e-11)
    elif shape[0] < 100:
        assert result.value == pytest.approx(highs_value(a, 1.5 * b, M, moved))


def test_partial_transport_stopped_early():
    M, (a, b) = planar(60), weights(60)
    with pytest.warns(UserWarning):
        result = otexact.solve(M, a, b, mass=0.7, max_iter=3)
    assert result.plan.sum() == pytest.approx(0.7)
    assert result.lower_bound <= highs_value(a, b, M, 0.7) <= result.value


@pytest.mark.parametrize("change", ["cost", "weights", "both", "everything"])
@pytest.mark.parametrize("method", ["auto", "iio", "mechanical"])
def test_warm_start(change, method, rng):
    M, (a, b) = planar(400), weights(400, empty=0.1)
    previous = otexact.solve(M, a, b)
    if change != "weights":
        M = M + 1e-4 * rng.random(M.shape)
    if change != "cost":
        a = (a + 1e-6 * rng.random(400)) / (a.sum() + 2e-4)
        b = b * a.sum()
    if change == "everything":
        M, (a, b) = 1e6 * rng.random(M.shape), weights(400, seed=5, empty=0.5)
    warm = otexact.solve(M, a, b, warm_start=previous, method=method)
    assert_optimal(warm, M, a, b)
    if change != "everything" and method != "mechanical":
        assert warm.n_iter < otexact.solve(M, a, b, method=method).n_iter / 2


def test_a_wild_guess_only_costs_time(rng):
    M = planar(50)
    for scale in (0, 1, 1e18, 1e305):
        assert_optimal(otexact.solve(M, potentials_init=scale * rng.normal(size=(2, 50))), M)


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_a_huge_common_part_of_a_guess_blurs_no_grid(method):
    (a, b), guess = weights(400), (np.zeros(400), np.full(400, 1e20))
    result = otexact.solve(otexact.GridCost((20, 20)), a, b, potentials_init=guess, method=method)
    assert_optimal(result, pixel_cost((20, 20)), a, b)


def test_threads_change_nothing(rng):
    M, (a, b) = rng.integers(0, 50, (3000, 1500)).astype(np.float32), weights(3000, 1500)
    one, two = (otexact.solve(M, a, b, n_threads=threads) for threads in (1, 2))
    assert (one.sparse_plan != two.sparse_plan).nnz == 0
    assert_optimal(two, M, a, b)


def test_progress(capsys):
    otexact.solve(planar(30), progress=True)
    assert "iterations" in capsys.readouterr().err
    otexact.solve_batch(np.ones((7, 3, 3)), progress=True)
    assert "7/7" in capsys.readouterr().err
