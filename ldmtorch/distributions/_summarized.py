"""An autoregressive model whose regressors are any functions of the past."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from ldmtorch._backend.checks import check_tensor, fill_padding, frame_mask, widest_dtype
from ldmtorch._backend.options import check_count
from ldmtorch.distributions._arguments import require, whole_frames
from ldmtorch.distributions._autoregressive import Autoregressive
from ldmtorch.distributions._base import Posterior, SequenceDistribution
from ldmtorch.distributions._state import SequenceState, last_frames

Summarizer = Callable[[Tensor], Tensor]

_NON_LINEAR = "a model with summarizers cannot marginalise out what later frames depend on"


class Summarized(SequenceDistribution):
    """`y[t] = bias[t] + sum_j coefficients[t, :, j] * summaries(y)[t, :, j] + N(0, variance[t])`.

    An `ARHMM` with summarizers returns it. Each frame is Gaussian given its past, but the sequence is not, so
    there is no `mean` or `variance`. Samples are drawn one frame at a time.

    A mask may hide the last frames of a sequence, which is how to forecast. Any other raises `ValueError`.

    Args:
        summaries: From `y` `[B, T, D]` to `[B, T, D, J]`. Each frame's must come from earlier frames alone.
        coefficients: `[B, T, D, J]`, or `[B, T, D, D, J]` to predict each feature from all.
        bias: `[B, T, D]`.
        variance: `[B, T, D]`, or then covariances `[B, T, D, D]`.
        lengths: `[B]`, or None if nothing is padded.
        order: How many frames back `summaries` looks. States need it, and it makes sampling linear in time.
        state: From `final_state` of the frames before.
    """

    def __init__(
        self,
        summaries: Summarizer,
        coefficients: Tensor,
        bias: Tensor,
        variance: Tensor,
        lengths: Tensor | None = None,
        *,
        order: int | None = None,
        state: SequenceState | None = None,
    ) -> None:
        check_tensor("bias", bias, "B T D")
        sizes = dict(zip("BTD", bias.shape, strict=True))
        check_tensor("coefficients", coefficients, "B T D J", "B T D D J", **sizes)
        self._is_full = coefficients.ndim == 5
        check_tensor("variance", variance, "B T D D" if self._is_full else "B T D", **sizes)
        self.summaries, self.coefficients, self.bias = summaries, coefficients, bias
        self.innovation_variance, self.order, self.state = variance, order, state
        super().__init__(bias, bias.shape[2], lengths, validate_args=False)
        if order is not None:
            check_count("order", order, 0)
        if state is not None:
            self._check_state(state, self._model)

    @property
    def mean(self) -> Tensor:
        raise NotImplementedError("a model with summarizers has no closed-form mean: use linear windows")

    @property
    def variance(self) -> Tensor:
        raise NotImplementedError("a model with summarizers has no closed-form variance: use linear windows")

    def frame_log_prob(self, y: Tensor) -> Tensor:
        """The log density `[..., B, T]` of each frame of `y` `[..., B, T, D]` given those before it."""
        y = self._checked(y, None, samples=True)[0]
        repeated = self._repeat(math.prod(y.shape[:-3]))
        return repeated._frame_log_prob(y.flatten(0, -3), repeated.lengths).reshape(y.shape[:-1])

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Differentiable samples `[*sample_shape, B, T, D]`."""
        nothing = torch.zeros_like(self.bias)
        return _Continuation(self, nothing, nothing.new_zeros(len(nothing), dtype=torch.long)).rsample(
            sample_shape
        )

    def entropy(self) -> Tensor:
        """`[B]`, in nats. It is that of the noise, whose variance does not depend on the past."""
        return self._around(self.bias, self.lengths).entropy()

    @property
    def _model(self) -> str:
        if self.order is None:
            raise ValueError("order must be given for a state to be used, got None")
        return f"Summarized(features={self.event_shape[1]}, order={self.order}, full={self._is_full})"

    @property
    def _dtype(self) -> torch.dtype:
        return self._around(self.bias, None)._dtype

    def _around(self, mean: Tensor, lengths: Tensor | None) -> Autoregressive:
        """Independent frames with this mean, and the model's noise."""
        build: Callable[..., Autoregressive] = Autoregressive.full if self._is_full else Autoregressive
        return build(self.coefficients[..., :0], mean, self.innovation_variance, lengths, validate_args=False)

    def _predicted(self, coefficients: Tensor, summaries: Tensor) -> Tensor:
        if self._is_full:
            return (coefficients * summaries.unsqueeze(-3)).sum((-2, -1))
        return (coefficients * summaries).sum(-1)

    def _history(self, like: Tensor) -> Tensor:
        """The frames before the first, in the order of time."""
        return like[:, :0] if self.state is None else self.state.mean.flip(1).to(like.dtype)

    def _frame_log_prob(self, y: Tensor, lengths: Tensor | None) -> Tensor:
        history, y = self._history(y), fill_padding(y, lengths)
        # Summarizers that hold weights take only their own dtype.
        summaries = self.summaries(torch.cat([history, y], 1).to(self.bias.dtype))[:, history.shape[1] :]
        mean = self.bias + self._predicted(fill_padding(self.coefficients, lengths), summaries)
        return self._around(mean, lengths).frame_log_prob(y)

    def _observed_lengths(self, mask: Tensor) -> Tensor:
        frames = whole_frames(mask, self.lengths, _NON_LINEAR)
        counts = frames.sum(1)
        is_prefix = (frames == frame_mask(counts, frames.shape[1])).all()
        require(is_prefix, f"mask must hide only the last frames of a sequence, got a gap: {_NON_LINEAR}")
        return counts

    def _log_prob(self, y: Tensor, mask: Tensor | None) -> Tensor:
        frames = self._frame_log_prob(y, self.lengths if mask is None else self._observed_lengths(mask))
        return frames.sum(-1, dtype=widest_dtype(frames)).to(frames.dtype)

    def _posterior(self, y: Tensor, mask: Tensor) -> Posterior:
        return _Continuation(self, y, self._observed_lengths(mask))

    def _final_state(self, y: Tensor, mask: Tensor | None) -> SequenceState:
        model = self._model
        if mask is not None:
            is_whole = fill_padding(mask, self.lengths, True).all()
            require(is_whole, f"mask must hide nothing before a final state, got a gap: {_NON_LINEAR}")
        before = None if self.state is None else self.state.mean
        return SequenceState(model, last_frames(y, self.lengths, before, self.order or 0))

    def _repeat(self, count: int) -> Self:
        other = self._resized(count, "coefficients", "bias", "innovation_variance")
        other.state = None if self.state is None else self.state._repeat(count)
        return other


