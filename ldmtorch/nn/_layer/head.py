"""One named parameter of a layer, and how it depends on the context."""

import math
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional

from ldmtorch._backend.checks import working_dtype
from ldmtorch._backend.torch_private import has_hooks
from ldmtorch.nn._layer.links import Contractions, Link, Reflections, Squashing

Source = Literal["features", "states", "tied"]

_PRESSED = 3.5  # a reflection coefficient of 0.998
_STEEPEST = 10.0  # from larger numbers, a contraction takes an optimiser thousands of steps to leave


class Encoded(NamedTuple):
    """A value as a head stores it."""

    link: Link
    raw: Tensor
    correction: Tensor | None = None


def linear_map(context: Tensor, weight: Tensor, bias: Tensor, dtype: torch.dtype | None) -> Tensor:
    """In `dtype`, or else in the weight's or that of autocast. The result is in float32 at least."""
    if dtype is not None:
        context, weight, bias = context.to(dtype), weight.to(dtype), bias.to(dtype)
    elif context.dtype != weight.dtype and not torch.is_autocast_enabled(context.device.type):
        raise ValueError(f"context must have the layer's dtype {weight.dtype}, got {context.dtype}")
    raw = functional.linear(context, weight, bias)
    return raw if raw.dtype.itemsize >= 4 else raw.float()


