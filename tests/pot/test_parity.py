"""Every function that we share with POT, on the same ordinary inputs.

Whatever differs is listed in `KNOWN`, and must stand in docs/pot.md.
"""

import inspect
from pathlib import Path

import numpy as np
import ot
import pytest
import scipy.sparse
import torch
from reference import weights

import otexact

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RNG = np.random.default_rng(0)
INPUTS = dict(zip("ab", weights(6, 7), strict=True))
INPUTS |= {"x": RNG.normal(size=(6, 3)), "y": RNG.normal(size=(7, 3))}
INPUTS |= {
    "M": ot.dist(INPUTS["x"], INPUTS["y"]),
    "C": ot.dist(INPUTS["x"]),
    "D": ot.dist(INPUTS["y"]),
    "bs": np.stack([INPUTS["b"], INPUTS["b"][::-1]], 1),
}
FORMS = {
    "float64": np.asarray,
    "float32": np.float32,
    "tensor": lambda x: torch.tensor(x, requires_grad=True),
    "float32 tensor": lambda x: torch.tensor(x, dtype=torch.float32, requires_grad=True),
}
CALLS = [
    "emd(a, b, M)",
    "emd([], [], M[:, :6])",
    "emd(a, b, M, log=True)",
    "emd2(a, b, M)",
    "emd2(a, b, M, log=True)",
    "emd2(a, b, M, return_matrix=True)",
    "emd2(a, bs, M)",
    "emd2_lazy(x, y, a, b)",
    "emd2_lazy(x, y, a, b, 'cityblock', return_matrix=False)",
    "emd_1d(x[:, 0], y[:, 0], a, b)",
    "emd_1d(x[:, 0], y[:, 0], a, b, dense=False)",
    "emd_1d(x[:, 0], y[:, 0], a, b, 'minkowski', 3, log=True)",
    "emd2_1d(x[:, :1], y[:, :1], a, b)",
    "emd2_1d(x[:, 0], y[:, 0], a, b, 'cityblock', log=True)",
    "wasserstein_1d(x[:, 0], y[:, 0])",
    "wasserstein_1d(x, y, p=2)",
    "wasserstein_1d(x, y, a, b, p=3)",
    "wasserstein_1d(x, y, a[:, None], b[:, None])",
    "sliced_wasserstein_distance(x, y, n_projections=3, seed=0, log=True)",
    "dist(x)",
    *(f"dist(x, y, {name!r})" for name in ("euclidean", "cityblock", "cosine", "correlation")),
    "dist(x, y, 'minkowski', 3)",
    "dist(x[:0], y)",
    "dist(x, y[:0], 'cosine')",
    "dist(0 * x, y, 'cosine')",
    "unif(3)",
    "unif(0)",
    "unif(3, type_as=x)",
    "unif(torch.tensor(2))",
    "solve(M, a, b)",
    "solve_sample(x, y, a, b)",
    "solve_sample(x, y, a, b, 'euclidean')",
    "gromov_wasserstein(C, D, a, b)",
    "gromov_wasserstein2(C, D, a, b)",
    "fused_gromov_wasserstein(M, C, D, a, b)",
    "fused_gromov_wasserstein2(M, C, D, a, b, alpha=0.2)",
    "solve_gromov(C, D, M, a, b).value",
    "solve_batch(M[None], None, a[None], b[None])",
    "solve_sample_batch(x[None], y[None], None, a[None], b[None])",
]
FAIL_IN_POT_ON_TENSORS = ["emd2(a, bs, M)", "wasserstein_1d(x, y, a[:, None], b[:, None])"]
#: Where in an answer we differ, and the words in docs/pot.md that say so.
KNOWN = {
    "a_to_b": "`a_to_b`",
    "b_to_a": "`b_to_a`",
    "log": "`Result.log`",
    "sparse_plan": "`csr_array`",
    "batch values": "An iterative approximation",
    "batch potentials": "An iterative approximation",
    "batch marginals": "A batch's marginals",
    "logged cost": '`log["cost"]` of `emd`',
    "batch status": "An iterative approximation",
    "lazy gradient": "Gradients through `emd2_lazy`",
    "1-D gradient": "Gradients through `emd_1d` and `emd2_1d`",
    "1-D weight gradient": "1-D gradients by the weights",
    "float32 loss": "A Gromov-Wasserstein loss in float32",
    "plan gradient": "Gradients through a plan",
}


def plain(x):
    if isinstance(x, torch.Tensor):
        return x.detach().to_dense().numpy()
    return x.toarray() if scipy.sparse.issparse(x) else x


