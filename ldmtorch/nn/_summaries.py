"""Summaries of past frames for the autoregressive HMM (Shannon and Byrne 2009, section 2.1)."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn import functional

from ldmtorch.distributions import Autoregressive, SequenceDistribution
from ldmtorch.nn._checks import check_choice, describe
from ldmtorch.ops._checks import fill_padding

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


def past_frames(y: Tensor, depth: int) -> Tensor:
    """`[B, T, D, K]`: the frames before each one, most recent first, and 0 before the start."""
    return functional.pad(y, (0, 0, depth, 0)).unfold(1, depth + 1, 1)[..., :depth].flip(-1)


class Summarized(SequenceDistribution):
    """An autoregressive model on any functions of the past. It is not Gaussian: only its density is known."""

    def __init__(
        self,
        summaries: Summarizer,
        coefficients: Tensor,
        bias: Tensor,
        variance: Tensor,
        lengths: Tensor | None,
    ) -> None:
        self.summaries, self.coefficients, self.bias = summaries, coefficients, bias
        self.innovation_variance = variance
        super().__init__(bias, bias.shape[2], lengths, validate_args=False)

    def frame_log_prob(self, y: Tensor) -> Tensor:
        """The log density of each frame given its past, `[B, T]`."""
        if y.shape != self.bias.shape:
            raise ValueError(f"y must be float {list(self.bias.shape)}, got {describe(y)}")
        y = fill_padding(y, self.lengths)
        summaries = self.summaries(y)
        full = self.coefficients.ndim == 5
        terms = (
            (self.coefficients * summaries[:, :, None]).flatten(-2) if full else self.coefficients * summaries
        )
        build: Callable[..., Autoregressive] = Autoregressive.full if full else Autoregressive
        no_feedback = torch.zeros_like(self.coefficients[..., :1])
        mean = self.bias + terms.sum(-1)
        return build(
            no_feedback, mean, self.innovation_variance, self.lengths, validate_args=False
        ).frame_log_prob(y)

    def log_prob(self, y: Tensor) -> Tensor:
        return self.frame_log_prob(y).sum(-1)

    @property
    def mean(self) -> Tensor:
        raise NotImplementedError("a model with summarizers has no closed-form mean: use linear windows")
