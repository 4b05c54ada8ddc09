"""What a layer adds to its linear map and to a training step, and what one frame costs online."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from benchmarks.measure import ONE_THREAD, Selection, milliseconds
from ldmtorch import nn
from ldmtorch._tables import Code, Table

BATCH, FRAMES, INPUTS, FEATURES = 4, 600, 425, 60


def learner(layer: torch.nn.Module, *, with_mean: bool) -> Callable[[Tensor], None]:
    """A function that takes a context to the layer's loss, and back to every gradient."""
    device = next(layer.parameters()).device
    y = torch.randn(BATCH, FRAMES, FEATURES, device=device)
    lengths = FRAMES - 5 * torch.arange(BATCH, device=device)

    def learn(context: Tensor) -> None:
        dist = layer(context, lengths)
        loss = -dist.log_prob(y).sum() / y.numel()
        if with_mean:
            loss = 0.1 * loss + 0.9 * torch.nn.functional.mse_loss(dist.mean, y)
        loss.backward()

    return learn


def _layer_and_linear_map(hidden: Tensor, *, with_mean: bool) -> list[Callable[[], None]]:
    """A damped layer's loss and gradients, and the same for a linear map with as many outputs."""
    layer = nn.CriticallyDampedLDM(hidden.shape[2], FEATURES)
    linear, upstream = (
        torch.nn.Linear(hidden.shape[2], 4 * FEATURES),
        torch.randn(BATCH, FRAMES, 4 * FEATURES),
    )

    def afresh(module: torch.nn.Module, learn: Callable[[Tensor], None]) -> None:
        module.zero_grad()
        learn(hidden.detach().requires_grad_())

    return [
        partial(afresh, layer, learner(layer, with_mean=with_mean)),
        partial(afresh, linear, lambda context: linear(context).backward(upstream)),
    ]


def over_linear_map(selection: Selection) -> Table:
    table = Table(["loss", "the layer", "its linear map", "1 thread", "2 threads"])
    for title, with_mean in {Code("log_prob"): False, "log_prob and the error of mean": True}.items():
        if selection.has_row(title):
            calls = _layer_and_linear_map(torch.randn(BATCH, FRAMES, 192).tanh(), with_mean=with_mean)
            times = [stopwatch.best_of_each(calls, budget=1.5) for stopwatch in selection.stopwatches]
            ratios = [f"{layer / linear:.2f}x" for layer, linear in times]
            table.rows.append([title, *map(milliseconds, times[0]), *ratios])
    return table


def _online(layer: torch.nn.Module, frames: int, scored: bool) -> None:
    context, y, state = torch.randn(1, 1, 192), torch.randn(1, 1, FEATURES), None
    with torch.no_grad():
        for _ in range(frames):
            dist = layer(context, state=state)
            if scored:
                dist.log_prob(y)
            state = dist.final_state(y)


def _streamed(layer: Any, frames: int) -> None:
    list(layer.stream([torch.randn(1, 1, 192)] * frames))


def one_frame(selection: Selection) -> Table:
    table, frames = Table(["layer", Code("stream"), "state= and final_state", "the same with log_prob"]), 50
    for layer_class in (nn.CriticallyDampedLDM, nn.LDM, nn.ARHMM):
        if selection.has_row(layer_class.__name__):
            layer = layer_class(192, FEATURES)
            online = (partial(_online, layer, frames, scored) for scored in (False, True))
            times = ONE_THREAD.best_of_each([partial(_streamed, layer, frames), *online], budget=3.0)
            cells = [f"{1e6 * seconds / frames:.0f} µs" for seconds in times]
            table.rows.append([Code(f"{layer_class.__name__}(192, {FEATURES})"), *cells])
    return table


def share(selection: Selection) -> Table:
    network = nn.FeedForward(INPUTS, hidden_features=(512,) * 4)
    layer = nn.CriticallyDampedLDM(512, FEATURES)
    optimizer = torch.optim.AdamW([*network.parameters(), *layer.parameters()], lr=1e-4)
    inputs, learn = torch.rand(BATCH, FRAMES, INPUTS), learner(layer, with_mean=True)

    def step() -> None:
        optimizer.zero_grad()
        learn(network(inputs))
        optimizer.step()

    calls = [step, *_layer_and_linear_map(network(inputs), with_mean=True)]
    table = Table(
        ["part", "1 thread", "2 threads"],
        [["the whole step"], ["the layer and its loss"], ["of which the linear map, as in any output layer"]],
    )
    for stopwatch in selection.stopwatches:
        times = stopwatch.best_of_each(calls, budget=3.0)
        for row, seconds in zip(table.rows, times, strict=True):
            row.append(f"{milliseconds(seconds)} ({seconds / times[0]:.0%})")
    return table
