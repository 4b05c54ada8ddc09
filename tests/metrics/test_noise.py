import json
import shutil

import numpy as np
import pytest
import soundfile
from pystoi import stoi
from scipy import signal

from ldmtorch import training
from ldmtorch.cli import main
from ldmtorch.errors import InputError
from ldmtorch.speech import Corpus, InNoise, evaluate, read_audio, resample
from ldmtorch.speech._metrics.estoi import estoi
from ldmtorch.speech._metrics.masking import active_level, speech_shaped
from tests.metrics.signals import noisy

RATE = 16000


def save(path, wave, rate=RATE):
    soundfile.write(path, wave, rate, "FLOAT")
    return path


def decibels(ratio):
    return 20 * np.log10(ratio)


def p56(wave):
    """Method B as the recommendation writes it: a count at each of 15 thresholds, then interpolation."""
    thresholds, pole = 2.0 ** np.arange(-15, 0), np.exp(-1 / (0.03 * RATE))
    counts, since, p, q = np.zeros(15), np.full(15, np.inf), 0, 0
    for sample in np.abs(wave):
        p = pole * p + (1 - pole) * sample
        q = pole * q + (1 - pole) * p
        since = np.where(q >= thresholds, 0, since + 1)
        counts += since <= 0.2 * RATE
    levels = 10 * np.log10(wave @ wave / counts[counts > 0])
    return np.interp(-15.9, decibels(thresholds[counts > 0]) - levels, levels)


