import pickle

import numpy as np
import pytest
import scipy.sparse
from reference import pixel_cost
from scipy.spatial.distance import pdist, squareform
from sklearn.base import clone
from sklearn.datasets import load_digits
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

import otexact
from otexact.problems.pairwise.histograms import Histograms
from otexact.sklearn import LinearOTEmbedding, WassersteinFeatures, WassersteinKNeighborsTransformer

DIGITS, LABELS = (part[:200] for part in load_digits(return_X_y=True))
GRID = otexact.GridCost((8, 8))
STEPS = [
    WassersteinFeatures(n_prototypes=4, random_state=0),
    LinearOTEmbedding(n_points=8, random_state=0),
    WassersteinKNeighborsTransformer(n_neighbors=2),
]
CHECKS_WITH_EMPTY_ROWS = (
    "check_estimators_dtypes",
    "check_estimator_sparse_array",
    "check_estimator_sparse_matrix",
    "check_estimator_sparse_tag",
    "check_fit2d_1feature",
)


@parametrize_with_checks(
    STEPS,
    expected_failed_checks=lambda _: dict.fromkeys(
        CHECKS_WITH_EMPTY_ROWS, "its data has an all-zero row"
    ),
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def dense(x):
    return x.toarray() if scipy.sparse.issparse(x) else x


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("ground", [GRID, pixel_cost((8, 8))], ids=["grid", "matrix"])
def test_forms_of_x_pickle_and_names(step, ground):
    step = clone(step).set_params(ground=ground).fit(DIGITS[:20])
    expected, restored = dense(step.transform(DIGITS[20:25])), pickle.loads(pickle.dumps(step))
    for X in (scipy.sparse.csc_matrix(DIGITS[20:25]), DIGITS[20:25].astype(int), 3 * DIGITS[20:25]):
        np.testing.assert_allclose(dense(restored.transform(X)), expected, atol=1e-12)
    assert len(step.get_feature_names_out()) == expected.shape[1]
    with pytest.raises(ValueError, match="row 1 of X has no mass"):
        step.transform(DIGITS[:2] * [[1], [0]])


@pytest.mark.parametrize("step", STEPS)
def test_clouds(step, rng):
    clouds = [rng.normal(size=(5 + k, 3)) for k in range(6)]
    weighted = [(cloud, np.full(len(cloud), 2.0)) for cloud in clouds]
    step = clone(step).fit(clouds)
    np.testing.assert_allclose(
        dense(step.transform(weighted)), dense(step.transform(clouds)), atol=1e-12
    )
    for wrong in ([np.ones((4, 2))], np.ones((2, 3))):
        with pytest.raises(ValueError, match="clouds in 3 dimensions"):
            step.transform(wrong)


def test_features_are_distances_to_the_prototypes():
    step = WassersteinFeatures(GRID, 5, random_state=0).set_output(transform="pandas").fit(DIGITS)
    frame = step.transform(DIGITS[:9])
    expected = otexact.pairwise_wasserstein(
        DIGITS[:9], DIGITS[step.prototype_indices_], ground=GRID
    )
    np.testing.assert_allclose(frame, expected, atol=1e-12)
    assert frame.columns[0] == "wassersteinfeatures0"


@pytest.mark.parametrize("ground", [GRID, pixel_cost((8, 8))], ids=["grid", "matrix"])
def test_embedding_approximates_w2(ground):
    vectors = LinearOTEmbedding(ground, random_state=0).fit_transform(DIGITS[:40])
    exact = squareform(otexact.pairwise_wasserstein(DIGITS[:40], ground=GRID))
    assert np.corrcoef(pdist(vectors), exact)[0, 1] > 0.95
    assert np.median(np.abs(pdist(vectors) / exact - 1)) < 0.15


def test_embedding_needs_a_squared_euclidean_ground():
    with pytest.raises(ValueError, match="squared Euclidean"):
        LinearOTEmbedding(otexact.GridCost((8, 8), "cityblock")).fit(DIGITS)


GROUNDS = {
    "grid": (GRID, 2),
    "cityblock": (otexact.GridCost((8, 8), "cityblock"), 1),
    "line": (None, 3),
    "squared matrix": (pixel_cost((8, 8)), 2),
    "distance matrix": (pixel_cost((8, 8), "euclidean"), 1),
    "any matrix": (np.random.default_rng(0).random((64, 64)), 2),
}


@pytest.mark.parametrize(("ground", "p"), GROUNDS.values(), ids=GROUNDS)
def test_neighbours_are_those_of_brute_force(ground, p):
    full = otexact.pairwise_wasserstein(DIGITS[:12], DIGITS[12:], ground=ground, p=p)
    search = WassersteinKNeighborsTransformer(ground, p=p, n_jobs=2).fit(DIGITS[12:])
    distances, indices = search.kneighbors(DIGITS[:12])
    np.testing.assert_array_equal(indices, np.argsort(full, kind="stable")[:, :5])
    np.testing.assert_allclose(distances, np.sort(full)[:, :5])


@pytest.mark.parametrize(("axes", "p"), [(1, 2), (2, 1), (3, 2), (12, 3), (2, 0.5)])
def test_neighbours_among_clouds(axes, p, rng):
    clouds = [rng.normal(size=(9, axes)) * rng.random(axes) + rng.random(axes) for _ in range(40)]
    graph = WassersteinKNeighborsTransformer(p=p, n_neighbors=3).fit_transform(clouds)
    np.testing.assert_allclose(
        graph.data.reshape(40, 4), np.sort(otexact.pairwise_wasserstein(clouds, p=p))[:, :4]
    )


def test_lower_bounds_skip_most_solves(monkeypatch):
    solved, distances = [], Histograms.distances
    monkeypatch.setattr(
        Histograms,
        "distances",
        lambda self, rows, *rest: solved.extend(rows) or distances(self, rows, *rest),
    )
    WassersteinKNeighborsTransformer(GRID).fit(DIGITS[10:]).transform(DIGITS[:10])
    assert 60 <= len(solved) < 10 * 190 / 2


def test_grid_search_over_a_pipeline():
    pipeline = make_pipeline(
        WassersteinKNeighborsTransformer(GRID), KNeighborsClassifier(metric="precomputed")
    )
    search = GridSearchCV(
        pipeline, {"kneighborsclassifier__n_neighbors": [1, 3]}, cv=2, error_score="raise"
    )
    assert search.fit(DIGITS, LABELS).best_score_ > 0.8
