"""`Result.assign`, `push` and `barycentric_map`, against dense matrices."""

import pickle
import tracemalloc
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import great_circles
from scipy.spatial.distance import cdist

import otexact

TV = {"unbalanced": 0.2, "unbalanced_type": "TV"}
OPTIONS = [{}, {"maximize": True}, {"mass": 0.5}, {"unbalanced": 0.3}, TV]
METRICS = ["sqeuclidean", "euclidean", "cityblock", "cosine", "chebyshev", "correlation"]


def problem(seed=0, m=12, n=9, axes=3):
    """The first source and the first sink are empty."""
    rng = np.random.default_rng(seed)
    a, b = (np.r_[0, rng.dirichlet(np.ones(size - 1))] for size in (m, n))
    return rng.random((m, axes)), rng.random((n, axes)), a, b


def assert_best(result, chosen, costs, b, sign=1):
    scores = np.where(b > 0, sign * (costs - result.potential_b), np.inf)
    assert chosen.dtype == np.int64
    np.testing.assert_allclose(
        scores[np.arange(len(costs)), chosen], scores.min(axis=1), atol=1e-12
    )


@given(st.integers(0, 10**6), st.sampled_from(METRICS), st.sampled_from(OPTIONS), st.booleans())
def test_a_point_goes_to_its_best_sink(seed, metric, options, is_pickled):
    x, y, a, b = problem(seed)
    result = otexact.solve_sample(x, y, a, b, metric, p=1.5, **options)
    result = pickle.loads(pickle.dumps(result)) if is_pickled else result
    points = np.r_[problem(seed + 1, 30)[0], x, y]
    costs = cdist(points, y, metric.removeprefix("sq")) ** 1.5
    assert_best(result, result.assign(points), costs, b, -1 if "maximize" in options else 1)


@pytest.mark.parametrize("options", OPTIONS[:2])
@pytest.mark.parametrize(
    ("metric", "axes"),
    [("sqeuclidean", 1), ("euclidean", 2), ("cityblock", 8), ("cosine", 40), ("chebyshev", 3)],
)
def test_many_points_need_no_matrix(metric, axes, options):
    x, y, a, b = problem(m=100, n=600, axes=axes)
    result = otexact.solve_sample(x, y, a, b, metric, **options)
    points = np.random.default_rng(1).random((70_000, axes))
    tracemalloc.start()
    chosen, (_, peak) = result.assign(points), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 0.7 * 8 * len(points) * len(y)
    assert_best(result, chosen[::35], cdist(points[::35], y, metric), b, -1 if options else 1)


def test_potentials_far_larger_than_the_costs(rng):
    """A tenth of the mass must cross between two far clusters."""
    x, y, points = (
        rng.normal(size=(n, 64)) + 100 * (np.arange(n) < share * n)[:, None]
        for n, share in ((500, 0.4), (500, 0.5), (9000, 0.5))
    )
    result = otexact.solve_sample(x, y)
    expected = (cdist(points, y, "sqeuclidean") - result.potential_b).argmin(axis=1)
    np.testing.assert_array_equal(result.assign(points), expected)


def test_the_solved_sources_keep_their_partners(rng):
    x, y = rng.normal(size=(2, 200, 2))
    for result in (otexact.solve_sample(x, y), otexact.solve_sample_batch([x, y], y)[0]):
        np.testing.assert_array_equal(result.assign(x), result.permutation)
    assert result.assign(x[:0]).shape == (0,)


