"""`verify` accepts every result of ours, and no plan that is infeasible or too dear."""

from fractions import Fraction
from types import SimpleNamespace

import numpy as np
import ot
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import pixel_cost, planar, weights
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import otexact
from otexact import verify

COSTS = {
    "uniform": lambda r, shape: r.random(shape),
    "signed": lambda r, shape: r.normal(size=shape),
    "ties": lambda r, shape: r.integers(-1, 2, shape) * 0.1,
    "free pairs": lambda r, shape: (0.3 + r.random(shape)) * (1 - np.eye(*shape)),
    "many orders": lambda r, shape: 10.0 ** r.uniform(-7, 7, shape),
    "huge arcs": lambda r, shape: np.where(r.random(shape) < 0.2, 1e15, r.random(shape)),
    "forbidden": lambda r, shape: np.where(np.eye(*shape, 1), np.inf, r.random(shape)),
}
kinds, seeds, sizes = st.sampled_from(list(COSTS)), st.integers(0, 10**6), st.integers(4, 30)
scales = st.sampled_from([1e-18, 1e-6, 1.0, 1e6, 1e18])
shifts = st.sampled_from([0.0, 1.0, -1e4, 1e9, 1e14, -1e30, 1e200])
thorough = settings(max_examples=400)


def claim(plan, M, u, v):
    used = plan != 0
    return SimpleNamespace(plan=plan, potentials=(u, v), value=plan[used] @ M[used])


@thorough
@given(
    kinds, seeds, sizes, sizes, scales, scales,
    st.sampled_from([np.float64, np.float32]),
    st.sampled_from([None, 0.0, 0.4]),
    st.sampled_from([{}, {"maximize": True}, {"mass": 0.3}, {"mass": 1e-8}, {"method": "iio"}]),
)  # fmt: skip
def test_every_result_of_ours_passes(kind, seed, m, n, scale, total, dtype, empty, options):
    M = (COSTS[kind](np.random.default_rng(seed), (m, n)) * scale).astype(dtype)
    a, b = (otexact.unif(m), otexact.unif(n)) if empty is None else weights(m, n, seed, empty)
    a, b = (a * total).astype(dtype), (b * total).astype(dtype)
    options = {name: x * total if name == "mass" else x for name, x in options.items()}
    try:
        result = otexact.solve(M, a, b, **options)
    except otexact.InfeasibleError:
        return
    assert verify(result, M, a, b)


@thorough
@given(kinds, seeds, sizes, scales, shifts)
def test_an_optimum_passes_however_its_potentials_are_shifted(kind, seed, n, scale, shift):
    M = COSTS[kind](np.random.default_rng(seed), (n, n)) * scale
    result = otexact.solve(M)
    u, v = result.potentials
    assert verify(claim(result.plan, M, u + shift * scale, v - shift * scale), M)


POTENTIALS = {
    "optimal": lambda r, u, v, tight: (u, v),
    "zero": lambda r, u, v, tight: (0 * u, 0 * v),
    "tight on the plan": lambda r, u, v, tight: (tight, 0 * v),
    "one huge": lambda r, u, v, tight: (u, v - 1e17 * np.abs(v).max() * (np.arange(len(v)) == 1)),
    "all huge": lambda r, u, v, tight: 1e17 * np.abs(u).max() * r.normal(size=(2, len(u))),
}


@thorough
@given(
    kinds, seeds, sizes, scales, shifts,
    st.sampled_from(list(POTENTIALS)),
    st.sampled_from([1.0, 1e-3, 1e-6, 1e-8]),
    st.sampled_from([1e-9, 1e-5]),
)  # fmt: skip
def test_no_potentials_pass_a_dearer_plan(kind, seed, n, scale, shift, potentials, share, rtol):
    rng = np.random.default_rng(seed)
    M = COSTS[kind](rng, (n, n)) * scale
    best, other = linear_sum_assignment(M)[1], rng.permutation(n)
    plan = ((1 - share) * np.eye(n)[best] + share * np.eye(n)[other]) / n
    tight = np.minimum(M[np.arange(n), other], 1e100)
    u, v = POTENTIALS[potentials](rng, *otexact.solve(M).potentials, tight)
    is_ok = verify(claim(plan, M, u + shift * scale, v - shift * scale), M, rtol=rtol).ok
    if np.isinf(M[plan > 0]).any():
        assert not is_ok
        return
    cost_of = [sum(map(Fraction, M[np.arange(n), order])) / n for order in (best, other)]
    excess, size = share * float(cost_of[1] - cost_of[0]), plan[plan > 0] @ np.abs(M[plan > 0])
    if excess > 1.01 * rtol * size + 1e-14 * scale:
        assert not is_ok
    if excess < 0.5 * rtol * size and potentials == "optimal":
        assert is_ok


