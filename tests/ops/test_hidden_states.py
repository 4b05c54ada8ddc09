"""The hidden-state ops against enumeration of every path, and against hmmlearn."""

import contextlib
import itertools

import numpy as np
import pytest
import torch
from hmmlearn.base import BaseHMM
from hypothesis import given, settings
from hypothesis import strategies as st

from ldmtorch import ops
from ldmtorch._backend.dispatch import plain_torch

NEVER = torch.tensor(-torch.inf, dtype=torch.float64)


PATHS = pytest.mark.parametrize("path", [contextlib.nullcontext, plain_torch], ids=["compiled", "plain"])


def splits(T, S):
    """Every way to give T frames to S states in order."""
    for cuts in itertools.combinations_with_replacement(range(T + 1), S - 1):
        yield np.diff([0, *cuts, T]).tolist()


def hmm_prior(durations, stay, optional, skip):
    total, s = torch.zeros((), dtype=torch.float64), 0
    while s < len(durations):
        span = int(optional[s])
        if span and not any(durations[s : s + span]):
            total, s = total + skip[s].log(), s + span
            continue
        if not durations[s]:
            return NEVER
        total = total + (durations[s] - 1) * stay[s].log() + (1 - stay[s]).log()
        total, s = total + ((1 - skip[s]).log() if span else 0), s + 1
    return total


def enumerate_paths(emissions, prior):
    """The durations [N, S], states [N, T] and scores [N] of every path through dense emissions [T, S]."""
    T, S = emissions.shape
    durations = torch.tensor(list(splits(T, S)))
    states = torch.stack([torch.arange(S).repeat_interleave(row) for row in durations])
    priors = torch.stack([prior(row) for row in durations.tolist()])
    return durations, states, priors + emissions[torch.arange(T), states].sum(1)


def widen(banded, band, S, fill):
    """[T, W] in a band as [T, S]."""
    column = torch.arange(S) - band[:, None]
    inside = (column >= 0) & (column < banded.shape[1])
    return torch.where(inside, banded.gather(1, column.clamp(0, banded.shape[1] - 1)), fill)


def random_case(seed, banded):
    """Three sequences of up to 6 frames and 4 states, with NaN wherever a value must not be read."""
    torch.manual_seed(seed)
    B, T, S, W = 3, 6, 4, 2 if banded else 4
    lengths, num_states = torch.tensor([T, *torch.randint(1, T, (2,))]), torch.randint(1, S + 1, (B,))
    band = torch.zeros(B, T, dtype=torch.long)
    if banded:
        band = (
            (torch.rand(B, T) * torch.arange(T) / 2).long().cummax(1).values.minimum(num_states[:, None] - 1)
        )
    emissions = 2 * torch.randn(B, T, W, dtype=torch.float64)
    emissions[torch.rand(B, T, W) < 0.05] = -torch.inf
    emissions[torch.arange(T) >= lengths[:, None]] = torch.nan
    emissions[band[..., None] + torch.arange(W) >= num_states[:, None, None]] = torch.nan
    return emissions.requires_grad_(), lengths, num_states, band, torch.arange(S) >= num_states[:, None]


def check_against_paths(posterior, best, case, prior, parameters, check_counts):
    emissions, lengths, num_states, band, _ = case
    inputs = [emissions, *parameters]
    for b, (T, S) in enumerate(zip(lengths.tolist(), num_states.tolist(), strict=True)):
        dense = widen(emissions[b, :T], band[b, :T], S, -torch.inf)
        durations, states, scores = enumerate_paths(dense, lambda row, b=b: prior(b, row))
        torch.testing.assert_close(posterior.log_likelihood[b], scores.logsumexp(0))
        torch.testing.assert_close(best.log_likelihood[b], scores.max())
        gradients = torch.autograd.grad(posterior.log_likelihood[b], inputs, retain_graph=True)
        if scores.max() == -torch.inf:
            assert not any(x.any() for x in (posterior.occupancy[b], best.durations[b], *gradients))
            continue
        assert best.durations[b].tolist() == durations[scores.argmax()].tolist() + [0] * (4 - S)
        weights = scores.detach().softmax(0)
        occupancy = torch.einsum("n,nts->ts", weights, torch.eye(S, dtype=torch.float64)[states])
        torch.testing.assert_close(widen(posterior.occupancy[b, :T], band[b, :T], S, 0), occupancy)
        assert posterior.occupancy[b].sum().item() == pytest.approx(T)
        check_counts(b, S, weights, durations)
        expected = torch.autograd.grad(scores.logsumexp(0), inputs, materialize_grads=True)
        torch.testing.assert_close(gradients, expected)


