"""Assignments and flows, beside the tools that are made for just those."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.optimize
import scipy.sparse
import scipy.sparse.csgraph
from harness import race, speed_up, table
from numpy.random import Generator
from scipy.spatial import KDTree

import otexact

ARCS_PER_ROW = 10


def _with_own_columns(columns: np.ndarray, own: np.ndarray) -> np.ndarray:
    """A row that lacks its own column gets it in place of its last, so that all can be matched."""
    lacks = ~(columns == own[:, None]).any(axis=1)
    columns[lacks, -1] = own[lacks]
    return np.sort(columns, axis=1)


def _csr(columns: np.ndarray, costs: np.ndarray) -> Any:
    starts = np.arange(len(columns) + 1, dtype=np.int32) * columns.shape[1]
    entries = costs.ravel(), columns.ravel().astype(np.int32), starts
    return scipy.sparse.csr_array(entries, (len(columns), len(columns)))


def moved_points(rng: Generator, n: int, step: float) -> Any:
    """Each point moves by about `step` times the usual spacing, and may match its nearest few."""
    x, own = np.sqrt(n) * rng.random((n, 2)), rng.permutation(n)
    y = np.empty_like(x)
    y[own] = x + step * rng.normal(size=(n, 2))
    columns = _with_own_columns(KDTree(y).query(x, ARCS_PER_ROW)[1], own)
    return _csr(columns, ((x[:, None] - y[columns]) ** 2).sum(axis=2))


def random_arcs(rng: Generator, n: int) -> Any:
    """The costs are whole numbers, as OR-Tools needs."""
    gaps = rng.integers(1, n // ARCS_PER_ROW, (n, ARCS_PER_ROW))
    columns = rng.permutation(n)[(gaps.cumsum(axis=1) + rng.integers(n, size=(n, 1))) % n]
    columns = _with_own_columns(columns, rng.permutation(n))
    return _csr(columns, rng.integers(1, 10**6, columns.shape).astype(np.float64))


def _race_pairs(M: Any, *solvers: Callable[[], Any]) -> list[float]:
    """Each solver returns pairs, whose costs are checked equal outside the timing."""
    costs = [M[solver()].sum() for solver in solvers]
    np.testing.assert_allclose(costs, costs[0], rtol=1e-12)
    return race(*solvers, seconds=0.5, rtol=None)


def _our_calls(M: Any) -> Iterator[Callable[[], Any]]:
    yield partial(otexact.linear_sum_assignment, M)
    yield lambda: otexact.emd([], [], M).coords
    rows = np.arange(M.shape[0])
    yield lambda: (rows, otexact.solve(M).permutation)


def sparse_assignments() -> None:
    """Sparse assignments against lapmod, and against the quicker of OR-Tools and SciPy."""
    import lap
    from ortools.graph.python.linear_sum_assignment import SimpleLinearSumAssignment

    def by_lapmod(M: Any) -> Any:
        n = M.shape[0]
        return np.arange(n), lap.lapmod(n, M.data, M.indptr, M.indices, return_cost=False)[0]

    def cost_by_ortools(M: Any) -> int:
        solver, rows = SimpleLinearSumAssignment(), np.arange(M.shape[0]).repeat(ARCS_PER_ROW)
        solver.add_arcs_with_cost(rows, M.indices, M.data.astype(np.int64))
        assert solver.solve() == solver.OPTIMAL
        return solver.optimal_cost()

    def rows() -> Iterator[list[object]]:
        rng = np.random.default_rng(0)
        for step, n in itertools.product((0.1, 0.5, 1), (1000, 10_000, 200_000)):
            M = moved_points(rng, n, step)
            *ours, theirs = _race_pairs(M, *_our_calls(M), partial(by_lapmod, M))
            yield [f"moved by {step}", n, *(speed_up(seconds, theirs) for seconds in ours)]
        for n in (1000, 10_000, 100_000):
            M = random_arcs(rng, n)
            by_scipy = partial(scipy.sparse.csgraph.min_weight_full_bipartite_matching, M)
            assert cost_by_ortools(M) == M[otexact.linear_sum_assignment(M)].sum()
            calls = *_our_calls(M), partial(cost_by_ortools, M), by_scipy
            times = race(*calls[: 5 if n <= 10_000 else 4], seconds=0.5, rtol=None)
            yield ["random", n, *(speed_up(seconds, min(times[3:])) for seconds in times[:3])]

    table(
        "Sparse assignments", ["arcs", "n", "`linear_sum_assignment`", "`emd`", "`solve`"], rows()
    )


def oblong_assignments() -> None:
    """Dense oblong assignments against the quicker of laprust and SciPy."""
    import laprust

    def cell(family: str, m: int, n: int) -> str:
        rng = np.random.default_rng(m + n)
        x, y = np.split(rng.random((m + n, 2 if family == "plane" else 64)), [m])
        M = rng.random((m, n)) if family == "uniform" else otexact.dist(x, y)
        ours, *theirs = _race_pairs(
            M,
            partial(otexact.linear_sum_assignment, M),
            partial(laprust.lapjv, M, extend_cost=True, return_cost=False),
            partial(scipy.optimize.linear_sum_assignment, M),
        )
        return speed_up(ours, min(theirs))

    shapes = [(n, int(n * aspect)) for n in (300, 2000) for aspect in (1.1, 2, 8)] + [(400, 14000)]
    families = "uniform", "plane", "64 dimensions"
    rows = (
        [f"{m} × {n}", *(cell(family, m, n) for family in families)]
        for shape in shapes
        for m, n in (shape, shape[::-1])
    )
    table("Oblong assignments", ["shape", *families], rows)


def graph_edges(rng: Generator, kind: str, n: int) -> Any:
    """The upper triangle of a connected graph with whole lengths and about four edges a node."""
    later = np.arange(1, n)
    if kind == "road":
        points = rng.random((n, 2))
        near = KDTree(points).query(points, 7)[1][:, 1:]
        order = np.lexsort((points[:, 0], np.floor(points[:, 1] * np.sqrt(n))))
        tails, heads = np.r_[np.arange(n).repeat(6), order[:-1]], np.r_[near.ravel(), order[1:]]
    else:
        # Squaring gives the early nodes the degrees of preferential attachment.
        shares = rng.random((n - 1, 4)) ** (2 if kind == "hub" else 1)
        heads = (shares * (later[:, None] if kind == "hub" else n)).astype(int)
        heads[:, 0] = shares[:, 0] * later
        tails, heads = later.repeat(4), heads.ravel()
    low, high = np.unique(np.sort([tails, heads], axis=0)[:, tails != heads], axis=1)
    lengths = rng.integers(1, 1000, len(low))
    if kind == "road":
        lengths = 1 + (1e5 * np.linalg.norm(points[low] - points[high], axis=1)).astype(int)
    return scipy.sparse.csr_array((lengths.astype(np.float64), (low, high)), (n, n))


def graph_flows() -> None:
    """W1 on graphs against LEMON's network simplex."""
    import pylmcf

    def cell(kind: str, n: int) -> str:
        rng = np.random.default_rng(n)
        edges, a = graph_edges(rng, kind, n), rng.integers(1, 1000, n)
        b, both = rng.permutation(a), (edges + edges.T).tocsr().tocoo()
        tails, heads, lengths = (x.astype(np.int64) for x in (both.row, both.col, both.data))

        def by_lemon() -> float:
            graph = pylmcf.Graph(n, tails, heads)
            graph.set_node_supply(a - b)
            graph.set_edge_costs(lengths)
            graph.set_edge_capacities(np.full(len(tails), a.sum()))
            graph.solve()
            return graph.total_cost()

        ours = partial(otexact.solve_graph, edges, a, b, directed=False)
        return speed_up(*race(lambda: ours().value, by_lemon, seconds=0.5))

    kinds = "random", "hub", "road"
    rows = ([n, *(cell(kind, n) for kind in kinds)] for n in (2000, 8000, 30_000))
    table("W1 on graphs", ["nodes", *kinds], rows)
