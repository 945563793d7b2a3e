"""Large clouds in many dimensions, threads that share the pivots, and a Dask cluster."""

import os
import tracemalloc
from functools import partial
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
from distributed import Client, LocalCluster
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_optimal, weights
from scipy.spatial.distance import cdist

import otexact
from otexact import routes, solve_grid, solve_sample, verify_sample
from otexact.costs.points.candidate_search import CandidateSearch, Effort, numbered, on_threads
from otexact.costs.points.metric import Metric
from otexact.linear import workers

CLOUDS = {
    "gaussian": lambda r, shape: r.normal(size=shape),
    "far from the origin": lambda r, shape: r.normal(size=shape) + 1e4,
    "clusters": lambda r, shape: r.normal(size=shape) + 3 * r.integers(5, size=(*shape[:2], 1)),
    "far clusters": lambda r, shape: (
        r.normal(size=shape) + 1e4 * (np.arange(shape[1]) % 2)[:, None]
    ),
    "a few large coordinates": lambda r, shape: (
        r.normal(size=shape) * np.where(np.arange(shape[2]) < 3, 9, 1)
    ),
    "unequal norms": lambda r, shape: r.normal(size=shape) * r.lognormal(0, 0.5, (*shape[:2], 1)),
    "near copies": lambda r, shape: r.normal(size=shape[1:]) + 1e-3 * r.normal(size=shape),
    "binary": lambda r, shape: 1.0 * (r.random(shape) < 0.05),
    "heavy tails": lambda r, shape: r.standard_cauchy(shape),
    "two scales": lambda r, shape: r.normal(size=shape) * [[[1e-6]], [[1.0]]],
}


def assert_same(one, other):
    assert one.value == other.value and (one.sparse_plan != other.sparse_plan).nnz == 0
    np.testing.assert_array_equal(*(np.concatenate(x.potentials) for x in (one, other)))


@given(
    st.integers(0, 10**6),
    st.sampled_from(list(CLOUDS)),
    st.sampled_from([0.25, 0.5, 1.0, 1.5]),
    st.sampled_from([np.float32, np.float64]),
    st.sampled_from([1e-20, 1.0, 1e20]),
    st.sampled_from([np.int8, np.int8, np.float32]),
)
def test_a_scan_leaves_out_nothing_under_its_bound(seed, kind, exponent, dtype, scale, working):
    rng = np.random.default_rng(seed)
    x, y = (scale * CLOUDS[kind](rng, (2, 300, rng.integers(6, 90)))).astype(dtype)
    M, everyone = cdist(x, y, "sqeuclidean") ** exponent, numbered(np.arange(300))
    search = CandidateSearch((x, y), Metric(False, exponent), partial(on_threads, 1), True)
    v = M[:50].min(axis=0)
    exact, bounded, bound = search.cheapest_arcs(0, everyone, everyone, v, Effort(working, 9, 4))
    np.testing.assert_allclose(exact.cost, M[exact[:2]], rtol=1e-13)
    assert (np.bincount(exact.source) == 4).all() and np.bincount(bounded.source).max() <= 5
    assert (bounded.cost <= M[bounded[:2]]).all()
    M[exact[:2]] = M[bounded[:2]] = np.inf
    assert (M * (1 + 1e-14) - v * (1 - 1e-14) >= bound[:, None]).all()


@pytest.mark.parametrize(
    ("kind", "is_in_bytes"),
    [
        ("gaussian", True),
        ("a few large coordinates", True),
        ("unequal norms", True),
        ("near copies", True),
        ("far clusters", False),
    ],
)
def test_bytes_give_way_only_where_they_are_too_rough(kind, is_in_bytes, rng):
    x, y = CLOUDS[kind](rng, (2, 1100, 200)).astype(np.float32)
    with routes.switched({"8-bit products": True}):
        result = solve_sample(x, y, np.full(1100, 1 / 1100), lazy=True)
    assert ("8-bit products" in result.log["route"].split(" > ")) == is_in_bytes
    assert "8-bit products" in result.log["route"]
    assert_optimal(result, cdist(x, y, "sqeuclidean"))


def test_a_worker_without_vnni_does_not_multiply_large_codes(rng, monkeypatch):
    x, y = np.sign(rng.normal(size=(2, 400, 64)))
    search = CandidateSearch((x, y), Metric(False), partial(on_threads, 1), True)
    scan = partial(search.cheapest_arcs, 0, *[numbered(np.arange(400))] * 2, np.zeros(400))
    scan(Effort(np.int8, 9, 0))
    for module in ("rounded", "rounded_products"):
        monkeypatch.setattr(f"otexact.costs.points.{module}.has_vnni", lambda: False)
    rows, columns, bounds = scan(Effort(np.int8, 9, 0)).bounded
    costs = cdist(x, y, "sqeuclidean")[rows, columns]
    assert (bounds <= costs).all() and (bounds > 0.9 * costs).all()


@pytest.mark.parametrize("kind", CLOUDS)
@pytest.mark.parametrize(("p", "is_weighted"), [(2, False), (1, True), (3, False)])
def test_surveyed_solves_are_optimal_in_float64(kind, p, is_weighted, rng):
    x, y = CLOUDS[kind](rng, (2, 1200, 50)).astype(np.float32)
    a, b = weights(1200, empty=0.1) if is_weighted else np.full((2, 1200), 1 / 1200)
    result = solve_sample(x, y, a, b, "euclidean", p=p, lazy=True)
    assert_optimal(result, cdist(x, y) ** p, a, b)
    assert verify_sample(result, x, y, a, b, "euclidean", p=p)
    assert not verify_sample(result, x, y[::-1], a, b, "euclidean", p=p)


