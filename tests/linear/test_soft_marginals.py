"""Transport under KL and L2 penalties."""

import pickle
from contextlib import nullcontext

import jax
import numpy as np
import ot
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_soft_optimal, pixel_cost, planar, soft_value, weights
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist
from stress import as_if_large

import otexact
from otexact import InfeasibleError, InvalidInputError, verify
from otexact.torch import WassersteinLoss

KINDS = pytest.mark.parametrize("kind", ["KL", "L2"])
ENGINES = pytest.mark.parametrize("engine", [nullcontext, as_if_large])


def soft(prices, kind="KL", **options):
    return {"unbalanced": prices, "unbalanced_type": kind, **options}


def solve_and_check(M, a, b, options, cost=None):
    result = otexact.solve(M if cost is None else cost, a, b, **options)
    assert_soft_optimal(result, M, a, b, options)
    assert verify(result, M, a, b) and result.lower_bound == result.value
    return result


@settings(max_examples=300)
@given(
    st.integers(0, 10**6),
    st.tuples(*[st.sampled_from([1e-6, 0.05, 1, 40, 1e6, 1e12])] * 2),
    st.sampled_from(["KL", "L2"]),
    st.sampled_from(["real", "ties", "holes", "sparse", "negative", "held"]),
    st.sampled_from([nullcontext, as_if_large]),
)
def test_the_gap_closes(seed, prices, kind, form, engine):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 12, 2)
    M, (a, b), cost = rng.random((m, n)), weights(m, n, seed, empty=0.3), None
    if form == "ties":
        M, a, b = np.round(2 * M), np.ones(m), np.ones(n)
    if form in ("holes", "sparse"):
        M[rng.random((m, n)) < 0.5] = np.inf
    if form == "sparse":
        cost = scipy.sparse.coo_array((M[np.inf > M], np.nonzero(np.inf > M)), (m, n))
    if form == "negative":
        M -= min(10 * sum(prices), 1)
    if form == "held":
        prices = (np.inf, prices[0])[:: rng.choice([1, -1])]
    with engine():
        solve_and_check(M, a, b * rng.choice([0.5, 1, 2]), soft(prices, kind), cost)


def test_one_arc_by_hand():
    result = otexact.solve([[3.0]], [4.0], [9.0], unbalanced=1.5)
    assert result.plan.item() == pytest.approx(6 / np.e, rel=1e-14)
    assert result.value == pytest.approx(1.5 * (13 - 12 / np.e), rel=1e-14)
    result = otexact.solve([[3.0]], [4.0], [9.0], **soft((1, 2), "l2"))
    assert (result.plan.item(), result.value_linear) == pytest.approx((19 / 3, 19), rel=1e-14)


@KINDS
@pytest.mark.parametrize("prices", [0.01, (1, 50), 1e12, (np.inf, 0.2)])
@pytest.mark.parametrize("n", [100, 1300])
def test_matrices(n, prices, kind):
    M, prices = planar(n, n + 7), np.multiply(prices, n if kind == "L2" else 1)
    result = solve_and_check(M, np.full(n, 1 / n), np.full(n + 7, 1 / (n + 7)), soft(prices, kind))
    assert result.n_iter < 50


@KINDS
@pytest.mark.parametrize("axes", [1, 2, 20])
def test_clouds_without_a_matrix(kind, axes, rng):
    x, y = rng.normal(size=(2, 1300, axes)) / axes**0.5
    (a, b), options = weights(1300, empty=0.1), soft(0.5 if kind == "KL" else 500, kind)
    result = otexact.solve_sample(x, y + 0.1, a, 1.2 * b, lazy=True, **options)
    assert_soft_optimal(result, cdist(x, y + 0.1, "sqeuclidean"), a, 1.2 * b, options)
    assert otexact.verify_sample(result, x, y + 0.1, a, 1.2 * b)


@KINDS
@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock", "euclidean"])
def test_grids(kind, metric):
    (a, b), options = weights(1200, empty=0.2), soft(20 if kind == "KL" else 2e4, kind)
    result = otexact.solve_grid(a.reshape(30, 40), 2 * b.reshape(30, 40), metric, **options)
    assert_soft_optimal(result, pixel_cost((30, 40), metric), a, 2 * b, options)


