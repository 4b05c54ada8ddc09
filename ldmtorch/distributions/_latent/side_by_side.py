"""Independent groups of features, run as so many more sequences."""

from collections.abc import Sequence
from typing import Self, cast

import torch
from torch import Tensor

from ldmtorch import ops
from ldmtorch._backend.deferred import Deferred
from ldmtorch.distributions._base import Posterior, SequenceDistribution
from ldmtorch.distributions._state import SequenceState


def fold(frames: Tensor, groups: int) -> Tensor:
    """From `[B, T, G d, ...]` to `[B G, T, d, ...]`."""
    return frames.unflatten(2, (groups, frames.shape[2] // groups)).transpose(1, 2).flatten(0, 1)


def unfold(frames: Tensor, groups: int) -> Tensor:
    """From `[..., B G, T, d]` to `[..., B, T, G d]`."""
    return frames.unflatten(-3, (frames.shape[-3] // groups, groups)).transpose(-3, -2).flatten(-2)


def apart(y: Tensor, mask: Tensor | None, groups: int) -> tuple[Tensor, Tensor | None]:
    return fold(y, groups), None if mask is None else fold(mask, groups)


def total(values: Tensor, groups: int) -> Tensor:
    """From `[B G, ...]` to `[B, ...]`."""
    return values.unflatten(0, (len(values) // groups, groups)).sum(1)


class SideBySide(SequenceDistribution):
    """Each `groups` neighbouring sequences of `inner`, as the features of one. Results have the `dtype`."""

    _read_only = frozenset({"lengths"})

    def __init__(self, inner: SequenceDistribution, groups: int, dtype: torch.dtype) -> None:
        self.inner, self.groups, self._result_dtype = inner, groups, dtype
        (batch,), (frames, features) = inner.batch_shape, inner.event_shape
        shapes = torch.Size((batch // groups,)), torch.Size((frames, features * groups))
        torch.distributions.Distribution.__init__(self, *shapes, validate_args=False)
        self._validate_args, self._like = inner._validate_args, inner._like
        self.lengths = None if inner.lengths is None else inner.lengths[::groups]

    @property
    def mean(self) -> Tensor:
        return self._joined(self.inner.mean)

    @property
    def variance(self) -> Tensor:
        return self._joined(self.inner.variance)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self._joined(self.inner.rsample(torch.Size(sample_shape)))

    def entropy(self) -> Tensor:
        return total(self.inner.entropy(), self.groups).to(self._dtype)

    def _log_prob(self, y: Tensor, mask: Tensor | None) -> Tensor:
        value = total(self.inner._log_prob(*apart(y, mask, self.groups)), self.groups)
        return value.to(torch.promote_types(self._dtype, y.dtype))

    def _posterior(self, y: Tensor, mask: Tensor) -> Posterior:
        given = self.inner.condition(fold(y, self.groups), fold(mask, self.groups))
        return SideBySide(given, self.groups, y.dtype)

    def _final_state(self, y: Tensor, mask: Tensor | None) -> SequenceState:
        """The inner state, whose batch is `[B, G]`."""
        state = self.inner._final_state(*apart(y, mask, self.groups))
        return state._map(lambda tensor: tensor.unflatten(0, (len(y), self.groups)))

    def _repeat(self, count: int) -> Self:
        other = self._resized(count)
        other.inner = self.inner._repeat(count)
        return other

    @property
    def _dtype(self) -> torch.dtype:
        return self._result_dtype

    @property
    def _coupled(self) -> bool:
        return self.inner.event_shape[1] > 1 and self.inner._coupled

    def _frame_covariance(self) -> Tensor:
        return blocks(self.inner._frame_covariance(), self.groups).to(self._dtype)

    def _joined(self, frames: Tensor) -> Tensor:
        return unfold(frames, self.groups).to(self._dtype)


def blocks(matrices: Tensor, groups: int) -> Tensor:
    """From `[B G, T, r, c]` to the block diagonal `[B, T, G r, G c]`."""
    each = matrices.unflatten(0, (len(matrices) // groups, groups)).movedim(1, -1)
    return each.diag_embed(dim1=2, dim2=4).flatten(4).flatten(2, 3)


def _joined_moments(each: ops.Filtered | ops.Smoothed, groups: int) -> tuple[Tensor, Tensor, Tensor]:
    return unfold(each.mean, groups), unfold(each.variance, groups), total(each.log_likelihood, groups)


def join_filtered(each: ops.Filtered, groups: int) -> ops.Filtered:
    """The results for coupled groups, as those of one model. Its covariance is formed when it is read."""
    joined = ops.Filtered(*_joined_moments(each, groups))
    joined._find = torch.enable_grad()(lambda: blocks(cast(Tensor, each.covariance), groups))
    return joined


class _JoinedSmoothed(Deferred, ops.Smoothed):  # type: ignore[misc]
    """Matrices over all the groups are mostly zeros, so each is formed only when it is read."""


def join_smoothed(each: ops.Smoothed, groups: int) -> ops.Smoothed:
    """The results for groups with full transitions, as those of one model."""

    def covariance() -> Tensor:
        return blocks(cast(Tensor, each.covariance), groups)

    def lagged_mean() -> Tensor:
        return unfold(each.lagged_mean.flatten(2), groups).unflatten(2, (-1, 2))

    def lagged_covariance() -> Tensor:
        joined = blocks(each.lagged_covariance.flatten(4).flatten(2, 3), groups)
        return joined.unflatten(3, (-1, 2)).unflatten(2, (-1, 2))

    return _JoinedSmoothed.of(
        _joined_moments(each, groups),
        covariance=torch.enable_grad()(covariance),
        lagged_mean=torch.enable_grad()(lagged_mean),
        lagged_covariance=torch.enable_grad()(lagged_covariance),
    )
