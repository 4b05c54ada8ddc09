"""A batch as an E-step sees it: observations, and the states behind each frame."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ldmtorch._backend.checks import has_values
from ldmtorch._backend.options import check_range, describe, is_integer
from ldmtorch.nn._layer.timing import checked_lengths, valid_frames


class Observations(NamedTuple):
    """`y` `[B, T, D]`, zero wherever `present` `[B, T, 1 or D]` is False; `masked` if a mask was given."""

    y: Tensor
    present: Tensor
    lengths: Tensor | None
    masked: bool = False

    def part(self, first: int, last: int) -> "Observations":
        """The sequences from `first` up to `last`."""
        lengths = None if self.lengths is None else self.lengths[first:last]
        return Observations(self.y[first:last], self.present[first:last], lengths, self.masked)


class Band(NamedTuple):
    """The `states` `[B T, W]` that each frame may be in, and its float64 `weights` `[B T, W]` in them."""

    states: Tensor
    weights: Tensor

    def within(self, used: Tensor) -> "Band":
        """With no weight on the frames that have nothing `used`, `[B, T, 1 or D]`."""
        return Band(self.states, self.weights * used.any(-1).reshape(-1, 1))

    def occupancy(self, num_states: int) -> Tensor:
        return self.weights.new_zeros(num_states).index_add_(0, self.states.flatten(), self.weights.flatten())


def check_frames(y: Tensor, features: int, shape: tuple[int, ...] | None = None) -> None:
    """Check that `y` is float `[*shape, features]`."""
    fits = isinstance(y, Tensor) and y.is_floating_point() and y.shape[2:] == (features,)
    if not fits or (shape is not None and y.shape[:2] != shape):
        expected = ", ".join(map(str, (*(shape or "BT"), features)))
        raise ValueError(f"y must be float [{expected}], got {describe(y)}")


def observations(
    y: Tensor, lengths: Tensor | None, mask: Tensor | None, features: int, dtype: torch.dtype
) -> Observations:
    """Check `y` and `mask` for a layer of that size and dtype, and clear whatever is padding or masked."""
    check_frames(y, features)
    lengths = checked_lengths(lengths, y)
    present = valid_frames(lengths, y)[..., None]
    if mask is not None:
        is_bool = isinstance(mask, Tensor) and mask.dtype == torch.bool
        if not is_bool or mask.shape not in (y.shape, y.shape[:2]):
            raise ValueError(
                f"mask must be bool {list(y.shape[:2])} or {list(y.shape)}, got {describe(mask)}"
            )
        present = present & (mask if mask.ndim == 3 else mask[..., None]).to(y.device)
    y = torch.where(present, y.to(torch.float64 if torch.float64 in (y.dtype, dtype) else torch.float32), 0)
    if has_values(y) and not y.sum().isfinite():
        raise ValueError("y must be finite outside the padding and the mask, got NaN or infinity")
    return Observations(y, present, lengths, mask is not None)


def checked_band(states: Tensor, used: Tensor, num_states: int) -> Tensor:
    """State ids `[B, T, W]` as `[B T, W]`, checked where `used` and 0 elsewhere."""
    if not is_integer(states) or states.ndim != 3 or states.shape[:2] != used.shape[:2]:
        raise ValueError(f"states must be long [{len(used)}, {used.shape[1]}, W], got {describe(states)}")
    states = torch.where(used, states.long(), 0)
    check_range("states", states, 0, num_states - 1)
    return states.flatten(0, 1)


def hard_band(states: Tensor, data: Observations) -> Band:
    """Each frame wholly in its own one of `states` `[B, T]`."""
    return Band(states.reshape(-1, 1), data.present.any(-1).reshape(-1, 1).double())


def soft_band(states: Tensor, occupancies: Tensor, data: Observations, num_states: int) -> Band:
    """Check candidate states and their occupancies, both `[B, T, W]` or `[B, T]`."""
    batch, frames = data.y.shape[:2]
    fits = isinstance(occupancies, Tensor) and occupancies.shape == states.shape
    if not fits or states.shape[:2] != (batch, frames):
        found = f"{describe(states)}, {describe(occupancies)}"
        raise ValueError(f"states and occupancies must be [{batch}, {frames}, W], got {found}")
    if states.ndim == 2:
        states, occupancies = states[..., None], occupancies[..., None]
    weights = torch.where(data.present.any(-1, keepdim=True), occupancies.double(), 0)
    if weights.numel() and not 0 <= weights.min() <= weights.max() < math.inf:
        raise ValueError(
            f"occupancies must be finite and not negative, got {weights.min():g} to {weights.max():g}"
        )
    return Band(checked_band(states, weights > 0, num_states), weights.flatten(0, 1))
