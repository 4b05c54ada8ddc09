from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from praatio.data_classes.data_point import PointObject2D

from ldmtorch import Voice
from ldmtorch.cli import main
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.models import NeuralModel, Script
from ldmtorch.speech import Corpus, Labels, analyze, read_audio, read_merlin_features, resample, vocode
from ldmtorch.training import Run
from ldmtorch.voice._edits import pitch_points
from ldmtorch.voice._repair import _sound_of, _splice
from tests.tiny import network

pytestmark = pytest.mark.filterwarnings("ignore:.*pitch points fall")

STORED = Path(__file__).parents[1] / "stored" / "format_1"
POINTS = [(0.4, 260.0), (0.9, 140.5)]
LAYERS = {
    "correlated": {"layer": network("CriticallyDampedLDM"), "correlated": True},
    "arhmm": {"layer": network("ARHMM"), "correlated": True},
    "mlpg": {"layer": network("Regression"), "correlated": True},
    "plain": {"layer": network("Regression", deltas=False)},
    "loading": {"layer": network("LDM", latent_features=2, order=1)},
}


@pytest.fixture(scope="module")
def recording(recordings, label_file):
    return read_audio(recordings / "wav" / f"{label_file.stem}.flac")[0]


def all_but_f0(features):
    return np.delete(features.to_matrix(), features.mcep.shape[1], axis=1)


def test_the_contour_bends_smoothly_through_its_pins(voice, labels):
    plain, pinned = voice.generate(labels), voice.generate(labels, pitch=POINTS)
    np.testing.assert_allclose(np.exp(pinned.log_f0[[80, 180]]), [260, 140.5], rtol=1e-5)
    assert np.array_equal(all_but_f0(plain), all_but_f0(pinned))
    bend = pinned.log_f0 - plain.log_f0
    assert np.abs(np.diff(bend)).max() < 0.06 * np.abs(bend).max()
    assert np.abs(np.diff(bend, 2)).max() < 0.02 * np.abs(bend).max()
    assert bend[90] > 0.5 * bend[80] > 0 and abs(bend[-1]) < 0.01


def test_a_jump_between_pins_is_not_overshot_by_much(voice, labels):
    f0 = np.exp(voice.generate(labels, pitch=[(0.5, 150), (0.51, 220)]).log_f0)
    assert f0[60:140].min() > 110 and f0[60:140].max() < 300


@pytest.mark.parametrize(
    "options", [{"vary_intonation": True}, {"method": "sample"}, {"retake": (0.2, 1, 5)}]
)
def test_pins_hold_when_the_rest_is_drawn(voice, labels, options):
    drawn, mean = (voice.generate(labels, pitch=POINTS, **each).log_f0 for each in (options, {}))
    np.testing.assert_allclose(np.exp(drawn[[80, 180]]), [260, 140.5], rtol=1e-5)
    assert np.abs(drawn - mean).max() > 0.01


def test_intonation_varies_alone_and_by_its_seed(voice, labels):
    state, plain = torch.get_rng_state(), voice.generate(labels, enhance=True)
    first, again, other = (
        voice.generate(labels, vary_intonation=True, enhance=True, seed=s) for s in (1, 1, 2)
    )
    assert np.array_equal(first.log_f0, again.log_f0) and np.abs(first.log_f0 - other.log_f0).max() > 0.03
    assert np.array_equal(all_but_f0(first), all_but_f0(plain)) and torch.get_rng_state().equal(state)
    half = voice.generate(labels, vary_intonation=True, seed=1, noise_scale=0.5)
    np.testing.assert_allclose(half.log_f0, (first.log_f0 + plain.log_f0) / 2, atol=1e-5)


@pytest.mark.parametrize("take", [{}, {"vary_intonation": True, "seed": 3}, {"method": "sample"}])
def test_a_retake_changes_its_span_alone_with_no_step(voice, labels, take):
    before = voice.generate(labels, **take)
    for seed in range(3):
        after = voice.generate(labels, retake=[(0.5, 1.2, seed)], **take)
        change = after.log_f0 - before.log_f0
        assert np.array_equal(all_but_f0(before), all_but_f0(after))
        assert np.flatnonzero(change).tolist() == list(range(100, 240)) and np.abs(change).max() > 0.02
        steps = np.abs(np.diff(after.log_f0))[[99, 239]]
        assert steps.max() < np.abs(np.diff(before.log_f0)).max()
        assert "method" in take or np.abs(change[[100, 239]]).max() < 0.015
    twice = voice.generate(labels, retake=[(0.5, 1.2, 2), (0.0, 0.6, 7)], **take)
    assert np.array_equal(twice.log_f0[120:], after.log_f0[120:])


