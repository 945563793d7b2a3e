import pickle
import pickletools

import numpy as np
import ot
import pytest
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist
from scipy.special import softmax
from sklearn.datasets import load_digits
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.svm import SVR
from sklearn.utils import estimator_checks

import otexact
from otexact.sklearn import TransportMap

X, NEW, NOISE = np.random.default_rng(0).normal(size=(3, 300, 3))
REFERENCE = 2 * NOISE + [5, 0, -5]


@estimator_checks.parametrize_with_checks([TransportMap(), TransportMap(regressor=Ridge())])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.filterwarnings("ignore:X .* feature names")
@pytest.mark.parametrize(
    "name",
    [
        "dataframe_column_names_consistency",
        "transformer_get_feature_names_out_pandas",
        "set_output_transform_pandas",
    ],
)
def test_scikit_learn_checks_of_feature_names(name):
    getattr(estimator_checks, f"check_{name}")("TransportMap", TransportMap())


@pytest.mark.parametrize("metric", ["sqeuclidean", "cityblock", "cosine", "chebyshev", "kl"])
@pytest.mark.parametrize("options", [{}, {"mass": 0.7}, {"unbalanced": 3.0}])
def test_the_map_is_the_softmax_of_optimal_potentials(metric, options, rng):
    x, y, new = abs(X[:40]), abs(NOISE[:30]), abs(NEW)
    a, b = rng.dirichlet(np.ones(40)), rng.dirichlet(np.ones(30))
    step = TransportMap(y, metric=metric, reference_weight=7 * b, n_jobs=2, **options)
    step.fit(x, sample_weight=3 * a)
    (sources, sinks), (u, v), (p, q) = step.points_, step.potentials_, step.masses_
    assert (u[:, None] + v <= otexact.dist(sources, sinks, metric) + 1e-9).all()
    best = otexact.solve(otexact.dist(x, y, metric), a, b, **options)
    assert u @ p + v @ q == pytest.approx(best.value_linear)
    there = softmax(
        (v - otexact.dist(new, sinks, metric)) / step.bandwidths_[0] + np.log(q), axis=1
    )
    back = softmax(
        (u - otexact.dist(sources, new, metric).T) / step.bandwidths_[1] + np.log(p), axis=1
    )
    np.testing.assert_allclose(step.transform(new), there @ sinks, atol=1e-9)
    np.testing.assert_allclose(step.inverse_transform(new), back @ sources, atol=1e-9)


@pytest.mark.parametrize("regressor", [None, LinearRegression(), SVR(), KNeighborsRegressor()])
def test_it_finds_the_map_between_two_gaussians(regressor):
    step = TransportMap(REFERENCE, regressor).fit(X)
    image = 2 * NEW + [5, 0, -5]
    assert np.abs(step.transform(NEW) - image).mean() < 0.5
    assert np.abs(step.inverse_transform(image) - NEW).mean() < 0.25


def test_a_regressor_learns_the_barycentric_map():
    step = TransportMap(REFERENCE[:100], KNeighborsRegressor(1)).fit(X)
    result = otexact.solve_sample(X, REFERENCE[:100])
    np.testing.assert_allclose(step.transform(X), result.barycentric_map())
    np.testing.assert_allclose(step.inverse_transform(REFERENCE[:100]), result.push())


def test_it_adapts_digits_as_well_as_pot():
    digits, labels = load_digits(return_X_y=True)
    known, fitted, unseen = np.array_split(np.random.default_rng(9).permutation(len(digits)), 3)
    blurred = gaussian_filter(digits.reshape(-1, 8, 8), (0, 1, 1)).reshape(-1, 64)
    model = LogisticRegression(max_iter=500).fit(digits[known] / 16, labels[known])
    ours = TransportMap(digits[known]).fit(blurred[fitted]).transform(blurred[unseen])
    by_pot = ot.da.EMDTransport().fit(Xs=blurred[fitted], Xt=digits[known])
    theirs = by_pot.transform(Xs=blurred[unseen])
    assert model.score(ours / 16, labels[unseen]) >= model.score(theirs / 16, labels[unseen]) > 0.7


