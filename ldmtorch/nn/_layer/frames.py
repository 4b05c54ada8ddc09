"""A batch as an E-step sees it: observations, and the states or features behind each frame."""

import math
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from ldmtorch._backend.options import check_range, describe, is_integer
from ldmtorch.nn._layer.timing import Timing, checked_lengths, valid_frames

if TYPE_CHECKING:
    from ldmtorch.nn._layer.base import SequenceLayer


class Observations(NamedTuple):
    """`y` `[B, T, D]`, zero wherever `present` `[B, T, 1 or D]` is False, and the lengths."""

    y: Tensor
    present: Tensor
    lengths: Tensor | None

    def part(self, first: int, last: int) -> "Observations":
        """The sequences from `first` up to `last`."""
        lengths = None if self.lengths is None else self.lengths[first:last]
        return Observations(self.y[first:last], self.present[first:last], lengths)


def observations(
    layer: "SequenceLayer", y: Tensor, lengths: Tensor | None, mask: Tensor | None
) -> Observations:
    """Check `y` and `mask`, and clear the padding and whatever is masked."""
    layer._observed(y)
    lengths = checked_lengths(lengths, y)
    present = valid_frames(lengths, y)[..., None]
    if mask is not None:
        if (
            not isinstance(mask, Tensor)
            or mask.dtype != torch.bool
            or mask.shape not in (y.shape, y.shape[:2])
        ):
            raise ValueError(
                f"mask must be bool {list(y.shape[:2])} or {list(y.shape)}, got {describe(mask)}"
            )
        present = present & (mask if mask.ndim == 3 else mask[..., None])
    dtype = torch.float64 if torch.float64 in (y.dtype, layer._reference.dtype) else torch.float32
    y = torch.where(present, y.to(dtype), 0)
    if not y.sum().isfinite():
        raise ValueError("y must be finite outside the padding and the mask, got NaN or infinity")
    return Observations(y, present, lengths)


def aligned(
    layer: "SequenceLayer",
    context: Tensor,
    y: Tensor,
    lengths: Tensor | None,
    durations: Tensor | None,
    mask: Tensor | None,
) -> tuple[Timing, Observations]:
    """Check a context that gives each frame of `y` one row."""
    layer._observed(y)
    timing = layer._timing(context, lengths, durations, y.shape[1])
    layer._observed(y, timing.shape)
    return timing, observations(layer, y, timing.lengths, mask)


def checked_band(states: Tensor, used: Tensor, num_states: int) -> Tensor:
    """State ids `[B, T, W]` as `[B T, W]`, checked where `used` and 0 elsewhere."""
    if not is_integer(states) or states.ndim != 3 or states.shape[:2] != used.shape[:2]:
        raise ValueError(f"states must be long [{len(used)}, {used.shape[1]}, W], got {describe(states)}")
    states = torch.where(used, states.long(), 0)
    check_range("states", states, 0, num_states - 1)
    return states.flatten(0, 1)


def occupied(
    layer: "SequenceLayer",
    context: Tensor,
    y: Tensor,
    lengths: Tensor | None,
    durations: Tensor | None,
    occupancies: Tensor | None,
    mask: Tensor | None,
) -> tuple[Tensor, Tensor, Observations]:
    """The states `[B T, W]` of each frame with their float64 weights, from a hard or a soft alignment."""
    num_states = layer._require_states("e_step with occupancies")
    is_soft = (
        isinstance(context, Tensor) and context.is_floating_point() and context.shape[2:] == (num_states,)
    )
    if occupancies is None and is_soft:
        occupancies, context = context, torch.arange(num_states, device=context.device).expand_as(context)
    if occupancies is None:
        timing, data = aligned(layer, context, y, lengths, durations, mask)
        return (
            timing.spread(timing.context).reshape(-1, 1),
            data.present.any(-1).reshape(-1, 1).double(),
            data,
        )
    if durations is not None:
        raise ValueError("give durations or occupancies, got both")
    data = observations(layer, y, lengths, mask)
    if (
        not isinstance(occupancies, Tensor)
        or occupancies.shape != context.shape
        or context.shape[:2] != y.shape[:2]
    ):
        expected = f"[{len(y)}, {y.shape[1]}, W]"
        raise ValueError(
            f"states and occupancies must be {expected}, got {describe(context)}, {describe(occupancies)}"
        )
    if context.ndim == 2:
        context, occupancies = context[..., None], occupancies[..., None]
    weights = torch.where(data.present.any(-1, keepdim=True), occupancies.double(), 0)
    if weights.numel() and not 0 <= weights.min() <= weights.max() < math.inf:
        raise ValueError(
            f"occupancies must be finite and not negative, got {weights.min():g} to {weights.max():g}"
        )
    return checked_band(context, weights > 0, num_states), weights.flatten(0, 1), data


def state_occupancy(states: Tensor, weights: Tensor, num_states: int) -> Tensor:
    return weights.new_zeros(num_states).index_add_(0, states.flatten(), weights.flatten())
