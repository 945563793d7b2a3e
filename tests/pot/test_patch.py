"""`patch_pot` and `python -m otexact`."""

import functools
import inspect
import os
import pickle
import signal
import subprocess
import sys
import textwrap
import types

import joblib
import numpy as np
import ot
import pytest
import scipy.sparse
import torch
from reference import planar, weights
from scipy.optimize import linear_sum_assignment

import otexact

M, (A, B) = planar(20, 25), weights(20, 25)
# POT takes such tiny costs for ties, so it misses the plan that costs nothing.
TINY = 1e-300 * (np.arange(25).reshape(5, 5) % 3)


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


def test_every_reference_is_patched_and_restored():
    before, signature = functools.partial(ot.emd2, [], []), inspect.signature(ot.emd2)
    theirs, environment = before(TINY), dict(os.environ)
    patch = otexact.patch_pot()
    during = ot.emd2
    otexact.patch_pot().undo()
    assert before(TINY) == pickle.loads(pickle.dumps(before))(TINY) == 0 != theirs
    assert inspect.signature(ot.emd2) == signature
    with pytest.raises(TypeError, match="multiple values"):
        ot.emd2(A, B, M, a=A)
    patch.undo()
    assert before(TINY) == during([], [], TINY) == theirs
    assert dict(os.environ) == environment


@pytest.mark.slow
def test_joblibs_workers_follow_the_patch(monkeypatch):
    monkeypatch.setenv("POT_BACKEND_DISABLE_PYTORCH", "1")

    def in_workers():
        jobs = [joblib.delayed(ot.emd2)([], [], TINY)] * 2
        return set(joblib.Parallel(2, backend="loky")(jobs))

    theirs = in_workers()
    with otexact.patch_pot():
        assert in_workers() == {0} != theirs
    assert in_workers() == theirs


def test_the_patch_lifts_only_the_default_cap():
    cost, (a, b) = planar(100), weights(100)
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 20000, 2))
    with otexact.patch_pot():
        with pytest.warns(UserWarning, match="numItermax"):
            ot.emd(a, b, cost, numItermax=7)
        _, log = ot.lp.emd2_lazy(x, y, *rng.dirichlet(np.ones(20000), 2), numItermax=100000)
    assert log["result_code"] == 1


@pytest.mark.parametrize("form", [list, tuple, np.array, torch.tensor])
def test_negative_rounding_counts_as_zero(form):
    with otexact.patch_pot():
        assert ot.emd2(form([0.5, 0.5, -1e-17]), [1.0], np.array([[1.0], [3], [9]])) == 2
        with pytest.raises(otexact.InvalidInputError, match="negative"):
            ot.emd2(form([0.6, 0.5, -0.1]), [1.0], np.ones((3, 1)))


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1, 1e-30, 1e30])
@pytest.mark.parametrize("seed", range(4))
def test_partial_gromov_wasserstein_settles(scale, seed):
    C = ot.dist(np.random.default_rng(seed).normal(size=(30, 2))) * scale
    with otexact.patch_pot():
        _, log = ot.gromov.partial_gromov_wasserstein(C, C[::-1, ::-1], m=0.5, log=True)
    # POT's test for convergence divides by the loss, so it fails if that settles at exactly 0.
    assert len(log["loss"]) <= 10 or not any(log["loss"][10:])


@pytest.mark.parametrize(
    "cost", [planar(30) * 1e-200, planar(30) + 1e18 * (planar(30, seed=1) > 2)]
)
def test_huge_and_tiny_costs_stay_exact(cost):
    cost = np.where(np.eye(30), cost % 1e17, cost)
    with otexact.patch_pot():
        value = ot.emd2([], [], cost)
    assert value == pytest.approx(cost[linear_sum_assignment(cost)].mean(), rel=1e-12, abs=0)


def test_lines_are_ours_unless_pot_relies_on_its_own(rng, monkeypatch):
    x, y = rng.normal(size=(2, 30, 3))
    tracked = torch.full((30,), 1 / 30, dtype=torch.float64, requires_grad=True)
    kept = {
        "unequal totals": lambda: ot.wasserstein_1d(x, y, 2 * ot.unif(30)),
        "unsorted": lambda: ot.wasserstein_1d(x, y, require_sort=False),
        "plans": lambda: ot.emd_1d(x[:, 0], y[:, 0], log=True)[1]["perms_x_a"],
        "weights": lambda: torch.autograd.grad(
            ot.wasserstein_1d(torch.tensor(x), torch.tensor(y), tracked).sum(), tracked
        )[0],
    }
    ours = {
        "sliced": lambda: ot.sliced_wasserstein_distance(x, y, seed=0),
        "plan": lambda: ot.emd_1d(x[:, 0], y[:, 0]),
        "value": lambda: ot.emd2_1d(x[:, 0], y[:, 0]),
    }
    expected = {name: call() for name, call in (kept | ours).items()}
    with otexact.patch_pot():
        for name, call in kept.items():
            np.testing.assert_array_equal(call(), expected[name])
        for name in ("quantile_function", "emd_1d_sorted"):
            monkeypatch.setattr(ot.lp.solver_1d, name, None)
        for name, call in ours.items():
            np.testing.assert_allclose(call(), expected[name], atol=1e-14)


