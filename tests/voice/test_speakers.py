"""Voices with several speakers, and with streams of the user's own."""

import json

import numpy as np
import pytest
from safetensors import safe_open

from ldmtorch import Voice, speech
from ldmtorch.cli import main
from ldmtorch.errors import InputError
from ldmtorch.training import NeuralSystem
from ldmtorch.voice import ExportedVoice, export, synthesize
from tests.speech.signals import label_text
from tests.tiny import network

pytestmark = pytest.mark.filterwarnings("error::ldmtorch.errors.InputWarning")
LABELS = speech.Labels(label_text().split()[2::3], np.full((4, 5), 4))


def saved(corpus, folder):
    """An untrained voice, whose frames are still near each speaker's own average."""
    corpus = speech.Corpus(corpus)
    system = NeuralSystem(segment_network=network(hidden_features=[8]), layer=network("CriticallyDampedLDM"))
    Voice.from_corpus(system.build_model(corpus), corpus).save(folder / "voice.safetensors")
    return folder / "voice.safetensors"


@pytest.fixture(scope="module")
def path(duet_corpus, tmp_path_factory):
    return saved(duet_corpus, tmp_path_factory.mktemp("duet_voice"))


def test_each_speaker_has_their_own_pitch_streams_and_enhancement(path, duet_corpus):
    voice, corpus = Voice.load(path), speech.Corpus(duet_corpus)
    assert (voice.speakers, voice.speaker) == (("high", "low"), None)
    for name, hertz, level in (("high", 240, 10), ("low", 100, 0)):
        own = voice.for_speaker(name)
        assert own.settings == corpus.for_speaker(name).settings
        assert np.exp(voice.generate(LABELS, speaker=name).log_f0.mean()) == pytest.approx(hertz, rel=0.15)
        (ema,) = voice.generate_streams(LABELS, speaker=name).values()
        assert ema.shape == (40, 2) and ema.mean() == pytest.approx(level, abs=1)
        assert np.array_equal(
            voice.speak(LABELS, speaker=name, enhance=True), own.speak(LABELS, enhance=True)
        )
        streamed = (
            np.concatenate(list(each)) for each in (voice.stream(LABELS, speaker=name), own.stream(LABELS))
        )
        assert np.array_equal(*streamed)
    with safe_open(path, "np") as stored:
        header = json.loads(stored.metadata()["ldmtorch"])
    high, low = (header["speakers"][name]["enhancement"] for name in voice.speakers)
    assert header["format_version"] == 2 and high != low
    assert voice.for_speaker("high").for_speaker("low").enhancement.to_dict() == low


def test_a_missing_or_unknown_speaker_lists_them(path, voice, tmp_path):
    several = Voice.load(path)
    for call in (several.speak, several.stream, several.timed_labels, several.generate_streams):
        with pytest.raises(InputError, match=r"several speakers; give --speaker .* high, low"):
            call(LABELS)
    with pytest.raises(InputError, match=r"no speaker 'mid'.* high, low"):
        synthesize(several, tmp_path, text="a", speaker="mid")
    with pytest.raises(InputError, match="trained without --speakers"):
        voice.speak("It is.", speaker="low")
    assert not list(tmp_path.iterdir())


def test_a_recording_is_filled_as_its_speaker(path, duet_corpus):
    corpus = speech.Corpus(duet_corpus)
    name = corpus.for_speaker("low").splits["train"][0]
    wave = corpus.audio(name)
    filled = Voice.load(path).fill(wave, corpus[name].labels, [(0.15, 0.2)], speaker="low", enhance=True)
    assert np.array_equal(filled[:2000], wave[:2000]) and 0 < np.abs(filled - wave).max() < 2


def test_the_command_writes_each_stream(path, tmp_path):
    speech.write_labels(tmp_path / "u.lab", LABELS)
    flags = ["--labels", tmp_path / "u.lab", "--speaker", "high", "--write-features", "--out", tmp_path]
    assert main(["synthesize", *map(str, [path, *flags])]) == 0
    expected = Voice.load(path).generate_streams(LABELS, speaker="high")["ema"]
    assert np.array_equal(np.load(tmp_path / "u.ema.npy"), expected)
    assert (tmp_path / "u.bap").stat().st_size == 80 * 4 and (tmp_path / "u.wav").exists()


def test_a_voice_with_no_audio_says_so_and_gives_its_streams(mute_corpus, tmp_path):
    voice = Voice.load(saved(mute_corpus, tmp_path)).for_speaker("low")
    speech.write_labels(tmp_path / "u.lab", LABELS)
    for call in (voice.speak, voice.stream, voice.generate):
        with pytest.raises(InputError, match=r"no audio, on the streams ema.*--write-features"):
            call(LABELS)
    for options in ({}, {"write_features": True, "enhance": True}):
        with pytest.raises(InputError, match="no audio"):
            synthesize(voice, tmp_path / "out", labels=tmp_path / "u.lab", **options)
    (written,) = synthesize(voice, tmp_path / "out", labels=tmp_path / "u.lab", write_features=True, rate=0.5)
    assert list((tmp_path / "out").glob("u.*")) == [written] and np.load(written).shape == (80, 2)


@pytest.mark.slow
@pytest.mark.parametrize("corpus", ["duet_corpus", "mute_corpus"])
def test_one_graph_speaks_as_every_speaker(corpus, request, tmp_path):
    voice = Voice.load(saved(request.getfixturevalue(corpus), tmp_path))
    exported, untimed = ExportedVoice.load(export(voice, tmp_path / "v.onnx")), speech.Labels(LABELS.contexts)
    with pytest.raises(InputError, match="high, low"):
        exported.generate_streams(untimed)
    for name in voice.speakers:
        found, expected = (each.generate_streams(untimed, speaker=name)["ema"] for each in (exported, voice))
        np.testing.assert_allclose(found, expected, atol=1e-4)
        if voice.model.has_audio:
            found, expected = (
                each.generate(untimed, speaker=name, enhance=True) for each in (exported, voice)
            )
            np.testing.assert_allclose(found.to_matrix(), expected.to_matrix(), atol=1e-3)
