"""The names that otexact lacks, looked up in POT."""

import importlib.util
from types import ModuleType
from typing import Any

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
        if hasattr(module, "__path__") and importlib.util.find_spec(f"{module.__name__}.{name}"):
            return importlib.import_module(f"{module.__name__}.{name}")
    raise AttributeError(f"module {ours!r} has no attribute {name!r}")
