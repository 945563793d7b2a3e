"""W1 on graphs, and on cityblock grids, which are solved as flows."""

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_optimal, highs_value, pixel_cost, pixels, pot_value, weights
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

import otexact
from otexact import InfeasibleError, InvalidInputError, solve_graph, solve_grid


def mesh(n, seed=0):
    points = np.random.default_rng(seed).random((n, 2))
    start, heads = Delaunay(points).vertex_neighbor_vertices
    lengths = np.linalg.norm(points[np.arange(n).repeat(np.diff(start))] - points[heads], axis=1)
    return scipy.sparse.csr_matrix((lengths, heads, start))


@pytest.mark.parametrize("empty", [0.0, 0.8])
def test_a_mesh(empty):
    graph, (a, b) = mesh(1200), weights(1200, empty=empty)
    result, M = solve_graph(graph, a, b), dijkstra(graph)
    assert_optimal(result, M, a, b)
    assert result.value == pytest.approx(pot_value(a, b, M), rel=1e-12)


def test_one_triangle_of_a_tree_needs_no_pivot():
    tree, (a, b) = minimum_spanning_tree(mesh(900)), weights(900)
    result = solve_graph(tree, a, b, directed=False)
    assert_optimal(result, dijkstra(tree, directed=False), a, b)
    assert result.n_iter == 0
    with pytest.raises(InfeasibleError):
        solve_graph(tree, a, b)


@given(st.integers(0, 10**6), st.integers(2, 14), st.booleans(), st.booleans())
def test_small_graphs_against_highs(seed, n, directed, has_ties):
    rng = np.random.default_rng(seed)
    ends = np.nonzero(rng.random((n, n)) < 3 / n)
    lengths = rng.integers(3, size=len(ends[0])) if has_ties else rng.random(len(ends[0]))
    graph = scipy.sparse.csr_matrix((lengths * 1.0, ends), (n, n))
    (a, b), M = rng.multinomial(12, np.full(n, 1 / n), 2) * 1.0, dijkstra(graph, directed)
    if (best := highs_value(a, b, M)) is not None:
        result = solve_graph(graph, a, b, directed=directed)
        assert_optimal(result, M, a, b)
        assert result.value == pytest.approx(best, abs=1e-9)
        return
    with pytest.raises(InfeasibleError) as caught:
        solve_graph(graph, a, b, directed=directed)
    sources, sinks = caught.value.sources, caught.value.sinks
    assert set(np.flatnonzero((M[sources] < np.inf).any(axis=0) & (b > 0))) <= set(sinks)
    assert a[sources].sum() - b[sinks].sum() == pytest.approx(caught.value.shortfall)
    assert caught.value.shortfall > 0


def test_rounding_does_not_cross_a_long_bridge():
    graph = np.diag([1.0, 1.0, 1e20, 1.0], 1)
    a, b = np.array([0.1, 0.2, 0, 0.7, 0]), np.array([0, 0, 0.3, 0, 0.7])
    result = solve_graph(graph, a, b, directed=False)
    assert result.value == pytest.approx(1.1, rel=1e-14)
    assert_optimal(result, dijkstra(graph, directed=False), a, b)


def test_a_heavy_node_that_stays_put_takes_in_light_ones():
    result = solve_graph([[0, 2], [2, 0]], [1e-21, 1], [0, 1])
    assert result.value == 2e-21 and result.plan.tolist() == [[0, 1e-21], [0, 1]]


def test_the_gradient_is_that_of_the_matrix():
    graph = mesh(60)
    a, b = (torch.tensor(x, requires_grad=True) for x in weights(60))
    ours = torch.autograd.grad(solve_graph(graph, a, b).value, (a, b))
    plain = torch.autograd.grad(otexact.emd2(a, b, torch.tensor(dijkstra(graph))), (a, b))
    torch.testing.assert_close(ours, plain)


@pytest.mark.parametrize(
    "options",
    [
        {"mass": 0.4},
        {"maximize": True},
        {"method": "iio"},
        {"unbalanced": (0.1, 0.3), "unbalanced_type": "TV"},
    ],
)
def test_other_options_use_the_distances(options):
    graph, (a, b) = mesh(50), weights(50)
    expected = otexact.solve(dijkstra(graph), a, b, **options).value
    assert solve_graph(graph, a, b, **options).value == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("cap", [{"max_iter": 50}, {"time_limit": 0}])
def test_a_stopped_flow_is_feasible_and_bounded(cap):
    graph, (a, b) = mesh(2000), weights(2000)
    with pytest.warns(UserWarning, match="numItermax"):
        result = solve_graph(graph, a, b, **cap)
    np.testing.assert_allclose(result.marginals, (a, b), rtol=1e-9)
    assert result.lower_bound <= solve_graph(graph, a, b).value < result.value


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ([[0, -1], [1, 0]], r"-1.0 at \[0, 1\]"),
        ([[0, 1], [-np.inf, 0]], r"-inf at \[1, 0\]"),
        ([[0, 1e308], [1e308, 0]], "overflow"),
        (np.ones((2, 3)), "square"),
        (np.ones((3, 3)), r"a must have shape \(3,\)"),
        (scipy.sparse.eye_array(2, dtype=complex), "real numbers"),
        (torch.ones(2, 2, requires_grad=True), "detach"),
    ],
)
def test_bad_graphs(graph, message):
    with pytest.raises(InvalidInputError, match=message):
        solve_graph(graph, [1, 0], [0, 1])


