"""Every kind of cost against its own plain matrix."""

from functools import partial

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import pixel_cost
from scipy.spatial.distance import cdist

from otexact import GridCost
from otexact.basis.potentials import exact_potentials
from otexact.costs.base import DummyCosts
from otexact.costs.dense.cost import Submatrix
from otexact.costs.negated import negated
from otexact.costs.padded import PaddedCost
from otexact.costs.points.candidate_search import CandidateSearch, on_threads
from otexact.costs.points.cost import CloudCost
from otexact.costs.points.metric import Metric
from otexact.costs.points.product_cost import ProductCost
from otexact.costs.points.tree_cost import TreeCost
from otexact.geometry.reading import read_cost


def cost_of(M):
    return read_cost(M).cost()


def lazy_cost(x, y, metric):
    if x.shape[1] <= 3:
        return TreeCost(x, y, metric)
    if metric.is_cityblock:
        return CloudCost(x, y, metric)
    search = CandidateSearch((x, y), metric, partial(on_threads, 1), has_bytes=x.shape[1] > 7)
    return ProductCost(search, (np.arange(len(x)), np.arange(len(y))), 1)


def costs():
    rng = np.random.default_rng(0)
    M = rng.random((70, 53))
    holes = np.where(rng.random(M.shape) < 0.5, np.inf, M)
    rows, columns = np.nonzero(holes < np.inf)
    yield "dense", cost_of(holes), holes
    yield "single", cost_of(M.astype("f4")), M.astype("f4")
    yield "sparse", cost_of(scipy.sparse.coo_array((M[rows, columns], (rows, columns)))), holes
    yield "part", Submatrix(cost_of(M), np.arange(0, 70, 2), np.arange(3, 53)), M[::2, 3:]
    yield "negated", negated(cost_of(holes)), np.where(holes < np.inf, -M, np.inf)
    padded = np.pad(M, (0, 1))
    padded[:, -1], padded[-1] = rng.random(71), rng.random(54)
    yield (
        "padded",
        PaddedCost(cost_of(M), DummyCosts(padded[:-1, -1], padded[-1, :-1], padded[-1, -1])),
        padded,
    )
    for axes in (1, 2, 3, 7, 20):
        x, y = rng.normal(size=(300, axes)), rng.normal(size=(333, axes)) + 1
        for name, p in (
            ("euclidean", 2),
            ("euclidean", 1),
            ("euclidean", 3),
            ("euclidean", 0.5),
            ("cityblock", 1),
            ("cityblock", 2),
        ):
            metric = Metric(name == "cityblock", p if name == "cityblock" else p / 2)
            yield f"{name}^{p} in {axes}-D", lazy_cost(x, y, metric), cdist(x, y, name) ** p
    for shape in ((17,), (5, 9), (3, 4, 5)):
        for name in ("sqeuclidean", "cityblock"):
            yield (
                f"{name} {shape}",
                cost_of(GridCost(shape, name, 0.7)),
                pixel_cost(shape, name, 0.7),
            )


each_cost = pytest.mark.parametrize(
    ("cost", "M"), [pytest.param(c, M, id=name) for name, c, M in costs()]
)


def ends(arcs, M):
    return arcs.source.astype(int), arcs.sink.astype(int) - len(M)


@each_cost
def test_minima_skip_absent_nodes(cost, M, rng):
    u, v = (np.where(rng.random(k) < 0.3, -np.inf, rng.normal(size=k)) for k in M.shape)
    np.testing.assert_allclose(cost.row_minima(v), (M - v).min(axis=1), atol=1e-10)
    np.testing.assert_allclose(cost.column_minima(u), (M - u[:, None]).min(axis=0), atol=1e-10)


@each_cost
def test_shortlist_holds_each_rows_best(cost, M, rng):
    v = rng.normal(size=M.shape[1])
    arcs = cost.shortlist(v, 5)
    rows, columns = ends(arcs, M)
    np.testing.assert_allclose(arcs.cost, M[rows, columns], rtol=1e-12)
    best = np.full(len(M), np.inf)
    np.minimum.at(best, rows, arcs.cost - v[columns])
    np.testing.assert_allclose(best, (M - v).min(axis=1), atol=1e-10)


@each_cost
def test_pricing_finds_exactly_the_violated_rows(cost, M, rng):
    v = M.min(axis=0) + rng.normal(size=M.shape[1]) * 0.1
    is_violated = rng.random(len(M)) < 0.2
    u = (M - v).min(axis=1) + np.where(is_violated, 1e-8, -1e-8)
    while len((arcs := cost.price(exact_potentials(np.r_[u, -v, 0]), 3)).cost):
        rows, columns = ends(arcs, M)
        assert is_violated[rows].all() and (M[rows, columns] < u[rows] + v[columns]).all()
        u[rows], is_violated[rows] = u[rows] - 2e-8, False
        # Only a cost that remembers arcs may leave some rows for later.
        assert isinstance(cost, ProductCost) or not is_violated.any()
    assert not is_violated.any()


SHAPES = {
    "line": lambda r, t: t * r.normal(size=3),
    "helix": lambda r, t: np.c_[np.cos(3 * t), np.sin(3 * t), t],
    "plane": lambda r, t: np.c_[t, r.normal(size=t.shape)] @ r.normal(size=(2, 3)),
    "one point": lambda r, t: 0 * t + r.normal(size=3),
    "heavy tails": lambda r, t: r.standard_cauchy((len(t), 3)),
    "lattice": lambda r, t: r.integers(4, size=(len(t), 3)) * 1.0,
}


@settings(max_examples=300)
@given(
    st.integers(0, 10**6),
    st.lists(st.sampled_from(list(SHAPES)), min_size=2, max_size=2),
    st.sampled_from([("euclidean", 2), ("euclidean", 1), ("euclidean", 3), ("cityblock", 1)]),
    st.sampled_from([1e-12, 1.0, 1e12]),
    st.sampled_from([0.0, 1e6]),
)
def test_the_tree_prunes_no_violated_arc(seed, shapes, distance, scale, offset):
    """The potentials are c-transforms, so that whole boxes of arcs are all but tight."""
    rng, (name, p) = np.random.default_rng(seed), distance
    x, y = (scale * (SHAPES[shape](rng, rng.normal(size=(200, 1))) + offset) for shape in shapes)
    M = cdist(x, y, name) ** p
    cost = TreeCost(x, y, Metric(name == "cityblock", p if name == "cityblock" else p / 2))
    v = M[:40].min(axis=0)
    u, is_violated = (M - v).min(axis=1), rng.random(200) < 0.3
    margin = 1e-11 * (np.abs(u) + v.max())
    np.testing.assert_array_less(np.abs(cost.row_minima(v) - u), margin / 100 + 1e-300)
    u = u + np.where(is_violated, margin, -margin)
    rows, _ = ends(cost.price(exact_potentials(np.r_[u, -v, 0]), 3), M)
    assert set(rows) == set(np.flatnonzero(is_violated & (margin > 0)))
