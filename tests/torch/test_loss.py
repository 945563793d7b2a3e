import copy
import pickle

import numpy as np
import ot
import pytest
import torch
from reference import pixel_cost, planar, pot_value, weights
from torch.autograd import gradcheck

import otexact
from otexact.torch import WassersteinLoss, pair_minibatch


def random(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape), requires_grad=True)


def simplex(logits):
    return logits.flatten().softmax(0).reshape(logits.shape)


X, Y, A, B = random(6, 2), random(7, 2, seed=1), random(6, seed=2), random(7, seed=3)
CALLS = {
    "emd2": lambda x, y, a, b: otexact.emd2(a, b, otexact.dist(x, y)),
    "emd2, two targets": lambda x, y, a, b: torch.stack(
        otexact.emd2(a, torch.stack((b, b.flip(0)), 1), otexact.dist(x, y))
    ),
    "solve": lambda x, y, a, b: otexact.solve(otexact.dist(x, y, "euclidean"), a, b).value,
    "maximize": lambda x, y, a, b: (
        otexact.solve(otexact.dist(x, y, "cityblock"), a, b, maximize=True).value
    ),
    "sparse": lambda x, y, a, b: otexact.emd2(a, b, otexact.dist(x, y, "cosine").to_sparse()),
    "partial": lambda x, y, a, b: otexact.solve_sample(x, y, a * x[0, 0].exp(), b, mass=0.6).value,
    "mass=min": lambda x, y, a, b: (
        otexact.solve_sample(x, y, a * x[0, 0].exp(), b, mass="min").value
    ),
    "batch": lambda x, y, a, b: (
        otexact.solve_batch(torch.stack((x @ y.T, -x @ y.T)), a=a, b=b).value
    ),
    "lazy": lambda x, y, a, b: otexact.emd2_lazy(x, y, a, b, return_matrix=False),
    "emd2_1d": lambda x, y, a, b: otexact.emd2_1d(x[:, 0], y[:, 0], a, b),
    "wasserstein_1d": lambda x, y, a, b: otexact.wasserstein_1d(x, y, a, b, p=3),
    "grid": lambda x, y, a, b: otexact.solve_grid(x.exp(), y.exp(), normalize=True).value,
    "loss": lambda x, y, a, b: WassersteinLoss()(x, y, a, b),
    "root": lambda x, y, a, b: WassersteinLoss(p=3, root=True)(x, y, a, b),
    "p=500": lambda x, y, a, b: WassersteinLoss(p=500, root=True)(10 * x, 10 * y, a, b),
    "ragged": lambda x, y, a, b: WassersteinLoss(reduction="none")([x, y[:3]], [y, x], [a, None]),
    "histograms": lambda x, y, a, b: WassersteinLoss(x @ y.T, p=1)(torch.stack((a, a.flip(0))), b),
    **{
        f"sample, {name}": lambda x, y, a, b, metric=metric: (
            otexact.solve_sample(x, y, a, b, metric, p=1.5).value
        )
        for name, metric in [
            (m, m) for m in ("euclidean", "cityblock", "cosine", "minkowski", "chebyshev")
        ]
        + [("callable", lambda p, q: ((p - q) ** 4).sum())]
    },
}


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_gradcheck(call):
    assert gradcheck(lambda x, y, a, b: call(x, y, simplex(a), simplex(b)), (X, Y, A, B))


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_func_grad(call):
    def loss(x):
        return -3 * call(x, Y.detach(), simplex(A.detach()), simplex(B.detach())).sum()

    if call is CALLS["sparse"]:
        pytest.skip("torch.func has no sparse tensors")
    torch.testing.assert_close(
        torch.func.grad(loss)(X.detach()), torch.autograd.grad(loss(X), X)[0]
    )


def test_gradients_match_pot():
    inputs = [torch.tensor(x, requires_grad=True) for x in (*weights(8, 9), planar(8, 9))]
    ours, theirs = (torch.autograd.grad(module.emd2(*inputs), inputs) for module in (otexact, ot))
    torch.testing.assert_close(ours, theirs)


@pytest.mark.parametrize("cost", [torch.tensor(pixel_cost((4, 5))), otexact.GridCost((4, 5))])
def test_moving_mass_into_an_empty_bin(cost):
    (a, b), M = weights(20, empty=0.5), pixel_cost((4, 5))
    tracked = torch.tensor(a, requires_grad=True)
    otexact.emd2(tracked, b, cost).backward()
    for empty in np.flatnonzero(a == 0):
        step = 1e-7 * (np.eye(20)[empty] - np.eye(20)[0])
        difference = pot_value(a + step, b, M) - pot_value(a, b, M)
        assert tracked.grad.numpy() @ step == pytest.approx(difference, abs=1e-13)


def test_coincident_points_have_the_zero_subgradient():
    for loss in (
        otexact.solve_sample(X, X.detach(), metric="euclidean").value,
        otexact.emd2([], [], otexact.dist(X, X.detach(), "euclidean")),
        WassersteinLoss(root=True)(X, X.detach()),
    ):
        assert loss == 0 and not torch.autograd.grad(loss, X)[0].any()


