"""Imports point one way, counting those for types, those inside functions and those by name."""

import ast
import functools
import graphlib
from collections import Counter
from pathlib import Path

import pytest

import otexact

PACKAGE = Path(otexact.__file__).parent
LAYERS = [
    {"errors", "lazy", "limits", "routes"},
    {"compiled"},
    {"basis"},
    {"costs"},
    {"engine"},
    {"methods"},
    {"arrays"},
    {"geometry"},
    {"linear"},
    {"problems"},
    {"api"},
    {"pot"},
    {"bernoulli", "datasets", "gromov", "jax", "lp", "plot", "sklearn", "torch"},
    {"__init__", "__main__"},
]
#: The only packages that may import each of these libraries.
OWNERS = {
    "torch": ("otexact.arrays.torch", "otexact.torch"),
    "jax": ("otexact.arrays.jax",),
    "sklearn": ("otexact.sklearn",),
    "matplotlib": ("otexact.plot",),
    "ot": (),
    "numba": ("otexact.compiled",),
    "scipy.optimize": ("otexact.bernoulli",),
}
IMPORTERS = ("import_module", "__import__")
# The compiled extension modules, which import nothing.
EXTENSIONS = "otexact.compiled.*"
# Runs in another process, before that has imported the package.
STARTUP = "otexact.pot.startup.sitecustomize"


def module_of(path):
    return ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)


SOURCES = {module_of(path): path.read_text("utf-8") for path in sorted(PACKAGE.rglob("*.py"))}


@functools.cache
def imports_in(source):
    return list(find_imports(source))


def find_imports(source):
    """Dotted names. A name that is computed at run time has a `*` for each unknown part."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(IMPORTERS):
            name = node.args[0]
            parts = name.values if isinstance(name, ast.JoinedStr) else [name]
            yield "".join(x.value if isinstance(x, ast.Constant) else "*" for x in parts)


def our_modules_in(source):
    for name in imports_in(source):
        if name == EXTENSIONS:
            continue
        if name.startswith("otexact.") and "*" in name:
            yield from (module for module in SOURCES if module.startswith(name.split("*")[0]))
        elif name.split(".")[0] == "otexact":
            candidates = (
                name,
                f"{name}.__init__",
                *(name.rpartition(".")[0] + end for end in ("", ".__init__")),
            )
            yield next(module for module in candidates if module in SOURCES)


def layer_of(module):
    (layer,) = (k for k, parts in enumerate(LAYERS) if module.split(".")[1] in parts)
    return layer


@pytest.mark.parametrize("module", sorted(SOURCES.keys() - {STARTUP}))
def test_a_module_imports_only_from_its_own_package_or_below(module):
    for other in our_modules_in(SOURCES[module]):
        is_sibling = other.split(".")[1] == module.split(".")[1]
        assert is_sibling or layer_of(other) < layer_of(module), other


@pytest.mark.parametrize(("library", "owners"), OWNERS.items())
def test_an_optional_library_is_imported_only_by_its_owners(library, owners):
    for module, source in SOURCES.items():
        if any(f"{name}.".startswith(f"{library}.") for name in imports_in(source)):
            assert module.startswith(owners), module


def test_no_module_is_in_a_circle():
    graph = {module: set(our_modules_in(source)) for module, source in SOURCES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(SOURCES)


def test_only_these_modules_import_a_name_that_cannot_be_read_from_their_source():
    computed = {
        module
        for module, source in SOURCES.items()
        if any(name.startswith("*") for name in imports_in(source))
    }
    assert computed == {
        "otexact.__init__",  # the public submodules
        "otexact.lazy",  # SciPy's submodules
        "otexact.pot.names",  # POT's modules
    }


@pytest.mark.parametrize(
    "source",
    [
        "if TYPE_CHECKING:\n    from otexact.api.emd import emd",
        "def f():\n    from otexact.api import emd",
        "importlib.import_module('otexact.api.emd')",
        "import_module(f'otexact.api.{name}')",
    ],
)
def test_hidden_imports_are_seen(source):
    assert "otexact.api.emd" in our_modules_in(source)


def test_no_two_classes_share_a_name():
    trees = (ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py"))
    nodes = (node for tree in trees for node in tree.body if isinstance(node, ast.ClassDef))
    counts = Counter(node.name.lstrip("_") for node in nodes)
    assert [name for name, count in counts.items() if count > 1] == []
