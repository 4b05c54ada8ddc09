"""A model rewritten as a simpler one, by maps that autograd differentiates.

`lower` gives the `Inputs` of the filters: no offset, and independent noise on each feature. `stack` gives the
same model as one of first order.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldmtorch._backend.checks import check_lengths, check_tensor, frame_mask, widest_dtype
from ldmtorch._backend.covariance import among, factorise, symmetric
from ldmtorch._backend.scan import as_blocks
from ldmtorch.ops._kalman.model import Inputs, StateSpace
from ldmtorch.ops._recursion.damped import damped_transition


def lower(model: StateSpace, y: Tensor, mask: Tensor | None, *, is_wide: bool = False) -> Inputs:
    """Coupled channels are in the widest dtype. So are independent ones with `is_wide`."""
    batch, frames, features = shape = model.shape
    if not (isinstance(y, Tensor) and y.shape == shape and y.is_floating_point()):
        check_tensor("y", y, "B T D", B=batch, T=frames, D=features)
    dtype = widest_dtype(y) if is_wide or model.is_coupled else torch.promote_types(model.dtype, y.dtype)
    y = y.to(dtype) if model.offset is None else y.to(dtype) - model.offset.to(dtype)
    mask, lengths = _expand_mask(mask, y), check_lengths(model.lengths, y)
    if model.is_coupled:
        return _coupled(model, y, mask, lengths)
    assert model.state_variance is not None and model.noise_variance is not None
    is_damped, noise = model.transition == "critically_damped", model.noise_variance.to(dtype)
    coefficients = model.coefficients[..., None] if is_damped else model.coefficients
    dynamics = coefficients.to(dtype), model.bias.to(dtype), model.state_variance.to(dtype)
    noise = noise if noise.ndim == 3 else noise.expand(shape)
    return Inputs(y, *dynamics, noise, *_initial(model, dtype), None, mask, lengths, is_damped)


def undamped(inputs: Inputs) -> Inputs:
    """With the coefficients and the bias that phi and the target stand for."""
    if not inputs.is_damped:
        return inputs
    coefficients, bias = damped_transition(inputs.coefficients[..., 0], inputs.bias, inputs.lengths)
    return inputs._replace(coefficients=coefficients, bias=bias, is_damped=False)


def _initial(model: StateSpace, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    mean, variance = model.initial_mean, model.initial_variance
    if mean is None or variance is None:
        zeros = model.bias.new_zeros(model.shape[0], model.order, model.bias.shape[2], dtype=dtype)
        mean, variance = zeros if mean is None else mean, zeros if variance is None else variance
    return mean.to(dtype), variance.to(dtype)


def _coupled(model: StateSpace, y: Tensor, mask: Tensor, lengths: Tensor) -> Inputs:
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
    return Inputs(
        y, coefficients.to(dtype), bias.to(dtype), variance, noise, mean, spread, loading, mask, lengths
    )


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


class Stacked(NamedTuple):
    """N models of the stacked state s[t] = (x[t], ..., x[t-K+1]), which has m = K n entries.

        x[t] = top[t] s[t-1] + bias[t] + N(0, state_covariance[t])
        y[t] = loading[t] x[t] + N(0, diag noise_variance[t])

    Each independent channel is a model of its own. An axis N or T may have size 1 where nothing varies.
    """

    y: Tensor  # [N, T, D]
    top: Tensor  # [N, T, n, m]
    bias: Tensor  # [N, T, n]
    state_covariance: Tensor  # [N, T, n, n]
    noise_variance: Tensor  # [N, T, D]
    initial_mean: Tensor  # [N, m]
    initial_covariance: Tensor  # [N, m, m]
    loading: Tensor  # [N, T, D, n]
    mask: Tensor  # [N, T, D]
    lengths: Tensor  # [N]


def stack(inputs: Inputs) -> Stacked:
    y, coefficients, bias, variance, noise, mean, spread, loading, mask, lengths, _ = inputs
    if loading is not None:
        top = top_rows(coefficients)
        covariance = variance if inputs.has_state_covariance else variance.diag_embed()
        return Stacked(y, top, bias, covariance, noise, mean.flatten(1), spread, loading, mask, lengths)

    def apart(tensor: Tensor) -> Tensor:
        return tensor.transpose(1, 2).flatten(0, 1)[:, :, None]

    return Stacked(
        apart(y),
        apart(coefficients),
        apart(bias),
        apart(variance)[..., None],
        apart(noise),
        mean.mT.flatten(0, 1),
        channel_covariance(spread).flatten(0, 1),
        y.new_ones(1, 1, 1, 1),
        apart(mask),
        lengths[:, None].expand(-1, y.shape[2]).flatten(),
    )


def top_rows(coefficients: Tensor) -> Tensor:
    """The first n rows `[B, T, n, K n]` of the transition of the stacked state of coupled channels."""
    if coefficients.ndim == 4:
        coefficients = torch.diag_embed(coefficients.mT, dim1=2, dim2=3)
    return as_blocks(coefficients)[:, :, 0]


def channel_covariance(rows: Tensor) -> Tensor:
    """An `initial_variance` `[B, K or 3, n]` as the covariance within each channel, `[B, n, K, K]`."""
    if rows.shape[1] == 1:
        return rows.mT[..., None]
    first, second, between = pad(rows, (0, 0, 0, 3 - rows.shape[1])).unbind(1)
    return torch.stack([first, between, between, second], -1).unflatten(-1, (2, 2))
