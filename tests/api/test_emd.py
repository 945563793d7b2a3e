"""POT's conventions, beside POT."""

import pickle
import tracemalloc

import numpy as np
import ot
import pytest
from reference import planar, weights

import otexact

M, (A, B) = planar(20, 25), weights(20, 25)


def test_plan_and_log_match_pot():
    (plan, log), (their_plan, their_log) = (
        module.emd(A, B, M, log=True) for module in (otexact, ot)
    )
    np.testing.assert_allclose(plan, their_plan, atol=1e-15)
    assert log.keys() == their_log.keys()
    assert (log["warning"], log["result_code"]) == (None, 1)
    for key in ("cost", "u", "v"):
        np.testing.assert_allclose(log[key], their_log[key], atol=1e-11)


@pytest.mark.parametrize("flags", [{}, {"log": True}, {"return_matrix": True}])
@pytest.mark.parametrize("b", [B, np.c_[B, B[::-1]], B[:, None]])
def test_emd2_has_the_shape_of_pots_answer(flags, b):
    def assert_alike(ours, theirs):
        assert type(ours) is type(theirs)
        if isinstance(ours, dict):
            assert_alike([ours[key] for key in theirs], list(theirs.values()))
        elif isinstance(ours, list):
            for pair in zip(ours, theirs, strict=True):
                assert_alike(*pair)
        elif ours is not None:
            np.testing.assert_allclose(ours, theirs, atol=1e-11)

    assert_alike(otexact.emd2(A, b, M, **flags), ot.emd2(A, b, M, **flags))


def test_the_cap_warns_at_the_callers_line():
    with pytest.warns(UserWarning, match="numItermax reached") as caught:
        _, log = otexact.emd(A, B, M, numItermax=2, log=True)
    assert log["result_code"] == 3 and caught[0].filename == __file__


def test_unchecked_marginals_rescale_b():
    np.testing.assert_allclose(
        otexact.emd(A, 7 * B, M, check_marginals=False), ot.emd(A, B, M), atol=1e-15
    )


def test_dtype_follows_the_first_given_input():
    single = np.float32
    assert otexact.emd(A.astype(single), B, M).dtype == single
    assert otexact.emd(A, B, M.astype(single)).dtype == np.float64
    assert otexact.emd([], [], M.astype(single)).dtype == single
    assert otexact.unif(3, type_as=M.astype(single)).dtype == single


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("options", [{}, {"maximize": True}])
def test_inputs_are_neither_changed_nor_copied(dtype, options):
    cost, (a, b) = planar(3000).astype(dtype), weights(3000, empty=0.05)
    before = cost.copy(), a.copy(), b.copy()
    otexact.emd2(a, b, cost, **options)
    tracemalloc.start()
    otexact.emd2(a, b, cost, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < cost.nbytes / 2
    assert all((x == y).all() for x, y in zip(before, (cost, a, b), strict=True))


@pytest.mark.parametrize(
    "metric", ["sqeuclidean", "euclidean", "cityblock", "cosine", "minkowski", "chebyshev"]
)
@pytest.mark.parametrize("axes", [2, 30])
def test_dist(metric, axes, rng):
    x, y = rng.normal(size=(9, axes)), rng.normal(size=(7, axes))
    np.testing.assert_allclose(
        otexact.dist(x, y, metric, p=3), ot.dist(x, y, metric, p=3), rtol=1e-10
    )


def test_dist_weighs_coordinates():
    assert otexact.dist([[0, 0]], [[1, 2]], w=[3, 1]).item() == 7


def test_result_matches_pots_and_survives_pickle():
    ours, theirs = pickle.loads(pickle.dumps(otexact.solve(M, A, B))), ot.solve(M, A, B)
    for name in (
        "value",
        "value_linear",
        "plan",
        "potential_a",
        "potential_b",
        "marginal_a",
        "marginal_b",
    ):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-11)
    np.testing.assert_array_equal(ours.sparse_plan.toarray(), ours.plan)
    assert ours.status == theirs.status


def test_errors_survive_pickle():
    error = pickle.loads(pickle.dumps(otexact.InfeasibleError([2, 1], [0], 0.5, item=4)))
    assert (error.sources.tolist(), error.shortfall) == ([1, 2], 0.5) and "item 4" in str(error)


def test_verify_accepts_the_optimum_and_nothing_else():
    result = otexact.solve(M, A, B)
    assert otexact.verify(result, M, A, B) and otexact.verify(ot.solve(M, A, B), M, A, B)
    cheaper = np.where(result.plan > 0, M, M - 0.5)
    assert otexact.verify(result, cheaper, A, B).dual_violation > 0.1
    assert otexact.verify(result, M, A[::-1], B).marginal_error > 1e-3
    assert otexact.verify(result, M + 1, A, B).gap == pytest.approx(1)
    for wrong in (
        (cheaper, A, B),
        (M, A[::-1], B),
        (M + 1, A, B),
        (np.where(result.plan > 0, np.inf, M), A, B),
    ):
        assert not otexact.verify(result, *wrong)
    result.value *= 1.001
    assert not otexact.verify(result, M, A, B)
