"""Summaries of past frames for the autoregressive HMM (Shannon and Byrne 2009, section 2.1)."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ldmtorch._backend.checks import no_autocast
from ldmtorch._backend.options import check_choice
from ldmtorch.nn._layer.frames import Observations

Summarizer = Callable[[Tensor], Tensor]


def window_rows(windows: str | Sequence[Sequence[float]], count: int | None) -> Tensor:
    """The weights `[J, K]` that each window gives to the past frames, most recent first."""
    rows: Sequence[Sequence[float]]
    if isinstance(windows, str):
        check_choice("windows", windows, ("canonical", "typical", "fixed_offset"))
        numbers = range(3 if count is None else count)
        if windows == "typical":
            rows = [[(-1) ** k * math.comb(j, k) for k in range(j + 1)] for j in numbers]
        else:
            rows = [[0] * (j if windows == "canonical" else j * (j + 3) // 2) + [1] for j in numbers]
    else:
        rows = windows
        try:
            valid = len(rows) > 0 and all(len(row) > 0 and all(map(math.isfinite, row)) for row in rows)
        except TypeError:
            valid = False
        if not valid:
            raise ValueError(f"windows must be a name or rows of finite weights, got {windows!r}")
        if count not in (None, len(rows)):
            raise ValueError(f"order must be the number of windows, {len(rows)}, got {count}")
    depth = max(map(len, rows), default=0)
    padded = [[*map(float, row), *[0.0] * (depth - len(row))] for row in rows]
    return torch.tensor(padded, dtype=torch.float64, device="cpu").reshape(len(rows), depth)


def past_frames(y: Tensor, depth: int, ages: Tensor | None = None, start: Tensor | None = None) -> Tensor:
    """`[B, T, D, K]`: the frames before each one, most recent first, and `start` `[D]` or 0 before the first.

    With `ages` `[B, T]`, a frame looks no further back than its age: that frame stands for the rest.
    """
    before = y.new_zeros(y.shape[2]) if start is None else start.to(y.dtype)
    past = (
        torch.cat([before.expand(y.shape[0], depth, -1), y], 1).unfold(1, depth + 1, 1)[..., :depth].flip(-1)
    )
    if ages is None:
        return past
    lags = torch.minimum(torch.arange(depth, device=y.device), ages[..., None] - 1).clamp(min=0)
    return past.gather(3, lags[:, :, None].expand_as(past))


class Summaries(NamedTuple):
    """`J` summaries of the last `depth` frames: `functions` of them, `windows`, or the frames themselves."""

    depth: int
    windows: list[list[float]] | None
    functions: Sequence[Summarizer]

    def of(self, past: Tensor) -> Tensor:
        """From `[B, T, D, K]` to `[B, T, D, J]`."""
        if self.windows is not None:
            with no_autocast(past):
                return past @ past.new_tensor(self.windows).T
        if not self.functions:
            return past
        summaries = [function(past) for function in self.functions]
        for summary in summaries:
            if summary.shape != past.shape[:3]:
                raise ValueError(f"summarizers must return {list(past.shape[:3])}, got {list(summary.shape)}")
        return torch.stack(summaries, -1)

    def at_rest(self, level: Tensor) -> Tensor:
        """`[D, 1 + J]`: a frame and its summaries, in a sequence that stays at `level` `[D]`."""
        summaries = self.of(level[None, None, :, None].repeat(1, 1, 1, self.depth))[0, 0]
        return torch.cat([level[:, None], summaries.nan_to_num(0.0, 0.0, 0.0)], 1)

    def taps(self, coefficients: Tensor) -> Tensor:
        """Weights of windows `[..., J]` as weights of past frames `[..., K]`."""
        if self.windows is None:
            return coefficients
        with no_autocast(coefficients):
            return coefficients @ coefficients.new_tensor(self.windows)

    @property
    def lag_sums(self) -> list[float]:
        """Each window's response to a constant."""
        return [1.0] * self.depth if self.windows is None else [sum(row) for row in self.windows]

    def usable(self, data: Observations, ages: Tensor | None) -> Tensor:
        """Bool `[B, T, 1 or D]`: where a value was observed, and so was all that its summaries read."""
        read = [lag for lag in range(self.depth) if not self.windows or any(row[lag] for row in self.windows)]
        gaps = past_frames(~data.present, self.depth, ages)[..., read].any(-1)
        return data.present & ~(gaps.any(-1, keepdim=True) if self.functions else gaps)
