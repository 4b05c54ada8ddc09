"""Sequences whose features are independent only after a linear map."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ldmtorch._backend.checks import fill_padding, no_autocast
from ldmtorch._backend.options import describe
from ldmtorch.distributions._base import SequenceDistribution


def _apply(matrix: Tensor, frames: Tensor) -> Tensor:
    with no_autocast(frames):
        return frames @ matrix.T.to(frames.dtype)


class Transformed(SequenceDistribution):
    """The distribution of `y` when `transform @ y[t]` follows `base`, whose features are independent.

    With `keep_mean`, the map applies to the departure from the mean of `base`, which is then also the mean
    of `y`: only the covariance between features changes.
    """

    def __init__(self, base: SequenceDistribution, transform: Tensor, *, keep_mean: bool = False) -> None:
        self.base, self.transform = base, transform
        self._kept = base.mean if keep_mean else None
        like = transform.new_empty(()).expand(base._shape)
        super().__init__(like, len(transform), base.lengths, validate_args=False)

    def _mapped(self, matrix: Tensor, y: Tensor) -> Tensor:
        return _apply(matrix, y) if self._kept is None else self._kept + _apply(matrix, y - self._kept)

    def to_base(self, y: Tensor) -> Tensor:
        """The value `[..., B, T, D]` of the independent features that gives `y`."""
        if y.shape[-3:] != self._shape:
            raise ValueError(f"y must be float {list(self._shape)}, got {describe(y)}")
        y = fill_padding(y.movedim((-3, -2), (0, 1)), self.lengths).movedim((0, 1), (-3, -2))
        return self._mapped(self.transform, y)

    def log_prob(self, y: Tensor) -> Tensor:
        frames = self.event_shape[0] if self.lengths is None else self.lengths
        return self.base.log_prob(self.to_base(y)) + frames * self.transform.slogdet()[1]

    @property
    def mean(self) -> Tensor:
        return _apply(self.transform.inverse(), self.base.mean) if self._kept is None else self._kept

    @property
    def variance(self) -> Tensor:
        return _apply(self.transform.inverse().square(), self.base.variance)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self._mapped(self.transform.inverse(), self.base.rsample(torch.Size(sample_shape)))

    def independent(self, y: Tensor) -> tuple[SequenceDistribution, Tensor]:
        return self.base, self.to_base(y)
