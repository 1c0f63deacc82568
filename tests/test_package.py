"""The docs run, the examples in docstrings hold, and imports point one way."""

import ast
import doctest
import graphlib
import importlib
import re
import shutil
from pathlib import Path

import pytest

import koopjax as kj

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SOURCES = sorted((ROOT / "koopjax").rglob("*.py"))
LAYERS = [
    "_cli",
    "plot",
    "petab",
    "_fitting",
    "_eigenfunctions",
    "_solving",
    "_maps",
    "_galerkin",
    "_ode",
    "_problem",
    "_polynomials",
]


def code_in(page):
    return "".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


@pytest.mark.parametrize("page", list(filter(code_in, PAGES)), ids=lambda page: page.name)
def test_the_code_in_a_page_runs(page, tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    if page.name == "petab.md":  # It reads a published problem.
        folder = request.getfixturevalue("data") / "petab/collection/Boehm_JProteomeRes2014"
        shutil.copytree(folder, folder.name, copy_function=shutil.copyfile)
    exec(compile(code_in(page), page.name, "exec"), {"__name__": "page"})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_links_to_files_and_headings_that_exist(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / (name or page.name)
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_table_of_results_is_empty(page):
    assert "-->\n<!-- end of table" not in page.read_text("utf-8")


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in kj.__all__ if not re.search(rf"`{name}\b", text)] == []


@pytest.mark.parametrize(
    "path", [p for p in SOURCES if ">>>" in p.read_text("utf-8")], ids=lambda p: p.stem
)
def test_the_examples_in_docstrings_hold(path):
    name = ".".join(path.relative_to(ROOT).with_suffix("").parts)
    result = doctest.testmod(importlib.import_module(name))
    assert result.attempted and not result.failed


def test_imports_point_down_the_layers():
    def layer(name):
        return LAYERS.index(name) if name in LAYERS else len(LAYERS)

    upward = []
    for path in SOURCES:
        part = path.relative_to(ROOT / "koopjax").with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("koopjax"):
                targets = {f"{node.module}.{alias.name}".split(".")[1] for alias in node.names}
                upward += [(path.name, t) for t in targets if layer(t) < layer(part)]
                upward += [(path.name, t) for t in targets if (part, t) == ("_galerkin", "_ode")]
    assert [pair for pair in upward if not pair[0].startswith("__")] == []


def test_no_modules_import_each_other_in_a_cycle():
    modules = {".".join(path.relative_to(ROOT).with_suffix("").parts): path for path in SOURCES}
    modules = {name.removesuffix(".__init__"): path for name, path in modules.items()}
    imports = graphlib.TopologicalSorter()
    for name, path in modules.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                names = [f"{node.module}.{alias.name}" for alias in node.names]
                imports.add(name, *(full if full in modules else node.module for full in names))
    imports.prepare()  # It raises an error that lists the cycle.


@pytest.mark.quick
def test_importing_changes_no_setting_and_loads_nothing_heavy(python):
    script = """
        import sys, jax, koopjax
        heavy = "matplotlib", "optax", "libsbml", "yaml"
        print(jax.config.jax_enable_x64, *(name in sys.modules for name in heavy))
    """
    assert python(script, JAX_ENABLE_X64="0").split() == ["False"] * 5
