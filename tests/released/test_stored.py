"""What an earlier release pickled still opens and works. Add files for each new format."""

import pickle
import pkgutil
from pathlib import Path

import numpy as np
import pytest
import torch
from reference import assert_optimal

import otexact

M = np.array([[[4.0, 1, 3], [2, 6, 1]], [[1, 2, 3], [3, 1, np.inf]], [[5, 1, 2], [1, 1, 7]]])


def load(name):
    return pickle.loads((Path(__file__).parent / f"{name}-0.1.0.pickle").read_bytes())


@pytest.fixture(params=["as stored", "stored again"])
def stored(request):
    objects = load("objects")
    return objects if request.param == "as stored" else pickle.loads(pickle.dumps(objects))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_estimators():
    stored = load("estimators")
    assert (stored["result"].value, stored["result"].permutation.tolist()) == (1.5, [1, 0])
    assert stored["grid result"].interpolate_image(0.5).tolist() == [[0.5, 0.5]]
    assert [item.value for item in stored["batch"]] == [0, 3]
    X = np.eye(4) + 0.1
    for name, output in stored["outputs"].items():
        np.testing.assert_allclose(stored[name].transform(X), output, atol=1e-12)
    assert stored["neighbours"].kneighbors(X)[1].ravel().tolist() == [0, 1, 2, 3]


def test_batches(stored):
    costs = {
        "mixed batch": M,
        "tensor batch": M,
        "ragged batch": [M[0], M[0].T[:2]],
        "auction batch": [1 - np.eye(32)],
    }
    for name, matrices in costs.items():
        for result, plan, matrix in zip(stored[name], stored[name].plan, matrices, strict=True):
            assert_optimal(result, matrix)
            np.testing.assert_array_equal(plan, result.plan)
    assert stored["auction batch"][0].method == "auction"
    assert otexact.solve_batch(M, warm_start=stored["mixed batch"]).value == pytest.approx(
        stored["mixed batch"].value
    )


def test_results(stored):
    assert stored["cloud result"].barycentric_map().tolist() == [[0, 2], [1, 2]]
    assert otexact.verify(stored["partial result"], M[0])
    assert otexact.verify(stored["maximal result"], M[0])
    assert stored["arcs"].cols.tolist() == [1, 0]
    assert stored["certificate"].ok and stored["paradox"].extra_mass == 1
    assert str(stored["errors"][0]) == "bad" and stored["errors"][1].item == 3


def test_losses(stored):
    assert stored["loss"](torch.zeros(2, 1, 2), torch.tensor([[3.0, 4.0]])) == 10
    assert stored["grid loss"](torch.tensor([[1.0, 0, 0]]), torch.tensor([[0, 0, 1.0]])) == 2
    assert stored["matrix loss"](torch.tensor([0, 1.0]), torch.tensor([0, 1.0, 0])) == 6


def test_functions_and_classes_by_reference(stored):
    for name, thing in stored["public"].items():
        assert thing is pkgutil.resolve_name(name)


def test_results_are_still_written_in_format_1():
    for released, current in [
        (load("objects")["mixed batch"], otexact.solve_batch(M)),
        (load("objects")["partial result"], otexact.solve(M[0], mass=0.25)),
    ]:
        old, new = released.__getstate__(), current.__getstate__()
        assert new.keys() == old.keys() and new["_format"] == 1
        assert new.get("_packed", {}).keys() == old.get("_packed", {}).keys()
