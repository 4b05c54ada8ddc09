import json
import pickle
import shutil
import subprocess
import sys
import tracemalloc
from pathlib import Path

import filelock
import numpy as np
import pytest
import soundfile

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech import (
    Corpus,
    Labels,
    QuestionSet,
    analyze,
    build_corpus,
    collect_labels,
    read_audio,
    read_labels,
    write_labels,
    write_merlin_features,
    write_textgrid,
)
from ldmtorch.speech._corpus import writer
from tests.speech.signals import label_text, vowel, write_recordings

pytestmark = pytest.mark.filterwarnings("error::ldmtorch.errors.InputWarning")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    folder = write_recordings(tmp_path_factory.mktemp("original"))
    build(folder)
    return folder


@pytest.fixture
def folder(original, tmp_path):
    """`wav/`, `labels/` and the `corpus/` made from them, free to change."""
    return shutil.copytree(original, tmp_path / "copy")


@pytest.fixture
def analysed(monkeypatch):
    """Grows by one for each recording that WORLD analyses."""
    calls = []
    monkeypatch.setattr(writer, "analyze", lambda *arguments: calls.append(1) or analyze(*arguments))
    return calls


def build(folder, out="corpus", **options):
    return build_corpus(folder / "wav", options.pop("labels", folder / "labels"), folder / out, **options)


def contents(root):
    files = (path for path in root.rglob("*") if path.is_file() and path.name != ".lock")
    return {path.relative_to(root): path.read_bytes() for path in files}


def test_an_utterance_is_its_files(original):
    corpus = Corpus(original / "corpus")
    utterance, (wave, _) = corpus["u1"], read_audio(original / "wav/u1.wav")
    assert corpus.splits == {"train": ["u0", "u1"], "validation": ["u2"], "test": ["u3"]}
    assert (corpus.phones, corpus.num_states, corpus.subphones) == (("a", "b", "e", "sil"), 5, "equal")
    assert utterance.labels.contexts == read_labels(original / "labels/u1.lab").contexts
    assert utterance.labels.durations.tolist() == [[2] * 5, [6] * 5, [6] * 5, [2] * 5]
    np.testing.assert_array_equal(
        utterance.features.to_matrix(), analyze(wave, corpus.settings)[:80].to_matrix()
    )
    np.testing.assert_array_equal(utterance.answers, corpus.questions.answer(utterance.labels.contexts))
    np.testing.assert_array_equal(corpus.audio("u1"), wave)
    with pytest.raises(KeyError, match="u9"):
        corpus["u9"]


def test_statistics_are_those_of_the_training_split(original):
    corpus = Corpus(original / "corpus")
    train, statistics = [corpus[name] for name in corpus.splits["train"]], corpus.statistics
    frames = np.concatenate([each.features.to_matrix()[:, :-1] for each in train]).astype(float)
    variances = np.array([each.features.mcep[10:70].astype(float).var(axis=0) for each in train])
    np.testing.assert_allclose(statistics.feature_mean, frames.mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(statistics.feature_std, frames.std(axis=0), rtol=1e-5)
    np.testing.assert_allclose(statistics.gv_mean, variances.mean(axis=0), rtol=1e-5)
    assert (statistics.gv_variance >= 0.999 * variances.var(axis=0)).all()
    np.testing.assert_array_equal(
        statistics.answer_max, np.concatenate([each.answers for each in train]).max(axis=0)
    )


def test_a_corpus_moves_pickles_and_needs_no_sources(original, folder):
    moved = (folder / "corpus").rename(folder.parent / "elsewhere")
    shutil.rmtree(folder)
    corpus, expected = pickle.loads(pickle.dumps(Corpus(moved))), Corpus(original / "corpus")
    assert corpus.fingerprint == expected.fingerprint
    np.testing.assert_array_equal(corpus["u0"].features.mcep, expected["u0"].features.mcep)
    np.testing.assert_array_equal(corpus.audio("u0"), expected.audio("u0"))


def test_a_corpus_of_format_1_still_reads():
    corpus = Corpus(Path(__file__).parent / "corpus_format_1")
    utterance = corpus["u0"]
    assert utterance.labels.phones == ("sil", "a", "sil")
    assert utterance.features.mcep.shape == (30, 40)
    assert np.median(utterance.features.f0) == pytest.approx(150, rel=0.05)
    np.testing.assert_array_equal(utterance.answers, corpus.questions.answer(utterance.labels.contexts))
    np.testing.assert_allclose(corpus.audio("u0"), vowel(0.15), atol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 3}, "format version 3.* upgrade"),
        ({"complete": False}, "did not finish"),
        ({"frames": {}}, "damaged"),
        ({"splits": {"train": ["../a"], "validation": [], "test": []}, "frames": {"../a": 1}}, "damaged"),
    ],
)
def test_an_unusable_header_is_refused(folder, change, message):
    header = folder / "corpus/corpus.json"
    header.write_text(json.dumps(json.loads(header.read_text()) | change))
    with pytest.raises(InputError, match=message):
        Corpus(folder / "corpus")


