"""Points on an accelerator stay there, and `dist` keeps its digits in the points' own library."""

import pickle

import jax
import numpy as np
import pytest
import torch
from device import Device, Remote
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import otexact
from otexact.torch import WassersteinLoss, pair_minibatch

METRICS = ["sqeuclidean", "euclidean", "cosine", "correlation", "cityblock", "chebyshev"]
KINDS = {
    "plain": lambda z: z,
    "offset": lambda z: z + 100,
    "near copies": lambda z: z[:1] + 1e-3 * z,
    "far clusters": lambda z: z + 300 * z[0, :2][np.arange(z.shape[1]) % 2],
}
each_metric = pytest.mark.parametrize("metric", METRICS)
each_kind = pytest.mark.parametrize("kind", KINDS)


def clouds(kind="plain", n=24, axes=200):
    return torch.tensor(KINDS[kind](np.random.default_rng(0).normal(size=(2, n, axes)))).float()


@pytest.fixture
def device():
    """With TF32 switched on, which must be left so."""
    torch.set_float32_matmul_precision("high")
    try:
        with Device() as simulated, torch.autograd.set_multithreading_enabled(False):
            yield simulated
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


def value_and_gradients(call, x, y):
    leaves = x.detach().requires_grad_(), y.detach().requires_grad_()
    value = call(*leaves)
    return [getattr(z, "held", z) for z in (value, *torch.autograd.grad(value.sum(), leaves))]


def assert_close_to_float64(call, x, y, place):
    found = value_and_gradients(call, place(x), place(y))
    value, *gradients = value_and_gradients(call, x.double(), y.double())
    torch.testing.assert_close(found[0].double(), value, rtol=2e-5, atol=0)
    for ours, expected in zip(found[1:], gradients, strict=True):
        assert ((ours - expected).norm(dim=-1) <= 1e-4 * expected.norm(dim=-1)).all()


@each_metric
@each_kind
@pytest.mark.parametrize("place", [Remote, torch.clone])
def test_dist_and_its_gradient_do_not_cancel(place, kind, metric, device):
    x, y = clouds(kind)
    assert_close_to_float64(lambda x, y: otexact.dist(x, y, metric).diagonal(), x, y, place)
    found = otexact.dist(place(x), place(y), metric)
    np.testing.assert_allclose(getattr(found, "held", found).detach(), cdist(x, y, metric), 2e-5)
    assert device.downloaded == 0


@pytest.mark.parametrize("metric", ["sqeuclidean", "cosine", "cityblock"])
def test_dist_holds_no_array_of_all_the_differences(metric, device):
    x, y = clouds("far clusters", 300)
    value_and_gradients(lambda x, y: otexact.dist(x, y, metric), Remote(x), Remote(y))
    assert device.largest < 300 * 300 * 200 / 4


def test_the_result_of_dist_can_be_changed_in_place():
    for metric in METRICS[:3]:
        x = clouds()[0].requires_grad_()
        M = otexact.dist(x, x, metric)
        M /= 7
        assert torch.autograd.grad(M.sum(), x)[0].isfinite().all() and not M.diagonal().any()


@each_metric
@each_kind
def test_a_solve_downloads_only_its_matrix(kind, metric, device):
    def value(x, y):
        return otexact.solve_sample(x, y, metric=metric).value

    x, y = clouds(kind)
    assert_close_to_float64(value, x, y, Remote)
    assert 4 * 24 * 24 <= device.downloaded <= 2 * 4 * 24 * 24


def test_a_result_keeps_its_points(device):
    x, y = clouds()
    result, expected = otexact.solve_sample(Remote(x), Remote(y)), otexact.solve_sample(x, y)
    torch.testing.assert_close(result.barycentric_map().held, expected.barycentric_map())
    np.testing.assert_array_equal(
        pickle.loads(pickle.dumps(result.__getstate__()["_geometry"]))["x"], x
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"p": 1},
        {"root": True},
        {"metric": "cosine", "p": 1},
        {"unbalanced": 900.0},
        {"mass": 0.5},
    ],
)
@pytest.mark.parametrize("is_ragged", [False, True])
def test_the_loss_downloads_only_its_matrices(is_ragged, options, device):
    def value(x, y):
        if is_ragged:
            return WassersteinLoss(**options)(x.split([10, 14]), y.split([15, 9]))
        return WassersteinLoss(**options)(x.view(2, 12, -1), y.view(2, 12, -1))

    assert_close_to_float64(value, *clouds("offset"), Remote)
    assert 0 < device.downloaded <= 2 * 4 * 2 * 12 * 12


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize("has_groups", [False, True])
def test_pairing_downloads_only_its_matrix(has_groups, dtype, device):
    x, y = clouds("offset", 64, 3 * 16 * 16).to(dtype).view(2, 64, 3, 16, 16)
    labels = torch.arange(64) % 3 * has_groups
    groups = (labels, labels) if has_groups else None
    _, paired, order = pair_minibatch(Remote(x), Remote(y), torch.arange(64), groups=groups)
    M = cdist(x.flatten(1).double(), y.flatten(1).double(), "sqeuclidean")
    M[labels[:, None] != labels] = np.inf
    assert M[np.arange(64), order].sum() == pytest.approx(M[linear_sum_assignment(M)].sum(), 1e-7)
    assert paired.held.equal(y[order]) and device.downloaded <= 4 * 64 * 64


