"""A mkdocs hook that writes the page of functions and classes from the public docstrings."""

import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any

from mkdocs.structure.files import File, Files

import otexact

_SECTION = re.compile(r"^(\w+)\n-{3,}\n", re.MULTILINE)
_ENTRY = re.compile(r"^(\S.*)\n?((?: .*\n?)*)", re.MULTILINE)
_LINE_LENGTH = 88


def _escaped(text: str) -> str:
    """Outside code, a star or a bracket is arithmetic rather than markup."""
    parts = text.split("`")
    parts[::2] = (re.sub(r"([*\[\]])", r"\\\1", part) for part in parts[::2])
    return "`".join(parts)


def _entries(section: str) -> Iterator[str]:
    for head, body in _ENTRY.findall(section):
        name, _, kind = head.partition(" : ")
        yield f"`{name}`" + (f" : *{_escaped(kind)}*" if kind else "")
        yield f":   {_escaped(' '.join(body.split()))}\n"


def _docstring(member: Any) -> Iterator[str]:
    summary, *sections = _SECTION.split(inspect.getdoc(member) or "")
    yield _escaped(summary)
    for title, section in zip(sections[::2], sections[1::2], strict=True):
        yield f"**{title}**\n"
        if title == "Examples":
            yield f"```pycon\n{section.strip()}\n```\n"
        elif title == "Returns" and " : " not in section.partition("\n")[0]:
            yield _escaped(section)
        else:
            yield from _entries(section)


def _signature(name: str, function: Any) -> str:
    signature = inspect.signature(function)
    own = (x for x in signature.parameters.values() if x.name != "self")
    bare = inspect.Signature([x.replace(annotation=x.empty) for x in own])
    lines = textwrap.fill(f"{name}{bare}", _LINE_LENGTH, subsequent_indent="    ")
    return f"```python\n{lines}\n```\n"


def _member(name: str, member: Any) -> Iterator[str]:
    yield f"### {name}\n"
    if not callable(member):
        yield f"`{name} = {member!r}`\n"
        return
    if inspect.isfunction(member) or "Parameters" in (member.__doc__ or ""):
        yield _signature(name, member)
    yield from _docstring(member)
    for own_name, own in vars(member).items() if inspect.isclass(member) else ():
        is_documented = inspect.isfunction(own) or isinstance(own, property)
        if is_documented and own.__doc__ and not own_name.startswith("_"):
            yield f"#### {name}.{own_name}\n"
            yield "" if isinstance(own, property) else _signature(own_name, own)
            yield from _docstring(own)


def _page() -> Iterator[str]:
    yield "# Functions and classes\n"
    for name in ("otexact", *(f"otexact.{part}" for part in otexact._SUBMODULES)):
        module = importlib.import_module(name)
        repeated = [x for x in module.__all__ if module is not otexact and x in otexact.__all__]
        yield f"## {name}\n"
        if repeated:
            yield f"It also has {', '.join(f'[`{x}`](#{x.lower()})' for x in repeated)}.\n"
        for member in module.__all__:
            if member not in repeated:
                yield from _member(member, getattr(module, member))


def on_files(files: Files, config: Any) -> Files:
    files.append(File.generated(config, "reference.md", content="\n".join(_page())))
    return files
