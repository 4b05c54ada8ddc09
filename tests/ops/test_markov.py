"""HMMs with any transition matrix, against enumeration of every path and against other libraries."""

import itertools

import numpy as np
import pytest
import torch
from hmmlearn.hmm import GaussianHMM

from ldmtorch import ops
from tests.ops.oracle import assert_agrees, both_paths, normal

LENGTHS = torch.tensor([5, 1, 3, 2])
SHAPES = {"shared": (3, 3), "per sequence": (4, 3, 3), "per frame": (4, 5, 3, 3)}


def enumerated(emissions, transitions, initial):
    """Every result for one sequence, from the scores of all its paths."""
    T, S = emissions.shape
    paths = torch.tensor(list(itertools.product(range(S), repeat=T)))
    visits = torch.eye(S, dtype=torch.float64)[paths]
    steps = transitions.expand(T, S, S)[torch.arange(T - 1), paths[:, :-1], paths[:, 1:]]
    priors = initial[paths[:, 0]] * steps.prod(1)
    possible = priors > 0
    scores = priors[possible].log() + emissions[torch.arange(T), paths[possible]].sum(1)
    weights, visits = scores.softmax(0), visits[possible]
    pairs = torch.einsum("n,nti,ntj->tij", weights, visits[:, :-1], visits[:, 1:])
    return {
        "log_likelihood": scores.logsumexp(0),
        "occupancy": torch.einsum("n,nts->ts", weights, visits),
        "transition_counts": pairs if transitions.ndim == 3 else pairs.sum(0),
        "best": scores.max(),
    }


@both_paths
@pytest.mark.parametrize("kind", SHAPES)
@pytest.mark.parametrize("spread", [1.0, 2000.0])
def test_values_and_gradients_equal_enumeration(path, kind, spread):
    """With the large spread, states fall further behind than a float64 probability can say, and recover."""
    allowed = torch.tensor([[1, 1, 0], [0, 1, 1], [1, 0, 1]])
    transitions = normal(*SHAPES[kind]).softmax(-1) * allowed
    groups = {name: {} for name in SHAPES}
    groups[kind]["transitions"] = transitions
    groups["per frame"]["emissions"] = normal(4, 5, 3, scale=spread)
    groups["per sequence"]["initial"] = normal(4, 3).softmax(-1)

    def batched(emissions, transitions, initial):
        with path():
            posterior = ops.markov_forward_backward(emissions, transitions, LENGTHS, initial=initial)
            best = ops.markov_viterbi(emissions, transitions, LENGTHS, initial=initial)
        return posterior._asdict() | {"best": best.log_likelihood}

    def dense(b, **inputs):
        return enumerated(**inputs)

    assert_agrees(batched, dense, groups["per frame"], groups["per sequence"], groups["shared"], LENGTHS)


@both_paths
def test_it_equals_hmmlearn(path):
    peer = GaussianHMM(4, random_state=0)
    peer.startprob_, peer.transmat_ = np.array([0.1, 0.2, 0.7, 0]), (2 * normal(4, 4)).softmax(-1).numpy()
    peer.means_, peer.covars_ = normal(4, 2).numpy(), np.full((4, 2), 0.5)
    frames = peer.sample(500)[0]
    emissions = torch.distributions.Normal(torch.tensor(peer.means_), torch.tensor(0.5).double().sqrt())
    emissions = emissions.log_prob(torch.tensor(frames)[None, :, None]).sum(-1)
    model = {"transitions": torch.tensor(peer.transmat_), "initial": torch.tensor(peer.startprob_)}
    with path():
        posterior, best = (
            ops.markov_forward_backward(emissions, **model),
            ops.markov_viterbi(emissions, **model),
        )
    (total, occupancy), (score, states) = peer.score_samples(frames), peer.decode(frames)
    assert (posterior.log_likelihood.item(), best.log_likelihood.item()) == pytest.approx((total, score))
    np.testing.assert_allclose(posterior.occupancy[0], occupancy, atol=1e-9)
    assert best.states[0].tolist() == states.tolist()

    peer.init_params, peer.params, peer.n_iter = "", "t", 1
    counts = posterior.transition_counts[0]
    np.testing.assert_allclose(counts / counts.sum(1, keepdim=True), peer.fit(frames).transmat_, atol=1e-9)