@dataclass(frozen=True)
class _Continuation:
    """The frames that follow the first `counts` `[B]` of `y`."""

    prior: Summarized
    y: Tensor
    counts: Tensor

    @property
    def mean(self) -> Tensor:
        return self.prior.mean

    @property
    def variance(self) -> Tensor:
        return self.prior.variance

    def entropy(self) -> Tensor:
        return self.prior.entropy() - self.prior._around(self.prior.bias, self.counts).entropy()

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        count = math.prod(sample_shape)
        model, given = self.prior._repeat(count), self.y.repeat(count, 1, 1)
        inputs = model._around(model.bias, model.lengths).rsample()
        is_given = frame_mask(self.counts.repeat(count), inputs.shape[1])[..., None]
        # Padding is given too, as zeros, so that no summary can run away there.
        is_given = fill_padding(is_given, model.lengths, True)
        coefficients = fill_padding(model.coefficients, model.lengths)
        past, frames = model._history(inputs), [inputs[:, :0]]
        steps = zip(*(part.unbind(1) for part in (inputs, coefficients, is_given, given)), strict=True)
        for drive, weights, is_known, known in steps:
            window = torch.cat([past, torch.zeros_like(drive)[:, None]], 1).to(model.bias.dtype)
            drawn = drive + model._predicted(weights, model.summaries(window)[:, -1])
            frames.append(torch.where(is_known, known, drawn)[:, None])
            past = torch.cat([past, frames[-1]], 1)
            past = past if model.order is None else past[:, max(past.shape[1] - model.order, 0) :]
        return torch.cat(frames, 1).reshape(*sample_shape, *self.prior._shape)
