"""Kalman filter and smoother in plain torch, at logarithmic depth.

The filter is the associative form of Särkkä and García-Fernández: a stretch of frames is the Gaussian
N(A s + b, C) of its last state given the state s before it, and the likelihood exp(c + e's - s'Js/2) of its
observations. The smoother's adjoints follow a linear recursion, which is a second scan.

Tensors are `[B, T, G, ...]`: G independent groups of n channels. Vectors are columns.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldmtorch._backend.checks import fill_padding, frame_mask, widest_dtype
from ldmtorch._backend.scan import (
    Element,
    as_blocks,
    companion,
    invert,
    product,
    reduce,
    scan,
    shift,
    stack_lags,
)


class ScanFilter:
    """One batch of observations under one model. `loading` is `[B, T, D, n]`, `[1, 1, D, n]` or None."""

    def __init__(
        self, y: Tensor, coefficients: Tensor, bias: Tensor, state_variance: Tensor, noise_variance: Tensor,
        initial_mean: Tensor, initial_variance: Tensor, loading: Tensor | None, mask: Tensor, lengths: Tensor,
    ) -> None:  # fmt: skip
        wide = widest_dtype(y)
        self.lengths, self.is_full = lengths, coefficients.ndim == 5
        self.coefficients = fill_padding(coefficients, lengths).to(wide)
        self.diagonals = None
        if loading is not None and not self.is_full:
            self.diagonals = self.coefficients.mT[:, :, None, None]
        channels, coupled = coefficients.shape[2], loading is not None or self.is_full
        groups, self.size = (1, channels) if coupled else (channels, 1)
        self.stacked = self.size * coefficients.shape[-1]

        def columns(tensor: Tensor) -> Tensor:
            return tensor.unflatten(2, (groups, tensor.shape[2] // groups))[..., None]

        self.bias = columns(fill_padding(bias, lengths).to(wide))
        self.variance = columns(fill_padding(state_variance, lengths).to(wide))
        self.start_mean = stack_lags(initial_mean.to(wide), groups)[..., None]
        self.start_covariance = torch.diag_embed(stack_lags(initial_variance.to(wide), groups))

        seen = mask & frame_mask(lengths, y.shape[1])[..., None]
        noise_variance = torch.where(seen, noise_variance, 1.0).to(wide)
        y, weight = columns(torch.where(seen, y, 0.0).to(wide)), columns(seen / noise_variance)
        constant = columns(seen * (noise_variance.log() + math.log(2 * math.pi)))
        # The observations, about the bias: exp(level + pull'(x - bias) - (x - bias)'information(x - bias)/2).
        if loading is None:
            residual = y - self.bias
            self.information, self.pull = weight, weight * residual
        elif loading.shape[:2] == (1, 1):
            shared = loading[0, 0].to(wide)
            residual = y - (self.bias[..., 0] @ shared.mT)[..., None]
            outer = (shared[:, :, None] * shared[:, None, :]).flatten(1)
            self.information = (weight[..., 0] @ outer).unflatten(-1, (self.size, self.size))
            self.pull = ((weight * residual)[..., 0] @ shared)[..., None]
        else:
            loading = torch.where(seen[..., None], loading, 0.0).to(wide)[:, :, None]
            residual = y - loading @ self.bias
            self.information, self.pull = loading.mT @ (weight * loading), loading.mT @ (weight * residual)
        self.level = -0.5 * (constant + weight * residual.square()).sum((-1, -2))

    @property
    def top(self) -> Tensor:
        """The first n rows of the transition, `[B, T, G, n, K n]`."""
        if self.diagonals is None:
            return as_blocks(self.coefficients)
        return as_blocks(torch.diag_embed(self.coefficients.mT, dim1=2, dim2=3))

    def _times_top(self, matrix: Tensor) -> Tensor:
        if self.diagonals is None:
            return product(matrix, self.top)
        return (matrix[..., None, :] * self.diagonals).flatten(-2)

    def _elements(self) -> tuple[Element, Element]:
        """(A, b, C, e, J, c) of the initial state and of each frame."""
        inverse, logdet = invert(torch.addcmul(_identity(self.information), self.variance, self.information))
        covariance, moved = inverse * self.variance.mT, self._times_top(inverse)
        step, lags = (covariance * self.pull.mT).sum(-1, keepdim=True), self.stacked - self.size
        frames = (
            companion(moved) if lags else moved,
            pad(self.bias + step, (0, 0, 0, lags)),
            pad(covariance, (0, lags, 0, lags)) if lags else covariance,
            (moved * self.pull).sum(-2)[..., None],
            product(moved.mT, self._times_top(self.information)),
            self.level + 0.5 * ((self.pull * step).sum((-1, -2)) - logdet),
        )
        mean, spread = self.start_mean, self.start_covariance
        nothing = torch.zeros_like(spread)
        return (nothing, mean, spread, torch.zeros_like(mean), nothing, nothing[..., 0, 0]), frames

    def log_likelihood(self) -> Tensor:
        start, frames = self._elements()
        return _join(start, reduce(_join, frames))[5].sum((1, 2))

    def moments(self, smooth: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The log likelihood, and the mean and covariance of z = (x[t], ..., x[t-K])."""
        size, stacked, top = self.size, self.stacked, self.top
        elements = tuple(torch.cat(pair, 1) for pair in zip(*self._elements(), strict=True))
        _, mean, covariance, _, _, level = scan(_join, elements)
        mean, covariance = mean[:, :-1], covariance[:, :-1]
        extend = torch.cat([top, _identity(covariance).expand_as(covariance)], -2)
        mean = product(extend, mean) + pad(self.bias, (0, 0, 0, stacked))
        covariance = product(product(extend, covariance), extend.mT) + torch.diag_embed(
            pad(self.variance[..., 0], (0, stacked))
        )

        inverse = invert(
            _identity(self.information) + product(self.information, covariance[..., :size, :size])
        )[0]
        score = product(inverse, self.pull - product(self.information, mean[..., :size, :] - self.bias))
        curvature = product(inverse, self.information)
        if smooth:
            lags = stacked - size
            gain = pad(product(covariance[..., :stacked, :size], curvature), (0, lags))
            back = product(shift(companion(top), -1), _identity(gain) - gain).mT
            steps = back, pad(score, (0, 0, 0, lags)), pad(curvature, (0, lags) * 2)
            _, score, curvature = (
                part.flip(1) for part in scan(_carry, tuple(part.flip(1) for part in steps))
            )
        reach = covariance[..., : score.shape[-2]]
        mean = mean + product(reach, score)
        covariance = covariance - product(product(reach, curvature), reach.mT)
        return (
            level[:, -1].sum(1),
            fill_padding(mean[..., 0], self.lengths),
            fill_padding(covariance, self.lengths),
        )


