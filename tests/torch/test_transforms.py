"""The loss and pairing under `torch.compile`, `vmap` and forward-mode differentiation."""

import numpy as np
import pytest
import scipy.sparse
import torch
from reference import pixel_cost, pot_value
from torch.autograd import gradcheck, gradgradcheck

import otexact
from otexact.torch import WassersteinLoss, operators, pair_minibatch


def random(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).normal(size=shape))


X, Y, A, B = random(3, 6, 2), random(3, 7, 2, seed=1), random(3, 6, seed=2), random(3, 7, seed=3)
GROUND = pixel_cost((3, 4))


def histograms(x):
    return x.flatten(-2).softmax(-1)


def case(call, *ground, **options):
    loss = WassersteinLoss(*ground, **options)
    return lambda x: call(loss, x)


def between_histograms(loss, x):
    return loss(histograms(x), histograms(Y[:, :6]))


LOSSES = {
    "stack": case(lambda loss, x: loss(x, Y)),
    "assignments": case(lambda loss, x: loss(x, Y[:, :6]), reduction="none"),
    "one pair": case(lambda loss, x: loss(x[0], Y[0]), p=1),
    "shared": case(lambda loss, x: loss(x, Y[0], None, B[0].softmax(0)), reduction="sum"),
    "weights": case(lambda loss, x: loss(X, Y, x[..., 0].softmax(1), B.softmax(1))),
    "root": case(lambda loss, x: loss(x, Y, x[..., 0].softmax(1)), p=3, root=True),
    "ragged": case(lambda loss, x: loss([x[0], x[1, :2]], [Y[0, :3], Y[1]]), reduction="none"),
    "warm": case(lambda loss, x: loss(x, Y), warm_start=True),
    "partial": case(lambda loss, x: loss(x, Y), mass=0.6),
    "unbalanced": case(lambda loss, x: loss(x, Y), unbalanced=(1.0, 2.0), unbalanced_type="TV"),
    "grid": case(between_histograms, otexact.GridCost((3, 4)), root=True),
    "tensor ground": case(between_histograms, torch.tensor(GROUND)),
    "array ground": case(between_histograms, GROUND, reduction="none"),
}
each_loss = pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)


def with_gradient(function, x):
    x = x.clone().requires_grad_()
    value = function(x)
    return value, torch.autograd.grad(value.sum(), x)[0]


@pytest.fixture(autouse=True)
def _fresh_compiler():
    torch.compiler.reset()


@each_loss
def test_gradients_in_both_modes(loss):
    assert gradcheck(loss, X.clone().requires_grad_(), check_forward_ad=True)


@each_loss
def test_one_graph(loss):
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    for x in (X, X + random(3, 6, 2, seed=9)):
        torch.testing.assert_close(with_gradient(compiled, x), with_gradient(loss, x))


@each_loss
def test_vmap(loss):
    xs = torch.stack([X, 2 * X, random(3, 6, 2, seed=5), -X], dim=1)
    expected = with_gradient(lambda z: torch.stack([loss(x) for x in z.unbind(1)]), xs)
    torch.testing.assert_close(with_gradient(torch.vmap(loss, in_dims=1), xs), expected)
    per_sample = torch.vmap(torch.func.grad(lambda x: loss(x).sum()), in_dims=1, out_dims=1)
    torch.testing.assert_close(per_sample(xs), expected[1])


def test_vmap_over_the_ground():
    def loss(ground):
        return WassersteinLoss(ground)(histograms(X), histograms(-X))

    grounds = random(2, 12, 12).abs()
    expected = with_gradient(lambda z: torch.stack([loss(ground) for ground in z]), grounds)
    torch.testing.assert_close(with_gradient(torch.vmap(loss), grounds), expected)


@pytest.mark.slow
def test_sizes_may_change_between_compiled_calls():
    loss = WassersteinLoss()
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    for count, m, n in (2, 5, 5), (2, 8, 8), (2, 9, 4), (4, 3, 11), (5, 6, 6):
        x, y = random(count, m, 2), random(count, n, 2, seed=1)
        torch.testing.assert_close(compiled(x, y), loss(x, y))


def test_pairing_in_one_graph():
    compiled = torch.compile(pair_minibatch, fullgraph=True, backend="aot_eager")
    for n in (20, 30, 40):
        inputs = random(n, 3, 2).float(), random(n, 3, 2, seed=1).float(), torch.arange(n)
        torch.testing.assert_close(compiled(*inputs), pair_minibatch(*inputs))


def test_a_compiled_loss_reports_bad_values():
    compiled = torch.compile(WassersteinLoss(), fullgraph=True, backend="aot_eager")
    with pytest.raises(otexact.InvalidInputError, match="item 1: x holds NaN"):
        compiled(X.index_fill(0, torch.tensor(1), np.nan), Y)


def test_the_operators_keep_torchs_rules():
    options = operators.OperatorOptions(p=2.0, by_weights=True)
    clouds = X.flatten(0, 1), Y.flatten(0, 1), None, None, [6] * 3, [7] * 3, "euclidean", "x y"
    torch.library.opcheck(torch.ops.otexact.solve_clouds.default, (*clouds, *options))
    rows = histograms(X), histograms(-X), torch.tensor(GROUND), [], [], ""
    torch.library.opcheck(torch.ops.otexact.solve_histograms.default, (*rows, *options))


def test_second_derivatives_in_the_points():
    for p in (1, 2, 3):
        assert gradgradcheck(lambda x, p=p: WassersteinLoss(p=p)(x, Y), X.clone().requires_grad_())


def test_the_graph_does_not_grow_with_the_batch():
    def nodes(count):
        x = random(count, 5, 2).requires_grad_()
        values = (
            WassersteinLoss(reduction="none")(x, x.detach() + 1),
            otexact.solve_batch(x[..., None, 0] * x[..., 1:].mT).value,
            otexact.solve_sample_batch(x, x.detach() + 1, a=x[..., 0].softmax(1)).value,
            otexact.wasserstein_1d(x[..., 0].T, x[..., 1].T),
        )
        seen, waiting = set(), [value.grad_fn for value in values]
        while waiting:
            seen.add(node := waiting.pop())
            waiting += [before for before, _ in node.next_functions if before is not None]
        return len(seen)

    assert nodes(2) == nodes(200)


def test_a_sparse_ground_keeps_its_stored_zeros():
    ground = scipy.sparse.coo_array(([0.0, 0.0, 5.0], ([0, 1, 0], [0, 1, 1])))
    assert WassersteinLoss(ground)(torch.tensor([0.75, 0.25]), torch.tensor([0.5, 0.5])) == 1.25


def test_a_list_may_mix_dimensions():
    xs, ys = [X[0], random(4, 5)], [Y[0], random(3, 5, seed=1)]
    expected = [pot_value([], [], torch.cdist(x, y) ** 2) for x, y in zip(xs, ys, strict=True)]
    np.testing.assert_allclose(WassersteinLoss(reduction="none")(xs, ys), expected)
