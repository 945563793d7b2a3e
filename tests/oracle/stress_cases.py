"""Seeded nasty problems: a shape, weights, a cost and its form, a method and options."""

import copy
import warnings
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

import otexact

STARTS = (
    "north_west", "row_minimum", "column_minimum", "modified_row_minimum",
    "modified_column_minimum", "tree_minimum", "matrix_minimum", "modified_russell",
    "large_amount_least_cost", "dual_to_primal",
)  # fmt: skip
MATRICES = "real ties thirds constant wide outliers rank-one rows offset line"
METHODS = ("auto", "auto", "simplex", "iio", "auction", "rules", "mechanical", "additive")
GRAPH_FORMATS = ("csr", "csc", "coo", "dia", "bsr", "lil", "dok", "dense", "masked")
PROBLEM_OPTIONS = ("mass", "maximize", "unbalanced", "unbalanced_type")
SOFT_OPTIONS = ("potentials_init", "n_threads", "max_iter", "time_limit")
PENALISED = ("auto", "simplex", "iio", "mechanical")
PIVOTS = ("row", "column", "block", "shortlist", "enhanced_shortlist", "sorted_partial")


class Case(NamedTuple):
    a: np.ndarray
    b: np.ndarray
    matrix: np.ndarray
    cost: Any  # what the solver is given: a matrix, a GridCost, or arguments by name
    options: dict[str, Any]


