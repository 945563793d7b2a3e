"""Gradients at the edges: other devices and precisions, unchecked totals, higher orders."""

import copy
import os
import pickle
import threading

import numpy as np
import pytest
import torch
from device import Device, Remote
from torch.autograd import gradcheck, gradgradcheck

import otexact
from otexact.torch import WassersteinLoss, pair_minibatch


def random(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape), requires_grad=True)


X, Y, A, B = random(5, 2), random(6, 2, seed=1), random(5, seed=2), random(6, seed=3)
CALLS = {
    "emd2": lambda x, y, a, b, **k: otexact.emd2(a, b, otexact.dist(x, y), **k),
    "targets": lambda x, y, a, b, **k: sum(otexact.emd2(a, torch.stack((b, b), 1), x @ y.T, **k)),
    "maximize": lambda x, y, a, b, **k: otexact.solve(x @ y.T, a, b, maximize=True, **k).value,
    "sample": lambda x, y, a, b, **k: otexact.solve_sample(x, y, a, b, **k).value,
    "lazy": lambda x, y, a, b, **k: otexact.emd2_lazy(x, y, a, b, return_matrix=False, **k),
    "batch": lambda x, y, a, b, **k: (
        otexact.solve_batch([x @ y.T, -x @ y.T], a=a, b=[b, b], **k).value
    ),
    "clouds": lambda x, y, a, b, **k: (
        otexact.solve_sample_batch(torch.stack((x, -x)), y, a=a, b=b, **k).value
    ),
    "emd_1d": lambda x, y, a, b, **k: otexact.emd_1d(x[:, 0], y[:, 0], a, b, log=True, **k)[1][
        "cost"
    ],
}
ALL_CALLS = CALLS | {
    "wasserstein_1d": lambda x, y, a, b: otexact.wasserstein_1d(x, y, a, b, p=2),
    "loss": lambda x, y, a, b: WassersteinLoss()(x, y, a, b),
    "ragged root": lambda x, y, a, b: WassersteinLoss(root=True)([x, y], [y, x], [a, None], [b, a]),
    "ground": lambda x, y, a, b: WassersteinLoss(x @ y.T)(a, b),
}
each_call = pytest.mark.parametrize("call", ALL_CALLS.values(), ids=ALL_CALLS)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize("total", [3.0, 1.0])
def test_unchecked_totals(call, total):
    a, b = (z.detach().softmax(0) for z in (A, B))
    inputs = a.requires_grad_(), (total * b).requires_grad_()

    def value(a, b):
        return call(X.detach(), Y.detach(), a, b, check_marginals=False)

    assert gradcheck(value, inputs) and gradgradcheck(value, inputs)


@each_call
def test_second_derivatives_are_right_or_refused(call):
    def value(x, a):
        return call(x, Y.detach(), a.softmax(0), B.detach().softmax(0)).sum()

    assert gradgradcheck(lambda x: value(x, A), X) and gradgradcheck(lambda a: value(X, a), A)
    hessians = (
        torch.func.hessian(value)(X.detach(), A),
        torch.func.jacrev(torch.func.jacfwd(value))(X.detach(), A),
        torch.autograd.functional.hessian(lambda x: value(x, A), X),
    )
    torch.testing.assert_close(hessians[:2], hessians[1:])
    for mixed in (
        lambda: gradgradcheck(value, (X, A)),
        lambda: torch.func.jacfwd(torch.func.jacrev(value, 0), 1)(X.detach(), A.detach()),
        lambda: torch.func.jacrev(torch.func.jacfwd(value, 1), 0)(X.detach(), A.detach()),
    ):
        with pytest.raises(otexact.InvalidInputError, match="second derivative"):
            mixed()


def test_detach_detaches_where_pot_does():
    M = X @ Y.T
    assert not otexact.solve_batch(M[None], grad="detach").value.requires_grad
    assert not otexact.solve_batch([M], a=[A.softmax(0)], grad="detach")[0].value.requires_grad
    assert not otexact.solve_sample_batch(X[None], Y[None], grad="detach").value.requires_grad
    assert otexact.solve_batch(M[None], grad="envelope")[0].value.requires_grad
    assert otexact.solve(M, grad="detach").value.requires_grad
    with pytest.raises(otexact.InvalidInputError, match="grad must"):
        otexact.solve_batch(M[None], grad="detatch")


def test_a_copy_of_a_compiled_loss_is_independent():
    loss = WassersteinLoss()
    loss.compile(backend="eager")
    expected = loss(X, Y)
    for twin in (copy.deepcopy(loss), pickle.loads(pickle.dumps(loss))):
        twin.root = True
        torch.testing.assert_close((twin(X, Y) ** 2, loss(X, Y)), (expected, expected))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize(
    "call",
    [
        WassersteinLoss(),
        lambda x, y: otexact.dist(x, y).min(1).values.mean(),
        lambda x, y: otexact.solve_sample(x, y).value,
        lambda x, y: otexact.solve_sample_batch(x[None], y[None]).value,
        lambda x, y: otexact.wasserstein_1d(99 * x, y, p=2),
    ],
)
def test_autocast_gives_float32(call, dtype):
    x, y = ((5 * random(8, 3072, seed=k)).detach().to(dtype) for k in range(2))
    with torch.autocast("cpu", dtype):
        value = call(x.requires_grad_(), y)
    torch.testing.assert_close(value, call(x.float(), y.float()), rtol=2e-2, atol=0)
    assert torch.autograd.grad(value.mean(), x)[0].isfinite().all()


