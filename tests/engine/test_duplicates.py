"""Equal points, rows and columns are merged, and the plan is shared out again."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_optimal, highs_value, pot_value, weights
from scipy.spatial.distance import cdist

import otexact
from otexact.costs import duplicates


def repeated(rng, m, n, kinds=6):
    return rng.random((kinds, kinds))[rng.integers(kinds, size=m)][:, rng.integers(kinds, size=n)]


@given(
    st.integers(0, 10**6), st.integers(1, 60), st.integers(1, 60), st.sampled_from([None, 0, 0.3])
)
def test_the_plan_is_an_optimal_vertex(seed, m, n, empty):
    M = repeated(np.random.default_rng(seed), m, n)
    a, b = (None, None) if empty is None else weights(m, n, seed, empty)
    assert_optimal(otexact.solve(M, a, b, time_limit=1e9), M, a, b)


@pytest.mark.parametrize("method", ["auto", "simplex", "iio"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_assignment_stays_a_permutation_and_takes_few_pivots(method, dtype, rng):
    M = repeated(rng, 1617, 1617, kinds=49).astype(dtype)
    result = otexact.solve(M, method=method)
    assert sorted(result.permutation) == list(range(1617))
    assert set(result.sparse_plan.data) == {dtype(1 / 1617)}
    assert otexact.verify(result, M) and result.n_iter < 800


@pytest.mark.parametrize("axes", [2, 50])
@pytest.mark.parametrize("lazy", [True, False])
def test_points_on_a_lattice(axes, lazy, rng):
    kinds = rng.integers(5, size=(25, axes))
    x, y = kinds[rng.integers(25, size=2000)], -kinds[rng.integers(10, size=1500)]
    result = otexact.solve_sample(x, y, lazy=lazy)
    assert_optimal(result, cdist(x, y, "sqeuclidean"))
    assert result.n_iter < 200


@pytest.mark.parametrize("options", [{"mass": 0.4}, {"maximize": True}])
def test_partial_and_maximal_plans(options, rng):
    M, (a, b), sign = repeated(rng, 40, 50), weights(40, 50), -1 if "maximize" in options else 1
    result = otexact.solve(M, a, b, time_limit=1e9, **options)
    assert sign * result.value == pytest.approx(highs_value(a, b, sign * M, options.get("mass")))
    assert otexact.verify(result, M, a, b)


def test_a_light_copy_of_a_heavy_point_is_served(rng):
    M, (a, b) = repeated(rng, 30, 30, kinds=3), 10 ** rng.uniform(-25, 0, (2, 30))
    plan = otexact.solve(M, a / a.sum(), b / b.sum(), time_limit=1e9).plan
    np.testing.assert_allclose(plan.sum(axis=1), a / a.sum(), rtol=1e-9)
    np.testing.assert_allclose(plan.sum(axis=0), b / b.sum(), rtol=1e-9)


def test_the_proof_of_infeasibility_names_every_copy():
    M = np.array([[1, np.inf], [1, 1]]).repeat([30, 10], axis=0).repeat(20, axis=1)
    with pytest.raises(otexact.InfeasibleError) as caught:
        otexact.solve(M)
    assert list(caught.value.sources) == list(range(30))
    assert list(caught.value.sinks) == list(range(20))
    assert caught.value.shortfall == pytest.approx(0.25)


def test_a_warm_start_and_an_early_stop(rng):
    M, (a, b) = repeated(rng, 300, 300, kinds=60), weights(300)
    optimum = pot_value(a, b, M)
    with pytest.warns(UserWarning, match="numItermax"):
        rough = otexact.solve(M, a, b, max_iter=3)
    assert rough.lower_bound < optimum < rough.value == pytest.approx((rough.plan * M).sum())
    assert_optimal(otexact.solve(M, a, b, warm_start=rough), M, a, b)


def test_rows_that_differ_in_one_bit_stay_apart(rng):
    M = repeated(rng, 80, 80, kinds=3).copy()
    M[41, 77] = np.nextafter(M[41, 77], 2)
    rows, columns = duplicates.representatives_of_matrix(M)
    assert (M[rows][:, columns] == M).all()
    assert duplicates.count_distinct(rows) == duplicates.count_distinct(columns) == 4


def test_hashes_that_collide_merge_nothing(monkeypatch, rng):
    monkeypatch.setattr(duplicates, "first_occurrences", lambda keys: np.zeros(len(keys), np.int64))
    assert duplicates.representatives_of_matrix(rng.random((20, 20))) is None
    assert (
        duplicates.count_distinct(duplicates.representatives_of_points(rng.random((20, 2)))) == 20
    )