def draw_weights(rng: np.random.Generator, m: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    kind = rng.choice(["equal", "counts", "real", "wide", "same"])
    if kind == "equal":
        return np.full(m, 1 / m), np.full(n, 1 / n)
    if kind == "counts":
        total = int(rng.integers(1, 3 * (m + n)))
        a, b = (rng.multinomial(total, np.ones(size) / size) * 1.0 for size in (m, n))
        return a, b

    def side(size: int) -> np.ndarray:
        weights = 10 ** rng.uniform(-30, 0, size) if kind == "wide" else rng.random(size)
        weights[rng.random(size) < rng.choice([0, 0.5])] = 0
        weights[rng.integers(size)] += 0.1
        return weights / weights.sum()

    a, scale = side(m), 10.0 ** rng.choice([0, 0, -15, 15])
    return a * scale, (a if kind == "same" and m == n else side(n)) * scale


def draw_matrix(rng: np.random.Generator, m: int, n: int) -> np.ndarray:
    kind = rng.choice(MATRICES.split())
    matrix = rng.random((m, n))
    match kind:
        case "ties":
            matrix = rng.integers(0, rng.integers(2, 5), (m, n)) * 1.0
        case "thirds":
            matrix = rng.integers(-3, 9, (m, n)) / 3
        case "constant":
            matrix[:] = rng.choice([0.0, 0.1, -7.0])
        case "wide":
            matrix = 10 ** rng.uniform(-15, 15, (m, n))
        case "outliers":
            matrix[rng.random((m, n)) < rng.choice([0.1, 0.5])] = 10.0 ** rng.choice(
                [12, 15, 100, 260]
            )
        case "rank-one":
            matrix = -np.outer(rng.normal(size=m), rng.normal(size=n))
        case "rows":
            matrix *= 10 ** rng.uniform(-15, 15, (m, 1))
        case "line":
            matrix = np.abs(rng.normal(size=(m, 1)) - rng.normal(size=n)) ** rng.choice([1, 2])
        case "offset":
            matrix += 1e6
    matrix[rng.random((m, n)) < rng.choice([0, 0, 0.2, 0.6 if m * n < 400 else 0.97])] = np.inf
    if rng.random() < 0.2:
        matrix = matrix[rng.integers(1 + m // 3, size=m)][:, rng.integers(1 + n // 2, size=n)]
    return matrix * 10.0 ** rng.choice([0, 0, -15, 15])


def draw_grid(rng: np.random.Generator, is_large: bool) -> tuple[np.ndarray, otexact.GridCost]:
    axes = int(rng.integers(1, 4))
    longest = ((900, 40, 12) if is_large else (12, 5, 3))[axes - 1]
    shape, other = (tuple(rng.integers(1, longest, axes)) for _ in range(2))
    other = shape if rng.random() < 0.6 else other
    metric = str(rng.choice(["sqeuclidean", "cityblock", "euclidean"]))
    spacing = 10 ** rng.uniform(-3, 3, axes) if rng.random() < 0.3 else np.ones(axes)
    step = spacing * np.divide(shape, other)
    x = np.indices(shape).reshape(axes, -1).T * spacing
    y = np.indices(other).reshape(axes, -1).T * step + (step - spacing) / 2
    return cdist(x, y, metric), otexact.GridCost(shape, metric, spacing, target_shape=other)


def draw_points(rng: np.random.Generator, m: int, n: int) -> tuple[np.ndarray, dict[str, Any]]:
    cloud = rng.normal(size=(m + n, rng.choice([1, 2, 3, 7, 20, 70])))
    cloud = np.round(cloud) if rng.random() < 0.3 else cloud
    cloud[m:, 1:] = cloud[m:, :1] ** 2 if rng.random() < 0.2 else cloud[m:, 1:]
    cloud[rng.random(m + n) < 0.5] += rng.choice([0, 0, 1e3, 1e7])
    cloud = (cloud * 10.0 ** rng.choice([0, 0, -15, 15])).astype(rng.choice(["f8", "f8", "f4"]))
    x, y, metric = cloud[:m], cloud[m:], str(rng.choice(["euclidean", "euclidean", "cityblock"]))
    p, lazy = float(rng.choice([0.5, 1, 2, 2, 3, 7])), bool(rng.random() < 0.7)
    return cdist(x, y, metric) ** p, {"X_a": x, "X_b": y, "metric": metric, "p": p, "lazy": lazy}


def in_any_format(rng: np.random.Generator, lengths: np.ndarray, is_edge: np.ndarray) -> Any:
    """The formats disagree on zeros and on repeated entries, so they give different graphs."""
    form, (tails, heads), n = rng.choice(GRAPH_FORMATS), is_edge.nonzero(), len(is_edge)
    if form in ("csr", "csc", "coo") and rng.random() < 0.5:
        repeats = rng.integers(1, 3, len(lengths))
        tails, heads, lengths = (x.repeat(repeats) for x in (tails, heads, lengths))
        lengths = lengths * rng.integers(1, 4, len(lengths))
    lengths = np.where(rng.random(len(lengths)) < rng.choice([0, 0.1]), np.nan, lengths)
    # The oldest SciPy's `dijkstra`, the reference, takes only 32-bit indices.
    heads, starts = np.int32(heads), np.int32(tails.searchsorted(np.arange(n + 1)))
    graph = scipy.sparse.csr_array((lengths, heads, starts), (n, n))
    if form == "masked":
        return np.ma.array(graph.toarray(), mask=~is_edge)
    if form == "dense":
        # SciPy takes a tiny entry of a dense matrix for zero.
        return np.where(graph.toarray() < 1e-7, rng.choice([0, np.inf]), graph.toarray())
    if form == "bsr":
        return graph.tobsr((2, 2) if n % 2 == 0 else (1, 1))
    with warnings.catch_warnings(action="ignore", category=scipy.sparse.SparseEfficiencyWarning):
        return graph.asformat(form)


def draw_graph(rng: np.random.Generator, n: int) -> tuple[np.ndarray, dict[str, Any]]:
    """Most are connected, by a tree."""
    is_edge = rng.random((n, n)) < rng.choice([0, 1, 4]) / n
    nodes = np.arange(1, n)
    is_edge[nodes, rng.integers(nodes)] = rng.random(n - 1) < rng.choice([1, 1, 0.9])
    is_edge |= is_edge.T & (rng.random((n, n)) < rng.choice([0, 0.9, 1]))
    count, directed = is_edge.sum(), bool(rng.random() < 0.4)
    kinds = rng.random(count), rng.integers(3, size=count) / 3, 10 ** rng.uniform(-15, 15, count)
    adjacency = in_any_format(rng, kinds[rng.integers(3)], is_edge)
    return dijkstra(copy.deepcopy(adjacency), directed), {
        "adjacency": adjacency,
        "directed": directed,
    }


def draw_cost(rng: np.random.Generator, is_large: bool) -> tuple[np.ndarray, Any]:
    form = rng.choice(["dense", "dense", "single", "sparse", "points", "grid", "graph"])
    longest = rng.choice([60, 200, 1000] if is_large else [4, 9, 18])
    m, n = (int(size) for size in rng.integers(1, longest, 2))
    n = m if rng.random() < 0.4 else n
    if form == "grid":
        return draw_grid(rng, is_large)
    if form == "points":
        return draw_points(rng, m, n)
    if form == "graph":
        return draw_graph(rng, n)
    matrix = draw_matrix(rng, m, n)
    if form == "single" and not (np.abs(matrix[matrix < np.inf]) > 1e38).any():
        return matrix.astype(np.float32).astype(np.float64), matrix.astype(np.float32)
    if form == "sparse":
        rows, columns = np.nonzero(matrix < np.inf)
        return matrix, scipy.sparse.coo_array((matrix[rows, columns], (rows, columns)), (m, n))
    return matrix, matrix


def with_soft_marginals(rng: np.random.Generator, case: Case) -> Case:
    a, b, matrix, _, options = case
    sizes, kind = np.abs(matrix[np.isfinite(matrix) & (matrix != 0)]), str(rng.choice(["KL", "L2"]))
    typical = np.quantile(sizes[sizes < 1e90], 0.5, method="lower") if (sizes < 1e90).any() else 1.0
    lowest, highest = (-6, 12) if rng.random() < 0.5 else (-2, 2)
    prices = typical * 10 ** np.resize(rng.uniform(lowest, highest, rng.integers(1, 3)), 2)
    # Under KL, a negative cost makes the mass grow exponentially.
    prices = prices - min(matrix.min(), 0) / 200 if kind == "KL" else prices / a.mean()
    if rng.random() < 0.2:
        prices[rng.integers(2)] = np.inf
    kept = {key: options[key] for key in options.keys() & SOFT_OPTIONS}
    options = {**kept, "unbalanced": tuple(prices), "unbalanced_type": kind}
    if "max_iter" in options:
        options["max_iter"] = int(rng.integers(1, 4))
    return case._replace(b=b * rng.choice([1, 1, 0.5, 1e3]), options=options)


def draw_case(seed: int, is_large: bool = False) -> Case:
    rng = np.random.default_rng(seed)
    matrix, cost = draw_cost(rng, is_large)
    a, b = draw_weights(rng, *matrix.shape)
    options: dict[str, Any] = {"method": str(rng.choice(METHODS))}
    if options["method"] == "auction":
        size = min(matrix.shape)
        a, b = ((rng.permutation(count) < size) / size for count in matrix.shape)
    elif rng.random() < 0.15:
        a = a * rng.choice([1, 0.5, 3])
        options["mass"] = "min" if rng.random() < 0.5 else min(a.sum(), b.sum()) * rng.random()
    if options["method"] == "rules":
        options.update(
            method="simplex", start=str(rng.choice(STARTS)), pivot=str(rng.choice(PIVOTS))
        )
    if options["method"] == "mechanical":
        options["variant"] = str(rng.choice(["A", "B"]))
    if options["method"] == "additive":
        options["delta"] = (
            np.abs(matrix[matrix < np.inf]).max(initial=0) * 10 ** rng.uniform(-3, 0) or 1.0
        )
    if rng.random() < 0.2:
        options["potentials_init"] = tuple(
            rng.normal(size=size) * 10.0 ** rng.choice([0, 20]) for size in matrix.shape
        )
    # Only squared distances between clouds have a route of their own for a maximum.
    may_reflect = isinstance(cost, dict) and cost.get("p") == 2 and "mass" not in options
    if rng.random() < (0.4 if may_reflect else 0.1):
        options["maximize"] = True
    elif rng.random() < 0.15 and "mass" not in options and options["method"] in PENALISED:
        sizes = np.abs(matrix[matrix < np.inf])
        typical = np.quantile(sizes, rng.choice([0.1, 0.5]), method="lower") if len(sizes) else 1.0
        prices = typical * 10 ** rng.uniform(-2, 1, rng.integers(1, 3)) - min(matrix.min(), 0)
        b = b * rng.choice([1, 1, 0.5])
        options.update(unbalanced=tuple(prices), unbalanced_type="TV")
    if rng.random() < 0.4:
        options["n_threads"] = int(rng.integers(1, 3))
    if (chance := rng.random()) < 0.15:
        options["max_iter"] = int(rng.integers(1, 1 + sum(matrix.shape)))
    elif chance < 0.25:
        options["time_limit"] = int(rng.choice([0, 1, 2, 3, 5, 8, 13, 21, 34]))
    # Most routes serve only the default method, from cold.
    if rng.random() < (0.7 if may_reflect and "maximize" in options else 0.25):
        options = {key: options[key] for key in options.keys() & PROBLEM_OPTIONS}
        options.update(method="auto", n_threads=1)
    case = Case(a, b, matrix, cost, options)
    return with_soft_marginals(rng, case) if rng.random() < 0.2 else case
