import json
import runpy
from pathlib import Path

import pytest

from ldmtorch import speech
from tests import tiny

RECIPE = Path(__file__).parents[2] / "recipes" / "language" / "run.py"


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ldmtorch.errors.InputWarning")
def test_every_system_gets_a_row(recordings, tmp_path, monkeypatch):
    monkeypatch.setattr("ldmtorch.speech._metrics.evaluate.load_recognizer", lambda *_: lambda wave: "")
    (tmp_path / "tiny.yaml").write_text(json.dumps(tiny.config(epochs=1)))
    flags = {"audio": recordings / "wav", "text": recordings / "txt.done.data", "language": "en-us"}
    flags |= {"config": tmp_path / "tiny.yaml", "held-out": 1, "out": tmp_path, "init-from": tmp_path / "run"}
    runpy.run_path(str(RECIPE))["main"]([*(f"--{key}={value}" for key, value in flags.items()), "--letters"])
    rows = [line.split(" | ") for line in (tmp_path / "table.md").read_text().splitlines()[2:]]
    assert len(rows) == 6 and {row[3] for row in rows} == {"100.0"}
    wave, rate = speech.read_audio(next((tmp_path / "audio" / "espeak").iterdir()))
    assert 1 < len(wave) / rate < 6 and wave.std() > 0.01
