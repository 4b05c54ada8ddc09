"""Kalman filtering and smoothing with parameters that vary from frame to frame."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from ldmtorch._backend.checks import check_lengths, check_tensor, widest_dtype, working_dtype
from ldmtorch._backend.dispatch import is_compiled
from ldmtorch.ops._kalman.channel import operators as channel
from ldmtorch.ops._kalman.damped import damped_transition
from ldmtorch.ops._kalman.joint import operators as joint

Transition = Literal["diagonal", "full", "critically_damped"]

_COEFFICIENT_LAYOUTS = {"diagonal": "B T n K", "full": "B T n n K", "critically_damped": "B T n"}


@dataclass(frozen=True, eq=False)
class StateSpace:
    """A batch of linear Gaussian state-space models of order K = 1 or 2.

        x[t] = sum_k coefficients[t, ..., k] x[t-1-k] + bias[t] + N(0, diag state_variance[t])
        y[t] = loading[t] @ x[t] + offset[t] + N(0, diag noise_variance[t])

    Attributes:
        coefficients: `[B, T, n, K]`, or `[B, T, n, n, K]` for a full transition. For a critically damped
            one it is phi `[B, T, n]`, and stands for `(2 phi, -phi^2)`.
        bias: `[B, T, n]`. For a critically damped transition it is the target, and stands for
            `(1 - phi)^2 target`.
        state_variance: `[B, T, n]`.
        noise_variance: `[B, T, D]` or `[D]`, positive.
        loading: `[B, T, D, n]`, `[D, n]`, or None for the identity.
        lengths: `[B]`, or None if nothing is padded.
        transition: "diagonal", "full" or "critically_damped".
        offset: `[B, T, D]` or `[D]`. Zero by default.
        initial_mean: `[B, K, n]`, of `x[-1]` and `x[-2]`. Zero by default.
        initial_variance: `[B, K, n]`, of the same, which are independent. Zero by default.
    """

    coefficients: Tensor
    bias: Tensor
    state_variance: Tensor
    noise_variance: Tensor
    loading: Tensor | None = None
    lengths: Tensor | None = None
    _: KW_ONLY
    transition: Transition = "diagonal"
    offset: Tensor | None = None
    initial_mean: Tensor | None = None
    initial_variance: Tensor | None = None

    def __post_init__(self) -> None:
        if self.transition not in _COEFFICIENT_LAYOUTS:
            raise ValueError(
                f"transition must be one of {list(_COEFFICIENT_LAYOUTS)}, got {self.transition!r}"
            )
        names = ("phi", "target") if self.transition == "critically_damped" else ("coefficients", "bias")
        check_tensor(names[0], self.coefficients, _COEFFICIENT_LAYOUTS[self.transition])
        if self.order not in (1, 2):
            raise ValueError(
                f"coefficients must have K=1 or 2 lags, got shape {list(self.coefficients.shape)}"
            )
        sizes = dict(zip("BTn", self.coefficients.shape[:3], strict=True))
        check_tensor(names[1], self.bias, "B T n", **sizes)
        check_tensor("state_variance", self.state_variance, "B T n", **sizes)
        if self.loading is not None:
            check_tensor("loading", self.loading, "D n", "B T D n", **sizes)
        check_tensor("noise_variance", self.noise_variance, "D", "B T D", D=self.shape[2], **sizes)
        if self.offset is not None:
            check_tensor("offset", self.offset, "D", "B T D", D=self.shape[2], **sizes)
        for name, value in (("initial_mean", self.initial_mean), ("initial_variance", self.initial_variance)):
            if value is not None:
                check_tensor(name, value, "B K n", K=self.order, **sizes)
        check_lengths(self.lengths, self.bias)

    @property
    def order(self) -> int:
        """K."""
        return 2 if self.transition == "critically_damped" else self.coefficients.shape[-1]

    @property
    def shape(self) -> tuple[int, int, int]:
        """`(B, T, D)`, the shape of the observations."""
        batch, frames, channels = self.bias.shape
        return batch, frames, channels if self.loading is None else self.loading.shape[-2]

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of results: float64 if any parameter is, else float32."""
        required = self.coefficients, self.bias, self.state_variance, self.noise_variance
        return working_dtype(*required, self.loading, self.offset, self.initial_mean, self.initial_variance)


class Filtered(NamedTuple):
    """The state at each frame, given the observations up to that frame. Padding is zero.

    Attributes:
        mean: `[B, T, n]`.
        variance: `[B, T, n]`.
        log_likelihood: `[B]`.
    """

    mean: Tensor
    variance: Tensor
    log_likelihood: Tensor


class Smoothed(NamedTuple):
    """The state at each frame, given all observations. Padding is zero.

    On the first frames, the lags reach into the initial state.

    Attributes:
        mean: `[B, T, n]`.
        variance: `[B, T, n]`.
        log_likelihood: `[B]`.
        covariance: `[B, T, n, n]`, of `x[t]`. None if there is no loading and no full transition, when the
            channels are independent.
        lagged_mean: `[B, T, n, K+1]`. Entry `[i, k]` is the mean of `x[t-k, i]`.
        lagged_covariance: `[B, T, n, K+1, K+1]`. Entry `[i, k, l]` is `Cov(x[t-k, i], x[t-l, i])`. For a full
            transition, `[B, T, n, K+1, n, K+1]`, and entry `[i, k, j, l]` is `Cov(x[t-k, i], x[t-l, j])`.
    """

    mean: Tensor
    variance: Tensor
    log_likelihood: Tensor
    covariance: Tensor | None
    lagged_mean: Tensor
    lagged_covariance: Tensor


