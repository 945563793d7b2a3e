"""Compile the kernels into the wheel. `pyproject.toml` describes everything else.

By default they are built for this machine's CPU level, and any failure leaves them out, so that
the JIT takes over. `OTEXACT_BUILD=release` builds every level and fails if it cannot, and
`OTEXACT_BUILD=jit` builds none.
"""

import os
import platform
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import PlatformError

ROOT = Path(__file__).parent.absolute()
BUILD = os.environ.get("OTEXACT_BUILD", "")
if BUILD not in ("", "release", "jit"):
    sys.exit(f"OTEXACT_BUILD must be 'release' or 'jit', not {BUILD!r}")

# The build adjusts private parts of numba, so it pins the version.
NUMBA = "numba==0.68.1"
TRIAL = """
import otexact
from otexact.compiled.backend import backend
assert backend().level, backend().reason
assert otexact.emd2([], [], [[1, 3], [2, 1]]) == 1
"""


def why_not_compiled() -> str:
    """Empty if the kernels should be compiled."""
    if BUILD == "jit":
        return "OTEXACT_BUILD is 'jit'"
    if sysconfig.get_config_var("Py_GIL_DISABLED"):
        return "numba cannot compile ahead of time for free-threaded Python"
    is_intel_mac = sys.platform == "darwin" and platform.machine() == "x86_64"
    is_musl = sys.platform == "linux" and platform.libc_ver()[0] != "glibc"
    if is_intel_mac or is_musl or sys.version_info >= (3, 16):
        return f"{NUMBA} has no wheel for this platform"
    return ""


class BuildKernels(build_ext):
    def run(self) -> None:
        folder = Path(self.build_lib, "otexact", "compiled").absolute()
        self._remove_modules(folder)
        # Modules beside sources that are being edited would soon be stale.
        if self.editable_mode or BUILD == "jit":
            self.extensions = []
            return
        try:
            self._build(folder)
        except Exception as error:
            if BUILD == "release":
                raise
            self._remove_modules(folder)
            self.extensions = []
            self.warn(f"the kernels were not compiled, so numba will do that at run time: {error}")

    def _remove_modules(self, folder: Path) -> None:
        for module in folder.glob(f"_*{sysconfig.get_config_var('EXT_SUFFIX')}"):
            module.unlink()

    def _build(self, folder: Path) -> None:
        if reason := why_not_compiled():
            raise PlatformError(reason)
        import numpy as np

        sys.path.insert(0, str(ROOT))
        from otexact import limits
        from otexact.compiled import native

        self.include_dirs.append(np.get_include())
        super().run()
        levels = list(native.LEVELS) if BUILD == "release" else native.suited_levels()[:1]
        search_path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        # numba's runtime is not where the time goes, and its debugging information is large.
        flags = {name: f"{os.environ.get(name, '')} -O1 -g0" for name in ("CFLAGS", "CXXFLAGS")}
        environment = os.environ | flags | {"PYTHONPATH": search_path}

        def compile_part(job: tuple[str, str]) -> None:
            command = [sys.executable, ROOT / "tools" / "compile_kernels.py", *job, folder]
            subprocess.run(command, env=environment, check=True)

        jobs = [(level, part) for level in levels for part in native.PARTS]
        with ThreadPoolExecutor(limits.usable_cores()) as pool:
            list(pool.map(compile_part, jobs))
        # Kernels that do not suit this interpreter should crash here, and not in a user's program.
        environment = {
            k: x for k, x in os.environ.items() if not k.startswith(("OTEXACT", "NUMBA"))
        }
        command = [sys.executable, "-B", "-c", TRIAL]
        subprocess.run(command, cwd=self.build_lib, env=environment, check=True)


setup(
    ext_modules=[Extension("otexact.compiled._guard", ["otexact/compiled/guard.c"])],
    cmdclass={"build_ext": BuildKernels},
    setup_requires=[] if why_not_compiled() else [NUMBA],
)
