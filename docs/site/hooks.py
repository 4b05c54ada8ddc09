"""Makes the site out of the repository's own pages, and adds an API reference.

The site mirrors the repository, so a link works both in a checkout and in the site. The README's table of
pages is the navigation.
"""

import posixpath
import re
from importlib import import_module
from pathlib import Path

from markdown import Extension, Markdown
from markdown.preprocessors import Preprocessor
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

import ldmtorch

ROOT = Path(__file__).parents[2]
SOURCES = ("*.md", "docs/**/*.md", "docs/pictures/*", "recipes/*/README.md", "recipes/*/*.png")
LINK = re.compile(r"(?<!!)\[([^\[\]]+)\]\((?!https?:|#)([^)#]+)[^)]*\)")
PACKAGES = sorted(
    path.stem for path in Path(ldmtorch.__file__).parent.glob("[a-z]*") if path.suffix != ".typed"
)


class Doctests(Extension, Preprocessor):
    """Shows a docstring's `>>>` lines as code. Markdown would take them for a quotation."""

    def extendMarkdown(self, md: Markdown) -> None:
        md.preprocessors.register(self, "doctests", 100)

    def run(self, lines: list[str]) -> list[str]:
        text = "\n".join(lines)
        if "```" in text:
            return lines
        return re.sub(r"^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", text, flags=re.MULTILINE).split("\n")


def on_config(config: MkDocsConfig) -> None:
    config.markdown_extensions.append(Doctests())
    pages = re.findall(r"^\| \[(.+?)\]\((\S+?\.md)\)", (ROOT / "README.md").read_text("utf-8"), re.MULTILINE)
    recipes = sorted(ROOT.glob("recipes/*/README.md"))
    config.nav = [
        {"Home": "README.md"},
        {"Manual": [{title: path} for title, path in pages]},
        {"Recipes": [path.relative_to(ROOT).as_posix() for path in recipes]},
        {"API reference": [{f"ldmtorch.{package}": f"api/{package}.md"} for package in PACKAGES]},
    ]


def on_files(files: Files, config: MkDocsConfig) -> None:
    for file in [file for file in files if file.src_dir == config.docs_dir]:
        files.remove(file)
    for pattern in SOURCES:
        for path in ROOT.glob(pattern):
            files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    for package in PACKAGES:
        files.append(File.generated(config, f"api/{package}.md", content=reference(package)))


def reference(package: str) -> str:
    """A page with the docstring of every public name of a package."""
    module = import_module(f"ldmtorch.{package}")
    entries = (f"::: {definition(module.__name__, name)}" for name in sorted(module.__all__))
    return "\n\n".join([f"# {module.__name__}", module.__doc__ or "", *entries])


def definition(package: str, name: str) -> str:
    """Where a public name is defined. A package that loads its names lazily does not say so in its source."""
    value = getattr(import_module(package), name)
    return f"{value.__module__}.{value.__name__}" if hasattr(value, "__qualname__") else f"{package}.{name}"


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Point a link to a recipe's folder at its page. A link to source, which has no page, becomes text."""

    def relink(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(page.file.src_uri), link[2]))
        if files.get_file_from_path(target) or not (ROOT / target).exists():
            return link[0]
        if files.get_file_from_path(f"{target}/README.md"):
            return f"[{link[1]}]({link[2].rstrip('/')}/README.md)"
        return link[1]

    return LINK.sub(relink, markdown)
