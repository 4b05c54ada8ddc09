"""EM run to convergence, against statsmodels and hmmlearn where the states are unknown."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hmmlearn.hmm import GaussianHMM
from statsmodels.datasets import nile
from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression
from statsmodels.tsa.regime_switching.tests.test_markov_regression import fedfunds
from torch.testing import assert_close
from torch.utils.data import DataLoader, TensorDataset

from ldmtorch import ARHMM, LDM, CriticallyDampedLDM
from ldmtorch.nn import Regression, fit_em
from tests.nn.cases import D, F, S, build, speech_like


def regimes(transitions, sequences, frames):
    states = torch.zeros(sequences, frames, dtype=torch.long)
    for t in range(1, frames):
        states[:, t] = torch.multinomial(transitions[states[:, t - 1]], 1)[:, 0]
    return states


def test_given_states_converge_over_batches_of_any_form():
    states, y, durations = speech_like()
    layers = [build(CriticallyDampedLDM, {}, states=True) for _ in range(2)]
    parts = zip(states.split(4), y.split(4), durations.split(4), strict=True)
    generator = (dict(zip(("context", "y", "durations"), part, strict=True)) for part in parts)
    result = fit_em(layers[0], generator, tolerance=3e-3, initialize=False)
    gains = result.log_likelihoods.diff() / durations.sum()
    assert result.converged and result.transitions is None and 0 <= gains[-1] <= 3e-3 < gains[:-1].min()
    assert_close(result.log_likelihoods[-1], layers[0](states, durations=durations).log_prob(y).sum())

    frames = [row.repeat_interleave(counts) for row, counts in zip(states, durations, strict=True)]
    dataset = TensorDataset(torch.nn.utils.rnn.pad_sequence(frames, True), y, durations.sum(1))
    with pytest.warns(RuntimeWarning, match="still gaining"):
        short = fit_em(layers[1], DataLoader(dataset, 4), max_iterations=2, initialize=False)
    assert not short.converged
    assert_close(short.log_likelihoods, result.log_likelihoods[:3])


@pytest.mark.slow
def test_the_nile_s_local_level():
    y = torch.tensor(nile.load().data["volume"].to_numpy())[None, :, None]
    fixed = {"coefficients": 1.0, "bias": 0.0, "initial_mean": 0.0, "initial_variance": 1e10}
    layer = LDM.from_states(1, 1, order=1, initial_state=True, fixed=fixed, dtype=torch.float64)
    assert fit_em(layer, y, tolerance=1e-7, progress=False).converged
    # Durbin and Koopman's estimates
    assert layer.values()["noise_variance"].item() == pytest.approx(15099, rel=0.01)
    assert layer.values()["state_variance"].item() == pytest.approx(1469.1, rel=0.03)


def test_each_step_with_unknown_states_is_hmmlearn_s():
    transitions = torch.tensor([[0.8, 0.2, 0.0], [0.1, 0.7, 0.2], [0.3, 0.1, 0.6]]).double()
    means, lengths = torch.randn(3, 2).double(), torch.tensor([60, 41, 17])
    y = 1e3 + means[regimes(transitions, 3, 60)] + 0.7 * torch.randn(3, 60, 2)
    peer = GaussianHMM(3, "diag", min_covar=0, covars_prior=0, n_iter=5, tol=-np.inf, init_params="")
    peer.startprob_, peer.transmat_ = np.ones(3) / 3, transitions.numpy()
    peer.means_, peer.covars_ = 1e3 + means.numpy(), np.ones((3, 2))
    peer.fit(y[torch.arange(60) < lengths[:, None]].numpy(), lengths.numpy())

    layer = ARHMM.from_states(3, 2, order=0, dtype=torch.float64).assign(bias=1e3 + means)
    batches = [(None, y[:1], lengths[:1]), {"y": y[1:], "lengths": lengths[1:]}]
    with pytest.warns(RuntimeWarning):
        result = fit_em(
            layer, batches, max_iterations=5, tolerance=0, initialize=False, transitions=transitions
        )
    np.testing.assert_allclose(result.log_likelihoods[:5], peer.monitor_.history, rtol=1e-7)
    np.testing.assert_allclose(result.transitions, peer.transmat_, atol=1e-7)
    np.testing.assert_allclose(result.initial, peer.startprob_, atol=1e-7)
    np.testing.assert_allclose(layer.values()["bias"].detach(), peer.means_, rtol=1e-9)
    np.testing.assert_allclose(layer.values()["variance"].detach(), peer.covars_.diagonal(0, 1, 2), rtol=1e-6)


@pytest.mark.slow
def test_regimes_of_an_interest_rate_are_statsmodels():
    rates = np.array(fedfunds)
    peer = MarkovRegression(rates[2:], 2, exog=rates[1:-1], switching_variance=True)
    expected = peer.fit([0.9, 0.1, 0.0, 0.0, 1.0, 1.0, 0.1, 2.0], disp=False)
    y = torch.tensor(rates)[None, :, None]
    layer = ARHMM.from_states(2, 1, order=1, dtype=torch.float64)
    result = fit_em(layer, [{"y": y, "mask": torch.arange(len(rates))[None] > 0}], progress=False)
    values = {name: value.detach().flatten() for name, value in layer.values().items()}
    order = values["variance"].argsort()[expected.params[-2:].argsort().argsort()]
    found = [
        result.transitions[order, order[0]],
        *(values[name][order] for name in ("bias", "coefficients", "variance")),
    ]
    # statsmodels starts the chain from its steady state, where ours learns the start too.
    np.testing.assert_allclose(torch.cat(found), expected.params, rtol=0.03, atol=0.01)
    assert 0 <= result.log_likelihoods[-1] - expected.llf < 1


@pytest.mark.slow
def test_regimes_that_differ_only_in_their_dynamics_are_found():
    teacher = ARHMM.from_states(3, 1, order=2).assign(
        coefficients=torch.tensor([[[1.2, -0.7]], [[-0.8, 0.0]], [[0.0, 0.7]]]),
        variance=torch.tensor([[0.25], [0.36], [0.5]]),
    )
    y = teacher(regimes(0.97 * torch.eye(3) + 0.01, 6, 400)).sample()
    layer = ARHMM.from_states(3, 1, order=2)
    result = fit_em(layer, y, tolerance=1e-5, progress=False)
    fit_em(teacher, y, tolerance=1e-5, initialize=False, progress=False)
    found, truth = (each.values()["coefficients"] for each in (layer, teacher))
    assert min((found[list(order)] - truth).abs().max() for order in itertools.permutations(range(3))) < 0.02
    assert result.log_likelihoods.diff().min() > -1e-3 and result.transitions.diagonal().min() > 0.95


def test_long_runs_show_progress(capsys, monkeypatch):
    clock = itertools.count(step=20)
    monkeypatch.setattr("ldmtorch.nn._fit.loop.time", SimpleNamespace(monotonic=lambda: next(clock)))
    y = torch.randn(2, 30, D)
    fit_em(ARHMM.from_states(1, D), [y], progress=False)
    assert capsys.readouterr().err == ""
    fit_em(ARHMM.from_states(1, D), [y])
    assert "EM iteration 2, batch 1: -" in capsys.readouterr().err


Y = torch.zeros(2, 9, D)


@pytest.mark.parametrize(
    ("layer", "batches", "keywords", "message"),
    [
        (Regression(F, D), [Y], {}, "layer must be one that EM can train"),
        (ARHMM.from_states(S, D), [], {}, "at least one batch"),
        (ARHMM.from_states(S, D), [(None, Y, torch.tensor([0, 0]))], {}, "at least one frame"),
        (ARHMM.from_states(S, D), [{"y": Y, "states": Y}], {}, r"got the keys \['y', 'states'\]"),
        (ARHMM.from_states(S, D), [Y[0]], {}, r"y must be float \[B, T, 3\]"),
        (ARHMM.from_states(S, D), [Y], {"transitions": torch.ones(S, S)}, "transitions must be"),
        (ARHMM.from_states(S, D), [(Y[..., 0].long(), Y), Y], {}, "got both kinds"),
        (LDM.from_states(S, D), [Y], {}, "batches need a context"),
    ],
)
def test_bad_input_is_named(layer, batches, keywords, message):
    with pytest.raises(ValueError, match=message):
        fit_em(layer, batches, **keywords)
