"""The public surface as plain data, so that a release's can be kept and compared."""

import importlib
import inspect

import otexact

MODULES = ["otexact", *(f"otexact.{name}" for name in otexact._SUBMODULES)]


def _parameters(function):
    """Each parameter as [name, kind, default], or None for what has no signature."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in parameters
    ]


def describe_public():
    surface = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            is_made_by_users = name not in ("Result", "BatchResult")
            surface[path] = _parameters(thing) if is_made_by_users else None
            for member in vars(thing) if inspect.isclass(thing) else ():
                if not member.startswith("_"):
                    surface[f"{path}.{member}"] = _parameters(getattr(thing, member))
    return surface
