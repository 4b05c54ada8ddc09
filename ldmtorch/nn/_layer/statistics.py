"""What an E-step collects."""

from dataclasses import dataclass, field
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Statistics:
    """Sums over frames, in float64, from which `m_step` re-estimates a layer. They add with `+` and `sum`.

    Attributes:
        log_likelihood: the total, in nats, under the parameters that `e_step` saw.
        occupancy: the frames in each state, `[S]`; `[1]` under a network.
        moments: the sums themselves, whose layout belongs to the layer.
        layout: describes the layer, so that statistics cannot be mixed up.
    """

    log_likelihood: Tensor
    occupancy: Tensor = field(repr=False)
    moments: dict[str, Tensor] = field(repr=False)
    layout: str

    @property
    def frames(self) -> Tensor:
        """The number of frames."""
        return self.occupancy.sum()

    def _tensors(self) -> list[Tensor]:
        return [self.log_likelihood, self.occupancy, *self.moments.values()]

    def _with(self, tensors: list[Tensor]) -> "Statistics":
        return Statistics(
            tensors[0], tensors[1], dict(zip(self.moments, tensors[2:], strict=True)), self.layout
        )

    def __add__(self, other: Any) -> "Statistics":
        if isinstance(other, int) and other == 0:
            return self
        if not isinstance(other, Statistics):
            return NotImplemented
        if other.layout != self.layout:
            raise ValueError(f"cannot add the statistics of {other.layout} to those of {self.layout}")
        return self._with([a + b for a, b in zip(self._tensors(), other._tensors(), strict=True)])

    __radd__ = __add__

    def to(self, device: torch.device | str) -> "Statistics":
        """The same statistics on another device."""
        return self._with([tensor.to(device) for tensor in self._tensors()])

    def all_reduce(self, group: Any = None) -> "Statistics":
        """Add up the statistics of all processes, in place, and return them. Alone, it does nothing."""
        if distributed.is_available() and distributed.is_initialized():
            for tensor in self._tensors():
                total = tensor.contiguous()
                distributed.all_reduce(total, group=group)
                tensor.copy_(total)
        return self
