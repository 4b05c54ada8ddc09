"""The autoregressive Gaussian over a sequence."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ldmtorch import ops
from ldmtorch._backend.checks import (
    check_tensor,
    fill_padding,
    frame_mask,
    has_values,
    widest_dtype,
    working_dtype,
)
from ldmtorch.distributions._arguments import is_complete
from ldmtorch.distributions._base import SequenceDistribution, for_any_batch
from ldmtorch.distributions._chain import Chain
from ldmtorch.distributions._latent.one_step import Companion, OneStep
from ldmtorch.distributions._one_frame import OneFrame
from ldmtorch.distributions._state import SequenceState, last_frames, repeat_batch


class Autoregressive(SequenceDistribution):
    """`y[t] = bias[t] + sum_k coefficients[t, :, k] * y[t-1-k] + N(0, variance[t])`.

    Before the first frame, `y` is zero, or as `state` has it.

    Args:
        coefficients: `[B, T, D, K]`.
        bias: `[B, T, D]`.
        variance: `[B, T, D]`, given the past. It is kept as `conditional_variance`, because `variance` is the
            marginal variance in every torch distribution.
        lengths: `[B]`, or None if nothing is padded.
        validate_args: Whether to check values.
        state: From `final_state` of the frames before.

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
        state: SequenceState | None = None,
    ) -> None:
        sizes = self._set_predictor(coefficients, "B T D K", bias, lengths, validate_args, state)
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
        state: SequenceState | None = None,
    ) -> "Autoregressive":
        """`y[t] = bias[t] + sum_k coefficients[t, :, :, k] @ y[t-1-k] + N(0, covariance[t])`.

        `coefficients` is `[B, T, D, D, K]`, and `covariance` is `[B, T, D, D]`, symmetric and positive
        definite.
        """
        return _FullAutoregressive(
            coefficients, bias, covariance, lengths, validate_args=validate_args, state=state
        )

    def _set_predictor(
        self,
        coefficients: Tensor,
        layout: str,
        bias: Tensor,
        lengths: Tensor | None,
        validate_args: bool | None,
        state: SequenceState | None,
    ) -> dict[str, int]:
        check_tensor("coefficients", coefficients, layout)
        sizes = dict(zip("BTD", coefficients.shape[:3], strict=True))
        check_tensor("bias", bias, "B T D", **sizes)
        super().__init__(bias, sizes["D"], lengths, validate_args)
        self._check_values("coefficients", coefficients, "finite")
        self._check_values("bias", bias, "finite")
        self.coefficients, self.bias, self.state = coefficients, bias, state
        if state is not None:
            self._check_state(state, self._model)
        return sizes

    @property
    def mean(self) -> Tensor:
        """`[B, T, D]`."""
        return self._run(self.bias.to(self._dtype))

    @property
    def variance(self) -> Tensor:
        """`[B, T, D]`: the marginal variance."""
        if self._is_uncertain:
            return (self._one_frame() or self._chain()).variance.to(self._dtype)
        return self._variance().to(self._dtype)

    @for_any_batch
    def one_step(self, y: Tensor, mask: Tensor | None = None) -> OneStep:
        """The `mean` and `variance` `[B, T, D]` of each frame, given the frames of `y` before it."""
        y, mask = self._checked(y, mask)
        dtype = torch.promote_types(self._dtype, y.dtype)
        if self._is_uncertain or not is_complete(mask):
            return OneStep._make(part.to(dtype) for part in self._companion().one_step(y, mask))
        (batch, frames, features), order = y.shape, self.coefficients.shape[-1]
        history = y.new_zeros(batch, order, features) if self.state is None else self.state.mean.flip(1)
        joined, mean = torch.cat([history, fill_padding(y, self.lengths)], 1).to(dtype), self.bias
        for lag, taps in enumerate(fill_padding(self.coefficients, self.lengths).unbind(-1), start=1):
            past = joined.narrow(1, order - lag, frames)
            mean = mean + ((taps * past[:, :, None]).sum(3) if self._coupled else taps * past)
        return OneStep._make(
            fill_padding(x, self.lengths).to(dtype) for x in (mean, self.conditional_variance)
        )

    @for_any_batch
    def frame_log_prob(self, y: Tensor, mask: Tensor | None = None) -> Tensor:
        """The log density `[..., B, T]` of each frame given those before it. They add up to `log_prob`."""
        y, mask = self._checked(y, mask, samples=True)
        if y.ndim > 3:
            count = math.prod(y.shape[:-3])
            frames = self._repeat(count).frame_log_prob(y.flatten(0, -3), repeat_batch(mask, count))
            return frames.reshape(y.shape[:-1])
        if is_complete(mask):
            return self._frames(y)
        return self._companion().frame_log_prob(y, mask).to(torch.promote_types(self._dtype, y.dtype))

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Differentiable samples `[*sample_shape, B, T, D]`."""
        if self._is_uncertain:
            return self._chain().rsample(sample_shape).to(self._dtype)
        count = math.prod(sample_shape)
        noise = self._colour(self._white_noise(sample_shape, self.bias).to(self._dtype), count)
        return self._run(repeat_batch(self.bias, count) + noise, count).reshape(*sample_shape, *self._shape)

    def entropy(self) -> Tensor:
        """`[B]`, in nats."""
        if self._is_uncertain:
            return self._chain().absorbed().entropy().to(self._dtype)
        terms = self._log_scale() + 0.5 * math.log(2 * math.pi * math.e)
        return fill_padding(terms, self.lengths).sum((1, 2)).to(self._dtype)

    @property
    def _dtype(self) -> torch.dtype:
        return working_dtype(self.coefficients, self.bias, self.conditional_variance)

    @property
    def _model(self) -> str:
        kind = "Autoregressive.full" if self._coupled else "Autoregressive"
        return f"{kind}(features={self.bias.shape[2]}, order={self.coefficients.shape[-1]})"

    @property
    def _is_uncertain(self) -> bool:
        """Whether some of the frames before the first were hidden."""
        return self.state is not None and self.state.covariance is not None

    def _history(self, dtype: torch.dtype) -> Any:
        return None if self.state is None else self.state.mean.to(dtype)

    def _log_prob(self, y: Tensor, mask: Tensor | None) -> Tensor:
        if mask is not None and not is_complete(mask):
            frame = self._one_frame()
            density = frame.log_prob(y, mask) if frame else self._chain().log_likelihood(y, mask)
            return density.to(torch.promote_types(self._dtype, y.dtype))
        frames = self._frames(y)
        if has_values(frames) and frames.shape[1] == 1:
            return frames[:, 0]
        return frames.sum(-1, dtype=widest_dtype(frames)).to(frames.dtype)

    def _frames(self, y: Tensor) -> Tensor:
        y = y.to(torch.promote_types(self._dtype, y.dtype))
        if not self._is_uncertain:
            return self._frame_log_prob(y)
        frame = self._one_frame()
        return (frame.log_prob(y, None)[:, None] if frame else self._chain().frame_log_prob(y)).to(y.dtype)

    def _posterior(self, y: Tensor, mask: Tensor) -> Chain:
        return self._chain().given(y, mask)

    def _final_state(self, y: Tensor, mask: Tensor | None) -> SequenceState:
        order, before = self.coefficients.shape[-1], None if self.state is None else self.state.mean
        if order == 0 or (is_complete(mask) and not self._is_uncertain):
            return SequenceState(self._model, last_frames(y, self.lengths, before, order))
        mask = torch.ones_like(y, dtype=torch.bool) if mask is None else mask
        if frame := self._one_frame():
            mean, covariance = frame.last_frames(y, mask)
        else:
            chain = self._chain()
            chain = chain if chain.skipped else chain.after(y.new_zeros(y.shape[0], order, y.shape[2]), None)
            mean, covariance = chain.given(y, mask).last_frames()
        # Once the last K frames have been seen, the frames that follow can take the quick way again.
        is_certain = covariance.is_cpu and has_values(covariance) and not covariance.any()
        return SequenceState(self._model, mean, None if is_certain else covariance)

    def _repeat(self, count: int) -> Self:
        other = self._resized(count, "coefficients", "bias", "conditional_variance")
        other.state = None if self.state is None else self.state._repeat(count)
        return other

    def _chain(self) -> Chain:
        chain = self._fresh_chain()
        return chain if self.state is None else chain.after(self.state.mean, self.state.covariance)

    def _companion(self) -> Companion:
        noise = getattr(self, "covariance", self.conditional_variance)
        return Companion.of(self.coefficients, self.bias, noise, self.lengths, self.state)

    def _one_frame(self) -> OneFrame | None:
        """The quick way through a single frame that follows a state, if this is one."""
        if self.state is None or self.lengths is not None or self._coupled or not has_values(self.bias):
            return None
        if self.bias.shape[1] != 1 or self.coefficients.shape[-1] == 0:
            return None
        return OneFrame(self.coefficients, self.bias, self.conditional_variance, self.state)

    def _run(self, inputs: Tensor, count: int = 1) -> Tensor:
        parts = self.coefficients, self.lengths, self._history(inputs.dtype)
        coefficients, lengths, initial = parts if count == 1 else (repeat_batch(x, count) for x in parts)
        return ops.linear_recursion(coefficients, inputs, lengths, initial=initial, full=self._coupled)

    # The rest differs for coupled features.

    def _fresh_chain(self) -> Chain:
        return Chain.independent(self.coefficients, self.bias, self.conditional_variance, self.lengths)

    def _variance(self) -> Tensor:
        variance = self.conditional_variance.to(self._dtype)
        if has_values(variance) and variance.shape[1] == 1:
            return fill_padding(variance.clone(), self.lengths)
        return ops.recursion_covariance(self.coefficients, variance, self.lengths)[..., 0]

    def _log_scale(self) -> Tensor:
        return 0.5 * fill_padding(self.conditional_variance, self.lengths, 1.0).to(self._dtype).log()

    def _colour(self, noise: Tensor, count: int) -> Tensor:
        return noise * repeat_batch(self._log_scale().exp(), count)

    def _frame_log_prob(self, y: Tensor) -> Tensor:
        parameters = self.coefficients, self.bias, self.conditional_variance
        return ops.autoregressive_log_prob(y, *parameters, self.lengths, initial=self._history(y.dtype))


class _FullAutoregressive(Autoregressive):
    """What `Autoregressive.full` returns. It keeps its third argument as `covariance`."""

    _read_only = frozenset({"conditional_variance"})

    def __init__(
        self,
        coefficients: Tensor,
        bias: Tensor,
        covariance: Tensor,
        lengths: Tensor | None = None,
        *,
        validate_args: bool | None = None,
        state: SequenceState | None = None,
    ) -> None:
        sizes = self._set_predictor(coefficients, "B T D D K", bias, lengths, validate_args, state)
        check_tensor("covariance", covariance, "B T D D", **sizes)
        self._check_values("covariance", covariance, "finite")
        self.covariance = covariance
        if self._validate_args and has_values(covariance):
            cleaned = fill_padding(covariance.detach(), self.lengths)
            rounding = max(1e-4, 4 * torch.finfo(cleaned.dtype).eps)
            lopsided = (cleaned - cleaned.mT).abs().amax((2, 3)) > rounding * cleaned.abs().amax((2, 3))
            with torch.no_grad():
                failed = lopsided | (torch.linalg.cholesky_ex(self._clean_covariance()).info > 0)
            if failed.any():
                index = failed.nonzero()[0].tolist()
                raise ValueError(
                    f"covariance must be symmetric and positive definite, got one that is not at {index}"
                )

    @property
    def conditional_variance(self) -> Tensor:  # type: ignore[override]
        """`[B, T, D]`: the diagonal of `covariance`."""
        return self.covariance.diagonal(dim1=2, dim2=3)

    @property
    def _coupled(self) -> bool:
        return True

    def _repeat(self, count: int) -> Self:
        other = super()._repeat(count)
        other.covariance = repeat_batch(self.covariance, count)
        return other

    def _fresh_chain(self) -> Chain:
        return Chain.coupled(self.coefficients, self.bias, self._factor(), self.lengths)

    def _frame_covariance(self) -> Tensor:
        if self._is_uncertain:
            return self._chain().frame_covariance().to(self._dtype)
        lags = ops.recursion_covariance(self.coefficients, self._clean_covariance(), self.lengths, full=True)
        return lags[..., 0].to(self._dtype)

    def _variance(self) -> Tensor:
        return self._frame_covariance().diagonal(dim1=2, dim2=3)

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

    def _frame_log_prob(self, y: Tensor) -> Tensor:
        factor, (batch, frames, features), order = self._factor(), y.shape, self.coefficients.shape[-1]
        history = y.new_zeros(batch, order, features) if self.state is None else self.state.mean.flip(1)
        columns = torch.cat([history, fill_padding(y, self.lengths)], 1).to(factor.dtype)[..., None]
        residual = columns[:, order:] - fill_padding(self.bias, self.lengths)[..., None]
        for lag, matrix in enumerate(fill_padding(self.coefficients, self.lengths).unbind(-1), start=1):
            residual = residual - matrix.to(factor.dtype) @ columns.narrow(1, order - lag, frames)
        white = torch.linalg.solve_triangular(factor, residual, upper=False)[..., 0]
        terms = white.square() + 2 * factor.diagonal(dim1=2, dim2=3).log() + math.log(2 * math.pi)
        return fill_padding(-0.5 * terms.sum(2), self.lengths).to(y.dtype)
