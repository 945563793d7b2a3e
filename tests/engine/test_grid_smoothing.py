"""The smoothed start between grids: that it is used, is good, gives way, and changes no result."""

import itertools
import warnings
from unittest import mock

import numpy as np
import pytest
import stress
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import assert_optimal, pixel_cost, pixels
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

import otexact
from otexact import routes
from otexact.costs.grid.halving import Halving
from otexact.costs.grid.lattice import Lattice
from otexact.engine.smoothing.grid import bands, level, stages


def field(rng, shape, contrast=1.0):
    values = gaussian_filter(rng.normal(size=shape), 0.08 * max(shape))
    image = np.exp(contrast * values / values.std())
    return image / image.sum()


def blob(centre, width, side=40):
    return np.exp(-((pixels((side, side)) - centre) ** 2).sum(1) / width**2).reshape(side, side)


def with_holes(image):
    return image * (image > np.quantile(image, 0.3))


IMAGES = {
    "fields": lambda r: (field(r, (40, 40)), field(r, (40, 40))),
    "noise": lambda r: r.random((2, 37, 43)),
    "volumes": lambda r: (field(r, (9, 20, 10)), field(r, (9, 20, 10))),
    "a flat volume": lambda r: r.random((2, 35, 1, 35)),
    "holes": lambda r: (with_holes(field(r, (48, 48))), with_holes(field(r, (48, 48)))),
    "sharp edges": lambda r: (1e-4 + (blob(12, 9) > 0.4), 1e-4 + (blob(25, 12) > 0.4)),
    "twenty orders of magnitude": lambda r: (blob(10, 6), blob(28, 6)),
    "a spike": lambda r: (field(r, (40, 40)) + (blob(7, 1) == 1), field(r, (40, 40))),
}


@pytest.mark.parametrize("name", IMAGES)
def test_the_start_leaves_few_pivots(name, rng):
    A, B = (image / image.sum() for image in IMAGES[name](rng))
    result = otexact.solve_grid(A, B)
    assert_optimal(result, pixel_cost(A.shape), A, B)
    # From the solution of a coarser problem, each node takes two pivots or more.
    assert result.log["route"] == "grid smoothing" and result.n_iter < 0.8 * (A.size + B.size)


@settings(max_examples=25)
@given(st.integers(0, 2**32), st.integers(2, 3))
def test_any_shapes_and_spacings(seed, axes):
    rng = np.random.default_rng(seed)
    A, B = (field(rng, rng.integers(*((18, 45), (6, 13))[axes - 2], axes), 2) for _ in "AB")
    spacing, target_spacing = 10 ** (rng.uniform(-80, 80) + rng.uniform(-1, 1, (2, axes)))
    result = otexact.solve_grid(A, B, spacing=spacing, target_spacing=target_spacing)
    y = pixels(B.shape, target_spacing) + (target_spacing - spacing) / 2
    assert_optimal(result, cdist(pixels(A.shape, spacing), y, "sqeuclidean"), A, B)


@pytest.mark.parametrize("shapes", [((7, 19), (18, 5)), ((3, 6, 7), (5, 4, 9))])
def test_an_iteration_on_the_bands_is_sinkhorns(shapes, rng):
    sources, sinks = (Lattice([np.arange(n) * 1.0 for n in shape]) for shape in shapes)
    a, b = (with_holes(rng.random(grid.size)) for grid in (sources, sinks))
    a, b, M, epsilon = a / a.sum(), b / b.sum(), cdist(*map(pixels, shapes), "sqeuclidean"), 200.0
    problem = level.GridProblem(sources, sinks, a, b, (np.inf, np.inf))
    smooth, v = level.Level(problem, None, 1), np.zeros(len(b))
    smooth.smooth(epsilon, 1)
    smooth.absorb(smooth.log_gains())

    u = -epsilon * logsumexp((v - M) / epsilon, 1, b)
    v = -epsilon * logsumexp((u[:, None] - M) / epsilon, 0, a[:, None])
    found = smooth.v[smooth.layout.sink_slots]
    np.testing.assert_allclose(found, np.where(b > 0, v, -np.inf), atol=1e-4 * epsilon)


def test_corrections_remove_long_wavelengths(rng):
    A, B = field(rng, (128, 128)), field(rng, (128, 128))
    pivots = otexact.solve_grid(A, B).n_iter
    with mock.patch.object(level.Level, "correction", lambda self: 0 * self.log_gains()):
        assert otexact.solve_grid(A, B).n_iter > 2 * pivots