class Head(nn.Module):
    """`link(weight @ features + bias)`, `link(weight[state])` or, when tied, `link(bias)`.

    A tied matrix filter has a `correction` too, added to the link's output. It is 0 unless `assign` or
    `m_step` has chosen a filter that the link cannot give, or could hardly move on from.

    `state_dict` has the key `folded` if, and only if, the link is in that form.

    Args:
        name: the parameter's name in its layer.
        start: the initial value, which also gives the shape.
        link: maps unconstrained numbers to valid values.
        source: what the value depends on.
        size: the number of features or states.
        gain: the scale of the initial weights on features, relative to `torch.nn.Linear`.
        spread: the standard deviation of the noise added to `start`.
    """

    weight: nn.Parameter
    bias: nn.Parameter
    correction: Tensor

    def __init__(
        self,
        name: str,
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
        self.name = name
        self.link, self.source, self.gain, self.spread = link, source, gain, spread
        self.shape = tuple(start.shape)
        self._start = start
        weights = {"features": (start.numel(), size), "states": (size, *self.shape), "tied": None}
        for part, shape in (
            ("weight", weights[source]),
            ("bias", None if source == "states" else self.shape),
        ):
            empty = None if shape is None else nn.Parameter(torch.empty(shape, device=device, dtype=dtype))
            self.register_parameter(part, empty)
        self._add_correction()
        self.reset_parameters()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._add_correction()

    def _add_correction(self) -> None:
        if self.tied and isinstance(self.link, Contractions) and not self._is_corrected:
            self.register_buffer("correction", torch.zeros_like(self.bias))

    def _save_to_state_dict(self, destination: dict[str, Any], prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.link.folded:
            destination[f"{prefix}folded"] = torch.ones((), device="cpu")

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if isinstance(self.link, Squashing) and any(key.startswith(prefix) for key in state_dict):
            self.link = self.link.in_form(state_dict.pop(f"{prefix}folded", None) is not None)
        if self._is_corrected and f"{prefix}bias" in state_dict:
            state_dict.setdefault(f"{prefix}correction", torch.zeros_like(state_dict[f"{prefix}bias"]))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    @property
    def _is_corrected(self) -> bool:
        return "correction" in self._buffers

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
        self.require_own("reset_parameters")
        with torch.device("cpu"):
            link = self.link.for_value(self._start.double())
            raw = link.inverse(self._start.double())
            raw = raw + self.spread * torch.randn(self.shape) if self.spread else raw
        self.set(Encoded(link, raw))
        if self.source == "features":
            bound = self.gain / math.sqrt(self.weight.shape[1])
            self.weight.uniform_(-bound, bound)

    def forward(self, context: Tensor | None = None, dtype: torch.dtype | None = None) -> Tensor:
        """The value for each row of context, `[B, N, ...]`, or the one tied value. It is float32 at least."""
        if context is None or self.tied:
            bias = self.bias
            return self.value(bias.to(dtype or working_dtype(bias)))
        if self.source == "features":
            raw = linear_map(context, self.weight, self.bias.flatten(), dtype)
            return self.link(raw.unflatten(-1, self.shape))
        raw = self.weight.index_select(0, context.flatten())
        return self.link(raw.to(dtype or working_dtype(raw)).reshape(*context.shape, *self.shape))

    def require_own(self, method: str) -> None:
        """Refuse to write to a weight or a bias that is worked out from other tensors."""
        for part in ("weight", "bias"):
            if part not in self._parameters:
                raise ValueError(
                    f"{method} cannot set {self.name}.{part}, which is pruned, normalised or parametrized: "
                    "remove that first"
                )

    def require_table(self, method: str, updates: bool) -> None:
        """Refuse a method of EM that would pass over what has been attached to this module."""
        if has_hooks(self):
            raise ValueError(
                f"{method} cannot run the hooks on {self.name}, such as those of prune and spectral_norm: "
                "remove them, or train by gradient"
            )
        if updates and any(parameter.requires_grad for parameter in self.parameters()):
            self.require_own(method)

    def value(self, raw: Tensor) -> Tensor:
        """The value that unconstrained numbers stand for."""
        return self.link(raw) + self.correction if self._is_corrected else self.link(raw)

    def table(self) -> Tensor:
        """The values in float64, without gradient: `[S, ...]`, or `[1, ...]` when tied."""
        raw = self.stored.detach().double()
        return self.value(raw if self.source == "states" else raw[None])

    def encoded(self, value: Tensor | float) -> Encoded:
        """What to `set` for a user's `value`. It is worked out on the CPU, which always has float64."""
        self.require_own("assign")
        try:
            value = torch.as_tensor(
                value, dtype=None if isinstance(value, Tensor) else torch.float64, device="cpu"
            )
        except (TypeError, ValueError):
            raise ValueError(f"{self.name} must be a number or a tensor, got {value!r}") from None
        try:
            value = value.double().expand(self.stored.shape)
        except RuntimeError:
            shape = list(self.stored.shape)
            raise ValueError(f"{self.name} must broadcast to {shape}, got {list(value.shape)}") from None
        numbers = self._encode(value)
        found = numbers.link(numbers.raw) if numbers.correction is None else numbers.correction
        slack = 1e-5 * (value.abs() + value.abs().mean()) + 1e-9 * (value == 0)
        if not (((found - value).abs() <= slack) & found.to(self.stored.dtype).isfinite()).all():
            raise ValueError(self._refusal(value, "got"))
        return numbers

    def set(self, numbers: Encoded) -> None:
        """Hold `numbers`, whatever the features are."""
        self.link = numbers.link
        self.stored.copy_(numbers.raw.to(self.stored.dtype))
        if self.source == "features":
            self.weight.zero_()
        if self._is_corrected:
            correction = torch.zeros_like(numbers.raw) if numbers.correction is None else numbers.correction
            self.correction.copy_(correction.to(self.stored.dtype))

    @torch.no_grad()
    def update(self, table: Tensor, seen: Tensor) -> None:
        """Store `table` where `seen`, `[S]` or `[S, ...]`, unless frozen. Other entries keep their bits."""
        if self.frozen:
            return
        if self.source != "states":
            table, seen = table[0], seen.any(0)
        seen = seen.reshape(*seen.shape, *[1] * (table.ndim - seen.ndim))
        if self._is_corrected:
            if seen.any():
                self.set(self._encode(torch.where(seen, table, self.table()[0])))
            return
        raw = self.link.inverse(table).to(self.stored.dtype)
        if (refused := seen & ~raw.isfinite()).any():
            raise ValueError(f"{self._refusal(table[refused], 'but EM found')}. Standardise the data")
        self.stored.copy_(torch.where(seen, raw, self.stored))

    @torch.no_grad()
    def widen(self) -> None:
        """If EM has come near the end of a filter's reflections, fold the link, so that it can go on."""
        if (
            not isinstance(self.link, Reflections)
            or self.link.folded
            or self.frozen
            or self.source == "features"
        ):
            return
        if self.shape[-1] > 1 and (self.stored[..., :-1].abs() > _PRESSED).any():
            link = self.link.in_form(True)
            self.set(Encoded(link, link.inverse(self.link(self.stored.cpu().double()))))

    def _encode(self, value: Tensor) -> Encoded:
        link = self.link.for_value(value)
        raw = link.inverse(value)
        if self._is_corrected and not (raw.abs() <= _STEEPEST).all():
            return Encoded(link, torch.zeros_like(value), value)
        return Encoded(link, raw)

    def _refusal(self, value: Tensor, verb: str) -> str:
        domain = "finite" if self._is_corrected else self.link.domain
        where = " while it follows a network and is not tied" if self.source == "features" else ""
        low, high = value.min(), value.max()
        found = f"{low:g}" if low == high else f"values from {low:g} to {high:g}"
        return f"{self.name} must be {domain}{where}, {verb} {found}"

    def extra_repr(self) -> str:
        return f"shape={self.shape}, source={self.source!r}"
