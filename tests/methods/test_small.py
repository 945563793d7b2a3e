"""The small kernel's starts and options: each gives an exact vertex, and needs no other path."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_optimal, highs_tv_value, highs_value, planar, pot_value, weights
from scipy.spatial.distance import cdist

import otexact
from otexact.costs.dense.probes import column_offsets
from otexact.costs.dense.swaps import suits_smoothing

SPOILERS = {
    "nothing": lambda rng, M: M,
    "outliers": lambda rng, M: np.where(rng.random(M.shape) < 0.003, 1e12, M),
    "a far row": lambda rng, M: M * np.where(np.arange(len(M)) == 3, 1e9, 1)[:, None],
    "ties": lambda rng, M: M.round(),
    "forbidden arcs": lambda rng, M: np.where(rng.random(M.shape) < 0.3, np.inf, M),
    "offsets": lambda rng, M: M + 1e4 * rng.random(M.shape[1]),
    "tiny": lambda rng, M: M * 1e-200,
    "huge": lambda rng, M: M * 1e200,
}


def kernel_only():
    return mock.patch("otexact.linear.dispatch.solve_item", side_effect=AssertionError("declined"))


@given(
    st.integers(0, 10**6),
    st.tuples(st.integers(40, 200), st.integers(40, 200)),
    st.sampled_from(list(SPOILERS)),
    st.sampled_from([0, 1, 3, 12]),
)
def test_a_smooth_start_only_guesses(seed, shape, spoiler, unevenness):
    rng = np.random.default_rng(seed)
    M = SPOILERS[spoiler](rng, planar(*shape, seed))
    a, b = (rng.lognormal(0, unevenness, size) for size in shape)
    a, b = a / a.sum(), b / b.sum()
    M[a.argmax()], M[:, b.argmax()] = np.abs(M[np.isfinite(M)]).mean(), M.min()
    try:
        first, second = otexact.solve(M, a, b), otexact.solve(M, a, b)
    except otexact.InfeasibleError as error:
        assert a[error.sources].sum() > b[np.isfinite(M[error.sources]).any(axis=0)].sum()
        return
    assert_optimal(first, M, a, b, rtol=1e-9)
    np.testing.assert_array_equal(first.plan, second.plan)


@pytest.mark.parametrize("method", ["auto", "simplex"])
@pytest.mark.parametrize(("n", "most"), [(128, 1), (600, 1.5), (1500, 3)])
def test_a_smooth_start_saves_pivots(method, n, most):
    M, (a, b) = planar(n), weights(n)
    result = otexact.solve(M, a, b, method=method)
    assert result.n_iter < most * 2 * n and result.value == pytest.approx(pot_value(a, b, M))


def test_ties_and_heavy_tails_are_not_smoothed(rng):
    line, tails = rng.random((2, 300, 1)), rng.standard_cauchy((2, 300, 2))
    assert suits_smoothing(planar(300)) and suits_smoothing(rng.random((300, 200), np.float32))
    assert not any(map(suits_smoothing, (1 - np.eye(300), cdist(*line), cdist(*tails) ** 2)))


@pytest.mark.parametrize("shape", [(1, 4), (5, 5), (12, 30), (70, 60)])
def test_options_stay_in_the_kernel(shape, rng):
    M, (a, b) = planar(*shape), weights(*shape, empty=0.1)
    is_near = (rng.random(shape) < 0.5) | (otexact.emd(a, b, rng.random(shape)) > 0)
    holed = np.where(is_near, M, np.inf)
    sparse = scipy.sparse.csr_array((M[is_near], is_near.nonzero()), shape)
    earlier, best = otexact.solve(M * rng.uniform(0.9, 1.1, shape), a, b), highs_value(a, b, M)
    cases = (
        (M, {"mass": 0.6}, highs_value(a, b, M, 0.6)),
        (M, {"unbalanced": (1, 0.2), "unbalanced_type": "TV"}, highs_tv_value(a, b, M, (1, 0.2))),
        (holed, {}, highs_value(a, b, holed)),
        (sparse, {}, highs_value(a, b, holed)),
        (M, {"warm_start": earlier}, best),
        (M, {"potentials_init": earlier.potentials}, best),
        (M, {"time_limit": 60}, best),
    )
    with kernel_only():
        for cost, options, expected in cases:
            assert otexact.solve(cost, a, b, **options).value == pytest.approx(expected, abs=1e-9)


def test_a_warm_start_from_the_answer_needs_next_to_no_pivots():
    M, (a, b) = planar(100), weights(100)
    with kernel_only():
        assert otexact.solve(M, a, b, warm_start=otexact.solve(M, a, b)).n_iter < 10


def test_column_offsets_are_found_and_not_invented(rng):
    offsets, x = 100 * rng.random(600), rng.normal(size=(600, 20))
    assert (column_offsets(rng.random((600, 600)) + offsets) - offsets).std() < 0.1
    assert not column_offsets(rng.random((600, 600))).any()
    assert not column_offsets(cdist(x, x, "sqeuclidean")).any()
