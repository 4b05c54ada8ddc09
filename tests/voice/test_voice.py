import json
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from safetensors.torch import save_file

from ldmtorch import Voice
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech import Labels, read_audio
from ldmtorch.voice import synthesize


def test_timed_labels_keep_their_times_and_rate_scales_them(voice, labels):
    frames = labels.durations.sum()
    assert len(voice.generate(labels).mcep) == frames
    assert len(voice.generate(labels, rate=2).mcep) == pytest.approx(frames / 2, abs=1)
    assert len(voice.speak(labels)) / voice.sample_rate == pytest.approx(frames / 200, abs=0.01)


def test_untimed_labels_get_predicted_durations(voice, labels):
    untimed = Labels(labels.contexts, None)
    frames = len(voice.generate(untimed).mcep)
    assert frames == pytest.approx(labels.durations.sum(), rel=0.3)
    assert len(voice.generate(untimed, rate=0.5).mcep) == pytest.approx(2 * frames, abs=2)


def test_samples_follow_their_seed_and_leave_the_callers_generator_alone(voice, labels):
    state = torch.get_rng_state()
    first, again, other = (voice.generate(labels, method="sample", seed=seed).mcep for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.allclose(first, other)
    assert torch.get_rng_state().equal(state)
    np.testing.assert_allclose(
        voice.generate(labels, method="sample", noise_scale=0).mcep, voice.generate(labels).mcep
    )


def test_global_variance_and_postfilter_undo_smoothing(voice, labels):
    plain, restored, filtered = (
        voice.generate(labels, **options).mcep[labels.speech_frames, 2:].var(0)
        for options in ({}, {"method": "gv"}, {"postfilter": True})
    )
    natural = voice._global_variance[0, 2:].numpy()
    assert np.median(plain / natural) < 0.6 < np.median(restored / natural) < 1.2
    assert np.median(filtered / plain) > 1.3


def test_streamed_audio_is_as_long_and_as_loud_as_the_whole(voice, labels):
    chunks, whole = list(voice.stream(labels)), voice.speak(labels)
    streamed = np.concatenate(chunks)
    assert len(chunks) > 5
    assert len(streamed) == pytest.approx(len(whole), abs=80)
    assert streamed.std() == pytest.approx(whole.std(), rel=0.1)
    assert np.abs(np.diff(streamed)).max() < 1.5 * np.abs(np.diff(whole)).max()


def test_a_saved_voice_speaks_alone_and_without_lightning(voice, labels, label_file, tmp_path):
    voice.save(tmp_path / "moved.safetensors")
    script = (
        "import sys, numpy; from ldmtorch import Voice; from ldmtorch.speech import read_labels\n"
        "numpy.save('wave.npy', Voice.load('moved.safetensors').speak(read_labels(sys.argv[1])))\n"
        "assert not {'lightning', 'jsonargparse'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, label_file], cwd=tmp_path, check=True)
    np.testing.assert_allclose(np.load(tmp_path / "wave.npy"), voice.speak(labels), atol=1e-4)


def test_other_files_are_refused_by_name(tiny_run, tmp_path):
    whole = (tiny_run / "voice.safetensors").read_bytes()
    (tmp_path / "cut").write_bytes(whole[: len(whole) // 2])
    save_file({"x": torch.zeros(1)}, tmp_path / "other")
    save_file({"x": torch.zeros(1)}, tmp_path / "newer", {"ldmtorch": json.dumps({"format_version": 99})})
    causes = {"cut": "damaged", "other": "not an ldmtorch voice", "newer": "upgrade", "absent": "no such"}
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name}: .*{cause}"):
            Voice.load(tmp_path / name)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rate": 0}, "rate must be"),
        ({"method": "best"}, "method must be"),
        ({"noise_scale": -1}, "noise_scale"),
        ({"method": "em"}, "hidden states"),
        ({"rho": 0.5}, "rho needs"),
        ({"rho": 2}, "rho must be"),
    ],
)
def test_bad_options_are_named(voice, labels, options, cause):
    with pytest.raises(InputError, match=cause):
        voice.generate(labels, **options)


def test_an_unknown_phone_is_named_and_the_other_files_are_spoken(voice, label_file, labels, tmp_path):
    shutil.copy(label_file, tmp_path / "good.lab")
    (tmp_path / "bad.lab").write_text(label_file.read_text().replace(f"-{labels.phones[2]}+", "-qq+"))
    with pytest.raises(InputError, match="bad: unknown phone 'qq'"):
        synthesize(voice, tmp_path / "out", labels=tmp_path, write_features=True)
    assert sorted(path.name for path in (tmp_path / "out").glob("[!.]*")) == [
        f"good.{suffix}" for suffix in ("bap", "lf0", "mgc", "wav")
    ]


def test_text_is_spoken_and_empty_text_is_refused(voice, tmp_path):
    (path,) = synthesize(voice, tmp_path, text='It is "in" the (sand)\\.')
    wave, rate = read_audio(path)
    assert 0.5 < len(wave) / rate < 5 and wave.std() > 1e-3
    with pytest.raises(InputError, match=r"empty|nothing"):
        voice.speak("  ")


def test_only_synthesized_files_are_replaced(voice, label_file, tmp_path):
    (path,) = synthesize(voice, tmp_path / "again", labels=label_file)
    assert synthesize(voice, tmp_path / "again", labels=label_file) == [path]
    (tmp_path / path.name).write_bytes(b"a recording")
    with pytest.raises(InputError, match=f"{path.name}: exists and was not synthesized"):
        synthesize(voice, tmp_path, labels=label_file)
    assert (tmp_path / path.name).read_bytes() == b"a recording"


@pytest.mark.parametrize("silence", ["sil", "sp", "#"])
def test_silence_may_be_spelt_another_way(voice, labels, silence):
    other = Labels(tuple(context.replace("pau", silence) for context in labels.contexts), labels.durations)
    assert np.array_equal(voice.generate(other).mcep, voice.generate(labels).mcep)


def test_bare_phones_for_a_full_context_voice_get_a_warning(voice, labels):
    with pytest.warns(InputWarning, match="spelt as in training"):
        voice.generate(Labels(tuple(c.partition("@")[0] + "@x_x" for c in labels.contexts), None))
