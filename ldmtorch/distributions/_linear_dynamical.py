"""The linear dynamical model: a hidden autoregression, seen through noise."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from ldmtorch import ops
from ldmtorch._backend.checks import fill_padding, widest_dtype
from ldmtorch.distributions._base import SequenceDistribution, repeat_batch
from ldmtorch.ops._kalman.damped import damped_transition
from ldmtorch.ops._kalman.state_space import expand_mask


class LinearDynamical(SequenceDistribution):
    """The distribution of `y` when

        x[t] = sum_k coefficients[t, ..., k] x[t-1-k] + bias[t] + N(0, diag state_variance[t])
        y[t] = loading[t] @ x[t] + offset[t] + N(0, diag noise_variance[t])

    Zero coefficients on a frame restart the state there.

    Args:
        coefficients: `[B, T, n, K]`, or `[B, T, n, n, K]` for a full transition. K is 1 or 2.
        bias: `[B, T, n]`.
        state_variance: `[B, T, n]`.
        noise_variance: `[B, T, D]` or `[D]`.
        loading: `[D, n]`, `[B, T, D, n]`, or None for the identity.
        lengths: `[B]`, or None if nothing is padded.
        transition: "diagonal" or "full".
        offset: `[B, T, D]` or `[D]`. Zero by default.
        initial_mean: `[B, K, n]`, of `x[-1]` and `x[-2]`. Zero by default.
        initial_variance: `[B, K, n]`, of the same, which are independent. Zero by default.
        validate_args: Whether to check values.

    >>> ones = torch.ones(1, 3, 1)
    >>> dist = LinearDynamical.critically_damped(0.5 * ones, ones, ones, torch.ones(1))
    >>> dist.mean.flatten()
    tensor([0.2500, 0.5000, 0.6875])
    >>> dist.smooth(ones).mean.shape, dist.log_prob(ones).shape
    (torch.Size([1, 3, 1]), torch.Size([1]))
    """

    def __init__(
        self,
        coefficients: Tensor,
        bias: Tensor,
        state_variance: Tensor,
        noise_variance: Tensor,
        loading: Tensor | None = None,
        lengths: Tensor | None = None,
        *,
        transition: Literal["diagonal", "full"] = "diagonal",
        offset: Tensor | None = None,
        initial_mean: Tensor | None = None,
        initial_variance: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        if transition not in ("diagonal", "full"):
            raise ValueError(f"transition must be 'diagonal' or 'full', got {transition!r}")
        model = ops.StateSpace(
            coefficients, bias, state_variance, noise_variance, loading, lengths, transition=transition,
            offset=offset, initial_mean=initial_mean, initial_variance=initial_variance,
        )  # fmt: skip
        self._set_model(model, ("coefficients", "bias"), validate_args)

    @staticmethod
    def critically_damped(
        phi: Tensor,
        target: Tensor,
        state_variance: Tensor,
        noise_variance: Tensor,
        loading: Tensor | None = None,
        lengths: Tensor | None = None,
        *,
        offset: Tensor | None = None,
        initial_mean: Tensor | None = None,
        initial_variance: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> "LinearDynamical":
        """The model whose state approaches a target without overshoot:

            x[t] = 2 phi[t] x[t-1] - phi[t]^2 x[t-2] + (1 - phi[t])^2 target[t] + N(0, state_variance[t])

        `phi` and `target` are `[B, T, n]`, and stay as attributes. The other arguments are the constructor's.
        """
        model = ops.StateSpace(
            phi, target, state_variance, noise_variance, loading, lengths, transition="critically_damped",
            offset=offset, initial_mean=initial_mean, initial_variance=initial_variance,
        )  # fmt: skip
        return _CriticallyDamped(model, validate_args)

    def _set_model(self, model: ops.StateSpace, names: tuple[str, str], validate_args: bool | None) -> None:
        super().__init__(model.bias, model.shape[2], model.lengths, validate_args)
        self._model = model
        self.transition = "full" if model.transition == "full" else "diagonal"
        self.state_variance, self.noise_variance = model.state_variance, model.noise_variance
        self.loading, self.offset = model.loading, model.offset
        self.initial_mean, self.initial_variance = model.initial_mean, model.initial_variance
        self._check_values(names[0], model.coefficients, "finite")
        self._check_values(names[1], model.bias, "finite")
        self._check_values("state_variance", self.state_variance, "positive")
        self._check_values(
            "noise_variance", self.noise_variance, "positive", framed=_is_framed(self.noise_variance)
        )
        self._check_values("loading", self.loading, "finite", framed=_is_framed(self.loading))
        self._check_values("offset", self.offset, "finite", framed=_is_framed(self.offset))
        self._check_values("initial_mean", self.initial_mean, "finite", framed=False)
        self._check_values("initial_variance", self.initial_variance, "non-negative", framed=False)

    @property
    def coefficients(self) -> Tensor:
        """`[B, T, n, K]`, or `[B, T, n, n, K]` for a full transition."""
        return self._model.coefficients

    @property
    def bias(self) -> Tensor:
        """`[B, T, n]`."""
        return self._model.bias

    @property
    def state_mean(self) -> Tensor:
        """`[B, T, n]`: the mean of `x` when nothing is observed."""
        bias, full = self.bias.to(self._model.dtype), self.transition == "full"
        return ops.linear_recursion(
            self.coefficients, bias, self.lengths, initial=self.initial_mean, full=full
        )

    @property
    def mean(self) -> Tensor:
        """`[B, T, D]`."""
        if self.loading is None and self.offset is None:
            return self.state_mean
        return fill_padding(self._observe(self.state_mean), self.lengths)

    @property
    def variance(self) -> Tensor:
        """`[B, T, D]`: the marginal variance."""
        full, loading = self.transition == "full", self._clean_loading()
        noise = torch.diag_embed(self.state_variance) if full else self.state_variance
        coefficients = self._transition()[0]
        spread = ops.recursion_covariance(
            coefficients, noise, self.lengths, initial_variance=self.initial_variance, full=full
        )[..., 0]
        if loading is None:
            spread = spread.diagonal(dim1=2, dim2=3) if full else spread
        elif full:
            spread = ((loading @ spread.to(loading.dtype)) * loading).sum(-1)
        else:
            spread = _apply(loading.square(), spread)
        return fill_padding(spread + self.noise_variance, self.lengths).to(self._model.dtype)

    def log_prob(self, y: Tensor, mask: Tensor | None = None) -> Tensor:
        """The log density `[..., B]` of `y` `[..., B, T, D]`, in nats.

        `mask` is bool `[B, T]` or `[B, T, D]`, True where `y` is observed. The rest is marginalised out, and
        may hold anything.
        """
        mask = self._expand_mask(mask)
        folded, count = self._fold(y, mask)
        log_likelihood = ops.kalman_log_likelihood(
            self._repeat_model(count), folded, repeat_batch(mask, count)
        )
        return log_likelihood.reshape(y.shape[:-2])

    def filter(self, y: Tensor, mask: Tensor | None = None) -> ops.Filtered:
        """The state at each frame, given `y` `[B, T, D]` up to that frame. `mask` is as in `log_prob`."""
        self._fold(y, self._expand_mask(mask))
        return ops.kalman_filter(self._model, y, mask)

    def smooth(self, y: Tensor, mask: Tensor | None = None) -> ops.Smoothed:
        """The state at each frame, given all of `y` `[B, T, D]`. `mask` is as in `log_prob`."""
        self._fold(y, self._expand_mask(mask))
        return ops.kalman_smoother(self._model, y, mask)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Differentiable samples `[*sample_shape, B, T, D]`."""
        count, dtype = math.prod(sample_shape), self._model.dtype

        def draw(variance: Tensor) -> Tensor:
            scale = _root(variance.to(dtype))
            return repeat_batch(scale, count) * self._white_noise(sample_shape, scale)

        coefficients, bias = (repeat_batch(part, count) for part in self._transition())
        initial, lengths = repeat_batch(self.initial_mean, count), repeat_batch(self.lengths, count)
        if self.initial_variance is not None:
            initial = draw(self.initial_variance) + (0.0 if initial is None else initial)
        inputs = bias + draw(self.state_variance)
        state = ops.linear_recursion(
            coefficients, inputs, lengths, initial=initial, full=self.transition == "full"
        )
        y = self._observe(state.to(dtype).reshape(count, *self.state_variance.shape)).flatten(0, 1)
        y = fill_padding(y + draw(self.noise_variance.expand(self._shape)), lengths)
        return y.reshape(*sample_shape, *self._shape)

    def _transition(self) -> tuple[Tensor, Tensor]:
        """The coefficients and the bias, in as much precision as they need."""
        return self.coefficients.to(self._model.dtype), self.bias

    def _clean_loading(self) -> Tensor | None:
        """The loading with zero padding, in the widest dtype, which autocast leaves alone."""
        if self.loading is None:
            return None
        lengths = self.lengths if _is_framed(self.loading) else None
        return fill_padding(self.loading, lengths).to(widest_dtype(self.loading))

    def _observe(self, state: Tensor) -> Tensor:
        loading = self._clean_loading()
        y = state if loading is None else _apply(loading, state).to(state.dtype)
        return y if self.offset is None else y + self.offset

    def _expand_mask(self, mask: Tensor | None) -> Tensor | None:
        return None if mask is None else expand_mask(mask, self.noise_variance.expand(self._shape))

    def _repeat_model(self, count: int) -> ops.StateSpace:
        if count == 1:
            return self._model
        fields = vars(self._model).items()
        batched = {name: repeat_batch(value, count) for name, value in fields if _is_framed(value)}
        return replace(self._model, lengths=repeat_batch(self.lengths, count), **batched)


