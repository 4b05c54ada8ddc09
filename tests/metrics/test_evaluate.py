import json
import sys

import numpy as np
import pytest
import soundfile
from scipy import signal

from ldmtorch.cli import main
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech import (
    VocoderSettings,
    analyze,
    evaluate,
    vocode,
    write_audio,
)
from ldmtorch.speech._signal.audio import resample
from tests.metrics.signals import noisy
from tests.speech.signals import sentence, vowel


def test_folders_go_on_past_files_that_pesq_cannot_score(tmp_path, speech):
    pairs = {
        "good": (speech, noisy(speech)),
        "short": (vowel(0.2), vowel(0.2)),
        "mute": (vowel(), np.zeros(6400)),
        "silence": (np.zeros(6400), np.zeros(6400)),
    }
    for name, (natural, output) in pairs.items():
        write_audio(tmp_path / f"natural/{name}.flac", natural, 16000)
        write_audio(tmp_path / f"output/{name}.wav", output, 16000)
    write_audio(tmp_path / "natural/unused.wav", vowel(), 16000)
    write_audio(tmp_path / "output/extra.wav", vowel(), 16000)
    with pytest.warns(InputWarning, match=r"extra\.wav: has no recording"):
        result = json.loads(json.dumps(evaluate(tmp_path / "natural", tmp_path / "output"), allow_nan=False))
    assert result["pesq_unscored"] == {
        "mute": "the generated audio is silent",
        "short": "the reference is shorter than 0.25 s",
        "silence": "the reference is silent",
    }
    assert 1 < result["pesq"] == result["files"]["good"]["pesq"] < 4.5
    assert (result["mcd_formula"], result["files"]["short"]["mcd"]) == ("merlin", 0)


def test_two_files_of_other_lengths_and_rates(tmp_path, speech):
    write_audio(tmp_path / "a.wav", speech, 16000)
    write_audio(tmp_path / "b.wav", resample(np.pad(speech, (4000, 0)), 16000, 48000), 48000)
    write_audio(tmp_path / "c.wav", sentence(1)[:20000], 16000)
    with pytest.warns(InputWarning, match="compared over the band that it shares"):
        same = evaluate(tmp_path / "a.wav", tmp_path / "b.wav")
    other = evaluate(tmp_path / "a.wav", tmp_path / "c.wav")
    assert (same["mcd_formula"], other["mcd_formula"], same["sample_rate"]) == ("merlin", "dtw", 16000)
    assert same["mcd"] < 1 and same["pesq"] > 4 and same["f0_rmse"] < 1
    assert other["mcd"] > 6 and (other["pesq"] or 0) < 2


def test_evaluate_names_what_is_wrong(tmp_path):
    for name in ("x/a.wav", "x/b.wav", "y/a.wav", "y/b.wav", "z/c.wav"):
        write_audio(tmp_path / name, vowel(), 16000)
    (tmp_path / "x/a.wav").write_text("not audio")
    (tmp_path / "y/b.wav").write_text("")
    for reference, generated, message in (
        ("x", "y", r"a\.wav: not audio.*\n.*b\.wav: holds no samples"),
        ("x", "z", r"c \(in .*z\), a \(in .*x\)"),
        ("x/b.wav", "z", "two files or two folders"),
        ("x", "nowhere", "nowhere: no such file"),
    ):
        with pytest.raises(InputError, match=message):
            evaluate(tmp_path / reference, tmp_path / generated)


@pytest.fixture
def against(tmp_path, speech):
    """Scores a wave, saved in 16 bits, against `speech`."""

    def scored(wave, rate=16000, reference=speech, **options):
        soundfile.write(tmp_path / "natural.wav", reference, 16000)
        soundfile.write(tmp_path / "output.wav", wave, rate)
        return evaluate(tmp_path / "natural.wav", tmp_path / "output.wav", **options)["files"]["output"]

    return scored


@pytest.mark.filterwarnings("error::ldmtorch.errors.InputWarning")
@pytest.mark.parametrize("align", ["auto", "dtw"])
def test_padding_delay_and_gain_are_no_distortion(against, speech, align):
    hiss = noisy(np.zeros(3001), 1e-4)
    found = against(np.r_[hiss, -0.05 * speech, np.zeros(8000)], align=align)
    assert found["mcd"] < 0.2 and found["vuv_error"] < 1 and found["pesq"] > 4.2
    assert found["delay"] == pytest.approx(3001 / 16000) and found["gain"] == pytest.approx(-26, abs=0.1)
    assert found["mcd_formula"] == {"auto": "merlin", "dtw": "dtw"}[align]


