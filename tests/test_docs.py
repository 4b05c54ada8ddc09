"""Runs every `python` and `console` block of the manual, page by page, and follows every link.

A block whose first line is `# NAME.py` or `# NAME.yaml` is saved as that file instead.
"""

import importlib
import re
import runpy
import shlex
import shutil
import sys
import types
from pathlib import Path

import pytest

from ldmtorch.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^```(python|console|yaml)\n(.*?)^```", re.DOTALL | re.MULTILINE)
SLOW = {"export.md"}
EXAMPLES = [
    pytest.param(page, id=page.name, marks=[pytest.mark.slow] if page.name in SLOW else [])
    for page in PAGES
    if BLOCK.search(page.read_text())
]


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples_run(page, recordings, tiny_corpus, tiny_run, tmp_path, monkeypatch):
    text = page.read_text()
    for source, name in ((recordings, "recordings"), (tiny_corpus, "corpus"), (tiny_run, "runs/hybrid")):
        shutil.copytree(source, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    module = types.ModuleType("example")  # a config can then name the classes that a page defines
    monkeypatch.setitem(sys.modules, "example", module)
    for language, code in BLOCK.findall(text):
        if file := re.match(r"# (\w+\.(?:py|yaml))\n", code):
            (tmp_path / file[1]).write_text(code)
            importlib.invalidate_caches()
        elif language == "python":
            exec(compile(code, str(page), "exec"), vars(module))
        elif language == "console":
            for command in re.findall(r"^\$ ldmtorch (.*)", code.replace("\\\n", " "), re.MULTILINE):
                assert main(shlex.split(command, comments=True)) == 0, command


@pytest.mark.parametrize("page", [*PAGES, *sorted(ROOT.glob("recipes/*/README.md"))], ids=str)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)
    links = re.findall(r"\]\((?!https?:)([^)#]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"]({page.relative_to(ROOT).as_posix()})" not in readme] == []


def first_table(page, heading):
    """The rows of the first table with that heading in it, by system: each a dict from heading to cell."""
    table = next(block for block in page.read_text().split("\n\n") if f"| {heading} |" in block)
    header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines())
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


def test_the_readmes_figures_are_those_of_the_results():
    readme, results = (first_table(ROOT / page, "MCD (dB)") for page in ("README.md", "docs/results.md"))
    assert "`hybrid_ldm`" in readme
    for system, row in readme.items():
        assert row == {heading: results[system][heading].split(" (")[0] for heading in row}


def test_the_results_have_the_columns_that_the_recipe_writes():
    write = runpy.run_path(str(ROOT / "recipes" / "arctic" / "run.py"))["scores_table"]
    assert write({}, {}).markdown() in (ROOT / "docs" / "results.md").read_text()
