"""Dense twins of the ops, one unpadded sequence at a time, and a way to compare with them."""

import contextlib
import math

import pytest
import torch

from ldmtorch import ops

LENGTHS = torch.tensor([7, 1, 4, 2])
B, T = 4, 7

both_paths = pytest.mark.parametrize(
    "path", [contextlib.nullcontext, ops.plain_torch], ids=["compiled", "plain"]
)


def normal(*shape, scale=1.0):
    return scale * torch.randn(shape, dtype=torch.float64)


def positive(*shape):
    return 0.2 + torch.rand(shape, dtype=torch.float64)


def with_nan_padding(tensor, lengths=LENGTHS):
    tensor = tensor.clone()
    for row, length in zip(tensor, lengths, strict=True):
        row[length:] = math.nan
    return tensor


def assert_agrees(batched, dense, framed, per_sequence=None, shared=None, lengths=LENGTHS):
    """Values and gradients agree to 1e-7, with NaN in the padding of the `framed` arguments.

    Both functions return a dict of results. `dense` also gets the sequence's index as `b`. A result that is
    longer in `batched` must be zero beyond the dense one.
    """
    framed = {name: with_nan_padding(value, lengths) for name, value in framed.items()}
    inputs = {**framed, **(per_sequence or {}), **(shared or {})}
    inputs = {name: value.clone().requires_grad_() for name, value in inputs.items()}
    results = batched(**inputs)
    expected = {name: torch.zeros_like(value) for name, value in results.items()}
    for b, length in enumerate(lengths):
        own = {name: inputs[name][b, :length] for name in framed}
        own |= {name: inputs[name][b] for name in per_sequence or {}}
        own |= {name: inputs[name] for name in shared or {}}
        for name, value in dense(b=b, **own).items():
            if name in expected:
                expected[name][(b, *map(slice, value.shape))] = value
    for name, value in results.items():
        torch.testing.assert_close(
            value, expected[name], rtol=1e-7, atol=1e-7, msg=lambda text, n=name: f"{n}: {text}"
        )
        weights = torch.randn(value.shape, dtype=value.dtype)
        found, wanted = (
            torch.autograd.grad(out, inputs, weights, retain_graph=True, materialize_grads=True)
            for out in (value, expected[name])
        )
        torch.testing.assert_close(
            found, wanted, rtol=1e-7, atol=1e-7, msg=lambda text, n=name: f"d {n}: {text}"
        )


def log_density(y, mean, covariance):
    if y.numel() == 0:
        return mean.sum()
    return torch.distributions.MultivariateNormal(mean, 0.5 * (covariance + covariance.T)).log_prob(y)


def as_matrices(coefficients):
    """Diagonal coefficients `[T, n, K]` as `[T, n, n, K]`."""
    return coefficients if coefficients.ndim == 4 else torch.diag_embed(coefficients.mT, dim1=1, dim2=2)


def state_prior(coefficients, bias, noise, initial_mean=None, initial_variance=None):
    """The mean and covariance of (x[-K], ..., x[T-1]), flattened. `noise` is `[T, n]` or `[T, n, n]`."""
    coefficients = as_matrices(coefficients)
    frames, size, _, order = coefficients.shape
    zeros = bias.new_zeros(order, size)
    initial_mean = zeros if initial_mean is None else initial_mean
    initial_variance = zeros if initial_variance is None else initial_variance
    total = order + frames
    lagged = bias.new_zeros(total, size, total, size)
    for t in range(frames):
        for k in range(order):
            lagged[order + t, :, order + t - 1 - k] = coefficients[t, :, :, k]
    response = torch.linalg.inv(torch.eye(total * size) - lagged.reshape(total * size, -1))
    blocks = [
        *torch.diag_embed(initial_variance.flip(0)),
        *(noise if noise.ndim == 3 else torch.diag_embed(noise)),
    ]
    mean = response @ torch.cat([initial_mean.flip(0), bias]).flatten()
    return mean, response @ torch.block_diag(*blocks) @ response.T


def state_space(
    coefficients, bias, state_variance, noise_variance, loading=None, offset=0.0, initial_mean=None,
    initial_variance=None,
):  # fmt: skip
    """The means and covariances of the flattened x and y, and their cross-covariance."""
    frames, size = bias.shape
    x_mean, x_covariance = state_prior(coefficients, bias, state_variance, initial_mean, initial_variance)
    loading = torch.eye(size, dtype=bias.dtype) if loading is None else loading
    features = loading.shape[-2]
    observe = torch.block_diag(*loading.expand(frames, features, size))
    observe = torch.nn.functional.pad(observe, (coefficients.shape[-1] * size, 0))
    y_mean = ((observe @ x_mean).reshape(frames, features) + offset).flatten()
    y_covariance = (
        observe @ x_covariance @ observe.T + noise_variance.expand(frames, features).flatten().diag()
    )
    return x_mean, x_covariance, y_mean, y_covariance, x_covariance @ observe.T


def posterior(prior, y, seen):
    """The log likelihood of `y[seen]`, and the mean and covariance of x given it."""
    x_mean, x_covariance, y_mean, y_covariance, cross = prior
    seen = seen.flatten()
    y, y_mean, y_covariance = y.flatten()[seen], y_mean[seen], y_covariance[seen][:, seen]
    gain = cross[:, seen] @ torch.linalg.inv(y_covariance)
    return (
        log_density(y, y_mean, y_covariance),
        x_mean + gain @ (y - y_mean),
        x_covariance - gain @ cross[:, seen].T,
    )


def window_matrices(windows, frames):
    """`[W, T, T]`, with zero rows where a window would reach past an end."""
    matrices = torch.zeros(len(windows), frames, frames, dtype=torch.float64)
    for w, window in enumerate(windows):
        for t in range(frames):
            row = {t + i - len(window) // 2: tap for i, tap in enumerate(window) if tap}
            if all(0 <= column < frames for column in row):
                for column, tap in row.items():
                    matrices[w, t, column] = tap
    return matrices


def lower_triangle(band):
    """A band `[T, D, K+1]` as lower triangular matrices `[D, T, T]`."""
    lags = range(min(band.shape[2], len(band)))
    return sum(torch.diag_embed(band[k:, :, k].T, offset=-k) for k in lags)


def band_of(matrices, size):
    """The reverse of `lower_triangle`."""
    lags = [matrices.diagonal(-k, 1, 2) for k in range(size)]
    frames = matrices.shape[1]
    return torch.stack([torch.nn.functional.pad(lag, (frames - lag.shape[1], 0)).T for lag in lags], -1)
