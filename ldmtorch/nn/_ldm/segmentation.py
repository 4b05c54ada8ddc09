"""The best sub-phone boundaries within given phones, for an LDM that restarts at each segment."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ldmtorch._backend.options import check_count, check_range, describe, is_integer
from ldmtorch.nn._layer.frames import checked_band, observations
from ldmtorch.ops._kalman.segments.batch import best_boundaries

if TYPE_CHECKING:
    from ldmtorch.nn._ldm.latent import LatentLayer


def _duration_priors(
    mean: Tensor | None, variance: Tensor | None, weight: float, shape: torch.Size, used: Tensor
) -> Tensor:
    """The mean, precision and constant `[phones, S, 3]` of each weighted Gaussian log density."""
    if mean is None and variance is None:
        return torch.zeros(int(used.sum()), shape[2], 3, dtype=torch.float64)
    if mean is None or variance is None or mean.shape != shape or variance.shape != shape:
        found = f"{describe(mean)} and {describe(variance)}"
        raise ValueError(f"duration_mean and duration_variance must both be {list(shape)}, got {found}")
    if not 0 <= weight < math.inf:
        raise ValueError(f"duration_weight must be at least 0, got {weight!r}")
    mean, variance = mean[used].double(), variance[used].double()
    priors = torch.stack([mean, weight / variance, -0.5 * weight * (2 * math.pi * variance).log()], -1)
    if not priors.isfinite().all():
        raise ValueError(
            f"duration_mean must be finite and duration_variance positive, got {variance.min():g}"
        )
    return priors


def segment_phones(
    layer: "LatentLayer",
    states: Tensor,
    y: Tensor,
    frames: Tensor,
    prior: tuple[Tensor | None, Tensor | None, float],
    exhaustive: int,
    depth: int,
) -> tuple[Tensor, Tensor]:
    """The score `[B, P]` and the durations `[B, P, S]` of each phone's best division."""
    count = layer._require_states("scoring segments")
    if not layer.restart:
        raise ValueError("scoring segments needs a layer with restart=True, got restart=False")
    check_count("exhaustive", exhaustive, 0)
    check_count("depth", depth)
    layer._observed(y)
    if not is_integer(frames) or frames.ndim != 2 or len(frames) != len(y):
        raise ValueError(f"the frames in each segment must be long [{len(y)}, N], got {describe(frames)}")
    frames, used = frames.long(), frames > 0
    check_range("the frames in each segment", frames, 0, math.inf)
    check_range("the frames in each sequence", frames.sum(1), 0, y.shape[1])
    ids = checked_band(states, used[..., None], count)[used.flatten()]
    data = observations(layer, y, frames.sum(1), None)
    starts = frames.cumsum(1) - frames + y.shape[1] * torch.arange(len(y), device=y.device)[:, None]
    lengths, priors = frames[used], _duration_priors(*prior, states.shape, used)
    depths = torch.where(lengths <= exhaustive, lengths, depth)
    scores, durations = y.new_zeros(frames.shape, dtype=torch.float64), frames.new_zeros(states.shape)
    scores[used], durations[used] = best_boundaries(
        layer._segment_model(), data.y.flatten(0, 1), ids, starts[used], lengths, priors, depths
    )
    return scores, durations
