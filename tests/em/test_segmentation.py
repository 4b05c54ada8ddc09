"""Switching-LDM re-segmentation against enumeration."""

import itertools

import pytest
import torch
from torch.distributions import Normal
from torch.testing import assert_close

from ldmtorch import LDM, CriticallyDampedLDM
from tests.nn.cases import D, S, build, over, speech_like

FORMS = [
    (CriticallyDampedLDM, {"restart": True}),
    (LDM, {"restart": True, "order": 1}),
    (LDM, {"restart": True, "latent_features": 2, "transition": "full"}),
    (LDM, {"restart": True, "latent_features": 2, "order": 1}),
]


@over(FORMS)
def test_each_segment_scores_as_a_sequence_of_its_own(kind, options):
    layer, (states, y, durations) = build(kind, options, states=True), speech_like(2)
    scores = layer.segment_log_prob(states, y, durations)
    assert_close(scores.sum(1), layer(states, durations=durations).log_prob(y))
    alone = layer(states[:, :1], durations=durations[:, :1], num_frames=y.shape[1]).log_prob(y)
    assert_close(scores[:, 0], alone)


@over(FORMS)
@pytest.mark.parametrize("frames", [2, 3, 9])
@pytest.mark.parametrize("weight", [0.0, 3.0])
def test_the_search_finds_the_best_division(kind, options, frames, weight):
    layer = build(kind, options, states=True, jitter=0.15)
    states, y = torch.tensor([[[4, 0, 2]]]), torch.randn(1, frames, D).double()
    mean, variance = y.new_tensor([[[2, 5, 2]]]), y.new_tensor([[[1, 4, 0.5]]])
    sizes = range(int(frames >= 3), frames + 1)
    splits = torch.tensor([split for split in itertools.product(sizes, repeat=3) if sum(split) == frames])
    scores = layer(states[0].expand(len(splits), 3), durations=splits).log_prob(y.expand(len(splits), -1, -1))
    scores = scores + weight * Normal(mean[0], variance[0].sqrt()).log_prob(splits).sum(1)
    score, durations = layer.resegment(
        states,
        y,
        torch.tensor([[frames]]),
        duration_mean=mean,
        duration_variance=variance,
        duration_weight=weight,
    )
    assert_close(score[0], scores.max())
    assert torch.equal(durations[0, 0], splits[scores.argmax()])


def test_long_phones_are_divided_nearly_as_well_by_the_pruned_search():
    layer = build(CriticallyDampedLDM, {"restart": True}, states=True, jitter=0.5)
    states, truth = torch.rand(3, 4, S).argsort()[..., :3], torch.randint(5, 25, (3, 4, 3))
    truth[1, 2:] = 0
    y = layer(states.flatten(1), durations=truth.flatten(1)).sample()
    exact, best = layer.resegment(states, y, truth.sum(2), exhaustive=100)
    for depth, loss in ((1, 100.0), (5, 1.0)):
        score, durations = layer.resegment(states, y, truth.sum(2), exhaustive=0, depth=depth)
        assert torch.equal(durations.sum(2), truth.sum(2)) and torch.equal(durations > 0, truth > 0)
        assert_close(score, layer.segment_log_prob(states.flatten(1), y, durations.flatten(1)).sum(1))
        assert (score <= exact + 1e-9).all() and (score > exact - loss).all()
    assert (best - truth).abs().float().mean() < 1


def test_bad_input_is_named():
    layer, y = build(*FORMS[0], states=True), torch.zeros(1, 6, D)
    states, frames = torch.zeros(1, 1, 3, dtype=torch.long), torch.tensor([[6]])
    with pytest.raises(ValueError, match=r"frames in each sequence .* got 7"):
        layer.resegment(states, y, frames + 1)
    with pytest.raises(ValueError, match=r"states .* got 5"):
        layer.resegment(states + S, y, frames)
    with pytest.raises(ValueError, match="duration_variance"):
        layer.resegment(states, y, frames, duration_mean=torch.ones(1, 1, 3))
    with pytest.raises(ValueError, match="restart=True"):
        CriticallyDampedLDM.from_states(S, D).resegment(states, y, frames)
