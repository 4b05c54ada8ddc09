import json
import sys
import types
from dataclasses import replace

import numpy as np
import pesq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech import (
    Features,
    UtteranceScores,
    VocoderSettings,
    evaluate,
    mel_cepstral_distortion,
    pool_scores,
    score,
    word_errors,
    write_audio,
)
from ldmtorch.speech._metrics import pesq as _pesq
from ldmtorch.speech._metrics.words import load_recognizer, spoken_words
from ldmtorch.speech._signal.audio import resample
from tests.speech.signals import sentence, vowel

SETTINGS = VocoderSettings()


def random_features(frames, seed):
    rng = np.random.default_rng(seed)
    voiced = rng.random(frames) < 0.7
    return Features(
        rng.normal(size=(frames, 60)), rng.normal(5, 0.2, frames), voiced, rng.normal(size=(frames, 1))
    )


def noisy(wave, level=0.003):
    return wave + np.random.default_rng(0).normal(0, level, len(wave))


@pytest.fixture(scope="module")
def speech():
    return sentence()[:24000]


def test_the_three_formulas():
    reference = random_features(9, 0).mcep
    shifted = reference + np.eye(60)[7] + 9 * np.eye(60)[0]
    assert mel_cepstral_distortion(reference, shifted) == pytest.approx(6.1419, abs=1e-4)
    assert mel_cepstral_distortion(reference, shifted, formula="singh") == pytest.approx(4.3429, abs=1e-4)
    # Two generated frames pair with each natural one, and the sum is divided by the natural frames.
    twice = shifted.repeat(2, axis=0)
    assert mel_cepstral_distortion(reference, twice, formula="dtw") == pytest.approx(2 * 6.1419, abs=1e-3)
    with pytest.raises(ValueError, match="9 frames, got 18"):
        mel_cepstral_distortion(reference, twice)
    with pytest.raises(ValueError, match=r"generated .* \[9, 40\]"):
        mel_cepstral_distortion(reference, shifted[:, :40])


def test_scores_pool_over_frames():
    pairs = [(random_features(frames, frames), random_features(frames, frames + 1)) for frames in (20, 90)]
    scores = [score(*pair, None, None, SETTINGS, slice(3, -2)) for pair in pairs]
    pooled = pool_scores(UtteranceScores.from_dict(json.loads(json.dumps(each.to_dict()))) for each in scores)
    r, g = (
        Features(*(np.concatenate([getattr(each, name)[3:-2] for each in side]) for name in vars(side[0])))
        for side in zip(*pairs, strict=True)
    )
    both = r.voiced & g.voiced
    assert pooled == pytest.approx(
        {
            "mcd": mel_cepstral_distortion(r.mcep, g.mcep),
            "mcd_singh": mel_cepstral_distortion(r.mcep, g.mcep, formula="singh"),
            "f0_rmse": np.sqrt(((r.f0 - g.f0)[both] ** 2).mean()),
            "f0_correlation": np.corrcoef(r.f0[both], g.f0[both])[0, 1],
            "vuv_error": 100 * (r.voiced != g.voiced).mean(),
            "bap": abs(r.bap - g.bap).mean(),
            "pesq": None,
            "pesq_raw": None,
        }
    )


def test_what_cannot_be_scored_is_none():
    natural = random_features(30, 0)
    whisper = pool_scores([score(natural, replace(natural, voiced=np.zeros(30, bool)), None, None, SETTINGS)])
    monotone = pool_scores([score(natural, replace(natural, log_f0=np.full(30, 5.1)), None, None, SETTINGS)])
    assert whisper["f0_rmse"] is whisper["f0_correlation"] is monotone["f0_correlation"] is None
    assert set(pool_scores([]).values()) == {None}


