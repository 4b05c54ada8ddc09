import pytest
import torch

from ldmtorch.errors import InputError
from ldmtorch.models import Inputs, NeuralModel, Script
from tests.tiny import network

RECURRENT = network("FeedForwardLSTM", before=[8], recurrent=[6], after=[5])
STACKS = [
    {"frame_network": RECURRENT},
    {"phone_network": RECURRENT, "segment_network": RECURRENT},
    {"phone_network": RECURRENT, "segment_network": RECURRENT, "frame_network": network(hidden_features=[7])},
]
BOTH_WAYS = network("LSTM", hidden_features=[4], bidirectional=True)
LOOKING_AHEAD = [
    {
        "phone_network": RECURRENT,
        "segment_network": BOTH_WAYS,
        "frame_network": RECURRENT,
        "correlated": True,
    },
    {"phone_network": BOTH_WAYS, "segment_network": RECURRENT},
    {"phone_network": BOTH_WAYS, "frame_network": RECURRENT},
    {"segment_network": BOTH_WAYS},
]


def utterance(phones):
    durations = torch.randint(0, 4, (phones, 5))
    durations[:, 2] += 1
    durations[1] = 0
    return Script(("a",) * phones, torch.rand(phones, 11)), durations


def model(layer, stack):
    built = NeuralModel(11, 4, 6, 5, layer=network(layer), **stack).eval()
    for parameter in built.layers.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return built


@pytest.mark.parametrize("stack", [*STACKS, *LOOKING_AHEAD])
@pytest.mark.parametrize("layer", ["CriticallyDampedLDM", "ARHMM"])
def test_streaming_equals_the_batch_result(layer, stack):
    built, (script, durations) = model(layer, stack), utterance(6)
    whole = built.predict(script, durations)
    expected = torch.cat([*(stream.mean for stream in whole.streams), whole.voicing[..., None]], dim=-1)[0]
    chunks = list(built.stream(script, durations))
    assert len(chunks) == 5
    torch.testing.assert_close(torch.cat(chunks), expected, atol=1e-4, rtol=1e-4)


@pytest.mark.parametrize("stack", STACKS)
def test_an_utterance_does_not_depend_on_its_batch(stack):
    stack = stack | {"phone_network": network("LSTM", hidden_features=[4], bidirectional=True)}
    built, (long, short) = model("CriticallyDampedLDM", stack), (utterance(7), utterance(3))
    streams, _ = built(Inputs.collate([long[0].answers, short[0].answers], [long[1], short[1]]))
    alone = built.predict(*short).streams[0].mean[0]
    torch.testing.assert_close(streams[0].mean[1, : len(alone)], alone, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("layer", ["CriticallyDampedLDM", "ARHMM", "Regression"])
def test_correlated_features_are_a_gaussian_with_the_same_mean_and_a_mixed_covariance(layer):
    built, said = model(layer, STACKS[0] | {"correlated": True}).double(), utterance(3)
    said = Script(said[0].phones, said[0].answers.double()), said[1]
    built.unmixing.data.normal_(std=0.3)
    correlated, mixing = built.predict(*said).streams[0], (torch.eye(4) + built.unmixing.detach()).inverse()
    built.unmixing = None
    plain = built.predict(*said).streams[0]
    mean = plain.mean.detach()
    precision = -torch.autograd.functional.hessian(lambda y: plain.log_prob(y).sum(), mean)
    mixing = torch.block_diag(*[mixing] * mean.shape[1])
    covariance = mixing @ precision.reshape(len(mixing), -1).inverse() @ mixing.T
    dense = torch.distributions.MultivariateNormal(mean.flatten(), (covariance + covariance.T) / 2)
    y = mean + torch.randn_like(mean)
    torch.testing.assert_close(correlated.mean, mean)
    torch.testing.assert_close(correlated.log_prob(y)[0], dense.log_prob(y.flatten()))
    torch.testing.assert_close(correlated.variance.flatten(), dense.variance)
    spread = dense.log_prob(correlated.sample((500,)).flatten(1)).mean() + dense.entropy()
    assert abs(spread) < 1.5


def test_the_frame_network_has_seen_one_phone_when_the_first_chunk_comes():
    built, (script, durations), seen = model("CriticallyDampedLDM", LOOKING_AHEAD[0]), utterance(6), []
    built.networks["frame"].layers[-1].register_forward_hook(lambda *call: seen.append(call[2].shape[1]))
    first = next(built.stream(script, durations))
    assert seen == [len(first)] == [durations[0].sum()]


def test_correlated_refuses_a_layer_that_couples_its_features():
    with pytest.raises(InputError, match="correlated needs"):
        NeuralModel(11, 4, 6, 5, layer=network("ARHMM", transition="full"), correlated=True, **STACKS[0])


@pytest.mark.parametrize(
    ("layer", "stack"),
    [("Regression", STACKS[0]), ("ARHMM", {"frame_network": network("LSTM", bidirectional=True)})],
)
def test_a_model_that_looks_ahead_refuses_to_stream(layer, stack):
    with pytest.raises(InputError, match="cannot stream"):
        model(layer, stack).stream(*utterance(3))