@KINDS
@pytest.mark.parametrize("directed", [False, True])
def test_graphs(kind, directed, rng):
    graph = scipy.sparse.csr_array(rng.random((700, 700)) * (rng.random((700, 700)) < 3 / 700))
    (a, b), options = weights(700, empty=0.3), soft(2 if kind == "KL" else 2000, kind)
    result = otexact.solve_graph(graph, a, b, directed=directed, **options)
    assert_soft_optimal(result, dijkstra(graph, directed), a, b, options)


@ENGINES
def test_masses_that_underflow_are_exact_zeros(engine):
    M = np.array([[0.0, 1e3], [1e3, 1e3], [1e3, 200]])
    with engine():
        result = solve_and_check(M, np.ones(3), np.ones(2), soft(0.5))
    np.testing.assert_allclose(result.plan, [[1, 0], [0, 0], [0, np.exp(-200)]], rtol=1e-12)


@ENGINES
def test_only_l2_fills_an_empty_bin(engine):
    M, a, b = np.array([[0.0, 5.0]]), np.ones(1), np.array([0.0, 1.0])
    with engine():
        assert solve_and_check(M, a, b, soft(1.0)).plan[0, 0] == 0
        assert solve_and_check(M, a, b, soft(1.0, "L2")).plan.tolist() == [[0.5, 0]]


@KINDS
@ENGINES
def test_a_node_without_arcs_loses_its_mass_unless_it_is_held(kind, engine):
    M, ones = np.array([[1.0, np.inf], [np.inf, np.inf]]), np.ones(2)
    with engine():
        assert solve_and_check(M, ones, ones, soft(2.0, kind)).marginal_a[1] == 0
        with pytest.raises(InfeasibleError) as caught:
            otexact.solve(M, ones, ones, **soft((np.inf, 2.0), kind))
        assert (caught.value.sources.tolist(), caught.value.shortfall) == ([1], 1)
        with pytest.raises(InfeasibleError):
            otexact.solve(M, ones, ones, **soft((2.0, np.inf), kind))


@KINDS
def test_high_prices_lead_to_the_balanced_plan(kind):
    M, (a, b) = planar(40), weights(40)
    balanced = otexact.solve(M, a, b)
    np.testing.assert_allclose(
        otexact.solve(M, a, b, **soft(1e12, kind)).plan, balanced.plan, atol=1e-10
    )
    assert otexact.solve(M, a, b, **soft(np.inf, kind)).value == balanced.value


@KINDS
@pytest.mark.parametrize("prices", [(300.0, 500.0), (np.inf, 500.0)])
@pytest.mark.parametrize("cap", [{"max_iter": 1}, {"time_limit": 0}])
def test_a_stopped_solve_states_its_objective_and_a_bound(cap, prices, kind):
    M, (a, b), options = planar(1300), weights(1300), soft(prices, kind)
    with pytest.warns(UserWarning, match="numItermax"):
        result = otexact.solve(M, a, b, **options, **cap)
    assert result.value == pytest.approx(soft_value(result.plan, M, a, b, options)[0])
    assert result.lower_bound <= otexact.solve(M, a, b, **options).value <= result.value


@KINDS
def test_a_warm_start_from_the_optimum_takes_one_round(kind):
    M, (a, b), options = planar(1300), weights(1300), soft(5 if kind == "KL" else 5000, kind)
    cold = otexact.solve(M, a, b, **options)
    warm = solve_and_check(M, a, b, options | {"warm_start": cold})
    assert warm.n_iter == 1 < cold.n_iter


@KINDS
def test_verify_refuses_another_problem_and_survives_pickling(kind):
    M, (a, b) = planar(30), weights(30)
    result = pickle.loads(pickle.dumps(otexact.solve(M, a, 2 * b, **soft(8.0, kind))))
    assert verify(result, M, a, 2 * b) and result.value > result.value_linear
    assert not verify(result, M, a, b) and not verify(result, M / 2, a, 2 * b)
    cheaper = np.where(result.plan > 0, M, M / 2)
    assert not verify(result, cheaper, a, 2 * b)