def test_unequal_lengths_are_warped():
    natural = random_features(30, 0)
    scores = score(natural, natural[np.arange(45) * 2 // 3], None, None, SETTINGS, slice(10, 20))
    assert (scores.warped, scores.frames, scores.pairs, scores.mcd) == (True, 10, 15, 0)


def test_pesq_is_the_librarys_at_any_rate(speech):
    features = random_features(300, 0)
    scores = score(features, features, speech, noisy(speech), SETTINGS)
    assert scores.pesq == pytest.approx(pesq.pesq(16000, speech, noisy(speech), "wb"))
    assert _pesq.pesq_scores(speech, speech, 16000, None).raw == pytest.approx(4.5, abs=1e-3)
    high = _pesq.pesq_scores(*(resample(wave, 16000, 48000) for wave in (speech, noisy(speech))), 48000, None)
    assert high.wide_band == pytest.approx(scores.pesq, abs=0.05)


@pytest.mark.parametrize("stretch", [1, 1.5])
def test_two_minutes_are_scored_in_pieces_cut_at_pauses(monkeypatch, stretch):
    reference = np.tile(np.concatenate([vowel(0.6), np.zeros(6400)]), 120)
    generated = reference[(np.arange(int(len(reference) * stretch)) / stretch).astype(int)]
    frames, pieces = np.arange(24000), []
    path = None if stretch == 1 else np.column_stack([frames, (frames * stretch).astype(int)])
    monkeypatch.setattr(pesq, "pesq", lambda rate, first, second, mode: pieces.append((first, second)) or 3.0)
    assert _pesq.pesq_scores(reference, generated, 16000, path).wide_band == pytest.approx(3)
    assert [sum(map(len, side)) for side in zip(*pieces[::2], strict=True)] == [
        len(reference),
        len(generated),
    ]
    assert all(
        len(first) <= 16 * 16000 and not first[-99:].any() and not second[-99:].any()
        for first, second in pieces
    )


def test_more_stretches_of_speech_than_the_c_code_has_room_for():
    bursts = np.tile(np.concatenate([vowel(0.23), np.zeros(3700)]), 60)
    assert _pesq.pesq_scores(bursts, bursts, 16000, None).wide_band > 4.5


def test_generated_speech_that_falls_silent_is_not_rewarded(monkeypatch):
    monkeypatch.setattr(pesq, "pesq", lambda *_: 4.0)
    reference = np.tile(vowel(1), 30)
    half = reference * (np.arange(len(reference)) < 80000)
    assert _pesq.pesq_scores(reference, half, 16000, None).problem == "the generated audio is silent"
    assert _pesq.pesq_scores(half, reference, 16000, None).wide_band == pytest.approx(4)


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
    same, other = (evaluate(tmp_path / "a.wav", tmp_path / name) for name in ("b.wav", "c.wav"))
    assert (same["mcd_formula"], same["sample_rate"]) == ("dtw", 16000)
    assert same["mcd"] < 1 and same["pesq"] > 4 and same["f0_rmse"] < 1
    assert other["mcd"] > 6 and other["pesq"] < 2


def test_evaluate_names_what_is_wrong(tmp_path):
    for name in ("x/a.wav", "x/b.wav", "y/a.wav", "y/b.wav", "z/c.wav"):
        write_audio(tmp_path / name, vowel(), 16000)
    (tmp_path / "x/a.wav").write_text("not audio")
    (tmp_path / "y/b.wav").write_text("")
    for reference, generated, message in (
        ("x", "y", r"a\.wav: not audio.*\n.*b\.wav: not audio"),
        ("x", "z", "no file has the name"),
        ("x/b.wav", "z", "two files or two folders"),
        ("x", "nowhere", "nowhere: no such file"),
    ):
        with pytest.raises(InputError, match=message):
            evaluate(tmp_path / reference, tmp_path / generated)


@pytest.mark.parametrize(
    ("written", "spoken"),
    [
        ("\u201cDon\u2019t\u2014stop,\u201d said Dr. No.", "don't stop said doctor no"),
        ("3.14% of 1,200,015", "three point one four percent of one million two hundred thousand fifteen"),
        ("the 20th, 12th & 103rd", "the twentieth twelfth and one hundred third"),
        (
            "1900, 1984, 2001, 2024",
            "nineteen hundred nineteen eighty-four two thousand one twenty twenty-four",
        ),
    ],
)
def test_spelling_that_cannot_be_heard_is_no_error(written, spoken):
    assert spoken_words(written) == spoken_words(spoken)


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.text("abc", max_size=5), st.text("abc", max_size=5))
def test_word_errors_are_the_edit_distance(meant, heard):
    def distance(a, b):
        if not a or not b:
            return len(a) + len(b)
        return min(distance(a[1:], b) + 1, distance(a, b[1:]) + 1, distance(a[1:], b[1:]) + (a[0] != b[0]))

    assert word_errors(" ".join(meant), " ".join(heard)) == (distance(meant, heard), len(meant))


def test_word_error_rate_needs_no_reference(tmp_path):
    for name, seconds in (("a", 1), ("b", 2), ("c", 29)):
        write_audio(tmp_path / f"{name}.wav", np.zeros(seconds * 16000), 16000)
    text = {"a": "One cat.", "b": "Two dogs ran.", "c": "Three mice hid from it."}
    heard = {1: "1 cat", 2: "two frogs", 3: "one cat, two dogs ran", 29: "three mice hid from it"}

    def listen(**options):
        return evaluate(None, tmp_path, recognizer=lambda wave: heard[len(wave) // 16000], **options)

    assert listen(text=text)["wer"] == 20
    packed = listen(text=text, pack=True)
    assert (packed["wer"], [each["names"] for each in packed["passages"]]) == (0, [["a", "b"], ["c"]])
    with pytest.raises(InputError, match="no transcript for c"):
        listen(text={"a": "", "b": ""})


def test_a_missing_recogniser_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "transformers", None)
    with pytest.raises(InputError, match=r"pip install 'ldmtorch\[asr\]'"):
        load_recognizer("any")


def test_a_recogniser_that_does_not_load_is_named(monkeypatch):
    def offline(name):
        raise OSError("no connection\nand a page of advice")

    loader = types.SimpleNamespace(from_pretrained=offline)
    library = types.SimpleNamespace(AutoProcessor=loader, WhisperForConditionalGeneration=loader)
    monkeypatch.setitem(sys.modules, "transformers", library)
    with pytest.raises(InputError, match=r"^mine: cannot load this recogniser \(no connection\)$"):
        load_recognizer("mine")
