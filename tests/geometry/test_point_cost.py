"""`PointCost` gives what its matrix gives, and never reads the costs between empty bins."""

import copy
import pickle
import warnings
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import great_circles, pot_value
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.pipeline import make_pipeline

import otexact
from otexact.costs.points import cost as cloud_costs
from otexact.sklearn import LinearOTEmbedding, WassersteinFeatures, WassersteinKNeighborsTransformer
from otexact.torch import WassersteinLoss

METRICS = ["sqeuclidean", "euclidean", "cityblock", "cosine", "haversine"]
OPTIONS = [
    {},
    {"mass": 0.6},
    {"maximize": True},
    {"method": "iio"},
    {"unbalanced": 0.4, "unbalanced_type": "TV"},
    {"unbalanced": (0.05, 3.0), "unbalanced_type": "TV"},
    {"max_iter": 2},
    {"time_limit": 0},
    {"time_limit": 0, "unbalanced": (0.05, 3.0), "unbalanced_type": "TV"},
]


def documents(rng, count, bins, words=12):
    """Sparse rows of mass 1, in which the first bins are the commonest."""
    rows, columns = (
        np.arange(count).repeat(words),
        (bins * rng.random(count * words) ** 3).astype(int),
    )
    return scipy.sparse.csr_array((np.full(len(rows), 1 / words), (rows, columns)), (count, bins))


def cost_and_matrix(rng, metric, bins, dims, p=None):
    points = rng.uniform(-1, 1, (bins, 2 if metric == "haversine" else dims))
    name = "euclidean" if p and metric == "sqeuclidean" else metric
    matrix = great_circles(points, points) if metric == "haversine" else cdist(points, points, name)
    np.fill_diagonal(matrix, 0)
    return otexact.PointCost(points, metric, p), matrix ** (p or 1)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
@pytest.mark.parametrize(("bins", "dims", "words"), [(30, 3, 12), (600, 60, 12), (1500, 2, 2000)])
@pytest.mark.parametrize("metric", METRICS)
def test_every_option_with_empty_bins(metric, bins, dims, words, options, rng):
    (cost, M), (a, b) = (
        cost_and_matrix(rng, metric, bins, dims),
        documents(rng, 2, bins, words).toarray(),
    )
    exact = {name: x for name, x in options.items() if name not in ("max_iter", "time_limit")}
    with warnings.catch_warnings(action="ignore" if exact != options else "error"):
        result, best = otexact.solve(cost, a, b, **options), otexact.solve(M, a, b, **exact).value
    sign, (u, v) = -1 if "maximize" in options else 1, result.potentials
    assert (sign * (M - u[:, None] - v)).min() >= -1e-11 * M.max()
    if exact != options:
        assert result.lower_bound - 1e-12 <= best <= result.value + 1e-12
    else:
        assert result.value == pytest.approx(best, rel=1e-11)
        assert otexact.verify(result, M, a, b) and otexact.verify(result, cost, a, b)


@given(st.integers(0, 2**32), st.sampled_from(METRICS), st.sampled_from([None, 1, 2.5, 7]))
def test_pairwise_distances_are_pots(seed, metric, p):
    rng = np.random.default_rng(seed)
    cost, M = cost_and_matrix(rng, metric, rng.choice([20, 500]), 7, p)
    X = documents(rng, 6, len(M))
    found, rows = otexact.pairwise_wasserstein(X, ground=cost, p=1), X.toarray()
    np.testing.assert_array_equal(
        found, otexact.pairwise_wasserstein(rows, ground=cost, p=1, n_jobs=2)
    )
    for other in (1, 5):
        a, b = rows[0], rows[other]
        expected = pot_value(a[a > 0], b[b > 0], M[np.ix_(a > 0, b > 0)])
        assert found[0, other] == pytest.approx(expected, rel=1e-9, abs=1e-14)


@pytest.fixture(scope="module")
def vocabulary():
    return otexact.PointCost(np.random.default_rng(0).standard_normal((300_000, 8), np.float32))


