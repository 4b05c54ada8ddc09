"""From rows of context, one for each frame or for each segment, to frames."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ldmtorch._backend import checks
from ldmtorch._backend.options import check_range


class Timing(NamedTuple):
    """How the rows of a context cover the frames."""

    context: Tensor  # harmless on the rows that cover no frame
    lengths: Tensor | None
    rows: Tensor | None  # [B, T]: each frame's row, when rows are segments
    durations: Tensor | None = None  # [B, N], likewise

    @property
    def shape(self) -> tuple[int, int]:
        """`(B, T)`."""
        batch, frames = (self.context if self.rows is None else self.rows).shape[:2]
        return batch, frames

    @property
    def valid(self) -> Tensor:
        """Bool `[B, T]`: False on padding."""
        return valid_frames(self.lengths, self.context if self.rows is None else self.rows)

    def part(self, first: int, last: int) -> "Timing":
        """The sequences from `first` up to `last`."""
        rest = (None if values is None else values[first:last] for values in self[1:])
        return Timing(self.context[first:last], *rest)

    def position(self, dtype: torch.dtype) -> Tensor:
        """`[B, T]`: the middle of each frame, in a segment that runs from -1/2 to 1/2. It is 0 on padding."""
        if self.rows is None or self.durations is None:
            raise ValueError("ramp=True needs durations, got None")
        ends, frames = self.durations.cumsum(1).gather(1, self.rows), self.durations.gather(1, self.rows)
        left = ends - torch.arange(self.shape[1], device=ends.device)
        return torch.where(left > 0, 0.5 - (left.to(dtype) - 0.5) / frames.clamp(min=1), 0)

    def spread(self, values: Tensor) -> Tensor:
        """Repeat values for each row, `[B, N, ...]`, over its frames."""
        if self.rows is None:
            return values
        first = torch.arange(len(values), device=values.device)[:, None] * values.shape[1]
        return values.flatten(0, 1).index_select(0, (self.rows + first).flatten()).unflatten(0, self.shape)


def valid_frames(lengths: Tensor | None, like: Tensor) -> Tensor:
    """The `frame_mask` of `like` `[B, T, ...]`, which has no padding if there are no `lengths`."""
    if lengths is None:
        return like.new_ones(like.shape[:2], dtype=torch.bool)
    return checks.frame_mask(lengths, like.shape[1])


def checked_lengths(lengths: Tensor | None, like: Tensor) -> Tensor | None:
    return None if lengths is None else checks.check_lengths(lengths, like)


def segment_rows(durations: Tensor, lengths: Tensor | None, num_frames: int | None) -> tuple[Tensor, Tensor]:
    """The lengths `[B]` that `durations` `[B, N]` add up to, and the segment of each frame `[B, T]`."""
    check_range("durations", durations, 0, math.inf)
    ends = durations.cumsum(1)
    totals = ends[:, -1].contiguous()
    if lengths is not None and not torch.compiler.is_compiling():
        lengths = torch.as_tensor(lengths, device=totals.device)
        if lengths.shape != totals.shape or (lengths != totals).any():
            raise ValueError(f"durations add up to {totals.tolist()}, but lengths are {lengths.tolist()}")
    if num_frames is None:
        num_frames = int(totals.max())
    else:
        check_range("the sums of durations", totals, 0, num_frames)
    frames = torch.arange(num_frames, device=ends.device).repeat(len(ends), 1)
    return totals, torch.searchsorted(ends, frames, right=True).clamp(max=ends.shape[1] - 1)
