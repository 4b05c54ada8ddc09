import json

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

from ldmtorch.distributions import LinearDynamical
from ldmtorch.errors import InputError
from ldmtorch.report import plot
from ldmtorch.report._pictures import draw_band, mark_phones, spectrogram
from ldmtorch.report._view import View, _target
from ldmtorch.training import Run, fit


def kinds(paths):
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in paths)
    return [path.stem.rsplit("-", 1)[1] for path in paths]


def test_only_an_ldm_has_latent_paths(work):
    run = (work / "hybrid").rename(work / "$\\frac{$ 声")
    assert kinds(plot(run, work / "out", coefficients=[3])) == ["trajectories", "spectra", "latents"]
    corpus = (work / "corpus").rename(work / "elsewhere")
    name = Run(run).corpus(corpus).splits["train"][0]
    paths = plot(work / "plain", work / "out", utterance=name, corpus=corpus)
    assert kinds(paths) == ["trajectories", "spectra"] and paths[0].name.startswith(name)


def test_a_clustered_ldm_with_few_channels(work):
    fit("ldm_full", work / "corpus", work / "trees", overrides={"trainer.enable_progress_bar": False})
    assert kinds(plot(work / "trees", work / "out", coefficients=[30])) == [
        "trajectories",
        "spectra",
        "latents",
    ]


def test_what_is_drawn_is_what_was_scored(work):
    run = Run(work / "hybrid")
    name, row = next(iter(json.loads((run.root / "test" / "utterances.json").read_text()).items()))
    view = View(run.voice(), run.corpus()[name])
    distance = np.linalg.norm((view.natural - view.mean)[view.labels.speech_frames, 1:], axis=1).sum()
    assert distance == pytest.approx(row["scores"]["cepstral_distance"], rel=1e-4)
    state = torch.get_rng_state()
    samples = np.stack([view.sample(seed) for seed in (0, 0, 1, 2, 3)])
    assert state.equal(torch.get_rng_state()) and (samples[0] == samples[1]).all()
    assert ((samples[1:] - view.mean) / view.stddev).std() == pytest.approx(1, abs=0.05)
    axes, frames = Figure().add_subplot(), slice(0, len(view.times))
    draw_band(axes, view, 6, frames)
    mark_phones(axes, view, frames, names=True)
    band, boundaries = axes.collections
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(
        (view.mean + 1.5 * view.stddev)[:, 6].max()
    )
    ends = np.cumsum(view.labels.phone_frames)[:-1] / 200
    np.testing.assert_allclose([line[0, 0] for line in boundaries.get_segments()][: len(ends)], ends)
    assert [text.get_text() for text in axes.texts] == list(view.labels.phones)


@pytest.mark.parametrize(("transition", "shape"), [("diagonal", (3, 2)), ("full", (3, 3, 2))])
def test_a_target_is_where_the_mean_settles(transition, shape):
    coefficients, bias = (0.15 * torch.rand(shape)).expand(1, 200, *shape), torch.randn(3).expand(1, 200, 3)
    ldm = LinearDynamical(coefficients, bias, torch.ones_like(bias), torch.ones(3), transition=transition)
    torch.testing.assert_close(_target(ldm)[0, 0].float(), ldm.state_mean[0, -1])


@pytest.mark.parametrize("rate", [16_000, 22_050, 48_000])
def test_spectrograms_share_a_scale_at_every_rate(rate):
    column = spectrogram(np.sin(2 * np.pi * 2000 * np.arange(rate) / rate), rate)[:, 100]
    assert column.argmax() / len(column) == 2000 / 8000 and column.max() == pytest.approx(-6.02, abs=0.1)


def test_bad_arguments_are_named(work):
    cases = {
        "no utterance 'absent'": {"utterance": "absent"},
        r"from 0 to 59, got \[60\]": {"coefficients": [60]},
        r"got \[\]": {"coefficients": []},
    }
    for message, options in cases.items():
        with pytest.raises(InputError, match=message):
            plot(work / "plain", work / "out", **options)
    assert not (work / "out").exists()
