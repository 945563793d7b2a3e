"""SciPy, imported on first use. Importing it at the start would take longer than a first solve."""

import importlib
from typing import Any


class _OnFirstUse:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        return getattr(importlib.import_module(self._name), attribute)


scipy: Any = _OnFirstUse("scipy")
