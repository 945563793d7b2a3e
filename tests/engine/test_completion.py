"""A solve that is stopped early returns a feasible plan, and that plan's own value."""

import numpy as np
import pytest
import scipy.sparse
from reference import planar, weights
from scipy.sparse.csgraph import dijkstra

import otexact
from otexact.costs import network

pytestmark = pytest.mark.filterwarnings("ignore:numItermax")
N = 900


def ring(size, steps=(1,)):
    tails = np.tile(np.arange(size), len(steps))
    heads = (tails + np.repeat(steps, size)) % size
    lengths = 0.1 + np.random.default_rng(0).random(len(tails))
    return scipy.sparse.csr_array((lengths, (tails, heads)))


GRAPHS = {
    "path": (scipy.sparse.triu(ring(N)), False),
    "one-way ring": (ring(N), True),
    "one-way lattice": (ring(N, (1, 30)), True),
    "two rings": (scipy.sparse.block_diag([ring(N // 2)] * 2), True),
}
OPTIONS = [{}, {"mass": 0.9}, *({"unbalanced": x, "unbalanced_type": "TV"} for x in (0.1, 30.0))]


@pytest.mark.parametrize("name", GRAPHS)
@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("stop", [{"max_iter": 20}, {"time_limit": 1e-9}])
def test_a_stopped_flow(name, options, stop, monkeypatch):
    graph, directed = GRAPHS[name]
    a, b = (np.append(x, x[::-1]) / 2 for x in weights(N // 2))
    best = otexact.solve_graph(graph, a, b, directed=directed, **options).value
    result = otexact.solve_graph(graph, a, b, directed=directed, **options, **stop)
    plan, (sent, received) = result.sparse_plan.tocoo(), result.marginals
    cost = plan.data @ dijkstra(graph, directed)[plan.row, plan.col]
    paid = options.get("unbalanced", 0) * (abs(sent - a).sum() + abs(received - b).sum())
    assert (result.value_linear, result.value) == pytest.approx((cost, cost + paid), rel=1e-9)
    assert result.lower_bound - 1e-9 <= best <= result.value + 1e-9
    if "unbalanced" not in options:
        assert (sent <= a + 1e-12).all() and (received <= b + 1e-12).all()
        assert sent.sum() == pytest.approx(options.get("mass", 1), rel=1e-9)

    # With no time for shortest paths, the routes' own lengths give an upper bound.
    monkeypatch.setattr(network, "_MIN_SCANS", 0)
    monkeypatch.setattr(network, "_MAX_SCANS", 0)
    result = otexact.solve_graph(graph, a, b, directed=directed, **options, **stop)
    plan = result.sparse_plan.tocoo()
    cost = plan.data @ dijkstra(graph, directed)[plan.row, plan.col]
    assert cost - 1e-9 <= result.value_linear < np.inf
    assert name != "path" or options or result.value_linear == pytest.approx(cost)
    assert "unbalanced" in options or plan.sum() == pytest.approx(options.get("mass", 1))


def test_pivots_on_a_one_way_ring_do_not_grow_with_its_square():
    assert otexact.solve_graph(ring(20000), *weights(20000)).n_iter < 1000


def test_clouds_under_total_variation_out_of_time(rng):
    x, y = rng.normal(size=(2, 6000, 30))
    with pytest.warns(UserWarning, match="time_limit"):
        result = otexact.solve_sample(x, y, unbalanced=(5, 6), unbalanced_type="TV", time_limit=0)
    plan, misses = result.sparse_plan.tocoo(), abs(np.array(result.marginals) - 1 / 6000).sum(1)
    cost = plan.data @ np.square(x[plan.row] - y[plan.col]).sum(1)
    assert result.value == pytest.approx(cost + misses @ (5, 6))


@pytest.mark.parametrize("seed", range(3))
def test_a_low_cap_leaves_a_plan_within_a_few_times_the_optimum(seed):
    M = planar(320, 300, seed)
    assert otexact.solve(M, max_iter=200).value < 3 * otexact.solve(M).value
