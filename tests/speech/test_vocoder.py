import pickle
from dataclasses import replace
from itertools import islice, repeat

import numpy as np
import pytest
import pyworld

from ldmtorch.speech import (
    Features,
    VocoderSettings,
    analyze,
    mel_cepstral_distortion,
    postfilter,
    read_audio,
    read_merlin_features,
    spectral_envelope,
    vocode,
    vocode_stream,
    write_audio,
)
from ldmtorch.speech._signal.cepstrum import mel_cepstrum
from ldmtorch.speech._signal.stream import _Synthesizer
from ldmtorch.speech._signal.vocoder import fit_f0_range
from tests.speech.signals import sentence, vowel

SETTINGS = VocoderSettings()


@pytest.fixture(scope="module")
def spoken():
    return analyze(sentence()[:24000], SETTINGS)


def streamed(features, size, settings=SETTINGS):
    chunks = (features[start : start + size] for start in range(0, len(features), size))
    return np.concatenate(list(vocode_stream(chunks, settings)))


@pytest.mark.filterwarnings("ignore:pkg_resources")
@pytest.mark.parametrize(("preset", "rate"), [("merlin", 16000), ("papers", 16000), ("merlin", 48000)])
def test_mel_cepstra_agree_with_sptk(preset, rate):
    import pysptk

    settings = VocoderSettings.preset(preset, rate)
    power = np.exp(np.random.default_rng(0).normal(size=(3, settings.fft_size // 2 + 1)).cumsum(axis=1) / 5)
    mcep = mel_cepstrum(power, settings)
    np.testing.assert_allclose(mcep, pysptk.sp2mc(power, settings.num_mcep - 1, settings.alpha), atol=1e-10)
    expected = pysptk.mc2sp(mcep, settings.alpha, settings.fft_size)
    np.testing.assert_allclose(spectral_envelope(mcep, settings), expected, rtol=1e-7)


def test_analysis_agrees_with_merlins_files(corpora):
    demo = corpora / "merlin_slt_demo"
    ours = analyze(read_audio(demo / "wav/arctic_a0001.wav")[0], SETTINGS)
    mgc, lf0, bap = (
        np.fromfile(demo / f"{kind}/arctic_a0001.{kind}", "<f4") for kind in ("mgc", "lf0", "bap")
    )
    mgc = mgc.reshape(-1, 60)
    np.testing.assert_array_equal(ours.voiced, lf0 > 0)
    assert np.median(abs(ours.log_f0 - lf0)[ours.voiced]) < 0.005
    assert abs((ours.mcep - mgc)[:, 0].mean()) < 0.1
    assert np.corrcoef(ours.bap[:, 0], bap)[0, 1] > 0.95
    assert mel_cepstral_distortion(mgc[ours.voiced], ours.mcep[ours.voiced]) < 1e-4
    # Merlin's older WORLD took unvoiced frames to be at 120 Hz; today's takes them to be at 500 Hz.
    wave, times = read_audio(demo / "wav/arctic_a0001.wav")[0] * 32768, np.arange(len(ours)) / 200
    older = pyworld.cheaptrick(wave, np.where(ours.voiced, ours.f0, 120), times, 16000, fft_size=1024)
    assert mel_cepstral_distortion(mgc, mel_cepstrum(older, SETTINGS)) < 1e-4


def test_postfilter_agrees_with_merlins(corpora):
    folder = corpora / "merlin_slt_demo/golden/nnmnkwii/merlin_post_filter"
    plain, expected = (
        np.fromfile(folder / f"arctic_b0539.{kind}", "<f4").reshape(-1, 60) for kind in ("mgc", "mgc_p_mgc")
    )
    np.testing.assert_allclose(postfilter(plain, SETTINGS), expected, atol=1e-5)


def test_postfilter_keeps_the_energy(spoken):
    before, after = (
        spectral_envelope(mcep, SETTINGS) for mcep in (spoken.mcep, postfilter(spoken.mcep, SETTINGS))
    )
    np.testing.assert_allclose(np.trapezoid(after), np.trapezoid(before))
    assert np.log(after).std(axis=1).mean() > np.log(before).std(axis=1).mean()
    np.testing.assert_array_equal(postfilter(spoken.mcep, SETTINGS, 1), spoken.mcep)


@pytest.mark.parametrize("synthesize", [vocode, lambda features, _: streamed(features, 7)])
def test_vocoded_speech_has_its_features(spoken, synthesize):
    wave = synthesize(spoken, SETTINGS)
    again = analyze(wave, SETTINGS)[:-1]
    both = spoken.voiced & again.voiced
    assert len(wave) == 80 * len(spoken)
    assert mel_cepstral_distortion(spoken.mcep, again.mcep) < 3.6
    assert abs((again.mcep - spoken.mcep)[:, 0].mean()) < 0.2
    assert both.sum() > 100
    assert np.median(abs(again.log_f0 - spoken.log_f0)[both]) < 0.01


def test_any_floating_array_will_do(spoken):
    wave = vowel().astype(np.float32)
    strided = wave.repeat(2)[::2]
    strided.flags.writeable = False
    np.testing.assert_array_equal(analyze(strided, SETTINGS).mcep, analyze(wave.astype(float), SETTINGS).mcep)
    single = Features.from_matrix(np.asfortranarray(spoken.to_matrix()), SETTINGS)
    np.testing.assert_allclose(vocode(single, SETTINGS), vocode(spoken, SETTINGS), atol=1e-2)


@pytest.mark.parametrize(
    "wave", [np.zeros(4000), np.random.default_rng(0).normal(0, 0.01, 4000), np.ones(1), np.ones(4000)]
)
def test_silence_and_noise_stay_finite(wave):
    features = analyze(wave, SETTINGS)
    assert len(features) == len(wave) // 80 + 1
    assert np.isfinite(features.to_matrix()).all()
    assert features.mcep[:, 0].min() > -5
    assert np.isfinite(vocode(features, SETTINGS)).all()
    assert np.isfinite(streamed(features, 3)).all()


def test_the_output_of_a_diverged_model_is_survived():
    wild = Features.from_matrix(np.random.default_rng(0).normal(0, 1000, (50, 63)), SETTINGS)
    assert np.isfinite(vocode(wild, SETTINGS)).all()
    assert np.isfinite(streamed(wild, 1)).all()


def test_frames_do_not_drift_at_22050_hz():
    settings = VocoderSettings.preset("merlin", 22050)
    wave = np.zeros(6 * 22050)
    wave[round(5.8 * 22050)] = 0.5  # A hop of 110 samples would put this 2.6 frames late.
    features = analyze(wave, settings)
    assert (len(features), features.mcep[:, 0].argmax()) == (1201, 1160)
    for output in (vocode(features, settings), streamed(features, 333, settings)):
        assert len(output) == 1201 * 22050 // 200
        assert abs(abs(output).argmax() / 22050 - 5.8) < 0.004


@pytest.mark.parametrize("f0", [62, 110, 230, 600])
def test_the_f0_range_follows_the_speaker(tmp_path, f0):
    write_audio(tmp_path / "a.wav", vowel(0.6, f0=f0), 16000)
    settings = fit_f0_range(SETTINGS, [tmp_path / "a.wav"])
    assert f0 / 2.2 < settings.f0_floor < f0 / 1.4
    assert 1.7 * f0 < settings.f0_ceil < 3 * f0
    assert np.median(analyze(vowel(f0=f0), settings).f0) == pytest.approx(f0, rel=0.03)


def test_merlins_files_vocode(corpora, tmp_path):
    for kind in ("mgc", "lf0", "bap"):
        (tmp_path / f"a.{kind}").symlink_to(corpora / f"merlin_slt_demo/{kind}/arctic_a0001.{kind}")
    natural, _ = read_audio(corpora / "merlin_slt_demo/wav/arctic_a0001.wav")
    wave = vocode(read_merlin_features(tmp_path / "a", SETTINGS), SETTINGS)
    assert wave.std() == pytest.approx(natural.std(), rel=0.25)


def test_settings_round_trip():
    settings = replace(VocoderSettings.preset("papers", 48000), f0_floor=50.0)
    assert (settings.num_mcep, settings.alpha, settings.num_bap, settings.fft_size) == (40, 0.55, 5, 4096)
    assert VocoderSettings.from_dict(settings.to_dict()) == pickle.loads(pickle.dumps(settings)) == settings


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: VocoderSettings(sample_rate=8000), "sample_rate .* 8000"),
        (lambda: VocoderSettings.preset("hts"), "preset .* 'hts'"),
        (lambda: VocoderSettings.from_dict({"colour": 1}), "colour"),
        (lambda: analyze(np.zeros((5, 2)), SETTINGS), r"wave .* \[5, 2\]"),
        (lambda: analyze(np.full(5, np.nan), SETTINGS), "wave must be finite"),
        (lambda: analyze(np.zeros(0), SETTINGS), "wave must hold"),
        (lambda: Features.from_matrix(np.zeros((3, 43)), SETTINGS), r"\[T, 63\], got \[3, 43\]"),
        (lambda: vocode(Features.from_matrix(np.full((3, 63), np.nan), SETTINGS), SETTINGS), "features.mcep"),
        (lambda: Features(np.zeros((3, 2)), np.zeros(2), np.ones(3, bool), np.zeros((3, 1))), "log_f0"),
    ],
)
def test_wrong_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("size", [1, 13])
def test_a_stream_does_not_depend_on_its_chunks(spoken, size):
    np.testing.assert_allclose(streamed(spoken, size), streamed(spoken, len(spoken)), atol=1e-12)


