"""The kernels that a wheel ships. An editable install has none, and skips these."""

import shutil
import sys
import threading

import numpy as np
import pytest

import otexact
from otexact.compiled.backend import backend
from otexact.compiled.native import LEVELS
from otexact.costs.dense.scan import row_minima_of

pytestmark = pytest.mark.skipif(backend().level is None, reason="the kernels are not native")

KERNELS_LINE = """
    import contextlib, io, otexact
    with contextlib.redirect_stdout(io.StringIO()) as shown:
        otexact.show_config()
    print(shown.getvalue().splitlines()[1])
"""


def test_nothing_imports_numba_or_scipy_at_first(run_python):
    script = """
        import sys, otexact
        otexact.precompile(everything=True)
        value = otexact.emd2([], [], [[1, 3], [2, 1]])
        print(value, {"numba", "llvmlite", "scipy"} & set(sys.modules))
    """
    assert run_python(script) == "1.0 set()"


def test_a_failed_allocation_is_a_memory_error_without_numba(run_python):
    script = """
        import sys
        sys.modules["numba"] = None
        import numpy as np
        from otexact.basis.arcs import empty_arcs, group_by_source
        try:
            group_by_source(empty_arcs(0), 2**55)
        except MemoryError:
            print("refused")
    """
    assert run_python(script) == "refused"


def test_a_kernel_releases_the_gil():
    costs, v, is_called, turns = np.zeros((4000, 4000)), np.zeros(4000), threading.Event(), []
    helper = threading.Thread(target=lambda: is_called.wait() and turns.append("helper"))
    interval = sys.getswitchinterval()
    sys.setswitchinterval(100)  # so that the helper runs only while the GIL is given up
    try:
        helper.start()
        is_called.set()
        for _ in range(200):
            if not turns:
                row_minima_of(costs, v)
        turns.append("caller")
    finally:
        sys.setswitchinterval(interval)
        helper.join()
    assert turns == ["helper", "caller"]


def test_show_config_names_the_level(capsys):
    otexact.show_config()
    assert f"kernels: native ({backend().level})" in capsys.readouterr().out


def test_edited_sources_are_not_served_stale_kernels(run_python, package, tmp_path):
    copy = shutil.copytree(package, tmp_path / "otexact", ignore=shutil.ignore_patterns("*.kernel"))
    assert run_python(KERNELS_LINE).startswith("kernels: native")
    with open(copy / "basis" / "tree.py", "a", encoding="utf-8") as source:
        source.write("# edited\n")
    assert "JIT, since the sources have changed" in run_python(KERNELS_LINE)


def test_a_damaged_module_falls_back(run_python, package, tmp_path):
    copy = shutil.copytree(package, tmp_path / "otexact", ignore=shutil.ignore_patterns("*.kernel"))
    for module in (copy / "compiled").glob("_*_engine.*"):
        module.write_bytes(b"")
    assert "JIT, since the compiled kernels do not load" in run_python(KERNELS_LINE)


@pytest.mark.skipif(len(LEVELS) == 1, reason="this architecture has one level")
def test_a_cpu_that_no_level_suits_falls_back(run_python):
    older = "    import numpy; numpy._core._multiarray_umath.__cpu_features__.clear()"
    assert "no compiled kernels that suit this CPU" in run_python(older + KERNELS_LINE)


def test_a_free_threaded_python_does_not_import_them(run_python):
    claim = "    import sys; sys.version += ' free-threading'"
    assert "do not suit free-threaded Python" in run_python(claim + KERNELS_LINE)


def test_a_frozen_application_needs_no_sources(run_python):
    """Like PyInstaller's, its loader can run modules but has no files for them."""
    script = """
        import importlib.machinery as machinery
        read = machinery.SourceFileLoader.get_data
        def get_data(loader, path):
            import sys
            if sys._getframe(1).f_globals["__name__"].startswith("otexact"):
                raise FileNotFoundError(path)
            return read(loader, path)
        machinery.SourceFileLoader.get_data = get_data
        import otexact
        from otexact.compiled.backend import backend
        print(otexact.emd2([], [], [[1, 3], [2, 1]]), backend().level)
    """
    assert run_python(script) == f"1.0 {backend().level}"