def test_a_pin_in_silence_gets_a_warning(voice, labels):
    unvoiced = np.flatnonzero(~voice.generate(labels).voiced)[0]
    with pytest.warns(InputWarning, match="1 of 1 pitch points fall where the speech is unvoiced"):
        voice.generate(labels, pitch=(unvoiced / 200, 200))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"pitch": [(99, 200)]}, "point at 99 s, and the utterance lasts"),
        ({"pitch": [(-1, 200)]}, "0 seconds or more"),
        ({"pitch": [(1, 0)]}, "from 40 to 2000 Hz"),
        ({"pitch": [(1, np.nan)]}, "from 40 to 2000 Hz"),
        ({"pitch": [(1, 200), (1, 210)]}, "two values"),
        ({"pitch": [1, 2, 3]}, r"pitch must be \(seconds, Hz\)"),
        ({"pitch": []}, "no points"),
        ({"retake": [(1, 0.5, 0)]}, "start before it ends"),
        ({"retake": [(1, 99, 0)]}, "within the"),
        ({"retake": [(0.5, 1)]}, r"\(start, end, seed\)"),
        ({"retake": [(0.5, 1, 0.5)]}, "whole number"),
    ],
)
def test_bad_edits_are_named(voice, labels, options, cause):
    with pytest.raises(InputError, match=cause):
        voice.generate(labels, **options)


@pytest.mark.parametrize(
    "text",
    [
        "0.4 260\n0.9 140.5",
        "# bends\ntime,f0\n0.9, 140.5\n\n0.4,260 # peak\n",
        '"Time (s)";"F0 (Hz)"\r\n0,4;260\r\n0,9;140,5\r\n;\r\n',
        '"0,4","260"\n"0,9","140,5"\n',
        "0,4 260\n0,9 140,5\n",
        "time,f0,word\n0.4,260,high\n0.9,140.5,\n",
        "Time_s   F0_Hz\n0.3   --undefined--\n0.4   260\n0.9   140.5\n",
        "f0\ttime_ms\n260\t400\n140.5\t900\n",
        'File type = "ooTextFile"\nObject class = "PitchTier"\n\nxmin = 0 \nxmax = 2 \npoints: size = 2 \n'
        "points [1]:\n    number = 0.4 \n    value = 260 \n"
        "points [2]:\n    number = 0.9 \n    value = 140.5 \n",
        '"ooTextFile"\n"PitchTier"\n0 2 2\n0.4\t260\n0.9\t1.405e2\n',
    ],
)
def test_pitch_files_read_alike(text, tmp_path):
    for encoding in ("utf-8-sig", "utf-16"):
        (tmp_path / "points").write_bytes(text.encode(encoding))
        assert pitch_points(tmp_path / "points").tolist() == [list(point) for point in POINTS]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("0.4 260\n0.9 high\n", ":2: expected a time"),
        ("0.4 260 1\n", ":1: expected a time"),
        ("0.4,260\n#VALUE!,150\n", ":2: expected a time"),
        ("260 0.4\n", ":1: F0 must be"),
        ("time f0\n", ": holds no points"),
        ('"ooTextFile"\n"PitchTier"\n0 2 2\n0.4 260\n', ": a damaged PitchTier"),
        (
            'File type = "ooTextFile"\nObject class = "DurationTier"\n0 2 1\n0.4 260\n',
            ": a Praat DurationTier",
        ),
    ],
)
def test_bad_pitch_files_are_named(text, cause, tmp_path):
    (tmp_path / "points").write_text(text)
    with pytest.raises(InputError, match=f"points{cause}"):
        pitch_points(tmp_path / "points")


def test_the_command_takes_a_pitch_tier_and_retakes(voice, tiny_run, labels, label_file, tmp_path):
    PointObject2D(POINTS, "PitchTier", 0, 2).save(str(tmp_path / "a.PitchTier"))
    edits = ["--pitch", tmp_path / "a.PitchTier", "--vary-intonation", "--seed", 4, "--retake", 1, 1.5, 9]
    arguments = [tiny_run, "--labels", label_file, "--out", tmp_path, "--write-features", *edits]
    assert main(["synthesize", *map(str, arguments)]) == 0
    expected = voice.generate(labels, pitch=POINTS, vary_intonation=True, seed=4, retake=[(1, 1.5, 9)])
    np.testing.assert_allclose(
        read_merlin_features(tmp_path / label_file.stem, voice.settings).f0, expected.f0
    )


def test_the_pitch_distribution_remembers_longer_than_the_layer(voice, labels):
    timed = voice.timed_labels(labels)
    script = Script(timed.phones, torch.as_tensor(voice.questions.answer(timed.contexts)))
    with torch.no_grad():
        prediction = voice.model.predict(script, torch.as_tensor(timed.durations))
        pitch, own = voice.pitch_distribution(prediction), prediction.streams[1]
        torch.testing.assert_close(pitch.mean.float(), own.mean[..., :1])
        known = torch.arange(timed.num_frames)[None] < 150
        kept = [(d.condition(d.mean + 1, known).mean - d.mean)[0, 190, 0] for d in (pitch, own)]
    assert kept[0] > 0.25 > kept[1]


