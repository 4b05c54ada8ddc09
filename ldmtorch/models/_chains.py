"""A batch of utterances as left-to-right chains of sub-phones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ldmtorch.ops import median_alignment
from ldmtorch.speech import split_evenly


class Chains(NamedTuple):
    """`B` recordings of up to `P` phones and `T` frames, padded with zeros."""

    features: dict[str, Tensor]
    """For each stream, z-scored `[B, T, D]`."""
    voiced: Tensor
    """Bool `[B, T]`."""
    states: dict[str, Tensor]
    """For each stream, the tied state of each sub-phone, `[B, P * S]`."""
    duration_leaves: Tensor
    """`[B, P]`."""
    phone_frames: Tensor
    """`[B, P]`."""
    num_phones: Tensor
    """`[B]`."""

    @property
    def lengths(self) -> Tensor:
        """The frames in each recording, `[B]`."""
        return self.phone_frames.sum(1)

    @property
    def is_phone(self) -> Tensor:
        """Bool `[B, P]`, false in the padding."""
        return torch.arange(self.phone_frames.shape[1]) < self.num_phones[:, None]


class Occupancies(NamedTuple):
    """A posterior over the sub-phones of `Chains`: column `w` of frame `t` is sub-phone `band[:, t] + w`."""

    log_likelihood: Tensor
    """`[B]`, summed over state sequences."""
    band: Tensor
    """`[B, T]`."""
    weights: Tensor
    """`[B, T, W]`."""
    duration_moments: Tensor
    """`[B, P, S, 3]`, the expectations of 1, d and d squared, for a duration of d frames."""

    def median(self) -> Tensor:
        """The durations of the median alignment, `[B, P, S]`."""
        shape = self.duration_moments.shape[:3]
        return median_alignment(self.weights, shape[1] * shape[2], band=self.band).view(shape)


def pad(arrays: Sequence[Tensor | np.ndarray]) -> Tensor:
    """Stack arrays of different lengths, with zeros after the short ones."""
    return torch.nn.utils.rnn.pad_sequence([torch.as_tensor(array) for array in arrays], batch_first=True)


def states_in_band(states: Tensor, band: Tensor, width: int) -> Tensor:
    """From the states of a chain, `[B, N]`, those in each frame's band, `[B, T, width]`."""
    index = (band[..., None] + torch.arange(width)).clamp(max=states.shape[1] - 1)
    return states.gather(1, index.flatten(1)).view_as(index)


def regroup(durations: np.ndarray, num_states: int) -> np.ndarray:
    """Make `num_states` sub-phones of each row of `durations`, by merging neighbours or else evenly."""
    given = durations.shape[1]
    if given < num_states:
        return split_evenly(durations.sum(1), num_states)
    starts = np.rint(np.arange(num_states) * given / num_states).astype(np.int64)
    return np.add.reduceat(durations, starts, axis=1)
