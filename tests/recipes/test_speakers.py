import json
import runpy
from pathlib import Path

import numpy as np
import pytest

from ldmtorch.errors import InputError
from ldmtorch.speech import Corpus, VocoderSettings
from tests import tiny
from tests.speech.signals import label_text

RECIPE = runpy.run_path(str(Path(__file__).parents[2] / "recipes" / "speakers" / "run.py"))


def test_a_tone_peaks_in_the_mel_channel_that_is_centred_on_it():
    hertz = 700 * ((1 + 8000 / 700) ** (30 / 81) - 1)
    mel = RECIPE["log_mel"](np.sin(2 * np.pi * hertz * np.arange(8000) / 16000), VocoderSettings())
    assert mel.shape == (101, 80) and mel[50].argmax() == 29


def test_held_out_sentences_may_not_be_trained_on(duet_corpus):
    with pytest.raises(InputError, match="2 held-out sentences are in the training split too"):
        RECIPE["check_apart"](Corpus(duet_corpus))


@pytest.mark.slow
def test_both_tables_come_from_their_runs(tmp_path, capsys):
    files, out = tiny.write_duet(tmp_path / "files"), tmp_path / "out"
    for path in files.glob("labels/*/*.lab"):
        path.write_text(label_text(("sil", "aeio"[int(path.stem[1])], "b", "sil")))
    corpus = tiny.prepare_duet(files, tmp_path / "both", streams=None)
    (tmp_path / "c.yaml").write_text(json.dumps(tiny.config()))
    options = {"corpus": corpus.root, "audio": files / "wav", "out": out, "config": tmp_path / "c.yaml"}
    RECIPE["main"](
        [*(f"--{k}={v}" for k, v in options.items()), "--scarce=low", "--minutes=0.001", "--epochs=1"]
    )
    printed = capsys.readouterr().out
    assert Corpus(out / "corpora/both_few").splits["train"] == ["high_u0", "low_u0", "high_u1"]
    own, joint = (RECIPE["metrics"](out / "runs" / name) for name in ("low_few", "both_few"))
    mcds = own["mcd"], joint["speakers"]["low"]["mcd"]
    assert f"| {mcds[0]:.3f} | {mcds[1]:.3f} | {mcds[1] - mcds[0]:+.3f} " in printed
    assert (
        f"`mel_plain` | {RECIPE['metrics'](out / 'runs/mel_plain')['streams']['mel']['rmse']:.4f}" in printed
    )
