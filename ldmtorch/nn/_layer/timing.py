"""From rows of context, one for each frame or for each segment, to frames."""

import math
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ldmtorch._backend import checks
from ldmtorch._backend.options import check_range, describe, is_integer
from ldmtorch._backend.torch_private import assume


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
        first = torch.arange(values.shape[0], device=values.device)[:, None] * values.shape[1]
        return repeat_rows(values.flatten(0, 1), self.rows + first)


def valid_frames(lengths: Tensor | None, like: Tensor) -> Tensor:
    """The `frame_mask` of `like` `[B, T, ...]`, which has no padding if there are no `lengths`."""
    if lengths is None:
        return like.new_ones(like.shape[:2], dtype=torch.bool)
    return checks.frame_mask(lengths, like.shape[1])


def checked_lengths(lengths: Tensor | None, like: Tensor) -> Tensor | None:
    return None if lengths is None else checks.check_lengths(lengths, like)


def repeat_rows(rows: Tensor, index: Tensor) -> Tensor:
    """`rows[index]` for `rows` `[N, ...]`, by the route whose gradient is fastest."""
    return rows.index_select(0, index.flatten()).view(*index.shape, *rows.shape[1:])


def segment_of_frame(durations: Tensor, num_frames: int | None = None) -> Tensor:
    """The segment that each frame lies in, long `[B, T]`. Padding lies in the last one.

    Args:
        durations: The frames in each segment, long `[B, N]`; 0 for an empty one.
        num_frames: `T`; by default the largest sum of `durations`.

    >>> segment_of_frame(torch.tensor([[2, 0, 1], [1, 1, 0]]))
    tensor([[0, 0, 2],
            [0, 1, 2]])
    """
    if not is_integer(durations) or durations.ndim != 2 or durations.shape[1] == 0:
        raise ValueError(f"durations must be long [B, N], got {describe(durations)}")
    check_range("durations", durations, 0, math.inf)
    ends = durations.cumsum(1)
    if num_frames is not None:
        check_range("the sums of durations", ends[:, -1], 0, num_frames)
    elif ends.shape[0] == 0:
        num_frames = 0
    else:
        num_frames = cast(int, ends[:, -1].max().item())
        if torch.compiler.is_exporting():
            assume(num_frames > 0)
    # Counting the segments that have ended exports to ONNX, which `searchsorted` does not.
    inner = ends[:, :-1]
    ending = ends.new_zeros(ends.shape[0], num_frames + 1).scatter_add(1, inner, torch.ones_like(inner))
    return ending.cumsum(1)[:, :num_frames]


def segment_timing(
    context: Tensor, durations: Tensor, lengths: Tensor | None, num_frames: int | None
) -> Timing:
    """Check the `durations` of the rows of `context` `[B, N, ...]`, and that they add up to any `lengths`."""
    durations = torch.as_tensor(durations, device=context.device)
    if not is_integer(durations) or durations.shape != context.shape[:2] or context.shape[1] == 0:
        raise ValueError(f"durations must be long {list(context.shape[:2])}, got {describe(durations)}")
    durations = durations.long()
    rows, totals = segment_of_frame(durations, num_frames), durations.sum(1)
    if lengths is not None and checks.has_values(totals):
        lengths = torch.as_tensor(lengths, device=totals.device)
        if lengths.shape != totals.shape or (lengths != totals).any():
            raise ValueError(f"durations add up to {totals.tolist()}, but lengths are {lengths.tolist()}")
    return Timing(context, totals, rows, durations)


def last_frames(before: Tensor, values: Tensor, lengths: Tensor | None) -> Tensor:
    """The `K` latest of `before` `[B, K, ...]` and then `values` `[B, T, ...]`, most recent first."""
    joined, count = torch.cat([before.flip(1), values], 1), before.shape[1]
    if lengths is None:
        return joined[:, values.shape[1] :].flip(1)
    index = lengths[:, None] + torch.arange(count - 1, -1, -1, device=values.device)
    return joined[torch.arange(joined.shape[0], device=values.device)[:, None], index]
