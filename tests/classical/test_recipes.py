import json
import runpy
from pathlib import Path

import pytest

RECIPES = Path(__file__).resolve().parents[2] / "recipes"


def run(recipe, *arguments):
    runpy.run_path(str(RECIPES / recipe / "run.py"))["main"]([str(argument) for argument in arguments])


@pytest.mark.slow
def test_shannon2013(small_corpus, tmp_path):
    run("shannon2013", small_corpus.root, tmp_path, "--utterances", 2, "--depth", 0, "--states", "--mdl")
    rows = [line.split("|")[1:-1] for line in (tmp_path / "table.md").read_text().splitlines()[2:]]
    standard, boosted = rows[:2]
    assert [row[0].strip() for row in rows] == ["S", "SB", "T", "A", "AM"]
    assert float(boosted[3]) > float(standard[3])
    assert boosted[5] == standard[5]
    assert json.loads((tmp_path / "sweeps.json").read_text())["depth"]["A"][0][0] == 0
    assert (tmp_path / "sweeps.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_singh2017_resumes_and_marks_what_was_not_run(small_corpus, tmp_path):
    run("singh2017", small_corpus.root, tmp_path, "--systems", "arhmm")
    written = (tmp_path / "arhmm" / "voice.safetensors").stat().st_mtime_ns
    run("singh2017", small_corpus.root, tmp_path, "--systems", "arhmm", "tied", "lstm", "--no-networks")
    assert (tmp_path / "arhmm" / "voice.safetensors").stat().st_mtime_ns == written
    results = json.loads((tmp_path / "results.json").read_text())
    assert list(results) == ["arhmm", "tied"]
    assert 3 < results["tied"]["mcd"] < 8
    assert set(results["arhmm"]["pesq"]) == {"natural", "generated"}
    assert "| LSTM (not run) |" in (tmp_path / "tables.md").read_text()


@pytest.mark.slow
def test_adaptation(small_corpus, tiny_run, tmp_path):
    run(
        "adaptation",
        small_corpus.root,
        tiny_run,
        "--out",
        tmp_path,
        "--utterances",
        2,
        "--split",
        "validation",
    )
    lines = (tmp_path / "table.md").read_text().splitlines()[2:]
    nothing, adapted = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
    assert (nothing[1:3], adapted[1:3]) == (["2", "from nothing"], ["2", "adapted"])
    assert float(adapted[3]) < float(nothing[3])
