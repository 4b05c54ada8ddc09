"""Keeping the data's level out of the dynamics that EM finds.

A recursion that starts from 0 has to jump to the first frame. Far from zero, that one jump outweighs all the
other frames. So the layer gets a `start_level`, which moves with the data.
"""

import copy
import math
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ldmtorch.distributions import LinearDynamical
from ldmtorch.nn._arhmm.summaries import past_frames
from ldmtorch.nn._fit import regimes
from ldmtorch.nn._fit.batches import Batch
from ldmtorch.nn._fit.regimes import Chain
from ldmtorch.nn._layer.frames import Observations
from ldmtorch.nn._layer.timing import valid_frames

_MOST_ITERATIONS = 100
_LEAST_GAIN = 0.003  # nats, from one step of the level
_UNBENT = 3  # times as much may be lost before the other parameters have adapted
_FIRST_FRAMES = 50  # later ones say next to nothing about the start


class _Prior(NamedTuple):
    """Keeps a level that weak dynamics leave open among the data. Both are `[D]`."""

    mean: Tensor
    precision: Tensor


def _observations(layer: Any, batch: Batch) -> Observations:
    if batch.context is None:
        return layer._observations(batch.y, batch.lengths, batch.mask)
    return layer._aligned(*batch)[1]


def _moments(layer: Any, batches: list[Batch]) -> tuple[Tensor, Tensor]:
    """The mean and the variance `[D]` of each feature; NaN for one that is never observed."""
    data = (_observations(layer, batch) for batch in batches)
    y = torch.cat(
        [part.y.masked_fill(~part.present, torch.nan).flatten(0, 1).cpu() for part in data]
    ).double()
    return y.nanmean(0), (y - y.nanmean(0)).square().nanmean(0)


def has_frames(layer: Any, batch: Batch) -> bool:
    return bool(layer.e_step(*batch[:3], durations=batch.durations, mask=batch.mask).frames > 0)


def starts_from_a_level(layer: Any) -> bool:
    """Whether it has a recursion, with no first frame of its own and no offset to carry the level."""
    return layer._has_start_level and layer.order > 0 and not {"initial_mean", "offset"} & set(layer._heads())


@torch.no_grad()
def first_values(layer: Any, batches: list[Batch]) -> Tensor:
    """`[D]`: the mean over sequences of each feature's first observed value."""
    firsts, counts = [], []
    for y, present, *_ in (_observations(layer, batch) for batch in batches):
        is_first = present & (present.cumsum(1) == 1)
        firsts.append((y * is_first).sum(1).cpu().double())
        counts.append(is_first.expand_as(y).sum(1).cpu())
    return (torch.cat(firsts).sum(0) / torch.cat(counts).sum(0).clamp(min=1)).to(layer._reference)


def settle(layer: Any, resumed: Any, chain: Chain | None, batches: list[Batch]) -> Iterator[None]:
    """Give the layer its likeliest `start_level`. Copies try it by EM, which yields to show progress.

    If the fit goes on from the values of a `resumed` layer, its level stays if it is as good, but for chance.
    """
    moved, own = copy.deepcopy(layer), chain
    spread = _moments(layer, batches)[1]
    prior = _Prior(layer.start_level.cpu().double(), torch.where(spread > 0, 1 / spread, 1))
    iterations, gain = 0, math.inf
    with warnings.catch_warnings(action="ignore"):  # The fit itself will repeat any that matter.
        while iterations < 3 or (iterations < _MOST_ITERATIONS and gain > _LEAST_GAIN):
            own, iterations = regimes.iterate(moved, own, batches).chain, iterations + 1
            gain = _improve(moved, own, batches, prior) if moved.causal else 0.0
            yield
        layer.start_level = moved.start_level
        if resumed is None:
            return
        held, best = copy.deepcopy(layer), regimes.expectation(moved, own, batches).log_likelihood
        chance = layer.out_features / 2 + math.sqrt(2 * layer.out_features)  # nats, from as many numbers
        # Weak dynamics bend to a distant start at little cost, so it must also suit them as they are.
        moved.start_level = held.start_level = resumed.start_level
        is_as_good = regimes.expectation(moved, own, batches).log_likelihood > best - _UNBENT * chance
        for _ in range(iterations * is_as_good):
            chain = regimes.iterate(held, chain, batches).chain
            yield
        if is_as_good and regimes.expectation(held, chain, batches).log_likelihood > best - chance:
            layer.start_level = resumed.start_level


