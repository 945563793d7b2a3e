"""Whole data sets of embeddings, and flows."""

from collections.abc import Iterator
from functools import partial
from itertools import product, starmap

import joblib
import numpy as np
from harness import duration, in_new_process, race, speed_up, table
from scipy.sparse import csr_array
from scipy.spatial import Delaunay
from sentences import sentence_clouds
from workloads import embeddings, images

import otexact

_ROWS_PER_PRODUCT = 1000
_TIMED_ROWS = 4000


def _product_seconds(x: np.ndarray, y: np.ndarray) -> float:
    """One float32 product of the clouds, from its best strips into a buffer that is reused."""
    strip = np.empty((_ROWS_PER_PRODUCT, len(y)), np.float32)
    starts = range(0, _TIMED_ROWS, _ROWS_PER_PRODUCT)
    calls = (partial(np.matmul, x[at : at + len(strip)], y.T, strip) for at in starts)
    return min(race(*calls, seconds=1e-9, rtol=None)) * len(x) / len(strip)


def products() -> None:
    """`solve_sample` in many dimensions, in multiples of one float32 product of the clouds."""

    def row(kind: str, n: int, axes: int) -> list[object]:
        x, y = sentence_clouds(n) if kind == "sentences" else embeddings(kind, n, axes)
        before = _product_seconds(x, y)
        (seconds,) = race(partial(otexact.solve_sample, x, y), seconds=3, warms_up=False)
        count = seconds / min(before, _product_seconds(x, y))
        return [kind, n, axes, f"{count:.2f} ({duration(seconds)})"]

    cases = [*product(("gaussian", "clusters"), (12_000, 50_000), (256, 768))]
    cases += [("sentences", 12_000, 384), ("sentences", 50_000, 384), ("gaussian", 12_000, 64)]
    table("Time in float32 products", ["Clouds", "n", "d", "Products"], starmap(row, cases))


def data_set() -> None:
    """100000 points in 128 dimensions: on one thread, on two, and on two Dask workers."""
    from distributed import Client, LocalCluster

    x, y = embeddings("gaussian", 100_000, 128)
    solve = partial(otexact.solve_sample, x, y)
    one, two = race(
        lambda: solve().value, lambda: solve(n_threads=2).value, seconds=1, warms_up=False
    )
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    cluster = LocalCluster(n_workers=2, **options)
    with cluster, Client(cluster), joblib.parallel_config(backend="dask"):
        otexact.solve_sample(x[:5000], y[:5000])
        (remote,) = race(solve, seconds=1, warms_up=False)
    setup = "x, y = workloads.embeddings('gaussian', 100_000, 128)"
    solved = "result = otexact.solve_sample(x, y, n_threads=2)"
    check = "assert otexact.verify_sample(result, x, y)"
    verified, peak, _ = in_new_process(f"{setup}; {solved}", check)
    rows = (
        ["One thread", duration(one)],
        ["Two threads, against one", speed_up(two, one)],
        ["Two Dask workers, against one thread", speed_up(remote, one)],
        ["`verify_sample`", duration(verified)],
        ["Peak memory of solving and verifying", f"{peak / 1e6:.0f} MB"],
    )
    table("100000 points in 128 dimensions", ["Run", "Figure"], rows)


def flows() -> None:
    """Cityblock photographs against our own squared distance, and W1 on a mesh."""

    def rows() -> Iterator[list[str]]:
        for side in (128, 256, 512):
            solve = partial(otexact.solve_grid, *images("photo", side))
            timings = race(partial(solve, "cityblock"), solve, seconds=1, rtol=None)
            yield [f"Photographs of side {side}, against `sqeuclidean`", speed_up(*timings)]
        rng, n = np.random.default_rng(0), 200_000
        points = rng.random((n, 2))
        start, heads = Delaunay(points).vertex_neighbor_vertices
        lengths = np.linalg.norm(points.repeat(np.diff(start), axis=0) - points[heads], axis=1)
        a, b = (x / x.sum() for x in (rng.random(n) * points.T))
        mesh = csr_array((lengths, heads, start))
        (seconds,) = race(partial(otexact.solve_graph, mesh, a, b), warms_up=False)
        yield [f"A mesh of {n} nodes", duration(seconds)]

    table("Flows", ["Problem", "Figure"], rows())
