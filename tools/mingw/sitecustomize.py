"""Under wine, make setuptools run Linux's mingw wherever it would run MSVC.

`tools/test_on_windows.sh` puts this folder on the path of the build, whose every process then
imports this file.
"""

import os
import shlex
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import setuptools.errors

# isort: split
# This is setuptools' copy, once that has been imported.
from distutils._msvccompiler import MSVCCompiler

# LLVM's code refers to these two symbols of MSVC's runtime.
STUBS = "-Wl,--undefined=___chkstk_ms,--defsym=__chkstk=___chkstk_ms,--defsym=_fltused=0"


def on_linux(path: str | Path) -> str:
    drive, rest = os.path.splitdrive(os.path.abspath(path))
    root = "" if drive.upper() == "Z:" else f"{os.environ['WINEPREFIX']}/drive_c"
    return root + rest.replace("\\", "/")


def run_mingw(tool: str, *arguments: str) -> None:
    """wine can start a Linux program but not wait for it, so the status comes in a file."""
    with tempfile.TemporaryDirectory() as name:
        folder, command = Path(name), shlex.join([f"x86_64-w64-mingw32-{tool}", *arguments])
        script = (
            f"cd {shlex.quote(on_linux(folder))}; {command} > log 2>&1; echo $? > a; mv a status"
        )
        (folder / "run").write_text(f"export PATH=/usr/bin:/bin TMPDIR=/tmp; {script}", "utf-8")
        subprocess.call(["cmd", "/c", "start", "/unix", "/bin/sh", on_linux(folder / "run")])
        while not (folder / "status").exists():
            time.sleep(0.1)
        if int((folder / "status").read_bytes()):
            raise setuptools.errors.CCompilerError((folder / "log").read_text("utf-8"))


def compile_sources(
    compiler: MSVCCompiler,
    sources: Sequence[str],
    output_dir: str,
    macros: Sequence[tuple[str, Any]] = (),
    include_dirs: Sequence[str] = (),
    **_: Any,
) -> list[str]:
    flags = [f"-D{name}={value}" for name, value in (*macros, ("MS_WIN64", 1))]
    flags += [f"-I{on_linux(folder)}" for folder in (*include_dirs, *compiler.include_dirs)]
    os.makedirs(output_dir, exist_ok=True)
    objects = [os.path.join(output_dir, f"{Path(source).name}.o") for source in sources]
    for source, target in zip(sources, objects, strict=True):
        run_mingw("gcc", "-O1", *flags, "-c", on_linux(source), "-o", on_linux(target))
    return objects


def link(
    compiler: MSVCCompiler,
    kind: str,
    objects: Sequence[str],
    name: str,
    folder: str | None = None,
    *_: Any,
    **__: Any,
) -> None:
    target = Path(folder or "", name)
    python = Path(sys.base_prefix, f"python{sys.version_info.major}{sys.version_info.minor}.dll")
    target.parent.mkdir(parents=True, exist_ok=True)
    inputs = map(on_linux, [*objects, python])
    run_mingw("g++", "-shared", "-static", STUBS, *inputs, "-o", on_linux(target))


MSVCCompiler.initialize = lambda *_: None
MSVCCompiler.compile, MSVCCompiler.link = compile_sources, link
