"""Each route is taken where it should be, is recorded, and survives a step from the plain call."""

import gc
import pickle
import re
import weakref
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import stress
from reference import assert_optimal, pixel_cost, planar, weights

import otexact
from otexact import routes


def route_of(solve, *arguments, **options):
    return solve(*arguments, **options).log["route"]


def test_the_record_names_what_ran(rng):
    x, y = rng.random((2, 1700, 2))
    assert route_of(otexact.solve, rng.random((8, 9))) == "small kernel > cold start"
    assert route_of(otexact.solve, rng.random((50, 50))) == "small kernel > auction"
    assert route_of(otexact.solve_sample, x[:, :1], y[:, :1]) == "sorting"
    assert route_of(otexact.solve_sample, x, y) == "k-d tree > levels"
    assert route_of(otexact.solve_sample, x.round(1), y.round(1)).startswith("k-d tree > merging")
    assert route_of(otexact.solve, planar(9, 9), method="mechanical") == "mechanical"


def test_the_record_says_why_a_route_gave_way():
    result = otexact.solve(np.array([[1e303, 0, 2], [0, 1, 5]]))
    assert result.log["route"].startswith("small kernel (gave way: the costs are extreme")
    assert "> cold start" in result.log["route"] and result.method == "simplex"


def test_the_items_of_a_batch_keep_their_routes(rng):
    batch = pickle.loads(pickle.dumps(otexact.solve_batch(rng.random((3, 20, 20)), n_jobs=2)))
    assert [result.log["route"] for result in batch] == ["small kernel > auction"] * 3


@pytest.mark.parametrize("n", [1000, 2200])
@pytest.mark.parametrize("is_planar", [False, True])
@pytest.mark.parametrize("step", ["empty bins", "maximize", "mass", "total variation"])
def test_a_step_from_the_plain_call_keeps_its_route(step, is_planar, n, rng):
    x, y = rng.random((2, n, 3))
    M, (a, b) = otexact.dist(x, y) if is_planar else rng.random((n, n)), weights(n, n)
    plain, options = otexact.solve(M, a, b), {}
    if step == "empty bins":
        a, b = weights(n, n, empty=0.01)
    elif step == "maximize":
        M, options = -M, {"maximize": True}
    elif step == "mass":
        options = {"mass": 0.9}
    else:
        options = {"unbalanced": plain.value, "unbalanced_type": "TV"}
    result = otexact.solve(M, a, b, **options)
    assert result.log["route"].removeprefix("stored matrix > ") == plain.log["route"]
    assert "smoothing" in plain.log["route"]
    assert result.n_iter < 6 * n and otexact.verify(result, M, a, b)


@pytest.mark.parametrize("name", ["monge order", "lopsided", "near copies", "row cache"])
def test_a_route_is_switched_by_name(name, rng):
    M = np.subtract.outer(*rng.random((2, 60))) ** 2 if "monge" in name else rng.random((60, 60))
    with stress.as_if_large([name]):
        assert name in (result := otexact.solve(M)).log["route"]
        with routes.without(name):
            assert name not in route_of(otexact.solve, M)
    assert_optimal(result, M)
    assert route_of(otexact.solve, M) == "small kernel > auction"


def test_an_unknown_name_is_an_error():
    with pytest.raises(KeyError, match="lopsidde"), routes.forced("lopsidde"):
        pass


@pytest.mark.parametrize("shape", [(100, 101), (204, 200), (7, 30), (30, 7)])
@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("name", ["square padding", "augmenting paths", "lopsided"])
def test_each_way_to_an_oblong_assignment(name, maximize, shape, rng):
    M = rng.normal(size=shape) + 1e6
    M[rng.random(shape) < rng.choice([0, 0.1])] = -np.inf if maximize else np.inf
    with routes.without("augmenting paths", "square padding"), routes.forced(name):
        pairs = otexact.linear_sum_assignment(M, maximize)
    np.testing.assert_array_equal(pairs, scipy.optimize.linear_sum_assignment(M, maximize))


def test_the_small_kernel_declines_what_its_tour_cannot_hold(rng):
    M = rng.random((12_000, 3))
    with routes.forced("small kernel"), routes.without("lopsided"):
        result = otexact.solve(M)
    assert "small kernel (gave way" in result.log["route"]
    assert_optimal(result, M)


def test_a_profile_keeps_no_matrix_alive(rng):
    M = rng.random((1300, 1400))
    solve, reference = partial(otexact.emd2, [], [], maximize=True), weakref.ref(M)
    gc.disable()
    try:
        solve(M)
        del M
        assert reference() is None
    finally:
        gc.enable()


def test_the_manual_lists_every_route():
    manual = (Path(__file__).parents[2] / "docs" / "methods.md").read_text("utf-8")
    listed = re.findall(r"^\| `([a-z0-9 -]+)` \|", manual.partition("## Routes")[2], re.MULTILINE)
    assert sorted(listed) == sorted(routes.ROUTE_NAMES)


@pytest.mark.parametrize("mass", [0.2, 0.9, "min"])
def test_a_cityblock_grid_stays_a_flow_with_mass(mass):
    (a, b), M = weights(24 * 24, empty=0.1), pixel_cost((24, 24), "cityblock")
    result = otexact.solve(otexact.GridCost((24, 24), "cityblock"), a, 1.1 * b, mass=mass)
    assert result.log["route"] == "flow" and otexact.verify(result, M, a, 1.1 * b)
    assert result.value == pytest.approx(otexact.emd2(a, 1.1 * b, M, mass=mass), rel=1e-12)
