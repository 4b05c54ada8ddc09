"""One frame of a diagonal autoregression whose past, or the frame itself, is partly hidden.

It is a step of a Kalman filter with no noise. `Chain` gives the same results, with ten times the calls.
"""

import math

import torch
from torch import Tensor

from ldmtorch._backend.checks import widest_dtype
from ldmtorch.distributions._state import SequenceState


class OneFrame:
    """The forecast of a frame from its parameters `[B, 1, D, ...]` and a state.

    Attributes:
        mean, variance: `[B, 1, D]`, in the widest dtype.
    """

    def __init__(self, coefficients: Tensor, bias: Tensor, variance: Tensor, state: SequenceState) -> None:
        wide = widest_dtype(bias)
        self._past, taps = state.mean.to(wide), coefficients[:, 0].to(wide)
        self.mean = (taps.mT * self._past).sum(1, keepdim=True) + bias
        # A state's covariance has the oldest frame first.
        taps, order = taps.flip(-1), taps.shape[-1]
        self._covariance = (
            taps.new_zeros(*taps.shape, order) if state.covariance is None else state.covariance
        )
        self._with_past = (self._covariance * taps[..., None, :]).sum(-1)
        self.variance = (self._with_past * taps).sum(-1)[:, None] + variance

    def log_prob(self, y: Tensor, mask: Tensor | None) -> Tensor:
        """`[B]`."""
        terms = self._error(y, mask).square() / self.variance + (2 * math.pi * self.variance).log()
        return -0.5 * (terms if mask is None else terms * mask).sum((1, 2))

    def last_frames(self, y: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and covariance of the state that follows."""
        observed, variance, with_kept = mask.mT, self.variance.mT, self._with_past[..., 1:]
        gain = with_kept / variance * observed
        kept = self._past[:, :-1] + gain.flip(-1).mT * self._error(y, mask)
        among_kept = self._covariance[..., 1:, 1:] - gain[..., None] * with_kept[..., None, :]
        last_row = torch.cat([with_kept, variance], -1) * ~observed
        upper_rows = torch.cat([among_kept, last_row[..., :-1, None]], -1)
        mean = torch.cat([torch.where(mask, y, self.mean), kept], 1)
        return mean, torch.cat([upper_rows, last_row[..., None, :]], -2)

    def _error(self, y: Tensor, mask: Tensor | None) -> Tensor:
        return y - self.mean if mask is None else torch.where(mask, y - self.mean, 0.0)
