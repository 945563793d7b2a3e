"""Points with no weight and no usable position change neither the value nor the gradients."""

import jax
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import weights

import otexact
from otexact.torch import WassersteinLoss

PADDINGS = [
    ("sqeuclidean", np.nan),
    ("sqeuclidean", 1e300),
    ("cityblock", -np.inf),
    ("chebyshev", np.nan),
    ("cosine", 0.0),
    ("correlation", 0.0),
    ("haversine", -999.0),
]
OVERFILLING = {"unbalanced": (9, 0.01), "unbalanced_type": "TV"}
OPTIONS = [
    {},
    {"method": "iio"},
    {"mass": 0.6},
    {"maximize": True},
    OVERFILLING,
    {"unbalanced": 1e-9, "unbalanced_type": "TV"},
]


def padded(array, is_real, filler):
    whole = np.full((len(is_real), *array.shape[1:]), filler)
    whole[is_real] = array
    return whole


def value_and_gradients(solve, arrays):
    tensors = [torch.tensor(x, requires_grad=True) for x in arrays]
    value = solve(*tensors)
    return value.item(), [x.numpy() for x in torch.autograd.grad(value, tensors)]


@given(st.integers(0, 10**6), st.sampled_from([5, 600]), st.sampled_from(OPTIONS), st.data())
def test_a_solve_ignores_padding(seed, n, options, data):
    metric, filler = data.draw(st.sampled_from(PADDINGS if n < 100 else PADDINGS[:2]))
    rng, dims = np.random.default_rng(seed), 2 if metric == "haversine" else 4
    clean = [*rng.random((2, n, dims)), *weights(n, seed=seed)]
    masks = [rng.permutation(n + 3) < n for _ in range(2)] * 2
    arrays = list(map(padded, clean, masks, (filler, filler, 0.0, 0.0)))

    def solve(*given):
        return otexact.solve_sample(*given, metric, **options)

    result, expected = solve(*arrays), solve(*clean)
    assert otexact.verify_sample(result, *arrays, metric)
    assert result.plan[np.ix_(*masks[:2])].sum() == pytest.approx(expected.plan.sum())
    assert result.plan.sum() == pytest.approx(expected.plan.sum())
    value, gradients = value_and_gradients(lambda *x: solve(*x).value, arrays)
    _, wanted = value_and_gradients(lambda *x: solve(*x).value, clean)
    assert value == pytest.approx(expected.value)
    # Under these two metrics, several plans or potentials are optimal.
    is_unique = metric not in ("cityblock", "chebyshev")
    for found, gradient, is_real in zip(gradients, wanted, masks, strict=True):
        assert not found[~is_real].any()
        assert not is_unique or found[is_real] == pytest.approx(gradient, abs=1e-9)


@pytest.mark.parametrize("options", [{}, {"root": True}, OPTIONS[-1]])
@pytest.mark.parametrize(("metric", "filler"), PADDINGS[::4])
def test_a_padded_batch_in_the_loss(metric, filler, options, rng):
    x, y = rng.random((2, 3, 6, 2))
    is_real = np.arange(6) >= np.array([[0], [2], [5]])
    a, loss = is_real / is_real.sum(1, keepdims=True), WassersteinLoss(metric=metric, **options)
    whole = torch.tensor(np.where(is_real[..., None], x, filler), requires_grad=True)
    parts = [
        torch.tensor(cloud[own], requires_grad=True) for cloud, own in zip(x, is_real, strict=True)
    ]
    found, expected = loss(whole, y, a), loss(parts, y)
    (found + expected).backward()
    assert found.item() == pytest.approx(expected.item())
    torch.testing.assert_close(whole.grad[is_real], torch.cat([part.grad for part in parts]))
    assert not whole.grad[~is_real].any()


@pytest.mark.parametrize("options", [{}, OPTIONS[-1]])
def test_padding_under_jax(options):
    x, y = np.array([[np.nan, np.nan], [0, 0], [1, 0]]), np.array([[0.0, 1], [1, 1]])

    def solve(x, a):
        return otexact.solve_sample(x, y, a, **options).value

    found, expected = (
        jax.jit(jax.value_and_grad(solve))(*arrays)
        for arrays in ((x, np.array([0, 0.5, 0.5])), (x[1:], np.full(2, 0.5)))
    )
    assert found[0] == expected[0] and found[1].tolist() == [[0, 0], *expected[1].tolist()]


@pytest.mark.parametrize(
    ("a", "words"),
    [
        ([[0, 1, 0], [0, 0.5, 0.5]], r"item 1: X_a holds NaN or infinity at \[2, 0\]"),
        ([[0, 1, 0], [0, 0, 0]], "item 1: a has no mass"),
        ([[0, 1, 0], [0, -1, 0]], r"item 1: a holds the negative weight -1 at \[1\]"),
    ],
)
def test_errors_count_the_padding_too(a, words):
    x = np.array([[[np.nan], [1], [np.nan]]] * 2)
    with pytest.raises(otexact.InvalidInputError, match=words):
        otexact.solve_sample_batch(x, [[0.0]], a=a)


def test_a_metric_that_is_scaled_by_all_points_refuses_padding():
    with pytest.raises(otexact.InvalidInputError, match="X_a holds NaN"):
        otexact.solve_sample([0, 1, np.nan], [2, 5], [0.5, 0.5, 0], metric="seuclidean")
