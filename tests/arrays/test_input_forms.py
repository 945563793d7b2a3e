"""Public function x awkward form of input.

Each cell gives the result of the clean input, or is refused in words that name the cause. The last
test fails until a new public function has its cells.
"""

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import otexact
from otexact import sklearn as steps
from otexact.torch import DatasetPairing, WassersteinLoss, pair_minibatch

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:Sparse .* is in beta")
WIDE = 2**60


class Data(NamedTuple):
    """Four sources and four sinks. Every problem that is made of these has a single best plan."""

    M: Any = np.array([[3, 17, 9, 30], [14, 2, 25, 8], [5, 11, 40, 21], [19, 6, 13, 1]])
    ground: Any = M
    x: Any = np.array([[0, 1], [7, 2], [3, 9], [12, 5]])
    y: Any = np.array([[11, 8], [1, 3], [6, 0], [2, 14]])
    #: Points on a line.
    s: Any = np.array([4, 0, 9, 2])
    t: Any = np.array([1, 12, 5, 7])
    a: Any = np.array([1, 2, 9, 4]) / 16
    b: Any = np.array([5, 3, 1.5, 6.5]) / 16
    #: Relations within each side, and histograms in rows. In these, an absent entry is a zero.
    C: Any = np.array([[0, 3, 0, 8], [3, 0, 4, 1], [0, 4, 0, 6], [8, 1, 6, 0]])
    D: Any = np.array([[0, 5, 2, 0], [5, 0, 9, 1], [2, 9, 0, 4], [0, 1, 4, 0]])
    edges: Any = C
    H: Any = np.array([[4, 0, 3, 1], [2, 2, 0, 4], [1, 1, 5, 1]]) / 8
    sizes: Any = np.array([0, 2, 1, 3])


def as_floats(x):
    """Wide integers stay as they are."""
    return x * 1.0 if type(x) is np.ndarray and not x.max() >= WIDE else x


def as_tensors(*clouds):
    return [torch.tensor(x) if type(x) is np.ndarray else x for x in clouds]


#: The key's first word is the public name.
CALLS = {
    "emd": lambda d: otexact.emd(d.a, d.b, d.M),
    "emd2": lambda d: otexact.emd2(d.a, d.b, d.M, return_matrix=True)[1]["G"],
    "solve": lambda d: otexact.solve(d.M, d.a, d.b).plan,
    "solve_batch": lambda d: otexact.solve_batch([d.M], a=[d.a], b=d.b).plan[0],
    "verify": lambda d: otexact.verify(otexact.solve(d.M, d.a, d.b), d.M, d.a, d.b).ok,
    "more_for_less": lambda d: otexact.more_for_less(d.a, d.b, d.M).plan.sum() >= 1,
    "linear_sum_assignment": lambda d: otexact.linear_sum_assignment(d.M)[1],
    "capacitated_assignment": lambda d: otexact.capacitated_assignment(d.M, None, d.sizes),
    "dist": lambda d: otexact.dist(d.x, d.y),
    "emd2_lazy": lambda d: otexact.emd2_lazy(d.x, d.y, d.a, d.b)[0],
    "solve_sample": lambda d: otexact.solve_sample(d.x, d.y, d.a, d.b).value,
    "solve_sample_batch": lambda d: otexact.solve_sample_batch([d.x], d.y, a=[d.a], b=d.b).value,
    "verify_sample": lambda d: (
        otexact.verify_sample(otexact.solve_sample(d.x, d.y, d.a, d.b), d.x, d.y, d.a, d.b).ok
    ),
    "PointCost": lambda d: otexact.emd2(d.a, d.b, otexact.PointCost(d.x)),
    "emd_1d": lambda d: otexact.emd_1d(d.s, d.t, d.a, d.b),
    "emd2_1d": lambda d: otexact.emd2_1d(d.s, d.t, d.a, d.b),
    "wasserstein_1d": lambda d: otexact.wasserstein_1d(d.s, d.t, d.a, d.b),
    "sliced_wasserstein_distance": lambda d: otexact.sliced_wasserstein_distance(
        d.x, d.y, d.a, d.b, projections=np.eye(np.shape(d.x)[1])
    ),
    "solve_grid": lambda d: otexact.solve_grid(d.a, d.b).value,
    "solve_graph": lambda d: otexact.solve_graph(d.edges, d.a, d.b).value,
    "gromov_wasserstein": lambda d: otexact.gromov_wasserstein(d.C, d.D, d.a, d.b),
    "gromov_wasserstein2": lambda d: otexact.gromov_wasserstein2(d.C, d.D, d.a, d.b),
    "fused_gromov_wasserstein": lambda d: otexact.fused_gromov_wasserstein(d.M, d.C, d.D, d.a, d.b),
    "fused_gromov_wasserstein2": lambda d: otexact.fused_gromov_wasserstein2(
        d.M, d.C, d.D, d.a, d.b, log=True
    )[1]["T"],
    "solve_gromov": lambda d: otexact.solve_gromov(d.C, d.D, d.M, d.a, d.b).plan,
    "solve_gromov_sample": lambda d: otexact.solve_gromov_sample(d.x, d.y, d.a, d.b).value,
    "free_support_barycenter": lambda d: otexact.lp.free_support_barycenter([d.y], [d.b], d.x, d.a),
    "pairwise_wasserstein of clouds": lambda d: otexact.pairwise_wasserstein(
        [(d.x, d.a), (d.y, d.b)]
    ),
    "pairwise_wasserstein of histograms": lambda d: otexact.pairwise_wasserstein(
        d.H, ground=d.ground
    ),
    "WassersteinLoss of clouds": lambda d: WassersteinLoss()(d.x, d.y, d.a, d.b),
    "WassersteinLoss of histograms": lambda d: WassersteinLoss(d.ground)(d.H, d.b),
    "pair_minibatch": lambda d: pair_minibatch(*as_tensors(d.x, d.y))[1].argsort(0),
    "WassersteinFeatures": lambda d: steps.WassersteinFeatures(d.ground).fit_transform(d.H),
    "WassersteinKNeighborsTransformer": lambda d: steps.WassersteinKNeighborsTransformer(
        n_neighbors=1
    ).fit_transform([(d.x, d.a), (d.y, d.b)]),
    "LinearOTEmbedding": lambda d: np.linalg.norm(
        np.subtract(*steps.LinearOTEmbedding(None, 1).fit_transform([(d.x, d.a), (d.y, d.b)]))
    ),
    "TransportMap": lambda d: (
        steps.TransportMap(d.y, reference_weight=d.b).fit(d.x, sample_weight=d.a).masses_[1].max()
    ),
    "DatasetPairing": lambda d: DatasetPairing(*as_tensors(as_floats(d.x)), seed=0)(torch.eye(2)),
    "KMeansConstrained": lambda d: steps.KMeansConstrained(2, 2, random_state=0).fit(d.x).inertia_,
}
#: The public names that take no cost, cloud or weights.
WITHOUT_CELLS = """
    BatchResult Certificate GridCost InfeasibleError InvalidInputError MoreForLess PotPatch Result
    patch_pot precompile show_config unif MAX_DIMENSION Membership membership Instance solgen sparse
    uniform displacement interpolation plan
"""
CLEAN = Data()
COSTS, POINTS, WEIGHTS = ["M", "ground"], ["x", "y", "s", "t"], ["a", "b"]


