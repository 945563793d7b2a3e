"""Compile the kernels into the wheel. `pyproject.toml` describes everything else.

By default they are built for this machine's CPU level, and any failure leaves them out, so that
the JIT takes over. `OTEXACT_BUILD=release` builds every level and fails if it cannot, and
`OTEXACT_BUILD=jit` builds none.
"""

import os
import subprocess
import sys
import sysconfig
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).parent.absolute()
BUILD = os.environ.get("OTEXACT_BUILD", "")
if BUILD not in ("", "release", "jit"):
    sys.exit(f"OTEXACT_BUILD must be 'release' or 'jit', not {BUILD!r}")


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


setup(
    ext_modules=[Extension("otexact.compiled._guard", ["otexact/compiled/guard.c"])],
    cmdclass={"build_ext": BuildKernels},
)
