"""Patch POT when it is imported, in any Python that has this folder on its `PYTHONPATH`.

Python runs this module as it starts. It imports nothing heavy, so that a program can still set
its environment up before it loads numpy or POT.
"""

import importlib.machinery
import importlib.util
import os
import sys
from typing import Any

_HERE = os.path.dirname(__file__)


def _patch() -> None:
    # In a checkout, otexact may not be on the path.
    parent = os.path.dirname(os.path.dirname(os.path.dirname(_HERE)))
    needs_path = importlib.util.find_spec("otexact") is None
    if needs_path:
        sys.path.append(parent)
    try:
        importlib.import_module("otexact").patch_pot()
    except Exception as error:  # noqa: BLE001  # another Python may not be able to run otexact
        print(f"otexact could not patch POT in this process: {error}", file=sys.stderr)
    finally:
        if needs_path:
            sys.path.remove(parent)


class _PatchOnImport:
    def find_spec(self, name: str, *_: Any) -> Any:
        if name != "ot":
            return None
        others = (finder for finder in sys.meta_path if finder is not self)
        spec = next(filter(None, (finder.find_spec(name, None) for finder in others)), None)
        if spec is not None and spec.loader is not None:
            spec.loader = _ThenPatch(spec.loader)  # type: ignore[assignment]
        return spec


class _ThenPatch:
    """A loader that patches its module once that has run."""

    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def __getattr__(self, name: str) -> Any:
        return getattr(self._loader, name)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _patch()


def _run_shadowed_sitecustomize() -> None:
    elsewhere = [path for path in sys.path if not path.endswith(os.path.join("pot", "startup"))]
    spec = importlib.machinery.PathFinder.find_spec(__name__, elsewhere)
    if spec is not None and spec.loader is not None:
        sys.modules[__name__] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)


if __name__ == "sitecustomize":
    sys.meta_path.insert(0, _PatchOnImport())
    _run_shadowed_sitecustomize()
