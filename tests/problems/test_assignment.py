"""`linear_sum_assignment` against SciPy's."""

from fractions import Fraction
from unittest import mock

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from otexact import linear_sum_assignment
from otexact.problems.assignment import pairs as pairs_module

KINDS = {
    "real": lambda r, shape: r.normal(size=shape),
    "single": lambda r, shape: r.random(shape, np.float32),
    "ties": lambda r, shape: r.integers(3, size=shape, dtype=np.uint8),
    "flags": lambda r, shape: r.random(shape) < 0.5,
    "holes": lambda r, shape: np.where(r.random(shape) < 0.6, np.inf, r.random(shape)),
    "strided": lambda r, shape: r.random(shape[::-1]).T,
}
SIDES = st.sampled_from([0, 1, 2, 3, 5, 16, 17, 40, 90])


def outcome(solver, *arguments):
    try:
        return solver(*arguments)
    except ValueError as error:
        return str(error)


@settings(max_examples=600)
@given(st.integers(0, 10**6), SIDES, SIDES, st.sampled_from(list(KINDS)), st.booleans())
def test_the_same_pairs_or_error(seed, m, n, kind, maximize):
    M = KINDS[kind](np.random.default_rng(seed), (m, n))
    M = -M if kind == "holes" and seed % 2 else M
    ours = outcome(linear_sum_assignment, M, maximize)
    theirs = outcome(scipy.optimize.linear_sum_assignment, M, maximize)
    if isinstance(theirs, str) or kind not in ("ties", "flags"):
        np.testing.assert_array_equal(ours, theirs, strict=True)
    else:
        assert M[ours].sum() == M[theirs].sum() and (np.diff(ours[0]) > 0).all()
        assert len(set(ours[1])) == min(m, n)


@pytest.mark.parametrize("shape", [(1400, 1500), (1500, 1400), (600, 600)])
def test_large_matrices(shape, rng):
    M = rng.random(shape)
    np.testing.assert_array_equal(linear_sum_assignment(M), scipy.optimize.linear_sum_assignment(M))


@pytest.mark.parametrize(
    "M",
    [
        [[1, np.nan]],
        [[1, -np.inf]],
        [[np.inf, np.inf]],
        [1, 2],
        [],
        3.0,
        [["a"]],
        np.array([["a"]]),
        [[1j]],
    ],
)
def test_scipys_errors(M):
    with pytest.raises((ValueError, TypeError)) as theirs:
        scipy.optimize.linear_sum_assignment(M)
    with pytest.raises(theirs.type) as ours:
        linear_sum_assignment(M)
    assert "matrix" not in str(theirs.value) or str(ours.value) == str(theirs.value)


def test_huge_costs_do_not_drown_small_ones():
    M = np.array([[1e18, 1e18 + 256, 1e18], [1, 2, 5], [1, 9, 7]])
    assert linear_sum_assignment(M)[1].tolist() == [2, 1, 0]
    stamps = 2**60 + np.array([[0, 1, 9], [0, 3, 9]])
    assert linear_sum_assignment(stamps)[1].tolist() == [1, 0]


def test_stacks_lists_and_tensors(rng):
    stack = rng.random((4, 30, 7))
    expected = np.array([scipy.optimize.linear_sum_assignment(M) for M in stack])
    np.testing.assert_array_equal(linear_sum_assignment(stack), expected.swapaxes(0, 1))
    tensors = [torch.tensor(M, requires_grad=True) for M in (*stack, np.empty((30, 0)))]
    *pairs, (rows, columns) = linear_sum_assignment(tensors)
    np.testing.assert_array_equal(pairs, expected)
    assert rows.dtype == columns.dtype == torch.int64 and rows.shape == (0,)
    stack[2, 0, 0] = np.nan
    for several in stack, list(stack):
        with pytest.raises(ValueError, match="item 2: matrix contains invalid"):
            linear_sum_assignment(several)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_largest_float_is_a_cost_like_any_other(sign):
    costs = sign * np.nan_to_num([[1, np.inf], [2, np.inf]])
    assert np.array(linear_sum_assignment(costs, sign < 0)).tolist() == [[0, 1], [0, 1]]


@pytest.mark.parametrize("shape", [(7, 7), (6, 9), (100, 100), (150, 90)])
def test_many_of_the_largest_floats(shape, rng):
    is_far, near = rng.random(shape) < 1 - 1.5 / max(shape), rng.random(shape)
    ours = linear_sum_assignment(np.where(is_far, np.finfo(float).max, near))
    moderate = np.where(is_far, 1e3, near)
    best = moderate[scipy.optimize.linear_sum_assignment(moderate)].sum()
    assert moderate[ours].sum() == pytest.approx(best, abs=1e-8)


