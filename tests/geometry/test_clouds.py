import numpy as np
import ot
import pytest
from reference import assert_optimal, highs_value, pot_value, weights
from scipy.spatial.distance import cdist

import otexact
from otexact.arrays.metrics import METRICS


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("axes", [1, 2, 4, 8, 40])
@pytest.mark.parametrize(
    ("metric", "p"),
    [
        ("sqeuclidean", None),
        ("euclidean", None),
        ("cityblock", None),
        ("cosine", None),
        ("euclidean", 3),
        ("cityblock", 0.5),
    ],
)
def test_clouds_are_certified(lazy, axes, metric, p, rng):
    x, y, (a, b) = (
        rng.normal(size=(500, axes)),
        rng.normal(size=(450, axes)) + 0.5,
        weights(500, 450, empty=0.1),
    )
    assert_optimal(
        otexact.solve_sample(x, y, a, b, metric, p=p, lazy=lazy),
        cdist(x, y, metric) ** (p or 1),
        a,
        b,
    )


@pytest.mark.parametrize("options", [{"method": "auction"}, {"method": "iio"}, {"n_threads": 2}])
@pytest.mark.parametrize("axes", [2, 20])
@pytest.mark.parametrize("has_duplicates", [False, True])
def test_lazy_assignments(options, axes, has_duplicates, rng):
    x, y = rng.integers(0, 3, (2, 700, axes)) if has_duplicates else rng.normal(size=(2, 700, axes))
    assert_optimal(otexact.solve_sample(x, y, lazy=True, **options), cdist(x, y, "sqeuclidean"))


@pytest.mark.parametrize("options", [{"mass": 0.6}, {"maximize": True}])
def test_lazy_options_match_the_matrix(options, rng):
    x, y = rng.normal(size=(2, 900, 2))
    assert otexact.verify(
        otexact.solve_sample(x, y, lazy=True, **options), cdist(x, y, "sqeuclidean")
    ).ok


@pytest.mark.parametrize("metric", ["chebyshev", lambda p, q: np.abs(p - q).max()])
def test_other_metrics_go_through_a_matrix(metric, rng):
    x, y = rng.normal(size=(2, 20, 3))
    assert otexact.solve_sample(x, y, metric=metric).value == pytest.approx(
        pot_value([], [], cdist(x, y, "chebyshev"))
    )
    with pytest.raises(otexact.InvalidInputError, match="lazy=True needs"):
        otexact.solve_sample(x, y, metric=metric, lazy=True)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_extreme_coordinates(scale, rng):
    x, y = rng.normal(size=(2, 30, 2))
    assert otexact.solve_sample(x * scale, y * scale, p=1).value / scale == pytest.approx(
        pot_value([], [], cdist(x, y))
    )


def test_more_than_2_to_the_31_arcs(rng):
    x, order = rng.random((60000, 2)), rng.permutation(60000)
    result = otexact.solve_sample(x[order], x + (0.01, 0.02))
    assert (result.permutation == order).all() and result.value == pytest.approx(0.0005)


@pytest.mark.parametrize(
    ("clouds", "options", "cause"),
    [
        (([[0, np.nan]], [[0, 1]]), {}, "X_a holds NaN"),
        (([[0, 1]], [[0, 1, 2]]), {}, "equally many columns"),
        (([[0, 1]], np.empty((0, 2))), {}, "X_b must"),
        (([[0, 0]], [[0, 1]]), {"metric": "cosine"}, "point 0 is zero"),
        (([[0, 1]], [[0, 1]]), {"metric": "nearness"}, "nearness"),
        (([[0, 1]], [[0, 1]]), {"p": 0}, "p must"),
    ],
)
def test_bad_clouds(clouds, options, cause):
    with pytest.raises(otexact.InvalidInputError, match=cause):
        otexact.solve_sample(*clouds, **options)


def test_emd2_lazy_matches_pot(rng):
    x, y, (a, b) = rng.normal(size=(30, 3)), rng.normal(size=(40, 3)), weights(30, 40)
    (value, log), (their_value, their_log) = (
        module.emd2_lazy(x, y, a, b, "euclidean") for module in (otexact, ot)
    )
    assert value == pytest.approx(their_value) and log.keys() == their_log.keys()
    np.testing.assert_allclose(log["G"].toarray(), their_log["G"].toarray(), atol=1e-14)


@pytest.mark.parametrize(("metric", "p"), [("sqeuclidean", 1), ("euclidean", 2), ("minkowski", 3)])
def test_line_matches_pot(metric, p, rng):
    problem = rng.normal(size=30), rng.normal(size=(41, 1)), *weights(30, 41, empty=0.2), metric, p
    np.testing.assert_allclose(otexact.emd_1d(*problem), ot.emd_1d(*problem), atol=1e-15)
    assert otexact.emd2_1d(*problem) == pytest.approx(ot.emd2_1d(*problem))
    assert otexact.emd2_1d(*problem, dense=False, log=True)[1]["G"].nnz < 71
    assert otexact.solve_sample(*problem[:4]).method == "sorting"


def test_a_concave_cost_on_a_line_is_not_sorted(rng):
    x, y, (a, b) = rng.normal(size=9), rng.normal(size=9), weights(9)
    assert otexact.emd2_1d(x, y, a, b, "minkowski", 0.5) == pytest.approx(
        highs_value(a, b, np.abs(x[:, None] - y) ** 0.5)
    )


def test_wasserstein_1d_is_batched(rng):
    x, y, (a, b) = rng.normal(size=(9, 2, 3)), rng.normal(size=(12, 2, 3)), weights(9, 12)
    value, plans = otexact.wasserstein_1d(x, y, a, b, p=2, return_plans=True)
    assert value.shape == (2, 3) and len(plans) == 6
    assert value[1, 2] == pytest.approx(ot.wasserstein_1d(x[:, 1, 2], y[:, 1, 2], a, b, p=2))


def test_map_and_interpolation_of_a_translation(rng):
    x = rng.normal(size=(50, 2))
    result = otexact.solve_sample(x, x[::-1] + (3, 1))
    np.testing.assert_allclose(result.barycentric_map(), x + (3, 1))
    np.testing.assert_allclose(
        result.barycentric_map(np.arange(50)[:, None]).ravel(), np.arange(50)[::-1]
    )
    points, mass = result.interpolate(0.25)
    np.testing.assert_allclose(np.sort(points, axis=0), np.sort(x + (0.75, 0.25), axis=0))
    assert mass.sum() == pytest.approx(1)
    with pytest.raises(otexact.InvalidInputError, match="no coordinates"):
        otexact.solve(np.eye(2)).interpolate(0.5)


@pytest.mark.parametrize("like", ["euclidean", "cityblock", "chebyshev", "cosine", "correlation"])
def test_a_new_metric_needs_only_its_formula(like, rng, monkeypatch):
    monkeypatch.setitem(METRICS, "new", METRICS[like]._replace(kernel=None, is_in_scipy=False))
    x, y = rng.normal(size=(2, 12, 3))
    np.testing.assert_allclose(otexact.dist(x, y, "new"), cdist(x, y, like), rtol=1e-10)
    value = otexact.solve_sample(x, y, metric="new", p=3).value
    assert value == pytest.approx(ot.emd2([], [], cdist(x, y, like) ** 3))
