"""Any Gaussian with a banded precision, as a chain of scalar regressions on the steps before.

It is the one form in which `Autoregressive` and `Trajectory` are masked, conditioned and compared.
Independent features make D chains with one step a frame. Coupled features make one chain that takes each
frame's features in turn. A state is a few frames put in front, with no variance where it is certain.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldmtorch import ops
from ldmtorch._backend.checks import check_lengths, fill_padding, no_autocast, widest_dtype
from ldmtorch._backend.covariance import deviation
from ldmtorch._backend.scan import shift
from ldmtorch.distributions._state import repeat_batch


class Moments(NamedTuple):
    """Of M neighbouring steps of G chains, oldest first: `[B, G, M]` and `[B, G, M, M]`."""

    mean: Tensor
    covariance: Tensor


@dataclass(frozen=True)
class Chain:
    """`step[s] = bias[s] + sum_k coefficients[s, :, k] * step[s-1-k] + N(0, noise[s])`.

    Attributes:
        coefficients: `[B, S, G, lags]`, for G chains of S steps. All three are in the widest dtype, and zero
            in the padding.
        bias, noise: `[B, S, G]`.
        lengths: `[B]`, in frames.
        order: How many frames back a frame depends on.
        stride: Steps in a frame: 1, or D for coupled features.
        skipped: Frames in front that stand for a state, and are in no argument or result.
    """

    coefficients: Tensor
    bias: Tensor
    noise: Tensor
    lengths: Tensor
    order: int
    stride: int = 1
    skipped: int = 0

    @classmethod
    def independent(
        cls, coefficients: Tensor, bias: Tensor, variance: Tensor, lengths: Tensor | None
    ) -> Self:
        """From the parameters of `Autoregressive`."""
        parts = (
            fill_padding(part, lengths).to(widest_dtype(bias)) for part in (coefficients, bias, variance)
        )
        return cls(
            next(parts), next(parts), next(parts), check_lengths(lengths, bias), coefficients.shape[-1]
        )

    @classmethod
    def coupled(cls, coefficients: Tensor, bias: Tensor, factor: Tensor, lengths: Tensor | None) -> Self:
        """From those of `Autoregressive.full`, with the Cholesky factor of the covariance."""
        features, order = coefficients.shape[3:]
        coefficients, bias = (fill_padding(part, lengths).to(factor.dtype) for part in (coefficients, bias))
        scale = factor.diagonal(dim1=2, dim2=3)
        identity = _identity(features, factor).expand_as(factor)
        columns = torch.cat([coefficients.flip(-1).mT.flatten(3), -identity, bias[..., None]], -1)
        rows = torch.linalg.solve_triangular(factor / scale[..., None, :], columns, upper=False)
        parts = _as_lags(rows[..., :-1])[..., 1:], rows[..., -1], scale.square()
        steps = (fill_padding(part, lengths).flatten(1, 2).unsqueeze(2) for part in parts)
        return cls(next(steps), next(steps), next(steps), check_lengths(lengths, bias), order, features)

    @property
    def mean(self) -> Tensor:
        """`[B, T, D]`."""
        return self._as_frames(self._run(self.bias))

    @property
    def variance(self) -> Tensor:
        """`[B, T, D]`."""
        return self._as_frames(self._lagged_covariance()[..., 0])

    def frame_covariance(self) -> Tensor:
        """`[B, T, D, D]`."""
        if self.stride == 1:
            return self.variance.diag_embed()
        return self._matrix_covariance()[:, self.skipped :, ..., 0]

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """`[*sample_shape, B, T, D]`."""
        count, scale = math.prod(sample_shape), deviation(self.noise)
        inputs = self.bias + scale * torch.randn(count, *scale.shape, dtype=scale.dtype, device=scale.device)
        lengths = repeat_batch(self._ends, count)
        steps = ops.linear_recursion(repeat_batch(self.coefficients, count), inputs.flatten(0, 1), lengths)
        return self._as_frames(steps).unflatten(0, (*sample_shape, scale.shape[0]))

    def given(self, y: Tensor, mask: Tensor) -> Self:
        """The chain once `y` `[B, T, D]` is known where `mask` is True."""
        parameters, seen = (self.coefficients, self.bias, self.noise), map(self._as_steps, (y, mask))
        coefficients, bias, noise = ops.condition_recursion(*parameters, next(seen), next(seen), self._ends)
        return replace(self, coefficients=coefficients, bias=bias, noise=noise)

    def log_likelihood(self, y: Tensor, mask: Tensor) -> Tensor:
        """`[B]`: p(observed) = p(observed, hidden) / p(hidden | observed), at the mean of the hidden."""
        observed = fill_padding(self._as_steps(mask), self._ends, False)
        # Steps after the last observation play no part, however far they would stray.
        matters = observed.flip(1).cumsum(1).flip(1) > 0
        coefficients, bias = self.coefficients * matters[..., None], self.bias * matters
        posterior = replace(self, coefficients=coefficients, bias=bias).given(y, mask)
        is_random = matters & (self.noise > 0)
        filled, noise = posterior._run(posterior.bias), self.noise.where(is_random, 1.0)
        joint = ops.autoregressive_log_prob(filled, coefficients, bias, noise, self._ends)
        hidden = (2 * math.pi * posterior.noise.where(is_random & ~observed, 1.0)).log()
        steps = joint + 0.5 * hidden.masked_fill(observed, 0.0).sum(2)
        return (steps * matters.any(2)).sum(1)

    def frame_log_prob(self, y: Tensor) -> Tensor:
        """`[B, T]`: of each frame given those before it."""
        chain = self.absorbed()
        parameters = chain.coefficients, chain.bias, chain.noise
        steps = ops.autoregressive_log_prob(chain._as_steps(y), *parameters, chain._ends)
        return steps.unflatten(1, (y.shape[1], self.stride)).sum(2)

    def entropy(self) -> Tensor:
        """`[B]`: of the steps that have any variance. A state must have been absorbed."""
        is_random = self.noise > 0
        terms = (2 * math.pi * math.e * self.noise.where(is_random, 1.0)).log()
        return 0.5 * (terms * is_random).sum((1, 2))

    def divergence(self, other: "Chain") -> Tensor:
        """KL(self || other) `[B]`: the sum over steps of that between their regressions, on average."""
        stride, order = max(self.stride, other.stride), max(self.order, other.order)
        p, q = (chain.absorbed()._widened(order, stride) for chain in (self, other))
        mean, lags, gap = p._run(p.bias), p._lagged_covariance(), p.coefficients - q.coefficients
        miss, spread = p.bias - q.bias, torch.zeros_like(p.bias)
        for k, tap in enumerate(gap.unbind(-1)):
            miss = miss + tap * shift(mean, k + 1)
            terms = gap[..., k:] * shift(lags, k + 1)[..., : gap.shape[-1] - k]
            spread = spread + tap * (2 * terms.sum(-1) - terms[..., 0])
        own, others = (fill_padding(chain.noise, p._ends, 1.0) for chain in (p, q))
        steps = (others / own).log() + (own - others + miss.square() + spread) / others
        return 0.5 * fill_padding(steps, p._ends).sum((1, 2))

    def after(self, history: Tensor, covariance: Tensor | None) -> Self:
        """The chain that carries on from the last frames `[B, K, D]`, which come most recent first."""
        mean = self._as_steps(history.flip(1).to(self.bias.dtype)).mT
        if covariance is None:
            nothing = torch.zeros_like(mean.mT)
            head = nothing[..., None].expand(-1, -1, -1, self.coefficients.shape[-1]), mean.mT, nothing
        else:
            head = self._regressions(Moments(mean, covariance.to(mean.dtype)))
        return replace(self._joined(head, 0), skipped=self.order)

    def last_frames(self) -> tuple[Tensor, Tensor]:
        """The arguments of `after` for what follows each sequence. This chain must come from `after`."""
        mean, covariance = self._window(self._ends, self.order * self.stride)
        return replace(self, skipped=0)._as_frames(mean.mT).flip(1), covariance

    def absorbed(self) -> Self:
        """The same distribution with no frames in front: the first K take up the state's uncertainty."""
        if not self.skipped:
            return self
        start = self.skipped * self.stride
        stop = min(2 * start, self.bias.shape[1])
        parts = {name: getattr(self, name)[:, :stop] for name in ("coefficients", "bias", "noise")}
        head = replace(self, **parts, lengths=self.lengths.clamp(max=stop // self.stride - self.skipped))
        moments = head._window(torch.full_like(self.lengths, stop), stop - start)
        return replace(self._joined(self._regressions(moments), stop), skipped=0)

    @property
    def _ends(self) -> Tensor:
        return (self.lengths + self.skipped) * self.stride

    def _as_steps(self, frames: Tensor) -> Tensor:
        frames = pad(frames, (0, 0, self.skipped, 0))
        return frames if self.stride == 1 else frames.flatten(1).unsqueeze(2)

    def _as_frames(self, steps: Tensor) -> Tensor:
        if self.stride > 1:
            steps = steps.reshape(steps.shape[0], steps.shape[1] // self.stride, self.stride)
        return steps[:, self.skipped :]

    def _run(self, inputs: Tensor) -> Tensor:
        return ops.linear_recursion(self.coefficients, inputs, self._ends)

    def _joined(self, head: Sequence[Tensor], start: int) -> Self:
        """The chain whose parameters are `head`, and then its own from step `start`."""
        pairs = zip(head, (self.coefficients, self.bias, self.noise), strict=True)
        coefficients, bias, noise = (torch.cat([first, own[:, start:]], 1) for first, own in pairs)
        return replace(self, coefficients=coefficients, bias=bias, noise=noise)

    def _widened(self, order: int, stride: int) -> Self:
        """The same distribution as a chain of a higher order, or of coupled features."""
        coefficients, bias, noise = self.coefficients, self.bias, self.noise
        if stride > self.stride:
            coefficients = pad(coefficients[..., None], (stride - 1, 0)).flatten(3)
            coefficients, bias, noise = (x.flatten(1, 2).unsqueeze(2) for x in (coefficients, bias, noise))
        coefficients = pad(coefficients, (0, (order + 1) * stride - 1 - coefficients.shape[-1]))
        return replace(self, coefficients=coefficients, bias=bias, noise=noise, order=order, stride=stride)

    def _lagged_covariance(self) -> Tensor:
        """`[B, S, G, lags + 1]`: Cov(step[s], step[s-k]), where the two are within `order` frames."""
        if self.stride == 1:
            return ops.recursion_covariance(self.coefficients, self.noise, self._ends)
        return _as_lags(self._matrix_covariance().flip(-1).mT.flatten(3)).flatten(1, 2).unsqueeze(2)

    def _matrix_covariance(self) -> Tensor:
        """`recursion_covariance` of coupled features. It is far quicker by frames than by steps."""
        features, frames = self.stride, (self.bias.shape[1] // self.stride, self.stride)
        rows = _as_columns(pad(self.coefficients[:, :, 0].unflatten(1, frames), (1, 0)))
        past, present = rows.split([self.order * features, features], -1)
        identity = _identity(features, rows).expand_as(present)
        mixing = torch.linalg.solve_triangular(identity - present, identity, upper=False)
        with no_autocast(rows):
            matrices = (mixing @ past).unflatten(-1, (self.order, features)).mT.flip(-1)
            noise = (mixing * self.noise[:, :, 0].unflatten(1, frames)[..., None, :]) @ mixing.mT
        return ops.recursion_covariance(matrices, noise, self.lengths + self.skipped, full=True)

    def _window(self, ends: Tensor, size: int) -> Moments:
        """The moments of the `size` steps before `ends` `[B]`."""
        places = torch.arange(size, device=ends.device)
        steps = (ends[:, None] - size + places)[..., None]
        mean = self._run(self.bias).take_along_dim(steps, 1).mT
        lags = self._lagged_covariance().take_along_dim(steps[..., None], 1).transpose(1, 2)
        return Moments(
            mean, lags[..., torch.maximum(places[:, None], places), (places[:, None] - places).abs()]
        )

    def _regressions(self, moments: Moments) -> tuple[Tensor, Tensor, Tensor]:
        """The coefficients, bias and noise of steps with these moments. The covariance may be singular."""
        left, size = moments.covariance, moments.mean.shape[-1]
        # Row i of `rows` turns the steps into what is left of step i after regression on those before.
        rows, places = _identity(size, left).expand_as(left), torch.arange(size, device=left.device)
        rounding = torch.finfo(left.dtype).eps * left.detach().diagonal(dim1=-2, dim2=-1)
        for i in range(size - 1):
            pivot = left[..., i, i, None]
            is_random = pivot > rounding[..., i, None]
            slopes = (left[..., i] / pivot.where(is_random, 1.0) * (is_random & (places > i)))[..., None]
            left, rows = left - slopes * left[..., i, None, :], rows - slopes * rows[..., i, None, :]
        noise, bias = left.diagonal(dim1=-2, dim2=-1), (rows * moments.mean[..., None, :]).sum(-1)
        noise = noise * (noise > rounding)
        lags = -_as_lags(rows)[..., 1:]
        coefficients = pad(lags, (0, self.coefficients.shape[-1] - lags.shape[-1]))
        return coefficients.transpose(1, 2), bias.mT, noise.mT


def _identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def _as_lags(matrix: Tensor) -> Tensor:
    """Rows `[..., R, C]` for the last R of C steps, by lag from their own step: 0, 1, ..., then zeros."""
    rows, columns = matrix.shape[-2:]
    own = torch.arange(columns - rows, columns, device=matrix.device)
    places = own[:, None] - torch.arange(columns, device=matrix.device)
    return matrix.gather(-1, places.clamp(min=0).expand(matrix.shape)) * (places >= 0)


_as_columns = _as_lags  # Counting back from a step undoes itself.