def test_interpolation_is_exact_for_parabolas():
    halving = Halving(fine := Lattice([np.arange(11.0), np.arange(2.0), 3 * np.arange(8.0)]))
    values = [((grid.points - 2) ** 2).sum(axis=1) for grid in (halving.coarse, fine)]
    np.testing.assert_allclose(halving.interpolate(values[0]), values[1], atol=1e-11)


@pytest.mark.parametrize("shape", [(70, 50), (14, 20, 12)])
def test_threads_change_nothing(shape, rng, monkeypatch):
    monkeypatch.setattr(level, "_MIN_PIXELS_PER_THREAD", 500)
    A, B = field(rng, shape), field(rng, shape)
    one, three = (otexact.solve_grid(A, B, n_threads=count) for count in (1, 3))
    assert one.n_iter == three.n_iter and (one.sparse_plan != three.sparse_plan).nnz == 0
    np.testing.assert_array_equal(one.potentials, three.potentials)


def overflowing(plan, *_):
    plan.sinks.scales[:] = np.inf


@pytest.mark.parametrize(
    "fault",
    [
        (bands, "_FREE_ENTRIES", -(10**9)),
        (level, "iterate", overflowing),
        (stages, "_MAX_MISSED_SHARE", 0),
        (level.Level, "correction", lambda self: 20 + 0 * self.log_gains()),
    ],
)
def test_it_gives_way_if_it_fails(fault, rng, monkeypatch):
    monkeypatch.setattr(*fault)
    A, B = field(rng, (30, 30)), field(rng, (30, 30))
    assert_optimal(result := otexact.solve_grid(A, B), pixel_cost(A.shape), A, B)
    assert "grid smoothing (gave way" in result.log["route"]


def test_it_gives_way_to_masses_beyond_float32():
    A, B = (image / image.sum() for image in (blob(10, 2), blob(28, 2)))
    assert_optimal(result := otexact.solve_grid(A, B), pixel_cost(A.shape), A, B)
    assert "grid smoothing (gave way" in result.log["route"]


def test_every_phase_can_be_broken_off(rng, monkeypatch):
    A, B = field(rng, (36, 36)), field(rng, (36, 36))
    optimum, ticks = otexact.solve_grid(A, B).value, itertools.count()
    monkeypatch.setattr(stress.CLOCK, lambda: next(ticks))
    for limit in itertools.count(0, 13):
        with warnings.catch_warnings(record=True, action="always") as caught:
            result = otexact.solve_grid(A, B, time_limit=limit)
        np.testing.assert_allclose(result.plan.sum(axis=0), B.ravel())
        assert result.lower_bound - 1e-9 <= optimum <= result.value + 1e-9
        if not caught:
            break
    assert limit > 100


RELAXATIONS = [
    {"mass": 0.9},
    {"mass": 0.7},
    {"mass": "min"},
    {"unbalanced": 8, "unbalanced_type": "TV"},
    {"unbalanced": (3, 40), "unbalanced_type": "TV"},
    {"unbalanced": 1e4, "unbalanced_type": "TV"},
]


@pytest.mark.parametrize("options", RELAXATIONS, ids=str)
@pytest.mark.parametrize("total", [0.95, 1.2])
@pytest.mark.parametrize("name", ["fields", "volumes", "holes"])
def test_mass_that_stays_is_smoothed_too(name, total, options, rng):
    A, B = (image / image.sum() for image in IMAGES[name](rng))
    result = otexact.solve_grid(A, total * B, **options)
    assert otexact.verify(result, pixel_cost(A.shape), A.ravel(), total * B.ravel())
    with routes.without("grid smoothing"):
        by_levels = otexact.solve_grid(A, total * B, **options)
    assert result.value == pytest.approx(by_levels.value, rel=1e-12)
    assert result.log["route"] == "grid smoothing" and result.n_iter < by_levels.n_iter


@pytest.mark.parametrize("spacing", [(1, 16), (30, 1), (1, 200)])
@pytest.mark.parametrize("seed", range(3))
def test_unequal_spacings_leave_few_pivots(spacing, seed):
    A, B = (x / x.sum() for x in np.random.default_rng(seed).random((2, 64, 64)))
    result = otexact.solve_grid(A, B, spacing=spacing)
    assert result.log["route"] == "grid smoothing" and result.n_iter < 3 * A.size
    assert otexact.verify(result, otexact.GridCost(A.shape, spacing=spacing), A, B)
