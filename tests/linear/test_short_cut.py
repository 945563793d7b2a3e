"""The plain call's short cut gives what the usual path gives, and leaves the rest to it."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import weights
from specialists import moved_points

import otexact

OPTIONS = [
    {},
    {"numItermax": 100_000},
    {"time_limit": 10, "mass": "min"},
    {"mass": 0.5, "numItermax": 10**6},
    {"unbalanced": np.float64(0.2), "unbalanced_type": "TV"},
]
SIZES = st.integers(1, 70)


@given(st.integers(0, 2**32), SIZES, SIZES, st.booleans(), st.sampled_from(OPTIONS))
def test_it_matches_the_usual_path_to_the_bit(seed, m, n, is_weighted, options):
    M = np.random.default_rng(seed).random((n, m)).T - 0.1
    a, b = weights(m, n, seed) if is_weighted else ([], None)
    plan, log = otexact.emd(a, b, M, log=True, **options)
    with mock.patch("otexact.api.emd.solve_transport", side_effect=AssertionError):
        np.testing.assert_array_equal(otexact.emd(a, b, M, **options), plan)
        assert otexact.emd2(a, b, M, **options) == log["cost"]


@pytest.mark.parametrize(
    ("a", "cost", "message"),
    [
        ([0.5, 0.6], 1.0, "same sum"),
        ([1.5, -0.5], 1.0, "negative weight"),
        ([1.0], 1.0, "must have shape"),
        ([0.5, 0.5], np.nan, "NaN"),
        ([0.5, 0.5], -np.inf, "-inf"),
    ],
)
@pytest.mark.parametrize("solve", [otexact.emd, otexact.emd2])
def test_bad_input_gets_the_usual_error(solve, a, cost, message):
    with pytest.raises(otexact.InvalidInputError, match=message):
        solve(np.array(a), [], np.array([[0, cost], [1, 0]]))


@pytest.mark.parametrize("shape", [(1, 1), (7, 9), (22, 22), (50, 60)])
def test_a_result_is_that_of_the_usual_path(shape, rng):
    M, (a, b) = rng.random(shape), weights(*shape)
    with mock.patch("otexact.api.solve.solve_transport", side_effect=AssertionError):
        quick = otexact.solve(M, a, b)
    np.testing.assert_equal(quick.__getstate__(), otexact.solve(M.tolist(), a, b).__getstate__())
    with mock.patch("otexact.api.emd.solve_transport", side_effect=AssertionError):
        logged = otexact.emd(a, b, M, log=True)
    np.testing.assert_equal(logged, otexact.emd(a, b, M.tolist(), log=True))


@pytest.mark.parametrize("a", [None, np.full(300, 2.0)])
def test_a_sparse_assignment_is_that_of_the_usual_path(a, rng):
    M = moved_points(rng, 300, 1.0)
    with mock.patch("otexact.api.solve.solve_transport", side_effect=AssertionError):
        quick = otexact.solve(M, a, a)
    np.testing.assert_equal(quick.__getstate__(), otexact.solve(M.tocoo(), a, a).__getstate__())
    with mock.patch("otexact.api.emd.solve_transport", side_effect=AssertionError):
        plans = otexact.emd(a, a, M), otexact.emd(a, a, M, log=True)[0]
        assert otexact.emd2(a, a, M) == quick.value
    assert all(x.format == "coo" and (x != quick.sparse_plan).nnz == 0 for x in plans)