@PATHS
@pytest.mark.parametrize("banded", [False, True])
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 10**6),
    spans=st.sampled_from(["0000", "1000", "0200", "1120", "0101", "2020", "4000"]),
)
def test_hmm_equals_enumeration(path, banded, seed, spans):
    emissions, lengths, num_states, band, unused = case = random_case(seed, banded)
    stay, skip = (0.1 + 0.8 * torch.rand(2, 3, 4, dtype=torch.float64)).masked_fill(unused, torch.nan)
    stay, skip = stay.clone().requires_grad_(), skip.clone().requires_grad_()
    optional = torch.tensor([int(span) for span in spans]).minimum(num_states[:, None] - torch.arange(4))
    options = {"band": band if banded else None, "optional": optional, "skip": skip}
    with path():
        posterior = ops.forward_backward(emissions, stay, lengths, num_states, **options)
        best = ops.viterbi(emissions, stay, lengths, num_states, **options)

    def check_counts(b, S, weights, durations):
        torch.testing.assert_close(posterior.frames[b, :S], weights @ durations.double())
        torch.testing.assert_close(posterior.visits[b, :S], weights @ (durations > 0).double())

    def prior(b, durations):
        return hmm_prior(durations, stay[b], optional[b], skip[b])

    check_against_paths(posterior, best, case, prior, [stay, skip], check_counts)


@PATHS
@pytest.mark.parametrize("banded", [False, True])
@pytest.mark.parametrize(("seed", "spans"), [(0, "0000"), (1, "0000"), (2, "1000"), (3, "0200"), (4, "0101")])
def test_a_stay_for_each_frame_equals_enumeration(path, banded, seed, spans):
    emissions, lengths, num_states, band, _ = case = random_case(seed, banded)
    stay = (0.1 + 0.8 * torch.rand_like(emissions)).masked_fill(emissions.isnan(), torch.nan).requires_grad_()
    optional = torch.tensor([int(span) for span in spans]).minimum(num_states[:, None] - torch.arange(4))
    options = {"band": band if banded else None, "optional": optional}
    with path():
        posterior = ops.forward_backward(emissions, stay, lengths, num_states, **options)
        best = ops.viterbi(emissions, stay, lengths, num_states, **options)

    def check_counts(b, S, weights, durations):
        torch.testing.assert_close(posterior.frames[b, :S], weights @ durations.double())

    def prior(b, durations):
        half, T = torch.full((4,), 0.5, dtype=torch.float64), sum(durations)
        states = torch.arange(len(durations)).repeat_interleave(torch.tensor(durations))
        chances = widen(stay[b, :T], band[b, :T], 4, 0.5)[torch.arange(T), states]
        moves = torch.where(states.diff(append=torch.tensor([-1])) == 0, chances, 1 - chances)
        return hmm_prior(durations, half, optional[b], half) + (2 * moves).log().sum()

    check_against_paths(posterior, best, case, prior, [stay], check_counts)


def test_a_stay_for_each_frame_in_a_band_needs_the_number_of_states():
    emissions, band = torch.randn(1, 4, 2), torch.tensor([[0, 0, 1, 1]])
    with pytest.raises(ValueError, match="need num_states"):
        ops.forward_backward(emissions, torch.full((1, 4, 2), 0.7), band=band)
    torch.testing.assert_close(
        ops.forward_backward(emissions, torch.full((1, 4, 2), 0.7), None, torch.tensor([3]), band=band),
        ops.forward_backward(emissions, torch.full((1, 3), 0.7), band=band),
    )


@PATHS
@pytest.mark.parametrize("banded", [False, True])
@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(seed=st.integers(0, 10**6), longest=st.integers(1, 7), empty=st.booleans())
def test_semi_markov_equals_enumeration(path, banded, seed, longest, empty):
    emissions, lengths, num_states, band, unused = case = random_case(seed, banded)
    table = torch.randn(3, 4, longest + 1, dtype=torch.float64)
    if not empty:
        table[..., 0] = -torch.inf
    table = table.masked_fill(unused[..., None], torch.nan).requires_grad_()
    arguments, given_band = (emissions, table, lengths, num_states), band if banded else None
    with path():
        posterior = ops.semi_markov_forward_backward(*arguments, band=given_band)
        best = ops.semi_markov_viterbi(*arguments, band=given_band)

    def check_counts(b, S, weights, durations):
        expected = torch.einsum(
            "n,nsd->sd", weights, (durations[..., None] == torch.arange(longest + 1)).double()
        )
        torch.testing.assert_close(posterior.duration_probabilities[b, :S], expected)

    def prior(b, durations):
        return NEVER if max(durations) > longest else table[b, range(len(durations)), durations].sum()

    check_against_paths(posterior, best, case, prior, [table], check_counts)


