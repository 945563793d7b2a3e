import pickle
import warnings
from unittest import mock

import numpy as np
import pytest
from reference import pot_value
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.datasets import make_blobs
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.estimator_checks import parametrize_with_checks

from otexact.problems import kmeans
from otexact.sklearn import KMeansConstrained, cluster

X = make_blobs([1500, 600, 200, 100], 3, cluster_std=3, random_state=0)[0]


@parametrize_with_checks([KMeansConstrained(), KMeansConstrained(2, size_max=1000, n_init=2)])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_without_bounds_it_is_k_means():
    ours, theirs = (model(4, init=X[:4], tol=0).fit(X) for model in (KMeansConstrained, KMeans))
    np.testing.assert_array_equal(ours.labels_, theirs.labels_)
    np.testing.assert_allclose(ours.transform(X), theirs.transform(X))
    assert ours.inertia_ == pytest.approx(theirs.inertia_) == -ours.score(X)


@pytest.mark.parametrize("init", ["k-means++", "random", lambda X, k, random_state: X[-k:]])
@pytest.mark.parametrize("bounds", [(600, 600), (500, None), (None, 700), ([0, 900, 0, 5], 1000)])
def test_it_ends_at_a_fixed_point_within_the_bounds(init, bounds):
    model = KMeansConstrained(4, *bounds, init=init, n_init=2, tol=0, random_state=0).fit(X)
    sizes, costs = np.bincount(model.labels_), cdist(X, model.cluster_centers_, "sqeuclidean")
    assert (sizes >= (bounds[0] or 0)).all() and (sizes <= (bounds[1] or len(X))).all()
    assert model.inertia_ == pytest.approx(pot_value(np.ones(len(X)), sizes * 1.0, costs))
    means = [X[model.labels_ == label].mean(axis=0) for label in range(4)]
    np.testing.assert_allclose(model.cluster_centers_, means)


def test_each_step_starts_from_the_last():
    with mock.patch.object(kmeans, "assign_within", wraps=kmeans.assign_within) as spy:
        model = KMeansConstrained(4, 590, init=X[:4], max_iter=3).fit(X)
    assert [call.args[2] is None for call in spy.call_args_list] == [True, False, False, False]
    assert model.n_iter_ == 3


def test_predict_keeps_the_bounds_unless_told_otherwise():
    model = pickle.loads(pickle.dumps(KMeansConstrained(4, 550, n_init=1, random_state=0).fit(X)))
    np.testing.assert_array_equal(model.predict(X), model.labels_)
    np.testing.assert_array_equal(
        model.predict(X[:9], None, None), model.transform(X[:9]).argmin(1)
    )
    assert np.bincount(model.predict(X[:8], size_min=2)).tolist() == [2] * 4
    with pytest.raises(ValueError, match="2200 samples in all, but there are only 9"):
        model.predict(X[:9])


def test_neither_workers_nor_a_far_origin_change_the_labels():
    labels = [
        KMeansConstrained(4, 500, n_init=3, random_state=1, n_jobs=jobs).fit_predict(X + shift)
        for jobs, shift in ((1, 0), (2, 0), (1, 1e8))
    ]
    np.testing.assert_array_equal(labels[1:], [labels[0]] * 2)


def test_an_empty_cluster_moves_to_the_data():
    model = KMeansConstrained(2, init=[[0, 0, 0], [1e6, 0, 0]]).fit(X)
    assert np.bincount(model.labels_).min() > 100


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"size_max": 100}, "room for only 800 samples"),
        ({"size_min": [1, 2]}, "each of the 8 clusters"),
        ({"init": "best"}, "init must be"),
        ({"init": X[:3]}, r"shape \(8, 3\)"),
        ({"init": 1e200 * X[:8]}, "scale it down"),
        ({"n_clusters": 5000}, "less than n_clusters"),
        ({"tol": -1}, "tol"),
        ({"n_init": 0}, "n_init"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(ValueError, match=words):
        KMeansConstrained(**options).fit(X)


@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist])
@pytest.mark.parametrize("init", ["k-means++", "random", np.array([[0], [50]]) + 2**60])
def test_wide_points_keep_their_digits(form, init):
    points = form(np.array([[0], [50], [1], [51]]) + 2**60)
    model = KMeansConstrained(2, size_min=2, init=init, random_state=0).fit(points)
    model = pickle.loads(pickle.dumps(model))
    assert model.labels_.tolist() in ([0, 1, 0, 1], [1, 0, 1, 0]) and model.inertia_ == 1
    np.testing.assert_array_equal(model.predict(points), model.labels_)
    assert model.transform(points).min(axis=1).tolist() == [0.5] * 4


@pytest.mark.parametrize("size_min", [None, 400])
def test_few_distinct_points_take_few_iterations(size_min, rng):
    points = rng.normal(size=(5, 3))[rng.integers(5, size=5000)]
    with warnings.catch_warnings(record=True, action="always") as caught:
        model = KMeansConstrained(8, size_min, n_init=2, tol=0, random_state=0).fit(points)
    assert model.n_iter_ < 10
    if size_min is None:
        assert model.inertia_ < 1e-20 and caught[0].category is ConvergenceWarning
        assert "Number of distinct clusters (5) found smaller than" in str(caught[0].message)
    else:
        assert not caught


@pytest.mark.parametrize(("init", "runs"), [("k-means++", 1), ("random", 10), (X[:2], 1)])
def test_an_automatic_number_of_runs(init, runs):
    with mock.patch.object(cluster, "lloyd", wraps=cluster.lloyd) as spy:
        KMeansConstrained(2, size_min=len(X[:99]) / 2, init=init, n_init="auto").fit(X[:99])
    assert spy.call_count == runs