def with_gradients(call, *inputs):
    value = call(*inputs)
    return value, *torch.autograd.grad(value.sum(), inputs)


@each_call
def test_the_default_device_is_not_used(call):
    inputs = X, Y, A.softmax(0), B.softmax(0)
    expected = with_gradients(call, *inputs)
    with torch.device("meta"):
        found = with_gradients(call, *inputs)
    torch.testing.assert_close(found, expected)


def test_plans_and_pairs_ignore_the_default_device():
    with torch.device("meta"):
        result = otexact.solve((X @ Y.T).to_sparse())
        found = result.plan, result.sparse_plan, result.potential_a, pair_minibatch(X, Y[:5])[1]
    assert all(x.is_cpu for x in found)


@each_call
def test_a_device_without_float64(call):
    inputs = [x.detach().float().requires_grad_() for x in (X, Y, A.softmax(0), B.softmax(0))]
    expected = with_gradients(call, *inputs)
    with Device(), torch.autograd.set_multithreading_enabled(False):
        found = with_gradients(call, *(Remote(x.detach()).requires_grad_() for x in inputs))
    torch.testing.assert_close([x.held for x in found], list(expected))


@pytest.mark.parametrize(
    "call",
    [
        lambda xs: WassersteinLoss(n_jobs=2)(xs, torch.zeros(300, 300)),
        lambda xs: otexact.solve_batch(xs, n_jobs=2),
        lambda xs: otexact.solve_sample_batch(xs, torch.zeros(300, 300), n_jobs=2),
    ],
)
def test_a_batch_is_copied_once_by_the_caller(call):
    with Device() as device:
        call([Remote(random(300, 300, seed=k).detach().float()).requires_grad_() for k in range(4)])
    large = [download for download in device.downloads if download[1] > 10**5]
    assert large == [(threading.get_ident(), 4 * 90000)] * 4


@pytest.mark.parametrize("metric", ["sqeuclidean", "cosine", "correlation", "cityblock", "hamming"])
def test_dist_under_vmap(metric):
    xs, others = random(3, 5, 4), random(2, 4, seed=1).detach()

    def distances(x):
        return otexact.dist(x, others, metric)

    mapped = torch.vmap(distances)(xs.detach())
    torch.testing.assert_close(mapped, torch.stack([distances(x) for x in xs.detach()]))
    if metric != "hamming":
        assert gradcheck(torch.vmap(distances), xs)


def test_other_functions_say_what_to_use_in_place_of_vmap():
    with pytest.raises(otexact.InvalidInputError, match="solve_batch"):
        torch.vmap(lambda M: otexact.emd2([], [], M))(random(2, 3, 3))


def test_correlation_and_infinite_norms_have_gradients():
    x, y, w = random(4, 5), random(3, 5, seed=1), random(5, seed=2).exp()
    assert gradcheck(lambda x, y, w: otexact.dist(x, y, "correlation", w=w), (x, y, w))
    assert gradcheck(lambda x, y: otexact.solve_sample(x, y, metric="correlation").value, (x, y))
    values = [
        otexact.solve_sample(x, y, metric=name, p=p).value
        for name, p in [("minkowski", np.inf), ("chebyshev", None)]
    ]
    torch.testing.assert_close(*((z, *torch.autograd.grad(z, x)) for z in values))


@pytest.mark.parametrize(
    "call",
    [
        WassersteinLoss(reduction="none"),
        lambda x, y: otexact.solve_sample_batch(x, y).value,
        lambda x, y: torch.as_tensor(otexact.pairwise_wasserstein(x, y)),
    ],
)
def test_a_nested_tensor_is_a_list_of_clouds(call, rng):
    x, y = ([torch.tensor(rng.random((n, 2))) for n in sizes] for sizes in ((3, 5), (4, 2)))
    nested = (torch.nested.as_nested_tensor(clouds, layout=torch.jagged) for clouds in (x, y))
    torch.testing.assert_close(call(*nested), call(x, y))


def test_the_gradient_reaches_a_nested_tensor(rng):
    x = [torch.tensor(rng.random((n, 2)), requires_grad=True) for n in (3, 5)]
    y, loss = torch.tensor(rng.random((4, 2))), WassersteinLoss()
    nested = torch.nested.as_nested_tensor(x, layout=torch.jagged)
    expected = torch.autograd.grad(loss(x, y), x)
    torch.testing.assert_close(torch.autograd.grad(loss(nested, y), x), expected)


@pytest.mark.skipif(os.cpu_count() < 2, reason="one core has no threads to count")
@pytest.mark.parametrize(("keywords", "has_threads"), [("", False), ("n_jobs=2", True)])
def test_the_default_threads_follow_torch(keywords, has_threads, run_python):
    script = f"""
        import threading, torch, otexact.torch
        threading.setprofile(lambda *_: seen.add(threading.get_ident()))
        seen, (x, y) = set(), torch.rand(2, 16, 200, 2)
        otexact.torch.WassersteinLoss({keywords})(x, y)
        otexact.solve_sample_batch(x, y, {keywords})
        print(bool(seen))
    """
    assert run_python(script, OMP_NUM_THREADS="1").split() == [str(has_threads)]
