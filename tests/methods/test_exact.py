"""The exact methods, at sizes that reach each of their paths."""

import importlib

import numpy as np
import pytest
import scipy.sparse
import stress
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from reference import (
    ASSIGNMENT_METHODS,
    EXACT_METHODS,
    assert_optimal,
    highs_value,
    planar,
    pot_value,
    weights,
)
from scipy.optimize import linear_sum_assignment

import otexact
from otexact import datasets

SHAPES = [(1, 1), (1, 9), (9, 1), (16, 16), (37, 150), (420, 400), (900, 30), (30, 900)]


@pytest.mark.parametrize("method", EXACT_METHODS)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("empty", [0.0, 0.3])
def test_weighted_problems_are_certified(method, shape, empty):
    M, (a, b) = planar(*shape), weights(*shape, empty=empty)
    result = otexact.solve(M, a, b, method=method)
    assert_optimal(result, M, a, b)
    assert result.value == pytest.approx(pot_value(a, b, M), rel=1e-12)
    assert (result.status, result.lower_bound) == ("Converged", result.value)
    assert method in ("auto", result.method)


@pytest.mark.parametrize("method", ASSIGNMENT_METHODS)
@pytest.mark.parametrize("n", [2, 100, 450])
@pytest.mark.parametrize("kind", ["planar", "random", "ties", "rank one", "duplicates", "thirds"])
def test_assignments(method, n, kind, rng):
    M = {
        "planar": planar(n),
        "random": rng.random((n, n)),
        "ties": rng.integers(0, 3, (n, n)) * 1.0,
        "rank one": np.outer(rng.normal(size=n), rng.normal(size=n)),
        "duplicates": planar(5)[np.ix_(rng.integers(5, size=n), rng.integers(5, size=n))],
        "thirds": planar(n).round() / 3,
    }[kind]
    result = otexact.solve(M, method=method)
    assert_optimal(result, M)
    assert sorted(result.permutation) == list(range(n))
    assert M[np.arange(n), result.permutation].sum() == pytest.approx(
        M[linear_sum_assignment(M)].sum()
    )


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_solgen_optimum_is_found(method):
    a, b, M, optimum, plan = datasets.solgen(380, 410, seed=1)
    result = otexact.solve(M, a, b, method=method)
    assert result.value == pytest.approx(optimum, abs=1e-14)
    np.testing.assert_allclose(result.plan, plan.toarray(), atol=1e-15)


def test_auction_finds_solgen_like_optimum(rng):
    M, order = rng.random((400, 400)), rng.permutation(400)
    M[np.arange(400), order] = 0
    M += rng.normal(size=(400, 1)) + rng.normal(size=400)
    assert (otexact.solve(M, method="auction").permutation == order).all()


def test_auto_chooses_by_the_problem():
    assert otexact.solve(planar(200)).method == "auction"
    assert otexact.solve(planar(200), *weights(200)).method == "simplex"
    assert otexact.solve(planar(20), *weights(20)).permutation is None


def test_auction_refuses_unequal_weights():
    with pytest.raises(otexact.InvalidInputError, match="assignments only"):
        otexact.solve(planar(5), *weights(5), method="auction")


@st.composite
def small_integer_problems(draw):
    m, n = draw(st.integers(1, 6)), draw(st.integers(1, 6))
    M = draw(arrays(float, (m, n), elements=st.sampled_from([-2.0, 0.0, 1.0, 2.0, 5.0, np.inf])))
    plan = draw(arrays(int, (m, n), elements=st.integers(0, 2))) + np.eye(m, n, dtype=int)
    return plan.sum(axis=1), plan.sum(axis=0), M


@given(small_integer_problems(), st.sampled_from(EXACT_METHODS))
def test_degenerate_problems_agree_with_highs(problem, method):
    a, b, M = problem
    if (optimum := highs_value(a, b, M)) is not None:
        assert otexact.emd2(a, b, M, method=method) == pytest.approx(optimum)
        return
    with pytest.raises(otexact.InfeasibleError) as caught:
        otexact.emd2(a, b, M, method=method)
    reached = (M[caught.value.sources] < np.inf).any(axis=0)
    assert a[caught.value.sources].sum() - b[reached].sum() == caught.value.shortfall > 0