@torch.no_grad()
def _improve(layer: Any, chain: Chain | None, batches: list[Batch], prior: _Prior) -> float:
    """One M-step for `start_level`, a weighted regression on the first frames. It returns the gain."""
    order, level = layer.order, layer.start_level.cpu().double()
    gram, slope = prior.precision.diag(), prior.precision * (prior.mean - level)
    for whole in batches:
        batch = _cut(whole if chain is None else regimes.decoded(layer, chain, whole), order + _FIRST_FRAMES)
        dist = layer(batch.context, batch.lengths, durations=batch.durations, num_frames=batch.y.shape[1])
        path, present, *_ = _observations(layer, batch)
        if isinstance(dist, LinearDynamical):
            path, used = dist.smooth(path, batch.mask).mean, valid_frames(dist.lengths, path)[..., None]
            weights = used / dist.state_variance
        else:
            weights = present.cumprod(1) / dist.conditional_variance
        parts = path, weights, dist.bias, dist.coefficients
        path, weights, bias, taps = (part[:, :order].cpu().double() for part in parts)
        taps = taps if layer.full else taps.mT.diag_embed().movedim(2, -1)
        errors = path - bias - torch.einsum("btijk,btjk->bti", taps, past_frames(path, order, start=level))
        gains = torch.einsum("btijk,tk->btij", taps, taps.new_ones(path.shape[1], order).triu())
        gram += torch.einsum("bti,btij,btik->jk", weights, gains, gains)
        slope += torch.einsum("bti,btij,bti->j", weights, gains, errors)
    step = torch.linalg.solve(gram, slope)
    layer.start_level = (level + step).to(layer.start_level)
    return float(step @ slope) / 2


def _cut(batch: Batch, frames: int) -> Batch:
    """The first frames of each sequence."""
    context, y, lengths, durations, mask = batch
    assert context is not None
    mask = None if mask is None else mask[:, :frames]
    if durations is None:
        lengths = None if lengths is None else torch.as_tensor(lengths).clamp(max=frames)
        return Batch(context[:, :frames], y[:, :frames], lengths, None, mask)
    ends = functional.pad(torch.as_tensor(durations).cumsum(1).clamp(max=frames), (1, 0))
    return Batch(context, y[:, :frames], None, ends.diff(), mask)


@torch.no_grad()
def obstacle(layer: Any, batches: list[Batch]) -> str | None:
    """The option that makes the dynamics depend on the level of these data, if they lie away from it."""
    heads = layer._heads()
    dynamics = heads.get("phi", heads.get("coefficients"))
    if dynamics is None or dynamics.frozen or dynamics.source == "features" or layer.order == 0:
        return None
    mean, spread = _moments(layer, batches)

    def is_far(name: str | None = None, leeway: Tensor | float = 0.0) -> bool:
        """Whether the mean is over a standard deviation from zero, or from what that head holds."""
        centre = (
            0.0 if name is None else layer.values().get(name, mean * 0).cpu().reshape(-1, len(mean)).mean(0)
        )
        return bool(((mean - centre).square() > spread + leeway).any())

    level = heads.get("offset", heads.get("target", heads.get("bias")))
    is_plain = level.name == "bias" and not layer._settles  # The level that it gives depends on the filter.
    if level.frozen and is_far(None if is_plain else level.name):
        return f"{level.name} is fixed or frozen"
    if is_plain and level.tied and not dynamics.tied and layer.num_states > 1 and is_far():
        return "tied holds bias but not coefficients"
    start = [heads.get("initial_mean"), heads.get("initial_variance")]
    if level.name != "offset" and all(head is not None and head.frozen for head in start):
        leeway = layer.values().get("initial_variance", spread).max().item()
        return "initial_mean is fixed or frozen" if is_far("initial_mean", leeway) else None
    if getattr(layer, "summarizers", ()) and is_far():
        y = _observations(layer, batches[0]).y[:1, : layer.order + _FIRST_FRAMES]
        past = past_frames(y, layer.order)[:, layer.order :]
        about_zero = layer._past.of(past - mean[:, None].to(past))
        if ((layer._past.of(past) - about_zero).std(1) > 0.01 * about_zero.std(1)).any():
            return "its summarizers are not linear"
    return None