@pytest.mark.parametrize("kind", CLOUDS)
@pytest.mark.parametrize(
    ("shape", "metric", "route"),
    [
        ((600, 1), "sqeuclidean", "sorting"),
        ((600, 3), "sqeuclidean", "k-d tree"),
        ((600, 50), "cosine", "products"),
        ((500, 300), "sqeuclidean", "screening"),
    ],
)
def test_a_maximum_keeps_the_route_of_a_minimum(kind, shape, metric, route, rng):
    x, y = CLOUDS[kind](rng, (2, *shape)).astype(np.float32) + np.float32(metric == "cosine")
    a, b = weights(shape[0], empty=0.1)
    lazy = route != "screening" or None
    result = solve_sample(x, y, a, b, metric, maximize=True, lazy=lazy)
    assert result.log["route"].startswith("reflection") and route in result.log["route"]
    M, (u, v) = otexact.dist(np.float64(x), np.float64(y), metric), result.potentials
    assert_optimal(
        SimpleNamespace(plan=result.plan, value=-result.value, potentials=(-u, -v)), -M, a, b
    )
    assert verify_sample(result, x, y, a, b, metric)


def test_reflection_gives_way_where_its_centre_is_far_from_the_mass(rng):
    x, y = rng.normal(size=(2, 600, 3))
    a = np.where(np.arange(600) < 50, 1 / 50, 0.0)
    x[50:] += 1e9
    result = solve_sample(x, y, a, maximize=True, lazy=True)
    assert result.log["route"].startswith("reflection (gave way: most points lie far")
    expected = solve_sample(x[:50], y, maximize=True).value
    assert result.value == pytest.approx(expected, rel=1e-12)


def test_float32_clouds_are_not_widened(rng):
    x, y = rng.standard_normal((2, 3000, 2048), np.float32)
    solve_sample(x[:1100, :64], y[:1100, :64], lazy=True)
    tracemalloc.start()
    result = solve_sample(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    # The result keeps one copy of the clouds.
    assert peak < 1.5 * (x.nbytes + y.nbytes)
    np.testing.assert_allclose(result.barycentric_map(), y[result.permutation])


@pytest.mark.parametrize("kind", ["plane", "ties", "embeddings", "images"])
def test_threads_do_not_change_the_result(kind, rng):
    x, y = rng.normal(size=(2, 2500, 24 if kind == "embeddings" else 2))
    x, y = (x.round(1), y.round(1)) if kind == "ties" else (x, y)
    if kind == "images":
        x = y = np.argwhere(np.ones((50, 50)))
        a, b = weights(2500)
        solver = partial(solve_grid, a.reshape(50, 50), b.reshape(50, 50))
    else:
        a, b, solver = None, None, partial(solve_sample, x, y)
    one = solver(n_threads=1)
    assert_optimal(one, cdist(x, y, "sqeuclidean"), a, b)
    for threads in (2, 5):
        assert_same(one, solver(n_threads=threads))


def test_progress_shows_levels_rounds_and_the_gap(rng, capsys):
    A, B = rng.random((2, 64, 64))
    with routes.without("grid smoothing"):  # The coarser levels are then solved in rounds.
        solve_grid(A, B, normalize=True, progress=True)
    shown = capsys.readouterr().err
    assert "level 2/3, round 1, gap" in shown and "unplaced" in shown
    solve_grid(A, B, normalize=True, progress=True)
    shown = capsys.readouterr().err
    assert "level 2/3, starting" in shown
    assert "level 3/3" in shown.splitlines()[-1] and "gap 0.0e+00" in shown.splitlines()[-1]


@pytest.mark.slow
@pytest.mark.parametrize("loses_a_worker", [False, True])
def test_a_cluster_gives_the_local_result(loses_a_worker, rng, monkeypatch):
    x, y = rng.standard_normal((2, 4500, 40), np.float32)
    handed, hand_over = [], workers._share

    def watch(client, content):
        handed.append(content)
        if loses_a_worker and len(handed) == 6:
            os.kill(min(processes), 9)
        return hand_over(client, content)

    monkeypatch.setattr(workers, "_share", watch)
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        processes = set(client.run(os.getpid).values())
        with joblib.parallel_config(backend="dask"):
            result = solve_sample(x, y)
    assert_same(result, solve_sample(x, y))
    assert len(handed) > 6 and [hasattr(sent, "duals") for sent in handed].count(False) == 1


@pytest.mark.parametrize(("far", "weight"), [(1e10, 0.0), (1e10, 1e-3), (1e18, 0.0)])
def test_one_distant_point_does_not_blur_the_others(far, weight, rng):
    x, y = rng.normal(size=(2, 1200, 48)).astype(np.float32)
    x[0], y[0], a = far, far, np.append(weight, np.ones(1199))
    lazy, stored = (otexact.solve_sample(x, y, a, a, lazy=lazy) for lazy in (True, False))
    assert lazy.value == pytest.approx(stored.value, rel=1e-12) and lazy.n_iter < 20 * 1200
