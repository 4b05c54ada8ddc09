"""A constant state-space model as one dense Gaussian in 150 digits, differentiated in steps of 1e-60."""

import decimal
import math
from decimal import Decimal

import numpy as np
import torch

STEP = Decimal("1e-60")


def _exact(tensor):
    return np.vectorize(Decimal, otypes=[object])(tensor.detach().numpy())


def _rounded(array):
    return torch.from_numpy(np.array(array, dtype=float))


def _solve(
    y, seen, coefficients, bias, state_variance, noise_variance, initial_mean, initial_variance, **rest
):
    """Each quantity is a row: its mean, and its weights on the independent noises."""
    frames, (order, size) = len(y), initial_mean.shape
    if coefficients.ndim == 1:
        coefficients, bias = (
            np.stack([2 * coefficients, -(coefficients**2)], -1),
            (1 - coefficients) ** 2 * bias,
        )
    if coefficients.ndim == 2:
        coefficients = coefficients[:, None] * np.eye(size, dtype=object)[..., None]
    weights = np.concatenate([initial_variance.ravel(), np.tile(state_variance, frames)])
    unit = np.eye(len(weights), dtype=object).reshape(-1, size, len(weights))
    states = [np.concatenate([initial_mean[k, :, None], unit[k]], 1) for k in reversed(range(order))]
    for t in range(frames):
        fresh = np.concatenate([bias[:, None], unit[order + t]], 1)
        states.append(fresh + sum(coefficients[..., k] @ states[-1 - k] for k in range(order)))
    loading = rest.get("loading", np.eye(size, dtype=object))
    observed = np.concatenate([loading @ state for state in states[order:]])[seen.ravel()]
    rows = np.concatenate([observed, *states])
    mean, covariance = rows[:, 0].copy(), (rows[:, 1:] * weights) @ rows[:, 1:].T
    noise = np.broadcast_to(noise_variance, y.shape)[seen]
    squares, determinant, filtered = 0, 1, []
    targets = iter(zip((y - rest["offset"])[seen], noise, strict=True))
    for t in range(frames):
        for _ in range(seen[t].sum()):
            target, variance = next(targets)
            spread, error, column = covariance[0, 0] + variance, target - mean[0], covariance[1:, 0]
            squares, determinant = squares + error * error / spread, determinant * spread
            mean = mean[1:] + column * (error / spread)
            covariance = covariance[1:, 1:] - column[:, None] * (column / spread)
        own = slice(len(mean) - (frames - t) * size, len(mean) - (frames - t - 1) * size)
        filtered.append((mean[own], covariance.diagonal()[own]))
    constant = Decimal(seen.sum() * math.log(2 * math.pi))
    return {
        "log_prob": -(squares + Decimal(determinant).ln() + constant) / 2,
        "filtered mean": np.stack([each[0] for each in filtered]),
        "filtered variance": np.stack([each[1] for each in filtered]),
        "mean": mean.reshape(-1, size),
        "covariance": covariance.reshape(order + frames, size, order + frames, size),
    }


def solve(seen, **values):
    """The results for one sequence. The smoothed mean and covariance are of x[-K], ..., x[T-1]."""
    with decimal.localcontext(prec=150):
        found = _solve(seen=seen.numpy(), **{name: _exact(value) for name, value in values.items()})
    return {name: _rounded(value) for name, value in found.items()}


def gradients(seen, losses, **values):
    """For each of the numbers that `losses` makes of the results, its gradient in each of the values."""
    with decimal.localcontext(prec=150):
        exact = {name: _exact(value) for name, value in values.items()}
        base = np.array(losses(_solve(seen=seen.numpy(), **exact), _exact))
        found = {name: np.zeros((len(base), *value.shape)) for name, value in values.items()}
        for name, array in exact.items():
            for index in np.ndindex(array.shape):
                kept = array[index]
                array[index] = kept + STEP
                moved = np.array(losses(_solve(seen=seen.numpy(), **exact), _exact))
                found[name][(slice(None), *index)], array[index] = (moved - base) / STEP, kept
    return [{name: _rounded(value[k]) for name, value in found.items()} for k in range(len(base))]
