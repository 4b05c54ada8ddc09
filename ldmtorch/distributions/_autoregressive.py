"""The autoregressive Gaussian over a sequence."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ldmtorch._backend.checks import (
    check_tensor,
    fill_padding,
    frame_mask,
    has_values,
    widest_dtype,
    working_dtype,
)
from ldmtorch._backend.scan import shift
from ldmtorch.distributions._base import SequenceDistribution, repeat_batch
from ldmtorch.ops import linear_recursion, recursion_covariance
from ldmtorch.ops._recursion.autoregressive import autoregressive_log_prob


class Autoregressive(SequenceDistribution):
    """`y[t] = bias[t] + sum_k coefficients[t, :, k] * y[t-1-k] + N(0, variance[t])`.

    Before the first frame, `y` is zero.

    Args:
        coefficients: `[B, T, D, K]`.
        bias: `[B, T, D]`.
        variance: `[B, T, D]`, given the past. It is kept as `conditional_variance`, because `variance` is the
            marginal variance in every torch distribution.
        lengths: `[B]`, or None if nothing is padded.
        validate_args: Whether to check values.

    >>> ones = torch.ones(1, 3, 1)
    >>> dist = Autoregressive(0.5 * ones[..., None], ones, ones)
    >>> dist.mean.flatten(), dist.variance.flatten()
    (tensor([1.0000, 1.5000, 1.7500]), tensor([1.0000, 1.2500, 1.3125]))
    >>> dist.log_prob(dist.mean)
    tensor([-2.7568])
    """

    def __init__(
        self,
        coefficients: Tensor,
        bias: Tensor,
        variance: Tensor,
        lengths: Tensor | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        sizes = self._set_predictor(coefficients, "B T D K", bias, lengths, validate_args)
        check_tensor("variance", variance, "B T D", **sizes)
        self._check_values("variance", variance, "positive")
        self.conditional_variance = variance

    @staticmethod
    def full(
        coefficients: Tensor,
        bias: Tensor,
        covariance: Tensor,
        lengths: Tensor | None = None,
        *,
        validate_args: bool | None = None,
    ) -> "Autoregressive":
        """`y[t] = bias[t] + sum_k coefficients[t, :, :, k] @ y[t-1-k] + N(0, covariance[t])`.

        `coefficients` is `[B, T, D, D, K]`, and `covariance` is `[B, T, D, D]`, symmetric and positive
        definite.
        """
        return _FullAutoregressive(coefficients, bias, covariance, lengths, validate_args=validate_args)

    def _set_predictor(
        self,
        coefficients: Tensor,
        layout: str,
        bias: Tensor,
        lengths: Tensor | None,
        validate_args: bool | None,
    ) -> dict[str, int]:
        check_tensor("coefficients", coefficients, layout)
        sizes = dict(zip("BTD", coefficients.shape[:3], strict=True))
        check_tensor("bias", bias, "B T D", **sizes)
        super().__init__(bias, sizes["D"], lengths, validate_args)
        self._check_values("coefficients", coefficients, "finite")
        self._check_values("bias", bias, "finite")
        self.coefficients, self.bias = coefficients, bias
        return sizes

    @property
    def _dtype(self) -> torch.dtype:
        return working_dtype(self.coefficients, self.bias, self.conditional_variance)

    @property
    def mean(self) -> Tensor:
        """`[B, T, D]`."""
        return self._run(self.bias.to(self._dtype), 1)

    @property
    def variance(self) -> Tensor:
        """`[B, T, D]`: the marginal variance."""
        return recursion_covariance(
            self.coefficients, self.conditional_variance.to(self._dtype), self.lengths
        )[..., 0]

    def log_prob(self, y: Tensor) -> Tensor:
        """The log density `[..., B]` of `y` `[..., B, T, D]`, in nats."""
        frames = self.frame_log_prob(y)
        return frames.sum(-1, dtype=widest_dtype(frames)).to(frames.dtype)

    def frame_log_prob(self, y: Tensor) -> Tensor:
        """The log density `[..., B, T]` of each frame given those before it."""
        folded, count = self._fold(y)
        folded = folded.to(torch.promote_types(self._dtype, y.dtype))
        return self._frame_log_prob(folded, count).reshape(y.shape[:-1])

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Differentiable samples `[*sample_shape, B, T, D]`."""
        count = math.prod(sample_shape)
        noise = self._colour(self._white_noise(sample_shape, self.bias).to(self._dtype), count)
        return self._run(repeat_batch(self.bias, count) + noise, count).reshape(*sample_shape, *self._shape)

    def entropy(self) -> Tensor:
        """`[B]`, in nats."""
        terms = self._log_scale() + 0.5 * math.log(2 * math.pi * math.e)
        return fill_padding(terms, self.lengths).sum((1, 2)).to(self._dtype)

    def _run(self, inputs: Tensor, count: int) -> Tensor:
        coefficients, lengths = repeat_batch(self.coefficients, count), repeat_batch(self.lengths, count)
        return linear_recursion(coefficients, inputs, lengths, full=coefficients.ndim == 5)

    def _log_scale(self) -> Tensor:
        return 0.5 * fill_padding(self.conditional_variance, self.lengths, 1.0).to(self._dtype).log()

    def _colour(self, noise: Tensor, count: int) -> Tensor:
        return noise * repeat_batch(self._log_scale().exp(), count)

    def _frame_log_prob(self, y: Tensor, count: int) -> Tensor:
        parameters = self.coefficients, self.bias, self.conditional_variance
        coefficients, bias, variance = (repeat_batch(tensor.to(y.dtype), count) for tensor in parameters)
        return autoregressive_log_prob(y, coefficients, bias, variance, repeat_batch(self.lengths, count))


