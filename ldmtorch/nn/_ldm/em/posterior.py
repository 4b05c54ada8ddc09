"""The hidden states of an LDM given the observations: exactly, or roughly as a start for EM."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ldmtorch.distributions import LinearDynamical
from ldmtorch.nn._layer.frames import Observations
from ldmtorch.nn._layer.timing import Timing
from ldmtorch.nn._ldm.em.model import LatentModel

_SMOOTHEST = 1e-6  # a feature's mean square step counts as at least this share of its variance


class Posterior(NamedTuple):
    """For each of the `N` frames outside the padding, in float64. `k` counts frames back from it."""

    log_likelihood: Tensor
    ages: Tensor  # [N]: 0 on a frame that starts afresh, 1 on the next if the order is 2, and else the order
    mean: Tensor  # [N, n, k]
    lagged_covariance: Tensor  # [N, n, k, k], or [N, n, k, n, k] for a full transition
    covariance: Tensor | None  # [N, n, n], when there is a loading

    @property
    def variance(self) -> Tensor:
        """Of x[t], `[N, n]`."""
        lagged = self.lagged_covariance
        return lagged[..., 0, 0] if lagged.ndim == 4 else lagged[:, :, 0, :, 0].diagonal(0, 1, 2)


def _at_rest(model: LatentModel, posterior: Posterior) -> Posterior:
    """Let the second frame after a fresh start read the first in place of the one before it."""
    if model.has_velocity:
        _, ages, mean, lagged, _ = posterior
        second, lags = (ages == 1).nonzero()[:, 0], torch.tensor([0, 1, 1], device=mean.device)
        mean[second] = mean[second][..., lags]
        lagged[second] = lagged[second][:, :, lags][..., lags]
    return posterior


def smoothed(
    model: LatentModel, distribution: LinearDynamical, ages: Tensor, valid: Tensor, data: Observations
) -> Posterior:
    """`ages` and `valid` are `[B, T]`."""
    mask = data.present if data.present.shape[-1] > 1 else data.present[..., 0]
    result = distribution.smooth(data.y.double(), mask if data.masked else None, lagged=True)
    covariance = result.covariance[valid] if model.has_loading and result.covariance is not None else None
    lagged = result.lagged_mean[valid], result.lagged_covariance[valid]
    return _at_rest(model, Posterior(result.log_likelihood.sum(), ages[valid], *lagged, covariance))


def _mean_square_step(path: Tensor, valid: Tensor) -> Tensor:
    """Of each channel, from one frame to the next."""
    steps = path.diff(dim=1)[valid[:, 1:]]
    return steps.square().sum(0) / max(len(steps), 1)


def guessed(model: LatentModel, path: Tensor, ages: Tensor, valid: Tensor, start: Tensor | None) -> Posterior:
    """Take the hidden states to be `path` `[B, T, n]`, with a little noise, and `start` or 0 before it."""
    size = model.order + 1
    padded = functional.pad(path, (0, 0, model.order, 0))
    if start is not None:
        padded[:, : model.order] = start
    mean = padded.unfold(1, size, 1).flip(-1)[valid]
    noise = 0.1 * _mean_square_step(path, valid)
    noise = torch.where(noise > 0, noise, 1e-2)
    lagged = noise[:, None].expand(-1, size)
    lagged = (
        lagged.flatten().diag().reshape(*lagged.shape, *lagged.shape) if model.full else lagged.diag_embed()
    )
    lagged, covariance = (
        lagged.expand(len(mean), *lagged.shape).clone(),
        noise.diag().expand(len(mean), -1, -1),
    )
    return _at_rest(model, Posterior(noise.new_zeros(()), ages[valid], mean, lagged, covariance))


def bridged(data: Observations) -> Tensor:
    """`y` in float64, with straight lines across its gaps. Past its first and last values it stays level."""
    y, frames = data.y.double(), data.y.shape[1]
    present, time = data.present.expand_as(y), torch.arange(frames, device=y.device)[:, None]
    before = torch.where(present, time, -1).cummax(1).values
    after = torch.where(present, time, frames).flip(1).cummin(1).values.flip(1)
    before, after = torch.where(before < 0, after, before), torch.where(after == frames, before, after)
    left, right = (y.gather(1, index.clamp(0, frames - 1)) for index in (before, after))
    line = left.lerp(right, (time - before).double() / (after - before).clamp(min=1))
    return torch.where(present.any(1, keepdim=True), line, y.sum((0, 1)) / present.sum((0, 1)).clamp(min=1))


def components(model: LatentModel, timing: Timing, y: Tensor, offsets: Tensor) -> Tensor:
    """`[B, T, n]`: the leading principal components, at unit variance, of what the offset leaves of `y`.

    Each feature is measured in its own typical step from frame to frame. So units do not matter, and the
    channels go to what moves smoothly, not to what is merely noisy. EM stays near the directions it is given.

    `offsets` `[B, T, D]` are the layer's own, which count if they are frozen.
    """
    valid, offset, loading = timing.valid, model.heads["offset"], model.heads["loading"]
    if offset.frozen:
        centre = offsets
    elif offset.source == "states":
        states = timing.spread(timing.context)
        counts = states[valid].bincount(minlength=len(offset.weight)).clamp(min=1)
        means = (
            y.new_zeros(len(counts), model.features).index_add_(0, states[valid], y[valid]) / counts[:, None]
        )
        centre = means[states]
    else:
        centre = y[valid].mean(0)
    if loading.frozen and loading.tied:
        return ((y - centre) * valid[..., None]) @ loading.table()[0].pinverse().T
    unit = _mean_square_step(y, valid).maximum(_SMOOTHEST * y[valid].var(0, correction=0)).sqrt()
    y = (y - centre) * valid[..., None] / torch.where(unit > 0, unit, 1)
    sizes, axes = torch.linalg.eigh(y.flatten(0, 1).T @ y.flatten(0, 1) / valid.sum())
    leading = (y @ (axes * torch.where(sizes > 1e-12 * sizes[-1], sizes.rsqrt(), 0))).flip(-1)
    # Channels beyond the features are delayed copies: identical ones would never part.
    delays = range(-(-model.channels // model.features))
    copies = [functional.pad(leading, (0, 0, delay, 0))[:, : y.shape[1]] for delay in delays]
    return torch.cat(copies, -1)[..., : model.channels]
