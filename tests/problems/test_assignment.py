"""`linear_sum_assignment` against SciPy's."""

import numpy as np
import pytest
import scipy.optimize
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from otexact import linear_sum_assignment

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
    "M", [[[1, np.nan]], [[1, -np.inf]], [[np.inf, np.inf]], [1, 2], [], 3.0, [["a"]], [[1j]]]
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
