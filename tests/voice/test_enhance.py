import json
from pathlib import Path

import numpy as np
import pytest
from safetensors import safe_open
from safetensors.torch import load_file, save_file

from ldmtorch import Voice
from ldmtorch.cli import main
from ldmtorch.errors import InputError
from ldmtorch.speech import (
    Enhancement,
    Features,
    QuestionSet,
    VocoderSettings,
    read_audio,
    spectral_envelope,
    vocode,
)
from ldmtorch.speech._signal.limiter import limit_peaks, limit_stream
from ldmtorch.training import Run
from ldmtorch.voice._calibration import stand_in_scripts

STORED = Path(__file__).parents[1] / "stored" / "format_1"


def test_fitting_restores_the_variance_about_the_average_and_then_sharpens():
    settings, rng = VocoderSettings(num_mcep=6), np.random.default_rng(0)
    mcep = rng.normal(0.2, 0.05, (500, 6))
    wanted = np.array([1, 1.5, 1.2, 9, 0.5, 1])
    enhancement = Enhancement.fit([mcep, mcep[:1]], mcep.var(0) * wanted**2)
    frames = Features(mcep, np.zeros(500), np.ones(500, bool), np.zeros((500, 1)))
    enhanced = enhancement.apply(frames, settings).mcep
    np.testing.assert_allclose(enhanced.std(0)[1:] / mcep.std(0)[1:], [1.5, 1.2 * 1.3, 2 * 1.3, 1.3, 1.3])
    np.testing.assert_allclose(enhanced.mean(0)[1:] / mcep.mean(0)[1:], [1, 1.3, 1.3, 1.3, 1.3])
    np.testing.assert_allclose(*(np.trapezoid(spectral_envelope(c, settings)) for c in (mcep, enhanced)))
    assert np.array_equal(enhancement.apply(frames[7:9], settings).mcep.round(12), enhanced[7:9].round(12))


def test_the_limiter_holds_peaks_and_leaves_the_rest_however_it_is_chunked():
    wave = 0.5 * np.sin(np.arange(4000) / 7)
    wave[[0, 1500, 1510, 3999]] = 3, -2, 1.2, 1.01
    limited = limit_peaks(wave, 16000)
    assert np.abs(limited).max() == pytest.approx(0.98)
    assert np.array_equal(limited[200:1300], wave[200:1300])
    assert np.abs(np.diff(limited[1:3999] / wave[1:3999])).max() < 0.01
    for cuts in ([], [1, 2, 100, 1499, 1505, 3990], range(0, 4000, 37)):
        np.testing.assert_allclose(np.concatenate(list(limit_stream(np.split(wave, cuts), 16000))), limited)


def test_enhance_changes_the_spectrum_alone_and_keeps_the_level(voice, labels):
    plain, enhanced = (voice.generate(labels, enhance=on) for on in (False, True))
    assert np.array_equal(plain.to_matrix()[:, 60:], enhanced.to_matrix()[:, 60:])
    assert (enhanced.mcep.var(0) > 1.68 * plain.mcep.var(0))[2:].all()
    level = voice.speak(labels).std()
    for wave in (voice.speak(labels, enhance=True), np.concatenate(list(voice.stream(labels, enhance=True)))):
        assert len(wave) == 80 * len(plain) and abs(20 * np.log10(wave.std() / level)) < 1.5


def test_a_loud_voice_does_not_clip(tiny_run, labels, label_file, tmp_path):
    loud = Voice.load(tiny_run)
    loud.model.feature_mean[0] += 2.5
    loud.save(tmp_path / "loud.safetensors")
    assert np.abs(vocode(loud.generate(labels), loud.settings)).max() > 1.5
    for options in ({}, {"enhance": True}, {"volume": 4}):
        for wave in (loud.speak(labels, **options), np.concatenate(list(loud.stream(labels, **options)))):
            assert 0.9 < np.abs(wave).max() < 1
    arguments = [tmp_path / "loud.safetensors", "--labels", label_file, "--enhance", "--out", tmp_path]
    assert main(["synthesize", *map(str, arguments)]) == 0
    written, _ = read_audio(tmp_path / f"{label_file.stem}.wav")
    np.testing.assert_allclose(written, loud.speak(labels, enhance=True), atol=1e-4)


def test_a_voice_stored_without_it_derives_nearly_the_same(voice, tiny_run, tmp_path):
    with safe_open(tiny_run / "voice.safetensors", "pt") as stored:
        header = json.loads(stored.metadata()["ldmtorch"])
    assert header.pop("enhancement") == voice.enhancement.to_dict()
    save_file(load_file(tiny_run / "voice.safetensors"), tmp_path / "old", {"ldmtorch": json.dumps(header)})
    np.testing.assert_allclose(
        Voice.load(tmp_path / "old").enhancement.scale, voice.enhancement.scale, rtol=0.2
    )


@pytest.mark.parametrize("name", ["neural", "arhmm", "ldm"])
def test_released_voices_are_enhanced(name):
    run = Run(STORED / name)
    voice, labels = run.voice(), run.corpus()["u0"].labels
    assert not np.allclose(voice.generate(labels, enhance=True).mcep, voice.generate(labels).mcep)
    assert np.abs(voice.speak(labels, enhance=True)).max() < 1


def test_stand_in_sentences_use_all_the_phones_of_another_language():
    phones = {"ʃ", "ɔ̃", "a", "ky", "N", "sil"}
    questions = QuestionSet.from_text("".join(f'QS "C-{phone}" {{*-{phone}+*}}\n' for phone in phones))
    scripts = list(stand_in_scripts(questions, phones))
    assert {phone for script in scripts for phone in script.phones} == phones
    assert all((script.answers.sum(1) == 1).all() for script in scripts)


@pytest.mark.parametrize("options", [{"postfilter": True}, {"method": "gv"}, {"method": "sample"}])
def test_enhance_is_not_stacked_on_what_it_includes(voice, labels, options):
    with pytest.raises(InputError, match="enhance"):
        voice.generate(labels, enhance=True, **options)