@given(st.integers(0, 10**6), st.floats(1e-6, 1e6))
def test_value_follows_symmetries(seed, scale):
    M, (a, b) = planar(9, 12, seed), weights(9, 12, seed, empty=0.2)
    value, shift = otexact.emd2(a, b, M), np.arange(9.0)
    assert otexact.emd2(b, a, M.T) == pytest.approx(value, rel=1e-12)
    assert otexact.emd2(a, b, (M + shift[:, None]) * scale) == pytest.approx(
        (value + a @ shift) * scale, rel=1e-12
    )


def test_stress_slice():
    stress.reached.clear()
    assert stress.run(0, stress.CASES_FOR_EVERY_ROUTE) == []
    assert not stress.RECORDED_ROUTES - stress.reached.keys()
    assert stress.run(8470, 10) == []  # a row remembers more arcs than there are columns
    # Early stops with a node that absorbs rounding, and with huge potentials.
    assert [stress.run(seed, 1) for seed in (1585, 10006, 15869, 17693)] == [[]] * 4
    assert stress.run(0, 40, is_large=True) == []


@pytest.mark.slow
def test_gradient_stress_slice():
    pytest.importorskip("torch")
    assert importlib.import_module("stress_gradients").run(0, 150) == []


SILVA = {(0, 0): 2, (0, 2): 3, (1, 1): 4, (1, 3): 3, (2, 2): 2, (2, 4): 5, (3, 0): 4, (3, 3): 3}
SILVA_WEIGHTS = np.array([100, 150, 120, 130]), np.array([80, 100, 130, 90, 100])


def as_sparse(arcs):
    return scipy.sparse.coo_array((list(arcs.values()), tuple(zip(*arcs, strict=True))), (4, 5))


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_silva_examples(method):
    with pytest.raises(otexact.InfeasibleError) as caught:
        otexact.emd(*SILVA_WEIGHTS, as_sparse(SILVA), method=method)
    error, (a, b) = caught.value, SILVA_WEIGHTS
    assert a[error.sources].sum() - b[error.sinks].sum() == error.shortfall == 10
    assert otexact.emd2(a, b, as_sparse({**SILVA, (3, 4): 6}), method=method) == 1700


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_sparse_instances(method):
    a, b, M, _, _ = datasets.sparse(300, 280, density=0.03, seed=2)
    dense = np.where(M.toarray() > 0, M.toarray(), np.inf)
    assert_optimal(otexact.solve(M, a, b, method=method), dense, a, b)
    a, b, M, _, _ = datasets.sparse(300, 280, density=0.03, feasible=False, seed=2)
    with pytest.raises(otexact.InfeasibleError) as caught:
        otexact.solve(M, a, b, method=method)
    assert a[caught.value.sources].sum() > b[np.unique(M[caught.value.sources].indices)].sum()


def test_blocks_that_balance_only_in_float32(rng):
    blocks = [weights(6, seed=k) for k in range(40)]
    a, b = (np.concatenate(side).astype(np.float32) for side in zip(*blocks, strict=True))
    costs = rng.random((40, 6, 6))
    value = otexact.emd2(a, b, scipy.sparse.block_diag(list(costs)))
    assert value == pytest.approx(
        sum(pot_value(*w, M) for w, M in zip(blocks, costs, strict=True)), rel=1e-5
    )


@pytest.mark.parametrize("method", EXACT_METHODS)
def test_a_light_node_on_a_huge_cost_is_paid(method):
    M, (a, b) = planar(40), weights(40)
    expected = pot_value(a, b, M) + 1
    M, a = np.vstack((M, np.full(40, 1e25))), np.append(a, 1e-25)
    assert otexact.emd2(a, b, M, method=method) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("lazy", [False, True])
def test_far_clusters_keep_their_precision(lazy, rng):
    x, y = rng.random((2, 2, 400, 2))
    offset = np.array([0, 2.0**27])[:, None, None]
    x, y = x + offset, y + offset
    expected = np.mean(
        [pot_value([], [], ((p[:, None] - q) ** 2).sum(2)) for p, q in zip(x, y, strict=True)]
    )
    result = otexact.solve_sample(x.reshape(-1, 2), y.reshape(-1, 2), lazy=lazy, method="simplex")
    assert result.value == pytest.approx(expected, rel=1e-12)
