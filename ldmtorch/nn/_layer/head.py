"""One named parameter of a layer, and how it depends on the context."""

import math
from typing import Literal

import torch
from torch import Tensor, nn

from ldmtorch.nn._layer.links import Link

Source = Literal["features", "states", "tied"]


class Head(nn.Module):
    """`link(weight @ features + bias)`, `link(weight[state])` or, when tied, `link(bias)`.

    Args:
        start: the initial value, which also gives the shape.
        link: maps unconstrained numbers to valid values.
        source: what the value depends on.
        size: the number of features or states.
        gain: the scale of the initial weights on features, relative to `torch.nn.Linear`.
        spread: the standard deviation of the noise added to `start`.
    """

    weight: nn.Parameter
    bias: nn.Parameter

    def __init__(
        self,
        start: Tensor,
        link: Link,
        source: Source,
        size: int,
        *,
        gain: float,
        spread: float,
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        self.link, self.source, self.gain, self.spread = link, source, gain, spread
        self.shape = tuple(start.shape)
        self._start = start
        weight_shape = {"features": (start.numel(), size), "states": (size, *self.shape), "tied": None}[
            source
        ]
        for name, shape in (("weight", weight_shape), ("bias", None if source == "states" else self.shape)):
            empty = None if shape is None else nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
            self.register_parameter(name, empty)
        self.reset_parameters()

    @property
    def tied(self) -> bool:
        return self.source == "tied"

    @property
    def stored(self) -> nn.Parameter:
        """The table of states, or else the bias."""
        return self.weight if self.source == "states" else self.bias

    @property
    def frozen(self) -> bool:
        return not self.stored.requires_grad

    @torch.no_grad()
    def reset_parameters(self) -> None:
        with torch.device("cpu"):
            raw = self.link.inverse(self._start.double())
            self.stored.copy_(raw + self.spread * torch.randn(self.shape) if self.spread else raw)
        if self.source == "features":
            bound = self.gain / math.sqrt(self.weight.shape[1])
            self.weight.uniform_(-bound, bound)

    def table(self) -> Tensor:
        """The values in float64, without gradient: `[S, ...]`, or `[1, ...]` when tied."""
        raw = self.stored.detach().double()
        return self.link(raw if self.source == "states" else raw[None])

    @torch.no_grad()
    def update(self, table: Tensor, seen: Tensor) -> None:
        """Store `table` where `seen`, `[S]` or `[S, ...]`, unless frozen. Other entries keep their bits."""
        if self.frozen:
            return
        if self.source != "states":
            table, seen = table[0], seen.any(0)
        seen = seen.reshape(*seen.shape, *[1] * (table.ndim - seen.ndim))
        self.stored.copy_(torch.where(seen, self.link.inverse(table).to(self.stored.dtype), self.stored))

    def extra_repr(self) -> str:
        return f"shape={self.shape}, source={self.source!r}"
