"""Summaries of past frames for the autoregressive HMM (Shannon and Byrne 2009, section 2.1)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional

from ldmtorch._backend.options import check_choice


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


def past_frames(y: Tensor, depth: int) -> Tensor:
    """`[B, T, D, K]`: the frames before each one, most recent first, and 0 before the start."""
    return functional.pad(y, (0, 0, depth, 0)).unfold(1, depth + 1, 1)[..., :depth].flip(-1)
