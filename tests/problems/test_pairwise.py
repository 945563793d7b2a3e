import os
import threading
import time

import joblib
import numpy as np
import pytest
import scipy.sparse
from reference import pixel_cost, pot_value
from scipy.spatial.distance import cdist

import otexact
from otexact import pairwise_wasserstein
from otexact.problems.pairwise.histograms import Histograms


def expected(X, Y, M, p):
    return np.array([[pot_value(x / x.sum(), y / y.sum(), M) ** (1 / p) for y in Y] for x in X])


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("n_jobs", [None, 2])
@pytest.mark.parametrize("kind", ["line", "grid", "matrix", "asymmetric", "sparse"])
def test_histograms(form, n_jobs, kind, rng):
    X, skewed = rng.random((9, 12)) * (rng.random((9, 12)) < 0.7), rng.random((12, 12))
    ground, M, p = {
        "line": (None, pixel_cost((12,)), 2),
        "grid": (otexact.GridCost((3, 4)), pixel_cost((3, 4)), 2),
        "matrix": (pixel_cost((3, 4), "euclidean"),) * 2 + (1,),
        "asymmetric": (skewed, skewed, 2),
        "sparse": (scipy.sparse.csr_array(skewed), skewed, 3),
    }[kind]
    options = {"ground": ground, "p": p, "n_jobs": n_jobs}
    np.testing.assert_allclose(
        pairwise_wasserstein(form(X), **options), expected(X, X, M, p), atol=1e-7
    )
    np.testing.assert_allclose(
        pairwise_wasserstein(form(X[:4]), X[4:], **options), expected(X[:4], X[4:], M, p)
    )


def test_weighted_clouds(rng):
    x, y, w = rng.normal(size=(5, 2)), rng.normal(size=(8, 2)), rng.random(8)
    distances = pairwise_wasserstein([x, (y, w)], p=1)
    assert (
        distances[0, 1] == distances[1, 0] == pytest.approx(pot_value([], w / w.sum(), cdist(x, y)))
    )


def test_each_symmetric_pair_is_solved_once(rng, capsys):
    pairwise_wasserstein(rng.random((40, 5)), progress=True)
    assert "780/780" in capsys.readouterr().err


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(
    ("row", "cause"), [([1, -1, 1], "negative"), ([0, 0, 0], "no mass"), ([1, np.nan, 1], "NaN")]
)
def test_a_bad_row_is_named(form, row, cause):
    with pytest.raises(otexact.InvalidInputError, match=f"row 2 of X .*{cause}"):
        pairwise_wasserstein(form(np.array([[1, 2, 3], [3, 2, 1], row])))


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_answer_though_a_worker_dies(rng):
    from distributed import Client, LocalCluster

    X, M = rng.random((100, 144)), pixel_cost((12, 12))
    local = pairwise_wasserstein(X, ground=M, n_jobs=2)
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        address, victim = next(iter(client.run(os.getpid).items()))
        killed, is_over = [], threading.Event()

        def kill_in_mid_run():
            while not is_over.is_set():
                if client.run(lambda dask_worker: dask_worker.state.executed_count)[address]:
                    os.kill(victim, 9)
                    killed.append(not is_over.is_set())
                    return
                time.sleep(0.02)

        killer = threading.Thread(target=kill_in_mid_run)
        killer.start()
        try:
            remote = pairwise_wasserstein(X, ground=M)
        finally:
            is_over.set()
            killer.join()
    assert killed == [True]
    np.testing.assert_array_equal(remote, local)


@pytest.mark.parametrize(
    "ground",
    [
        None,
        otexact.GridCost((20, 30), spacing=0.5),
        otexact.GridCost((20, 30), target_shape=(30, 20)),
    ],
)
@pytest.mark.parametrize(
    "options", [{}, {"mass": 0.5}, {"unbalanced": (2, 30), "unbalanced_type": "TV"}]
)
def test_sparse_rows_give_the_distances_of_dense_ones(ground, options, rng):
    X = rng.random((5, 600)) * (rng.random((5, 600)) < 0.02)
    found, expected = (
        otexact.pairwise_wasserstein(form(X), form(X[:3]), ground=ground, **options)
        for form in (scipy.sparse.csr_array, np.asarray)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-7)


@pytest.mark.parametrize("ground", [None, otexact.GridCost((1000, 1000))])
def test_empty_bins_of_sparse_rows_are_never_solved(ground, monkeypatch):
    monkeypatch.setattr(Histograms, "dense", None)
    X = scipy.sparse.csr_array(([1.0, 2.0], [0, 999], [0, 1, 2]), (2, 10**6))
    assert otexact.pairwise_wasserstein(X, ground=ground)[0, 1] == 999
