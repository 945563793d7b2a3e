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