def test_every_geometry_with_points(rng):
    x, y, a, b = problem(n=12, axes=2)
    points, pixels = rng.random((20, 2)), np.argwhere(np.ones((3, 4))) / 4
    for result, costs in [
        (otexact.solve_sample(x, y, a, b, "haversine"), great_circles(points, y)),
        (otexact.solve_sample(x, y, a, b, "minkowski", p=3), cdist(points, y, "minkowski", p=3)),
        (otexact.solve_sample(x, y, a, b, lambda p, q: p @ q), points @ y.T),
        (otexact.solve(otexact.PointCost(y, "euclidean"), a, b), cdist(points, y)),
        (otexact.solve_batch(otexact.PointCost(y, "euclidean"), a=[a], b=b)[0], cdist(points, y)),
        (otexact.solve(otexact.GridCost((3, 4), "euclidean", 0.25), a, b), cdist(points, pixels)),
    ]:
        assert_best(result, result.assign(points), costs, b)


def test_padding_is_never_chosen():
    result = otexact.solve_sample([0.0, 1.0], [np.nan, 0.0, 1.0], None, [0, 0.5, 0.5])
    assert result.assign([-1.0, 2.0]).tolist() == [1, 2]
    np.testing.assert_array_equal(result.barycentric_map([np.nan, 5.0, 7.0]), [5, 7])


def test_other_libraries():
    x, y, a, b = problem()
    expected = otexact.solve_sample(x, y, a, b).assign(y)
    tensors = [torch.tensor(z, requires_grad=True) for z in (x, y)]
    result = otexact.solve_sample(*tensors, a, b)
    assert torch.equal(result.assign(tensors[1]), torch.tensor(expected))
    for points in (jax.numpy.asarray(y), pd.DataFrame(y), y.tolist(), scipy.sparse.csr_array(y)):
        np.testing.assert_array_equal(result.assign(points), expected)


def test_what_assign_refuses():
    x, y, _, _ = problem()
    stored = pickle.loads(
        (Path(__file__).parents[1] / "released/objects-973d41c.pickle").read_bytes()
    )
    by_function = otexact.solve_sample(x, y, metric=lambda p, q: p @ q)
    for result, points, words in [
        (otexact.solve(cdist(x, y)), x, "has no coordinates"),
        (otexact.solve_sample(x, y), x[:, :2], "equally many columns, not 2 and 3"),
        (otexact.solve_sample(x, y), x * np.nan, "points holds NaN"),
        (otexact.solve_sample(x, y), x * 1e200, "no finite cost"),
        (otexact.solve_sample(x, y, metric="cosine"), [[1, 1, 1], [0, 0, 0]], "point 1 is zero"),
        (otexact.solve_sample(x, y, metric="seuclidean"), x, "cannot be combined with metric"),
        (pickle.loads(pickle.dumps(by_function)), x, "needs the metric"),
        (stored["cloud result"], x[:, :2], "needs the metric"),
    ]:
        with pytest.raises(otexact.InvalidInputError, match=words):
            result.assign(points)


def dense_means(plan, table):
    with np.errstate(invalid="ignore"):
        return plan @ table / plan.sum(axis=1, keepdims=True)


TABLE = np.random.default_rng(0).integers(3, size=(12, 4))
WORDS = np.array(["dog", "cat", "eel"])[TABLE[:, 0]]
ONE_HOT = np.eye(3)[TABLE[:, 0]]
#: Values in some form, and the dense table whose means they give.
VALUES = {
    "vector": (TABLE[:, 0] / 2, TABLE[:, 0] / 2),
    "integer table": (TABLE, TABLE),
    "frame": (pd.DataFrame(TABLE), TABLE),
    "polars frame": (pl.DataFrame(TABLE), TABLE),
    "nullable series": (pd.Series(TABLE[:, 0] / 2, dtype="Float64"), TABLE[:, 0] / 2),
    "sparse": (scipy.sparse.csc_matrix(TABLE), TABLE),
    "tensor": (torch.tensor(TABLE / 2), TABLE / 2),
    "sparse tensor": (torch.tensor(TABLE).to_sparse(), TABLE),
    "integers": (10 * TABLE[:, 0], ONE_HOT),
    "integer tensor": (torch.tensor(TABLE[:, 0]), ONE_HOT),
    "words": (WORDS.tolist(), ONE_HOT[:, [1, 0, 2]]),
    "series of words": (pd.Series(WORDS), ONE_HOT[:, [1, 0, 2]]),
    "polars words": (pl.Series(WORDS), ONE_HOT[:, [1, 0, 2]]),
    "categories": (
        pd.Series(pd.Categorical(WORDS, ["eel", "ant", "dog", "cat"])),
        np.c_[ONE_HOT[:, 2], np.zeros(12), ONE_HOT[:, :2]],
    ),
}


