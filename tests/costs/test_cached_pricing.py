"""Pricing from a cache finds a violated arc whenever there is one, and seldom reads the matrix."""

from unittest import mock

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from reference import weights

import otexact
from otexact.basis.potentials import exact_potentials
from otexact.costs.dense import row_cache
from otexact.costs.dense.cached_pricing import cached_pricer
from otexact.costs.dense.cost import DenseCost, RowCost


@given(st.integers(0, 10**6), st.sampled_from([0, 0.5, 0.95]), st.booleans(), st.booleans())
def test_no_violated_arc_is_missed(seed, forbidden_share, has_ties, is_single):
    rng, (m, n) = np.random.default_rng(seed), (60, 300)
    M = rng.integers(8, size=(m, n)) / 8 if has_ties else rng.integers(2**20, size=(m, n)) / 2**20
    M[:, 1:][rng.random((m, n - 1)) < forbidden_share] = np.inf
    pricer, v = cached_pricer(DenseCost(M.astype("f4" if is_single else "f8"))), np.zeros(n)
    pricer.shortlist(v, 5)
    for _ in range(8):
        v = v + rng.integers(-8, 8, n) * (rng.random(n) < rng.choice([0.02, 1])) / 64
        u = (M - v).min(axis=1)
        u[rng.integers(m)] += rng.choice([0, 2.0**-30])
        found = pricer.price(exact_potentials(np.r_[u, -v, 0.0]), 5)
        reduced = M - v - u[:, None]
        assert (len(found.cost) > 0) == (reduced < 0).any()
        assert (reduced[found.source, found.sink - m] < 0).all()


@pytest.mark.parametrize("options", [{}, {"maximize": True}, {"mass": 0.9}])
def test_a_large_matrix_is_hardly_read_again(options, rng):
    M, (a, b) = rng.random((2100, 2200)), weights(2100, 2200, empty=0.01)
    rescan = mock.patch.object(row_cache, "rescan", wraps=row_cache.rescan)
    with rescan as spy, mock.patch.object(RowCost, "price"):
        result = otexact.solve(M, a, b, **options)
        rows_read = sum(len(call.args[2]) for call in spy.call_args_list)
        assert rows_read < len(M) and not RowCost.price.called
    assert "row cache" in result.log["route"] and otexact.verify(result, M, a, b)
