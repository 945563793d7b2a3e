"""The names that otexact lacks, looked up in POT."""

import importlib.util
import sys
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

# Our modules whose submodules fall through to POT's.
_MIRRORED = ("otexact", "otexact.gromov", "otexact.lp")
_INSTALL = "install POT (pip install pot), or otexact's 'pot' extra"


def pot_module(name: str, wanted: str, error: type[Exception] = ImportError) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise error(f"{wanted} is not part of otexact; for POT's, {_INSTALL}") from None


def pot_attribute(ours: str, name: str) -> Any:
    """What POT has under `name`, in its counterpart of our module `ours`."""
    if not name.startswith("_"):
        module = pot_module("ot" + ours.removeprefix("otexact"), f"{ours}.{name}", AttributeError)
        if hasattr(module, name):
            return getattr(module, name)
        if _exists(f"{module.__name__}.{name}"):
            return importlib.import_module(f"{module.__name__}.{name}")
    raise AttributeError(f"module {ours!r} has no attribute {name!r}")


class _PotModules:
    """Finds and loads `otexact.x` as POT's `ot.x`, where otexact has no such module."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if not name.startswith("otexact."):
            return None
        parent, _, last = name.rpartition(".")
        is_ours = sys.modules[parent].__name__ == parent
        if is_ours and (parent not in _MIRRORED or PathFinder.find_spec(name, path)):
            return None
        if parent == "otexact" and last.startswith("_"):
            return None
        theirs = "ot" + name.removeprefix("otexact")
        pot_module(theirs.rpartition(".")[0], name, ModuleNotFoundError)
        return ModuleSpec(name, self, origin=theirs) if _exists(theirs) else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.origin)


def _exists(name: str) -> bool:
    try:
        return importlib.util.find_spec(name) is not None
    except ModuleNotFoundError:
        return False


def let_imports_fall_through() -> None:
    sys.meta_path.insert(0, _PotModules())
