import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import otexact
from otexact.compiled.backend import backend
from otexact.compiled.native import PARTS, part_of
from otexact.compiled.roles import KERNELS

os.environ["MPLBACKEND"] = "Agg"
# POT would import JAX into every process that a test starts.
os.environ["POT_BACKEND_DISABLE_JAX"] = "1"
# The tests compile hundreds of small JAX programs, and run each only once or twice.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

PACKAGE = Path(otexact.__file__).parent
#: What a test can be marked as `needs`, and whether this system has it. macOS forks unsafely.
FACILITIES = {
    "fork": sys.platform == "linux",
    "/proc": sys.platform == "linux",
    "signals": os.name == "posix",
    "symlinks": os.name == "posix",
}


def pytest_runtest_setup(item):
    for marker in item.iter_markers("needs"):
        if not FACILITIES[facility := marker.args[0]]:
            pytest.skip(f"this system lacks {facility}")


def pytest_collection_finish(session):
    """Under the JIT, parallel workers fill the cache together, or each would compile everything."""
    worker, (level, reason) = getattr(session.config, "workerinput", None), backend()
    if worker is None or level is not None:
        return
    from otexact.compiled.jit import compile_ahead

    own_parts = list(PARTS)[int(worker["workerid"].removeprefix("gw")) :: worker["workercount"]]
    for kernel in KERNELS:
        if part_of(kernel) in own_parts:
            compile_ahead(kernel, reason)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def package():
    """The folder of the package under test, be it the checkout's or an installed one."""
    return PACKAGE


@pytest.fixture
def start_python(tmp_path):
    """Start a script in a new interpreter that finds the package under test."""

    def start(script, **environment):
        return subprocess.Popen(
            [sys.executable, "-c", textwrap.dedent(script)],
            env={**os.environ, "PYTHONPATH": str(PACKAGE.parent), **environment},
            cwd=tmp_path,
            stdout=subprocess.PIPE,
            text=True,
        )

    return start


@pytest.fixture
def run_python(start_python):
    def run(script, **environment):
        with start_python(script, **environment) as process:
            output = process.communicate(timeout=400)[0]
        assert process.returncode == 0
        return output.strip()

    return run
