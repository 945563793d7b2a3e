"""Assignments whose costs the integer auction cannot resolve at once."""

import numpy as np
import pytest
from reference import assert_optimal
from scipy.spatial.distance import cdist

import otexact


def clusters(rng, n, gap):
    return cdist(*(rng.normal(size=(2, n, 3)) + gap * (np.arange(n) % 2)[:, None]), "sqeuclidean")


COSTS = {
    "near clusters": lambda r, n: clusters(r, n, 30),
    "far clusters": lambda r, n: clusters(r, n, 1e6),
    "heavy tails": lambda r, n: cdist(*r.standard_cauchy((2, n, 2)), "sqeuclidean"),
    "ties": lambda r, n: r.integers(0, 4, (n, n)) * 1.0,
    "constant": lambda r, n: np.full((n, n), 0.1),
    "additive": lambda r, n: r.random((n, 1)) + r.random(n),
    "many orders": lambda r, n: 10.0 ** r.uniform(-30, 30, (n, n)),
    "huge rows": lambda r, n: r.random((n, n)) + 1e9 * r.integers(2, size=(n, 1)),
}


@pytest.mark.parametrize("kind", COSTS)
@pytest.mark.parametrize("n", [1, 15, 16, 32, 33, 257, 512])
@pytest.mark.parametrize("method", ["auto", "auction"])
def test_the_result_is_exact(kind, n, method, rng):
    M = COSTS[kind](rng, n)
    result = otexact.solve(M, method=method)
    assert_optimal(result, M)
    assert sorted(result.permutation) == list(range(n))


def test_finer_rounds_spare_the_pivots(rng):
    assert otexact.solve(clusters(rng, 600, 30)).n_iter < 3 * 600


@pytest.mark.parametrize("n", [30, 1537])
def test_a_warm_start_does_not_replace_it(n, rng):
    M = rng.random((n, n))
    result = otexact.solve(M, method="auction", warm_start=otexact.solve(M**2))
    assert result.method == "auction"
    assert_optimal(result, M)


@pytest.mark.parametrize("n", [40, 1537])
@pytest.mark.parametrize("lazy", [False, True])
def test_total_variation_at_any_size(n, lazy, rng):
    x, y = rng.random((2, n, 2))
    options = {"unbalanced": 2e-4, "unbalanced_type": "TV", "lazy": lazy}
    result = otexact.solve_sample(x, y, method="auction", **options)
    assert result.method == "auction"
    simplex = otexact.solve_sample(x, y, method="simplex", **options)
    assert result.value == pytest.approx(simplex.value, rel=1e-12)
