"""Cutting a table's text into rows of cells, at one separator."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

SEPARATORS = "|\t;,: "
"""In order of preference. All but the first two occur in sentences as well."""

_NAME_AND_REST = re.compile(r'("[^"]+"|.{1,200}?\.(?i:wav|flac|mp3)(?= )|\S+)\s*(.*)')
_ONE_CELL = re.compile(r'\s*"((?:[^"]|"")*+)"[\s,;]*')
_NUMBERED_NAME = re.compile(r"[^\s|,;]*\d[^\s|,;]*")
_MOST_LINES_IN_A_CELL, _MOST_CELLS = 50, 1000


class Row(NamedTuple):
    """Cells, with any spaces around them, and the number of the line on which they start.

    A row that is `quoted` was written by a program, so each of its separators ends a cell.
    """

    line: int
    cells: list[str]
    quoted: bool = False


def shape(name: str) -> str:
    """A name without its numbers. The names in a corpus have few shapes."""
    return re.sub(r"\d+", "0", name.strip(' "'))


def _unquote(cell: str) -> str:
    quoted = re.fullmatch(r' *"((?:[^"]|"")*+)" *', cell)
    return quoted[1].replace('""', '"') if quoted else cell


def _as_csv(text: str, separator: str) -> list[str] | None:
    """The cells, if the quotes are as a spreadsheet writes them, apart from spaces outside them."""
    mark = re.escape(separator)
    text = re.sub(rf'(^|{mark})( *+)"((?:[^"]|"")*+") *+(?={mark}|$)', r'\1"\2\3', text)
    try:
        return next(csv.reader([text], delimiter=separator, strict=True))
    except csv.Error:
        return None


def _starts_a_row(line: str, above: str, separator: str) -> bool:
    name, other = shape(line.partition(separator)[0]), shape(above.partition(separator)[0])
    return separator in line and (separator in "|\t" or (name == other and "0" in name))


def _unwrapped(line: str, separator: str) -> str:
    """A row without the quotes that a spreadsheet puts around it when it has read all of it into one cell."""
    if not (whole := _ONE_CELL.fullmatch(line)):
        return line
    row = whole[1].replace('""', '"')
    name, cut, _ = row.partition(separator)
    # At the other separators, a sentence in quotes would be cut too.
    return row if cut and (separator in "|\t" or _NUMBERED_NAME.fullmatch(name)) else line


def _record(lines: Sequence[str], start: int, separator: str) -> tuple[list[str], int]:
    """The cells that start on a line, and the lines that they take.

    A quote that does not enclose a cell is part of the text. LJSpeech has many, and they need not balance.
    """
    line = text = _unwrapped(lines[start], separator)
    if separator == " ":
        match = _NAME_AND_REST.fullmatch(line.strip())
        return [_unquote(cell) for cell in match.groups() if cell] if match else [line], 1
    if '"' not in line:
        return line.split(separator, _MOST_CELLS), 1
    if (cells := _as_csv(line, separator)) is not None:
        return cells, 1
    if line.count('"') % 2:
        for count, more in enumerate(lines[start + 1 : start + _MOST_LINES_IN_A_CELL], 2):
            # Up to its closing quote, a further line of a cell does not look like a row.
            if _starts_a_row(more.partition('"')[0], line, separator):
                break
            text += "\n" + more
            if more.count('"') % 2:
                if (cells := _as_csv(text, separator)) is not None:
                    return cells, count
                break
    return [_unquote(cell) for cell in line.split(separator, _MOST_CELLS)], 1


def _is_comment(line: str, separator: str) -> bool:
    line = line.lstrip()
    return line.startswith(("#", "sep=", "```")) or (
        line.startswith(";") and (separator != ";" or line.count(";") < 2)
    )


def split_rows(lines: Sequence[str], separator: str) -> Iterator[Row]:
    """The rows that are neither empty nor comments."""
    start = 0
    while start < len(lines):
        count = 1
        if lines[start].strip(' \t|,;"') and not _is_comment(lines[start], separator):
            cells, count = _record(lines, start, separator)
            yield Row(start + 1, cells, f'{separator}"' in _unwrapped(lines[start], separator))
        start += count


def rejoin_sentences(rows: list[Row], separator: str, width: int | None) -> list[Row]:
    """Undo the cuts at commas, semicolons or colons that are part of a sentence which has no quotes.

    Args:
        width: the columns of the header, if there is one.
    """
    if separator not in ";,:":
        return rows
    spaced = is_spaced(rows)

    def mended(cells: list[str]) -> list[str]:
        joined = cells[:2]
        for cell in cells[2:]:
            if cell.startswith(" ") and cell.strip():
                joined[-1] += separator + cell
            else:
                joined.append(cell)
        return joined

    if not spaced:
        rows = [
            row if row.quoted or width == len(row.cells) else Row(row.line, mended(row.cells)) for row in rows
        ]
    widths = Counter(len(row.cells) for row in rows if len(row.cells) > 1)
    if width is None and spaced and (len(widths) > 1 or len(rows) == 1):
        # Nothing tells a cut from a comma. A last cell that repeats, as a speaker does, is not text.
        repeats = 2 not in widths and 2 * len({row.cells[-1] for row in rows}) <= len(rows)
        return [_joined(row, separator, keep_last=repeats) for row in rows]
    if (width or max(sorted(widths), key=widths.__getitem__, default=2)) == 2:
        return [_joined(row, separator) for row in rows]
    return rows


def _joined(row: Row, separator: str, keep_last: bool = False) -> Row:
    if len(row.cells) < 3 or row.quoted:
        return row
    name, *text = row.cells[:-1] if keep_last else row.cells
    return Row(row.line, [name, separator.join(text).rstrip(separator), *row.cells[-1:] * keep_last])


def is_spaced(rows: Sequence[Row]) -> bool:
    """Whether a space follows the first separator of most rows."""
    return 2 * sum(len(row.cells) > 1 and row.cells[1].startswith(" ") for row in rows) > len(rows)
