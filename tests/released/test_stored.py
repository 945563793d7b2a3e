"""What an earlier release pickled still opens and works. Add files for each new format."""

import pickle
import pkgutil
from pathlib import Path

import numpy as np
import pytest
import torch
from reference import assert_optimal, assert_soft_optimal

import otexact
from otexact.torch import DatasetPairing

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
def first(open_release):
    return open_release("973d41c")


@pytest.fixture
def second(open_release):
    return open_release("3286d67")


@pytest.fixture
def third(open_release):
    return open_release("3edc9e2")


@pytest.fixture
def fourth(open_release):
    return open_release("0.3.0")


def test_estimators():
    stored = load("estimators")
    assert (stored["result"].value, stored["result"].permutation.tolist()) == (1.5, [1, 0])
    assert stored["grid result"].interpolate_image(0.5).tolist() == [[0.5, 0.5]]
    assert [item.value for item in stored["batch"]] == [0, 3]
    X = np.eye(4) + 0.1
    for name, output in stored["outputs"].items():
        np.testing.assert_allclose(stored[name].transform(X), output, atol=1e-12)
    assert stored["neighbours"].kneighbors(X)[1].ravel().tolist() == [0, 1, 2, 3]


def test_batches(first):
    costs = {
        "mixed batch": M,
        "tensor batch": M,
        "ragged batch": [M[0], M[0].T[:2]],
        "auction batch": [1 - np.eye(32)],
    }
    for name, matrices in costs.items():
        for result, plan, matrix in zip(first[name], first[name].plan, matrices, strict=True):
            assert_optimal(result, matrix)
            np.testing.assert_array_equal(plan, result.plan)
    assert first["auction batch"][0].method == "auction"
    assert otexact.solve_batch(M, warm_start=first["mixed batch"]).value == pytest.approx(
        first["mixed batch"].value
    )


def test_results(first):
    assert first["cloud result"].barycentric_map().tolist() == [[0, 2], [1, 2]]
    assert otexact.verify(first["partial result"], M[0])
    assert otexact.verify(first["maximal result"], M[0])
    assert first["arcs"].cols.tolist() == [1, 0]
    assert first["certificate"].ok and first["paradox"].extra_mass == 1
    assert str(first["errors"][0]) == "bad" and first["errors"][1].item == 3


def test_losses(first):
    assert first["loss"](torch.zeros(2, 1, 2), torch.tensor([[3.0, 4.0]])) == 10
    assert first["grid loss"](torch.tensor([[1.0, 0, 0]]), torch.tensor([[0, 0, 1.0]])) == 2
    assert first["matrix loss"](torch.tensor([0, 1.0]), torch.tensor([0, 1.0, 0])) == 6


def test_results_with_several_terms(second):
    for name in ("penalised result", "penalised tensor result"):
        assert (second[name].value, second[name].value_linear) == (4, 2)
        assert otexact.verify(second[name], M[0], [1, 1], [1, 1, 1])
    fused = second["fused result"]
    assert (fused.value, fused.value_linear, fused.value_quad) == (1.25, 1, 0.25)
    assert second["gromov cloud result"].permutation.tolist() == [0, 2, 1]


def test_results_of_other_geometries(second):
    assert second["graph result"].plan.tolist() == [[0, 0.5, 0.5], [0, 0, 0], [0, 0, 0]]
    assert second["cloud batch"][1].barycentric_map().tolist() == [[0, 2], [1, 2]]
    assert second["grid batch"][0].interpolate_image(0.5).tolist() == [[0.5, 0.5]]
    stopped = second["stopped result"]
    assert stopped.status.startswith("numItermax") and stopped.lower_bound <= stopped.value


def test_results_of_jax(second):
    for name in ("jax result", "traced result"):
        assert second[name].value == pytest.approx(5 / 3)
        np.testing.assert_allclose(second[name].plan, otexact.solve(M[0]).plan, rtol=1e-6)


def test_a_warm_loss_and_estimators_of_clouds(second):
    assert second["warm loss"](torch.zeros(2, 1, 2), torch.tensor([[3.0, 4.0]])) == 10
    assert second["neighbours"].kneighbors(np.eye(4) + 0.1)[1][:, 0].tolist() == [0, 1, 2, 3]
    assert second["cloud features"].transform([[[0, 0], [1, 0]]]).tolist() == [[0, 2]]


def test_what_holds_a_point_cost(third):
    x, y, z = np.eye(3)
    assert otexact.emd2(x, z, third["words"]) == 15
    assert otexact.verify(third["word result"], third["words"], x, y)
    assert third["word loss"](torch.tensor(x), torch.tensor(y)) == 5
    assert third["word neighbours"].kneighbors([z])[1].tolist() == [[1]]
    assert third["word features"].transform([z]).tolist() == [[15, 10, 0]]


def test_k_means_and_a_loss_with_options(third):
    assert third["k-means"].predict([[9], [2], [1], [0]]).tolist() == [1, 1, 0, 0]
    assert third["partial loss"](torch.zeros(1, 2), torch.tensor([[3.0, 4.0]])) == 3.5


def test_batches_with_options(third):
    for name in ("packed batch", "traced batch"):
        np.testing.assert_allclose(third[name].value, [5 / 3, 2, 4 / 3], rtol=1e-6)
    assert third["penalised batch"].value.tolist() == [3, 3, 3]
    assert all(map(otexact.verify, third["maximal batch"], M))


def test_results_on_the_globe_and_of_wide_costs(third):
    np.testing.assert_allclose(third["globe result"].interpolate(0.5)[0], [[0, 0.5]], atol=1e-15)
    assert third["wide result"].permutation.tolist() == [1, 0]


def test_maps(fourth):
    assert fourth["map"].transform([[-0.2], [2.3]]).tolist() == [[10], [12]]
    assert fourth["map"].inverse_transform([[9.0], [13.0]]).tolist() == [[0], [2]]
    assert fourth["smooth map"].transform([[1.0]]).item() == pytest.approx(11.4049316)
    assert fourth["regressor map"].transform([[5.0]]).item() == pytest.approx(15)
    assert fourth["cloud result"].assign([[-1, 0], [2, 0]]).tolist() == [1, 0]


def test_pairings_with_a_data_set(fourth):
    noise = torch.tensor([-1.0, 0, 1])
    assert fourth["pairing"](noise).tolist() == [1, 2, 0]
    by_class = DatasetPairing(torch.tensor([30.0, 10, 20, 3, 1, 2]), [0, 0, 0, 1, 1, 1])
    by_class.load_state_dict(fourth["pairing state"])
    assert by_class(noise, [1, 1, 0]).tolist() == [4, 5, 0]


@pytest.mark.parametrize("kind", ["KL", "L2"])
def test_results_with_soft_masses(fourth, kind):
    options = {"unbalanced": 2, "unbalanced_type": kind}
    assert_soft_optimal(fourth[f"{kind} result"], M[0], np.ones(2), np.ones(3), options)
    assert otexact.verify(fourth[f"{kind} result"], M[0], [1, 1], [1, 1, 1])
    assert all(map(otexact.verify, fourth[f"{kind} batch"], M))


def test_a_loss_with_soft_masses(fourth):
    value = fourth["KL loss"](torch.zeros(1, 2), torch.tensor([[3.0, 4.0]]))
    assert value.item() == pytest.approx(50 * (1 - np.exp(-0.5)))


def test_functions_and_classes_by_reference(first, second, third, fourth):
    for release in (first, second, third, fourth):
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
