"""Recursions that start afresh, at each segment or only with each sequence.

A frame's age counts from the last fresh start. At age 0 it is drawn from a start of its own. Afterwards, a
lag that would reach back past that frame reads that frame: the state is taken to have been at rest.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ldmtorch.nn._layer.timing import Timing, last_frames


class Ages(NamedTuple):
    """Each frame's age `[B, T]`, up to a limit, and bool `[B, T]`: whether it is in the first segment."""

    age: Tensor
    is_opening: Tensor


def frame_ages(timing: Timing, oldest: int, restart: bool, carried: dict[str, Tensor]) -> Ages:
    """The ages, up to `oldest`. `carried` holds what the frames before have left, and is brought up to date.

    Without durations a segment is a run of one state id.
    """
    (batch, frames), device = timing.shape, timing.context.device
    nothing = torch.full((batch, 1), -1, device=device)
    steps = torch.arange(1, frames + 1, device=device)
    age, position = (
        (carried.get(name, nothing) + steps).clamp(max=oldest + extra)
        for name, extra in (("age", 0), ("position", 1))
    )
    if restart:
        if timing.rows is None and timing.context.ndim == 3:
            raise ValueError("restart=True under a network needs durations, got None")
        segments, before = timing.rows, nothing
        if segments is None:
            segments, before = timing.context, carried.get("state", nothing)
        is_first = segments != torch.cat([before, segments], 1)[:, :-1]
        is_first = torch.cat([is_first.new_zeros(batch, oldest), is_first], 1)
        for back in reversed(range(oldest)):
            age = torch.where(is_first[:, oldest - back : oldest - back + frames], back, age)
        carried["state"] = last_frames(before, segments, timing.lengths) if timing.rows is None else nothing
    for name, values in (("age", age), ("position", position)):
        carried[name] = last_frames(carried.get(name, nothing), values, timing.lengths)
    return Ages(age, age == position)


def restart_weight(ages: Ages, rho: float | None, like: Tensor) -> Tensor:
    """`[B, T, 1]`: how much of a restart applies. A sequence's first segment has nothing to blend with."""
    blended = torch.full((), 1.0 if rho is None else rho, dtype=like.dtype, device=like.device)
    return torch.where(ages.is_opening, 1.0, blended)[..., None]


def restarted_taps(taps: Tensor, age: Tensor, weight: Tensor, full: bool) -> Tensor:
    """Write the restarts into `taps` `[B, T, n, K]`, or `[B, T, n, n, K]` if `full`."""
    age, hold = age[..., None], 1 - weight
    if full:
        age, weight = age[..., None], weight[..., None]
        hold = hold[..., None] * torch.eye(taps.shape[2], dtype=taps.dtype, device=taps.device)
    running = taps.unbind(-1)
    at_rest = list(running)
    for lag in reversed(range(1, len(at_rest))):
        moved = (age <= lag) * at_rest[lag]
        at_rest[lag], at_rest[lag - 1] = at_rest[lag] - moved, at_rest[lag - 1] + moved
    first, *later = (torch.lerp(*pair, weight) for pair in zip(running, at_rest, strict=True))
    return torch.stack([torch.where(age == 0, hold, first), *((age > 0) * tap for tap in later)], -1)