@pytest.mark.parametrize(
    ("shape", "spacing"),
    [((33, 40), 1.0), ((31, 29), (0.3, 1.7)), ((9, 11, 8), 0.1), ((2, 400), 1)],
)
@pytest.mark.parametrize("empty", [0.0, 0.3])
def test_cityblock_grids(shape, spacing, empty):
    a, b = weights(np.prod(shape), empty=empty)
    result = solve_grid(a.reshape(shape), b.reshape(shape), "cityblock", spacing=spacing)
    assert_optimal(result, pixel_cost(shape, "cityblock", spacing), a, b)


def test_cityblock_between_two_resolutions():
    a, b = weights(30 * 30, 20 * 25)
    M = cdist(pixels((30, 30)), pixels((20, 25), (1.5, 1.2)) + (0.25, 0.1), "cityblock")
    assert_optimal(solve_grid(a.reshape(30, 30), b.reshape(20, 25), "cityblock"), M, a, b)


def test_the_lightest_pixels_are_served_along_shortest_paths():
    points, M = pixels((40, 40)), pixel_cost((40, 40), "cityblock")
    a, b = (np.exp(-((points - centre) ** 2).sum(axis=1) / 9) for centre in ((8, 9.3), (27, 30)))
    a, b = a / a.sum(), b / b.sum()
    result = solve_grid(a.reshape(40, 40), b.reshape(40, 40), "cityblock")
    np.testing.assert_allclose(result.marginals, (a, b), rtol=1e-9)
    u, v = result.potentials
    assert a.min() < 1e-80 and np.abs((M - u[:, None] - v)[result.plan > 0]).max() < 1e-12


@pytest.mark.parametrize("is_turned", [False, True])
def test_a_light_node_with_no_way_out_is_infeasible_as_on_the_matrix(is_turned):
    roads, a, b = np.array([[0, 1.0], [0, 0]]), [1, 1e-20], [1, 0]
    roads, a, b = (roads.T, b, a) if is_turned else (roads, a, b)
    with pytest.raises(InfeasibleError):
        otexact.solve(dijkstra(roads), a, b)
    with pytest.raises(InfeasibleError) as caught:
        otexact.solve_graph(roads, a, b)
    assert caught.value.shortfall == pytest.approx(1e-20, rel=1e-9, abs=0)
    assert caught.value.sources.tolist() == [0 if is_turned else 1]


def test_a_light_sink_on_its_own_is_named():
    with pytest.raises(InfeasibleError) as caught:
        otexact.solve_graph(np.zeros((2, 2)), [1, 0], [1, 1e-20])
    assert (caught.value.sources.tolist(), caught.value.sinks.tolist()) == ([0], [0])
    assert caught.value.shortfall == pytest.approx(1e-20, rel=1e-9, abs=0)


def test_rounding_that_cannot_pass_a_one_way_arc_is_in_neither_value_nor_potentials():
    roads = scipy.sparse.csr_matrix([[0, 1e-9, 0], [1e-9, 0, 0], [1e9, 0, 0]])
    a, b = np.array([0.5, 0, 0.5]), np.array([0, 0.5 - 1e-13, 0.5 + 1e-13])
    result = otexact.solve_graph(roads, a, b)
    assert result.value == pytest.approx(0.5e-9, rel=1e-11, abs=0)
    assert otexact.verify(result, dijkstra(roads), a, b)


def test_the_padding_of_diagonals_is_no_edge():
    lattice = scipy.sparse.diags_array([[1.0, 1, 0, 1, 1, 0, 1, 1], [1.0] * 6], offsets=[1, 3])
    assert solve_graph(lattice, *np.eye(9)[[2, 3]], directed=False).value == 3


def test_the_padding_of_blocks_is_read_as_the_installed_scipy_reads_it(monkeypatch):
    path = scipy.sparse.bsr_array(np.diag([1.0, 2, 4], 1), blocksize=(2, 2))
    ends = np.eye(4)[[0, 3]]
    assert solve_graph(path, *ends).value == dijkstra(path.copy())[0, 3]
    for drops, distance in (True, 7), (False, 0):
        monkeypatch.setattr("otexact.geometry.graph._drops_zeros_of_blocks", lambda x=drops: x)
        assert solve_graph(path, *ends).value == distance


@pytest.mark.parametrize(
    ("graph", "distance"),
    [
        (scipy.sparse.csr_array(([2.0, 3.0], [1, 1], [0, 2, 2, 2]), (3, 3)), 2),
        (scipy.sparse.csc_array(([3.0, 2.0], [0, 0], [0, 0, 2, 2]), (3, 3)), 2),
        (scipy.sparse.coo_array(([2.0, 3.0], ([0, 0], [1, 1])), (3, 3)), 5),
        (scipy.sparse.csr_array(([0.0], [1], [0, 1, 1, 1]), (3, 3)), 0),
        (scipy.sparse.csr_array([[0, np.nan, 1], [0, 0, 0], [0, 3, 0]]), 4),
        (np.array([[0, np.nan, 1], [np.inf, 0, 0], [0, 3, 0]]), 4),
        (np.ma.masked_equal([[9, 9, 0], [9, 9, 9], [9, 3.0, 9]], 9), 3),
    ],
)
def test_a_graph_is_read_as_csgraph_reads_it(graph, distance):
    before = np.array(graph.data)
    assert solve_graph(graph, [1, 0, 0], [0, 1, 0]).value == distance
    np.testing.assert_array_equal(graph.data, before)
    assert dijkstra(graph)[0, 1] == distance


def test_a_huge_price_does_not_round_the_linear_value_away():
    options = {"unbalanced": 1e16, "unbalanced_type": "TV"}
    assert solve_graph([[0, 0.3], [0.3, 0]], [1, 0], [0, 2], **options).value_linear == 0.3
