"""What earlier releases stored must open. Never regenerate `stored/`: add a folder for each new format."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from ldmtorch import Voice
from ldmtorch.cli import main
from ldmtorch.errors import InputError
from ldmtorch.training import Run
from ldmtorch.voice import ExportedVoice

TESTS = Path(__file__).parent
RUNS = sorted(path.parent.relative_to(TESTS) for path in TESTS.glob("stored/*/*/run.json"))


@pytest.fixture
def stored(tmp_path):
    for folder in ("stored", "speech/corpus_format_1"):
        shutil.copytree(TESTS / folder, tmp_path / folder)
    return tmp_path


def test_each_kind_of_model_has_an_example():
    assert {Voice.load(TESTS / run).model.kind for run in RUNS} == {"neural", "clustered"}


@pytest.mark.parametrize("name", RUNS, ids=str)
def test_a_stored_voice_says_what_it_said(name):
    run = Run(TESTS / name)
    generated = Voice.load(run.root / "voice.safetensors").generate(run.corpus()["u0"].labels)
    np.testing.assert_allclose(generated.to_matrix(), np.load(run.root / "expected.npy"), atol=1e-3)
    assert run.finished and run.history()[0]["epoch"] == 1


@pytest.mark.parametrize("name", RUNS, ids=str)
def test_a_stored_checkpoint_resumes(name, stored):
    run = Run(stored / name)
    (run.root / "voice.safetensors").unlink()
    assert main(["fit", "--out", str(run.root), "--resume"]) == 0
    generated = run.voice().generate(run.corpus()["u0"].labels)
    np.testing.assert_allclose(generated.to_matrix(), np.load(run.root / "expected.npy"), atol=1e-3)


def test_a_newer_run_is_refused(stored):
    header = stored / RUNS[0] / "run.json"
    header.write_text(json.dumps(json.loads(header.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match=r"run.json: this run has format version 99.*upgrade"):
        Run(header.parent)


def test_stored_speakers_and_streams_say_what_they_said(stored):
    duet = stored / "stored/format_2/duet"
    run, expected = Run(duet / "run"), np.load(duet / "expected.npz")
    corpus = run.corpus()
    assert corpus.speakers == ("high", "low") and np.isnan(corpus["high_u0"].streams["ema"]).any()
    voices = [(run.voice(), 1e-3), (ExportedVoice.load(duet / "voice.onnx"), 0.05)]
    (run.root / "voice.safetensors").unlink()
    assert main(["fit", "--out", str(run.root), "--resume"]) == 0
    labels = corpus["low_u0"].labels
    for voice, tolerance in [*voices, (run.voice(), 1e-3)]:
        for speaker in corpus.speakers:
            features, streams = (
                voice.generate(labels, speaker=speaker),
                voice.generate_streams(labels, speaker=speaker),
            )
            np.testing.assert_allclose(features.to_matrix()[::4], expected[speaker], atol=tolerance)
            np.testing.assert_allclose(streams["ema"], expected[f"{speaker}_ema"], atol=tolerance)