@pytest.fixture
def computed():
    """Fails a test as soon as it has computed a thousandth of a large vocabulary's costs."""
    counts, fill = [], cloud_costs.fill_costs

    def counting(metric, x, y, *rest):
        counts.append(len(x) * len(y))
        assert sum(counts) < 300_000**2 / 1000
        fill(metric, x, y, *rest)

    with mock.patch.object(cloud_costs, "fill_costs", counting):
        yield counts


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_a_large_vocabulary_is_never_compared_with_itself(vocabulary, options, computed, rng):
    a, b = documents(rng, 2, 300_000).toarray()
    with warnings.catch_warnings(action="ignore"):
        result = otexact.solve(vocabulary, a, b, **options)
    rows, columns = (np.append(rng.integers(300_000, size=500), x.nonzero()) for x in (a, b))
    M, (u, v) = (
        cdist(vocabulary.points[rows], vocabulary.points[columns], "sqeuclidean"),
        result.potentials,
    )
    assert ((M - u[rows, None] - v[columns]) * (-1 if "maximize" in options else 1)).min() > -1e-9


@pytest.mark.parametrize(
    "transformer", [WassersteinFeatures, WassersteinKNeighborsTransformer, LinearOTEmbedding]
)
def test_pipelines_from_text(transformer, vocabulary, computed, rng):
    counts = documents(rng, 20, 300_000)
    texts = [" ".join(f"w{k}" for k in counts[[row]].indices) for row in range(20)]
    words = CountVectorizer(vocabulary=[f"w{k}" for k in range(300_000)])
    seeded = {} if transformer is WassersteinKNeighborsTransformer else {"random_state": 0}
    pipeline = make_pipeline(words, clone(transformer(vocabulary, **seeded))).fit(texts)
    clouds = [vocabulary.points[np.sort(counts[[row]].indices)] for row in range(20)]
    found = pickle.loads(pickle.dumps(pipeline[1])).transform(words.transform(texts))
    expected = transformer(**seeded).fit_transform(clouds)
    dense = scipy.sparse.csr_array
    np.testing.assert_allclose(dense(found).toarray(), dense(expected).toarray(), atol=1e-9)
    with pytest.raises(otexact.InvalidInputError, match="row 1 of X has no mass"):
        pipeline.transform([texts[0], "none of these is known"])


@pytest.mark.parametrize("is_compiled", [False, True])
def test_the_loss_has_the_matrixs_gradient_even_for_empty_bins(is_compiled, rng):
    cost, M = cost_and_matrix(rng, "euclidean", 500, 10, p=1.5)
    pred, target = torch.tensor(documents(rng, 4, 500).toarray()).requires_grad_().split(2)
    loss = WassersteinLoss(cost)
    loss = torch.compile(loss, backend="aot_eager", fullgraph=True) if is_compiled else loss
    found, expected = loss(pred, target), WassersteinLoss(M)(pred, target)
    torch.testing.assert_close(found, expected)
    direction = torch.tensor(documents(rng, 2, 500).toarray()) - pred.detach()
    slope = (torch.autograd.grad(found, pred)[0] * direction).sum()
    assert slope <= (WassersteinLoss(M)(pred + 1e-6 * direction, target) - expected) / 1e-6 + 1e-6


def test_it_is_a_value(rng):
    points = rng.random((5, 2))
    cost = otexact.PointCost(points, "euclidean", 3)
    stored, before = pickle.loads(pickle.dumps(cost)), points.copy()
    points[:] = 0
    np.testing.assert_array_equal(cost.points, before)
    assert stored == cost is copy.deepcopy(cost) and hash(stored) == hash(cost)
    assert cost != otexact.PointCost(before, "euclidean") != otexact.PointCost(points, "euclidean")
    assert b"geometry" not in pickle.dumps(cost) and not stored.points.flags.writeable
    assert repr(cost) == "PointCost(<5 points in 2 dimensions>, metric='euclidean', p=3)"


def test_results_know_where_the_bins_lie():
    result = otexact.solve(otexact.PointCost([0.0, 4.0, 10.0]), [1, 0, 0], [0, 0.5, 0.5])
    np.testing.assert_array_equal(result.barycentric_map(), [[7], [4], [10]])