BOTH_MODELS = pytest.mark.parametrize(
    ("op", "shape"), [(ops.forward_backward, (2, 3)), (ops.semi_markov_forward_backward, (2, 3, 4))]
)


@BOTH_MODELS
def test_second_derivatives(op, shape):
    inputs = [
        (0.2 + 0.6 * torch.rand(size, dtype=torch.float64)).requires_grad_() for size in ((2, 4, 3), shape)
    ]
    assert torch.autograd.gradgradcheck(
        lambda *pair: op(*pair, torch.tensor([4, 3])).log_likelihood, inputs, fast_mode=True
    )


@BOTH_MODELS
def test_compiles_to_one_graph_with_the_same_gradient(op, shape):
    inputs = torch.randn(2, 4, 3, requires_grad=True), torch.rand(shape, requires_grad=True)

    def loss(*pair):
        return op(*pair).log_likelihood.sum()

    compiled = torch.compile(loss, backend="aot_eager", fullgraph=True)
    torch.testing.assert_close(
        torch.autograd.grad(compiled(*inputs), inputs), torch.autograd.grad(loss(*inputs), inputs)
    )


@pytest.mark.slow
def test_operators_pass_opcheck():
    emissions, weights = torch.randn(1, 4, 3, requires_grad=True), torch.randn(1, 3, 4, requires_grad=True)
    layout = torch.zeros(1, 4, dtype=torch.long), torch.tensor([4]), torch.tensor([3]), False
    torch.library.opcheck(torch.ops.ldmtorch.semi_markov_passes, (emissions, weights, *layout))
    moves, optional = torch.randn(1, 4, 3, 2, requires_grad=True), torch.tensor([[0, 1, 0]])
    torch.library.opcheck(torch.ops.ldmtorch.hmm_sums, (emissions, weights, moves, optional, *layout, 50.0))
    transitions = torch.randn(1, 1, 3, 3, requires_grad=True)
    torch.library.opcheck(torch.ops.ldmtorch.markov_passes, (emissions, transitions, layout[1]))


@PATHS
@BOTH_MODELS
def test_empty_sequences_and_nan(path, op, shape):
    emissions, weights = torch.zeros(2, 4, 3), torch.full(shape, 0.5)
    emissions[1, 1, 1] = torch.nan
    with path():
        total = op(emissions, weights, torch.tensor([0, 4]), torch.tensor([0, 3])).log_likelihood
    assert total[0] == 0
    assert total[1].isnan()


def speech_like(T, S):
    """Emissions [1, T, S] that favour one path, and that path's durations [1, S]."""
    durations = 1 + torch.randint(S, (T - S,)).bincount(minlength=S)
    means = torch.randn(S, 4, dtype=torch.float64)
    frames = means.repeat_interleave(durations, 0) + 0.7 * torch.randn(T, 4)
    return -torch.cdist(frames, means).square()[None], durations[None]


def test_hmm_equals_hmmlearn():
    T, S = 400, 60
    emissions, stay = speech_like(T, S)[0], 0.5 + 0.4 * torch.rand(1, S, dtype=torch.float64)
    # hmmlearn has no exit: a further state takes a further frame.
    table = torch.full((T + 1, S + 1), -torch.inf, dtype=torch.float64)
    table[:T, :S], table[T, S] = emissions[0], 0

    class Peer(BaseHMM):
        def _compute_log_likelihood(self, frames):
            return frames

    peer = Peer(S + 1)
    peer.startprob_ = np.eye(S + 1)[0]
    peer.transmat_ = np.diag([*stay[0].numpy(), 1]) + np.diag(1 - stay[0].numpy(), 1)
    frames = table.clamp(min=-1e6).numpy()
    total, occupancy = peer.score_samples(frames)
    score, states = peer.decode(frames)
    posterior, best = ops.forward_backward(emissions, stay), ops.viterbi(emissions, stay)
    assert (posterior.log_likelihood.item(), best.log_likelihood.item()) == pytest.approx((total, score))
    np.testing.assert_allclose(posterior.occupancy[0], occupancy[:T, :S], atol=1e-9)
    assert best.durations[0].tolist() == np.bincount(states[:T]).tolist()


