"""What an E-step collects."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
import torch.distributed as distributed
from torch import Tensor

from ldmtorch.nn._layer.origins import common_origin, moved

_OVER_ALL_STATES = ("totals", "curvature")


@dataclass(frozen=True, eq=False)
class Statistics:
    """Sums over frames, in float64, from which `m_step` re-estimates a layer. They add with `+` and `sum`.

    Attributes:
        log_likelihood: the total, in nats, under the parameters that `e_step` saw.
        occupancy: the frames in each state, `[S]`; `[1]` under a network.
        moments: the sums themselves, whose layout belongs to the layer.
        layout: describes the layer, so that statistics cannot be mixed up.
        origins: what was subtracted from data far from zero before they were summed.
    """

    log_likelihood: Tensor
    occupancy: Tensor = field(repr=False)
    moments: dict[str, Tensor] = field(repr=False)
    layout: str
    origins: dict[str, Tensor] | None = field(default=None, repr=False)

    @property
    def frames(self) -> Tensor:
        """The number of frames."""
        return self.occupancy.sum()

    def __add__(self, other: Any) -> "Statistics":
        if isinstance(other, int) and other == 0:
            return self
        if not isinstance(other, Statistics):
            return NotImplemented
        if other.layout != self.layout:
            raise ValueError(f"cannot add the statistics of {other.layout} to those of {self.layout}")
        own, others = self.origins or {}, other.origins or {}
        origins = (
            own | others | {name: common_origin(own[name], others[name]) for name in own if name in others}
        )
        first, second = moved(self.moments, own, origins), moved(other.moments, others, origins)
        moments = {name: first[name] + second[name] for name in first if name in second}
        log_likelihood = self.log_likelihood + other.log_likelihood
        return Statistics(log_likelihood, self.occupancy + other.occupancy, moments, self.layout, origins)

    __radd__ = __add__

    def to(self, device: torch.device | str) -> "Statistics":
        """The same statistics on another device."""
        moments, origins = (
            {name: tensor.to(device) for name, tensor in tensors.items()}
            for tensors in (self.moments, self.origins or {})
        )
        return Statistics(
            self.log_likelihood.to(device), self.occupancy.to(device), moments, self.layout, origins
        )

    def all_reduce(self, group: Any = None) -> "Statistics":
        """Add up the statistics of all processes, in place, and return them. Alone, it does nothing."""
        if not (distributed.is_available() and distributed.is_initialized()):
            return self
        own, origins = self.origins or {}, {}
        for name in sorted(own):
            extremes = torch.stack([own[name], -own[name]])
            distributed.all_reduce(extremes, distributed.ReduceOp.MAX, group)
            origins[name] = common_origin(extremes[0], -extremes[1])
        self.moments.update(moved(self.moments, own, origins))
        own.update(origins)
        moments = [self.moments[name] for name in sorted(self.moments)]
        for tensor in (self.log_likelihood, self.occupancy, *moments):
            total = tensor.contiguous()
            distributed.all_reduce(total, group=group)
            tensor.copy_(total)
        return self


def pooled(stats: Statistics) -> Statistics:
    """The statistics if every state had seen the frames of all."""
    moments = {
        name: sums if name in _OVER_ALL_STATES else sums.sum(0).expand_as(sums)
        for name, sums in stats.moments.items()
    }
    return replace(stats, moments=moments)