@thorough
@given(kinds, seeds, sizes, scales, shifts, st.sampled_from(["less", "more", "moved", "negative"]))
def test_no_potentials_pass_an_infeasible_plan(kind, seed, n, scale, shift, fault):
    M = COSTS[kind](np.random.default_rng(seed), (n, n)) * scale
    result = otexact.solve(M)
    plan, (u, v), (j, k) = result.plan, result.potentials, result.permutation[:2]
    changes = {
        "less": [[-1, 0], [0, 0]],
        "more": [[1, 0], [0, 0]],
        "moved": [[-1, 1], [0, 0]],
        "negative": [[1, -1], [-1, 1]],
    }
    plan[:2, [j, k]] += 1e-8 * np.array(changes[fault])
    with np.errstate(invalid="ignore"):
        assert not verify(claim(plan, M, u + shift * scale, v - shift * scale), M)


def test_huge_potentials_hide_nothing():
    M = np.random.default_rng(0).random((50, 50))
    wrong = claim(np.eye(50) / 50, M, np.full(50, 1e14), np.full(50, -1e14))
    assert not verify(wrong, M) and verify(wrong, M).gap > 0.4


def test_many_small_marginal_errors_add_up():
    n = 100_000
    a, M = np.full(n, 1 / n, np.float32), scipy.sparse.eye_array(n) * 0.0
    empty = SimpleNamespace(plan=scipy.sparse.coo_array((n, n)), potentials=(0 * a, 0 * a), value=0)
    assert not verify(empty, M, a, a)


def test_wrong_potentials_fail_an_optimal_plan():
    M = planar(20)
    result = otexact.solve(M)
    u, v = result.potentials
    for shift in (0, 1e9):
        assert not verify(claim(result.plan, M, u + shift + 1e-3, v - shift), M)
        assert not verify(claim(result.plan, M, u + shift - 1e-3, v - shift), M)


@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock", "euclidean"])
@pytest.mark.parametrize("side", [12, 48])
def test_a_sparse_image_against_itself(metric, side, rng):
    A = rng.random((side, side)) * (rng.random((side, side)) < 0.3)
    result = otexact.solve_grid(A, A, metric, spacing=0.1)
    assert verify(result, otexact.GridCost(A.shape, metric, 0.1), A, A)
    assert verify(result, pixel_cost(A.shape, metric, 0.1), A.ravel(), A.ravel())


@pytest.mark.parametrize("n", [20, 500])
@pytest.mark.parametrize("axes", [1, 2])
@pytest.mark.parametrize("weight", [0, 1e-25])
def test_empty_or_light_bins_far_away(n, axes, weight, rng):
    (x, y), a = rng.random((2, n, axes)), np.r_[weight, np.ones(n - 1)]
    x[0], y[0] = 1e9, -1e9
    M = cdist(x, y, "sqeuclidean")
    assert verify(otexact.solve(M, a, a), M, a, a)
    assert verify(otexact.solve_sample(x, y, a, a), M, a, a)


@thorough
@given(seeds, st.sampled_from(["euclidean", "sqeuclidean"]))
def test_weights_over_thirty_orders_of_magnitude(seed, metric):
    rng, M = np.random.default_rng(seed), pixel_cost((2, 2, 2), metric)
    a, b = 10 ** rng.uniform(-30, 0, (2, 8))
    a[seed % 8] = b[seed % 8] = 1.0
    a, b = a / a.sum(), b / b.sum()
    assert verify(otexact.solve(M, a, b), M, a, b)


@pytest.mark.parametrize("axes", [2, 300])
@pytest.mark.parametrize(
    "form",
    [
        np.float32,
        *(
            lambda z, t=t: torch.tensor(z).to(t)
            for t in (torch.float32, torch.half, torch.bfloat16)
        ),
    ],
)
def test_a_narrow_cloud_against_its_own_matrix(axes, form, rng):
    x, y = map(form, rng.normal(size=(2, 200, axes)))
    M = otexact.dist(x, y)
    assert verify(otexact.solve_sample(x, y), M) and verify(otexact.solve(M), M)
    assert not verify(otexact.solve_sample(x, y[list(range(200))[::-1]]), M)


def test_pots_results_in_float32():
    M, a, b = (x.astype(np.float32) for x in (planar(40), *weights(40)))
    assert verify(ot.solve(M, a, b), M, a, b)


@pytest.mark.parametrize(
    "result",
    [
        None,
        otexact.solve(np.eye(3)),
        otexact.solve_batch(np.ones((2, 2, 2))),
        claim(np.eye(3), np.eye(3), *np.eye(2)),
    ],
)
def test_what_is_no_result_of_this_shape(result):
    with pytest.raises(otexact.InvalidInputError, match="^result "):
        verify(result, np.eye(2))


def test_a_light_sink_bears_the_rounding_of_its_own_huge_cost():
    """As when the matrix renders a high power of the distances that were solved."""
    M, a, b = np.array([[1.0, 1e20]]), [1.0], [1 - 1e-8, 1e-8]
    assert verify(otexact.solve(M, a, b), M * [1, 1 - 2e-14], a, b)