def test_geometric_durations_make_the_semi_markov_model_an_hmm():
    emissions, stay = speech_like(120, 15)[0], torch.rand(1, 15, dtype=torch.float64)
    table = (torch.arange(121) - 1) * stay.log()[..., None] + (1 - stay).log()[..., None]
    table[..., 0] = -torch.inf
    hmm, explicit = ops.forward_backward(emissions, stay), ops.semi_markov_forward_backward(emissions, table)
    torch.testing.assert_close(explicit[:2], hmm[:2])


def test_a_band_and_a_beam_keep_the_answer():
    emissions, durations = speech_like(600, 100)
    stay = torch.full((1, 100), 0.8, dtype=torch.float64)
    exact = ops.forward_backward(emissions, stay)
    torch.testing.assert_close(ops.forward_backward(emissions, stay, beam=100), exact)
    band = ops.alignment_band(durations, 21)
    banded = ops.forward_backward(emissions.gather(2, band[..., None] + torch.arange(21)), stay, band=band)
    torch.testing.assert_close(banded.frames, exact.frames)
    assert ops.median_alignment(banded.occupancy, 100, band=band).equal(
        ops.median_alignment(exact.occupancy, 100)
    )


def test_a_band_reaches_empty_states_at_the_end():
    durations = torch.tensor([[1, 1, 1, 3, 0]])
    assert ops.alignment_band(durations, 3)[0, -1] == 1
    assert ops.alignment_band(durations, 3, num_states=torch.tensor([5]))[0, -1] == 2


def test_a_beam_that_loses_every_path_is_dropped():
    emissions, stay = torch.tensor([[[0.0, -50.0, -50.0]] * 4]), torch.full((1, 3), 0.5)
    torch.testing.assert_close(ops.viterbi(emissions, stay, beam=1), ops.viterbi(emissions, stay))


def test_median_boundaries_are_the_medians_of_their_posteriors():
    emissions, stay = torch.randn(1, 9, 4, dtype=torch.float64), torch.full((1, 4), 0.6, dtype=torch.float64)
    durations, _, scores = enumerate_paths(emissions[0], lambda row: hmm_prior(row, stay[0], [0] * 4, None))
    ended_by = torch.einsum(
        "n,nst->st", scores.softmax(0), (durations.cumsum(1)[..., None] <= torch.arange(10)).double()
    )
    found = ops.median_alignment(ops.forward_backward(emissions, stay).occupancy, 4)
    assert found[0].cumsum(0).tolist() == (ended_by < 0.5).sum(1).tolist()


def test_a_band_makes_a_hundred_thousand_frames_affordable():
    """Dense, this would be 2,000 million cells. The band keeps each run of 5 states to its own 25 frames."""
    T, S = 100_000, 20_000
    emissions, band = torch.randn(1, T, 5), (torch.arange(T) // 25 * 5)[None]
    stay, table = torch.full((1, S), 0.8), torch.randn(1, S, 12)
    for op, weights in ((ops.forward_backward, stay), (ops.semi_markov_forward_backward, table)):
        whole = op(emissions, weights, band=band)
        pieces = op(emissions.view(-1, 25, 5), weights.view(-1, 5, *weights.shape[2:]))
        assert whole.log_likelihood.item() == pytest.approx(
            pieces.log_likelihood.double().sum().item(), rel=1e-6
        )
        torch.testing.assert_close(whole.occupancy.view(-1, 25, 5), pieces.occupancy)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"emissions": torch.zeros(4, 3)}, r"emissions must have shape \[B, T, W\], got \[4, 3\]"),
        ({"emissions": torch.zeros(1, 4, 3, dtype=torch.long)}, "emissions must have a floating-point dtype"),
        ({"emissions": torch.zeros(1, 4, 2)}, "each of the 3 states, or a band; got 2"),
        ({"stay": torch.full((1, 3), -0.7)}, "stay must hold probabilities"),
        ({"lengths": torch.tensor([5])}, r"lengths must be between 0 and the 4 frames given, got \[5\]"),
        ({"num_states": torch.tensor([1.0])}, "num_states must hold integers"),
        ({"band": torch.tensor([[0, 1, 0, 1]])}, "band must not decrease"),
        ({"band": torch.tensor([[0, 1, 2, 9]])}, "band must lie within"),
        ({"optional": torch.tensor([[2, 1, 0]])}, "must not overlap"),
        ({"optional": torch.tensor([[0, 0, 2]])}, "must lie within"),
        ({"num_states": torch.tensor([4])}, "num_states must be between 0 and the 3 states"),
        ({"beam": 0}, "beam must be positive"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        ops.forward_backward(**{"emissions": torch.zeros(1, 4, 3), "stay": torch.full((1, 3), 0.5), **change})