def kalman_log_likelihood(model: StateSpace, y: Tensor, mask: Tensor | None = None) -> Tensor:
    """The exact log likelihood `[B]` of `y` `[B, T, D]`.

    `mask` is bool `[B, T]` or `[B, T, D]`, True where `y` is observed. The rest is marginalised out, and may
    hold anything.

    >>> ones = torch.ones(1, 3, 1)
    >>> model = StateSpace(0.5 * ones[..., None], 0 * ones, ones, torch.ones(1))
    >>> kalman_log_likelihood(model, ones)
    tensor([-4.3485])
    """
    arguments, dtype = _arguments(model, y, mask)
    run: Callable[..., Tensor]
    if _is_joint(model):
        run = joint.log_likelihood if is_compiled(y) else joint.plain_log_likelihood
    else:
        run = channel.channel_log_likelihood if is_compiled(y) else channel.plain_log_likelihood
    return run(*arguments).to(dtype)


def kalman_filter(model: StateSpace, y: Tensor, mask: Tensor | None = None) -> Filtered:
    """Run the Kalman filter. The arguments are those of `kalman_log_likelihood`."""
    return Filtered(*_moments(model, y, mask, smooth=False)[:3])


def kalman_smoother(model: StateSpace, y: Tensor, mask: Tensor | None = None) -> Smoothed:
    """Run the Rauch-Tung-Striebel smoother. The arguments are those of `kalman_log_likelihood`."""
    return _moments(model, y, mask, smooth=True)


def _is_joint(model: StateSpace) -> bool:
    return model.loading is not None or model.transition == "full"


def _moments(model: StateSpace, y: Tensor, mask: Tensor | None, smooth: bool) -> Smoothed:
    arguments, dtype = _arguments(model, y, mask)
    if _is_joint(model):
        run = joint.joint_moments if is_compiled(y) else joint.plain_moments
    else:
        run = channel.channel_moments if is_compiled(y) else channel.plain_moments
    log_likelihood, mean, lagged, *coupled = (moment.to(dtype) for moment in run(*arguments, smooth))
    if log_likelihood.requires_grad and is_compiled(y):
        # The moments are differentiated through the scans. The likelihood alone has a much faster gradient.
        log_likelihood = kalman_log_likelihood(model, y, mask)
    covariance = coupled[0] if coupled else None
    variance = lagged[..., 0, 0] if covariance is None else covariance.diagonal(dim1=2, dim2=3)
    return Smoothed(mean[..., 0], variance, log_likelihood, covariance, mean, lagged)


def _arguments(model: StateSpace, y: Tensor, mask: Tensor | None) -> tuple[tuple[Any, ...], torch.dtype]:
    """The arguments of the operators, and the dtype of the results."""
    batch, frames, features = shape = model.shape
    channels = model.bias.shape[2]
    check_tensor("y", y, "B T D", B=batch, T=frames, D=features)
    result = torch.promote_types(model.dtype, y.dtype)
    dtype = widest_dtype(y) if _is_joint(model) else result
    lengths = check_lengths(model.lengths, y)
    y = y.to(dtype) if model.offset is None else y.to(dtype) - model.offset.to(dtype)
    initial = [
        y.new_zeros(batch, model.order, channels) if value is None else value.to(dtype)
        for value in (model.initial_mean, model.initial_variance)
    ]
    variance, noise, observed = (
        model.state_variance.to(dtype),
        model.noise_variance.to(dtype),
        expand_mask(mask, y),
    )
    coefficients, bias, damped = model.coefficients, model.bias, model.transition == "critically_damped"
    if not _is_joint(model):
        dynamics = (coefficients[..., None] if damped else coefficients).to(dtype), bias.to(dtype), variance
        return (y, *dynamics, noise.expand(shape), *initial, observed, lengths, damped), result
    if damped:
        coefficients, bias = damped_transition(coefficients, bias, None if model.lengths is None else lengths)
    loading = torch.eye(channels, device=y.device) if model.loading is None else model.loading
    loading, noise = (part if part.ndim > 2 else part[None, None] for part in (loading.to(dtype), noise))
    dynamics = coefficients.to(dtype), bias.to(dtype), variance
    return (y, *dynamics, noise, *initial, loading, observed, lengths), result


def expand_mask(mask: Tensor | None, y: Tensor) -> Tensor:
    """The mask as a bool view with the shape of `y` `[B, T, D]`."""
    if mask is None:
        return torch.ones(y.shape[2], dtype=torch.bool, device=y.device).expand(y.shape)
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        raise ValueError(f"mask must be a bool tensor, got {getattr(mask, 'dtype', type(mask).__name__)}")
    if mask.shape != y.shape[:2] and mask.shape != y.shape:
        raise ValueError(
            f"mask must have shape {list(y.shape[:2])} or {list(y.shape)}, got {list(mask.shape)}"
        )
    return (mask[..., None] if mask.ndim == 2 else mask).to(y.device).expand(y.shape)