class _CriticallyDamped(LinearDynamical):
    """What `LinearDynamical.critically_damped` returns. The kernels work on `phi` and `target` directly."""

    def __init__(self, model: ops.StateSpace, validate_args: bool | None) -> None:
        self._set_model(model, ("phi", "target"), validate_args)
        self.phi, self.target = model.coefficients, model.bias

    @property
    def coefficients(self) -> Tensor:
        return self._transition()[0].to(self._model.dtype)

    @property
    def bias(self) -> Tensor:
        return self._transition()[1].to(self._model.dtype)

    @property
    def state_mean(self) -> Tensor:
        target = self.target.to(self._model.dtype)
        return ops.damped_recursion(self.phi, target, self.lengths, initial=self.initial_mean)

    def _transition(self) -> tuple[Tensor, Tensor]:
        return damped_transition(self.phi, self.target, self.lengths)


def _is_framed(value: object) -> bool:
    """Whether a parameter has a batch axis. Those that may be shared are then `[B, T, ...]`."""
    return isinstance(value, Tensor) and value.ndim > 2


def _apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    """A matrix `[D, n]` or `[B, T, D, n]` times vectors `[..., B, T, n]`."""
    vectors = vectors.to(matrix.dtype)
    return vectors @ matrix.mT if matrix.ndim == 2 else (matrix @ vectors[..., None])[..., 0]


def _root(variance: Tensor) -> Tensor:
    """The square root, with a value and a gradient of zero at zero and in NaN padding."""
    positive = (variance > 0) & (variance < math.inf)
    return torch.where(positive, torch.where(positive, variance, 1.0).sqrt(), 0.0)
