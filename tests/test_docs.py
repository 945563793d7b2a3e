"""The examples and the code in the docs run, and the API page lists the public names."""

import importlib
import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import otexact

ROOT = Path(__file__).parent.parent
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text("utf-8")
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_on_a_page_runs(page):
    names = {"__name__": "docs"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(compile(block, page.name, "exec"), names)
    plt.close("all")


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    modules = [
        otexact,
        *(importlib.import_module(f"otexact.{name}") for name in otexact._SUBMODULES),
    ]
    assert [
        name for module in modules for name in module.__all__ if not re.search(rf"\b{name}\b", page)
    ] == []


def test_quickstart(capsys):
    runpy.run_path(str(ROOT / "examples" / "quickstart.py"))
    printed = capsys.readouterr().out
    assert "astronaut" in printed and "Certificate(ok=True" in printed


# All but the one that downloads a model.
EXAMPLES = """
    adapt_domain balanced_clusters barycenter classify_digits classify_documents colour_transfer
    fit_cloud flow_matching growth match_shapes morph
"""


@pytest.mark.parametrize("name", EXAMPLES.split())
def test_an_example_draws_its_picture(name, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    monkeypatch.setattr(sys, "argv", [name, "--small", "--output", str(tmp_path / "picture.png")])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    plt.close("all")
    assert plt.imread(tmp_path / "picture.png").std() > 0.02


def test_the_reference_names_each_function_that_is_wrapped_at_run_time(package):
    """mkdocstrings reads the sources, and would leave those out."""
    page = (ROOT / "docs" / "reference.md").read_text("utf-8")
    source = (package / "pot" / "solvers.py").read_text("utf-8")
    wrapped = re.findall(r"^([a-z]\w+) = ", source, re.MULTILINE)
    assert sorted(wrapped) == sorted(
        re.findall(r"^::: otexact\.api\.\w+\.(\w+)", page, re.MULTILINE)
    )