class Comparison:
    def __init__(self, call, inputs, rtol):
        self.call, self.inputs, self.rtol, self.differences = call, inputs, rtol, set()

    def compare(self, ours, theirs):
        if isinstance(theirs, ot.utils.OTResult):
            self.compare_results(ours, theirs)
            return
        if self.call.startswith("emd(") and isinstance(theirs, float) and torch.is_tensor(ours):
            self.differences.add("logged cost")
            ours = ours.item()
        if isinstance(ours, np.float32) and "gromov" in self.call:
            self.differences.add("float32 loss")
            theirs = theirs[()]
        assert type(ours) is type(theirs)
        if isinstance(theirs, dict):
            assert ours.keys() == theirs.keys()
            self.compare([ours[key] for key in theirs], list(theirs.values()))
        elif isinstance(theirs, list | tuple):
            for pair in zip(ours, theirs, strict=True):
                self.compare(*pair)
        elif theirs is None or isinstance(theirs, str):
            assert ours == theirs
        else:
            for name in ("shape", "dtype", "layout"):
                assert getattr(ours, name, None) == getattr(theirs, name, None)
            if "batch" in self.call:
                # POT's iteration can end far from the optimum, so other tests use its `emd2`.
                self.differences.add("batch values")
                return
            np.testing.assert_allclose(plain(ours), plain(theirs), self.rtol, self.rtol)
            if isinstance(theirs, torch.Tensor):
                self.compare_gradients(ours, theirs)

    def compare_results(self, ours, theirs):
        is_batch = "batch" in self.call
        for name in (name for name in dir(theirs) if not name.startswith("_")):
            if is_batch and name.startswith("marginal"):
                self.compare(ours.marginals, (theirs.plan.sum(2), theirs.plan.sum(1)))
                self.differences.add("batch marginals")
            elif is_batch and name.startswith(("potential", "status")):
                assert getattr(ours, name) is not None
                self.differences.add("batch status" if name == "status" else "batch potentials")
            elif name == "citation":
                assert "otexact" in ours.citation
            elif name in KNOWN:
                self.differences.add(name)
            else:
                self.compare(getattr(ours, name), getattr(theirs, name))

    def gradients(self, value):
        found = [None] * len(self.inputs)
        if value.requires_grad:
            total = value.to_dense().square().sum()
            found = torch.autograd.grad(
                total, list(self.inputs.values()), None, True, allow_unused=True
            )
        pairs = zip(self.inputs.items(), found, strict=True)
        return {name: plain(0 * x if by is None else by) for (name, x), by in pairs}

    def compare_gradients(self, ours, theirs):
        if ours.requires_grad and not theirs.requires_grad:
            self.differences.add("1-D gradient")
            assert self.call.startswith(("emd_1d", "emd2_1d"))
            return
        if theirs.requires_grad and not ours.requires_grad:
            self.differences.add("plan gradient")
            assert theirs.ndim > 0 and "dist" not in self.call and "wasserstein" not in self.call
            return
        ours, theirs = self.gradients(ours), self.gradients(theirs)
        for name in ours:
            if name in "ab" and "wasserstein_1d" in self.call:
                self.differences.add("1-D weight gradient")
                theirs[name] = theirs[name] - theirs[name].mean()
            elif name in "xy" and "lazy" in self.call:
                self.differences.add("lazy gradient")
                continue
            np.testing.assert_allclose(ours[name], theirs[name], 100 * self.rtol, 100 * self.rtol)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("call", CALLS)
def test_the_same_call_gives_the_same_answer(call, form):
    inputs = {name: FORMS[form](x) for name, x in INPUTS.items()}
    if "tensor" in form and call in FAIL_IN_POT_ON_TENSORS:
        pytest.skip("POT raises")
    modules = otexact, ot.lp if "lazy" in call else ot
    ours, theirs = (eval(f"module.{call}", {"module": x, "torch": torch}, inputs) for x in modules)
    comparison = Comparison(call, inputs, 1e-4 if "32" in form else 1e-7)
    comparison.compare(ours, theirs)
    assert comparison.differences <= KNOWN.keys()


def test_every_shared_function_is_called():
    shared = {name for name in otexact.__all__ if hasattr(ot, name) or hasattr(ot.lp, name)}
    assert shared == {call.partition("(")[0] for call in CALLS}


@pytest.mark.parametrize(
    "name", ["emd", "emd2", "emd2_lazy", "emd_1d", "emd2_1d", "wasserstein_1d", "dist"]
)
def test_arguments_come_in_pots_order(name):
    ours, theirs = (
        list(inspect.signature(getattr(x, name)).parameters)
        for x in (otexact, ot.lp if name != "dist" else ot)
    )
    assert ours[: len(theirs)] == theirs


@pytest.mark.parametrize("words", KNOWN.values(), ids=KNOWN)
def test_each_difference_is_documented(words):
    assert words in (Path(__file__).parents[2] / "docs" / "pot.md").read_text("utf-8")
