"""Carry the patch into the Python processes that this one starts."""

import os
import sys

_STARTUP = os.path.join(os.path.dirname(__file__), "startup")


def _search_path() -> list[str]:
    return os.environ["PYTHONPATH"].split(os.pathsep) if os.environ.get("PYTHONPATH") else []


def _retire_joblibs_workers() -> None:
    """joblib reuses its processes for as long as it would start them with the same arguments."""
    if executor := sys.modules.get("joblib.executor"):
        executor._executor_args = {}  # type: ignore[attr-defined]


def patch_new_processes() -> bool:
    """Says whether they were not being patched already."""
    if _STARTUP in _search_path():
        return False
    os.environ["PYTHONPATH"] = os.pathsep.join([_STARTUP, *_search_path()])
    _retire_joblibs_workers()
    return True


def leave_new_processes() -> None:
    if rest := [path for path in _search_path() if path != _STARTUP]:
        os.environ["PYTHONPATH"] = os.pathsep.join(rest)
    else:
        os.environ.pop("PYTHONPATH", None)
    _retire_joblibs_workers()