def _identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def _join(earlier: Element, later: Element) -> Element:
    a1, b1, c1, e1, j1, level1 = earlier
    a2, b2, c2, e2, j2, level2 = later
    inverse, logdet = invert(_identity(c1) + product(c1, j2))
    # Factors are put side by side, because a batch of small products costs little more for being wider.
    size = a1.shape[-1]
    weighted, pushed = product(j2, torch.cat([a1, b1], -1)).split(size, -1)
    pull = e2 - pushed
    moved, spread = product(inverse, torch.cat([a1, c1], -1)).split(size, -1)
    step = (spread * pull.mT).sum(-1, keepdim=True)
    a, carried, b = product(a2, torch.cat([moved, spread, b1 + step], -1)).split(size, -1)
    j, e = product(moved.mT, torch.cat([weighted, pull], -1)).split(size, -1)
    return (
        a,
        b + b2,
        product(carried, a2.mT) + c2,
        e + e1,
        j + j1,
        level1 + level2 + 0.5 * ((b1 * (e2 + pull) + pull * step).sum((-1, -2)) - logdet),
    )


def _carry(earlier: Element, later: Element) -> Element:
    back = later[0]
    return (
        product(back, earlier[0]),
        product(back, earlier[1]) + later[1],
        product(product(back, earlier[2]), back.mT) + later[2],
    )