@pytest.mark.parametrize("gap", [3, 27, 57])
def test_audio_is_trimmed_or_padded_to_its_labels(folder, gap):
    (folder / "labels/u0.lab").write_text(label_text(frames=(1, 1, 1, 77 - gap)))
    (folder / "labels/u1.lab").write_text(label_text(frames=(10, 30, 0, 40 + gap)))
    corpus = build(folder)
    for name, frames in (("u0", 80 - gap), ("u1", 80 + gap)):
        assert (
            len(corpus[name].features) == corpus[name].labels.num_frames == corpus.num_frames(name) == frames
        )
        assert len(corpus.audio(name)) == 80 * frames
    assert "1 recordings were trimmed and 1 padded" in corpus.summary()


def test_all_problems_come_in_one_pass_and_finished_work_is_kept(original, folder):
    (folder / "wav/u0.wav").write_bytes((folder / "wav/u0.wav").read_bytes()[:999])
    (folder / "labels/u0.lab").write_text(label_text() + "oh dear\n")
    (folder / "labels/u1.lab").write_text(label_text(frames=(10, 600, 30, 10)))
    (folder / "labels/u2.lab").write_text("a\nb\n")
    shutil.copy(folder / "wav/u3.wav", folder / "wav/lone.wav")
    shutil.copy(folder / "labels/u3.lab", folder / "labels/orphan.lab")
    for litter in ("wav/._u3.wav", "labels/._u3.lab", "labels/.DS_Store"):
        (folder / litter).write_bytes(b"\0\5")
    (folder / "q.hed").write_text("QS broken\n")
    with pytest.raises(InputError) as caught:
        build(folder, questions=folder / "q.hed")
    expected = [
        "q.hed:1: ",
        "lone has no labels",
        "orphan has no recording",
        "u0.wav: truncated",
        "u0.lab:5: ",
    ]
    expected += ["u1.wav: lasts 0.41 s, but its labels", "u2.lab: has no times"]
    assert all(part in problem for part, problem in zip(expected, caught.value.problems, strict=True))
    assert contents(folder / "corpus") == contents(original / "corpus")
    with pytest.warns(InputWarning, match="left out") as warned:
        assert list(build(folder, skip_invalid=True)) == ["u3"]
    assert len(warned) == 6


def test_mixed_rates_and_silence(folder):
    soundfile.write(folder / "wav/u0.wav", vowel(rate=48000)[:, None].repeat(2, axis=1), 48000)
    soundfile.write(folder / "wav/u1.wav", np.zeros(6400), 16000)
    corpus = build(folder)
    assert corpus.settings.sample_rate == 16000
    np.testing.assert_allclose(corpus.audio("u0")[200:-200], vowel()[200:-200], atol=1e-3)
    assert all(np.isfinite(corpus[name].features.to_matrix()).all() for name in corpus)


