"""On a real GPU: every layer's calls give the CPU's values and gradients, also in CUDA graphs."""

import copy
import warnings

import pytest
import torch

from ldmtorch import nn

GPU = "cuda"
pytestmark = [
    pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU"),
    pytest.mark.usefixtures("device"),
]

LAYERS = {
    "damped": lambda: nn.CriticallyDampedLDM(4, 5),
    "LDM": lambda: nn.LDM(4, 5),
    "loading": lambda: nn.CriticallyDampedLDM(4, 5, latent_features=2),
    "ARHMM": lambda: nn.ARHMM(4, 5),
    "TrajectoryHMM": lambda: nn.TrajectoryHMM(4, 5),
    "Structural": lambda: nn.Structural(4, 5, [nn.Trend(), nn.Season(4), nn.Damped()]),
}
every_layer = pytest.mark.parametrize("name", LAYERS)


def batch(frames=13, dtype=torch.float64):
    """The context and y, and the mask and lengths, which stay on the CPU."""
    lengths = torch.tensor([frames, 3, frames - 2])
    return (
        *(torch.randn(3, frames, size, dtype=dtype) for size in (4, 5)),
        torch.rand(3, frames) < 0.7,
        lengths,
    )


def results(layer, context, y, mask, lengths):
    device = next(layer.parameters()).device
    dist, y = layer(context.to(device), lengths), y.to(device)
    given = dist.condition(y, mask)
    found = [
        dist.log_prob(y),
        dist.log_prob(y, mask=mask),
        dist.mean,
        dist.variance,
        given.mean,
        given.variance,
    ]
    if layer.causal:
        state = dist.final_state(y)
        found += [layer(context.to(device), state=state).log_prob(y), *dist.one_step(y, mask)]
    if hasattr(dist, "smooth"):
        filtered, smoothed = dist.filter(y, mask), dist.smooth(y, mask)
        found += [*filtered, smoothed.mean, smoothed.lagged_covariance, dist.posterior(y, mask).mean]
    assert {part.device for part in (*found, dist.rsample((2,)), given.rsample())} == {device}
    grads = torch.autograd.grad(sum(part.sin().sum() for part in found), [*layer.parameters()])
    return [part.cpu() for part in (*found, *grads)]


@every_layer
def test_every_call_gives_the_cpus_values_and_gradients(name):
    layer, data = LAYERS[name]().double(), batch()
    torch.testing.assert_close(results(copy.deepcopy(layer).to(GPU), *data), results(layer, *data))


def loss(layer, context, y, lengths):
    dist = layer(context, lengths)
    return (dist.mean - y).square().sum() - dist.log_prob(y).sum()


def step(function, layer, *data):
    value = function(layer, *data)
    return [part.cpu() for part in (value, *torch.autograd.grad(value, [*layer.parameters()]))]


@pytest.mark.parametrize("name", [*LAYERS][:5])
def test_cuda_graphs_follow_new_data(name):
    layer = LAYERS[name]().double().to(GPU)
    torch.compiler.reset()
    compiled = torch.compile(loss, fullgraph=True, mode="reduce-overhead")
    for _ in range(4):  # A graph is recorded on the third call, and replayed after that.
        context, y, _, lengths = (part.to(GPU) for part in batch())
        torch.compiler.cudagraph_mark_step_begin()
        torch.testing.assert_close(*(step(f, layer, context, y, lengths) for f in (compiled, loss)))


@every_layer
def test_a_network_trains_a_layer_under_autocast(name):
    network, layer = (
        nn.FeedForwardLSTM(4, before=[8], recurrent=[4], after=[4]).to(GPU),
        LAYERS[name]().to(GPU),
    )
    context, y, _, lengths = batch(dtype=torch.float32)
    optimizer, losses = torch.optim.Adam([*network.parameters(), *layer.parameters()], 0.01), []
    for _ in range(15):
        with torch.autocast(GPU, torch.bfloat16):
            losses.append(loss(layer, network(context.to(GPU), lengths), y.to(GPU), lengths))
        optimizer.zero_grad()
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0]


@pytest.mark.parametrize("kind", [nn.ARHMM, nn.LDM, nn.CriticallyDampedLDM])
def test_em_finds_what_it_does_on_the_cpu(kind):
    layer, y = kind.from_states(1, 2).double(), torch.randn(3, 60, 2).double().cumsum(1)
    moved = copy.deepcopy(layer).to(GPU)
    with warnings.catch_warnings(action="ignore"):  # Three iterations do not converge.
        for each, data in ((layer, y), (moved, y.to(GPU))):
            nn.fit_em(each, [data], max_iterations=3, progress=False)
    torch.testing.assert_close(moved.cpu().state_dict(), layer.state_dict(), rtol=1e-6, atol=1e-6)


def test_regimes_are_those_of_the_cpu():
    layer, y = nn.ARHMM(4, 5).double(), batch()[1]
    rows, transitions = torch.randn(3, 4).double(), torch.rand(3, 3).double().softmax(1)
    found = []
    for device in ("cpu", GPU):
        dist = layer.to(device).switching(rows.to(device), transitions.to(device), num_frames=13)
        found.append(dist.log_prob(y.to(device)).cpu())
        assert dist.sample().device.type == device
    torch.testing.assert_close(*found)
