"""The fallback to numba: its notice, its cache, and `precompile`."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import stress
from reference import pot_value

import otexact

pytestmark = pytest.mark.slow
JIT = {"OTEXACT_KERNELS": "jit"}
# Prints a slack of 3, and how many times the process said that it compiles.
ONE_KERNEL = """
    import contextlib, io, numpy as np
    from otexact.basis.potentials import exact_potentials, slacks_of
    from otexact.basis.arcs import arcs_between, group_by_source
    {meanwhile}
    arcs = arcs_between(np.array([0]), np.array([0]), np.array([5.0]), 1)
    with contextlib.redirect_stderr(io.StringIO()) as said:
        slack = slacks_of(exact_potentials(np.array([2.0, 0.0])), {arcs})[0]
    print(round(slack), said.getvalue().count("otexact is compiling"))
"""
COMPILED, CACHED = "3 1", "3 0"


def script(meanwhile="", arcs="arcs"):
    return ONE_KERNEL.format(meanwhile=meanwhile, arcs=arcs)


@pytest.fixture
def run(run_python, tmp_path):
    def run(text=None, **environment):
        cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return run_python(text or script(), **(JIT | cache | environment))

    return run


@pytest.fixture
def copy(package, tmp_path):
    """A copy of the sources, which scripts import in place of the package."""
    ignored = shutil.ignore_patterns("__pycache__", "*.so", "*.pyd")
    return shutil.copytree(package, tmp_path / "otexact", ignore=ignored)


def test_the_notice_comes_once_however_many_kernels_compile(run):
    assert run(script(arcs="group_by_source(arcs, 1)")) == COMPILED


def test_a_damaged_cache_is_a_miss(run, start_python, tmp_path):
    cache = {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
    racers = [start_python(script(), **JIT, **cache) for _ in range(2)]
    assert [racer.communicate()[0].split()[0] for racer in racers] == ["3", "3"]
    assert run() == CACHED
    (entry,) = (tmp_path / "cache").rglob("*.kernel")
    entry.write_bytes(entry.read_bytes()[:-100])
    assert [run(), run()] == [COMPILED, CACHED]


def test_no_writable_folder_only_costs_time(run, tmp_path):
    (tmp_path / "file").touch()  # even root cannot make a folder inside a file
    assert run(NUMBA_CACHE_DIR=str(tmp_path / "file" / "cache")) == COMPILED


@pytest.mark.parametrize(
    "change",
    [
        "compiler.CompileResult._reduce = None",
        "import sys; sys.modules['otexact.compiled.cache'] = None",
    ],
)
def test_other_internals_only_cost_the_cache(run, change):
    changed = script(f"from numba.core import compiler; {change}")
    assert [run(changed), run(changed)] == [COMPILED, COMPILED]


@pytest.mark.parametrize("name", ["lanes.py", "lowering.py"])
def test_editing_any_kernel_source_empties_the_cache(run, copy, name):
    assert [run(NUMBA_CACHE_DIR="") for _ in range(2)] == [COMPILED, CACHED]
    with open(copy / "compiled" / name, "a", encoding="utf-8") as source:
        source.write("# edited\n")
    assert run(NUMBA_CACHE_DIR="") == COMPILED
    assert len(list(copy.rglob("*.kernel"))) == 1


def test_editing_a_file_with_no_compiled_code_recompiles_nothing(run, copy):
    assert run(NUMBA_CACHE_DIR="") == COMPILED
    for name in ("methods/auto.py", "engine/generation/master.py", "compiled/threads.py"):
        with open(copy / name, "a", encoding="utf-8") as source:
            source.write("# edited\n")
    assert run(NUMBA_CACHE_DIR="") == CACHED


def upgraded(copy):
    path = copy / "basis" / "potentials.py"
    return path, path.read_text("utf-8").replace("return cost + high", "return 10 * cost + high")


def test_an_upgrade_between_import_and_solve_leaves_nothing_stale(run, copy, tmp_path):
    path, text = upgraded(copy)
    (tmp_path / "new.py").write_text(text, "utf-8")
    assert run(script(f"import shutil; shutil.copy('new.py', {str(path)!r})")) == COMPILED
    assert run() == "48 1"


def test_a_zipped_package_is_never_stale(run, copy, tmp_path):
    path, text = upgraded(copy)
    hidden = tmp_path / "hidden"
    hidden.mkdir()
    path = copy.rename(hidden / "otexact") / path.relative_to(copy)
    archive = shutil.make_archive(tmp_path / "package", "zip", hidden)
    assert [run(PYTHONPATH=archive) for _ in range(2)] == [COMPILED, CACHED]
    path.write_text(text, "utf-8")
    shutil.make_archive(tmp_path / "package", "zip", hidden)
    assert run(PYTHONPATH=archive) == "48 1"


def test_bounds_checks_from_numbas_file_are_not_served_unchecked_code(run, tmp_path):
    assert run() == COMPILED
    (tmp_path / ".numba_config.yaml").write_text("boundscheck: 1\n", "utf-8")
    assert run() == COMPILED


def test_after_precompile_nothing_compiles(run_python):
    otexact.precompile(everything=True)
    text = """
        import contextlib, io, numpy as np, otexact
        rng = np.random.default_rng(1)
        with contextlib.redirect_stderr(io.StringIO()) as said:
            otexact.emd2([], [], rng.random((1900, 1900), np.float32))
            otexact.solve(rng.random((800, 900)), mass=0.5, method="iio")
            otexact.solve_sample(*rng.random((2, 3000, 3)))
            otexact.solve_grid(*rng.random((2, 30, 31, 3)), "cityblock", normalize=True)
            otexact.emd_1d(*rng.random((2, 50)))
            otexact.pairwise_wasserstein(rng.random((5, 9)), ground=otexact.GridCost((3, 3)))
        print(repr(said.getvalue()))
    """
    assert run_python(text) == "''"


def test_kernels_also_run_as_plain_python(run_python):
    text = """
        import numpy as np, otexact
        x, y = np.random.default_rng(0).random((2, 33, 2))
        M, a = otexact.dist(x, y), np.arange(1, 34) / 561
        print(otexact.solve_sample(x, y).value, otexact.emd2(a, a, M))
        print(otexact.emd2(a, a, M, method="iio"), otexact.emd2_1d(x[:, 0], y[:, 0], a, a))
    """
    (x, y), a = np.random.default_rng(0).random((2, 33, 2)), np.arange(1, 34) / 561
    squares = (x[:, None] - y) ** 2
    M, on_a_line = squares.sum(axis=2), pot_value(a, a, squares[..., 0])
    values = list(map(float, run_python(text, NUMBA_DISABLE_JIT="1").split()))
    assert values == pytest.approx([pot_value([], [], M), *[pot_value(a, a, M)] * 2, on_a_line])


def test_the_stress_cases_run_as_plain_python(run_python):
    text = f"""
        import sys; sys.path.append({str(Path(stress.__file__).parent)!r})
        import stress
        print(stress.run(0, 40))
    """
    assert run_python(text, NUMBA_DISABLE_JIT="1") == "[]"
