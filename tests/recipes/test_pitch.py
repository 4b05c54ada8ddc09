import csv
import json
import runpy
from pathlib import Path

import pytest
import yaml

from ldmtorch.models import Script
from ldmtorch.training import fit
from tests import tiny

FOLDER = Path(__file__).parents[2] / "recipes" / "gaps"


@pytest.mark.slow
def test_a_config_gives_f0_the_layer_that_fills_its_gaps(tiny_run, tiny_corpus, tmp_path):
    streams = yaml.safe_load((FOLDER / "fujisaki.yaml").read_text())["model"]["init_args"]
    (tmp_path / "tiny.yaml").write_text(json.dumps(tiny.config(epochs=6, **streams)))
    run = fit(tmp_path / "tiny.yaml", tiny_corpus, tmp_path / "run")
    voice, corpus = run.voice(), run.corpus()
    utterance = corpus[corpus.splits["test"][0]]
    prediction = voice.model.predict(Script.of(utterance), voice.model.natural_durations(utterance))
    assert voice.pitch_distribution(prediction) is prediction.streams[1]
    assert abs(voice.model.layers[1].values()["damped2_timescale"].item() - 15) > 0.1

    runpy.run_path(str(FOLDER / "pitch.py"))["main"]([str(tiny_run), str(run.root), "--out", str(tmp_path)])
    with (tmp_path / "table.csv").open(encoding="utf-8-sig") as file:
        row = list(csv.DictReader(file))[2]
    assert float(row["50 ms"].split()[0]) < float(row["RMSE of the mean, Hz"].split()[0])