def test_the_active_level_is_p56s_and_ignores_pauses(speech):
    paused = np.concatenate([speech, np.zeros(RATE), speech[8000:] / 2, np.zeros(RATE // 2)])
    level = active_level(paused)
    assert decibels(level) == pytest.approx(p56(paused), abs=0.1)
    assert active_level(1e-3 * np.pad(paused, 3 * RATE)) == pytest.approx(1e-3 * level, rel=1e-3)


def test_speech_shaped_noise_has_the_spectrum_of_the_speech(speech):
    hertz, wanted = signal.welch(np.pad(speech, 512), RATE, nperseg=256)
    found = signal.welch(speech_shaped([speech, np.zeros(99)]), RATE, nperseg=256)[1]
    ratio = 10 * np.log10(found / wanted)[(hertz > 100) & (hertz < 7500)]
    assert np.abs(ratio - ratio.mean()).max() < 1.5


def test_every_system_meets_the_same_masker_at_the_stated_ratio(speech, tmp_path):
    masker = save(tmp_path / "hum.wav", np.random.default_rng(0).normal(0.1, 1e-3, 30000), 44100)
    heard = []
    listener = {"text": {"a": "one two"}, "recognizer": lambda wave: heard.append(wave) or "one"}
    in_noise = InNoise({"a": speech}, RATE, masker, [5, -9], **listener)
    systems = [speech, 1e-2 * signal.lfilter([1, -0.9], [1], speech)]
    rows = [in_noise({"a": wave}, RATE) for wave in systems]
    assert [(row["noise"], row["snr"], row["wer"]) for row in rows[0]] == [
        ("hum.wav", 5, 50),
        ("hum.wav", -9, 50),
    ]
    level = 10 ** (-26 / 20)
    added = [
        mixed - level * wave / active_level(wave)
        for mixed, wave in zip(heard, np.repeat(systems, 2, 0), strict=True)
    ]
    assert [decibels(level / each.std()) for each in added] == pytest.approx([5, -9, 5, -9])
    np.testing.assert_allclose(added[0], added[2], atol=1e-9)
    assert rows[0][1]["estoi"] == pytest.approx(stoi(speech, heard[1], RATE, extended=True))


def test_evaluate_gives_pystois_score_whatever_the_level_delay_and_rate(speech, tmp_path):
    generated = noisy(speech, 0.01)
    reference, options = save(tmp_path / "a.wav", speech), {"noise": "speech-shaped", "snr": [1, -9]}
    plain = evaluate(reference, save(tmp_path / "b.wav", generated), **options)
    assert plain["estoi"] == pytest.approx(stoi(speech, generated, RATE, extended=True), abs=2e-3)
    moved = save(tmp_path / "c.wav", resample(np.pad(generated / 30, 4000), RATE, 48000), 48000)
    scores = [
        [each["estoi"], *(row["estoi"] for row in each["in_noise"])]
        for each in (plain, evaluate(reference, moved, **options))
    ]
    assert scores[0] == sorted(scores[0], reverse=True) and scores[1] == pytest.approx(scores[0], abs=5e-3)
    slow = evaluate(reference, save(tmp_path / "d.wav", speech, 12000), **options)
    assert (
        slow["estoi"] is slow["in_noise"][0]["estoi"] is None and "out of step" in slow["estoi_unscored"]["d"]
    )


def test_estoi_of_too_little_speech_and_of_silence(speech):
    assert (
        estoi(speech[8000:13000], speech[8000:13000], RATE) is None
        and estoi(0 * speech, speech, RATE) is None
    )
    before = np.random.get_state()[1].copy()
    assert estoi(speech, 0 * speech, RATE) == estoi(speech, 0 * speech, RATE) == pytest.approx(0, abs=0.05)
    np.testing.assert_array_equal(np.random.get_state()[1], before)


def test_a_recogniser_that_runs_on_gets_one_sentence_wrong_and_no_more(speech):
    answers = iter(["and so on " * 50, "three four"])
    text, waves = {"a": "one two", "b": "three four"}, {"a": speech, "b": speech}
    in_noise = InNoise(waves, RATE, "speech-shaped", 0, text=text, recognizer=lambda _: next(answers))
    assert in_noise(waves, RATE)[0]["wer"] == 50


def test_conditions_that_cannot_be_made_are_refused(speech, tmp_path):
    path, silent = save(tmp_path / "a.wav", speech), save(tmp_path / "silent.wav", np.zeros(999))
    cases = {
        "go together": {"snr": 0},
        "a masker, and its ratio": {"noise": path},
        "snr must be": {"noise": path, "snr": float("nan")},
        r"silent\.wav: is silent": {"noise": silent, "snr": 0},
        "babble: no such file": {"noise": "babble", "snr": 0},
    }
    for message, options in cases.items():
        with pytest.raises(InputError, match=message):
            evaluate(path, path, **options)
    with pytest.raises(InputError, match="made from the recordings"):
        evaluate(None, path, text={"a": "word"}, recognizer=str, noise="speech-shaped", snr=0)


def test_test_scores_a_run_in_noise(tiny_run, tiny_corpus, tmp_path, capsys):
    run, corpus = shutil.copytree(tiny_run, tmp_path / "run"), Corpus(tiny_corpus)
    assert main(["test", str(run), "--noise", "speech-shaped", "--snr", "1", "--snr", "-4"]) == 0
    metrics = json.loads((run / "metrics.json").read_text())
    assert f"speech-shaped at -4 dB: estoi {metrics['in_noise'][1]['estoi']:.3f}" in capsys.readouterr().out
    pairs = [
        (corpus.audio(name), read_audio(run / "test" / f"{name}.wav")[0]) for name in corpus.splits["test"]
    ]
    expected = [stoi(a, np.resize(b, len(a)), RATE, extended=True) for a, b in pairs]
    assert metrics["estoi"] == pytest.approx(np.mean(expected), abs=5e-3)
    text = dict.fromkeys(corpus.splits["test"], "one two three four")
    heard = training.test(run, noise="speech-shaped", snr=1, text=text, recognizer=lambda _: "one two three")
    errors = {"wer": 25, "cer": 100 * 4 / 15}
    assert errors.items() <= heard.items() and heard["in_noise"] == [metrics["in_noise"][0] | errors]
