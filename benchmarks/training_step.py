"""The layer's share of a training step under a 4x512 feed-forward network."""

import torch

from benchmarks.measure import Stopwatch, Table, milliseconds
from ldmtorch import nn

BATCH, FRAMES, INPUTS, FEATURES = 4, 600, 425, 60


def share(stopwatch: Stopwatch) -> Table:
    network = nn.FeedForward(INPUTS, hidden_features=(512,) * 4)
    layer = nn.CriticallyDampedLDM(512, FEATURES)
    optimizer = torch.optim.AdamW([*network.parameters(), *layer.parameters()], lr=1e-4)
    inputs, y = torch.rand(BATCH, FRAMES, INPUTS), torch.randn(BATCH, FRAMES, FEATURES)
    lengths = FRAMES - 5 * torch.arange(BATCH)
    hidden = network(inputs).detach().requires_grad_()
    linear_maps = [value for value in layer.parameters() if value.ndim == 2 and value.shape[1] == 512]
    projection = torch.cat(linear_maps).detach().requires_grad_()
    upstream = torch.randn(BATCH, FRAMES, len(projection))

    def learn(context: torch.Tensor) -> None:
        dist = layer(context, lengths)
        (
            0.9 * torch.nn.functional.mse_loss(dist.mean, y) - 0.1 * dist.log_prob(y).sum() / y.numel()
        ).backward()

    def step() -> None:
        optimizer.zero_grad()
        learn(network(inputs, lengths))
        optimizer.step()

    def run_layer() -> None:
        hidden.grad = None
        learn(hidden)

    def project() -> None:
        torch.autograd.grad(hidden @ projection.T, [hidden, projection], upstream)

    whole, own, linear = (stopwatch.best(call, budget=2.0) for call in (step, run_layer, project))
    parts = {
        "the whole step": whole,
        "the layer and the loss, with gradients": own,
        "of which the linear projection, as in any output layer": linear,
        "of which the rest: constraints, likelihood, mean and loss": own - linear,
    }
    rows = [[name, milliseconds(seconds), f"{seconds / whole:.1%}"] for name, seconds in parts.items()]
    return Table(["part", "time", "share"], rows)
