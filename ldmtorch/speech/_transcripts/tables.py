"""A table of transcripts. Its separator, titles, header and columns are worked out from the whole file."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ldmtorch.speech._labels.names import has_suffix
from ldmtorch.speech._parallel import spread
from ldmtorch.speech._transcripts import columns
from ldmtorch.speech._transcripts.rows import SEPARATORS, Row, is_spaced, rejoin_sentences, shape, split_rows

_MOST_TITLES = 20
_SAMPLE = 300
MOST_COLUMNS = 100


class Line(NamedTuple):
    """One row: a name as it was written, and its text. A row that cannot be read has a `problem`."""

    number: int
    name: str
    text: str
    problem: str = ""
    speaker: str = ""


@dataclass
class Table:
    """One way to read a file: its rows below any titles and header, and the column of names."""

    separator: str
    rows: list[Row]
    headings: list[str]
    name: int

    def cell(self, row: Row, index: int) -> str:
        return row.cells[index].strip() if index < len(row.cells) else ""

    def sample(self) -> list[list[str]]:
        """Each column's cells in some of the rows."""
        rows = spread(self.rows, _SAMPLE)
        width = min(max([2, len(self.headings), *(len(row.cells) for row in rows)]), MOST_COLUMNS)
        return [[self.cell(row, index) for row in rows] for index in range(width)]

    def lines(self, texts: Sequence[int]) -> Iterator[Line]:
        """The rows, each with the first of the columns `texts` that it fills."""
        widths = Counter(len(row.cells) for row in self.rows)
        usual = len(self.headings) or max(sorted(widths), key=widths.__getitem__)
        who = columns.speaker_columns(self.headings)
        who = [index for index in who if len({self.cell(row, index) for row in self.rows}) > 1] or who[:1]
        for row in self.rows:
            name, problem = self.cell(row, self.name), ""
            if len(row.cells) < 2:
                problem = f"expected a name, {self.separator!r} and the text, got {row.cells[0][:60]!r}"
            elif any(cell.strip() for cell in row.cells[max(usual, max(texts) + 1) :]):
                problem = f"has {len(row.cells)} columns, where the table has {usual}; put the text in quotes"
            text = next(filter(None, (self.cell(row, index) for index in texts)), "")
            speaker = "_".join(filter(None, (self.cell(row, index) for index in who)))
            yield Line(row.line, name, text, problem, speaker)

    def describe(self, texts: Sequence[int]) -> str:
        """Which column was taken, for a summary."""
        heading = self.headings[texts[0]] if texts[0] < len(self.headings) else ""
        return f"column {texts[0] + 1}" + f" ({heading!r})" * bool(heading)


def _without_titles(table: Table, is_recording: Callable[[str], bool]) -> Table:
    """Take off the leading rows that name no recording and look like a title, or like unknown headings."""
    for _ in range(_MOST_TITLES):
        first, *rest = table.rows[: _SAMPLE + 1]
        name = table.cell(first, table.name)
        others = [table.cell(row, table.name) for row in rest if len(row.cells) > 1]
        shapes = {shape(other) for other in others}
        if not others or is_recording(name) or has_suffix(name):
            break
        if any(shape(part) in shapes for part in (name, *re.split(r"[\s|,;:]", name)[:1]) if part):
            break
        cells = [cell.strip() for cell in first.cells]
        numbered = columns.most(others, lambda other: re.search(r"\d", other) or has_suffix(other))
        unlike = columns.most(others, is_recording) or (numbered and not re.search(r"\d", name))
        if sum(map(bool, cells)) > 1 and unlike and all(map(columns.could_be_heading, cells)):
            table.headings = cells if table.separator == " " or len(cells) >= len(rest[0].cells) else []
        elif sum(map(bool, cells)) > 1 and not (" " in name and not any(" " in other for other in others)):
            break
        elif len(cells) > 1 and name and " " not in name and not unlike:
            break  # a name whose text is missing
        table.rows = table.rows[1:]
    return table


def _read(lines: Sequence[str], separator: str, is_recording: Callable[[str], bool]) -> Table | None:
    rows = list(split_rows(lines, separator))
    headings: list[str] = []
    for index, row in enumerate(rows[:_MOST_TITLES]):
        if columns.is_known_header(row.cells) and not any(is_recording(cell) for cell in row.cells):
            headings = [cell.strip() for cell in row.cells]
            # Files that were joined end to end repeat the header.
            rows = [each for each in rows[index + 1 :] if each.cells != row.cells]
            break
    if not rows:
        return None
    last = rows[-1].cells[0].strip()
    if len(rows) > 1 and last.lower() in ("total", "sum") and not is_recording(last):
        rows.pop()
    text_first = len(headings) == 2 and columns.name_column([[], []], headings, is_recording) == 1
    table = Table(
        separator,
        rows if text_first else rejoin_sentences(rows, separator, len(headings) or None),
        headings,
        0,
    )
    if separator != " ":
        table.name = columns.name_column(table.sample(), headings, is_recording)
    table = table if headings else _without_titles(table, is_recording)
    if table.headings and len(table.rows) > 1:
        name = table.cell(table.rows[0], table.name)
        if columns.could_be_units(table.rows[0].cells) and not (name and is_recording(name)):
            table.rows = table.rows[1:]
    return table


def _fit(table: Table, is_recording: Callable[[str], bool]) -> tuple[int, float]:
    """How many recordings a reading names, and how much its names look like names."""
    rows = spread(table.rows, _SAMPLE)
    sure = table.separator in "|\t" or (table.separator in ",;" and not is_spaced(rows))

    def likeness(name: str) -> float:
        if re.search(r"[|\t]|[,;](?! )|[,;]$", name) or not name:
            return 0
        if has_suffix(name):
            return 1
        if re.search(r":(?![\\/])", name):
            return 0.3
        if " " not in name:
            return 1
        return 1 if sure and (table.separator in "|\t" or not re.match(r"\S*\d", name)) else 0.6

    names = {table.cell(row, table.name) for row in rows if len(row.cells) > 1}
    headed = columns.is_known_header(table.headings)
    return round(10 * sum(map(is_recording, names)) / len(rows)), headed + sum(map(likeness, names)) / len(
        rows
    )


def read_table(lines: Sequence[str], is_recording: Callable[[str], bool]) -> Table | None:
    """The most plausible reading of a file's lines, or None if they hold no rows."""
    stated = re.fullmatch(r"sep=(.)\W*", lines[0]) if lines else None
    separators = stated[1] if stated else [each for each in SEPARATORS if any(each in line for line in lines)]
    # Of a long file, stretches from all over are enough to choose by. They keep the lines of a cell together.
    starts = spread(range(0, len(lines), _SAMPLE), 5)
    some = [line for start in starts for line in lines[start : start + _SAMPLE]]
    tables = (_read(some, separator, is_recording) for separator in separators or "|")
    best = max(filter(None, tables), key=lambda table: _fit(table, is_recording), default=None)
    return best if len(some) == len(lines) else _read(lines, best.separator if best else "|", is_recording)
