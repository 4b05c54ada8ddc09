"""What a `StateSpace` says of its observations: their noises, their moments and their posterior."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ldmtorch import ops
from ldmtorch._backend.checks import check_lengths, fill_padding, frame_mask, widest_dtype
from ldmtorch._backend.covariance import among, deviation, factorise, symmetric
from ldmtorch.distributions._state import repeat_batch


class Noises(NamedTuple):
    """One draw of everything random in a model."""

    initial_state: Tensor | None  # [B, K, n], with its mean; None for zero
    state: Tensor  # [B, T, n]
    observation: Tensor  # [B, T, D]


def has_batch(value: object) -> bool:
    """Whether a parameter has a batch axis. Those that are shared have at most two axes."""
    return isinstance(value, Tensor) and value.ndim > 2


def repeated(model: ops.StateSpace, count: int) -> ops.StateSpace:
    if count == 1:
        return model
    batched = {name: repeat_batch(value, count) for name, value in vars(model).items() if has_batch(value)}
    return replace(model, lengths=repeat_batch(model.lengths, count), **batched)


def dynamics(model: ops.StateSpace) -> tuple[Tensor, Tensor]:
    """The coefficients and the bias, in as much precision as they need."""
    if model.transition == "critically_damped":
        return ops.damped_transition(model.coefficients, model.bias, model.lengths)
    return model.coefficients.to(model.dtype), model.bias


def clean(model: ops.StateSpace, value: Tensor) -> Tensor:
    """A parameter with zero padding, in the widest dtype, which autocast leaves alone."""
    return fill_padding(value, model.lengths if has_batch(value) else None).to(widest_dtype(value))


def apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    """A matrix `[D, n]` or `[B, ..., D, n]` times vectors `[..., B, ..., n]`."""
    vectors = vectors.to(matrix.dtype)
    return vectors @ matrix.mT if matrix.ndim == 2 else (matrix @ vectors[..., None])[..., 0]


def projected(loading: Tensor, covariance: Tensor) -> Tensor:
    """The variance `[B, T, D]` of `loading @ x`, from the covariance of `x`."""
    if loading.ndim == 2:  # one product for all frames, with no [B, T, D, n] between
        return covariance.flatten(2) @ (loading[:, :, None] * loading[:, None]).flatten(1).T
    return ((loading @ covariance) * loading).sum(-1)


def observe(model: ops.StateSpace, state: Tensor) -> Tensor:
    """`y` without its noise, from `x` `[..., B, T, n]`."""
    y = state if model.loading is None else apply(clean(model, model.loading), state).to(state.dtype)
    return y if model.offset is None else y + model.offset


def noise_matrix(model: ops.StateSpace) -> Tensor:
    """The covariance of the observation noise, `[D, D]` or `[B, T, D, D]`."""
    if model.noise_covariance is not None:
        return symmetric(clean(model, model.noise_covariance))
    assert model.noise_variance is not None
    return clean(model, model.noise_variance).diag_embed()


def draw_noises(model: ops.StateSpace, count: int) -> Noises:
    """`count` differentiable draws, as one batch."""
    dtype, (batch, frames, size) = model.dtype, model.bias.shape

    def draw(variance: Tensor | None, covariance: Tensor | None, *shape: int) -> Tensor:
        white = torch.randn(count * batch, *shape, dtype=dtype, device=model.bias.device)
        white = white.unflatten(0, (count, batch))
        if covariance is None:
            assert variance is not None
            return (deviation(variance.to(dtype)) * white).flatten(0, 1)
        if covariance.ndim == 4:
            inside = frame_mask(check_lengths(model.lengths, covariance), frames)
            covariance = among(covariance, inside[..., None].expand(-1, -1, shape[-1]))
        lower, pivots = factorise(covariance)
        return apply(lower, deviation(pivots) * white).to(dtype).flatten(0, 1)

    variance, order = model.initial_variance, model.order
    if model.initial_covariance is not None:
        start = draw(None, model.initial_covariance, order * size).unflatten(1, (order, size))
    elif variance is not None and variance.shape[1] > order:
        first, second, between = variance.unbind(1)
        slope = between / torch.where(first > 0, first, 1.0)
        newer, rest = draw(torch.stack([first, second - slope * between], 1), None, order, size).unbind(1)
        start = torch.stack([newer, repeat_batch(slope, count) * newer + rest], 1)
    else:
        start = None if variance is None else draw(variance, None, order, size)
    mean = repeat_batch(model.initial_mean, count)
    return Noises(
        mean if start is None else start if mean is None else start + mean,
        draw(model.state_variance, model.state_covariance, frames, size),
        draw(model.noise_variance, model.noise_covariance, frames, model.shape[2]),
    )


def run(model: ops.StateSpace, noises: Noises, count: int) -> Tensor:
    """The state that `count` draws of the noises give, as one batch."""
    coefficients, bias = (repeat_batch(part, count) for part in dynamics(model))
    lengths, is_full = repeat_batch(model.lengths, count), model.transition == "full"
    return ops.linear_recursion(
        coefficients, bias + noises.state, lengths, initial=noises.initial_state, full=is_full
    )


def entropy(model: ops.StateSpace, mask: Tensor | None = None) -> Tensor:
    """Of the entries in `mask`, `[B]`, in the widest dtype. The mean plays no part, so it is zero."""
    centred = replace(model, bias=torch.zeros_like(model.bias), offset=None, initial_mean=None)
    zeros = model.bias.new_zeros(model.shape, dtype=widest_dtype(model.bias))
    inside = frame_mask(check_lengths(model.lengths, zeros), model.shape[1])[..., None].expand(model.shape)
    count = (inside if mask is None else inside & mask).sum((1, 2)).to(zeros.dtype)
    return 0.5 * count - ops.kalman_log_likelihood(centred, zeros, mask)


class Unobserved:
    """The entries of `y` outside `mask`, given those in it. `mask` is False in the padding."""

    def __init__(self, model: ops.StateSpace, y: Tensor, mask: Tensor) -> None:
        self.model, self.y, self.mask = model, y, mask
        self._smoothed: ops.Smoothed | None = None

    @property
    def smoothed(self) -> ops.Smoothed:
        """Kept for later calls, unless it is part of a graph that a backward pass would free."""
        if self._smoothed is not None and not self._is_differentiated:
            return self._smoothed
        smoothed = ops.kalman_smoother(self.model, self._wide_y, self.mask)
        if not self._is_differentiated:
            self._smoothed = smoothed
        return smoothed

    @property
    def state_mean(self) -> Tensor:
        """`[B, T, n]`. Alone, it needs no matrix to go backwards."""
        if self._smoothed is not None and not self._is_differentiated:
            return self._smoothed.mean
        return ops.kalman_moments(self.model, self._wide_y, self.mask, spread=None).mean

    @property
    def _wide_y(self) -> Tensor:
        return self.y.to(widest_dtype(self.y)) if self.model.is_coupled else self.y

    @property
    def _is_differentiated(self) -> bool:
        tensors = (value for value in (self.y, *vars(self.model).values()) if isinstance(value, Tensor))
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)

    def _noise_regression(self) -> Tensor | None:
        """`[B, T, D, D]`: the mean of a frame's noise given that of its observed features, if they tell."""
        if self.model.noise_covariance is None or self.mask.stride(2) == 0:
            return None
        lower, pivots = factorise(among(self.model.noise_covariance, self.mask))
        unit = torch.eye(lower.shape[-1], dtype=lower.dtype, device=lower.device).expand_as(lower)
        whiten = torch.linalg.solve_triangular(lower, unit, upper=False, unitriangular=True)
        is_noisy = self.mask & (pivots > 0)
        weights = is_noisy / torch.where(is_noisy, pivots, 1.0)
        return noise_matrix(self.model) @ whiten.mT @ (weights[..., None] * whiten)

    def _completed(self, guess: Tensor) -> Tensor:
        """Add to `guess` `[..., B, T, D]` what its observed errors say of the noise on other features."""
        regression = self._noise_regression()
        if regression is None:
            return guess
        return guess + apply(regression, torch.where(self.mask, self.y - guess, 0.0))

    @property
    def mean(self) -> Tensor:
        return self._completed(observe(self.model, self.state_mean))

    @property
    def variance(self) -> Tensor:
        model, smoothed = self.model, self.smoothed
        noise = model.noise_variance
        if noise is None:
            noise = noise_matrix(model).diagonal(0, -2, -1)
        loading, regression = (
            None if model.loading is None else clean(model, model.loading),
            self._noise_regression(),
        )
        if regression is not None:
            noise = noise - (regression * noise_matrix(model)).sum(-1)
            left = torch.eye(regression.shape[-1], dtype=noise.dtype, device=noise.device) - regression
            loading = left if loading is None else left @ loading
        if loading is None:
            return smoothed.variance + noise
        assert smoothed.covariance is not None
        variance = projected(loading, smoothed.covariance) + noise
        return variance - variance.detach().clamp(max=0)  # Rounding, where an exact feature fixes another.

    def frame_covariance(self) -> Tensor:
        """`[B, T, D, D]`, for coupled channels."""
        covariance, noise = self.smoothed.covariance, noise_matrix(self.model)
        assert covariance is not None
        if self.model.loading is not None:
            loading = clean(self.model, self.model.loading)
            covariance = loading @ covariance @ loading.mT
        if (regression := self._noise_regression()) is None:
            return covariance + noise
        left = torch.eye(noise.shape[-1], dtype=noise.dtype, device=noise.device) - regression
        return left @ (covariance + noise) @ left.mT

    def run(self, noises: Noises, count: int) -> Tensor:
        """`count` draws of the state, as one batch: its posterior mean, once the means hold the noises."""
        model = repeated(self.model, count)
        coefficients, bias = dynamics(model)
        shaken = replace(
            model,
            coefficients=coefficients,
            bias=bias + noises.state,
            initial_mean=noises.initial_state,
            transition="full" if model.transition == "full" else "diagonal",
        )
        mask = repeat_batch(self.mask[..., 0] if self.mask.stride(2) == 0 else self.mask, count)
        y = repeat_batch(self.y, count) - noises.observation
        return ops.kalman_moments(shaken, y, mask, spread=None).mean

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        count, (batch, _, _) = math.prod(sample_shape), self.model.shape
        noises = draw_noises(self.model, count)
        guess = observe(self.model, self.run(noises, count).unflatten(0, (count, batch)))
        guess = guess + noises.observation.unflatten(0, (count, batch))
        return self._completed(guess).reshape(*sample_shape, *self.model.shape)

    def entropy(self) -> Tensor:
        return entropy(self.model) - entropy(self.model, self.mask)


def given_nothing(model: ops.StateSpace) -> Unobserved:
    zero = model.bias.new_zeros(())
    return Unobserved(model, zero.expand(model.shape), zero.bool().expand(model.shape))


def prior_variance(model: ops.StateSpace) -> Tensor:
    """Of `y`, `[B, T, D]`. A plain recursion is quicker than the smoother, but takes no correlated start."""
    start, kicks, is_full = model.initial_variance, model.state_variance, model.transition == "full"
    is_correlated = model.initial_covariance is not None or (
        start is not None and start.shape[1] > model.order
    )
    if is_correlated or kicks is None or model.noise_variance is None:
        return given_nothing(model).variance
    spread = ops.recursion_covariance(
        dynamics(model)[0],
        kicks.diag_embed() if is_full else kicks,
        model.lengths,
        initial_variance=start,
        full=is_full,
    )[..., 0]
    if model.loading is None:
        return (spread.diagonal(0, 2, 3) if is_full else spread) + model.noise_variance
    loading = clean(model, model.loading)
    if is_full:
        return projected(loading, spread.to(loading.dtype)) + model.noise_variance
    return apply(loading.square(), spread) + model.noise_variance
