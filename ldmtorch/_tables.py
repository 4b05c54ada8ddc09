"""The one way to write a table of results: as Markdown, CSV and LaTeX. Text stays text in each."""

import csv
import io
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

from ldmtorch._files import StrPath, write_text

_MARKDOWN_MARKS = re.compile(r"[\\`*\[\]<|~$]|&(?=#?\w+;)|(?<![^\W_])_|_(?![^\W_])")
_ENTITIES = {"<": "&lt;", "&": "&amp;", "~": "&#126;", "$": "&#36;"}  # Not every parser lets a backslash do.
_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{mark: f"{{{mark}}}" for mark in "[*"},  # At the start of a row, they would belong to the `\\` above.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "±": r"$\pm$",
}
_PLAIN_NUMBER = re.compile(r"[-+]?[\d.]*")


class Code(str):
    """The name of a run, a config or an option, which is set as code."""


class Cell(NamedTuple):
    """A number, its format, and perhaps the ends of its interval or range. The `best` is set in bold."""

    value: float | None
    spec: str = ".2f"
    low: float | None = None
    high: float | None = None
    best: bool = False

    def texts(self, grouped: bool = True) -> list[str]:
        """The value and its ends, as far as they are known."""
        spec = self.spec if grouped else self.spec.replace(",", "")
        known = [
            format(x, spec) for x in (self.value, self.low, self.high) if x is not None and not math.isnan(x)
        ]
        return [] if self.value is None or math.isnan(self.value) else known[: 3 if len(known) == 3 else 1]


def _typed(cell: Any) -> Cell | str:
    if cell is None or isinstance(cell, Real):
        return Cell(cell, ",d" if isinstance(cell, Integral) else ".2f")  # type: ignore[arg-type]
    if isinstance(cell, Cell):
        return cell
    line = " ".join(str(cell).split())
    return Code(line) if isinstance(cell, Code) else line


def _markdown(cell: Cell | str) -> str:
    if isinstance(cell, Code):
        fence = "`" * (1 + max(map(len, re.findall("`+", cell)), default=0))
        space = " " * (len(fence) > 1)
        return fence + space + cell.replace("|", "\\|") + space + fence
    if isinstance(cell, str):
        return _MARKDOWN_MARKS.sub(lambda mark: _ENTITIES.get(mark[0], f"\\{mark[0]}"), cell)
    value, *ends = cell.texts() or ["-"]
    return (f"**{value}**" if cell.best else value) + (f" ({' to '.join(ends)})" if ends else "")


def _latex(cell: Cell | str) -> str:
    if isinstance(cell, str):
        text = re.sub("-(?=-)", "-{}", "".join(_LATEX.get(mark, mark) for mark in cell))
        return f"\\texttt{{{text}}}" if isinstance(cell, Code) else text
    value, *ends = (re.sub("^-", "$-$", text.replace("%", r"\%")) for text in cell.texts() or ["{--}"])
    return (f"\\textbf{{{value}}}" if cell.best else value) + (f" ({' to '.join(ends)})" if ends else "")


def _csv(cell: Cell | str) -> list[str]:
    if isinstance(cell, Cell):
        return cell.texts(grouped=False)
    return [as_spreadsheet_text(cell)]


def as_spreadsheet_text(cell: str) -> str:
    """With an apostrophe before what a spreadsheet would run as a formula, trimmed or not."""
    is_formula = cell.lstrip().startswith(tuple("=+-@")) and not _PLAIN_NUMBER.fullmatch(cell)
    return f"'{cell}" if is_formula else cell


@dataclass
class Table:
    """Rows of text, `Code`, numbers, `Cell`s and None, which is a score that is missing.

    >>> rows = [[Code("a_b"), Cell(4.5, ".1f", 4.31, 4.68)], ["c|d", None]]
    >>> print(Table(["system", "MCD"], rows).markdown())
    | system | MCD |
    |---|---|
    | `a_b` | 4.5 (4.3 to 4.7) |
    | c\\|d | - |
    """

    header: list[str]
    rows: list[list[Any]] = field(default_factory=list)
    title: str = ""

    def _lines(self) -> list[list[Cell | str]]:
        if longer := [row for row in self.rows if len(row) > len(self.header)]:
            raise ValueError(f"a row has {len(longer[0])} cells, and the header {len(self.header)}")
        return [
            [*map(_typed, row), *[""] * (len(self.header) - len(row))] for row in (self.header, *self.rows)
        ]

    def markdown(self) -> str:
        """A pipe table, under its title."""
        head, *body = (f"| {' | '.join(map(_markdown, line))} |" for line in self._lines())
        title = [f"### {_markdown(_typed(self.title))}", ""] if self.title else []
        return "\n".join([*title, head, "|---" * len(self.header) + "|", *body])

    def csv(self) -> str:
        """One value in each field: a column with intervals is followed by `NAME low` and `NAME high`."""
        head, *body = ([_csv(cell) for cell in line] for line in self._lines())
        widths = [max(map(len, column)) for column in zip(head, *body, strict=True)]
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        names = ([name, f"{name} low", f"{name} high"] for (name,) in head)
        for line in (names, *body):
            writer.writerow(
                part
                for parts, width in zip(line, widths, strict=True)
                for part in [*parts, "", "", ""][:width]
            )
        return text.getvalue()

    def latex(self) -> str:
        """A `tabular` with the rules of the booktabs package."""
        lines = self._lines()
        numeric = [any(isinstance(cell, Cell) for cell in column) for column in zip(*lines, strict=True)]
        head, *body = (" & ".join(map(_latex, line)) + r" \\" for line in lines)
        title = [f"% {_typed(self.title)}"] if self.title else []
        begin = f"\\begin{{tabular}}{{{''.join('lr'[each] for each in numeric)}}}"
        return "\n".join(
            [*title, begin, r"\toprule", head, r"\midrule", *body, r"\bottomrule", r"\end{tabular}"]
        )


def write_tables(stem: StrPath, tables: Iterable[Table]) -> str:
    """Write `stem.md` and `stem.tex`, and `stem.csv`, `stem-2.csv` and so on. Returns the Markdown."""
    tables, stem = list(tables), Path(stem)
    markdown = "\n\n".join(table.markdown() for table in tables) + "\n"
    write_text(f"{stem}.md", markdown)
    write_text(
        f"{stem}.tex", "\n\n".join(["% needs \\usepackage{booktabs}", *map(Table.latex, tables)]) + "\n"
    )
    for number, table in enumerate(tables, 1):
        text = table.csv()
        # Without the mark, Excel reads UTF-8 as its own code page.
        write_text(f"{stem}{f'-{number}' * (number > 1)}.csv", text if text.isascii() else f"\ufeff{text}")
    return markdown
