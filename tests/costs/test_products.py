"""Matrices from products keep their error bounds, and screening keeps solves exact."""

import numpy as np
import pytest
import torch
from reference import assert_optimal, pot_value, weights
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import otexact
from otexact import routes
from otexact.costs.points import rounded, rounded_products
from otexact.costs.points.metric import Metric
from otexact.costs.points.screened import ByteScreenedCost, ScreenedCost
from otexact.torch import pair_minibatch

# Each turns Gaussian clouds, (2, n, d), into ones that a product finds hard.
KINDS = {
    "plain": lambda z, r: z,
    "offset": lambda z, r: z + 1e4,
    "two clusters": lambda z, r: z + 1e3 * r.integers(2, size=(*z.shape[:2], 1)),
    "a few clusters": lambda z, r: z + 3 * z[0][r.integers(12, size=z.shape[:2])],
    "near copies": lambda z, r: z[:1] + 1e-4 * z,
    "duplicates": lambda z, r: z[0][r.integers(20, size=z.shape[:2])],
    "flat": lambda z, r: z[..., :1] + 0 * z,
    "binary": lambda z, r: z > 1,
    "one loud axis": lambda z, r: (z + z[..., 1:2]) * np.r_[3000, np.ones(z.shape[2] - 1)],
    "outlier": lambda z, r: z * np.r_[1e8, np.ones(z.shape[1] - 1)][:, None],
    "tiny": lambda z, r: z * 1e-24,
    "huge": lambda z, r: z * 1e22,
}
each_kind = pytest.mark.parametrize("kind", KINDS)
each_dtype = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@pytest.fixture(params=[False, True])
def with_and_without_bytes(request):
    with routes.switched({"8-bit products": request.param}):
        yield


def clouds(kind, n, axes, dtype):
    rng = np.random.default_rng(0)
    return KINDS[kind](rng.normal(size=(2, n, axes)), rng).astype(dtype)


@each_kind
@each_dtype
@pytest.mark.parametrize(("n", "axes"), [(37, 5), (45, 3001), (1030, 50)])
def test_every_entry_of_dist_is_right(kind, dtype, n, axes):
    x, y = clouds(kind, n, axes, dtype)
    for metric in ("euclidean", "cityblock"):
        found = otexact.dist(x, y[1:], metric)
        assert found.dtype == dtype
        rtol = 1e-12 if dtype is np.float64 else 5e-6 if metric == "euclidean" else 1e-5
        np.testing.assert_allclose(found, cdist(x, y[1:], metric), rtol=rtol)


@pytest.mark.parametrize("axes", [3, 100])
@pytest.mark.parametrize(("bad", "cause"), [(np.nan, "x2 holds NaN"), (1e30, "overflow float32")])
def test_dist_refuses_what_it_cannot_give(axes, bad, cause):
    x, y = clouds("plain", 9, axes, np.float32)
    y[4, 2] = bad
    with pytest.raises(otexact.InvalidInputError, match=cause):
        otexact.dist(x, y)


@each_kind
@each_dtype
def test_a_screen_is_a_close_lower_bound(kind, dtype):
    x, y = clouds(kind, 60, 1100, dtype)
    x.setflags(write=False)
    bounds, costs = ScreenedCost(x, y, Metric(False), 1).matrix, cdist(x, y, "sqeuclidean")
    assert (bounds <= costs).all() and (bounds >= costs * (1 - 1e-3)).all()


@each_kind
@each_dtype
@pytest.mark.parametrize("has_vnni", [rounded.has_vnni, lambda: False])
@pytest.mark.parametrize("axes", [3, 130, 1101])
def test_a_screen_in_bytes_is_a_lower_bound(axes, has_vnni, kind, dtype, monkeypatch):
    for module in (rounded, rounded_products):
        monkeypatch.setattr(module, "has_vnni", has_vnni)
    x, y = clouds(kind, 141, axes, dtype)
    cost, costs = ByteScreenedCost(x, y[:-3], Metric(False), 1), cdist(x, y[:-3], "sqeuclidean")
    assert (cost.matrix <= costs).all()
    if kind in ("plain", "offset", "binary", "tiny", "huge") and axes > 3:
        assert (cost.matrix >= costs - 0.04 * costs.mean()).all()