def changed(change, names=Data._fields):
    return CLEAN._replace(**{name: change(getattr(CLEAN, name)) for name in names})


def table(array):
    labels = list("pqrs")
    if array.ndim == 1:
        return pd.Series(array, labels)
    return pd.DataFrame(array, labels[: len(array)], labels[: array.shape[1]])


def relabelled(array):
    """Its values stay in place, under labels in another order."""
    labelled = table(array)
    return labelled.set_axis(labelled.axes[-1][::-1], axis=array.ndim - 1)


def one_masked(array):
    return np.ma.array(array, mask=np.arange(array.size) == 1)


def with_nan(points):
    return np.concatenate((points, np.full_like(points[:1], np.nan, float)))


class Endless:
    """Like an AnnData, whose every row is one too."""

    shape = 4, 4

    def __init__(self, _=None):
        pass

    def __len__(self):
        return 4

    def __getitem__(self, row):
        return range(4)[row] * 0 or self


class Form(NamedTuple):
    given: Data
    #: A call has a cell if it reads any of these arguments.
    about: list = Data._fields
    clean: Data = CLEAN
    #: The words of the error or the warning, for every call or by name.
    refusal: str = ""
    refusals: dict = {}
    wrap: Callable = lambda call: call


def by_name(words, names):
    return dict.fromkeys(names.split(), words)


