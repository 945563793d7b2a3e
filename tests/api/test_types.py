"""What a type checker knows about a user's program, and what it reports."""

import re
import subprocess
import sys

import pytest

PROGRAM = """
from typing import Any, assert_type

import jax
import numpy as np
import scipy.sparse
import torch
from numpy.typing import NDArray

import otexact as ot
from otexact.torch import WassersteinLoss

Floats = NDArray[np.floating[Any]]
a, M = np.ones(2), np.eye(2)
t, T = torch.ones(2), torch.eye(2)
J = jax.numpy.eye(2)

assert_type(ot.emd(a, a, M), Floats)
assert_type(ot.emd([], [], [[0.0, 1.0]]), Floats)
assert_type(ot.emd(a, a, M, log=True), tuple[Floats, dict[str, Any]])
assert_type(ot.emd(t, t, T), torch.Tensor)
assert_type(ot.emd(None, None, J), jax.Array)
assert_type(ot.emd2(a, a, M), float)
assert_type(ot.emd2(a, a, ot.GridCost(2), unbalanced=1.0, unbalanced_type="TV"), float)
assert_type(ot.emd2(t, t, T, numItermax=10), torch.Tensor)
assert_type(ot.emd2(a, a, T), torch.Tensor)
assert_type(ot.solve(M).value, float)
assert_type(ot.solve(M, method="simplex", pivot="row", time_limit=3).plan, Floats)
assert_type(ot.solve(T).value, torch.Tensor)
assert_type(ot.solve(T, t, t).potentials, tuple[torch.Tensor, torch.Tensor])
assert_type(ot.solve(J).value, jax.Array)
assert_type(ot.solve_sample(T, T, mass="min").plan, torch.Tensor)
assert_type(ot.solve_batch(M[None]).value, Floats)
assert_type(ot.solve_batch(T[None])[0].value, torch.Tensor)
assert_type(ot.dist(T), torch.Tensor)
ot.solve(scipy.sparse.csr_array(M))

ot.solv(M)  # error: attr-defined
ot.lp.emd3(a, a, M)  # error: attr-defined
ot.solve(M, time_limt=3)  # error: call-arg
ot.solve_sample(M, M, time_limt=3)  # error: call-arg
ot.emd2(a, a, M, time_limt=3)  # error: call-overload
ot.solve(M, method="simplx")  # error: arg-type
ot.solve_grid(M, M, method="simplx")  # error: arg-type
ot.emd(a, a, M, method="simplx")  # error: call-overload
ot.solve(M).valu  # error: attr-defined
WassersteinLoss(mas=0.5)  # error: call-arg
"""


@pytest.mark.slow
@pytest.mark.needs("symlinks")
def test_a_typed_program(tmp_path, package):
    (tmp_path / "program.py").write_text(PROGRAM, "utf-8")
    (tmp_path / "otexact").symlink_to(package)
    options = ["--follow-imports=silent", "--ignore-missing-imports", "--config-file="]
    command = [sys.executable, "-m", "mypy", *options, "program.py"]
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    found = set(re.findall(r"^program.py:(\d+): error: .*\[([\w-]+)\]$", report, re.MULTILINE))
    expected = {
        (str(number), line.partition("# error: ")[2])
        for number, line in enumerate(PROGRAM.splitlines(), 1)
        if "# error: " in line
    }
    assert found == expected, report
