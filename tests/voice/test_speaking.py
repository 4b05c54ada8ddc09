"""What an application asks of any voice: sentences, pauses, pitch, volume and timings."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from praatio import textgrid

from ldmtorch import Voice, speech
from ldmtorch.cli import main
from ldmtorch.errors import InputError
from ldmtorch.voice import ExportedVoice, open_voice, synthesize

STORED = Path(__file__).parents[1] / "stored" / "format_1"
ONE, TWO = "It is in the sand.", "It is in the sand. Is it in?"


@pytest.fixture(params=["torch", "onnx"])
def either(request):
    """A stored voice of each kind, and labels that it can say."""
    labels = speech.Corpus(STORED.parents[1] / "speech" / "corpus_format_1")["u0"].labels
    if request.param == "onnx":
        return ExportedVoice.load(STORED / "neural.onnx"), labels
    return Voice.load(STORED / "neural"), labels


def test_pitch_shift_and_volume_change_nothing_else(either):
    voice, labels = either
    plain, changed = voice.generate(labels), voice.generate(labels, pitch_shift=-12, volume=0.25)
    np.testing.assert_allclose(changed.log_f0, plain.log_f0 - np.log(2), rtol=1e-6)
    envelopes = [speech.spectral_envelope(each.mcep, voice.settings) for each in (changed, plain)]
    np.testing.assert_allclose(envelopes[0], envelopes[1] / 16, rtol=1e-4)
    np.testing.assert_allclose(voice.speak(labels, volume=0.25), voice.speak(labels) / 4)
    assert not voice.speak(labels, volume=0).any()


@pytest.mark.parametrize("either", ["onnx"], indirect=True)
def test_an_exported_voice_streams_what_it_speaks(either):
    voice, labels = either
    options = {"volume": 0.5, "pitch_shift": 3, "rate": 0.1}
    whole, chunks = voice.speak(labels, **options), list(voice.stream(labels, **options))
    assert len(chunks) > 1 and len(np.concatenate(chunks)) == len(whole)
    assert np.concatenate(chunks).std() == pytest.approx(whole.std(), rel=0.15)


@pytest.mark.parametrize("option", [{"pitch_shift": 30}, {"volume": -1}, {"pause": np.nan}, {"volume": "2"}])
def test_an_option_out_of_range_is_named_before_any_sound(either, option):
    with pytest.raises(InputError, match=f"{next(iter(option))} must be from"):
        either[0].stream(either[1], **option)


def test_each_loader_names_the_other(tmp_path):
    renamed = shutil.copy(STORED / "neural.onnx", tmp_path / "voice.bin")
    for load in (Voice.load, open_voice):
        for path in (STORED / "neural.onnx", renamed):
            with pytest.raises(InputError, match=r"exported ONNX voice.*ExportedVoice\.load"):
                load(path)
    misnamed = shutil.copy(STORED / "neural" / "voice.safetensors", tmp_path / "voice.onnx")
    for path in (STORED / "neural", misnamed):
        with pytest.raises(InputError, match=r"not an exported one.*`Voice\.load`"):
            ExportedVoice.load(path)


@pytest.mark.parametrize("pause", [0, 0.1, 6])
def test_the_pause_lasts_as_long_as_asked(voice, pause):
    words, wave = voice.timed_words(TWO, pause=pause), voice.speak(TWO, pause=pause)
    assert [word for word, _, _ in words] == TWO.replace(".", "").replace("?", "").split()
    assert words[5][1] - words[4][2] == pytest.approx(pause)
    frames = voice.timed_labels(TWO, pause=pause).num_frames
    assert len(wave) == 80 * frames == 80 * len(voice.generate(TWO, pause=pause))
    assert sum(map(len, voice.stream(TWO, pause=pause))) == len(wave)


def test_a_break_is_silent_and_leaves_the_speech_as_it_was(voice):
    short, long = (f'<speak>It is <break time="{n}s"/> in the sand.</speak>' for n in (2, 9))
    (_, _, start), (_, end, _) = voice.timed_words(long)[1:3]
    assert end - start == pytest.approx(9)
    assert np.abs(voice.speak(long)[round(16000 * (start + 1)) : round(16000 * (end - 1))]).max() < 1e-6
    short, long = (voice.generate(each).to_matrix() for each in (short, long))
    assert np.array_equal(short[short[:, 0] > -9], long[long[:, 0] > -9])


def test_samples_keep_time_when_a_frame_has_no_whole_number_of_them(tiny_run):
    voice = Voice.load(tiny_run)
    voice.settings = replace(voice.settings, sample_rate=16_050)
    text = "It is. " * 6
    wave = voice.speak(text, pause=0.75)
    assert len(wave) == voice.timed_labels(text, pause=0.75).num_frames * 16_050 // 200


def test_edits_are_timed_in_the_whole_text(voice):
    _, start, end = voice.timed_words(TWO, pause=2)[-1]
    plain = voice.generate(TWO, pause=2, pitch_shift=5)
    frame = next(n for n in range(round(200 * start), round(200 * end)) if plain.voiced[n])
    pinned = voice.generate(TWO, pause=2, pitch_shift=5, pitch=[(frame / 200, 123)])
    assert pinned.f0[frame] == pytest.approx(123, rel=1e-4)
    retaken = voice.generate(TWO, pause=2, pitch_shift=5, retake=[(start, end, 1)])
    changed = np.flatnonzero(retaken.log_f0 != plain.log_f0)
    assert (changed[0], changed[-1] + 1) == (round(200 * start), round(200 * end))


def test_sentences_are_made_one_at_a_time(voice, monkeypatch):
    lengths, predict = [], voice.model.predict
    monkeypatch.setattr(
        voice.model,
        "predict",
        lambda script, *a, **k: lengths.append(len(script.phones)) or predict(script, *a, **k),
    )
    drawn = voice.generate(f"{ONE} " * 3, vary_intonation=True)
    assert lengths == [len(voice.timed_labels(ONE))] * 3
    starts = [round(200 * start) for _, start, _ in voice.timed_words(f"{ONE} " * 3)[::5]]
    assert drawn.log_f0[starts[1]] != drawn.log_f0[starts[2]]
    next(voice.stream(f"{ONE} Zoo joy thaw azure."))  # It lacks these phones, and has not come to them.


def test_too_much_is_refused_before_it_is_labelled(tiny_run, monkeypatch):
    voice = Voice.load(tiny_run)
    with pytest.raises(InputError, match="30 minutes"):
        voice.speak('<speak>It is <break time="99999999999999999999999s"/> in.</speak>')
    monkeypatch.setattr(speech.Festival, "start", None)
    for call in (voice.speak, voice.stream, voice.timed_labels):
        with pytest.raises(InputError, match=r"100,000 characters.*30 minutes"):
            call("sand " * 20_000)


def test_bad_prompts_do_not_stop_the_others(voice, label_file, tmp_path):
    rows = ["a1|It is in.", "a2|", "a3|<speak>It & it</speak>", f"a{'4' * 300}|It is.", "a5|?!", "a6|It is."]
    (tmp_path / "prompts.txt").write_text("\n".join(rows))
    with pytest.raises(InputError) as caught:
        synthesize(voice, tmp_path / "out", text=[tmp_path / "prompts.txt", "missing.txt"])
    assert len(caught.value.problems) == 5
    shutil.copy(label_file, tmp_path / "b1.lab")
    (tmp_path / "b0.lab").write_text("0 x y z\n")
    with pytest.raises(InputError, match=r"b0\.lab:1"):
        synthesize(voice, tmp_path / "out", labels=tmp_path)
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == [
        ".synthesized.json",
        "a1.wav",
        "a6.wav",
        "b1.wav",
    ]


def test_the_command_writes_what_is_said_when(voice, tiny_run, tmp_path):
    (tmp_path / "note.ssml").write_text('<speak>\n<s>It is "in".</s>\n<s>The sand</s>\n</speak>', "utf-16")
    flags = ["--pause", "1.5", "--pitch-shift", "-2", "--volume", "0.5", "--timings", "--out", str(tmp_path)]
    assert main(["synthesize", str(tiny_run), "--text", str(tmp_path / "note.ssml"), *flags]) == 0
    said, options = 'It is "in". The sand', {"pause": 1.5, "pitch_shift": -2, "volume": 0.5}
    wave, rate = speech.read_audio(tmp_path / "note.wav")
    np.testing.assert_allclose(wave, voice.speak(said, **options), atol=1e-4)
    grid = textgrid.openTextgrid(str(tmp_path / "note.TextGrid"), includeEmptyIntervals=False)
    assert grid.tierNames == ("words", "phones") and grid.maxTimestamp == len(wave) / rate
    words = [(word, start, end) for start, end, word in grid.getTier("words").entries]
    assert words == voice.timed_words(said, pause=1.5) and words[2][0] == "in"
    assert [each.label for each in grid.getTier("phones").crop(*words[-1][1:], "strict", False)] == [
        "s",
        "ae",
        "n",
        "d",
    ]
