import functools
import io
import struct
import sys

import numpy as np
import pytest
import soundfile

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.speech import (
    VocoderSettings,
    analyze,
    find_audio,
    mel_cepstral_distortion,
    read_audio,
    write_audio,
)
from ldmtorch.speech._signal.audio import encode_audio, resampler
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


NOISY = vowel(6) * np.repeat(np.random.default_rng(0).random(48), 2000) + np.random.default_rng(1).normal(
    0, 0.01, 96000
)
CONTAINERS = ["WAV", "WAVEX", "RF64", "W64", "AIFF", "AU", "NIST", "CAF", "FLAC", "OGG", "OGG OPUS", "MP3"]


@functools.cache
def encoded(kind):
    return encode_audio(NOISY, 16000, *kind.split())


@pytest.fixture
def read(tmp_path):
    def read(data):
        (tmp_path / "a.wav").write_bytes(data)
        return read_audio(tmp_path / "a.wav")[0]

    return read


@pytest.mark.parametrize("kind", CONTAINERS)
def test_a_file_gives_what_one_whole_read_does_and_a_truncated_one_is_named(read, kind):
    data = encoded(kind)
    np.testing.assert_allclose(read(data), soundfile.read(io.BytesIO(data))[0], atol=1e-6)
    for keep in (0.5, 0.95, 0.999):
        with pytest.raises(InputError, match=r"a\.wav: truncated"):
            read(data[: int(keep * len(data))])
    for keep in (0, 3, 11, 30, 50):
        with pytest.raises(InputError, match=r"a\.wav: "):
            read(data[:keep])


@pytest.mark.parametrize("stated", [0, 1008, 2**32 - 1])
@pytest.mark.parametrize(
    ("kind", "mark", "offset", "form"),
    [
        ("WAV", b"data", 4, "<I"),
        ("RF64", b"ds64", 16, "<Q"),
        ("W64", b"data", 16, "<Q"),
        ("AIFF", b"SSND", 4, ">I"),
        ("AIFF", b"COMM", 10, ">I"),
        ("AU", b".snd", 8, ">I"),
        ("FLAC", b"fLaC", 22, ">I"),
    ],
)
def test_a_wrong_length_in_the_header_loses_nothing(read, kind, mark, offset, form, stated):
    data = bytearray(encoded(kind))
    struct.pack_into(
        form, data, data.index(mark) + offset, stated % (2**32 - 1) if kind == "FLAC" else stated
    )
    np.testing.assert_array_equal(read(data), read(encoded(kind)))


ID3V1 = b"TAG" + b"a title".ljust(125)
ID3V2 = b"ID3\4\0\0\0\0\x10\0" + b"APIC\xff\xf8".ljust(2048, b"\x55")
APE = b"item" * 50 + b"APETAGEX" + struct.pack("<4I", 2000, 232, 1, 0) + bytes(8)
WRAPPINGS = [
    *((b"", tail) for tail in (ID3V1, ID3V2, APE + ID3V1, bytes(7), bytes(99_999), ID3V2 + bytes(300))),
    (ID3V2, b""),
    (ID3V2 + bytes(50), ID3V1),
]


@pytest.mark.parametrize("kind", CONTAINERS)
def test_tags_and_padding_are_not_sound_and_hide_no_cut(read, kind):
    data = encoded(kind)
    clean = read(data)
    for head, tail in WRAPPINGS:
        np.testing.assert_array_equal(read(head + data + tail), clean)
        if any(head + tail):
            with pytest.raises(InputError, match="truncated"):
                read(head + data[:-60] + tail)


def test_a_chunk_after_the_sound_is_not_sound(read):
    tail = b"LIST\x0c\0\0\0INFOISFT\0\0\0\0"
    np.testing.assert_array_equal(read(encoded("WAV") + tail), read(encoded("WAV")))


def test_a_padded_flac_is_whole_with_no_stated_length_and_not_when_damaged(read):
    data = encoded("FLAC")
    unstated = data[:22] + bytes(4) + data[26:]
    for tail in (bytes(512), ID3V1):
        np.testing.assert_array_equal(read(unstated + tail), read(data))
    for whole in (data, unstated):
        with pytest.raises(InputError, match="truncated"):
            read(whole[:5000] + bytes(40) + whole[5040:] + bytes(512))
    with pytest.raises(InputError, match="truncated"):
        read(data[:50_000].ljust(len(data), b"\0"))
    with pytest.raises(InputError, match="joined end to end"):
        read(data * 2)


@pytest.mark.parametrize("gains", [(1, -1), (0.8, -1), (1, 1, -1, -1), (1, 0, -0.5)], ids=str)
def test_a_channel_wired_in_reverse_does_not_cancel_the_speech(read, gains):
    hiss = np.random.default_rng(0).normal(0, 1e-4, (len(vowel()), len(gains)))
    wave = read(encode_audio(np.outer(vowel(), gains) + hiss, 16000, "FLAC"))
    np.testing.assert_allclose(wave, np.abs(gains).mean() * vowel(), atol=5e-4)


def test_libsndfile_never_gets_a_descriptor_that_it_could_close(read, monkeypatch):
    sources, open_file = [], soundfile.SoundFile._open
    monkeypatch.setattr(
        soundfile.SoundFile,
        "_open",
        lambda self, file, *more: sources.append(file) or open_file(self, file, *more),
    )
    read(encoded("WAV"))
    with pytest.raises(InputError, match="not audio"):
        read(b"no such page" * 30)
    assert len(sources) >= 2 and not any(isinstance(source, int) for source in sources)


def test_an_mp3_with_no_length_header_is_read_whole(read):
    data = encoded("MP3")
    whole, bare = read(data), data[data.index(data[:2], 200) :]
    assert b"Xing" not in bare and soundfile.info(io.BytesIO(bare)).frames < 0.9 * len(whole)
    delay = 576  # the encoder's, which only its header tells
    np.testing.assert_allclose(read(bare)[delay : delay + len(whole)], whole, atol=1e-6)
    with pytest.raises(InputError, match="truncated"):
        read(bare[:-5])


@pytest.mark.parametrize("kind", ["MP3", "OGG"])
def test_files_joined_end_to_end_are_read_whole(read, kind):
    assert len(read(encoded(kind) * 2)) == pytest.approx(2 * len(NOISY), abs=2500)
    with pytest.raises(InputError, match="limit is 600 s"):
        read(encoded(kind) * 101)


def test_an_ogg_that_ends_between_pages_draws_a_warning(read):
    with pytest.warns(InputWarning, match="is it truncated"):
        read(encoded("OGG")[: encoded("OGG").rindex(b"OggS")])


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


@pytest.mark.parametrize("rate", [8000, 22050, 48000])
def test_soxr_stands_in_for_a_torchaudio_that_does_not_load(tmp_path, monkeypatch, rate):
    def tones(rate):
        return np.sin(2 * np.pi * np.arange(rate // 2)[:, None] / rate * [150, 3100]).sum(axis=1) / 4

    soundfile.write(tmp_path / "a.wav", tones(rate), rate, "FLOAT")
    monkeypatch.setitem(sys.modules, "torchaudio.functional", None)
    assert resampler() == "soxr"
    wave, _ = read_audio(tmp_path / "a.wav", 16000)
    np.testing.assert_allclose(wave[500:-500], tones(16000)[500:-500], atol=1e-4)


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
