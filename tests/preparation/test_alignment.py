"""The aligner, against times that are known: a synthesiser's own, and HTK's."""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest

import ldmtorch
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.preparation._pauses import PausePlan
from ldmtorch.speech import Labels, collect_labels, read_audio, read_labels, write_audio, write_labels
from ldmtorch.voice import align, prepare

DEMO = Path(ldmtorch.__file__).parent / "_demo"
PAUSED, FLUENT, PADDED, CLIPPED, WRONG, SHORT = (f"demo_{n:04d}" for n in (2, 3, 5, 7, 9, 10))


def start_errors(found, truth):
    """In frames, for each phone that is not silence."""
    found, truth = ((x.phone_frames.cumsum() - x.phone_frames)[~x.is_silence] for x in (found, truth))
    return found - truth


def share_within_20_ms(found, truth):
    errors = np.concatenate([start_errors(labels, truth[name]) for name, labels in found.items()])
    return np.mean(abs(errors - np.median(errors)) <= 4)


def with_frames(labels, frames):
    return Labels(labels.contexts, np.array(frames)[:, None])


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    """Aligns 30 demo sentences, six of them made awkward. Gives the result, the truth and the warnings."""
    folder = tmp_path_factory.mktemp("awkward")
    everything = collect_labels(DEMO / "labels")
    truth = dict(list(everything.items())[:30])
    said = dict(truth)
    waves = {name: read_audio(DEMO / "wav" / f"{name}.flac")[0] for name in truth}

    def with_pause_before_second_word(labels):
        plan = PausePlan(labels)
        kept = np.array([bool(lines) for lines in plan.lines])
        unit = np.flatnonzero(~kept)[1]
        kept[unit] = True
        return Labels(plan.contexts(kept)), plan.lines[unit + 1][0]

    # The speaker pauses where the labels do not, and the reverse.
    paused, line = with_pause_before_second_word(truth[PAUSED])
    frames = truth[PAUSED].phone_frames
    waves[PAUSED] = np.insert(waves[PAUSED], 80 * frames[:line].sum(), np.tile(waves[PAUSED][400:1600], 4))
    truth[PAUSED] = with_frames(paused, np.insert(frames, line, 60))
    said[FLUENT] = with_pause_before_second_word(truth[FLUENT])[0]
    # Two seconds of digital silence before a quiet recording; no silence at all around another.
    waves[PADDED] = np.pad(waves[PADDED] / 4, (32_000, 0))
    truth[PADDED] = with_frames(
        truth[PADDED], truth[PADDED].phone_frames + 400 * (np.arange(len(truth[PADDED])) == 0)
    )
    speech = truth[CLIPPED].speech_frames
    waves[CLIPPED] = waves[CLIPPED][80 * speech.start : 80 * speech.stop]
    truth[CLIPPED] = with_frames(truth[CLIPPED], [0, *truth[CLIPPED].phone_frames[1:-1], 0])
    said[WRONG] = everything["demo_0050"]
    waves[SHORT] = waves[SHORT][:6000]

    for name, wave in waves.items():
        write_audio(folder / "wav" / f"{name}.wav", wave, 16_000)
        write_labels(folder / "said" / f"{name}.lab", Labels(said[name].contexts))
    with pytest.warns(InputWarning) as caught:
        result = align(folder / "wav", labels=folder / "said", out=folder / "out", jobs=1)
    return result, truth, [str(warning.message) for warning in caught], folder / "out"


def test_times_are_near_the_synthesisers(awkward):
    result, truth, *_ = awkward
    assert share_within_20_ms(result.labels, truth) > 0.8


def test_pauses_come_from_the_audio(awkward):
    result, truth, *_ = awkward
    for name in (PAUSED, FLUENT):
        assert result.labels[name].contexts == truth[name].contexts


def test_long_and_missing_edge_silence(awkward):
    result, truth, *_ = awkward
    for name in (PADDED, CLIPPED):
        assert np.median(abs(start_errors(result.labels[name], truth[name]))) <= 3


def test_transcripts_that_do_not_fit_are_named_and_left_out(awkward):
    result, _, messages, out = awkward
    assert set(result.rejected) == {WRONG, SHORT}
    for name in (WRONG, SHORT):
        assert any(message.startswith(f"{name}: the transcript does not fit") for message in messages)
    rows = [row.split("\t")[:2] for row in (out / "alignment.tsv").read_text().splitlines()]
    assert rows[1:3] == [[SHORT, "rejected"], [WRONG, "rejected"]]


def test_the_folder_holds_the_labels_and_the_report_only(awkward):
    result, *_, out = awkward
    assert {path.name for path in out.iterdir()} == {
        "alignment.tsv",
        *(f"{name}.lab" for name in result.labels),
    }
    for name, labels in collect_labels(out).items():
        assert labels == with_frames(result.labels[name], result.labels[name].phone_frames)


@pytest.mark.slow
def test_boundaries_agree_with_htk(corpora, tmp_path):
    merlin = corpora / "merlin_slt_demo"
    htk = collect_labels(merlin / "label_phone_align")
    untimed = {name: Labels(labels.contexts) for name, labels in htk.items()}
    # Merlin's own WORLD features spare the test the analysis.
    corpus = prepare(labels=untimed, features=merlin, out=tmp_path / "corpus", validation=0, test=0)
    assert len(corpus) == 60
    assert share_within_20_ms({name: corpus[name].labels for name in corpus}, htk) >= 0.85


@pytest.fixture
def two(recordings, tmp_path):
    for path in sorted((recordings / "wav").iterdir())[:2]:
        (tmp_path / "wav").mkdir(exist_ok=True)
        shutil.copy(path, tmp_path / "wav")
    return dict(list(collect_labels(recordings / "labels").items())[:2])


def test_textgrids_states_and_fixed_pauses(two, tmp_path):
    with pytest.warns(InputWarning, match="expect rough times"):
        result = align(tmp_path / "wav", labels=two, out=tmp_path / "out", textgrid=True, fixed_pauses=True)
        align(tmp_path / "wav", labels=two, out=tmp_path / "out", states=True, fixed_pauses=True)
    for name, labels in result.labels.items():
        assert labels.contexts == two[name].contexts
        assert read_labels(tmp_path / "out" / f"{name}.lab") == labels
        grid = read_labels(tmp_path / "out" / f"{name}.TextGrid")
        assert (grid.phones, grid.phone_frames.tolist()) == (labels.phones, labels.phone_frames.tolist())


def test_a_silent_recording_gives_finite_scores(two, tmp_path):
    write_audio(tmp_path / "wav" / "silent.wav", np.zeros(40_000), 16_000)
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        result = align(
            tmp_path / "wav", labels=two | {"silent": next(iter(two.values()))}, out=tmp_path / "out"
        )
    assert np.isfinite(list(result.mismatch.values())).all()
    assert "silent" in result.rejected


def test_labels_of_the_user_are_never_overwritten(two, tmp_path):
    write_labels(tmp_path / "mine" / "a.lab", next(iter(two.values())))
    with pytest.raises(InputError, match="holds the labels being read"):
        align(tmp_path / "wav", labels=tmp_path / "mine", out=tmp_path / "mine")
    with pytest.raises(InputError, match="did not write"):
        align(tmp_path / "wav", labels=two, out=tmp_path / "mine")