def test_8_khz_audio_is_resampled_and_says_so(folder):
    for path in (folder / "wav").iterdir():
        soundfile.write(path, vowel(rate=8000), 8000)
    with pytest.warns(InputWarning, match="8000 Hz"):
        corpus = build(folder)
    assert np.median(corpus["u0"].features.f0) == pytest.approx(150, rel=0.05)
    with pytest.raises(InputError, match="got 8000"):
        build(folder, sample_rate=8000)


def test_questions_that_do_not_fit(folder):
    foreign = "".join(f'QS "L-{phone}" {{*~{phone}-*}}\n' for phone in "abcdefghijkl")
    with pytest.warns(InputWarning, match="12 of 14 questions never fire, such as L-a, L-b"):
        build(folder, questions=QuestionSet.from_text(foreign + "QS a {-a+}\nQS b {-b+}"))
    with pytest.raises(InputError, match="12 of 13 questions never fire"):
        build(folder, questions=QuestionSet.from_text(foreign + "QS a {-a+}"))


def test_splits_by_number_and_by_list(folder):
    def listing(*names):
        path = folder / f"{'-'.join(names)}.scp"
        path.write_text("\n".join(names))
        return path

    def splits(**options):
        return list(build(folder, f0_range=(79, 317), **options).splits.values())

    assert splits(validation=0, test=2) == [["u0", "u1"], [], ["u2", "u3"]]
    assert splits(validation=1, test=listing("u3", "u0")) == [["u1"], ["u2"], ["u3", "u0"]]
    (folder / "labels/u1.lab").unlink()
    assert splits(file_list=listing("u3", "u2", "u0")) == [["u3"], ["u2"], ["u0"]]
    assert sorted(path.stem for path in (folder / "corpus/analysis").iterdir()) == ["u0", "u2", "u3"]
    for options, message in (
        ({"file_list": listing("u0", "u2"), "validation": 1, "test": 1}, "leave none of the 2"),
        ({"file_list": listing("u0", "u7")}, r"u0-u7\.scp:2: u7 has no labels"),
        ({"test": listing("u7")}, r"u7\.scp:1: there is no utterance u7"),
        ({"test": listing("u0"), "validation": listing("u0")}, "in the validation list too"),
        ({"test": -1}, "negative"),
    ):
        with pytest.raises(InputError, match=message):
            splits(**options)


def test_only_what_changed_is_analysed_again(original, folder, analysed):
    fingerprints = [build(folder).fingerprint]
    assert (contents(folder / "corpus"), analysed) == (contents(original / "corpus"), [])
    (folder / "labels/u3.lab").write_text(label_text(frames=(11, 29, 30, 10)))
    fingerprints.append(build(folder).fingerprint)
    fingerprints.append(build(folder, questions=QuestionSet.from_text("QS a {-a+}")).fingerprint)
    assert not analysed
    soundfile.write(folder / "wav/u3.wav", vowel(f0=120), 16000)  # The same size as before.
    fingerprints.append(build(folder).fingerprint)
    assert len(analysed) == 1
    fingerprints.append(build(folder, preset="papers").fingerprint)
    assert len(analysed) == len(set(fingerprints)) == 5
    build(folder, "fresh", preset="papers", jobs=1)
    assert contents(folder / "corpus") == contents(folder / "fresh")


def test_damaged_files_are_named_and_mended(original, folder):
    (folder / "corpus/analysis/u0.safetensors").write_bytes(b"")
    (folder / "corpus/audio/u1.flac").write_bytes(b"fLaC")
    with pytest.raises(InputError, match=r"u0\.safetensors: damaged"):
        Corpus(folder / "corpus")["u0"]
    build(folder)
    assert contents(folder / "corpus") == contents(original / "corpus")


