"""What every other call costs beside the likelihood, and a hard model beside an easy one, with gradients."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from benchmarks import jobs
from benchmarks.measure import ONE_THREAD, Selection, figures, milliseconds
from ldmtorch import nn
from ldmtorch._tables import Code, Table

BATCH, FRAMES, INPUTS, FEATURES, CHANNELS = 7, 400, 32, 45, 11


class Batch(NamedTuple):
    """`frames` hides 30% of the frames, in stretches of ten, and `entries` as many single values."""

    context: Tensor
    y: Tensor
    frames: Tensor
    entries: Tensor


def _moments(found: Any) -> Tensor:
    return found.mean.square() + found.variance


def _two_chunks(layer: Any, batch: Batch) -> Tensor:
    (early, late), (seen, rest) = batch.context.chunk(2, 1), batch.y.chunk(2, 1)
    first = layer(early)
    return first.log_prob(seen) + layer(late, state=first.final_state(seen)).log_prob(rest)


Loss = Callable[[Any, Batch], Tensor]
GAPS: dict[str, Loss] = {
    "masked log_prob": lambda layer, b: layer(b.context).log_prob(b.y, b.frames),
    "the same, single entries hidden": lambda layer, b: layer(b.context).log_prob(b.y, b.entries),
    "condition: mean": lambda layer, b: layer(b.context).condition(b.y, b.frames).mean.square(),
    "condition: variance": lambda layer, b: layer(b.context).condition(b.y, b.frames).variance,
    "condition: rsample": lambda layer, b: layer(b.context).condition(b.y, b.frames).rsample().square(),
}
CHUNKS: dict[str, Loss] = {"two chunks joined by final_state": _two_chunks}
STATES: dict[str, Loss] = {
    Code("smooth"): lambda layer, b: _moments(layer(b.context).smooth(b.y)),
    Code("filter"): lambda layer, b: _moments(layer(b.context).filter(b.y)),
}
LAYERS: dict[str, tuple[Callable[..., Any], dict[str, Loss]]] = {
    Code("CriticallyDampedLDM"): (nn.CriticallyDampedLDM, GAPS | CHUNKS | STATES),
    "with latent_features": (
        partial(nn.CriticallyDampedLDM, latent_features=CHANNELS),
        GAPS | CHUNKS | STATES,
    ),
    Code("ARHMM"): (nn.ARHMM, GAPS | CHUNKS),
    Code("TrajectoryHMM"): (nn.TrajectoryHMM, GAPS),
}
HARD = {"noise 1e-7 of the signal": {"noise": 1e-7}, "a start variance of 1e8": {"start": 1e8}}


def steps(name: str) -> Iterator[tuple[str, Callable[[], None]]]:
    """The forward and backward pass of each of a layer's losses, after that of `log_prob`."""
    build, losses = LAYERS[name]
    torch.manual_seed(0)
    layer, y = build(INPUTS, FEATURES), torch.randn(BATCH, FRAMES, FEATURES)
    frames = (torch.rand(BATCH, FRAMES // 10) > 0.3).repeat_interleave(10, 1)
    batch = Batch(torch.randn(BATCH, FRAMES, INPUTS), y, frames, torch.rand_like(y) > 0.3)

    def step(loss: Loss) -> None:
        layer.zero_grad()
        loss(layer, batch).sum().backward()

    yield Code("log_prob"), partial(step, lambda layer, b: layer(b.context).log_prob(b.y))
    yield from ((title, partial(step, loss)) for title, loss in losses.items())


def _ratio(call: Callable[[], Any], base: Callable[[], Any]) -> tuple[str, float]:
    seconds, unit = ONE_THREAD.best_of_each([call, base])
    return f"{figures(seconds / unit)}x", unit


def over_log_prob(selection: Selection) -> Table:
    """`--rows` matches a column's name followed by a row's."""
    columns: dict[str, dict[str, str]] = {}
    for name in LAYERS:
        (unit_title, base), *others = steps(name)
        found = {title: _ratio(call, base) for title, call in others if selection.has_row(f"{name} {title}")}
        if found:
            unit = milliseconds(min(unit for _, unit in found.values()))
            columns[name] = {unit_title: unit} | {title: ratio for title, (ratio, _) in found.items()}
    titles = dict.fromkeys(title for column in columns.values() for title in column)
    rows = [[title, *(column.get(title, "") for column in columns.values())] for title in titles]
    return Table(["a step through", *columns], rows)


def hard_over_easy(selection: Selection) -> Table:
    table = Table(["the likelihood's gradient with", "a channel for each feature", "a loading matrix"])
    for title, options in HARD.items():
        if selection.has_row(title):
            builders = (partial(jobs.ldm, jobs.ODD, task="gradient", loading=has) for has in (False, True))
            table.rows.append([title, *(_ratio(job(**options).call, job().call)[0] for job in builders)])
    return table
