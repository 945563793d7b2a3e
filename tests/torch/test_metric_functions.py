"""A metric that is a function, between clouds of tensors."""

import numpy as np
import pytest
import scipy.spatial.distance
import torch

import otexact
from otexact.torch import pair_minibatch

X, Y = torch.randn(2, 7, 3, generator=torch.Generator().manual_seed(0))
IN_TORCH = {
    "torch.dist": torch.dist,
    "methods": lambda p, q: (p - q).square().sum().sqrt(),
    "one entry": lambda p, q: torch.cdist(p[None], q[None]),
    "a branch": lambda p, q: torch.dist(p, q) if p[0] < q[0] else torch.dist(q, p),
    "float32 tensors of its own": lambda p, q: (torch.eye(3) @ (p - q)).norm(),
}
WITHOUT_GRADIENT = {
    "SciPy's": scipy.spatial.distance.euclidean,
    "numpy": lambda p, q: np.sqrt(((p - q).astype(float) ** 2).sum()),
    "a float": lambda p, q: torch.dist(p, q).item(),
}
DIFFERENTIABLE = {
    "dist": lambda x, metric: otexact.dist(x, Y, metric).sum(),
    "solve_sample": lambda x, metric: otexact.solve_sample(x, Y, metric=metric, p=3).value,
    "batch": lambda x, metric: otexact.solve_sample_batch([x, x[:2]], Y, metric=metric).value.sum(),
}
CALLS = DIFFERENTIABLE | {
    "pairing": lambda x, metric: pair_minibatch(x, Y, metric=metric)[1],
    "groups": lambda x, metric: pair_minibatch(x, Y, metric=metric, groups=[x[:, 0] > 0] * 2)[1],
    "pairwise": lambda x, metric: otexact.pairwise_wasserstein([x, Y], metric=metric),
    "verify": lambda x, metric: (
        otexact.verify_sample(
            otexact.solve_sample(x, Y, metric="euclidean"), x, Y, metric=metric, rtol=1e-6
        ).ok
    ),
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize("name", [*IN_TORCH, *WITHOUT_GRADIENT])
def test_values(call, name):
    metric = (IN_TORCH | WITHOUT_GRADIENT)[name]
    np.testing.assert_allclose(call(X, metric), call(X, "euclidean"), rtol=1e-5)


@pytest.mark.parametrize("call", DIFFERENTIABLE.values(), ids=DIFFERENTIABLE)
def test_gradients_are_right_or_refused(call):
    x = X.clone().requires_grad_()
    expected = torch.autograd.grad(call(x, "euclidean"), x)
    for metric in IN_TORCH.values():
        torch.testing.assert_close(torch.autograd.grad(call(x, metric), x), expected)
    torch.testing.assert_close(torch.func.grad(call)(X, torch.dist), expected[0])
    for metric in WITHOUT_GRADIENT.values():
        with pytest.raises(otexact.InvalidInputError, match="no gradient"):
            call(x, metric)


@pytest.mark.parametrize("call", DIFFERENTIABLE.values(), ids=DIFFERENTIABLE)
def test_a_learnt_metric_gets_its_gradient(call):
    scale = torch.tensor(2.0, requires_grad=True)
    value = call(X, lambda p, q: scale * torch.dist(p, q))
    degree = torch.log2(value / call(X, "euclidean"))
    torch.testing.assert_close(torch.autograd.grad(value, scale)[0], degree * value / scale)


def test_it_is_not_called_for_each_pair():
    calls, x = [], torch.randn(200, 2, requires_grad=True)

    def metric(p, q):
        calls.append(1)
        return torch.dist(p, q)

    otexact.solve_sample(x, x.detach() + 1, metric=metric).value.backward()
    assert len(calls) < 10


def test_a_function_that_fails_is_quoted():
    with pytest.raises(otexact.InvalidInputError, match="fails on tensors .*size"):
        otexact.dist(X, Y, lambda p, q: torch.dist(p, q[:2]))