def test_another_corpus_lends_its_features(original, folder, analysed):
    build(folder, "second", features=folder / "corpus")
    assert (contents(folder / "second"), analysed) == (contents(original / "corpus"), [])
    soundfile.write(folder / "wav/u3.wav", vowel(f0=120), 16000)
    build(folder, "third", features=folder / "corpus")
    assert len(analysed) == 1
    with pytest.raises(InputError, match=r"prepared with .*num_mcep=60"):
        build(folder, "fourth", features=folder / "corpus", preset="papers")


@pytest.mark.parametrize("with_audio", [True, False])
def test_merlins_features_stand_in_for_world(folder, analysed, with_audio):
    first = Corpus(folder / "corpus")
    for name in first:
        write_merlin_features(folder / "raw" / name, first[name].features)
    audio = folder / "wav" if with_audio else None
    corpus = build_corpus(audio, folder / "labels", folder / "corpus2", features=folder / "raw")
    np.testing.assert_array_equal(corpus["u2"].features.mcep, first["u2"].features.mcep)
    assert not analysed
    assert corpus.audio("u2").std() == pytest.approx(first.audio("u2").std(), rel=0.3)
    (folder / "raw/u1.bap").unlink()
    with pytest.raises(InputError, match=r"u1\.mgc: has no \.bap"):
        build_corpus(audio, folder / "labels", folder / "corpus2", features=folder / "raw")


def test_textgrids_give_phone_contexts(folder):
    for name, labels in collect_labels(folder / "labels").items():
        write_textgrid(folder / f"grids/{name}.TextGrid", labels)
    corpus = build(folder, labels=folder / "grids")
    assert {name.split("==")[0] for name in corpus.questions.names} == {"LL", "L", "C", "R", "RR"}
    assert corpus["u1"].labels.phones == ("sil", "e", "b", "sil")


def test_sub_phones_come_from_the_labels_or_a_splitter(folder):
    def all_in_first(draft):
        assert draft.subphones == "equal"
        return {name: draft[name].labels.phone_frames[:, None] * np.array([1, 0, 0, 0, 0]) for name in draft}

    corpus = build(folder, split_phones=all_in_first)
    assert (corpus.subphones, corpus["u0"].labels.durations[1].tolist()) == ("hmm", [30, 0, 0, 0, 0])
    for name in corpus:
        write_labels(folder / f"states/{name}.lab", corpus[name].labels)
    again = build(folder, "again", labels=folder / "states", split_phones=all_in_first)
    assert (again.subphones, again.fingerprint) == ("labels", corpus.fingerprint)
    with pytest.raises(ValueError, match="split_phones must share"):
        build(folder, split_phones=lambda draft: {"u0": np.ones((4, 5), int)})
    shutil.copy(folder / "labels/u0.lab", folder / "states")
    with pytest.raises(InputError, match=r"u0\.lab: has 1 states a phone; most files have 5"):
        build(folder, labels=folder / "states")


@pytest.mark.parametrize(("parts", "origin"), [([3, 7, 5, 5, 5], "hmm"), ([5, 5, 5, 5, 5], "equal")])
def test_an_aligner_times_the_labels_and_may_drop_some(folder, parts, origin):
    def align(draft):
        assert draft["u0"].labels.phone_frames.tolist() == [20, 21, 20, 20]
        return {
            name: Labels(draft[name].labels.contexts[1:], np.tile(parts, (3, 1))) for name in ("u1", "u3")
        }

    untimed = {name: Labels(labels.contexts) for name, labels in collect_labels(folder / "labels").items()}
    corpus = build(folder, labels=untimed, align=align)
    assert corpus.splits == {"train": ["u1"], "validation": [], "test": ["u3"]}
    assert (corpus.subphones, corpus.num_frames("u1")) == (origin, 75)


