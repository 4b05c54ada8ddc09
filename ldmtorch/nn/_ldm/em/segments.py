"""LDMs whose states restart at each segment: their E-step, and the best boundaries within given phones.

A segment then depends on its own state alone, so the gains are computed once for each state.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ldmtorch._backend.options import check_count, check_range, describe, is_integer
from ldmtorch.nn._em.moments import Sums
from ldmtorch.nn._layer.frames import check_frames, checked_band, observations
from ldmtorch.nn._layer.recursive import Recursion
from ldmtorch.nn._layer.timing import Timing
from ldmtorch.nn._ldm.em.model import LatentModel
from ldmtorch.ops._kalman.segments.batch import SegmentModel, best_boundaries, segment_model, segment_sums


class Search(NamedTuple):
    """The options of `resegment`."""

    duration_mean: Tensor | None = None
    duration_variance: Tensor | None = None
    duration_weight: float = 0.0
    exhaustive: int = 0
    depth: int = 1


def _kernel_model(model: LatentModel, recursion: Recursion) -> SegmentModel:
    """`recursion` holds each state's own, `[S or 1, ...]`."""
    tables = {name: head.table() for name, head in model.heads.items() if head is not model.dynamics}
    shared = ("state_variance", "initial_mean", "initial_variance", "noise_variance")
    return segment_model(
        recursion.coefficients,
        tables.get("loading"),
        tables.get("offset"),
        bias=recursion.bias,
        velocity=tables.get("initial_velocity", torch.zeros_like(recursion.bias[:1])),
        **{name: tables[name] for name in shared},
    )


def restarting_sums(
    model: LatentModel, recursion: Recursion, timing: Timing, ages: Tensor, y: Tensor, count: int
) -> Sums | None:
    """What `e_step.state_sums` gives, for frames that are all observed and need no origin.

    It is None if some variances are so far apart that only the general smoother is accurate.
    """
    n, K, valid = model.channels, model.order, timing.valid.flatten()
    first = (ages.flatten() == 0) & valid
    starts = first.nonzero()[:, 0]
    lengths = (first.cumsum(0) - 1)[valid].bincount(minlength=len(starts))
    states = timing.spread(timing.context).flatten()
    result = segment_sums(
        _kernel_model(model, recursion), y.flatten(0, 1), states[starts], starts, lengths, count
    )
    if not result.accurate:
        return None
    occupancy = states[valid].bincount(minlength=count).double()
    counts, zeros = occupancy[:, None].repeat(1, n), occupancy.new_zeros
    origins = {"dynamics": zeros((1, (K + 1) * n) if model.full else (n, K + 1)), "initial": zeros(n, 1)}
    if not (model.has_loading or model.full):
        dynamics = result.dynamics if K == 2 else result.dynamics[:, [0, 1, 3]][:, :, [0, 1, 3]]
        sums = {"dynamics": dynamics.permute(0, 3, 1, 2), "initial": result.initial.permute(0, 3, 1, 2)}
        sums |= {"noise": result.observed, "noise_counts": counts}
        return Sums(result.log_likelihood, occupancy, sums, origins)

    def pick(moments: Tensor, index: Tensor) -> Tensor:
        return moments[:, index[..., :, None], index[..., None, :]]

    lagged = torch.arange((K + 1) * n).reshape(K + 1, n).T
    drive = (K + 1) * n + torch.arange(1 + model.has_velocity)
    if model.full:
        index = torch.cat([lagged[:, 0], lagged[:, 1:].flatten(), drive])[None]
    else:
        index = torch.cat([lagged, drive.expand(n, -1)], 1)
    sums = {
        "dynamics": pick(result.dynamics, index),
        "initial": pick(result.initial, torch.stack([lagged[:, 0], torch.full((n,), n)], 1)),
    }
    latent = result.initial + pick(result.dynamics, torch.cat([lagged[:, 0], drive[:1]]))
    if model.has_loading:
        sums |= {"latent": latent, "observed": result.observed}
        origins |= {"latent": zeros(n), "observed": zeros(model.features)}
    else:
        noise = (
            result.observed[:, -1] - 2 * result.observed.diagonal(0, 1, 2) + latent.diagonal(0, 1, 2)[:, :n]
        )
        sums |= {"noise": noise, "noise_counts": counts}
    return Sums(result.log_likelihood, occupancy, sums, origins)


def _duration_priors(search: Search, shape: torch.Size, used: Tensor) -> Tensor:
    """The mean, precision and constant `[phones, S, 3]` of each weighted Gaussian log density."""
    mean, variance, weight = search.duration_mean, search.duration_variance, search.duration_weight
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
    model: LatentModel, recursion: Recursion, states: Tensor, y: Tensor, frames: Tensor, search: Search
) -> tuple[Tensor, Tensor]:
    """The score `[B, P]` and the durations `[B, P, S]` of each phone's best division."""
    check_count("exhaustive", search.exhaustive, 0)
    check_count("depth", search.depth)
    check_frames(y, model.features)
    if not is_integer(frames) or frames.ndim != 2 or len(frames) != len(y):
        raise ValueError(f"the frames in each segment must be long [{len(y)}, N], got {describe(frames)}")
    frames, used = frames.long(), frames > 0
    check_range("the frames in each segment", frames, 0, math.inf)
    check_range("the frames in each sequence", frames.sum(1), 0, y.shape[1])
    ids = checked_band(states, used[..., None], model.num_states or 0)[used.flatten()]
    data = observations(y, frames.sum(1), None, model.features, y.dtype)
    starts = frames.cumsum(1) - frames + y.shape[1] * torch.arange(len(y), device=y.device)[:, None]
    lengths, priors = frames[used], _duration_priors(search, states.shape, used)
    depths = torch.where(lengths <= search.exhaustive, lengths, search.depth)
    scores, durations = y.new_zeros(frames.shape, dtype=torch.float64), frames.new_zeros(states.shape)
    scores[used], durations[used] = best_boundaries(
        _kernel_model(model, recursion), data.y.flatten(0, 1), ids, starts[used], lengths, priors, depths
    )
    return scores, durations
