import sys
import types

import numpy as np
import ot
import pytest
from reference import planar, weights

import otexact

M, (A, B) = planar(20, 25), weights(20, 25)


def test_other_names_are_pots():
    assert (
        otexact.sinkhorn is ot.sinkhorn
        and otexact.gromov is ot.gromov
        and otexact.utils is ot.utils
    )
    assert otexact.lp.emd is otexact.emd and otexact.lp.barycenter is ot.lp.barycenter
    assert otexact.datasets.make_1D_gauss is ot.datasets.make_1D_gauss
    assert otexact.plot.plot1D_mat.__module__ == "ot.plot"
    assert not hasattr(otexact, "no_such_name")


def test_pots_keywords_and_positions():
    value = ot.solve(M, A, B).value
    assert otexact.solve(
        M, A, B, None, None, "KL", None, "KL", None, 2, 10**6
    ).value == pytest.approx(value)
    assert otexact.solve(
        M, A, B, reg=0, verbose=False, grad="envelope", n_threads=1
    ).value == pytest.approx(value)
    assert otexact.solve_batch(M[None], None, A[None], B[None]).value == pytest.approx([value])
    assert otexact.solve_sample(M, M, None, None, "euclidean", lazy=False, debias=False).value == 0


@pytest.mark.parametrize(
    ("name", "arguments", "keywords"),
    [
        ("solve", (M, A, B, 1.0), {}),
        ("solve", (M, A, B), {"unbalanced": 5.0}),
        ("solve_sample", (M, M + 1), {"reg": 100.0}),
        ("solve_sample", (M.T, M.T + 1), {"method": "gaussian"}),
        ("solve_batch", (M[None],), {"reg": 1.0}),
    ],
)
def test_inexact_calls_go_to_pot(name, arguments, keywords):
    ours, theirs = (getattr(module, name)(*arguments, **keywords) for module in (otexact, ot))
    assert isinstance(ours, ot.utils.OTResult)
    np.testing.assert_array_equal(ours.value, theirs.value)


def test_our_options_do_not_go_to_pot():
    with pytest.raises(otexact.InvalidInputError, match="exact transport only"):
        otexact.solve(M, reg=1.0, maximize=True)


def test_without_pot_the_error_says_what_to_install(monkeypatch):
    for name in ("ot", "ot.lp"):
        monkeypatch.setitem(sys.modules, name, None)
    for call, error in [
        (lambda: otexact.sinkhorn, AttributeError),
        (lambda: otexact.solve(M, reg=1), ImportError),
        (otexact.patch_pot, ImportError),
    ]:
        with pytest.raises(error, match="pip install pot"):
            call()


def test_anything_that_converts_to_numpy():
    class Foreign:
        def __array__(self, dtype=None, copy=None):
            return M

    assert otexact.emd2(A, B, Foreign()) == pytest.approx(ot.emd2(A, B, M))


def callers():
    x, y = np.random.default_rng(0).normal(size=(2, 40, 2))
    return {
        "gromov": lambda: ot.gromov.gromov_wasserstein2(ot.dist(x), ot.dist(y)),
        "adaptation": lambda: ot.da.EMDTransport().fit(Xs=x, Xt=y).transform(Xs=x),
        "partial": lambda: ot.partial.partial_wasserstein(A, B, M, m=0.6),
        "all of the mass": lambda: ot.partial.partial_wasserstein(A, B, M),
        "barycenter": lambda: ot.lp.free_support_barycenter([x, y], [ot.unif(40)] * 2, x[:9]),
        "solve": lambda: ot.solve(M, A, B).plan,
    }


@pytest.mark.parametrize("caller", callers().values(), ids=callers())
def test_pot_runs_on_our_solver(caller, monkeypatch):
    expected = caller()
    monkeypatch.setattr(sys.modules["ot.lp._network_simplex"], "emd_c", None)
    with otexact.patch_pot():
        np.testing.assert_allclose(caller(), expected, atol=1e-9)


def test_the_patch_reaches_third_parties_and_can_be_undone(monkeypatch):
    original, library = ot.emd, types.ModuleType("library")
    library.solver = original
    monkeypatch.setitem(sys.modules, "library", library)
    patch = otexact.patch_pot()
    library.late = ot.emd
    otexact.patch_pot().undo()
    assert library.solver is ot.optim.emd is ot.emd is not original
    patch.undo()
    assert library.solver is library.late is ot.optim.emd is original


def test_the_patch_lifts_only_the_default_cap(monkeypatch):
    caps = []
    monkeypatch.setattr(otexact.api.emd, "emd", lambda **given: caps.append(given["numItermax"]))
    with otexact.patch_pot():
        ot.emd(A, B, M, 100000)
        ot.emd(A, B, M, numItermax=7)
    assert caps == [None, 7]
