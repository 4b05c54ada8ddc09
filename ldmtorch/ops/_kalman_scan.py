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

from ldmtorch.ops._checks import fill_padding, frame_mask, widest_dtype
from ldmtorch.ops._scan import Element, as_blocks, companion, invert, product, reduce, scan, shift, stack_lags


class ScanFilter:
    """One batch of observations under one model. `loading` is `[B, T, D, n]`, or None for the identity."""

    def __init__(
        self, y: Tensor, coefficients: Tensor, bias: Tensor, state_variance: Tensor, noise_variance: Tensor,
        initial_mean: Tensor, initial_variance: Tensor, loading: Tensor | None, mask: Tensor, lengths: Tensor,
    ) -> None:  # fmt: skip
        wide = widest_dtype(y)
        self.lengths, self.is_full = lengths, coefficients.ndim == 5
        coefficients = fill_padding(coefficients, lengths).to(wide)
        if loading is not None and not self.is_full:
            coefficients = torch.diag_embed(coefficients.transpose(-1, -2), dim1=2, dim2=3)
        self.top = as_blocks(coefficients)
        groups, self.size, self.stacked = self.top.shape[2:]

        def columns(tensor: Tensor) -> Tensor:
            return tensor.unflatten(2, (groups, tensor.shape[2] // groups))[..., None]

        self.bias = columns(fill_padding(bias, lengths).to(wide))
        self.noise = torch.diag_embed(columns(fill_padding(state_variance, lengths).to(wide))[..., 0])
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
        else:
            loading = torch.where(seen[..., None], loading, 0.0).to(wide)[:, :, None]
            residual = y - loading @ self.bias
            self.information, self.pull = loading.mT @ (weight * loading), loading.mT @ (weight * residual)
        self.level = -0.5 * (constant + weight * residual.square()).sum((-1, -2))

    def _elements(self) -> Element:
        """(A, b, C, e, J, c) of the initial state and of each frame."""
        inverse, logdet = invert(_identity(self.noise) + product(self.noise, self.information))
        covariance, moved = product(inverse, self.noise), product(inverse, self.top)
        step, lags = product(covariance, self.pull), self.stacked - self.size
        frames = (
            companion(moved),
            pad(self.bias + step, (0, 0, 0, lags)),
            pad(covariance, (0, lags, 0, lags)),
            product(moved.mT, self.pull),
            product(moved.mT, product(self.information, self.top)),
            self.level + 0.5 * ((self.pull * step).sum((-1, -2)) - logdet),
        )
        mean, spread = self.start_mean, self.start_covariance
        nothing = torch.zeros_like(spread)
        start = (nothing, mean, spread, torch.zeros_like(mean), nothing, nothing[..., 0, 0])
        return tuple(torch.cat(pair, 1) for pair in zip(start, frames, strict=True))

    def log_likelihood(self) -> Tensor:
        return reduce(_join, self._elements())[5].sum((1, 2))

    def moments(self, smooth: bool) -> tuple[Tensor, Tensor, Tensor]:
        """The log likelihood, and the mean and covariance of z = (x[t], ..., x[t-K])."""
        size, stacked = self.size, self.stacked
        _, mean, covariance, _, _, level = scan(_join, self._elements())
        mean, covariance = mean[:, :-1], covariance[:, :-1]
        extend = torch.cat([self.top, _identity(covariance).expand_as(covariance)], -2)
        mean = product(extend, mean) + pad(self.bias, (0, 0, 0, stacked))
        covariance = product(product(extend, covariance), extend.mT) + pad(self.noise, (0, stacked) * 2)

        inverse = invert(_identity(self.noise) + product(self.information, covariance[..., :size, :size]))[0]
        score = product(inverse, self.pull - product(self.information, mean[..., :size, :] - self.bias))
        curvature = product(inverse, self.information)
        if smooth:
            lags = stacked - size
            gain = pad(product(covariance[..., :stacked, :size], curvature), (0, lags))
            back = product(shift(companion(self.top), -1), _identity(gain) - gain).mT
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
    moved, spread = product(inverse, a1), product(inverse, c1)
    pull = e2 - product(j2, b1)
    step = product(spread, pull)
    return (
        product(a2, moved),
        product(a2, b1 + step) + b2,
        product(product(a2, spread), a2.mT) + c2,
        product(moved.mT, pull) + e1,
        product(moved.mT, product(j2, a1)) + j1,
        level1 + level2 + 0.5 * ((b1 * (e2 + pull) + pull * step).sum((-1, -2)) - logdet),
    )


def _carry(earlier: Element, later: Element) -> Element:
    back = later[0]
    return (
        product(back, earlier[0]),
        product(back, earlier[1]) + later[1],
        product(product(back, earlier[2]), back.mT) + later[2],
    )