@pytest.mark.parametrize("rate", [16000, 22050])
def test_a_stream_without_noise_is_worlds_waveform(rate):
    settings = VocoderSettings.preset("merlin", rate)
    features = analyze(vowel(rate=rate), settings)[10:70]
    periodic = replace(features, bap=np.full_like(features.bap, -60), voiced=np.ones(60, bool))
    inner = slice(0, -rate // 20)
    expected = vocode(periodic, settings)[inner]
    assert (streamed(periodic, 4, settings)[inner] - expected).std() < 0.01 * expected.std()


def test_a_stream_is_lazy_and_trails_by_little(spoken):
    taken = []

    def chunks():
        for frame in range(len(spoken)):
            taken.append(frame)
            yield spoken[frame : frame + 1]

    samples = 0
    for audio in vocode_stream(chunks(), SETTINGS):
        assert 80 * len(taken) - samples < 0.06 * 16000
        samples += len(audio)
    assert len(list(islice(vocode_stream(repeat(spoken[:10]), SETTINGS), 5))) == 5
    assert list(vocode_stream([spoken[:0]], SETTINGS)) == []


def test_a_stream_keeps_only_a_few_frames(spoken):
    synthesizer = _Synthesizer(SETTINGS)
    for start in range(0, 300, 10):
        synthesizer.push(spoken[start : start + 10])
        assert len(synthesizer.frames[0]) < 10
        assert len(synthesizer.tail) <= SETTINGS.fft_size
