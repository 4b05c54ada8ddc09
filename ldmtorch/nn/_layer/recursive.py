"""Layers whose mean is a causal linear recursion, and which can therefore stream."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ldmtorch import ops
from ldmtorch.nn._layer.base import SequenceLayer
from ldmtorch.nn._layer.timing import Timing

Chunk = Tensor | tuple[Tensor, Tensor]


@dataclass
class Carry:
    """All that one chunk of a stream leaves to the next."""

    history: Tensor | None = None  # [B, K, n], most recent first
    growth: Tensor | None = None
    frames: Tensor | int = 0  # [B, 1, 1]: how many have gone by
    age: Tensor | None = None  # [B]: of the last frame in its segment, up to 2; -1 before any frame
    state: Tensor | None = None  # [B]: the last frame's state id


def last_frames(before: Tensor, values: Tensor, lengths: Tensor | None) -> Tensor:
    """The `K` latest of `before` `[B, K, ...]` and then `values` `[B, T, ...]`, most recent first."""
    batch, count = before.shape[:2]
    ends = torch.full((batch,), values.shape[1], device=values.device) if lengths is None else lengths
    index = ends[:, None] + torch.arange(count - 1, -1, -1, device=values.device)
    return torch.cat([before.flip(1), values], 1)[torch.arange(batch, device=values.device)[:, None], index]


def leak(coefficients: Tensor) -> Tensor:
    """`1 - sum(coefficients)`: a bias of `leak * level` makes the recursion settle at `level`."""
    remainder = torch.ones((), dtype=coefficients.dtype, device=coefficients.device)
    for tap in coefficients.unbind(-1):
        remainder = remainder - tap  # in this order the sum is exact for poles near 1
    return remainder


class RecursiveLayer(SequenceLayer):
    """The part of the AR-HMM and the LDMs that runs the recursion chunk by chunk."""

    def _limited(self, coefficients: Tensor, lengths: Tensor | None, carry: Carry | None) -> Tensor:
        if not self.options["limit_growth"] or coefficients.shape[-1] == 0:
            return coefficients
        form: Any = {3: "critically_damped", 4: "diagonal", 5: "full"}[coefficients.ndim]
        before = None if carry is None else carry.growth
        coefficients, _, growth = ops.limit_growth(coefficients, lengths, transition=form, state=before)
        if carry is not None:
            carry.growth = growth
        return coefficients

    def _advance(self, coefficients: Tensor, bias: Tensor, lengths: Tensor | None, carry: Carry) -> Tensor:
        """Run the recursion over a chunk, from where the last one ended. It also takes poles and targets."""
        if coefficients.shape[-1] == 0:
            return bias
        is_damped = coefficients.ndim == 3
        if carry.history is None:
            carry.history = bias.new_zeros(
                len(bias), 2 if is_damped else coefficients.shape[-1], bias.shape[-1]
            )
        if is_damped:
            path = ops.damped_recursion(coefficients, bias, lengths, initial=carry.history)
        else:
            full = coefficients.ndim == 5
            path = ops.linear_recursion(coefficients, bias, lengths, initial=carry.history, full=full)
        carry.history = last_frames(carry.history, path, lengths)
        return path

    @torch.no_grad()
    def _stream(self, chunks: Iterable[Chunk], mean: Callable[[Timing, Carry], Tensor]) -> Iterator[Tensor]:
        carry, batch = Carry(), None
        for chunk in chunks:
            context, durations = (chunk, None) if isinstance(chunk, Tensor) else chunk
            timing = self._timing(context, None, durations)
            if batch not in (None, len(context)):
                raise ValueError(f"chunks must keep the batch size {batch}, got {len(context)}")
            batch = len(context)
            if timing.shape[1] == 0:
                yield self._reference.new_zeros(batch, 0, self.out_features)
            else:
                yield torch.where(timing.valid[..., None], mean(timing, carry), 0)
