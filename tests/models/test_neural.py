import pytest
import torch

from ldmtorch.errors import InputError
from ldmtorch.models import NeuralModel, Script
from ldmtorch.models._inputs import Inputs
from tests.tiny import network

RECURRENT = network("FeedForwardLSTM", before=[8], recurrent=[6], after=[5])
STACKS = [
    {"frame_network": RECURRENT},
    {"phone_network": RECURRENT, "segment_network": RECURRENT},
    {"phone_network": RECURRENT, "segment_network": RECURRENT, "frame_network": network(hidden_features=[7])},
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


@pytest.mark.parametrize("stack", STACKS)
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


@pytest.mark.parametrize(
    ("layer", "stack"),
    [("Regression", STACKS[0]), ("ARHMM", {"frame_network": network("LSTM", bidirectional=True)})],
)
def test_a_model_that_looks_ahead_refuses_to_stream(layer, stack):
    with pytest.raises(InputError, match="cannot stream"):
        model(layer, stack).stream(*utterance(3))