class _FullAutoregressive(Autoregressive):
    """What `Autoregressive.full` returns. It keeps its third argument as `covariance`."""

    def __init__(
        self,
        coefficients: Tensor,
        bias: Tensor,
        covariance: Tensor,
        lengths: Tensor | None = None,
        *,
        validate_args: bool | None = None,
    ) -> None:
        sizes = self._set_predictor(coefficients, "B T D D K", bias, lengths, validate_args)
        check_tensor("covariance", covariance, "B T D D", **sizes)
        self._check_values("covariance", covariance, "finite")
        self.covariance, self.conditional_variance = covariance, covariance.diagonal(dim1=2, dim2=3)
        if self._validate_args and has_values(covariance):
            cleaned = fill_padding(covariance.detach(), self.lengths)
            lopsided = (cleaned - cleaned.mT).abs().amax((2, 3)) > 1e-4 * cleaned.abs().amax((2, 3))
            with torch.no_grad():
                failed = lopsided | (torch.linalg.cholesky_ex(self._clean_covariance()).info > 0)
            if failed.any():
                index = failed.nonzero()[0].tolist()
                raise ValueError(
                    f"covariance must be symmetric and positive definite, got one that is not at {index}"
                )

    @property
    def variance(self) -> Tensor:
        covariance = recursion_covariance(
            self.coefficients, self._clean_covariance(), self.lengths, full=True
        )
        return covariance[..., 0].diagonal(dim1=2, dim2=3).to(self._dtype)

    def _clean_covariance(self) -> Tensor:
        covariance = self.covariance.to(widest_dtype(self.covariance))
        if self.lengths is not None:
            identity = torch.eye(covariance.shape[2], dtype=covariance.dtype, device=covariance.device)
            inside = frame_mask(self.lengths, covariance.shape[1])[..., None, None]
            covariance = torch.where(inside, covariance, identity)
        return 0.5 * (covariance + covariance.mT)

    def _factor(self) -> Tensor:
        return torch.linalg.cholesky_ex(self._clean_covariance()).L

    def _log_scale(self) -> Tensor:
        return self._factor().diagonal(dim1=2, dim2=3).log()

    def _colour(self, noise: Tensor, count: int) -> Tensor:
        factor = self._factor()
        columns = noise.to(factor.dtype).reshape(count, *self._shape).movedim(0, -1)
        return (factor @ columns).movedim(-1, 0).flatten(0, 1).to(noise.dtype)

    def _frame_log_prob(self, y: Tensor, count: int) -> Tensor:
        factor = self._factor()
        columns = fill_padding(y.reshape(count, *self._shape).movedim(0, -1), self.lengths).to(factor.dtype)
        residual = columns - fill_padding(self.bias, self.lengths)[..., None]
        for lag, matrix in enumerate(fill_padding(self.coefficients, self.lengths).unbind(-1), start=1):
            residual = residual - matrix.to(factor.dtype) @ shift(columns, lag)
        white = torch.linalg.solve_triangular(factor, residual, upper=False)
        terms = white.square() + 2 * factor.diagonal(dim1=2, dim2=3).log()[..., None] + math.log(2 * math.pi)
        return fill_padding(-0.5 * terms.sum(2), self.lengths).movedim(-1, 0).to(y.dtype)
