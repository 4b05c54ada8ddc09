"""The trajectory model: a Gaussian over a sequence, defined through its deltas."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ldmtorch._backend.checks import check_lengths, working_dtype
from ldmtorch.distributions._base import SequenceDistribution, repeat_batch
from ldmtorch.ops import banded_inverse, banded_logdet, banded_solve_triangular, mlpg
from ldmtorch.ops._banded.trajectory import check_trajectory, precision_factor, trajectory_log_prob
from ldmtorch.ops._banded.windows import Windows


class Trajectory(SequenceDistribution):
    """The Gaussian with precision `sum_w W' diag(1 / variances) W`, whose mean is MLPG.

    It is the product of Gaussians over the windowed values of `y`, normalised over `y` itself. A window that
    would reach past either end of a sequence has no weight on that frame.

    Args:
        means: `[B, T, W, D]`.
        variances: `[B, T, W, D]`. An expanded view costs no memory. Infinity gives a value no weight.
        windows: W windows of odd length, one of them static. By default `[1]`, `[-0.5, 0, 0.5]`,
            `[1, -2, 1]`.
        lengths: `[B]`, or None if nothing is padded.
        validate_args: Whether to check values.

    >>> means = torch.zeros(1, 4, 3, 1)
    >>> means[:, 2:, 0] = 1
    >>> Trajectory(means, torch.ones_like(means)).mean.flatten().round(decimals=2)
    tensor([0.0800, 0.3400, 0.6600, 0.9200])
    """

    def __init__(
        self,
        means: Tensor,
        variances: Tensor,
        windows: Windows | None = None,
        lengths: Tensor | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        self.windows = check_trajectory(means, variances, windows)
        super().__init__(means, means.shape[3], lengths, validate_args)
        self._check_values("means", means, "finite")
        self._check_values("variances", variances, "positive or infinite")
        self.means, self.variances = means, variances

    @property
    def mean(self) -> Tensor:
        """`[B, T, D]`: maximum-likelihood parameter generation."""
        return mlpg(self.means, self.variances, self.windows, self.lengths)

    @property
    def variance(self) -> Tensor:
        """`[B, T, D]`: the marginal variance."""
        return banded_inverse(self._factor(), self.lengths)[..., 0].to(self._dtype)

    def log_prob(self, y: Tensor) -> Tensor:
        """The log density `[..., B]` of `y` `[..., B, T, D]`, in nats."""
        folded, count = self._fold(y)
        means, variances, lengths = (
            repeat_batch(part, count) for part in (self.means, self.variances, self.lengths)
        )
        return trajectory_log_prob(folded, means, variances, self.windows, lengths).reshape(y.shape[:-2])

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Differentiable samples `[*sample_shape, B, T, D]`."""
        mean, count = self.mean, math.prod(sample_shape)
        factor, lengths = repeat_batch(self._factor(), count), repeat_batch(self.lengths, count)
        noise = banded_solve_triangular(
            factor, self._white_noise(sample_shape, mean), lengths, transpose=True
        )
        return mean + noise.to(mean.dtype).reshape(*sample_shape, *self._shape)

    def entropy(self) -> Tensor:
        """`[B]`, in nats."""
        logdet = banded_logdet(self._factor(), self.lengths)
        frames = check_lengths(self.lengths, self.means).to(logdet.dtype)[:, None]
        return 0.5 * (frames * math.log(2 * math.pi * math.e) - logdet).sum(1).to(self._dtype)

    @property
    def _dtype(self) -> torch.dtype:
        return working_dtype(self.means, self.variances)

    def _factor(self) -> Tensor:
        return precision_factor(self.variances, self.windows, check_lengths(self.lengths, self.means))[0]