def test_the_worst_rounding_is_within_the_bound(rng):
    """Each residual is half a step, and lies along the other cloud's points."""
    signs, steps = rng.choice([-1.0, 1.0], 512), 127 if rounded.has_vnni() else 90
    point = signs * np.r_[steps, np.full(511, steps - 1.501)]
    x = np.stack([point, -point] * 20)
    cost = ByteScreenedCost(x, 3 * x, Metric(False), 1)
    ratios = cost.matrix / cdist(x, 3 * x, "sqeuclidean")
    assert 0.999 < ratios[0, 0] <= 1 and ratios.max() <= 1


@each_kind
@each_dtype
@pytest.mark.usefixtures("with_and_without_bytes")
def test_screened_solves_are_exact(kind, dtype):
    (x, y), (a, b) = clouds(kind, 100, 900, dtype), weights(100, empty=0.1)
    for metric in ("sqeuclidean", "euclidean"):
        assert_optimal(otexact.solve_sample(x, y, a, b, metric), cdist(x, y, metric), a, b)
    M = cdist(x, y, "sqeuclidean")
    _, _, order = pair_minibatch(torch.tensor(x), torch.tensor(y), torch.arange(100))
    assert M[np.arange(100), order].sum() == pytest.approx(M[linear_sum_assignment(M)].sum(), 1e-13)


@each_kind
@pytest.mark.usefixtures("with_and_without_bytes")
def test_a_partial_transport_is_screened(kind):
    (x, y), (a, b) = clouds(kind, 100, 900, np.float64), weights(100, empty=0.1)
    result = otexact.solve_sample(x, y, a, b, mass=0.7)
    assert result.log["route"].startswith("screening")
    exact = otexact.solve(cdist(x, y, "sqeuclidean"), a, b, mass=0.7)
    assert result.value == pytest.approx(exact.value, 1e-12)


@pytest.mark.usefixtures("with_and_without_bytes")
def test_float64_decides_what_float32_cannot_see(rng):
    x, y = np.eye(300)[:200], np.eye(300)[100:] + 1e-8 * rng.random((200, 300))
    result = otexact.solve_sample(x, y)
    gains = x @ y.T
    best = gains[linear_sum_assignment(-gains)][:100].sum()
    assert gains[np.arange(100), result.permutation[:100]].sum() == pytest.approx(best, 1e-5, 0)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cosine"])
def test_bytes_are_enough_for_a_minibatch(metric, rng):
    (x, y), a = rng.standard_normal((2, 300, 600), np.float32), np.full(300, 1 / 300)
    with routes.switched({"8-bit products": True}):
        result = otexact.solve_sample(x, y, a, a, metric)
        assert result.log["route"].startswith("screening > 8-bit products > small")
        assert_optimal(result, cdist(x, y, metric))
        x[7, 7] = np.nan
        with pytest.raises(otexact.InvalidInputError, match="X_a holds NaN"):
            otexact.solve_sample(x, y, metric=metric)


BULK_METRICS = ["cosine", "correlation", "hamming", "chebyshev", "jaccard", "canberra"]


@pytest.mark.parametrize("metric", BULK_METRICS)
@pytest.mark.parametrize("axes", [5, 100])
@each_dtype
def test_a_batch_builds_its_matrices_in_bulk(metric, axes, dtype, rng):
    def cloud(size):
        return (rng.integers(3, size=(size, axes)) + 3 * np.eye(1, axes)).astype(dtype)

    xs, ys = [*map(cloud, (1, 6, 23))], [*map(cloud, (9, 6, 2))]
    for result, x, y in zip(otexact.solve_sample_batch(xs, ys, metric=metric), xs, ys, strict=True):
        assert result.log["route"].startswith("small kernel")
        assert result.value == pytest.approx(pot_value([], [], cdist(x, y, metric)), 1e-12)
    ys[2][1, 3] = np.inf
    with pytest.raises(otexact.InvalidInputError, match="item 2: X_b holds"):
        otexact.solve_sample_batch(xs, ys, metric=metric)


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_cosines_in_bulk_do_not_cancel(scale):
    x, y = np.zeros((2, 1, 1, 40))
    x[..., 0], y[..., :2] = scale, (scale, 1e-9 * scale)
    assert otexact.solve_sample_batch(x, y, metric="cosine").value == pytest.approx(5e-19, 1e-12, 0)
