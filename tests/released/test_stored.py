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
pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def load(name, release="973d41c"):
    return pickle.loads((Path(__file__).parent / f"{name}-{release}.pickle").read_bytes())


@pytest.fixture(params=["as stored", "stored again"])
def open_release(request):
    def open_objects(release):
        objects = load("objects", release)
        return objects if request.param == "as stored" else pickle.loads(pickle.dumps(objects))

    return open_objects


@pytest.fixture
def stored(open_release):
    return open_release("973d41c")


@pytest.fixture
def later(open_release):
    return open_release("3286d67")


@pytest.fixture
def latest(open_release):
    return open_release("3edc9e2")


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


def test_results_with_several_terms(later):
    for name in ("penalised result", "penalised tensor result"):
        assert (later[name].value, later[name].value_linear) == (4, 2)
        assert otexact.verify(later[name], M[0], [1, 1], [1, 1, 1])
    fused = later["fused result"]
    assert (fused.value, fused.value_linear, fused.value_quad) == (1.25, 1, 0.25)
    assert later["gromov cloud result"].permutation.tolist() == [0, 2, 1]


def test_results_of_other_geometries(later):
    assert later["graph result"].plan.tolist() == [[0, 0.5, 0.5], [0, 0, 0], [0, 0, 0]]
    assert later["cloud batch"][1].barycentric_map().tolist() == [[0, 2], [1, 2]]
    assert later["grid batch"][0].interpolate_image(0.5).tolist() == [[0.5, 0.5]]
    stopped = later["stopped result"]
    assert stopped.status.startswith("numItermax") and stopped.lower_bound <= stopped.value


def test_results_of_jax(later):
    for name in ("jax result", "traced result"):
        assert later[name].value == pytest.approx(5 / 3)
        np.testing.assert_allclose(later[name].plan, otexact.solve(M[0]).plan, rtol=1e-6)


def test_later_estimators_and_losses(later):
    assert later["warm loss"](torch.zeros(2, 1, 2), torch.tensor([[3.0, 4.0]])) == 10
    assert later["neighbours"].kneighbors(np.eye(4) + 0.1)[1][:, 0].tolist() == [0, 1, 2, 3]
    assert later["cloud features"].transform([[[0, 0], [1, 0]]]).tolist() == [[0, 2]]


def test_what_holds_a_point_cost(latest):
    first, second, third = np.eye(3)
    assert otexact.emd2(first, third, latest["words"]) == 15
    assert otexact.verify(latest["word result"], latest["words"], first, second)
    assert latest["word loss"](torch.tensor(first), torch.tensor(second)) == 5
    assert latest["word neighbours"].kneighbors([third])[1].tolist() == [[1]]
    assert latest["word features"].transform([third]).tolist() == [[15, 10, 0]]


def test_k_means_and_a_loss_with_options(latest):
    assert latest["k-means"].predict([[9], [2], [1], [0]]).tolist() == [1, 1, 0, 0]
    assert latest["partial loss"](torch.zeros(1, 2), torch.tensor([[3.0, 4.0]])) == 3.5


def test_batches_with_options(latest):
    for name in ("packed batch", "traced batch"):
        np.testing.assert_allclose(latest[name].value, [5 / 3, 2, 4 / 3], rtol=1e-6)
    assert latest["penalised batch"].value.tolist() == [3, 3, 3]
    assert all(map(otexact.verify, latest["maximal batch"], M))


def test_results_on_the_globe_and_of_wide_costs(latest):
    np.testing.assert_allclose(latest["globe result"].interpolate(0.5)[0], [[0, 0.5]], atol=1e-15)
    assert latest["wide result"].permutation.tolist() == [1, 0]


def test_functions_and_classes_by_reference(stored, later, latest):
    for release in (stored, later, latest):
        for name, thing in release["public"].items():
            assert thing is pkgutil.resolve_name(name)


def test_results_are_still_written_in_format_1():
    for released, current in [
        (load("objects")["mixed batch"], otexact.solve_batch(M)),
        (load("objects")["partial result"], otexact.solve(M[0], mass=0.25)),
        (
            load("objects", "3286d67")["penalised result"],
            otexact.solve(M[0], unbalanced=1, unbalanced_type="TV"),
        ),
    ]:
        old, new = released.__getstate__(), current.__getstate__()
        assert new.keys() == old.keys() and new["_format"] == 1
        assert new.get("_packed", {}).keys() - {"route"} == old.get("_packed", {}).keys()
