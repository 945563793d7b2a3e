"""Wherever the time runs out, the plan is feasible and the bound is true.

The clock is a counter that ticks each time it is read, so a limit picks a phase of the solve.
"""

import itertools
import warnings

import numpy as np
import pytest
import scipy.sparse
import stress
from reference import pixel_cost, weights
from scipy.spatial.distance import cdist

import otexact

N = 576


def clouds(axes, metric="sqeuclidean", **options):
    x, y = np.random.default_rng(0).normal(size=(2, N, axes)) + [[[0]], [[2]]]
    return cdist(x, y, metric), lambda **more: otexact.solve_sample(
        x, y, metric=metric, **options, **more
    )


def matrix(M, given=None):
    return M, lambda **more: otexact.solve(M if given is None else given, **more)


RANDOM = np.random.default_rng(0).normal(size=(N, N))
PROBLEMS = {
    "tree": lambda: clouds(2, lazy=True),
    "cityblock tree": lambda: clouds(3, "cityblock", lazy=True),
    "stored": lambda: clouds(2, "euclidean", lazy=False),
    "products": lambda: clouds(64, lazy=True),
    "chebyshev": lambda: clouds(3, "chebyshev"),
    "correlation": lambda: clouds(5, "correlation"),
    "matrix": lambda: matrix(RANDOM),
    "repeated": lambda: matrix(RANDOM[np.arange(N) // 4][:, np.arange(N) % 100]),
    "sparse": lambda: matrix(RANDOM, scipy.sparse.coo_array(RANDOM)),
    "grid": lambda: matrix(pixel_cost((24, 24)), otexact.GridCost((24, 24))),
}


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("options", [{}, {"mass": 0.6}, {"maximize": True}])
def test_every_phase_can_be_broken_off(problem, options, monkeypatch):
    (M, solve), (a, b) = PROBLEMS[problem](), weights(N, empty=0.05)
    sign = -1 if "maximize" in options else 1
    optimum, ticks = sign * solve(a=a, b=b, **options).value, itertools.count()
    monkeypatch.setattr(stress.CLOCK, lambda: next(ticks))
    for limit in (0, 1, 2, 3, 5, 8, 13, 21, 34, 55, 10**6):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = solve(a=a, b=b, time_limit=limit, **options)
        assert len(caught) == (result.status != "Converged")
        assert caught or limit > 2
        plan, (u, v) = result.plan, result.potentials
        assert (plan.sum(axis=1) <= a + 1e-14).all() and (plan.sum(axis=0) <= b + 1e-14).all()
        assert plan.sum() == pytest.approx(options.get("mass", 1)) and plan.min() >= 0
        assert result.value == pytest.approx((plan * M).sum())
        assert (sign * (u[:, None] + v - M) <= 1e-9).all()
        bound = -result.log["upper_bound"] if sign < 0 else result.lower_bound
        assert bound - 1e-9 <= optimum <= sign * result.value + 1e-9
    assert result.status == "Converged" and sign * result.value == pytest.approx(optimum)


@pytest.mark.parametrize(("metric", "order"), [("sqeuclidean", 2), ("cityblock", 1)])
def test_the_rough_bound_is_the_cost_between_the_means(metric, order, monkeypatch, rng):
    x, y, ticks = rng.normal(size=(500, 7)), rng.normal(size=(400, 7)) + 3, itertools.count()
    monkeypatch.setattr(stress.CLOCK, lambda: next(ticks))
    with pytest.warns(UserWarning, match="time_limit"):
        result = otexact.solve_sample(x, y, metric=metric, time_limit=0)
    assert result.lower_bound == pytest.approx((abs(x.mean(0) - y.mean(0)) ** order).sum())


def test_no_time_limit_excuses_a_bad_cost(monkeypatch):
    M, ticks = np.ones((900, 900)), itertools.count()
    M[-1, -1] = np.nan
    monkeypatch.setattr(stress.CLOCK, lambda: next(ticks))
    with pytest.raises(otexact.InvalidInputError, match="NaN"):
        otexact.solve(M, time_limit=0)


@pytest.mark.parametrize("metric", ["seuclidean", "mahalanobis"])
def test_strips_share_the_scales_of_all_points(metric, rng):
    x, y = rng.normal(size=(2, 1500, 8)) * np.linspace(1, 9, 1500)[:, None]
    np.testing.assert_allclose(otexact.dist(x, y, metric), cdist(x, y, metric), rtol=1e-10)
