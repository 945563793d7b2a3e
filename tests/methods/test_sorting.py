"""Whole batches on a line, against a plain merge of quantiles."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_optimal

import otexact


def by_quantiles(x, y, a, b, p):
    (x, a), (y, b) = ((np.sort(z), np.cumsum(w[np.argsort(z)])) for z, w in ((x, a), (y, b)))
    levels = np.sort(np.r_[0, a, b])
    middles = (levels[1:] + levels[:-1]) / 2
    i, j = (np.minimum(np.searchsorted(w, middles), len(w) - 1) for w in (a, b))
    return np.diff(levels) @ np.abs(x[i] - y[j]) ** p


VALUES = {
    "normal": lambda r, shape: r.normal(size=shape),
    "ties": lambda r, shape: r.integers(-2, 3, shape) * 1.0,
    "timestamps": lambda r, shape: 1.7e9 + r.random(shape),
    "neighbouring floats": lambda r, shape: (
        r.integers(2, size=shape) + r.integers(99, size=shape) * 2.0**-52
    ),
    "heavy tails": lambda r, shape: r.standard_cauchy(shape) ** 3,
}


@given(
    st.sampled_from(list(VALUES)),
    st.integers(1, 300),
    st.integers(1, 300),
    st.sampled_from([1, 2, 2.5, 6]),
    st.sampled_from([None, 0.0, 0.5]),
)
def test_a_batch(kind, m, n, p, empty):
    rng = np.random.default_rng(m * n)
    x, y = VALUES[kind](rng, (m, 4)), VALUES[kind](rng, (n, 4))
    a, b = (
        rng.integers(1, 9, z.shape) * (rng.random(z.shape) >= (empty or 0)) * 1.0 for z in (x, y)
    )
    a[0] = b[-1] = 1
    # Whole numbers with one total keep the reference free of rounding.
    a, b = (
        (np.full(x.shape, n), np.full(y.shape, m))
        if empty is None
        else (a * b.sum(0), b * a.sum(0))
    )
    expected = [by_quantiles(x[:, k], y[:, k], a[:, k], b[:, k], p) for k in range(4)]
    np.testing.assert_allclose(otexact.wasserstein_1d(x, y, a, b, p), expected, rtol=1e-11)


@pytest.mark.parametrize("kind", VALUES)
def test_potentials_certify_the_plan(kind, rng):
    x, y = VALUES[kind](rng, 500), VALUES[kind](rng, 300)
    result = otexact.solve_sample(x, y, metric="cityblock")
    assert result.method == "sorting"
    assert_optimal(result, np.abs(x[:, None] - y))


def test_points_that_only_their_last_bits_order(rng):
    x = np.r_[0, 1 + rng.permutation(20000) * 2.0**-52]
    assert otexact.emd2_1d(x, np.sort(x), metric="cityblock") == 0


@pytest.mark.parametrize(("bad", "cause"), [(-1, "negative"), (np.nan, "NaN"), (2, "same sum")])
def test_bad_weights_name_their_item(bad, cause, rng):
    a = np.full((4, 9), 0.25)
    a[2, 5] = bad
    with pytest.raises(otexact.InvalidInputError, match=f"item 5: .*{cause}"):
        otexact.wasserstein_1d(*rng.random((2, 4, 9)), a)