def test_a_lazy_solve_has_the_dense_gradient_and_saves_no_matrix():
    x, y, sizes = random(800, 3), random(700, 3, seed=1), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: sizes.append(t.numel()) or t, lambda t: t
    ):
        lazy = otexact.solve_sample(x, y, lazy=True).value
    dense = otexact.emd2([], [], otexact.dist(x, y))
    torch.testing.assert_close(
        torch.autograd.grad(lazy, (x, y)), torch.autograd.grad(dense, (x, y))
    )
    assert max(sizes) <= 3 * 1500


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16, torch.int64])
def test_dtype_is_kept_but_never_an_integer(dtype):
    M, (a, b) = torch.tensor(10 * planar(5)).to(dtype), weights(5)
    kept = dtype if dtype.is_floating_point else torch.float64
    result = otexact.solve(M, a, b)
    assert {
        x.dtype for x in (result.value, result.plan, result.potential_a, otexact.emd(a, b, M))
    } == {kept}
    assert result.value.item() == pytest.approx(pot_value(a, b, M.double()), rel=1e-2)
    assert WassersteinLoss()(M, M + 1).dtype == kept


def test_half_precision_weights_balance():
    a, b = (simplex(random(50, seed=k)).bfloat16() for k in range(2))
    assert otexact.emd2(a, b, planar(50)).dtype == torch.bfloat16


@pytest.mark.filterwarnings("ignore:Sparse")
@pytest.mark.parametrize("layout", [torch.sparse_coo, torch.sparse_csr])
def test_a_sparse_tensor_gives_a_sparse_plan(layout):
    plan = otexact.emd([], [], torch.tensor(planar(6)).to_sparse(layout=layout))
    assert plan.is_sparse
    crossed = torch.tensor([[0.0, 3.0], [5.0, 0.0]])
    assert otexact.solve_batch([crossed, crossed.to_sparse(layout=layout)]).value.tolist() == [0, 4]
    np.testing.assert_allclose(plan.to_dense(), ot.emd([], [], planar(6)))


def test_additive_is_differentiable():
    M = torch.tensor(planar(9), requires_grad=True)
    result = otexact.solve(M, method="additive", delta=0.1)
    torch.testing.assert_close(torch.autograd.grad(result.value, M)[0], result.plan)


def test_reductions_and_images():
    grid, pred, target = (
        otexact.GridCost((4, 5)),
        random(3, 1, 20).softmax(2),
        random(3, 1, 20, seed=1).softmax(2),
    )
    each = WassersteinLoss(grid, root=True, reduction="none")(pred.reshape(3, 1, 4, 5), target)
    expected = [
        pot_value(p[0].detach(), t[0].detach(), pixel_cost((4, 5)))
        for p, t in zip(pred, target, strict=True)
    ]
    np.testing.assert_allclose(each.detach() ** 2, np.c_[expected])
    assert WassersteinLoss(grid, reduction="sum")(pred, target).item() == pytest.approx(
        sum(expected)
    )
    assert WassersteinLoss(grid)(pred, target).item() == pytest.approx(np.mean(expected))


@pytest.mark.parametrize(
    ("options", "inputs"),
    [
        ({"reduction": "max"}, (X, Y)),
        ({}, (random(2, 5, 2), random(3, 5, 2))),
        ({}, ([], [])),
        ({"ground": planar(6)}, (simplex(A), simplex(B))),
        ({"ground": planar(6)}, (simplex(A), 2 * simplex(A))),
    ],
)
def test_bad_losses(options, inputs):
    with pytest.raises(otexact.InvalidInputError):
        WassersteinLoss(**options)(*inputs)


def test_warm_start_changes_no_value():
    warm, cold = WassersteinLoss(warm_start=True), WassersteinLoss()
    for n, shift in ((400, 0), (400, 1e-3), (380, 0), (420, 0)):
        x, y = random(2, n, 2) + shift, random(2, 400, 2, seed=1)
        torch.testing.assert_close(warm(x, y), cold(x, y))
    torch.testing.assert_close(pickle.loads(pickle.dumps(copy.deepcopy(warm)))(x, y), cold(x, y))


@pytest.mark.slow
def test_autocast_and_compile():
    x, y, loss = X.detach().float().requires_grad_(), Y.detach().float(), WassersteinLoss()

    def step(points):
        return (
            loss(2 * points, y)
            + otexact.emd2([], [], otexact.dist(points, y))
            + otexact.solve_sample(points, y).value
        )

    expected = step(x), torch.autograd.grad(step(x), x)[0]
    with torch.autocast("cpu"):
        cast = step(x)
    for value in (cast, torch.compile(step, backend="aot_eager")(x)):
        torch.testing.assert_close((value, torch.autograd.grad(value, x)[0]), expected)


def test_pair_minibatch():
    x0, x1, labels = random(40, 3, 2), random(40, 3, 2, seed=1), torch.arange(40)
    same, paired, order = pair_minibatch(x0, x1, labels)
    assert (
        same is x0 and sorted(order.tolist()) == list(range(40)) and torch.equal(paired, x1[order])
    )
    M = torch.cdist(x0.flatten(1), x1.flatten(1)).detach() ** 2
    assert ((x0 - paired) ** 2).sum().item() / 40 == pytest.approx(pot_value([], [], M))
    with pytest.raises(otexact.InvalidInputError, match="one shape"):
        pair_minibatch(x0, x1[1:])


@pytest.mark.needs("fork")
def test_forked_data_loader_workers():
    x = random(4, 64, 2).detach()
    expected = [WassersteinLoss()(x, x + k) for k in range(4)]
    loader = torch.utils.data.DataLoader(
        range(4), num_workers=2, multiprocessing_context="fork", timeout=200,
        collate_fn=lambda k: WassersteinLoss()(x, x + k[0]),
    )  # fmt: skip
    assert list(loader) == expected