def test_large_integers_keep_their_digits():
    assert otexact.emd2([1, 0], [0, 1], otexact.PointCost([2**62 + 1, 2**62 + 4])) == 9


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, np.nan]],), r"NaN or infinity at \[0, 1\]"),
        ((np.array([[np.inf]], np.float32),), "NaN or infinity"),
        ((np.empty((0, 3)),), "not be empty"),
        (([[0, 0], [0, 0]], "cosine"), "point 0 is zero"),
        (([[0, 1]], "mahalanobis"), "needs a metric among"),
        (([[0, 1]], len), "needs a metric among"),
        (([[0, 1]], "euclidean", -1), "p must be a positive"),
        (([0, 1e200],), "rescale them"),
        (([0, 1e-200],), "rescale them"),
        ((torch.ones(2, 2, requires_grad=True),), "no gradient"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(otexact.InvalidInputError, match=message):
        otexact.PointCost(*arguments)


@pytest.mark.parametrize(("metric", "p"), [("euclidean", None), ("cityblock", 2), ("haversine", 2)])
def test_the_embedding_refuses_other_costs_than_squared_distances(metric, p, rng):
    with pytest.raises(otexact.InvalidInputError, match="squared Euclidean"):
        LinearOTEmbedding(otexact.PointCost(rng.random((9, 2)), metric, p)).fit(rng.random((3, 9)))


FIRST, SECOND, THIRD = np.eye(3)
ON_WORDS = {
    "emd2": lambda cost, a, b: otexact.emd2(a, b, cost),
    "sparse rows": lambda cost, *rows: otexact.emd2(*map(scipy.sparse.csr_matrix, rows), cost),
    "general path": lambda cost, a, b: otexact.solve(cost, a, b, method="iio").value,
    "batch": lambda cost, a, b: otexact.solve_batch(cost, a=[FIRST, a], b=b).value[1],
    "list": lambda cost, a, b: otexact.solve_batch([np.ones((3, 3)), cost], a=a, b=b).value[1],
    "verify": lambda cost, a, b: otexact.verify(otexact.solve(cost, FIRST, SECOND), cost, a, b).ok,
    "paradox": lambda cost, a, b: otexact.more_for_less(a, b, cost).balanced_value,
    "pairwise": lambda cost, a, b: otexact.pairwise_wasserstein([a, b], ground=cost, p=1)[0, 1],
    "neighbours": lambda cost, a, b: (
        WassersteinKNeighborsTransformer(cost, 1, p=1).fit([b]).kneighbors([a])[0].item()
    ),
    "loss": lambda cost, a, b: WassersteinLoss(cost)(torch.tensor(a), torch.tensor(b)),
}


@pytest.mark.parametrize("call", ON_WORDS.values(), ids=ON_WORDS)
@pytest.mark.parametrize(("unknown", "because"), [(0, "is zero"), (np.nan, "is NaN")])
def test_a_word_with_no_direction_is_an_error_only_if_it_has_mass(call, unknown, because):
    cost = otexact.PointCost([[1, 0], [0, 1], [unknown, unknown]], "cosine")
    assert float(call(cost, FIRST, SECOND)) == pytest.approx(1)
    with pytest.raises(otexact.InvalidInputError, match=f"point 2 of the PointCost {because}"):
        call(cost, FIRST, THIRD)


WITH_POWER = {
    "pairwise": lambda cost, **p: otexact.pairwise_wasserstein(np.eye(2), ground=cost, **p),
    "features": lambda cost, **p: WassersteinFeatures(cost, **p).fit_transform(np.eye(2)),
    "neighbours": lambda cost, **p: (
        WassersteinKNeighborsTransformer(cost, 1, **p).fit_transform(np.eye(2)).toarray()
    ),
    "loss": lambda cost, **p: WassersteinLoss(cost, root=True, **p)(*torch.eye(2)),
}


@pytest.mark.parametrize("call", WITH_POWER.values(), ids=WITH_POWER)
@pytest.mark.parametrize(
    "cost", [otexact.PointCost([0, 9], "euclidean"), otexact.GridCost(2, "cityblock", 9)]
)
def test_a_root_that_does_not_suit_the_ground_is_warned_of(call, cost):
    with pytest.warns(UserWarning, match="to the power 1, but p is 2"):
        assert call(cost).max() == pytest.approx(3)
    with warnings.catch_warnings(action="error"):
        assert call(cost, p=1).max() == pytest.approx(9)


def test_the_loss_checks_its_points_once():
    loss = WassersteinLoss(otexact.PointCost([0, 2, 5]))
    with mock.patch("otexact.torch.operators.read_bins", side_effect=AssertionError):
        assert loss(torch.tensor(FIRST), torch.tensor(THIRD)) == 25
        loss.ground = otexact.PointCost([0, 2, 3])
        assert copy.deepcopy(loss)(torch.tensor(FIRST), torch.tensor(THIRD)) == 9