def test_vocoded_speech_scores_the_same_wherever_it_lies(against, speech):
    vocoded = vocode(analyze(speech, VocoderSettings()), VocoderSettings())
    plain = against(vocoded)
    moved = against(np.pad(0.7 * vocoded, (837, 9000)), reference=np.pad(speech, (4000, 100)))
    assert plain["mcd"] > 1 and moved["mcd"] == pytest.approx(plain["mcd"], abs=0.1)
    assert moved["mcd_formula"] == "merlin" and abs(plain["delay"]) < 0.005


def test_other_timing_is_warped_unless_frames_are_asked_for(against, speech):
    slipped = np.r_[speech[:12000], speech[10400:22400]]
    warped, framewise = against(slipped), against(slipped, align="frames")
    assert (warped["mcd_formula"], framewise["mcd_formula"]) == ("dtw", "merlin")
    assert framewise["mcd"] > warped["mcd"] + 2
    assert against(speech[:12000])["mcd"] > 3  # Leaving speech out is no way to score well.
    with pytest.raises(InputError, match="align must be one of auto, frames, dtw"):
        against(speech, align="warp")


@pytest.mark.parametrize("stored_at", [8000, 16000])
def test_a_narrow_file_is_compared_over_the_shared_band(against, speech, stored_at):
    narrow = signal.resample_poly(signal.resample_poly(speech, 1, 2), stored_at // 8000, 1)
    with pytest.warns(InputWarning, match=r"shares with its recording, up to 3\.\d kHz"):
        assert against(narrow, stored_at)["mcd"] < 0.5


def test_the_shared_band_keeps_the_scale_of_distortion(against, speech):
    """A tilt is distortion, of the size of its spread in dB over the warped band."""
    tilted = 0.5 * signal.lfilter([1, -0.5], 1, speech)
    with pytest.warns(InputWarning):
        narrow = against(signal.resample_poly(tilted, 1, 2), 8000)
    for found in (narrow, against(tilted)):
        angle = np.linspace(0, np.pi * found["bandwidth"] / 8000, 1000)
        decibels = 20 * np.log10(abs(1 - 0.5 * np.exp(-1j * angle)))
        weights = 1 / (1 - 2 * 0.58 * np.cos(angle) + 0.58**2)
        assert found["mcd"] == pytest.approx(np.cov(decibels, aweights=weights) ** 0.5, rel=0.1)


def test_tagged_names_pair_and_mixed_formulas_are_pointed_out(tmp_path, speech):
    for name, output in (("a", speech), ("b", speech[:12000])):
        write_audio(tmp_path / f"natural/{name}.wav", speech, 16000)
        write_audio(tmp_path / f"output/{name}_gen.wav", output, 16000)
    with pytest.warns(InputWarning, match="1 of 2 pairs are out of step"):
        assert evaluate(tmp_path / "natural", tmp_path / "output")["files"]["a_gen"]["mcd"] == 0


@pytest.mark.slow
def test_the_predicted_score_prefers_clean_speech_and_says_what_it_is(tmp_path, capsys):
    for name, wave in (("clean", sentence()), ("noisy", noisy(sentence(), 0.05)), ("mute", np.zeros(800))):
        write_audio(tmp_path / f"{name}.wav", wave, 16000)
    assert main(["evaluate", str(tmp_path), "--predict-mos", "--json"]) == 0
    printed = capsys.readouterr()
    scores = {name: each["predicted_mos"] for name, each in json.loads(printed.out)["files"].items()}
    assert 1 <= scores["noisy"] < scores["clean"] - 0.3 < 5 and scores["mute"] is None
    assert main(["evaluate", str(tmp_path / "clean.wav"), "--predict-mos"]) == 0
    assert "a model's prediction" in capsys.readouterr().out


def test_a_missing_predictor_gives_the_install_command(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "distillmos", None)
    write_audio(tmp_path / "a.wav", vowel(), 16000)
    with pytest.raises(InputError, match=r"pip install '\.\[mos\]'"):
        evaluate(None, tmp_path, predict_mos=True)
