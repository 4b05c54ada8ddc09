"""Trajectories whose features are independent after a linear map: the full-covariance trajectory HMM."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ldmtorch.distributions import SequenceDistribution, Trajectory
from ldmtorch.nn._checks import describe
from ldmtorch.nn._timing import frame_mask


def _apply(matrix: Tensor, frames: Tensor) -> Tensor:
    with torch.autocast(frames.device.type, enabled=False):
        return frames @ matrix.T.to(frames.dtype)


class Transformed(SequenceDistribution):
    """The distribution of `y` when `transform @ y[t]` follows `base`."""

    def __init__(self, base: Trajectory, transform: Tensor) -> None:
        self.base, self.transform = base, transform
        super().__init__(base.means, len(transform), base.lengths, validate_args=False)

    def log_prob(self, y: Tensor) -> Tensor:
        shape = self.batch_shape + self.event_shape
        if y.shape[-3:] != shape:
            raise ValueError(f"y must be float {list(shape)}, got {describe(y)}")
        valid = frame_mask(self.lengths, shape[0], shape[1], y.device)
        independent = _apply(self.transform, torch.where(valid[..., None], y, 0))
        return self.base.log_prob(independent) + valid.sum(1) * self.transform.slogdet()[1]

    @property
    def mean(self) -> Tensor:
        return _apply(self.transform.inverse(), self.base.mean)

    @property
    def variance(self) -> Tensor:
        return _apply(self.transform.inverse().square(), self.base.variance)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return _apply(self.transform.inverse(), self.base.rsample(torch.Size(sample_shape)))