def test_other_folders_are_never_overwritten(folder):
    before = contents(folder)
    for out in ("labels", "wav", "wav/u0.wav", "."):
        with pytest.raises(InputError, match=r"not a prepared corpus|not a folder"):
            build(folder, out)
    with pytest.raises(InputError, match="part of the corpus being written"):
        build_corpus(folder / "corpus/audio", folder / "labels", folder / "corpus")
    with filelock.FileLock(folder / "corpus/.lock"), pytest.raises(InputError, match="another process"):
        build(folder, validation=0)
    assert contents(folder) == before
    (folder / "labels/corpus.json").write_text('{"format_version": 1, "title": "mine"}')
    with pytest.raises(InputError, match="not the header of an ldmtorch corpus"):
        build(folder, "labels")


def test_a_corpus_may_lie_among_its_recordings(folder):
    assert build(folder, "wav/corpus").fingerprint == build(folder, "wav/corpus").fingerprint


# Stops dead, as SIGKILL would, half-way through writing the file with the given number.
DIE = """
import itertools, os, pathlib, sys
from ldmtorch.speech import build_corpus
count, write = itertools.count(), pathlib.Path.write_bytes
def dying(path, data):
    if next(count) == int(sys.argv[1]):
        write(path, data[: len(data) // 2])
        os._exit(9)
    return write(path, data)
pathlib.Path.write_bytes = dying
build_corpus("wav", "labels", "killed", jobs=2)
"""


@pytest.mark.parametrize("moment", [0, 6, 14])
def test_a_killed_run_is_finished_by_another(original, folder, analysed, moment):
    assert subprocess.run([sys.executable, "-c", DIE, str(moment)], cwd=folder, check=False).returncode == 9
    with pytest.raises(InputError):
        Corpus(folder / "killed")
    done = len(list((folder / "killed").glob("analysis/u*")))
    build(folder, "killed")
    assert contents(folder / "killed") == contents(original / "corpus")
    assert len(analysed) == 4 - done


def test_a_full_disk_at_every_write_of_an_update(original, folder, monkeypatch):
    """Each run gets one write further than the last, while a corpus of other settings is being replaced."""
    build(folder, preset="papers")
    write, failures = Path.write_bytes, 0

    def fill(path, data):
        if next(room, None) is None:
            write(path, data[:10])
            raise OSError(28, "No space left on device")
        return write(path, data)

    monkeypatch.setattr(Path, "write_bytes", fill)
    for writes in range(20):
        room = iter(range(writes))
        try:
            build(folder, jobs=1)
            break
        except OSError as error:
            failures += 1
            assert (error.errno, ".partial" in error.filename) == (28, False)
        assert not list(folder.rglob(".partial*"))
        if writes:
            with pytest.raises(InputError, match="did not finish"):
                Corpus(folder / "corpus")
    assert failures > 5
    assert contents(folder / "corpus") == contents(original / "corpus")


def test_memory_does_not_grow_with_the_corpus(folder):
    features = Corpus(folder / "corpus")["u0"].features[np.arange(1600) % 80]
    labels, peaks = label_text(["a", "b"] * 10, [80] * 20), []
    for count in (10, 60):
        for index in range(count):
            write_merlin_features(folder / f"{count}/{index}", features)
            (folder / f"{count}/{index}.lab").write_text(labels)
        tracemalloc.start()
        build_corpus(None, folder / str(count), folder / f"out{count}", features=folder / str(count), jobs=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 0.05 * 50 * features.to_matrix().nbytes


def test_unilex_labels_prepare(corpora, tmp_path):
    sample = corpora / "ljspeech_sample"
    (tmp_path / "ids").write_text("LJ001-0002\nLJ001-0008\n")
    corpus = build_corpus(
        sample / "wav", sample / "label_state_align", tmp_path / "out", file_list=tmp_path / "ids"
    )
    assert corpus["LJ001-0002"].labels == read_labels(sample / "label_state_align/LJ001-0002.lab")
    assert (corpus.subphones, "#" in corpus.phones) == ("labels", True)