FUSED = "fused_gromov_wasserstein fused_gromov_wasserstein2 solve_gromov"
NO_TENSOR = by_name("must be a dense tensor", "pair_minibatch DatasetPairing")
NOT_TRACED = """
    verify verify_sample more_for_less pairwise_wasserstein WassersteinLoss
    WassersteinFeatures WassersteinKNeighborsTransformer LinearOTEmbedding KMeansConstrained
    TransportMap
"""
# The cheapest pair of all is absent, so a reader that took it for free would use it.
FORBIDDING = changed(lambda M: np.where(M == 1, np.inf, M), COSTS)
SPARSE_ROWS = ["x", "y", "C", "D", "edges", "H"]
FORMS = {
    "sparse cost": Form(
        changed(lambda M: scipy.sparse.csr_array(M * (M > 1)), COSTS),
        COSTS,
        FORBIDDING,
        refusals=by_name("M is sparse", FUSED),
    ),
    "sparse tensor cost": Form(
        changed(lambda M: torch.tensor(M * (M > 1.0), dtype=float).to_sparse(), COSTS),
        COSTS,
        FORBIDDING,
        refusals=by_name("M is sparse", FUSED),
    ),
    "sparse data": Form(
        changed(scipy.sparse.csr_array, SPARSE_ROWS),
        SPARSE_ROWS,
        refusals=NO_TENSOR | by_name("Sparse data", "KMeansConstrained TransportMap"),
    ),
    "labelled": Form(changed(table), refusals=NO_TENSOR),
    "reordered weights": Form(
        changed(table)._replace(
            b=relabelled(CLEAN.b), H=relabelled(CLEAN.H), sizes=relabelled(CLEAN.sizes)
        ),
        ["b", "H", "sizes"],
        refusal="same labels in different orders",
    ),
    "reordered features": Form(
        changed(table)._replace(y=relabelled(CLEAN.y)),
        ["y"],
        refusal="same labels in different orders",
        # Gromov-Wasserstein never compares the two clouds' features.
        refusals=NO_TENSOR | {"solve_gromov_sample": ""},
    ),
    "wide": Form(
        changed(lambda x: x + WIDE, COSTS + POINTS + ["C", "D", "edges"]),
        COSTS + POINTS + ["C", "edges"],
        # Only values come of a ground cost, and those keep the offset.
        changed(lambda M: M + float(WIDE), ["ground"]),
        # These give lengths or positions, which have no offset to take out.
        refusals=by_name(
            "digits are lost", "solve_graph free_support_barycenter LinearOTEmbedding TransportMap"
        )
        | {"DatasetPairing": "floats or bytes"},
    ),
    "masked": Form(changed(one_masked), refusal="masked entries", refusals=NO_TENSOR),
    # As in SciPy, the edges of a masked array are its unmasked entries.
    "nothing masked": Form(
        changed(np.ma.array)._replace(edges=np.ma.masked_equal(CLEAN.edges, 0)), refusals=NO_TENSOR
    ),
    "padded": Form(
        changed(with_nan, POINTS)._replace(a=np.append(CLEAN.a, 0), b=np.append(CLEAN.b, 0)),
        POINTS,
        # These take no weights.
        refusals=by_name("NaN", "dist pair_minibatch DatasetPairing KMeansConstrained"),
    ),
    "padded cost": Form(
        changed(lambda M: np.where(M == 1, np.nan, M), COSTS),
        COSTS,
        refusal="NaN",
        refusals=by_name("invalid numeric entries", "linear_sum_assignment"),
    ),
    "lists": Form(changed(np.ndarray.tolist), refusals=NO_TENSOR),
    "endless": Form(changed(Endless), refusal="not Endless"),
    "tensors": Form(changed(lambda x: torch.tensor(x * 1.0, requires_grad=x.dtype == float))),
    "jax": Form(changed(jax.numpy.asarray), refusals=NO_TENSOR),
    "traced": Form(
        changed(np.float32),
        wrap=lambda call: jax.jit(lambda d: call(d._replace(sizes=CLEAN.sizes))),
        refusals=NO_TENSOR
        | by_name("cannot be traced by JAX", NOT_TRACED)
        | {"PointCost": "no gradient"},
    ),
}
CELLS = [
    (form_name, call_name)
    for form_name, form in FORMS.items()
    for call_name, call in CALLS.items()
    if set(form.about) & set(call.__code__.co_names)
]


def as_array(output):
    if isinstance(output, torch.Tensor):
        output = output.detach().to_dense()
    return np.asarray(output.toarray() if scipy.sparse.issparse(output) else output, float)


@pytest.mark.parametrize(("form_name", "call_name"), CELLS)
def test_a_cell(form_name, call_name):
    form, call = FORMS[form_name], CALLS[call_name]
    if words := form.refusals.get(call_name.split()[0], form.refusal):
        with pytest.raises((ValueError, TypeError, UserWarning), match=words):
            form.wrap(call)(form.given)
        return
    expected, found = as_array(call(form.clean)), as_array(form.wrap(call)(form.given))
    np.testing.assert_allclose(found[tuple(map(slice, expected.shape))], expected, 1e-5, 1e-7)


def test_every_public_function_has_its_cells():
    modules = [importlib.import_module(f"otexact.{name}") for name in otexact._SUBMODULES]
    public = {name for module in (otexact, *modules) for name in module.__all__}
    assert public == {name.split()[0] for name in CALLS} | set(WITHOUT_CELLS.split())
