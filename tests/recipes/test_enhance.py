import runpy
from functools import partial
from pathlib import Path

import pytest

from ldmtorch import speech

RECIPE = Path(__file__).parents[2] / "recipes" / "enhance" / "run.py"


@pytest.mark.slow
def test_the_table_has_a_row_for_each_way_of_speaking(tiny_run, recordings, tmp_path, monkeypatch):
    monkeypatch.setattr(speech, "evaluate", partial(speech.evaluate, recognizer=lambda wave: "nothing"))
    arguments = [tiny_run, "--text", recordings / "txt.done.data", "--out", tmp_path, "--sentences", 1]
    runpy.run_path(str(RECIPE))["main"](list(map(str, arguments)))
    rows = [row.split("|")[1:-1] for row in (tmp_path / "table.md").read_text().splitlines()[2:]]
    assert [row[0].split()[-1].strip("`") for row in rows] == [
        "recording",
        "mean",
        "gv_postfilter",
        "enhance",
    ]
    assert all(1 <= float(row[1].split()[0]) <= 5 for row in rows)
    assert abs(float(rows[-1][3])) < 1.5 and float(rows[-1][4]) < 1 and " of " in rows[-1][2]
    assert (tmp_path / "hybrid.png").is_file()