PROGRAM = """
    import multiprocessing, os, sys
    is_light = not {"numpy", "ot"} & set(sys.modules)
    os.environ["POT_BACKEND_DISABLE_PYTORCH"] = "1"
    import numpy as np, ot

    def solve(_):
        return ot.emd2([], [], 1e-300 * (np.arange(25).reshape(5, 5) % 3))

    if __name__ == "__main__":
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            print(solve(0), *pool.map(solve, [0]), is_light, sys.flags.no_user_site, *sys.argv[1:])
        sys.exit(7)
"""


@pytest.fixture
def run(package, tmp_path):
    def run(*arguments, options=(), path=""):
        search_path = os.pathsep.join(filter(None, [str(package.parent), path]))
        return subprocess.run(
            [sys.executable, *options, "-m", "otexact", *arguments],
            env={**os.environ, "PYTHONPATH": search_path},
            cwd=tmp_path,
            capture_output=True,
            text=True,
        )

    return run


@pytest.mark.slow
@pytest.mark.parametrize("program", [["program.py"], ["-m", "program"]])
def test_a_program_runs_patched_and_unchanged(run, program, tmp_path):
    (tmp_path / "program.py").write_text(textwrap.dedent(PROGRAM), "utf-8")
    done = run(*program, "-h", "two words", options=["-s"])
    assert (done.stdout, done.returncode) == ("0.0 0.0 True 1 -h two words\n", 7)


def test_errors_and_usage_set_the_status(run):
    failed = run("-c", "1 / 0")
    assert failed.returncode == 1 and "otexact" not in failed.stderr
    assert run("absent.py").returncode == run().returncode == 2
    assert "usage" in run("--help").stdout


@pytest.mark.needs("signals")
def test_a_signal_sets_the_status(run):
    assert run("-c", "import os; os.kill(os.getpid(), 15)").returncode == -signal.SIGTERM


def test_ctrl_c_lets_a_child_finish(run_python):
    """The child stands for a script whose own handler takes a second."""
    script = """
        import signal, sys, threading
        from otexact.__main__ import run_as_child
        signal.signal(signal.SIGINT, signal.default_int_handler)
        threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()
        print(run_as_child([sys.executable, "-c", "import time; time.sleep(1.3); exit(7)"]))
    """
    assert run_python(script) == "7"


@pytest.mark.skipif(os.name != "nt", reason="only Windows has such a status")
def test_the_status_of_ctrl_c_is_passed_on(run):
    assert run("-c", f"import os; os._exit({0xC000013A - 2**32})").returncode == 0xC000013A


def test_another_sitecustomize_still_runs(run, tmp_path):
    (tmp_path / "site").mkdir()
    (tmp_path / "site" / "sitecustomize.py").write_text("MINE = 5", "utf-8")
    assert run("-c", "import sitecustomize as s; print(s.MINE)", path="site").stdout == "5\n"


def test_the_compiled_wrappers_follow_the_patch(monkeypatch):
    program, wrap, w = types.ModuleType("program"), ot.lp.emd_wrap, np.full(5, 0.2)
    program.emd_c = theirs = wrap.emd_c
    monkeypatch.setitem(sys.modules, "program", program)
    assert theirs(w, w, TINY, 100_000, 1)[1] > 0
    with otexact.patch_pot():
        kept = wrap.emd_c
        assert kept(w, w, TINY, 100_000, 1)[1] == program.emd_c(w, w, TINY, 100_000, 1)[1] == 0
        assert kept(w, 2 * w, TINY, 100_000, 1)[-1] == 0  # POT's code for no plan
    assert wrap.emd_c is program.emd_c is theirs and kept(w, w, TINY, 100_000, 1)[1] > 0


def test_the_compiled_wrappers_answer_as_pots_do(rng):
    wrap, ends = ot.lp.emd_wrap, np.indices(M.shape, np.uint64).reshape(2, -1)
    x, y = rng.normal(size=(20, 2)), rng.normal(size=(25, 2))

    def answers():
        yield wrap.emd_c(A, B, M, 10**6, 1)
        for rows, columns, mass, *rest in (
            wrap.emd_c_sparse(A, B, *ends, M.ravel(), 10**6),
            wrap.emd_c_lazy(A, B, x, y, "euclidean"),
        ):
            assert rows.dtype == columns.dtype == np.uint64
            yield scipy.sparse.coo_array((mass, (rows, columns))).toarray(), *rest

    expected = list(answers())
    with otexact.patch_pot():
        for (plan, cost, u, v, code), theirs in zip(answers(), expected, strict=True):
            np.testing.assert_allclose(plan, theirs[0], atol=1e-12)
            assert (cost, A @ u + B @ v, code) == pytest.approx((theirs[1], theirs[1], theirs[4]))


@pytest.mark.parametrize("options", [["-E"], ["-uI"], ["-W", "ignore", "-S"]])
def test_options_that_would_skip_the_patch_are_refused(run, options):
    done = run(*options, "-c", "print(1)")
    assert done.returncode == 2 and "cannot patch" in done.stderr and not done.stdout


@pytest.mark.parametrize(
    "start", [["-Om", "otexact"], ["-Omotexact"], ["-O", "-Xdev", "-motexact"]]
)
def test_the_interpreters_options_are_kept(package, start):
    command = [sys.executable, *start, "-c", "import sys; print(__debug__, sys.argv[1:])", "-E"]
    done = subprocess.run(command, cwd=package.parent, capture_output=True, text=True)
    assert done.stdout == "False ['-E']\n"
