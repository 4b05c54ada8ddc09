"""The Kalman operators for coupled channels. They take `Inputs` in the widest dtype, and a tolerance.

The covariance form runs first and bounds its own rounding error. Each sequence whose bound is over the
tolerance is done again: by the square-root filter, or for gradients and smoothing by the refined scans.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ldmtorch._backend.dispatch import define_op, empty_gradients, set_gradient
from ldmtorch._backend.numba.jit import as_array
from ldmtorch.ops._kalman.inputs import Inputs
from ldmtorch.ops._kalman.joint.batch import Batch, Forward, states_shape
from ldmtorch.ops._kalman.joint.pieces import in_pieces
from ldmtorch.ops._kalman.plain import filters
from ldmtorch.ops._kalman.square_root.operators import shares_covariances, square_root_filter

_ROUNDING = 1e-15  # of float64, with a margin
_REFINED_VALUES = 2_000_000  # entries of one of the refined scans' tensors, of which they hold dozens


def _initial(inputs: Inputs) -> np.ndarray:
    parts = inputs.initial_variance, inputs.initial_mean
    return np.concatenate([as_array(part.flatten(1)) for part in parts], 1)[:, None]


def _errors(found: Forward) -> np.ndarray:
    """`[B, 2]`: bounds on the relative error of the filter, and on what the data's size adds to gradients."""
    strain, signal = found.totals[:, :, 1:].max(1).T
    strain = np.where(np.isfinite(found.totals.sum((1, 2))), 1 + np.abs(strain), np.inf)
    return _ROUNDING * np.stack([strain, np.sqrt(strain) * np.sqrt(1 + signal)], 1)


