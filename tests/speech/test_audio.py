import sys

import numpy as np
import pytest
import soundfile

from ldmtorch.errors import InputError
from ldmtorch.speech import (
    VocoderSettings,
    analyze,
    find_audio,
    mel_cepstral_distortion,
    read_audio,
    write_audio,
)
from tests.speech.signals import vowel


@pytest.mark.parametrize(
    ("name", "subtype", "channels", "tolerance"),
    [
        ("a.wav", "PCM_U8", 1, 1e-2),
        ("a.WAV", "PCM_16", 2, 1e-4),
        ("a.wav", "PCM_24", 1, 1e-6),
        ("a.wav", "PCM_32", 6, 1e-8),
        ("a.wav", "FLOAT", 2, 1e-7),
        ("a.flac", "PCM_16", 1, 1e-4),
        ("a.aiff", "PCM_16", 1, 1e-4),
    ],
)
def test_every_encoding_gives_the_same_samples(tmp_path, name, subtype, channels, tolerance):
    soundfile.write(tmp_path / name, vowel()[:, None].repeat(channels, axis=1), 16000, subtype)
    wave, rate = read_audio(find_audio(tmp_path)["a"])
    assert (rate, wave.dtype) == (16000, np.float64)
    np.testing.assert_allclose(wave, vowel(), atol=tolerance)


@pytest.mark.parametrize("rate", [22050, 44100, 48000, 44101])
def test_other_rates_give_the_same_features(tmp_path, rate):
    soundfile.write(tmp_path / "a.wav", vowel(rate=rate), rate, "FLOAT")
    wave, _ = read_audio(tmp_path / "a.wav", 16000)
    np.testing.assert_allclose(wave[200:-200], vowel()[200:-200], atol=1e-2 if rate == 44101 else 1e-4)
    hiss = np.random.default_rng(0).normal(0, 1e-3, len(wave))
    first, second = (analyze(each + hiss, VocoderSettings())[10:-10] for each in (vowel(), wave))
    assert mel_cepstral_distortion(first.mcep, second.mcep) < 0.1


def test_floats_in_the_16_bit_range_are_scaled(tmp_path):
    soundfile.write(tmp_path / "a.wav", vowel() * 32768, 16000, "FLOAT")
    np.testing.assert_allclose(read_audio(tmp_path / "a.wav")[0], vowel(), atol=1e-6)


def test_a_wav_from_a_pipe_has_no_length_and_is_not_truncated(tmp_path):
    write_audio(tmp_path / "a.wav", vowel(), 16000)
    data = (tmp_path / "a.wav").read_bytes()
    (tmp_path / "a.wav").write_bytes(data[:40] + b"\xff" * 4 + data[44:])
    assert len(read_audio(tmp_path / "a.wav")[0]) == 6400


@pytest.mark.parametrize("suffix", ["wav", "flac"])
@pytest.mark.parametrize("keep", [0, 0.002, 0.5, 0.95])
def test_a_truncated_file_is_named(tmp_path, suffix, keep):
    path = tmp_path / f"cut.{suffix}"
    write_audio(path, vowel(1), 16000)
    path.write_bytes(path.read_bytes()[: int(keep * path.stat().st_size)])
    with pytest.raises(InputError, match=f"cut.{suffix}: "):
        read_audio(path)


@pytest.mark.parametrize(
    ("samples", "rate", "cause"),
    [
        (np.zeros(0), 16000, "no samples"),
        (np.array([0, np.nan]), 16000, "NaN"),
        (np.zeros(10), 100, "100 Hz"),
        (np.zeros(601 * 4000), 4000, "limit is 600 s"),
    ],
)
def test_unusable_audio_is_refused(tmp_path, samples, rate, cause):
    soundfile.write(tmp_path / "a.wav", samples, rate, "FLOAT")
    with pytest.raises(InputError, match=cause):
        read_audio(tmp_path / "a.wav")


def test_a_torchaudio_that_does_not_load_takes_one_line(tmp_path, monkeypatch):
    write_audio(tmp_path / "a.wav", vowel(), 22050)
    monkeypatch.setitem(sys.modules, "torchaudio.functional", None)
    with pytest.raises(InputError, match=r"22050 Hz .* torchaudio"):
        read_audio(tmp_path / "a.wav", 16000)


def test_loud_audio_is_scaled_instead_of_clipped(tmp_path):
    write_audio(tmp_path / "a.wav", 10 * vowel(), 16000)
    np.testing.assert_allclose(read_audio(tmp_path / "a.wav")[0], vowel() / abs(vowel()).max(), atol=1e-4)


def test_finding_passes_over_litter_and_reports_twins(tmp_path):
    for name in ("b.wav", "set/a.FLAC", "._b.wav", ".DS_Store", "notes.txt", "__MACOSX/b.wav", "e\u0301.wav"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    (tmp_path / "set/loop").symlink_to(tmp_path)
    assert list(find_audio(tmp_path)) == ["a", "b", "\xe9"]
    (tmp_path / "b.flac").touch()
    with pytest.raises(InputError, match=r"b\.wav: has the same name as .*b\.flac"):
        find_audio(tmp_path)
