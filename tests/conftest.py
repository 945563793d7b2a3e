import os
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

import otexact

os.environ["MPLBACKEND"] = "Agg"
# POT would import JAX into every process that a test starts.
os.environ["POT_BACKEND_DISABLE_JAX"] = "1"
# The tests compile hundreds of small JAX programs, and run each only once or twice.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

PACKAGE = Path(otexact.__file__).parent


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
