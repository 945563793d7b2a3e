"""Every way to give a linear solve its costs, each with its matrix as plain SciPy computes it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse
from reference import great_circles, pixel_cost
from scipy.sparse.csgraph import dijkstra
from scipy.spatial.distance import cdist

import otexact

SIZE = 6
_rng = np.random.default_rng(7)
M = 2 * _rng.random((SIZE, SIZE))
X, Y = _rng.random((2, SIZE, 3))
LINES = X[:, 0], Y[:, 0] + 0.2
GRID = otexact.GridCost((2, 3), spacing=0.7)
GRID_MATRIX = pixel_cost((2, 3), spacing=0.7)
BINS = otexact.PointCost(X, "euclidean", 1.5)
BIN_MATRIX = cdist(X, X) ** 1.5
PLACES = tuple((points[:, :2] - 0.5) * [3, 6] for points in (X, Y))
FORBIDDEN = np.eye(SIZE, k=2, dtype=bool)
SPARSE = scipy.sparse.csr_array(np.where(FORBIDDEN, 0.0, M))
RING = M * (np.roll(np.eye(SIZE), 1, axis=1) + np.eye(SIZE, k=-3))


class Answer(NamedTuple):
    value: object
    plan: object = None
    lower_bound: object = None


class Form(NamedTuple):
    #: Takes the costs, the two weights and the options, and returns an `Answer`.
    solve: Callable
    #: The arrays that the value is differentiable in, besides the weights.
    costs: tuple
    #: Takes those, and returns the matrix.
    matrix: Callable
    libraries: tuple = ("numpy", "torch", "jax")
    #: By option, the words of the error that refuses it.
    refusals: dict = {}


def of_result(result):
    return Answer(result.value, result.plan, result.lower_bound)


def of_matrix(cost=None):
    def solve(costs, a, b, options):
        return of_result(otexact.solve(*costs or [cost], a, b, **options))

    return solve


def of_clouds(metric, p=None, **keywords):
    def solve(costs, a, b, options):
        return of_result(otexact.solve_sample(*costs, a, b, metric, p=p, **keywords, **options))

    if metric == "haversine":
        return Form(solve, PLACES, lambda x, y: great_circles(x, y) ** (p or 1))
    if metric == "minkowski":
        return Form(solve, (X, Y), lambda x, y: cdist(x, y, metric, p=p))
    return Form(solve, (X, Y), lambda x, y: cdist(x, y, metric) ** (p or 1))


def of_images(costs, a, b, options):
    return of_result(otexact.solve_grid(a.reshape(2, 3), b.reshape(2, 3), spacing=0.7, **options))


def of_graph(directed):
    def solve(costs, a, b, options):
        return of_result(otexact.solve_graph(RING, a, b, directed=directed, **options))

    return Form(solve, (), lambda: dijkstra(RING, directed))


def by_emd(costs, a, b, options):
    plan, log = otexact.emd(a, b, *costs, log=True, **options)
    return Answer(log["cost"], plan)


def by_emd2(costs, a, b, options):
    return Answer(otexact.emd2(a, b, *costs, **options))


def by_targets(costs, a, b, options):
    return Answer(otexact.emd2(a, b[:, None][:, np.array([0, 0])], *costs, **options)[1])


def by_emd2_lazy(costs, a, b, options):
    return Answer(otexact.emd2_lazy(*costs, a, b, return_matrix=False, **options))


def by_emd_1d(costs, a, b, options):
    plan, log = otexact.emd_1d(*costs, a, b, log=True, **options)
    return Answer(log["cost"], plan)


def by_emd2_1d(costs, a, b, options):
    return Answer(otexact.emd2_1d(*costs, a, b, **options))


def by_wasserstein_1d(costs, a, b, options):
    x, y = (points[:, None][:, np.array([0, 0])] for points in costs)
    return Answer(otexact.wasserstein_1d(x, y, a, b, p=2, **options)[1])


def twice(array):
    return array[None][np.array([0, 0])]


def of_batch(costs_for):
    def solve(costs, a, b, options):
        return of_result(otexact.solve_batch(costs_for(*costs), a=twice(a), b=b, **options)[1])

    return solve


def of_cloud_batch(costs, a, b, options):
    x, y = costs
    return of_result(otexact.solve_sample_batch(twice(x), [y, y], a=a, b=[b, b], **options)[1])


def by_cloud_loss(costs, a, b, options):
    from otexact.torch import WassersteinLoss

    return Answer(WassersteinLoss(**options)(twice(costs[0]), costs[1], a, b))


def by_histogram_loss(ground=None):
    def solve(costs, a, b, options):
        from otexact.torch import WassersteinLoss

        loss = WassersteinLoss(*costs or [ground], reduction="none", **options)
        return Answer(loss(twice(a), b)[1])

    return solve


def by_sparse_rows(ground, copies):
    """Many copies share their words, and so one matrix."""

    def solve(costs, a, b, options):
        rows = (scipy.sparse.csr_array(np.tile(x, (copies, 1))) for x in (a, b))
        keywords = {"ground": ground, "p": BINS.p, "normalize": False}
        return Answer(otexact.pairwise_wasserstein(*rows, **keywords, **options)[0, -1] ** BINS.p)

    return solve


def by_pairwise_histograms(costs, a, b, options):
    keywords = {"ground": costs[0], "p": 1, "normalize": False}
    return Answer(otexact.pairwise_wasserstein([a, a], [b], **keywords, **options)[1, 0])


def by_pairwise_clouds(costs, a, b, options):
    x, y = [(costs[0], a)], [(costs[1], b)]
    return Answer(otexact.pairwise_wasserstein(x, y, normalize=False, **options)[0, 0] ** 2)


def same(matrix):
    return matrix


def squared(x, y):
    return cdist(x.reshape(SIZE, -1), y.reshape(SIZE, -1), "sqeuclidean")


LOSS = {
    "libraries": ("torch",),
    "refusals": {"potentials_init": "cannot be combined with the loss"},
}
FORMS = {
    "matrix": Form(of_matrix(), (M,), same),
    "sparse": Form(of_matrix(SPARSE), (), lambda: np.where(FORBIDDEN, np.inf, M)),
    "images": Form(of_images, (), lambda: GRID_MATRIX),
    "directed graph": of_graph(True),
    "undirected graph": of_graph(False),
    "clouds": of_clouds("sqeuclidean"),
    "lazy clouds": of_clouds("euclidean", 3, lazy=True),
    "globe": of_clouds("haversine", lazy=True),
    "bins at points": Form(of_matrix(BINS), (), lambda: BIN_MATRIX),
    "clouds with no kernel": of_clouds("minkowski", 3),
    "emd": Form(by_emd, (M,), same),
    "emd2": Form(by_emd2, (M,), same),
    "emd2 with many targets": Form(by_targets, (M,), same),
    "emd2_lazy": Form(by_emd2_lazy, (X, Y), squared),
    "emd_1d": Form(by_emd_1d, LINES, squared),
    "emd2_1d": Form(by_emd2_1d, LINES, squared),
    "wasserstein_1d": Form(by_wasserstein_1d, LINES, squared),
    "stack": Form(of_batch(twice), (M,), same),
    "list": Form(of_batch(lambda matrix: [GRID, matrix]), (M,), same),
    "shared grid": Form(of_batch(lambda: GRID), (), lambda: GRID_MATRIX),
    "cloud batch": Form(of_cloud_batch, (X, Y), squared),
    "loss on clouds": Form(by_cloud_loss, (X, Y), squared, **LOSS),
    "loss on histograms": Form(by_histogram_loss(), (M,), same, **LOSS),
    "loss on images": Form(by_histogram_loss(GRID), (), lambda: GRID_MATRIX, **LOSS),
    "loss on bins at points": Form(by_histogram_loss(BINS), (), lambda: BIN_MATRIX, **LOSS),
    "pairwise sparse rows": Form(by_sparse_rows(M, 1), (), lambda: M, ("numpy",)),
    "pairwise documents": Form(by_sparse_rows(BINS, 1), (), lambda: BIN_MATRIX, ("numpy",)),
    "pairwise shared words": Form(by_sparse_rows(BINS, 6), (), lambda: BIN_MATRIX, ("numpy",)),
    "pairwise histograms": Form(by_pairwise_histograms, (M,), same, ("numpy",)),
    "pairwise clouds": Form(by_pairwise_clouds, (X, Y), squared, ("numpy",)),
}