@KINDS
def test_pots_iterations_approach_our_optimum(kind):
    M, (a, b) = planar(8), weights(8)
    keywords = soft((2.0, 9.0), kind, max_iter=20000, tol=1e-15, plan_init=np.outer(a, b), c=M)
    ours, theirs = (module.solve(M, a, b, **keywords) for module in (otexact, ot))
    assert theirs.value - 1e-6 < ours.value <= theirs.value + 1e-15
    np.testing.assert_allclose(ours.plan, theirs.plan, atol=1e-4)
    assert all(
        hasattr(ours, name) for name in set(dir(theirs)) - {"a_to_b", "b_to_a"} if name[0] != "_"
    )


@KINDS
def test_the_patch_takes_over_pots_unregularised_solvers(kind):
    M, (a, b) = planar(60), weights(60)
    ours, keywords = otexact.solve(M, a, b, **soft(30.0, kind)), {"div": kind.lower()}
    regularised = ot.unbalanced.mm_unbalanced(a, b, M, 30.0, reg=0.1, **keywords)
    with otexact.patch_pot():
        assert ot.solve(M, a, b, **soft(30.0, kind, max_iter=2)).value == ours.value
        plan, log = ot.unbalanced.mm_unbalanced(a, b, M, 30.0, log=True, **keywords)
        assert (plan == ours.plan).all() and log["total_cost"] == ours.value
        assert ot.unbalanced.mm_unbalanced2(a, b, M, 30.0, **keywords) == ours.value_linear
        assert (
            ot.unbalanced.mm_unbalanced(a, b, M, 30.0, reg=0.1, **keywords) == regularised
        ).all()
        assert ot.unbalanced.mm_unbalanced(a, b, M, (30.0, 0), **keywords).shape == M.shape
        M[0, 0] = np.nan
        with pytest.raises(InvalidInputError, match="NaN"):
            ot.unbalanced.mm_unbalanced(a, b, M, 30.0, **keywords)
        with pytest.raises(InvalidInputError, match="NaN"):
            ot.solve(M, a, b, **soft(30.0, kind))


@pytest.mark.parametrize(
    ("M", "options", "message"),
    [
        ([[1.0]], soft(0), "above 0 under KL"),
        ([[1.0]], soft((1, 0), "L2"), "above 0 under L2"),
        ([[1.0]], soft(-1), "at least 0"),
        ([[1.0]], soft(1e-250), "beyond 1e-200"),
        ([[1.0]], soft(1, method="iio"), "method='iio' cannot be combined"),
        ([[1.0]], soft(1, method="simplex", pivot="row"), "'pivot' cannot be combined"),
        ([[-1.0]], soft(1e-6), "mass overflows"),
        ([[np.nan]], soft(1), "NaN"),
    ],
)
def test_refusals(M, options, message):
    with pytest.raises(InvalidInputError, match=message):
        otexact.solve(M, **options)


def test_padding_is_left_out_under_kl_and_refused_under_l2(rng):
    (x, y), a = rng.normal(size=(2, 5, 2)), np.array([1.0, 1, 1, 1, 0])
    x[-1] = np.nan
    expected = otexact.solve_sample(x[:4], y, a[:4], unbalanced=2.0).value
    assert otexact.solve_sample(x, y, a, unbalanced=2.0).value == pytest.approx(expected)
    with pytest.raises(InvalidInputError, match="'L2' cannot be combined with padding"):
        otexact.solve_sample(x, y, a, **soft(2.0, "L2"))


def outputs(solve, kind, *inputs):
    *arrays, a, b, prices = inputs
    result = solve(*arrays, a=a, b=b, **soft(prices, kind))
    return result.value, result.value_linear, result.plan, *result.marginals


def differentiable_problems():
    rng = np.random.default_rng(3)
    a, b = rng.uniform(0.5, 1, (2, 4)), rng.uniform(0.5, 1, 5)
    x, y = rng.normal(size=(2, 4, 2)), rng.normal(size=(5, 2))
    yield otexact.solve, [rng.random((4, 5)), a[0], b, np.array([0.7, 2.0])]
    yield otexact.solve_sample_batch, [x, y, a, b, np.array(3.0)]


DIFFERENTIABLE = pytest.mark.parametrize(("solve", "arrays"), list(differentiable_problems()))


