import pickle

import numpy as np
import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_optimal, pot_value, weights
from scipy.spatial.distance import cdist

import otexact


@pytest.mark.parametrize("axes", [1, 3, 70])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "cityblock", "cosine", "chebyshev"])
def test_a_stack(axes, dtype, metric, rng):
    x, y = rng.normal(size=(5, 9, axes)).astype(dtype), rng.normal(size=(5, 40, axes)).astype(dtype)
    a, b = map(np.stack, zip(*(weights(9, 40, k, 0.3 * (k % 2)) for k in range(5)), strict=True))
    batch = pickle.loads(pickle.dumps(otexact.solve_sample_batch(x, y, a=a, b=b, metric=metric)))
    assert batch.plan.shape == (5, 9, 40) and batch.potential_b.shape == (5, 40)
    for k, result in enumerate(batch):
        assert_optimal(result, cdist(x[k], y[k], metric), a[k], b[k])
        np.testing.assert_array_equal(batch.plan[k], result.plan)
        np.testing.assert_allclose(result.barycentric_map()[0], result.plan[0] @ y[k] / a[k, 0])


@given(
    st.lists(
        st.tuples(st.integers(1, 45), st.integers(1, 45), st.booleans()), min_size=1, max_size=6
    ),
    st.sampled_from([1, 2, 20]),
    st.sampled_from([1, 2]),
    st.booleans(),
)
def test_ragged_lists(items, axes, n_jobs, has_ties):
    rng = np.random.default_rng(len(items))
    draw = (
        (lambda n: rng.integers(3, size=(n, axes))) if has_ties else lambda n: rng.random((n, axes))
    )
    x, y = [draw(m) for m, _, _ in items], [draw(n) for _, n, _ in items]
    a = [weights(m, empty=0.3)[0] if is_weighted else None for m, _, is_weighted in items]
    batch = otexact.solve_sample_batch(x, y, a=a, n_jobs=n_jobs)
    for k, result in enumerate(batch):
        assert_optimal(result, cdist(x[k], y[k], "sqeuclidean"), a[k])


def test_large_and_extreme_items_among_small_ones(rng):
    scales, sizes = [1, 1e-150, 1, 1e150, 1], [5, 6, 800, 7, 8]
    x, y = ([rng.random((n + side, 2)) for n in sizes] for side in range(2))
    scaled = ([cloud * scale for cloud, scale in zip(z, scales, strict=True)] for z in (x, y))
    expected = [pot_value([], [], cdist(*pair)) for pair in zip(x, y, strict=True)]
    found = otexact.solve_sample_batch(*scaled, metric="euclidean").value
    np.testing.assert_allclose(found / scales, expected, rtol=1e-12)


@pytest.mark.parametrize("metric", ["sqeuclidean", "euclidean", "minkowski", "kl"])
def test_pots_arguments(metric, rng):
    x, y = (torch.tensor(z, requires_grad=True) for z in rng.dirichlet(np.ones(4), (2, 3, 6)))
    ours = otexact.solve_sample_batch(x, y, None, None, None, metric, 3).value
    theirs = torch.stack([ot.emd2([], [], M) for M in ot.dist_batch(x, y, metric, 3)])
    torch.testing.assert_close(ours, theirs)
    torch.testing.assert_close(*(torch.autograd.grad(z.sum(), (x, y)) for z in (ours, theirs)))


def test_a_regularised_batch_is_pots(rng):
    x, y = rng.random((2, 3, 6, 2))
    assert isinstance(otexact.solve_sample_batch(x, y, 1.0), ot.utils.OTResult)


def test_a_shared_cloud(rng):
    x, y = rng.random((6, 2)), rng.random((4, 5, 2))
    expected = [pot_value([], [], cdist(x, cloud, "sqeuclidean")) for cloud in y]
    assert otexact.solve_sample_batch(x, y).value == pytest.approx(expected)


@pytest.mark.parametrize("axes", [1, 2])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_bad_point_names_its_item(axes, bad, rng):
    x, y = rng.random((2, 30, 4, axes))
    y[17, 3] = bad
    with pytest.raises(otexact.InvalidInputError, match="item 17: X_b holds NaN or infinity"):
        otexact.solve_sample_batch(x, y, b=[0.5, 0, 0.25, 0.25])


@pytest.mark.parametrize(
    ("x", "y", "cause"),
    [
        (np.ones((2, 3, 2)), np.ones((3, 3, 2)), "number of items"),
        (np.ones((2, 3, 2)), np.ones((2, 3, 1)), "equally many columns"),
        (np.ones((2, 0, 2)), np.ones((2, 3, 2)), "not empty"),
        ([np.ones((3, 2)), np.ones((3, 1))], np.ones((2, 3, 2)), "one dimension"),
    ],
)
def test_bad_shapes(x, y, cause):
    with pytest.raises(otexact.InvalidInputError, match=cause):
        otexact.solve_sample_batch(x, y)


def test_ragged_results_keep_their_points_and_pickle(rng):
    xs, y = [rng.random((n, 2)) for n in (3, 5, 4)], rng.random((4, 2))
    batch, expected = otexact.solve_sample_batch(xs, y), [otexact.solve_sample(x, y) for x in xs]
    for points in (*xs, y):
        points[:] = 0
    for found in (batch, pickle.loads(pickle.dumps(batch))):
        for result, plan, alone in zip(found, found.plan, expected, strict=True):
            np.testing.assert_allclose(plan, alone.plan, atol=1e-15)
            np.testing.assert_allclose(result.push(), alone.push())
            np.testing.assert_allclose(result.barycentric_map(), alone.barycentric_map())
