"""Values under JAX's transforms, against torch's gradients and plain solves."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import torch
from reference import planar, weights

import otexact

M, (A, B) = planar(7, 9), weights(7, 9, empty=0.2)
X, Y = np.split(np.random.default_rng(0).normal(size=(16, 3)), [7])
C1, C2 = otexact.dist(X), otexact.dist(Y)
TV = {"unbalanced": (0.6, 1.0), "unbalanced_type": "TV"}
CALLS = {
    "emd2": (otexact.emd2, (A, B, M)),
    "emd2, rescaled": (partial(otexact.emd2, check_marginals=False), (2 * A, 3 * B, M)),
    "emd2 with a log": (lambda *x: otexact.emd2(*x, log=True)[0], (A, B, M)),
    "dist": (lambda x, y: otexact.emd2([], [], otexact.dist(x, y, "euclidean")), (X, Y)),
    "solve": (lambda *x: otexact.solve(*x).value, (M, A, B)),
    "forbidden arcs": (lambda *x: otexact.solve(*x).value, (np.where(M > 9, np.inf, M), A, B)),
    "partial": (lambda *x: otexact.solve(*x, mass=0.5).value, (M, A, B)),
    "maximize": (lambda *x: otexact.solve(*x, maximize=True).value, (M, A, B)),
    "penalties": (lambda *x: otexact.solve(*x, **TV).value, (M, A, 2 * B)),
    "grid": (lambda *x: otexact.solve(otexact.GridCost((3, 3)), *x).value, (B, B[::-1].copy())),
    "images": (lambda *x: otexact.solve_grid(*x, normalize=True).value, (M + 1, M[::-1] + 2)),
    "gromov": (otexact.gromov_wasserstein2, (C1, C2, A, B)),
    "fused": (lambda *x: otexact.solve_gromov(*x).value, (C1, C2, M, A, B)),
    "gromov clouds": (lambda *x: otexact.solve_gromov_sample(*x).value, (X, Y, A, B)),
    "barycenter": (
        lambda x, y: (otexact.lp.free_support_barycenter([x, y], [A, B], X[:3]) ** 2).sum(),
        (X, Y),
    ),
    **{
        metric: (lambda *x, m=metric: otexact.solve_sample(*x, metric=m, p=3).value, (X, Y, A, B))
        for metric in ("euclidean", "cityblock", "cosine", "minkowski", "chebyshev")
    },
}


@pytest.fixture(autouse=True)
def x64():
    with jax.enable_x64():
        yield


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_values_and_gradients_are_torchs(name, transform):
    call, arrays = CALLS[name]
    tensors = [torch.tensor(x, requires_grad=True) for x in arrays]
    expected = call(*tensors)
    value, gradients = transform(jax.value_and_grad(call, range(len(arrays))))(*arrays)
    assert float(value) == pytest.approx(expected.item(), rel=1e-13)
    for ours, theirs in zip(gradients, torch.autograd.grad(expected, tensors), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-12)


def test_vmap_of_a_gradient_in_float32(rng):
    xs = rng.normal(size=(5, 7, 3)).astype(np.float32)
    loss = jax.value_and_grad(lambda x: otexact.solve_sample(x, Y.astype(np.float32)).value)
    values, gradients = jax.jit(jax.vmap(loss))(xs)
    assert values.dtype == jnp.float32
    for x, value, gradient in zip(xs, values, gradients, strict=True):
        plain = otexact.solve_sample(x.astype(float), Y)
        assert float(value) == pytest.approx(plain.value, rel=1e-6)
        np.testing.assert_allclose(gradient, 2 * (x - plain.barycentric_map()) / 7, atol=1e-6)


def test_a_result_leaves_jit():
    result, plain = jax.jit(otexact.solve)(M, A, B), otexact.solve(M, A, B)
    np.testing.assert_array_equal(result.plan, plain.plan)
    np.testing.assert_array_equal(result.potentials[1], plain.potential_b)


def test_coincident_points_have_a_finite_gradient():
    gradient = jax.grad(lambda x: otexact.solve_sample(x, x + 0, metric="euclidean").value)(X)
    assert not np.asarray(gradient).any()


def test_bad_shapes_fail_while_tracing_and_bad_values_while_running():
    with pytest.raises(otexact.InvalidInputError, match=r"a must have shape \(7,\)"):
        jax.jit(otexact.emd2)(B, B, M)
    with pytest.raises(Exception, match="M holds NaN"):
        jax.jit(otexact.emd2)(A, B, M * np.nan).block_until_ready()


def test_plans_and_pairs_under_jit_and_vmap():
    stack = np.stack([M, M[::-1]])
    plans = jax.jit(jax.vmap(lambda M: otexact.emd(A, B, M)))(stack)
    np.testing.assert_array_equal(plans, [otexact.emd(A, B, M) for M in stack])
    pairs = jax.jit(jax.vmap(otexact.linear_sum_assignment))(stack)
    np.testing.assert_array_equal(pairs, otexact.linear_sum_assignment(stack))
    plans = jax.jit(jax.vmap(lambda C: otexact.gromov_wasserstein(C, C2)))(np.stack([C1, 2 * C1]))
    np.testing.assert_allclose(plans[0], otexact.gromov_wasserstein(C1, C2))


def test_second_derivatives_are_right_or_refused():
    def value(x, a):
        return otexact.solve_sample(x, Y, jax.nn.softmax(a), B).value

    expected = 2 * np.diag(jax.nn.softmax(A).repeat(3))
    np.testing.assert_allclose(jax.hessian(value)(X, A).reshape(21, 21), expected, atol=1e-12)
    with pytest.raises(otexact.InvalidInputError, match="second derivative"):
        jax.jacfwd(jax.grad(value, 0), 1)(X, A)


def test_a_compiled_function_keeps_the_constants_that_it_was_traced_with():
    target = np.array([[1.0]])
    loss = jax.jit(jax.value_and_grad(lambda x: otexact.solve_sample(x, target).value))
    first = loss(np.array([[3.0]]))
    target[:] = 10
    assert first == loss(np.array([[3.0]])) == (4, 4)


def test_half_precision_does_not_overflow():
    x, y = jnp.zeros((1, 1), jnp.float16), jnp.full((1, 1), 300, jnp.float16)
    assert jax.jit(otexact.solve_sample)(x, y).value == otexact.solve_sample(x, y).value == 90000


def test_a_gradient_without_jit_compiles_nothing_after_its_first_call(caplog):
    gradient = jax.grad(lambda M: otexact.emd2(A, B, M))
    gradient(M)
    with jax.log_compiles():
        gradient(2 * M)
        assert not caplog.records
        gradient_of_new_shape = jax.grad(lambda M: otexact.emd2([], [], M))
        gradient_of_new_shape(np.ones((13, 17)))
        assert caplog.records


@pytest.mark.slow
def test_a_gradient_by_a_cost_that_devices_share(run_python):
    script = """
        import jax, jax.numpy as jnp, otexact
        from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
        M, a = jnp.array([[0.0, 1], [1, 0]]), jnp.array([1.0, 0])
        for kind in (AxisType.Auto, AxisType.Explicit):
            mesh = jax.make_mesh((2,), ("i",), axis_types=(kind,))
            @jax.shard_map(mesh=mesh, in_specs=(P(), P("i")), out_specs=P())
            def loss(M, b):
                return jax.lax.pmean(otexact.emd2(a, b[0], M), "i")
            with jax.set_mesh(mesh):
                b = jax.device_put(jnp.eye(2), NamedSharding(mesh, P("i")))
                print(jax.jit(jax.grad(loss))(M, b).tolist())
                batched = lambda M, b: otexact.solve_batch(M, a=a, b=b).value.mean()
                print(jax.jit(jax.grad(batched))(M, b).tolist())
    """
    printed = run_python(script, XLA_FLAGS="--xla_force_host_platform_device_count=2")
    assert printed.splitlines() == ["[[0.5, 0.5], [0.0, 0.0]]"] * 4


@pytest.mark.slow
def test_vmap_over_a_sharded_batch_needs_its_mesh(run_python):
    script = """
        import jax, numpy as np, otexact
        from jax.sharding import NamedSharding, PartitionSpec as P
        mesh = jax.make_mesh((2,), ("i",))
        x, y = np.split(np.random.default_rng(0).random((4, 11, 2), np.float32), [5], axis=1)
        sharded = jax.device_put(x, NamedSharding(mesh, P("i")))
        for call in (
            jax.grad(lambda x: otexact.solve_sample(x, y[0]).value),
            lambda x: otexact.lp.free_support_barycenter([x, y[0]], [None, None], y[1]),
        ):
            mapped = jax.jit(jax.vmap(call))
            expected = mapped(x)
            try:
                mapped(sharded)
            except otexact.InvalidInputError as error:
                print("jax.set_mesh" in str(error))
            with jax.set_mesh(mesh):
                found = mapped(sharded)
            print(np.allclose(found, expected))
    """
    printed = run_python(script, XLA_FLAGS="--xla_force_host_platform_device_count=2")
    assert printed.split() == ["True"] * 4


def test_a_result_from_jit_is_a_warm_start(rng):
    costs = rng.random((60, 70), np.float32)
    first = jax.jit(otexact.solve)(costs)
    warm = otexact.solve(costs, warm_start=first)
    assert warm.value == pytest.approx(float(first.value), rel=1e-6)
    assert warm.n_iter == otexact.solve(costs, potentials_init=first.potentials).n_iter
    assert warm.n_iter < otexact.solve(costs).n_iter


@pytest.mark.parametrize(
    ("metric", "x", "y"),
    [
        ("haversine", [0.85, 2.3], [0.850007, 2.30001]),  # 60 m apart
        ("haversine", [-0.3, 3.14159], [-0.300005, -3.141585]),
        ("cosine", [1.0, 2.0, 3.0], [1.0, 2.0001, 3.0]),
    ],
)
def test_close_points_have_their_gradient_in_float32(metric, x, y):
    x, y = np.float32([x]), np.float32([y])
    exact = torch.tensor(x, dtype=torch.float64, requires_grad=True)
    otexact.solve_sample(exact, y, metric=metric).value.backward()
    calls = [lambda x: otexact.solve_sample(x, y, metric=metric).value]
    if metric == "haversine":
        calls.append(lambda x: otexact.dist(x, y, metric).sum())
    with jax.enable_x64(False):
        for call in calls:
            error = np.asarray(jax.grad(call)(x)) - exact.grad.numpy()
            assert np.abs(error).max() < 1e-5 * exact.grad.abs().max()
