"""Kalman filtering and smoothing, and the choice among the filters.

| the model, and what is asked | the filter |
|---|---|
| independent channels | `channel`, in factored form, which is exact at any scale |
| coupled channels | `joint`, in covariance form, and for one long sequence in `pieces` |
| ... whose covariances all sequences share, or that settle; with no gradient or smoothing | `square_root` |
| ... where `joint` finds its rounding error too large | `square_root`, or else `plain.refined` |
| under `plain_torch`, and any derivative but the likelihood's first | `plain.scan` |
| ... where that finds its rounding error too large | `plain.refined` |
| EM for layers whose states restart | `segments` |

Channels are coupled by a loading, a full transition or a full covariance. Correlated observation noise is
made independent here, by a triangular map of the features, so no filter sees it.
"""

from typing import Any

import torch
from torch import Tensor

from ldmtorch._backend.checks import check_lengths, check_tensor, frame_mask, widest_dtype
from ldmtorch._backend.covariance import among, factorise, symmetric
from ldmtorch._backend.dispatch import is_compiled
from ldmtorch.ops._kalman.channel import operators as channel
from ldmtorch.ops._kalman.channel.few_frames import filter_few_frames
from ldmtorch.ops._kalman.damped import damped_transition
from ldmtorch.ops._kalman.inputs import channel_covariance
from ldmtorch.ops._kalman.joint import operators as joint
from ldmtorch.ops._kalman.plain.filters import tolerance
from ldmtorch.ops._kalman.state_space import Filtered, Smoothed, StateSpace


def kalman_log_likelihood(model: StateSpace, y: Tensor, mask: Tensor | None = None) -> Tensor:
    """The exact log likelihood `[B]` of `y` `[B, T, D]`.

    `mask` is bool `[B, T]` or `[B, T, D]`, True where `y` is observed. The rest is marginalised out, and may
    hold anything. If zero variances leave an observed entry no density, the result is not finite.

    >>> ones = torch.ones(1, 3, 1)
    >>> model = StateSpace(0.5 * ones[..., None], 0 * ones, ones, torch.ones(1))
    >>> kalman_log_likelihood(model, ones)
    tensor([-4.3485])
    """
    if (few := filter_few_frames(model, y, mask)) is not None:
        return torch.from_numpy(few.terms.sum(1)).to(torch.promote_types(model.dtype, y.dtype))
    arguments, dtype = _arguments(model, y, mask)
    if not model.is_coupled:
        run = channel.channel_log_likelihood if is_compiled(y) else channel.plain_log_likelihood
        return run(*arguments)
    if not is_compiled(y):
        return joint.plain_log_likelihood(*arguments).to(dtype)
    if _needs_gradient(arguments):
        return joint.joint_log_likelihood(*arguments)[0].to(dtype)
    return joint.joint_filter(*arguments, False)[0].to(dtype)


def kalman_filter(model: StateSpace, y: Tensor, mask: Tensor | None = None) -> Filtered:
    """Run the Kalman filter. The arguments are those of `kalman_log_likelihood`."""
    arguments, dtype = _arguments(model, y, mask)
    if model.is_coupled:
        run = joint.joint_filter if is_compiled(y) else joint.plain_filter
        value, mean, variance = (part.to(dtype) for part in run(*arguments, True))
    else:
        run = channel.channel_moments if is_compiled(y) else channel.plain_moments
        value, mean, lagged = run(*arguments, False)
        mean, variance = mean[..., 0], lagged[..., 0, 0]
    return Filtered(mean, variance, _with_quick_gradient(value, model, y, mask))


def kalman_smoother(model: StateSpace, y: Tensor, mask: Tensor | None = None) -> Smoothed:
    """Run the Kalman smoother. The arguments are those of `kalman_log_likelihood`."""
    arguments, dtype = _arguments(model, y, mask)
    if model.is_coupled:
        run = joint.joint_smoother if is_compiled(y) else joint.plain_smoother
        value, mean, lagged, covariance = (part.to(dtype) for part in run(*arguments))
        variance = covariance.diagonal(dim1=2, dim2=3)
    else:
        run = channel.channel_moments if is_compiled(y) else channel.plain_moments
        value, mean, lagged = run(*arguments, True)
        variance, covariance = lagged[..., 0, 0], None
    value = _with_quick_gradient(value, model, y, mask)
    return Smoothed(mean[..., 0], variance, value, covariance, mean, lagged)


