"""Independent groups of features, run as so many more sequences."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import torch
from torch import Tensor

from ldmtorch import ops
from ldmtorch.distributions._base import Posterior, SequenceDistribution
from ldmtorch.distributions._observations import has_batch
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
        return _blocks(self.inner._frame_covariance(), self.groups).to(self._dtype)

    def _joined(self, frames: Tensor) -> Tensor:
        return unfold(frames, self.groups).to(self._dtype)


def _blocks(matrices: Tensor, groups: int) -> Tensor:
    """From `[B G, T, r, c]` to the block diagonal `[B, T, G r, G c]`."""
    blocks = matrices.unflatten(0, (len(matrices) // groups, groups)).movedim(1, -1)
    return blocks.diag_embed(dim1=2, dim2=4).flatten(4).flatten(2, 3)


def as_one_model(model: ops.StateSpace, groups: int) -> ops.StateSpace:
    """The groups of a full model of first order, as the blocks of one."""
    if groups == 1:
        return model
    batch, frames, _ = model.shape

    def framed(value: Tensor) -> Tensor:
        return value if has_batch(value) else value.expand(batch, frames, *value.shape)

    vectors, matrices = ("bias", "offset", "noise_variance"), ("loading", "state_covariance")
    parts = {name: unfold(framed(getattr(model, name)), groups) for name in (*vectors, "initial_mean")}
    parts |= {name: _blocks(framed(getattr(model, name)), groups) for name in matrices}
    start = model.initial_variance if model.initial_covariance is None else model.initial_covariance
    assert start is not None
    return replace(
        model,
        coefficients=_blocks(model.coefficients[..., 0], groups)[..., None],
        initial_variance=None,
        initial_covariance=_blocks(start[:, None], groups)[:, 0],
        lengths=None if model.lengths is None else model.lengths[::groups],
        **parts,  # type: ignore[arg-type]
    )
