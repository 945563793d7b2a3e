"""W1 between the same bins, where the mass that both sides share stays put."""

import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_optimal, highs_value, pixel_cost, pot_value, weights
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

import otexact
from otexact import routes


@given(
    st.integers(0, 10**6),
    st.sampled_from(["euclidean", "cityblock"]),
    st.sampled_from([1, 0.5]),
    st.sampled_from(["real", "counts", "equal"]),
    st.booleans(),
)
def test_the_proof_is_of_the_whole_problem(seed, metric, p, kind, is_batched):
    rng = np.random.default_rng(seed)
    points, (a, b) = rng.normal(size=(25, 3)), weights(25, seed=seed, empty=0.3)
    if kind == "counts":
        a, b = 1.0 * rng.multinomial(60, a, 2)
    b = a if kind == "equal" else b
    with routes.switched({"batching": is_batched and kind != "equal"}):
        result = otexact.solve(otexact.PointCost(points, metric, p), a, b)
    assert result.log["route"].startswith("cancelling")
    assert_optimal(result, cdist(points, points, metric) ** p, a, b)
    assert (result.plan.diagonal() >= np.minimum(a, b) * (1 - 1e-14)).all()


@given(
    st.integers(0, 10**6),
    st.sampled_from([0.05, 0.7, 0.95, "min"]),
    st.sampled_from([1, 1.5, 40]),
    st.sampled_from([None, 2]),
)
def test_a_partial_transport_cancels_too(seed, share, ratio, max_iter):
    rng, M = np.random.default_rng(seed), pixel_cost((5, 6), "euclidean")
    a, b = (1.0 * rng.multinomial(100, side) for side in weights(30, seed=seed, empty=0.2))
    b, mass = ratio * b, 100.0 if share == "min" else 100 * share
    options = {"mass": share if share == "min" else mass, "max_iter": max_iter}
    with routes.without("batching"), warnings.catch_warnings(action="ignore"):
        result = otexact.solve(otexact.GridCost((5, 6), "euclidean"), a, b, **options)
    assert result.log["route"].startswith("cancelling")
    plan, best = result.plan, highs_value(a, b, M, mass)
    assert (plan.sum(axis=1) <= a + 1e-12).all() and (plan.sum(axis=0) <= b + 1e-12).all()
    np.testing.assert_allclose([plan.sum(), (plan * M).sum()], [mass, result.value], rtol=1e-12)
    assert result.lower_bound <= best + 1e-9
    if result.status == "Converged":
        assert result.value == pytest.approx(best, abs=1e-9) and otexact.verify(result, M, a, b)


def test_a_euclidean_grid_starts_from_its_coarser_plan():
    a, b = weights(48 * 48, empty=0.1)
    result = otexact.solve_grid(a.reshape(48, 48), b.reshape(48, 48), "euclidean")
    assert result.log["route"] == "cancelling > levels"
    assert_optimal(result, pixel_cost((48, 48), "euclidean"), a, b)


@pytest.mark.parametrize("is_batched", [False, True])
def test_the_gradient_is_that_of_the_whole_problem(is_batched):
    grid, sides = otexact.GridCost((5, 6), "euclidean"), weights(30, empty=0.3)
    even = np.flatnonzero(sides[0] * sides[1])[:2]
    sides[1][even] = sides[0][even[0]], sides[1][even].sum() - sides[0][even[0]]
    assert sides[1].min() == 0

    def solve():
        a, b = (torch.tensor(side, requires_grad=True) for side in sides)
        with routes.switched({"batching": is_batched}):
            result = otexact.solve(grid, a, b)
        assert result.log["route"].startswith("cancelling")
        return [x.numpy() for x in torch.autograd.grad(result.value, (a, b))]

    (u, v), M = solve(), pixel_cost((5, 6), "euclidean")
    (a, b), slacks = sides, M - u[:, None] - v
    slacks -= slacks[np.ix_(a > 0, b > 0)].min()
    # Each gradient is the c-transform of the other's, and the plan's arcs are tight.
    np.testing.assert_allclose(slacks[:, b > 0].min(axis=1), 0, atol=1e-13)
    np.testing.assert_allclose(slacks[a > 0].min(axis=0), 0, atol=1e-13)
    assert abs((otexact.emd(a, b, M) * slacks).sum()) < 1e-13


@pytest.mark.parametrize("kind", ["grid", "points"])
def test_sparse_rows_give_the_same_distances(kind, rng):
    X = rng.integers(1, 4, (12, 400)) * (rng.random((12, 400)) < np.linspace(0.3, 0, 400) ** 2)
    X[1], M = X[0], pixel_cost((20, 20), "euclidean")
    pixels = np.argwhere(np.ones((20, 20)))
    ground = (otexact.GridCost((20, 20), "euclidean"), otexact.PointCost(pixels, "euclidean"))
    found = otexact.pairwise_wasserstein(csr_array(X), ground=ground[kind == "points"], p=1)
    expected = [[pot_value(x / x.sum(), y / y.sum(), M) for y in X] for x in X]
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("cost", "options"),
    [
        (otexact.PointCost(np.eye(6) + 1, "euclidean", 1.5), {}),
        (otexact.PointCost(np.eye(6) + 1, "cosine"), {}),
        (otexact.GridCost((2, 3), "euclidean", target_spacing=2), {}),
        (otexact.GridCost((2, 3), "euclidean"), {"maximize": True}),
    ],
)
def test_nothing_is_cancelled_where_that_could_be_wrong(cost, options):
    for is_batched in (False, True):
        with routes.switched({"batching": is_batched}):
            assert "cancelling" not in otexact.solve(cost, *weights(6), **options).log["route"]
