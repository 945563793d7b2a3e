"""Pricing from a cache finds a violated arc whenever there is one, and seldom reads the matrix."""

from unittest import mock

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from reference import assert_optimal, weights

import otexact
from otexact.basis.potentials import exact_potentials
from otexact.costs.dense import row_cache
from otexact.costs.dense.cached_pricing import CachedPricer
from otexact.costs.dense.cost import DenseCost


@given(st.integers(0, 10**6), st.sampled_from([0, 0.5, 0.95]), st.booleans(), st.booleans())
def test_no_violated_arc_is_missed(seed, forbidden_share, has_ties, is_single):
    rng, (m, n) = np.random.default_rng(seed), (60, 300)
    M = rng.integers(8, size=(m, n)) / 8 if has_ties else rng.integers(2**20, size=(m, n)) / 2**20
    M[:, 1:][rng.random((m, n - 1)) < forbidden_share] = np.inf
    pricer, v = CachedPricer(DenseCost(M.astype("f4" if is_single else "f8"))), np.zeros(n)
    pricer.shortlist(v, 5)
    for _ in range(8):
        v = v + rng.integers(-8, 8, n) * (rng.random(n) < rng.choice([0.02, 1])) / 64
        u = (M - v).min(axis=1)
        u[rng.integers(m)] += rng.choice([0, 2.0**-30])
        found = pricer.price(exact_potentials(np.r_[u, -v, 0.0]), 5)
        reduced = M - v - u[:, None]
        assert (len(found.cost) > 0) == (reduced < 0).any()
        assert (reduced[found.source, found.sink - m] < 0).all()


def test_a_large_matrix_is_hardly_read_again(rng):
    M, (a, b) = rng.random((1500, 1600)), weights(1500, 1600)
    renew, rows_read = row_cache.renew, []

    def counting(costs, first, u, v, risen, cache):
        rows_read.append(np.isinf(cache.bounds[first:][: len(costs)]).sum() + len(risen))
        renew(costs, first, u, v, risen, cache)

    with mock.patch.object(row_cache, "renew", counting), mock.patch.object(DenseCost, "price"):
        assert_optimal(otexact.solve(M, a, b), M, a, b)
        assert rows_read and sum(rows_read) < len(M) and not DenseCost.price.called