@pytest.mark.parametrize("shape", [(5, 5), (80, 80), (30, 200), (200, 30), (1400, 1500)])
@pytest.mark.parametrize("maximize", [False, True])
def test_a_constant_matrix_gives_the_identity(shape, maximize):
    pairs = linear_sum_assignment(np.ones(shape), maximize)
    np.testing.assert_array_equal(pairs, [np.arange(min(shape))] * 2)


GATED_SIDES = st.sampled_from([1, 2, 7, 30, 65, 130])


def gated(rng, shape, gate, has_ties):
    near = rng.integers(3, size=shape) / 4 if has_ties else rng.random(shape)
    return np.where(rng.random(shape) < rng.choice([0.5, 2, 6]) / max(shape), near, gate)


@settings(max_examples=400)
@given(
    st.integers(0, 10**6),
    st.tuples(GATED_SIDES, GATED_SIDES),
    st.sampled_from([0.6, 1.0, 1e5, np.inf]),
    st.sampled_from([1, -1]),
    st.sampled_from([np.float32, np.float64]),
)
def test_gated_matrices(seed, shape, gate, sign, dtype):
    rng = np.random.default_rng(seed)
    M = gated(rng, shape, gate, has_ties=seed % 3 == 0)
    M[rng.random(shape) < 0.1 * (seed % 4 == 0)] = np.inf
    M = (sign * M).astype(dtype)
    ours = outcome(linear_sum_assignment, M, sign < 0)
    theirs = outcome(scipy.optimize.linear_sum_assignment, M, sign < 0)
    if isinstance(theirs, str):
        assert ours == theirs
    else:
        assert len(set(ours[0])) == len(set(ours[1])) == min(shape)
        assert M[ours].sum(dtype=float) == pytest.approx(M[theirs].sum(dtype=float), rel=1e-13)


@pytest.mark.parametrize("entry", [np.nan, -np.inf])
@pytest.mark.parametrize("cost_limit", [None, 0.5])
def test_one_invalid_entry_in_a_gated_matrix(entry, cost_limit, rng):
    M = gated(rng, (100, 120), 1e5, has_ties=False)
    M[77, 119] = entry
    with pytest.raises(ValueError, match="invalid numeric entries"):
        linear_sum_assignment(M, cost_limit=cost_limit)


def best_under(M, limit):
    """SciPy's optimum where a row, or a column, may go unmatched at half the limit."""
    m, n = M.shape
    extended = np.block(
        [[M, np.full((m, m), limit / 2)], [np.full((n, n), limit / 2), np.zeros((n, m))]]
    )
    return extended[scipy.optimize.linear_sum_assignment(extended)].sum() - (m + n) * limit / 2


@settings(max_examples=300)
@given(
    st.integers(0, 10**6),
    st.tuples(GATED_SIDES, st.sampled_from([1, 7, 30, 200])),
    st.sampled_from([-1.0, 0.0, 0.02, 0.5, 3.0, 1e3]),
    st.sampled_from([1, -1]),
)
def test_cost_limit(seed, shape, limit, sign):
    rng = np.random.default_rng(seed)
    M = gated(rng, shape, np.inf, seed % 3 == 0) if seed % 2 else rng.random(shape) - 0.01
    rows, columns = linear_sum_assignment(sign * M, sign < 0, cost_limit=sign * limit)
    assert (np.diff(rows) > 0).all() and len(set(columns)) == len(rows)
    assert (M[rows, columns] <= limit).all()
    assert (M[rows, columns] - limit).sum() == pytest.approx(best_under(M, limit), abs=1e-8)


@pytest.mark.parametrize("limit", [1e18, np.finfo(float).max, np.inf])
@pytest.mark.parametrize("share", [0.01, 0.9])
def test_a_huge_limit_does_not_round_the_costs(limit, share, rng):
    M = np.where(rng.random((200, 200)) < share, rng.random((200, 200)), np.inf)
    M[:9] = np.inf
    np.testing.assert_array_equal(
        linear_sum_assignment(M, cost_limit=limit), linear_sum_assignment(M, cost_limit=1e3)
    )


def test_cost_limit_in_every_library():
    stack = np.array([[[1.0, 9], [9, 2]], [[9, 9], [3, 9]], [[9, 9], [9, 9]]])
    for array in np.array, torch.tensor, jax.numpy.array:
        rows, columns = linear_sum_assignment(array(stack), cost_limit=5)
        assert [x.tolist() for x in rows + columns] == [[0, 1], [1], [], [0, 1], [0], []]
        assert type(rows[0]) is type(linear_sum_assignment(array(stack))[0])
        assert linear_sum_assignment(list(array(stack)), cost_limit=5)[1][0].tolist() == [1]
    with pytest.raises(ValueError, match="cost_limit cannot be combined with .* JAX"):
        jax.jit(lambda M: linear_sum_assignment(M, cost_limit=5))(stack)
    with pytest.raises(ValueError, match="cost_limit must be a number"):
        linear_sum_assignment(stack, cost_limit=np.nan)