def test_equal_inputs_map_equally():
    repeated = np.tile(np.round(X), (3, 1))
    mapped = TransportMap(np.round(REFERENCE)).fit_transform(repeated)
    assert not cdist(mapped, mapped)[cdist(repeated, repeated) == 0].any()


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_the_units_do_not_matter(scale):
    expected = TransportMap(REFERENCE).fit(X).transform(NEW)
    found = TransportMap(scale * REFERENCE).fit(scale * X).transform(scale * NEW)
    assert np.abs(found / scale - expected).mean() < 0.1


def test_a_partial_map_ignores_outliers_and_padding():
    reference, weights = np.r_[NOISE, [[1e3] * 3, [np.nan] * 3]], np.r_[np.ones(301), 0]
    step = TransportMap(reference, reference_weight=weights, mass=0.95).fit(X)
    assert np.abs(step.transform(1e3 * NEW)).max() < 5


@pytest.mark.parametrize("regressor", [None, Ridge()])
def test_means_on_the_globe_cross_the_date_line(regressor):
    places = 0.05 * NOISE[:, :2] + [0, np.pi]
    places[:, 1] = (places[:, 1] + np.pi) % (2 * np.pi) - np.pi
    step = TransportMap(places, regressor, metric="haversine").fit(0.05 * X[:, :2] + [0, 2])
    assert np.abs(step.transform(0.05 * NEW[:, :2] + [0, 2])[:, 1]).min() > 2.9


def test_the_limits_of_the_bandwidth():
    sharp, flat = (TransportMap(REFERENCE, bandwidth=h).fit(X) for h in (0, np.inf))
    assert not cdist(sharp.transform(NEW), REFERENCE).min(axis=1).max() > 1e-12
    np.testing.assert_allclose(flat.transform(NEW[:1]), [REFERENCE.mean(axis=0)])
    assert TransportMap([[4.0]]).fit([[1.0]]).transform([[9.0]]) == 4


def test_a_pickle_names_no_private_class():
    step = TransportMap(REFERENCE).fit(X)
    stored = pickle.dumps(step)
    names = {x for _, x, _ in pickletools.genops(stored) if str(x).startswith("otexact")}
    assert names == {"otexact.sklearn"}
    np.testing.assert_array_equal(pickle.loads(stored).transform(NEW), step.transform(NEW))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: TransportMap(REFERENCE[:, :2]).fit(X), "equally many columns, not 3 and 2"),
        (lambda: TransportMap(REFERENCE).fit(X).transform(X[:, :2]), "X has 2 features"),
        (lambda: TransportMap(REFERENCE).fit(X).inverse_transform(X[:, :2]), "equally many"),
        (lambda: TransportMap(REFERENCE).fit(X).transform(X * 1e200), "overflow"),
        (lambda: TransportMap(REFERENCE * np.nan).fit(X), "reference holds NaN"),
        (lambda: TransportMap(REFERENCE, metric="cosine").fit(X).transform(0 * X), "is zero"),
        (lambda: TransportMap(REFERENCE, metric="mahalanobis").fit(X), "cannot be combined"),
        (lambda: TransportMap(REFERENCE, Ridge(), bandwidth=1).fit(X), "cannot be combined"),
        (lambda: TransportMap(REFERENCE, bandwidth=-1).fit(X), "bandwidth must be"),
        (lambda: TransportMap(REFERENCE, mass=2).fit(X), "mass is 2"),
        (
            lambda: TransportMap(REFERENCE + 99, unbalanced=1, unbalanced_type="TV").fit(X),
            "no mass",
        ),
        (lambda: TransportMap(REFERENCE).fit(X, sample_weight=X[:, 0]), "negative weight"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("method", ["transform", "inverse_transform"])
def test_an_unfitted_map_says_so(method):
    with pytest.raises(NotFittedError):
        getattr(TransportMap(REFERENCE), method)(X)