def kalman_final_state(model: StateSpace, y: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The mean and the spread of the last `K` states of each sequence, from which a filter can carry on.

    The arguments are those of `kalman_log_likelihood`. The mean is the `initial_mean` `[B, K, n]` of the
    frames that follow. The spread is their `initial_covariance` if `model.is_coupled`, and else their
    `initial_variance`. Both are float64 wherever the device has it, so that cutting loses no accuracy.
    """
    if (few := filter_few_frames(model, y, mask)) is not None:
        return torch.from_numpy(few.mean), torch.from_numpy(few.variance)
    arguments = _arguments(model, y, mask, is_wide=True)[0]
    if model.is_coupled:
        run = joint.joint_filter if is_compiled(y) else joint.plain_filter
        _, mean, spread = run(*arguments, False)
    else:
        run = channel.channel_final_state if is_compiled(y) else channel.plain_final_state
        mean, spread = run(*arguments)
    return mean, spread


def _needs_gradient(arguments: tuple[Any, ...]) -> bool:
    return torch.is_grad_enabled() and any(part.requires_grad for part in arguments[:8])


def _with_quick_gradient(value: Tensor, model: StateSpace, y: Tensor, mask: Tensor | None) -> Tensor:
    """Moments are differentiated through the scans. The likelihood alone has a much faster gradient."""
    return kalman_log_likelihood(model, y, mask) if value.requires_grad and is_compiled(y) else value


def _arguments(
    model: StateSpace, y: Tensor, mask: Tensor | None, *, is_wide: bool = False
) -> tuple[tuple[Any, ...], torch.dtype]:
    """The arguments of the model's operators, and the dtype of the results."""
    batch, frames, features = shape = model.shape
    if not (isinstance(y, Tensor) and y.shape == shape and y.is_floating_point()):
        check_tensor("y", y, "B T D", B=batch, T=frames, D=features)
    result = torch.promote_types(model.dtype, y.dtype)
    dtype = widest_dtype(y) if is_wide or model.is_coupled else result
    y = y.to(dtype) if model.offset is None else y.to(dtype) - model.offset.to(dtype)
    mask, lengths = _expand_mask(mask, y), check_lengths(model.lengths, y)
    if model.is_coupled:
        return (*_coupled_inputs(model, y, mask, lengths), tolerance(result)), result
    assert model.state_variance is not None and model.noise_variance is not None
    is_damped, noise = model.transition == "critically_damped", model.noise_variance.to(dtype)
    coefficients = model.coefficients[..., None] if is_damped else model.coefficients
    dynamics = coefficients.to(dtype), model.bias.to(dtype), model.state_variance.to(dtype)
    noise = noise if noise.ndim == 3 else noise.expand(shape)
    return (y, *dynamics, noise, *_initial(model, dtype), mask, lengths, is_damped), result


def _initial(model: StateSpace, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    mean, variance = model.initial_mean, model.initial_variance
    if mean is None or variance is None:
        zeros = model.bias.new_zeros(model.shape[0], model.order, model.bias.shape[2], dtype=dtype)
        mean, variance = zeros if mean is None else mean, zeros if variance is None else variance
    return mean.to(dtype), variance.to(dtype)


def _coupled_inputs(model: StateSpace, y: Tensor, mask: Tensor, lengths: Tensor) -> tuple[Tensor, ...]:
    """The fields of `Inputs`."""
    dtype, (batch, frames, size) = y.dtype, model.bias.shape
    coefficients, bias = model.coefficients, model.bias
    if model.transition == "critically_damped":
        coefficients, bias = damped_transition(coefficients, bias, None if model.lengths is None else lengths)
    if model.state_covariance is not None:
        variance = symmetric(model.state_covariance.to(dtype)).expand(batch, frames, size, size)
    else:
        assert model.state_variance is not None
        variance = model.state_variance.to(dtype)

    mean, spread = _initial(model, dtype)
    if model.initial_covariance is not None:
        spread = symmetric(model.initial_covariance.to(dtype)).expand(batch, -1, -1)
    elif spread.shape[1] == model.order:
        spread = spread.flatten(1).diag_embed()
    else:
        lags = channel_covariance(spread).movedim(1, -1).diag_embed()
        spread = lags.transpose(2, 3).flatten(3).flatten(1, 2)

    loading = torch.eye(size, device=y.device) if model.loading is None else model.loading
    loading = loading.to(dtype) if loading.ndim == 4 else loading.to(dtype)[None, None]
    if model.noise_covariance is not None:
        y, loading, noise = _decorrelated(model.noise_covariance, y, loading, mask, lengths)
    else:
        assert model.noise_variance is not None
        noise = model.noise_variance.to(dtype)
        noise = noise if noise.ndim == 3 else noise[None, None]
    return y, coefficients.to(dtype), bias.to(dtype), variance, noise, mean, spread, loading, mask, lengths


def _decorrelated(
    covariance: Tensor, y: Tensor, loading: Tensor, mask: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """`y`, the loading and the variances, after regressing the noise of each feature on earlier ones.

    The map has a unit determinant, so the density is the same.
    """
    seen = mask & frame_mask(lengths, y.shape[1])[..., None]
    is_shared = covariance.ndim == 2 and mask.stride(2) == 0
    lower, pivots = factorise(covariance if is_shared else among(covariance, seen))
    y = torch.where(seen, y, 0.0)
    if not (is_shared and loading.shape[:2] == (1, 1)):
        loading = torch.where(seen[..., None], loading, 0.0)
    loading = torch.linalg.solve_triangular(lower, loading, upper=False, unitriangular=True)
    if is_shared:
        rows = torch.linalg.solve_triangular(lower, y.flatten(0, 1).mT, upper=False, unitriangular=True)
        return rows.mT.reshape(y.shape), loading, pivots[None, None]
    y = torch.linalg.solve_triangular(lower, y[..., None], upper=False, unitriangular=True)[..., 0]
    return y, loading, pivots


def _expand_mask(mask: Tensor | None, y: Tensor) -> Tensor:
    """The mask as a bool view with the shape of `y` `[B, T, D]`."""
    if mask is None:
        return torch.ones((), dtype=torch.bool, device=y.device).expand(y.shape)
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        raise ValueError(f"mask must be a bool tensor, got {getattr(mask, 'dtype', type(mask).__name__)}")
    if mask.shape != y.shape[:2] and mask.shape != y.shape:
        raise ValueError(
            f"mask must have shape {list(y.shape[:2])} or {list(y.shape)}, got {list(mask.shape)}"
        )
    return (mask[..., None] if mask.ndim == 2 else mask).to(y.device).expand(y.shape)