@pytest.mark.parametrize("options", OPTIONS[::2])
@pytest.mark.parametrize("name", VALUES)
def test_means_in_both_directions(name, options):
    (given, table), result = VALUES[name], otexact.solve_sample(*problem(n=12), **options)
    for found, plan in (
        (result.barycentric_map(given), result.plan),
        (result.push(given), result.plan.T),
    ):
        expected = dense_means(plan, table.reshape(12, -1)).reshape(table.shape)
        assert type(found) is np.ndarray and np.isnan(found[0]).all()
        np.testing.assert_allclose(found, expected, atol=1e-14)


def test_as_classes_overrides_the_type():
    result = otexact.solve_sample([0, 1], [5])
    assert result.push([2, 4], as_classes=False).tolist() == [3]
    assert result.push([2.0, 4.0], as_classes=True).tolist() == [[0.5, 0.5]]


def test_positions_are_pushed_by_default():
    x, y, a, b = problem()
    result = otexact.solve_sample(x, y, a, b)
    np.testing.assert_allclose(result.push(), np.r_[y[:1], dense_means(result.plan.T, x)[1:]])


def test_values_on_grids(rng):
    result = otexact.solve_grid(rng.random((3, 4)), rng.random((2, 3)), normalize=True)
    colours, classes = rng.random((3, 4, 3)), np.arange(12).reshape(3, 4) % 2
    expected = dense_means(result.plan.T, colours.reshape(12, 3)).reshape(2, 3, 3)
    np.testing.assert_allclose(result.push(colours), expected)
    np.testing.assert_allclose(result.push(colours[..., 0]), expected[..., 0])
    np.testing.assert_allclose(result.push(classes)[..., 1], result.push(classes * 1.0))


def test_push_is_differentiable_in_its_values():
    result, values = otexact.solve_sample(*problem()), torch.ones(12, requires_grad=True)
    result.push(values)[3].backward()
    np.testing.assert_allclose(values.grad, result.plan[:, 3] / result.marginal_b[3], 1e-6)


def test_means_build_no_dense_plan_or_table():
    n = 200_000
    result = otexact.solve_sample(np.arange(n), np.arange(n)[::-1])
    np.testing.assert_array_equal(result.push(np.arange(n) < 9)[-10:, 1], np.arange(10) > 0)
    few = otexact.solve_sample(np.arange(n), [0, n])
    assert few.push(scipy.sparse.eye_array(n)).shape == (2, n)


@pytest.mark.parametrize(
    ("values", "keywords", "words"),
    [
        (np.ones(9), {}, r"values must have shape \(12,\) or \(12, d\)"),
        (np.ones((12, 2, 2)), {}, "must have shape"),
        (3.0, {}, "must have shape"),
        (["a"] * 11 + [None], {}, "none missing"),
        (pd.Series(["a"] * 11 + [None], dtype="category"), {}, "none missing"),
        (np.full(12, np.nan), {"as_classes": True}, "none missing"),
        (np.ones((12, 2)), {"as_classes": True}, "one label for each point"),
        (None, {"as_classes": True}, "as_classes needs values"),
        (np.ones(12, complex), {}, "real numbers"),
        (np.full((12, 2), "a"), {}, "real numbers"),
        (np.ma.masked_less(np.arange(12), 1), {}, "masked"),
    ],
)
def test_what_push_refuses(values, keywords, words):
    with pytest.raises(otexact.InvalidInputError, match=words):
        otexact.solve_sample(*problem()).push(values, **keywords)
