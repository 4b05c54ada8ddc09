import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import signal

from ldmtorch import speech, training
from ldmtorch.models import NeuralModel, Script
from ldmtorch.nn import ARHMM, TrajectoryHMM
from ldmtorch.training._multiply_adds import multiply_adds
from tests.tiny import network


def test_the_modulation_spectrum_shows_the_response_of_a_filter():
    natural = np.random.default_rng(0).normal(size=(20000, 5)) * [9, 1e-3, 1, 50, 2] + 100
    found = speech.over_smoothing(natural, signal.lfilter([0.5], [1, -0.5], natural - 100, axis=0)[50:])
    response = 20 * np.log10(abs(signal.freqz([0.5], [1, -0.5], found.hertz, fs=200)[1]))
    np.testing.assert_allclose(found.by_frequency, response, atol=0.1)
    assert found.modulation_spectrum == pytest.approx(response[found.hertz <= 50].mean(), abs=0.05)
    assert found.global_variance == pytest.approx(10 * np.log10(1 / 3), abs=0.05)


@pytest.mark.parametrize("frames", [2, 10, 300])
def test_over_smoothing_of_a_copy_and_of_a_constant(frames):
    natural = np.random.default_rng(0).normal(size=(frames, 4))
    assert speech.over_smoothing(natural, natural + 3)[:2] == pytest.approx((0, 0), abs=1e-9)
    assert speech.over_smoothing(natural, 0 * natural)[:2] == pytest.approx((-60, -60))


class Attention(torch.nn.Module):
    out_features = 16

    def __init__(self, in_features):
        super().__init__()
        self.first = torch.nn.Linear(in_features, 16)
        self.attention = torch.nn.MultiheadAttention(16, 2, batch_first=True)

    def forward(self, inputs, lengths):
        rows = self.first(inputs)
        return self.attention(rows, rows, rows, need_weights=False)[0]


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (
            {"frame_network": network(hidden_features=[16]), "layer": network("Regression")},
            3 * 7 * 16 + 30 * (9 * 16 + 16 * (3 * 6 + 1)) + 30 * 6 * 29,
        ),
        (
            {"segment_network": network("LSTM", hidden_features=[16]), "layer": network("ARHMM", order=2)},
            6 * (4 * 16 * (14 + 16) + 16 * (4 * 6 + 1)) + 30 * 6 * 2,
        ),
        (
            {"frame_network": {"class_path": "Attention"}, "layer": network("Regression", deltas=False)},
            30 * (16 * 16 + 4 * 16 * 16 + 2 * 30 * 16 + 16 * 7),
        ),
    ],
)
def test_multiply_adds_equal_a_count_by_hand(options, expected):
    """3 phones, 6 sub-phones, 30 frames, 7 questions and 6 features."""
    model = NeuralModel(7, 4, 6, 2, **options, classes=[Attention]).eval()
    durations = 3 * (7 * 128 + 128 * 128 + 128 * 2)
    found = multiply_adds(model, Script(("a",) * 3, torch.rand(3, 7)), torch.full((3, 2), 5))
    assert found == durations + expected


@pytest.mark.parametrize("name", ["arhmm", "ldm"])
def test_a_classical_voice_pays_for_its_recursion_and_its_loading_alone(name):
    run = training.Run(Path(__file__).parents[1] / "stored" / "format_1" / name)
    model, utterance = run.voice().model, run.corpus()["u0"]
    durations = torch.full((len(utterance.labels.phones), model.num_states), 4)
    expected = 0
    for stream in model.streams.values():
        layer = stream.layer
        if isinstance(layer, TrajectoryHMM):
            expected += 29 * layer.out_features
        elif isinstance(layer, ARHMM):
            expected += layer.order * layer.out_features
        else:
            expected += layer.latent_features * (layer.order + layer.has_loading * layer.out_features)
    assert multiply_adds(model, Script.of(utterance), durations) == durations.sum() * expected > 0


def test_the_natural_source_is_kept_and_scored_apart(tiny_run, tiny_corpus, tmp_path):
    run = shutil.copytree(tiny_run, tmp_path / "run")
    plain = training.test(run, corpus=tiny_corpus)
    kept = training.test(run, natural_source=True)
    assert json.loads((run / "metrics.json").read_text()) == plain
    assert json.loads((run / "test_natural_source" / "metrics.json").read_text()) == kept
    assert kept["mcd"] == plain["mcd"] and kept["f0_rmse"] is kept["bap"] is None
    assert plain["modulation_spectrum"] < plain["global_variance"] < -1 and plain["multiply_adds"] > 1e5
    corpus, voice = speech.Corpus(tiny_corpus), training.Run(run).voice()
    utterance = corpus[corpus.splits["test"][0]]
    features = replace(utterance.features, mcep=voice.generate(utterance.labels).mcep)
    speech.write_audio(tmp_path / "meant.wav", speech.vocode(features, voice.settings), voice.sample_rate)
    written = speech.read_audio(run / "test_natural_source" / f"{utterance.name}.wav")[0]
    np.testing.assert_allclose(written, speech.read_audio(tmp_path / "meant.wav")[0], atol=1e-4)
