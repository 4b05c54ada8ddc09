"""Kalman filter and smoother at logarithmic depth, for well-conditioned models.

The observations enter in information form, which cancels when they are far more precise than their
prediction. So the filter keeps its `strain`: the largest ratio of a variance to the one that observations
leave of it, summed over the channels.

Tensors are `[B, T, G, ...]`: G independent groups of n channels. Vectors are columns.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldmtorch._backend.checks import fill_padding, frame_mask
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
from ldmtorch.ops._kalman.lowering import channel_covariance, top_rows
from ldmtorch.ops._kalman.model import Inputs
from ldmtorch.ops._kalman.plain.elements import Moments, carry_back, diagonal, identity, join, opening


class ScanFilter:
    """One batch of observations under one model."""

    def __init__(self, inputs: Inputs) -> None:
        y, coefficients, bias, variance, noise_variance, mean, spread, loading, mask, lengths, _ = inputs
        self.coefficients, self.is_coupled = fill_padding(coefficients, lengths), loading is not None
        self.diagonals = None
        if self.is_coupled and not inputs.has_full_transition:
            self.diagonals = self.coefficients.mT[:, :, None, None]
        channels = coefficients.shape[2]
        groups, self.size = (1, channels) if self.is_coupled else (channels, 1)
        self.stacked = self.size * coefficients.shape[-1]
        self.strains: list[Tensor] = []

        def columns(tensor: Tensor) -> Tensor:
            return tensor.unflatten(2, (groups, tensor.shape[2] // groups))[..., None]

        self.bias, variance = columns(fill_padding(bias, lengths)), fill_padding(variance, lengths)
        self.has_covariance = inputs.has_state_covariance
        self.variance = variance[:, :, None] if self.has_covariance else columns(variance)
        spread = spread[:, None] if self.is_coupled else channel_covariance(spread)
        self.start = opening(stack_lags(mean, groups)[..., None], spread[:, None])

        seen = mask & frame_mask(lengths, y.shape[1])[..., None]
        noise_variance = torch.where(seen, noise_variance, 1.0)
        y, weight = columns(torch.where(seen, y, 0.0)), columns(seen / noise_variance)
        constant = columns(seen * (noise_variance.log() + math.log(2 * math.pi)))
        # The observations, about the bias: exp(level + pull'(x - bias) - (x - bias)'information(x - bias)/2).
        if loading is None:
            residual = y - self.bias
            self.information, self.pull = weight, weight * residual
        elif loading.shape[:2] == (1, 1) and y.shape[:2] != (1, 1):
            shared = loading[0, 0]
            residual = y - (self.bias[..., 0] @ shared.mT)[..., None]
            outer = (shared[:, :, None] * shared[:, None, :]).flatten(1)
            self.information = (weight[..., 0] @ outer).unflatten(-1, (self.size, self.size))
            self.pull = ((weight * residual)[..., 0] @ shared)[..., None]
        else:
            loading = torch.where(seen[..., None], loading, 0.0)[:, :, None]
            residual = y - loading @ self.bias
            self.information, self.pull = loading.mT @ (weight * loading), loading.mT @ (weight * residual)
        self.squares = (weight * residual.square()).sum((-1, -2))
        self.level = -0.5 * (constant.sum((-1, -2)) + self.squares)

    @property
    def error(self) -> Tensor:
        """A bound, found by trial, on the relative error of what has been computed and of its derivatives."""
        strain = 1 + torch.stack(self.strains).amax()
        size = torch.maximum(strain, self.squares.detach().amax())
        return torch.finfo(size.dtype).eps * size * (strain.square() if self.is_coupled else strain)

    @property
    def top(self) -> Tensor:
        """The first n rows of the transition, `[B, T, G, n, K n]`."""
        return top_rows(self.coefficients)[:, :, None] if self.is_coupled else as_blocks(self.coefficients)

    def _times_top(self, matrix: Tensor) -> Tensor:
        if self.diagonals is None:
            return product(matrix, self.top)
        return (matrix[..., None, :] * self.diagonals).flatten(-2)

    def _note(self, variances: Tensor, information: Tensor) -> None:
        if variances.numel():
            self.strains.append((variances.detach() * diagonal(information.detach())).abs().sum(-1).amax())

    def _join(self, earlier: Element, later: Element) -> Element:
        self._note(diagonal(earlier[2]), later[4])
        return join(earlier, later)

    def _frames(self) -> Element:
        """(A, b, C, e, J, c) of each frame."""
        unit = identity(self.information)
        if self.has_covariance:
            self._note(diagonal(self.variance), self.information)
            inverse, logdet = invert(unit + product(self.variance, self.information))
            covariance = product(inverse, self.variance)
        else:
            self._note(self.variance[..., 0], self.information)
            inverse, logdet = invert(torch.addcmul(unit, self.variance, self.information))
            covariance = inverse * self.variance.mT
        moved = self._times_top(inverse)
        step, lags = (covariance * self.pull.mT).sum(-1, keepdim=True), self.stacked - self.size
        return (
            companion(moved) if lags else moved,
            pad(self.bias + step, (0, 0, 0, lags)),
            pad(covariance, (0, lags, 0, lags)) if lags else covariance,
            (moved * self.pull).sum(-2)[..., None],
            product(moved.mT, self._times_top(self.information)),
            self.level + 0.5 * ((self.pull * step).sum((-1, -2)) - logdet),
        )

    def log_likelihood(self) -> Tensor:
        return self._join(self.start, reduce(self._join, self._frames()))[5].sum((1, 2))

    def moments(self, smooth: bool) -> Moments:
        size, stacked, top = self.size, self.stacked, self.top
        elements = tuple(torch.cat(pair, 1) for pair in zip(self.start, self._frames(), strict=True))
        _, mean, covariance, _, _, level = scan(self._join, elements)
        mean, covariance = mean[:, :-1], covariance[:, :-1]
        extend = torch.cat([top, identity(covariance).expand_as(covariance)], -2)
        noise = self.variance if self.has_covariance else self.variance[..., 0].diag_embed()
        mean = product(extend, mean) + pad(self.bias, (0, 0, 0, stacked))
        covariance = product(product(extend, covariance), extend.mT) + pad(noise, (0, stacked) * 2)

        inverse = invert(identity(noise) + product(self.information, covariance[..., :size, :size]))[0]
        score = product(inverse, self.pull - product(self.information, mean[..., :size, :] - self.bias))
        curvature = product(inverse, self.information)
        if smooth:
            lags = stacked - size
            gain = pad(product(covariance[..., :stacked, :size], curvature), (0, lags))
            back = product(shift(companion(top), -1), identity(gain) - gain).mT
            score, curvature = carry_back(back, pad(score, (0, 0, 0, lags)), pad(curvature, (0, lags) * 2))
        reach, predicted = covariance[..., : score.shape[-2]], diagonal(covariance.detach())
        mean = mean + product(reach, score)
        covariance = covariance - product(product(reach, curvature), reach.mT)
        shrinkage = predicted / diagonal(covariance.detach()).clamp(min=0)
        self.strains.append(torch.where(predicted > 0, shrinkage, 0.0).amax())
        return Moments(level.sum(2), mean[..., 0], covariance)
