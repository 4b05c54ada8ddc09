"""The hidden states of an LDM given the observations: exactly, or roughly as a start for EM."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ldmtorch.nn._layer.frames import Observations
from ldmtorch.nn._layer.timing import Timing

if TYPE_CHECKING:
    from ldmtorch.nn._ldm.latent import LatentLayer


class Posterior(NamedTuple):
    """For each of the `N` frames outside the padding, in float64. `k` counts frames back from it."""

    log_likelihood: Tensor
    ages: Tensor  # [N]: as `LatentLayer._ages` gives them
    mean: Tensor  # [N, n, k]
    lagged_covariance: Tensor  # [N, n, k, k], or [N, n, k, n, k] for a full transition
    covariance: Tensor | None  # [N, n, n], when there is a loading


def _posterior(
    layer: "LatentLayer",
    timing: Timing,
    score: Tensor,
    mean: Tensor,
    lagged: Tensor,
    covariance: Tensor | None,
) -> Posterior:
    ages = (
        layer._ages(timing)[timing.valid]
        if layer.has_initial
        else torch.full((len(mean),), 2, device=mean.device)
    )
    if layer.has_velocity:
        second = (ages == 1).nonzero()[:, 0]
        at_rest = torch.tensor([0, 1, 1], device=mean.device)
        mean[second] = mean[second][..., at_rest]
        lagged[second] = lagged[second][:, :, at_rest][..., at_rest]
    return Posterior(score, ages, mean, lagged, covariance)


def smoothed(layer: "LatentLayer", timing: Timing, data: Observations, masked: bool) -> Posterior:
    distribution = layer._distribution(timing, layer._frame_values(timing, torch.float64), None)
    mask = data.present if data.present.shape[-1] > 1 else data.present[..., 0]
    result, valid = distribution.smooth(data.y.double(), mask if masked else None), timing.valid
    covariance = result.covariance[valid] if layer.has_loading and result.covariance is not None else None
    lagged = result.lagged_mean[valid], result.lagged_covariance[valid]
    return _posterior(layer, timing, result.log_likelihood.sum(), *lagged, covariance)


def guessed(layer: "LatentLayer", timing: Timing, data: Observations) -> Posterior:
    """Take the hidden states to be the observations, or their principal components, with a little noise."""
    valid, size = timing.valid, layer.order + 1
    path = _components(layer, timing, data.y.double()) if layer.has_loading else data.y.double()
    mean = functional.pad(path, (0, 0, layer.order, 0)).unfold(1, size, 1).flip(-1)[valid]
    steps = path.diff(dim=1)[valid[:, 1:]]
    noise = 0.1 * steps.square().sum(0) / max(len(steps), 1)
    noise = torch.where(noise > 0, noise, 1e-2)
    lagged = noise[:, None].expand(-1, size)
    lagged = (
        lagged.flatten().diag().reshape(*lagged.shape, *lagged.shape) if layer.full else lagged.diag_embed()
    )
    lagged = lagged.expand(len(mean), *lagged.shape).clone()
    return _posterior(
        layer, timing, noise.new_zeros(()), mean, lagged, noise.diag().expand(len(mean), -1, -1)
    )


def _components(layer: "LatentLayer", timing: Timing, y: Tensor) -> Tensor:
    """`[B, T, n]`: the leading principal components, at unit variance, of what the offset leaves."""
    valid, D = timing.valid, layer.out_features
    if layer.offset.frozen:
        centre = layer._frame_values(timing, torch.float64)["offset"]
    elif layer.offset.source == "states":
        states = timing.spread(timing.context)
        counts = states[valid].bincount(minlength=len(layer.offset.weight)).clamp(min=1)
        centre = (y.new_zeros(len(counts), D).index_add_(0, states[valid], y[valid]) / counts[:, None])[
            states
        ]
    else:
        centre = y[valid].mean(0)
    y = (y - centre) * valid[..., None]
    if layer.loading.frozen and layer.loading.tied:
        return y @ layer.loading.table()[0].pinverse().T
    sizes, axes = torch.linalg.eigh(y.flatten(0, 1).T @ y.flatten(0, 1) / valid.sum())
    components = (y @ (axes * torch.where(sizes > 1e-12 * sizes[-1], sizes.rsqrt(), 0))).flip(-1)
    # Channels beyond the features are delayed copies: identical ones would never part.
    delays = range(-(-layer.latent_features // D))
    copies = [functional.pad(components, (0, 0, delay, 0))[:, : y.shape[1]] for delay in delays]
    return torch.cat(copies, -1)[..., : layer.latent_features]