def test_filling_keeps_the_other_samples_and_ignores_the_damage(voice, labels, recording):
    spans, damaged = [(0.6, 0.7), (0.71, 0.75), (1.3, 1.33)], recording.copy()
    for start, end in spans:
        damaged[round(16000 * start) : round(16000 * end)] = np.nan
    filled = voice.fill(damaged, labels, spans)
    changed = np.flatnonzero(filled != recording) / 16000
    assert (((changed >= 0.59) & (changed < 0.76)) | ((changed >= 1.29) & (changed < 1.34))).all()
    assert np.array_equal(filled, voice.fill(recording, labels, spans))
    natural, repaired, silent = (
        analyze(w, voice.settings).mcep for w in (recording, filled, np.nan_to_num(damaged))
    )
    assert np.abs(repaired - natural)[120:150].mean() < 0.6 * np.abs(silent - natural)[120:150].mean()


def test_a_fill_follows_the_level_of_the_recording(voice, labels, recording):
    loud, quiet = (voice.fill(gain * recording, labels, (0.6, 1.0))[12000:14000] for gain in (1, 0.1))
    assert quiet.std() / loud.std() == pytest.approx(0.1, rel=0.4)


def test_a_splice_is_in_step_with_the_pulses_at_both_ends(voice, labels):
    steady = voice.generate(labels)[np.full(200, np.flatnonzero(voice.generate(labels).voiced)[20])]
    steady.log_f0[:], steady.bap[:] = np.log(150), -40
    wave = vocode(steady, voice.settings)[37:]
    steady.log_f0[:] = np.log(154)  # over the span, this alone would gain 0.4 of a cycle
    spliced = wave.copy()
    spliced[8000:9600] = 0
    _splice(spliced, 16000, _sound_of((0.5, 0.6), steady, spliced, voice.settings), (0.5, 0.6))
    for edge in (slice(7840, 8100), slice(9500, 9760)):
        assert np.corrcoef(wave[edge], spliced[edge])[0, 1] > 0.6


@pytest.mark.parametrize(
    "subtype", ["PCM_16", *(pytest.param(s, marks=pytest.mark.slow) for s in ("PCM_24", "FLOAT"))]
)
def test_the_command_keeps_a_recordings_format(subtype, tiny_run, label_file, recording, tmp_path):
    stereo = resample(recording, 16000, 22050)[:, None] * ([0.9, -0.3] if subtype == "PCM_24" else [0.9])
    soundfile.write(tmp_path / "take.wav", stereo, 22050, subtype)
    arguments = [tiny_run, "--labels", label_file, "--recording", tmp_path / "take.wav", "--enhance"]
    arguments = ["synthesize", *map(str, arguments), "--fill", "0", "0.1", "--fill", "0.6", "0.8", "--out"]
    assert main([*arguments, str(tmp_path)]) == 1  # it would replace the recording
    assert main([*arguments, str(tmp_path / "out")]) == 0
    (before, _), (after, rate) = (soundfile.read(tmp_path / name) for name in ("take.wav", "out/take.wav"))
    assert rate == 22050 and soundfile.info(tmp_path / "out/take.wav").subtype == subtype
    assert np.array_equal(before[17900:], after[17900:]) and np.array_equal(
        before[2450:13000], after[2450:13000]
    )
    assert not np.allclose(before[14000:17000], after[14000:17000])


def test_bad_fills_are_named(voice, labels, recording):
    for arguments, cause in [
        ((recording, Labels(labels.contexts), (0.5, 0.6)), "with their times"),
        ((recording, labels, (0.5, 60)), "within the"),
        ((np.tile(recording, 3), labels, (0.5, 0.6)), "and its labels"),
        ((recording[None], labels, (0.5, 0.6)), r"\[samples, channels\]"),
        ((recording * np.nan, labels, (0.5, 0.6)), "finite outside"),
    ]:
        with pytest.raises(InputError, match=cause):
            voice.fill(*arguments)


def assert_edits(voice, labels, wave):
    seconds = labels.num_frames / 200
    pinned = voice.generate(labels, pitch=(seconds / 2, 222), retake=(0, seconds, 1))
    assert np.exp(pinned.log_f0[round(100 * seconds)]) == pytest.approx(222, rel=1e-4)
    filled = voice.fill(wave, labels, (0.4 * seconds, 0.5 * seconds))
    assert (
        0 < np.count_nonzero(filled != wave) <= (0.1 * seconds + 0.021) * 16000 and np.abs(filled).max() <= 1
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", LAYERS)
def test_every_layer_can_be_edited(name, tiny_corpus, voice, labels, recording):
    corpus = Corpus(tiny_corpus)
    model = NeuralModel(
        len(corpus.questions), 60, 62, 5, frame_network=network(hidden_features=[4]), **LAYERS[name]
    )
    model.feature_mean, model.feature_std = voice.model.feature_mean, voice.model.feature_std
    assert_edits(Voice.from_corpus(model, corpus), labels, recording)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["neural", "arhmm", "ldm"])
def test_released_voices_can_be_edited(name):
    run = Run(STORED / name)
    assert_edits(run.voice(), run.corpus()["u0"].labels, run.corpus().audio("u0"))
