"""The trajectory model: a Gaussian over a sequence, defined through its deltas."""

import math
import warnings
from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from ldmtorch import ops
from ldmtorch._backend.checks import check_lengths, fill_padding, has_values, widest_dtype, working_dtype
from ldmtorch._windows import Windows, check_trajectory
from ldmtorch.distributions._arguments import is_complete
from ldmtorch.distributions._base import SequenceDistribution, repeat_batch
from ldmtorch.distributions._chain import Chain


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
        validate_args: Whether to check values. It also warns if the static variances are so much larger than
            the others (about 1e11 times) that fewer than five digits are left, and refuses if none is.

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
        self.means, self.variances = means, variances
        if self._validate_args and has_values(variances) and variances.numel():
            self._check_variances()

    @property
    def mean(self) -> Tensor:
        """`[B, T, D]`: maximum-likelihood parameter generation."""
        return ops.mlpg(self.means, self.variances, self.windows, self.lengths)

    @property
    def variance(self) -> Tensor:
        """`[B, T, D]`: the marginal variance."""
        return ops.banded_inverse(self._factor(), self.lengths)[..., 0].to(self._dtype)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Differentiable samples `[*sample_shape, B, T, D]`."""
        mean, count = self.mean, math.prod(sample_shape)
        factor, lengths = repeat_batch(self._factor(), count), repeat_batch(self.lengths, count)
        noise = ops.banded_solve_triangular(
            factor, self._white_noise(sample_shape, mean), lengths, transpose=True
        )
        return mean + noise.to(mean.dtype).reshape(*sample_shape, *self._shape)

    def entropy(self) -> Tensor:
        """`[B]`, in nats."""
        logdet = ops.banded_logdet(self._factor(), self.lengths)
        frames = check_lengths(self.lengths, self.means).to(logdet.dtype)[:, None]
        return 0.5 * (frames * math.log(2 * math.pi * math.e) - logdet).sum(1).to(self._dtype)

    @property
    def _dtype(self) -> torch.dtype:
        return working_dtype(self.means, self.variances)

    @torch.no_grad()
    def _check_variances(self) -> None:
        """Windows that are far surer than the static one drown it in rounding. Generate a constant to see."""
        variances = self.variances[tuple(slice(None if step else 1) for step in self.variances.stride())]
        least, most = (bound.item() for bound in torch.aminmax(variances))
        if least > 0 and most < 1e9 * least:
            return
        self._check_values("variances", self.variances, "positive or infinite")
        level = variances.new_tensor(
            [[sum(window)] for window in self.windows], dtype=widest_dtype(variances)
        )
        errors = ops.mlpg(level.expand_as(self.means), self.variances, self.windows, self.lengths) - 1
        error = fill_padding(errors, self.lengths).abs().max().item()
        cause = "the static window's variances are infinite, or too large beside those of the others"
        if not error < 0.1:
            raise ValueError(f"variances must fix the level of every sequence, got some that do not: {cause}")
        if error > 1e-5:
            warnings.warn(f"Results are off by about {error:.0e} of their size: {cause}.", RuntimeWarning, 3)

    def _log_prob(self, y: Tensor, mask: Tensor | None) -> Tensor:
        if mask is None or is_complete(mask):
            return ops.trajectory_log_prob(y, self.means, self.variances, self.windows, self.lengths)
        # p(observed) = p(observed, hidden) / p(hidden | observed), at the mean of the hidden.
        posterior = self._posterior(y, mask)
        joint = ops.trajectory_log_prob(
            posterior.mean, self.means, self.variances, self.windows, self.lengths
        )
        hidden = (2 * math.pi * posterior.noise).masked_fill(~self._inside(~mask), 1.0).log()
        has_any = self._inside(mask).flatten(1).any(1)  # Otherwise the two cancel, but for rounding.
        return (
            (joint + 0.5 * hidden.sum((1, 2)))
            .where(has_any, 0.0)
            .to(torch.promote_types(self._dtype, y.dtype))
        )

    def _posterior(self, y: Tensor, mask: Tensor) -> Chain:
        wide = y.to(widest_dtype(y))
        steps = ops.condition_trajectory(self.means, self.variances, wide, mask, self.windows, self.lengths)
        return Chain(*steps, check_lengths(self.lengths, y), steps.coefficients.shape[3])

    def _repeat(self, count: int) -> Self:
        return self._resized(count, "means", "variances")

    def _precision(self) -> Tensor:
        variances = self.variances.to(widest_dtype(self.variances))
        return ops.trajectory_precision(variances, self.windows, self.lengths)

    def _factor(self) -> Tensor:
        return ops.banded_cholesky(self._precision(), self.lengths)

    def _chain(self) -> Chain:
        nothing = self.means.new_zeros(())
        return self._posterior(nothing.expand(self._shape), nothing.bool().expand(self._shape))