@KINDS
@DIFFERENTIABLE
def test_first_derivatives_in_torch(solve, arrays, kind):
    tensors = [torch.tensor(x, requires_grad=True) for x in arrays]
    assert all(x.requires_grad for x in outputs(solve, kind, *tensors))
    assert torch.autograd.gradcheck(
        lambda *x: outputs(solve, kind, *x), tensors, check_forward_ad=True, fast_mode=True
    )


@KINDS
@DIFFERENTIABLE
def test_first_derivatives_in_jax(solve, arrays, kind, rng):
    directions = [rng.normal(size=x.shape) for x in arrays]
    ahead, behind = (
        outputs(solve, kind, *(x + step * d for x, d in zip(arrays, directions, strict=True)))
        for step in (1e-6, -1e-6)
    )
    with jax.enable_x64():
        along = jax.jit(lambda x: jax.jvp(lambda *z: outputs(solve, kind, *z), x, directions)[1])
        for found, one, other in zip(along(arrays), ahead, behind, strict=True):
            np.testing.assert_allclose(found, (one - other) / 2e-6, atol=1e-7)


@KINDS
@pytest.mark.parametrize("prices", [(2.0, 3.0), (np.inf, 0.5), (0.5, np.inf)])
@pytest.mark.parametrize("library", ["torch", "jax"])
def test_the_derivative_by_an_empty_bin_is_one_sided(library, prices, kind):
    (a, b), M, step = weights(5, 6), planar(5, 6), 1e-7
    a[1] = b[2] = b[4] = 0.0

    def parts(a, b):
        result = otexact.solve(M, a, b, **soft(prices, kind))
        return result.plan, result.value_linear, result.marginal_b

    if library == "torch":
        found = torch.autograd.functional.jacobian(parts, (torch.tensor(a), torch.tensor(b)))
    else:
        with jax.enable_x64():
            found = jax.jit(jax.jacrev(parts, (0, 1)))(a, b)
    for side, at in (0, 1), (1, 2), (1, 4):
        moved = [a.copy(), b.copy()]
        moved[side][at] = step
        for by, ahead, here in zip(found, parts(*moved), parts(a, b), strict=True):
            np.testing.assert_allclose(
                by[side][..., at].tolist(), (ahead - here) / step, rtol=1e-4, atol=1e-5
            )
    assert abs(found[0][0][..., 1]).sum() > 0 or kind == "L2"


def test_padding_takes_no_part_in_the_plans_derivative(rng):
    x, y = torch.tensor(rng.normal(size=(2, 2, 5, 2)))
    a = torch.tensor([[1.0, 1, 0, 1, 0], [1, 1, 1, 1, 1]], dtype=x.dtype, requires_grad=True)
    x[0, -1] = np.nan
    results = otexact.solve_sample_batch(x.requires_grad_(), y, a=a, unbalanced=2.0)
    by_a, by_x = torch.autograd.grad(results[0].marginal_a.sum(), (a, x))
    assert by_a[0, 2] > 0 and by_a[0, -1] == 0 and by_x.isfinite().all()
    assert np.isfinite(results[0].barycentric_map()[:4].numpy()).all()


def test_the_plan_of_emd_and_a_held_marginal_have_derivatives():
    tensors = [torch.tensor(x, requires_grad=True) for x in (*weights(4, 5), planar(4, 5))]
    assert torch.autograd.gradcheck(lambda *x: otexact.emd(*x, unbalanced=(np.inf, 2.0)), tensors)
    plan = otexact.solve(tensors[2], unbalanced=2.0).sparse_plan
    assert torch.autograd.grad(plan.values().sum(), tensors[2])[0].abs().sum() > 0


@pytest.mark.parametrize(
    "value_of",
    [
        lambda x, y: otexact.solve_sample(x, y, unbalanced=2.0).value,
        WassersteinLoss(unbalanced=2.0),
    ],
)
def test_a_second_derivative_is_refused(value_of):
    x, y = torch.rand(3, 2, requires_grad=True), torch.rand(4, 2)
    (gradient,) = torch.autograd.grad(value_of(x, y), x, create_graph=True)
    with pytest.raises(InvalidInputError, match="second derivative"):
        gradient.sum().backward()