def _beyond(is_within: np.ndarray, inputs: Inputs) -> Iterator[Tensor]:
    """The other sequences, as many at a time as the refined scans should hold."""
    if not is_within.all():
        frames, features = inputs.y.shape[1:]
        each = frames * (features + 2 * inputs.initial_variance.shape[1]) ** 2
        yield from torch.from_numpy(np.flatnonzero(~is_within)).split(1 + _REFINED_VALUES // (1 + each))


def _replace_rows(results: list[Tensor], rows: Tensor, better: list[Tensor]) -> None:
    for result, part in zip(results, better, strict=False):
        result[rows] = part


def _value(found: Forward) -> Tensor:
    return torch.from_numpy(found.totals[:, :, 0].sum(1))


def _filter_shapes(*arguments: Any) -> list[tuple[int, ...]]:
    inputs, framed = Inputs(*arguments[:10]), arguments[11]
    moments = (
        [inputs.bias.shape] * 2 if framed else [inputs.initial_mean.shape, inputs.initial_variance.shape]
    )
    return [inputs.y.shape[:1], *moments]


@define_op(lambda y, *rest: [y.new_empty(shape) for shape in _filter_shapes(y, *rest)])
def joint_filter(
    y: Tensor, coefficients: Tensor, bias: Tensor, state_variance: Tensor, noise_variance: Tensor,
    initial_mean: Tensor, initial_variance: Tensor, loading: Tensor, mask: Tensor, lengths: Tensor,
    tolerance: float, framed: bool,
) -> list[Tensor]:  # fmt: skip
    """The log likelihood, then each frame's mean and variance if `framed`, or else the final state's."""
    dynamics, initial = (coefficients, bias, state_variance), (initial_mean, initial_variance)
    inputs = Inputs(y, *dynamics, noise_variance, *initial, loading, mask, lengths)
    if shares_covariances(inputs):
        return square_root_filter(inputs, is_shared=True, framed=framed)
    found = in_pieces(Batch.of(inputs)).forward(_initial(inputs), framed=framed, final=not framed)
    moments = (found.means, found.variances) if framed else _split_state(found.final, inputs)
    results = [_value(found), *map(torch.from_numpy, moments)]
    for rows in _beyond(_errors(found)[:, 0] <= tolerance, inputs):
        _replace_rows(results, rows, square_root_filter(inputs.pick(rows), is_shared=False, framed=framed))
    return results


def _split_state(state: np.ndarray, inputs: Inputs) -> tuple[np.ndarray, np.ndarray]:
    """The reverse of `_initial`: the mean and the covariance."""
    stacked = inputs.initial_variance.shape[1]
    rows = state.reshape(len(state), stacked + 1, stacked)
    return rows[:, stacked].reshape(inputs.initial_mean.shape).copy(), rows[:, :stacked].copy()


def _kept(y: Tensor, *rest: Any) -> tuple[Tensor, Tensor, Tensor]:
    states = states_shape(y.shape[0], y.shape[1], rest[5].shape[1])
    return y.new_empty(y.shape[0]), y.new_empty(states), y.new_empty(y.shape[0], 2)


@define_op(_kept)
def joint_log_likelihood(
    y: Tensor, coefficients: Tensor, bias: Tensor, state_variance: Tensor, noise_variance: Tensor,
    initial_mean: Tensor, initial_variance: Tensor, loading: Tensor, mask: Tensor, lengths: Tensor,
    tolerance: float,
) -> tuple[Tensor, Tensor, Tensor]:  # fmt: skip
    """The log likelihood, and the states and error bounds that its gradient needs."""
    dynamics, initial = (coefficients, bias, state_variance), (initial_mean, initial_variance)
    inputs = Inputs(y, *dynamics, noise_variance, *initial, loading, mask, lengths)
    found = in_pieces(Batch.of(inputs)).forward(_initial(inputs))
    value, errors = _value(found), _errors(found)
    for rows in _beyond(errors[:, 0] <= tolerance, inputs):
        value[rows] = square_root_filter(inputs.pick(rows), is_shared=False, framed=False)[0]
    return value, torch.from_numpy(found.states), torch.from_numpy(errors)


def _refined_gradient(grad: Tensor, inputs: Inputs) -> tuple[Tensor, ...]:
    def differentiate() -> tuple[Tensor, ...]:
        leaves = [part.detach().requires_grad_() for part in inputs[:8] if part is not None]
        value = filters.log_likelihood(Inputs._make([*leaves, *inputs[8:]]), 0.0)
        return torch.autograd.grad(value, leaves, grad, materialize_grads=True)

    # Inside an operator autograd is switched off, for this thread alone.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(differentiate).result()


@define_op(empty_gradients(8))
def _joint_log_likelihood_gradient(
    grad: Tensor, y: Tensor, coefficients: Tensor, bias: Tensor, state_variance: Tensor,
    noise_variance: Tensor, initial_mean: Tensor, initial_variance: Tensor, loading: Tensor, mask: Tensor,
    lengths: Tensor, tolerance: float, states: Tensor, errors: Tensor,
) -> list[Tensor]:  # fmt: skip
    dynamics, initial = (coefficients, bias, state_variance), (initial_mean, initial_variance)
    inputs = Inputs(y, *dynamics, noise_variance, *initial, loading, mask, lengths)
    framed = noise_variance.shape[1] != 1, loading.shape[1] != 1
    found = in_pieces(Batch.of(inputs)).gradient(as_array(states), as_array(grad).reshape(-1, 1, 1), framed)
    of_filter, of_data = as_array(errors).T
    is_within = (of_filter <= tolerance * found.shares) & (of_data <= tolerance)
    if not is_within.all():
        for result in found.results:
            result[~is_within] = 0

    of_y, of_a, of_bias, of_variance, of_noise, of_loading = map(torch.from_numpy, found.results[:6])
    is_full = inputs.has_full_transition
    grads = [
        of_y,
        of_a.view(coefficients.mT.shape).mT.contiguous() if is_full else of_a.view(coefficients.shape),
        of_bias,
        of_variance.view(state_variance.shape),
        of_noise.sum_to_size(noise_variance.shape),
        *map(torch.from_numpy, _split_state(found.results[6], inputs)),
        of_loading.unflatten(2, loading.mT.shape[2:]).mT.sum_to_size(loading.shape).contiguous(),
    ]
    for rows in _beyond(is_within, inputs):
        for total, part in zip(grads, _refined_gradient(grad[rows], inputs.pick(rows)), strict=True):
            total[rows if len(total) > 1 else slice(None)] += part
    return grads


def _smoother_shapes(coefficients: Tensor) -> list[tuple[int, ...]]:
    lead, size, lags = coefficients.shape[:3], coefficients.shape[2], coefficients.shape[-1] + 1
    lagged = (*lead, lags, size, lags) if coefficients.ndim == 5 else (*lead, lags, lags)
    return [(lead[0],), (*lead, lags), lagged, (*lead, size)]


@define_op(lambda y, coefficients, *_: [y.new_empty(shape) for shape in _smoother_shapes(coefficients)])
def joint_smoother(
    y: Tensor, coefficients: Tensor, bias: Tensor, state_variance: Tensor, noise_variance: Tensor,
    initial_mean: Tensor, initial_variance: Tensor, loading: Tensor, mask: Tensor, lengths: Tensor,
    tolerance: float,
) -> list[Tensor]:  # fmt: skip
    """The log likelihood, the lagged mean, the lagged covariance and the covariance."""
    dynamics, initial = (coefficients, bias, state_variance), (initial_mean, initial_variance)
    inputs = Inputs(y, *dynamics, noise_variance, *initial, loading, mask, lengths)
    batch = in_pieces(Batch.of(inputs))
    filtered = batch.forward(_initial(inputs))
    smoothed, shapes = batch.smooth(filtered.states), _smoother_shapes(coefficients)[1:]
    moments = (
        torch.from_numpy(part).view(shape) for part, shape in zip(smoothed.results, shapes, strict=True)
    )
    results = [_value(filtered), *moments]
    with torch.no_grad():
        for rows in _beyond(_errors(filtered)[:, 0] <= tolerance * smoothed.shares, inputs):
            _replace_rows(results, rows, plain_smoother(*inputs.pick(rows), 0.0))
    return results


def plain_log_likelihood(*arguments: Any) -> Tensor:
    return filters.log_likelihood(Inputs(*arguments[:10]), arguments[10])


def plain_filter(*arguments: Any) -> list[Tensor]:
    inputs, (tolerance, framed) = Inputs(*arguments[:10]), arguments[10:]
    if not framed:
        value, mean, covariance = filters.final_state(inputs, tolerance)
        return [value, mean.reshape(inputs.initial_mean.shape), covariance[:, 0]]
    value, mean, covariance = filters.moments(inputs, tolerance, False)
    size = inputs.bias.shape[2]
    return [value, mean[:, :, 0, :size], covariance[:, :, 0].diagonal(0, 2, 3)[..., :size]]


def plain_smoother(*arguments: Any) -> list[Tensor]:
    inputs = Inputs(*arguments[:10])
    value, mean, covariance = filters.moments(inputs, arguments[10], True)
    lags = inputs.initial_mean.shape[1] + 1, inputs.bias.shape[2]
    mean = mean[:, :, 0].unflatten(2, lags).transpose(2, 3)
    covariance = covariance[:, :, 0].unflatten(3, lags).unflatten(2, lags).permute(0, 1, 3, 2, 5, 4)
    lagged = covariance if inputs.has_full_transition else covariance.diagonal(0, 2, 4).movedim(-1, 2)
    return [value, mean, lagged, covariance[:, :, :, 0, :, 0]]


set_gradient(
    joint_log_likelihood, _joint_log_likelihood_gradient, plain_log_likelihood, keeps=True, plain_waits=True
)
set_gradient(joint_filter, None, plain_filter, plain_waits=True)
set_gradient(joint_smoother, None, plain_smoother, plain_waits=True)
