"""Every public docstring describes each parameter, and what is returned."""

import importlib
import inspect
import re

import pytest

import otexact

#: Users get instances of these, and never make them.
RETURNED_ONLY = {"Result", "BatchResult", "PotPatch", "InfeasibleError", "InvalidInputError"}


def public_members():
    for suffix in ("", *(f".{name}" for name in otexact._SUBMODULES)):
        module = importlib.import_module(f"otexact{suffix}")
        for name in module.__all__:
            member = getattr(module, name)
            if callable(member):
                yield name, member
            for own_name, own in vars(member).items() if inspect.isclass(member) else ():
                is_ours = inspect.isfunction(own) and own.__module__.startswith("otexact")
                if is_ours and not own_name.startswith("_"):
                    yield f"{name}.{own_name}", own


MEMBERS = dict(public_members())


def section(docstring, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", docstring, re.MULTILINE | re.DOTALL)
    return found[1] if found else ""


def described_names(text):
    """The names at the head of each entry that has a description below it."""
    heads = re.findall(r"^(\S.*)\n +\S", text, re.MULTILINE)
    return {name.lstrip("*") for head in heads for name in head.split(" : ")[0].split(", ")}


@pytest.mark.parametrize("name", sorted(MEMBERS.keys() - RETURNED_ONLY))
def test_each_parameter_is_described(name):
    member = MEMBERS[name]
    title = "Attributes" if hasattr(member, "_fields") else "Parameters"
    described = described_names(section(inspect.getdoc(member) or "", title))
    assert described == set(inspect.signature(member).parameters) - {"self"}


@pytest.mark.parametrize("name", [name for name, x in MEMBERS.items() if inspect.isfunction(x)])
def test_what_is_returned_is_described(name):
    docstring = inspect.getdoc(MEMBERS[name])
    returns_nothing = inspect.signature(MEMBERS[name]).return_annotation in (None, "None")
    assert docstring and (returns_nothing or described_names(section(docstring, "Returns")))
