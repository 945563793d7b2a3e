"""Imports point one way."""

import ast
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "otexact"
LAYERS = [
    {"errors", "lazy", "limits"},
    {"compiled"},
    {"basis"},
    {"costs"},
    {"engine"},
    {"methods"},
    {"problems"},
    {"api"},
    {"pot"},
    {"bernoulli", "datasets", "gromov", "jax", "lp", "plot", "sklearn", "torch"},
    {"__init__", "__main__"},
]
OWNERS = {
    "torch": {"torch"},
    "jax": {"jax"},
    "sklearn": {"sklearn"},
    "matplotlib": {"plot"},
    "ot": set(),
    "numba": {"compiled"},
    "scipy.optimize": {"bernoulli"},
}


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def layer_of(part):
    (layer,) = (k for k, parts in enumerate(LAYERS) if part in parts)
    return layer


@pytest.mark.parametrize(
    "path", sorted(PACKAGE.rglob("*.py")), ids=lambda path: str(path.relative_to(PACKAGE))
)
def test_a_module_imports_only_from_below(path):
    part = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
    for name in imports_of(path):
        if name.startswith("otexact."):
            other = name.split(".")[1]
            assert other == part or layer_of(other) < layer_of(part), name
        for library, owners in OWNERS.items():
            assert not f"{name}.".startswith(f"{library}.") or part in owners, name
