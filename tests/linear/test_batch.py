import pickle

import numpy as np
import pytest
import scipy.sparse
from reference import assert_optimal, planar, pot_value, weights

import otexact


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize("method", ["auto", "iio"])
@pytest.mark.parametrize("is_a_shared", [False, True])
def test_a_stack(n_jobs, method, is_a_shared):
    M = np.stack([planar(9, 11, seed) for seed in range(30)])
    M[4, 2, 3] = np.inf
    a, b = map(
        np.stack, zip(*(weights(9, 11, k, empty=0.3 * (k % 2)) for k in range(30)), strict=True)
    )
    batch = otexact.solve_batch(M, a=a[0] if is_a_shared else a, b=b, n_jobs=n_jobs, method=method)
    batch = pickle.loads(pickle.dumps(batch))
    assert (
        batch.value.shape == (30,)
        and batch.plan.shape == M.shape
        and batch[-1].value == batch.value[29]
    )
    for k, result in enumerate(batch):
        assert_optimal(result, M[k], a[0 if is_a_shared else k], b[k])


def test_a_list_of_differing_costs():
    M = [planar(3, 4), planar(400), scipy.sparse.csr_array(planar(5)), planar(2).tolist()]
    a = [weights(3)[0], None, weights(5)[0], [0.5, 0.5]]
    dense = [planar(3, 4), planar(400), planar(5), planar(2)]
    expected = [
        pot_value([] if w is None else w, [], cost) for w, cost in zip(a, dense, strict=True)
    ]
    batch = otexact.solve_batch(M, a=a)
    assert batch.value == pytest.approx(expected) and [plan.shape[0] for plan in batch.plan] == [
        3,
        400,
        5,
        2,
    ]
    assert otexact.solve_batch(M, a=a, warm_start=batch).value == pytest.approx(expected)


def test_a_list_of_grids():
    grids = [otexact.GridCost((2, 2), spacing=spacing) for spacing in (1, 3)]
    batch = otexact.solve_batch(grids, a=[1, 0, 0, 0], b=[0, 0, 0, 1])
    assert batch.value.tolist() == [2, 18]


def test_an_empty_batch():
    assert (
        otexact.solve_batch(np.empty((0, 3, 3))).value.shape
        == otexact.solve_batch([]).value.shape
        == (0,)
    )


@pytest.mark.parametrize(
    ("value", "error"), [(np.nan, otexact.InvalidInputError), (np.inf, otexact.InfeasibleError)]
)
def test_an_error_names_its_item(value, error):
    M = np.ones((50, 4, 4))
    M[37, 1] = value
    with pytest.raises(error, match="item 37"):
        otexact.solve_batch(M)


def test_sizes_must_agree():
    with pytest.raises(otexact.InvalidInputError, match="number of items"):
        otexact.solve_batch(np.ones((3, 2, 2)), a=np.ones((4, 2)) / 2)


@pytest.mark.parametrize("library", ["numpy", "torch", "jax.numpy"])
def test_each_attribute_of_a_result_is_there_for_each_item(library, rng):
    convert = pytest.importorskip(library).asarray
    stack = rng.random((3, 6, 6), np.float32)
    batch = otexact.solve_batch(convert(stack), method="simplex")
    for item, M in enumerate(stack):
        alone = otexact.solve(M, method="simplex")
        assert batch.lower_bound[item] == pytest.approx(alone.lower_bound)
        assert batch.n_iter[item] == batch[item].n_iter > 0
        assert batch.method[item] == "simplex"
        assert batch.sparse_plan[item].shape == M.shape
        assert batch.permutation[item].tolist() == alone.permutation.tolist()


def test_the_attributes_of_ragged_stopped_and_empty_batches(rng):
    ragged = otexact.solve_batch([rng.random((2, 2)), rng.random((3, 5))])
    assert len(ragged.permutation[0]) == 2 and ragged.permutation[1] is None
    with pytest.warns(UserWarning, match="max_iter|numItermax"):
        stopped = otexact.solve_batch([planar(50, 60)], max_iter=3)
    assert stopped.lower_bound[0] == stopped[0].lower_bound < stopped.value[0]
    empty = otexact.solve_batch([])
    for name in ("lower_bound", "n_iter", "method", "sparse_plan", "permutation"):
        assert len(getattr(empty, name)) == 0