def stored(M, absent=np.inf):
    arcs = np.nonzero(absent != M)
    return scipy.sparse.coo_array((M[arcs], arcs), M.shape)


def as_tensor(matrix):
    places = np.stack(matrix.coords)
    return torch.sparse_coo_tensor(places, matrix.data, matrix.shape, check_invariants=True)


@settings(max_examples=200)
@given(
    st.integers(0, 10**6),
    st.tuples(*[st.sampled_from([0, 1, 3, 30, 300])] * 2),
    st.sampled_from([None, None, 0.0, 0.5, 1e3]),
    st.sampled_from([1, -1]),
    st.sampled_from([scipy.sparse.csr_array, scipy.sparse.csc_matrix, as_tensor]),
)
def test_an_absent_entry_forbids_its_pair(seed, shape, limit, sign, form):
    rng = np.random.default_rng(seed)
    near = rng.integers(3, size=shape) / 4 if seed % 2 else rng.random(shape) - 0.1
    M = np.where(rng.random(shape) * max(shape) < rng.choice([2, 12]), near, np.inf)
    sparse = form(stored(sign * M, sign * np.inf))
    if limit is None and isinstance(outcome(scipy.optimize.linear_sum_assignment, M), str):
        with pytest.raises(ValueError, match="infeasible.*cost_limit"):
            linear_sum_assignment(sparse, sign < 0)
        return
    pairs = linear_sum_assignment(sparse, sign < 0, cost_limit=limit and sign * limit)
    rows, columns = map(np.asarray, pairs)
    assert (np.diff(rows) > 0).all() and len(set(columns)) == len(rows)
    if limit is None:
        best = M[scipy.optimize.linear_sum_assignment(M)].sum()
        assert len(rows) == min(shape) and M[rows, columns].sum() == pytest.approx(best)
    else:
        assert (M[rows, columns] - limit).sum() == pytest.approx(best_under(M, limit), abs=1e-8)


def test_sparse_matrices_alone_and_in_lists():
    chain, stuck = map(
        scipy.sparse.csr_array, ([[1, 0, 0], [2, 3, 0], [0, 4, 5]], [[1, 0], [2, 0]])
    )
    assert linear_sum_assignment(chain)[1].tolist() == [0, 1, 2]
    pairs = linear_sum_assignment([chain, as_tensor(stuck.tocoo())], cost_limit=10)
    assert [[x.tolist() for x in pair] for pair in pairs] == [[[0, 1, 2]] * 2, [[0], [0]]]
    with pytest.raises(ValueError, match="item 1: .*cost_limit"):
        linear_sum_assignment([chain, stuck])


@pytest.mark.parametrize("limit", [None, 5])
def test_a_sparse_matrix_is_never_written_out(limit):
    n = 200_000  # Dense, it would take 320 GB.
    banded = scipy.sparse.diags_array([np.ones(n), np.full(n - 1, 2.0)], offsets=[0, 1])
    np.testing.assert_array_equal(linear_sum_assignment(banded, cost_limit=limit)[1], np.arange(n))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("form", [np.asarray, np.ndarray.tolist, stored, lambda M: M[None]])
def test_a_limit_on_wide_costs(sign, form):
    T = 2**60
    M = form(sign * (np.array([[0, 5], [5, 3]]) + T))
    for limit, count in ((T + 2, 1), (np.int64(T + 3), 2), (T - 1, 0)):
        # A pair at the limit itself gains nothing, so half a unit more is allowed.
        exact = sign * (Fraction(int(limit)) + Fraction(1, 2)) if count == 2 else sign * limit
        assert np.size(linear_sum_assignment(M, sign < 0, cost_limit=exact)[0]) == count


def test_a_wide_limit_is_not_rounded_up():
    assert not len(linear_sum_assignment(np.array([[2.0**60 + 256]]), cost_limit=2**60 + 200)[0])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("form", [np.asarray, stored])
def test_no_limit_allows_even_the_largest_float(sign, form):
    largest = np.finfo(float).max
    for M, pairs in (
        ([[np.inf, largest], [np.inf, np.inf]], [[0], [1]]),
        ([[1, largest], [largest, np.inf]], [[0, 1], [1, 0]]),
    ):
        found = linear_sum_assignment(sign * form(np.array(M)), sign < 0, cost_limit=sign * np.inf)
        assert np.array(found).tolist() == pairs


def test_long_paths_are_left_to_a_solver_that_can_be_interrupted():
    M = np.outer(np.arange(200.0), np.arange(10_000.0))
    with mock.patch.object(pairs_module, "match_in_full", wraps=pairs_module.match_in_full) as spy:
        assert M[linear_sum_assignment(M)].sum() == np.arange(200) @ np.arange(200)[::-1]
    assert spy.called
