import csv
import io
import re
from html import unescape

import markdown
import numpy as np
import pytest

from ldmtorch._tables import Cell, Code, Table, write_tables

AWKWARD = [
    "a|b",
    "*x* _y_ a_b",
    "<b>&amp;",
    "[link](x)",
    "`tick`",
    "back\\slash",
    "50% #1 {x}",
    'caf\xe9, "q"',
]


@pytest.mark.parametrize("kind", [str, Code])
def test_text_comes_back_from_markdown_as_it_was(kind):
    names = [name for name in AWKWARD if kind is str or "|" not in name]  # Parsers differ on bars in code.
    page = markdown.markdown(
        Table(["name", "n"], [[kind(n), 1] for n in names]).markdown(), extensions=["tables"]
    )
    cells = re.findall("<td>(?:<code>)?(.*?)(?:</code>)?</td>", page)
    assert [unescape(cell) for cell in cells[::2]] == names


def test_csv_holds_plain_numbers_and_no_formula():
    rows = [["=1+1", Cell(-0.5, "+.1f", -0.9, 0.1), np.int64(1234567)], ["@a\nb", None, float("nan")], ["-3"]]
    assert list(csv.reader(io.StringIO(Table(["run", "gain", "size"], rows).csv()))) == [
        ["run", "gain", "gain low", "gain high", "size"],
        ["'=1+1", "-0.5", "-0.9", "+0.1", "1234567"],
        ["'@a b", "", "", "", ""],
        ["-3", "", "", "", ""],
    ]


def test_latex_escapes_text_and_sets_numbers():
    rows = [[Code("[a]_b--c"), Cell(-1.5, ".1f", best=True)], ["\\input{x} & 5%", None]]
    lines = Table(["run", "error (%)"], rows).latex().splitlines()
    assert lines[0] == r"\begin{tabular}{lr}" and lines[2] == r"run & error (\%) \\"
    assert lines[4:6] == [
        r"\texttt{{[}a]\_b-{}-c} & \textbf{$-$1.5} \\",
        r"\textbackslash{}input\{x\} \& 5\% & {--} \\",
    ]


def test_each_table_gets_a_csv_of_its_own(tmp_path):
    text = write_tables(tmp_path / "v1.2", [Table(["a"], [[1]], "First"), Table(["b"], [["\u7530"]])])
    assert text == (tmp_path / "v1.2.md").read_text("utf-8") and text.startswith("### First\n\n| a |")
    assert (tmp_path / "v1.2-2.csv").read_bytes().decode("utf-8-sig") == "b\n\u7530\n"
    assert (tmp_path / "v1.2.tex").read_text("utf-8").count(r"\end{tabular}") == 2
