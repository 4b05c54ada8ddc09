import numpy as np
import pesq
import pytest

from ldmtorch.speech import VocoderSettings, analyze, score
from ldmtorch.speech._metrics import pesq as _pesq
from ldmtorch.speech._metrics import pesq_library
from ldmtorch.speech._signal.audio import resample
from tests.metrics.signals import noisy
from tests.speech.signals import sentence, vowel


def test_pesq_is_the_librarys_at_any_rate(speech):
    features = analyze(speech[:800], VocoderSettings())
    scores = score(features, features, speech, noisy(speech), VocoderSettings())
    assert scores.pesq == pytest.approx(pesq.pesq(16000, speech, noisy(speech), "wb"))
    assert _pesq.pesq_scores(speech, speech, 16000, None).raw == pytest.approx(4.5, abs=1e-3)
    high = _pesq.pesq_scores(*(resample(wave, 16000, 48000) for wave in (speech, noisy(speech))), 48000, None)
    assert high.wide_band == pytest.approx(scores.pesq, abs=0.05)


@pytest.mark.parametrize("stretch", [1, 1.5])
def test_two_minutes_are_scored_in_pieces_cut_at_pauses(monkeypatch, stretch):
    reference = np.tile(np.concatenate([vowel(0.6), np.zeros(6400)]), 120)
    generated = reference[(np.arange(int(len(reference) * stretch)) / stretch).astype(int)]
    frames, pieces = np.arange(24000), []
    path = None if stretch == 1 else np.column_stack([frames, (frames * stretch).astype(int)])
    three = pesq_library.Measurement(3.0)
    monkeypatch.setattr(_pesq, "measure", lambda first, second, mode: pieces.append((first, second)) or three)
    assert _pesq.pesq_scores(reference, generated, 16000, path).wide_band == pytest.approx(3)
    assert [sum(map(len, side)) for side in zip(*pieces[::2], strict=True)] == [
        len(reference),
        len(generated),
    ]
    assert all(
        len(first) <= 16 * 16000 and not first[-99:].any() and not second[-99:].any()
        for first, second in pieces
    )


def test_more_stretches_of_speech_than_the_c_code_has_room_for():
    bursts = np.tile(np.concatenate([vowel(0.23), np.zeros(3700)]), 60)
    assert _pesq.pesq_scores(bursts, bursts, 16000, None).wide_band > 4.5


def test_generated_speech_that_falls_silent_is_not_rewarded(monkeypatch):
    monkeypatch.setattr(_pesq, "measure", lambda *_: pesq_library.Measurement(4.0))
    reference = np.tile(vowel(1), 30)
    half = reference * (np.arange(len(reference)) < 80000)
    assert _pesq.pesq_scores(reference, half, 16000, None).problem == "the generated audio is silent"
    assert _pesq.pesq_scores(half, reference, 16000, None).wide_band == pytest.approx(4)


@pytest.mark.parametrize("mode", ["wb", "nb"])
def test_a_real_delay_is_read_from_the_library_and_is_no_fault(speech, mode, monkeypatch):
    late = noisy(np.pad(speech, (8000, 0)))
    found = pesq_library.measure(speech, late, mode)
    assert found.score == pesq.pesq(16000, speech, late, mode)
    assert {each.delay for each in found.stretches} == {8000}
    assert _pesq.pesq_scores(speech, late, 16000, None).wide_band > 1.5
    monkeypatch.setattr(pesq_library, "_functions", lambda: None)
    assert pesq_library.measure(speech, late, mode) == (found.score, ())


def test_a_buzz_that_pesq_misplaces_does_not_outscore_speech():
    """Silence and then a steady sound, as from a voice that has hardly been trained."""
    lost = 0
    for index in range(3):
        natural = sentence(index)
        early = np.zeros(len(natural))
        early[:12000] = vowel(0.75)
        buzz = noisy(early + 0.1 * np.resize(vowel(1), len(natural)))
        found = _pesq.pesq_scores(natural, buzz, 16000, None)
        lost += found.problem == "PESQ locked on to a false delay"
        assert found.problem or found.wide_band < 1.5
    assert lost