def test_points_that_are_smaller_than_their_matrix_are_downloaded(device):
    x, y = clouds(n=100, axes=3)
    assert pair_minibatch(Remote(x), Remote(y))[1].held.equal(pair_minibatch(x, y)[1])
    assert device.downloaded == 2 * 4 * 100 * 3


@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_what_float32_cannot_square_goes_to_the_host(scale, device):
    x, y = scale * clouds()
    assert pair_minibatch(Remote(x), Remote(y))[1].held.equal(pair_minibatch(x, y)[1])
    found = otexact.dist(Remote(x), Remote(y), "euclidean").held
    np.testing.assert_allclose(found, cdist(x, y), rtol=1e-5)


@pytest.mark.parametrize(
    "call", [pair_minibatch, otexact.dist, otexact.solve_sample, WassersteinLoss()]
)
def test_a_bad_point_on_the_device_is_named(call, device):
    x, y = clouds()
    y[3, 5] = np.nan
    with pytest.raises(otexact.InvalidInputError, match=r"holds NaN.*\[3, 5\]"):
        call(Remote(x), Remote(y))


def test_the_ground_cost_is_downloaded_again_only_if_it_changes(device):
    ground, (a, b) = Remote(torch.rand(50, 50)), torch.rand(2, 50).softmax(1)
    loss = WassersteinLoss(ground)
    first, second = loss(a, b), loss(a, b)
    assert first == second and device.downloaded == 4 * 50 * 50
    ground.held *= 2  # as through `.data`, which leaves no trace
    assert loss(a, b) == 2 * first


def test_products_ignore_autocast_and_torchs_newer_settings():
    x, y = clouds("offset")
    expected = value_and_gradients(otexact.dist, x, y)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(value_and_gradients(otexact.dist, x, y), expected)
    setting = torch.backends.mkldnn.matmul
    before, setting.fp32_precision = setting.fp32_precision, "bf16"
    try:
        torch.testing.assert_close(value_and_gradients(otexact.dist, x, y), expected)
        assert setting.fp32_precision == "bf16"
    finally:
        setting.fp32_precision = before


@pytest.mark.parametrize("metric", ["sqeuclidean", "cosine", "correlation"])
def test_dist_in_jax_neither_cancels_nor_calls_the_host(metric):
    x, y = clouds("near copies", 90).numpy()
    traced = jax.jit(jax.value_and_grad(lambda x: otexact.dist(x, y, metric).trace()))
    assert "callback" not in traced.lower(x).as_text()
    expected = value_and_gradients(
        lambda x, y: otexact.dist(x, y, metric).trace(), *map(torch.from_numpy, np.float64([x, y]))
    )
    value, gradient = traced(x)
    np.testing.assert_allclose(value, expected[0].item(), rtol=1e-5)
    np.testing.assert_allclose(gradient, expected[1], atol=1e-4 * expected[1].abs().max().item())


@pytest.mark.parametrize("metric", ["sqeuclidean", "cosine", "cityblock"])
def test_the_gradient_of_dist_in_jax_takes_a_few_matrices(metric):
    points = jax.ShapeDtypeStruct((2000, 128), np.float32)
    gradient = jax.grad(lambda x, y: (otexact.dist(x, y, metric) ** 2).sum(), (0, 1))
    memory = jax.jit(gradient).lower(points, points).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 4 * 4 * 2000 * 2000


def test_jax_arrays_on_an_accelerator_stay_in_jax(monkeypatch):
    monkeypatch.setattr("otexact.geometry.distances.is_on_jax_device", lambda x: True)
    x, y = map(jax.numpy.asarray, clouds("offset").numpy())
    with pytest.raises(otexact.InvalidInputError, match="x2 holds NaN"):
        otexact.dist(x, y.at[0, 0].set(np.nan))
    monkeypatch.delattr("otexact.geometry.distances._by_kernel")
    np.testing.assert_allclose(otexact.dist(x, y), cdist(x, y, "sqeuclidean"), rtol=1e-5)
