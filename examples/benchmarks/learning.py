"""Pairwise distances, and POT's own algorithms on our solver."""

from collections.abc import Callable
from typing import Any

import numpy as np
import ot
from harness import race, speed_up, table
from workloads import digits, pixel_cost

import otexact


def pairwise() -> None:
    """Distances among MNIST digits, and their nearest neighbours."""
    from otexact.sklearn import WassersteinKNeighborsTransformer

    X, M = digits()[np.random.default_rng(0).permutation(5000)], pixel_cost(28)
    X, upper = X / X.sum(axis=1, keepdims=True), np.triu_indices(200, 1)
    one, two, loop = race(
        lambda: otexact.pairwise_wasserstein(X[:200], ground=M)[upper],
        lambda: otexact.pairwise_wasserstein(X[:200], ground=M, n_jobs=2)[upper],
        lambda: np.sqrt([ot.emd2(X[i], X[j], M) for i, j in zip(*upper, strict=True)]),
    )
    search = race(
        lambda: WassersteinKNeighborsTransformer(M).fit(X[:1000]).kneighbors(X[1000:1100])[0],
        lambda: np.sort(otexact.pairwise_wasserstein(X[1000:1100], X[:1000], ground=M))[:, :5],
    )
    query, *others = np.random.default_rng(0).dirichlet(np.full(64, 0.25), 20001)
    known = np.array(others)
    grid = otexact.GridCost((8, 8))
    fitted = WassersteinKNeighborsTransformer(grid).fit(known)
    lookup = race(
        lambda: fitted.kneighbors([query])[0],
        lambda: np.sort(otexact.pairwise_wasserstein([query], known, ground=grid))[:, :5],
    )
    rows = (
        ["200 digits on one thread, against a POT loop", speed_up(one, loop)],
        ["Two threads, against one", speed_up(two, one)],
        ["5 neighbours of 100 among 1000, against the full matrix", speed_up(*search)],
        [
            "One query among 20000 random 8 × 8 histograms, against all its distances",
            speed_up(*lookup),
        ],
    )
    table("Distances among MNIST digits", ["Run", "Speed-up"], rows)


def patched(n: int = 500) -> None:
    """POT's algorithms end to end, with and without `patch_pot`."""
    rng = np.random.default_rng(0)
    x, y, z = (
        rng.normal(size=(n, 2)),
        rng.normal(size=(n, 2)) * (1.5, 0.7) + 1,
        rng.normal(size=(n, 3)),
    )
    equal, M, inner = ot.unif(n), ot.dist(x, y), [ot.dist(p) / ot.dist(p).max() for p in (x, z)]
    callers = {
        "`gromov.gromov_wasserstein`": lambda: ot.gromov.gromov_wasserstein(
            *inner, equal, equal, log=True
        )[1]["gw_dist"],
        "`da.EMDTransport`": lambda: ot.da.EMDTransport().fit(Xs=x, Xt=y).transform(Xs=x),
        "`partial.partial_wasserstein2`": lambda: ot.partial.partial_wasserstein2(
            equal, equal, M, m=0.7
        ),
        "`lp.free_support_barycenter`": lambda: ot.lp.free_support_barycenter(
            [x, y], [equal] * 2, z[:, :2].copy()
        ),
    }

    def row(name: str, caller: Callable[[], Any]) -> list[str]:
        with otexact.patch_pot():
            (ours,), value = race(caller), caller()
        np.testing.assert_allclose(value, caller(), rtol=1e-7, atol=1e-10)
        return [name, speed_up(ours, *race(caller))]

    table(
        f"POT under `patch_pot`, n = {n}",
        ["Function", "Against plain POT"],
        (row(*item) for item in callers.items()),
    )