@pytest.mark.slow
def test_transitions_for_each_frame_equal_dynamax():
    import jax
    from dynamax.hidden_markov_model import hmm_posterior_mode, hmm_smoother

    emissions, transitions = normal(1, 200, 5), normal(1, 199, 5, 5).softmax(-1)
    initial = normal(5).softmax(-1)
    with jax.enable_x64():
        arrays = [jax.numpy.asarray(part.numpy()) for part in (initial, transitions[0], emissions[0])]
        expected, states = hmm_smoother(*arrays), hmm_posterior_mode(*arrays)
    posterior = ops.markov_forward_backward(emissions, transitions, initial=initial)
    assert posterior.log_likelihood.item() == pytest.approx(float(expected.marginal_loglik), rel=1e-12)
    np.testing.assert_allclose(posterior.occupancy[0], expected.smoothed_probs, atol=1e-10)
    np.testing.assert_allclose(posterior.transition_counts[0], expected.trans_probs, atol=1e-10)
    assert ops.markov_viterbi(emissions, transitions, initial=initial).states[0].tolist() == states.tolist()


@pytest.mark.slow
def test_a_switching_regression_equals_statsmodels():
    from statsmodels.tsa.regime_switching.markov_regression import MarkovRegression

    x = normal(300)
    y = torch.where(torch.arange(300) % 70 < 30, 1 + 2 * x, -x) + normal(300)
    peer = MarkovRegression(y.numpy(), 2, exog=x.numpy(), switching_variance=True)
    expected = peer.smooth([0.95, 0.1, 0.8, 0.1, 1.7, -0.9, 1.2, 0.7])
    intercept, slope, variance = torch.tensor(expected.params[2:]).reshape(3, 2)
    emissions = torch.distributions.Normal(intercept + slope * x[:, None], variance.sqrt()).log_prob(
        y[:, None]
    )
    transitions = torch.tensor([[0.95, 0.05], [0.1, 0.9]], dtype=torch.float64)
    initial = torch.tensor(expected.initial_probabilities)
    posterior = ops.markov_forward_backward(emissions[None], transitions, initial=initial)
    assert posterior.log_likelihood.item() == pytest.approx(expected.llf, rel=1e-12)
    np.testing.assert_allclose(posterior.occupancy[0], expected.smoothed_marginal_probabilities, atol=1e-10)


@both_paths
def test_empty_impossible_and_nan_sequences(path):
    emissions = torch.zeros(4, 3, 2)
    emissions[1, 0, 0] = emissions[1, 2, 1] = -torch.inf
    emissions[2, 1, 1] = torch.nan
    emissions.requires_grad_()
    arguments = emissions, torch.eye(2), torch.tensor([0, 3, 3, 3])
    with path():
        posterior, best = ops.markov_forward_backward(*arguments), ops.markov_viterbi(*arguments)
        no_frames = emissions[:, :0], torch.eye(2)
        for op in (ops.markov_forward_backward, ops.markov_viterbi):
            assert op(*no_frames).log_likelihood.tolist() == [0] * 4
    for total, last in ((posterior.log_likelihood, 0), (best.log_likelihood, np.log(0.5))):
        np.testing.assert_allclose(total.detach(), [0, -np.inf, np.nan, last], atol=1e-6)
        assert not torch.autograd.grad(total[:2].sum(), emissions)[0][:2].any()
    assert not any(part[:2].any() for part in (posterior.occupancy, posterior.transition_counts, best.states))


def test_long_float32_sequences_stay_normalised():
    emissions, transitions = -1e3 + 30 * torch.randn(1, 100_000, 4), torch.randn(4, 4).softmax(-1)
    posterior = ops.markov_forward_backward(emissions, transitions)
    assert posterior.occupancy.dtype == torch.float32
    torch.testing.assert_close(posterior.occupancy.sum(-1), torch.ones(1, 100_000))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transitions": torch.eye(3)}, r"transitions must have shape \[S=2, S=2\] or"),
        ({"transitions": torch.eye(2).expand(1, 2, 2, 2)}, r"\[B=1, T-1=3, S=2, S=2\], got \[1, 2, 2, 2\]"),
        ({"transitions": torch.full((2, 2), 0.5).log()}, "each row of transitions must hold probabilities"),
        ({"transitions": torch.tensor([[0.9, 0.3], [0.1, 0.7]])}, "each row of transitions must add up to"),
        ({"initial": torch.ones(2)}, "initial must add up to at most 1"),
        ({"initial": torch.ones(3)}, "initial must have shape"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        ops.markov_viterbi(**{"emissions": torch.zeros(1, 4, 2), "transitions": torch.eye(2), **change})
