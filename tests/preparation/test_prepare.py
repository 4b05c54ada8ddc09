import numpy as np
import pytest

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech import Corpus, Features, Labels, collect_labels, split_evenly, write_merlin_features
from ldmtorch.voice import prepare


@pytest.fixture
def again(recordings, tiny_corpus, tmp_path):
    """Prepares the tiny corpus in another way, from the features that it has."""

    def run(**options):
        options = {"validation": 1, "test": 2, "features": tiny_corpus} | options
        return prepare(recordings / "wav", out=tmp_path / "corpus", **options)

    return run


def test_known_subphones_are_recovered(tmp_path):
    random = np.random.default_rng(0)
    means, truth = random.normal(size=(3, 5, 60)), {}
    for name in "abcdefgh":
        phones, durations = random.integers(3, size=12), random.integers(3, 9, size=(12, 5))
        mcep = means[phones].reshape(-1, 60).repeat(durations.ravel(), 0)
        mcep += 0.1 * random.normal(size=mcep.shape)
        flat = np.ones(len(mcep))
        write_merlin_features(
            tmp_path / "features" / name, Features(mcep, 5 * flat, flat > 0, -flat[:, None])
        )
        truth[name] = Labels(tuple(f"x^x-p{phone}+x=x@x_x" for phone in phones), durations)
    labels = {name: Labels(each.contexts, each.phone_frames[:, None]) for name, each in truth.items()}
    corpus = prepare(labels=labels, features=tmp_path / "features", out=tmp_path / "corpus")

    def error(durations):
        return np.mean([abs((durations(name) - truth[name].durations).cumsum(1)).mean() for name in truth])

    equal = error(lambda name: split_evenly(truth[name].phone_frames))
    assert error(lambda name: corpus[name].labels.durations) < equal / 2


def test_subphones_keep_the_phones(recordings, tiny_corpus):
    corpus, given = Corpus(tiny_corpus), collect_labels(recordings / "labels")
    assert corpus.subphones == "hmm"
    for name in corpus:
        labels = corpus[name].labels
        assert labels.contexts == given[name].contexts
        assert labels.phone_frames.tolist() == given[name].phone_frames.tolist()
        assert labels.durations[labels.phone_frames >= 5].min() >= 1


def test_short_and_empty_phones_are_kept_and_test_labels_teach_nothing(again, recordings, tiny_corpus):
    labels, before = collect_labels(recordings / "labels"), Corpus(tiny_corpus)
    name = before.splits["test"][0]
    frames = labels[name].phone_frames.copy()
    frames[1:6] = [0, 1, 0, 4, frames[1:6].sum() - 5]
    labels[name] = Labels(labels[name].contexts, frames[:, None])
    after = again(labels=labels)
    assert after[name].labels.phone_frames.tolist() == frames.tolist()
    assert all(after[other].labels == before[other].labels for other in after if other != name)


def test_an_unchanged_corpus_is_left_alone_and_a_changed_or_damaged_one_is_not(again, recordings):
    labels = collect_labels(recordings / "labels")
    first = again(labels=labels)
    name, header = first.splits["train"][0], first.root / "corpus.json"
    written = header.stat().st_mtime_ns
    assert again(labels=recordings / "labels").fingerprint == first.fingerprint
    assert header.stat().st_mtime_ns == written

    stored = first.root / "labels" / f"{name}.safetensors"
    intact = stored.read_bytes()
    stored.write_bytes(intact[:-1] + bytes([intact[-1] ^ 1]))
    again(labels=labels)
    assert stored.read_bytes() == intact

    assert again(labels=labels, subphones="equal").subphones == "equal"
    frames = labels[name].phone_frames.copy()
    frames[:2] += [-1, 1]
    labels[name] = Labels(labels[name].contexts, frames[:, None])
    assert again(labels=labels, subphones="equal")[name].labels.phone_frames.tolist() == frames.tolist()


def test_equal_subphones(again, recordings):
    corpus = again(labels=recordings / "labels", subphones="equal")
    labels = corpus[corpus.splits["train"][0]].labels
    assert (corpus.subphones, labels.durations.tolist()) == (
        "equal",
        split_evenly(labels.phone_frames).tolist(),
    )


def test_from_text(again, recordings):
    with pytest.warns(InputWarning, match="expect rough times"):
        corpus = again(text=recordings / "txt.done.data")
    given = collect_labels(recordings / "labels")
    assert (corpus.root / "alignment.tsv").exists()
    assert len(corpus) == len(given)
    for name in corpus:
        found = corpus[name].labels
        assert (
            np.array(found.phones)[~found.is_silence].tolist()
            == np.array(given[name].phones)[~given[name].is_silence].tolist()
        )
        assert abs(found.speech_frames.start - given[name].speech_frames.start) < 20


def test_bad_texts_and_missing_partners_are_listed_together(again, recordings):
    first, second, *others = collect_labels(recordings / "labels")
    with pytest.raises(InputError) as caught:
        again(text={second: "?!", "ghost": "Boo."} | dict.fromkeys(others, "Hello."))
    assert len(caught.value.problems) == 3
    for expected in (
        f"{first} has no transcript",
        f"{second}: the text '?!' has no English",
        "ghost has no recording",
    ):
        assert expected in str(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either labels or text"),
        ({"labels": "a", "text": "b"}, "either labels or text"),
        ({"labels": "a", "subphones": "thirds"}, "hmm or equal"),
    ],
)
def test_bad_options(tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        prepare("wav", out=tmp_path, **options)
