"""Layers whose named parameters, their heads, follow a network's features or a table of states."""

import copy
import math
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from ldmtorch._backend.checks import working_dtype
from ldmtorch._backend.options import check_choice, check_count, check_range, describe, is_integer
from ldmtorch.nn._layer.base import SequenceLayer
from ldmtorch.nn._layer.head import Head, Source
from ldmtorch.nn._layer.links import FREE_LOG_VARIANCE, Link, Positive
from ldmtorch.nn._layer.timing import Timing


class _StateCount(int):
    """An `in_features` that counts states."""


class HeadedLayer(SequenceLayer):
    """From a context, at frame or segment rate, to the parameters of each frame."""

    def __init__(
        self,
        in_features: int,
        out_features: int,
        options: dict[str, Any],
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__(in_features, out_features)
        if isinstance(in_features, _StateCount):
            self.in_features, self.num_states = None, int(in_features)
        if not 0 <= options["variance_floor"] < math.inf:
            raise ValueError(f"variance_floor must be at least 0, got {options['variance_floor']!r}")
        if not isinstance(options.get("fixed") or {}, Mapping):
            raise ValueError(f"fixed must map names of parameters to values, got {options['fixed']!r}")
        tied = options["tied"]
        self.variance_floor: float = options["variance_floor"]
        self.options = {**options, "tied": [tied] if isinstance(tied, str) else list(tied)}
        self._factory: dict[str, Any] = {"device": device, "dtype": dtype}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name, head in self._heads().items():
            head.name = name
        self._layout = self._describe()

    @classmethod
    def from_states(cls, num_states: int, out_features: int, **options: Any) -> Self:
        """A layer whose context is a state id, long `[B, T]`. It takes the constructor's options."""
        check_count("num_states", num_states)
        return cls(_StateCount(num_states), out_features, **options)

    def reset_parameters(self) -> None:
        for head in self._heads().values():
            head.reset_parameters()
        self.assign(**self._fixed)

    def extra_repr(self) -> str:
        size = {"in_features": self.in_features, "num_states": self.num_states}
        shown = {**size, "out_features": self.out_features, **self.options}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items() if value not in (None, []))

    def num_parameters(self) -> int:
        """The number of free parameters. Frozen ones count, and those in the option `fixed` do not."""
        fixed = sum(self._heads()[name].stored.numel() for name in self._fixed)
        return sum(parameter.numel() for parameter in self.parameters()) - fixed

    def values(
        self, context: Tensor | None = None, lengths: Tensor | None = None, *, durations: Tensor | None = None
    ) -> dict[str, Tensor]:
        """The model's parameters by name, in their natural units.

        With a context each is `[B, T, ...]`. Without, a state's are `[S, ...]`, tied ones have no leading
        axis, and those that follow a network are left out.
        """
        if context is not None:
            return self._frame_values(self._timing(context, lengths, durations))
        heads = self._heads().items()
        return {name: head.value(head.stored).clone() for name, head in heads if head.source != "features"}

    @torch.no_grad()
    def assign(self, **values: Tensor | float) -> Self:
        """Set parameters by name, in natural units, broadcasting. Under a network they become constants.

        A value that its parameter cannot hold raises `ValueError`, and then none is changed.
        """
        heads = self._heads()
        for name in values:
            check_choice("a parameter's name", name, list(heads))
        encoded = {name: heads[name].encoded(value) for name, value in values.items()}
        for name, numbers in encoded.items():
            heads[name].set(numbers)
        return self

    def select_states(self, index: Tensor) -> Self:
        """A new layer whose state `i` copies this one's state `index[i]`; tied parameters are copied too."""
        num_states = self._require_states("select_states")
        index = torch.as_tensor(index, device=self._reference.device)
        if not is_integer(index) or index.ndim != 1 or len(index) == 0:
            raise ValueError(f"index must be a non-empty vector of integers, got {describe(index)}")
        check_range("index", index, 0, num_states - 1)
        layer = copy.deepcopy(self)
        layer.num_states = len(index)
        layer._layout = layer._describe()
        for head in layer._heads().values():
            if not head.tied:
                head.weight = nn.Parameter(head.weight.detach()[index.long()], head.weight.requires_grad)
        return layer

    # What a subclass builds itself with.

    @property
    def _fixed(self) -> Mapping[str, Any]:
        return self.options.get("fixed") or {}

    def _source(self, name: str) -> Source:
        if name in self.options["tied"] or name in self._fixed:
            return "tied"
        return "features" if self.num_states is None else "states"

    def _head(self, name: str, start: Tensor, link: Link, *, gain: float = 0.1, spread: float = 0.0) -> Head:
        size = self.num_states or self.in_features or 0
        return Head(name, start, link, self._source(name), size, gain=gain, spread=spread, **self._factory)

    def _variance_link(self, name: str, limit: float = 16.0) -> Positive:
        # A network's squared errors over its smallest variance squared must fit in float32.
        return Positive(limit if self._source(name) == "features" else FREE_LOG_VARIANCE)

    def _finish_heads(self) -> None:
        heads = self._heads()
        for option, names in (("tied", self.options["tied"]), ("fixed", self._fixed)):
            for name in names:
                check_choice(f"each name in {option}", name, list(heads))
        self.assign(**self._fixed)
        for name in self._fixed:
            heads[name].requires_grad_(False)
        self._layout = self._describe()

    # What it runs with.

    def _heads(self) -> dict[str, Head]:
        return {name: child for name, child in self._modules.items() if isinstance(child, Head)}

    @property
    def _reference(self) -> Tensor:
        """A parameter, for its dtype and device."""
        return next(iter(self._heads().values())).stored

    def _describe(self) -> str:
        """The sizes of the layer and its heads, by which statistics and states know where they belong."""
        size = (
            f"in_features={self.in_features}" if self.num_states is None else f"num_states={self.num_states}"
        )
        heads = (f"{'tied ' * head.tied}{name} {list(head.shape)}" for name, head in self._heads().items())
        return f"{type(self).__name__}({size}, {', '.join(heads)})"

    def _require_states(self, method: str) -> int:
        if self.num_states is None:
            raise ValueError(f"{method} needs a layer made by from_states, got one with in_features")
        return self.num_states

    def _linear_map(self, context: Tensor, heads: list[Head], dtype: torch.dtype | None) -> Tensor:
        """The unconstrained numbers of `heads`, side by side: `[B, N, sum of their sizes]`."""
        weight = torch.cat([head.weight for head in heads])
        bias = torch.cat([head.bias if len(head.shape) == 1 else head.bias.flatten() for head in heads])
        if dtype is not None:
            context, weight, bias = context.to(dtype), weight.to(dtype), bias.to(dtype)
        elif context.dtype != weight.dtype and not torch.is_autocast_enabled(context.device.type):
            raise ValueError(f"context must have the layer's dtype {weight.dtype}, got {context.dtype}")
        return functional.linear(context, weight, bias).to(working_dtype(weight))

    def _row_values(self, context: Tensor, dtype: torch.dtype | None = None) -> dict[str, Tensor]:
        """The parameters that depend on the context, `[B, N, ...]`, in float32 at least."""
        heads = [head for head in self._heads().values() if not head.tied]
        if not heads:
            return {}
        if self.num_states is None:
            parts = self._linear_map(context, heads, dtype).split(
                [math.prod(head.shape) for head in heads], -1
            )
            raw = [
                part if len(head.shape) == 1 else part.unflatten(-1, head.shape)
                for head, part in zip(heads, parts, strict=True)
            ]
        else:
            dtype = dtype or working_dtype(self._reference)
            raw = [
                head.weight.index_select(0, context.flatten()).to(dtype).reshape(*context.shape, *head.shape)
                for head in heads
            ]
        return {head.name: head.link(numbers) for head, numbers in zip(heads, raw, strict=True)}

    def _tied_value(self, head: Head, dtype: torch.dtype | None = None) -> Tensor:
        return head.value(head.bias.to(dtype or working_dtype(head.bias)))

    def _frame_values(self, timing: Timing, dtype: torch.dtype | None = None) -> dict[str, Tensor]:
        """Every parameter on every frame, `[B, T, ...]`; tied ones are views with stride 0."""
        values = {name: timing.spread(rows) for name, rows in self._row_values(timing.context, dtype).items()}
        for name, head in self._heads().items():
            if head.tied:
                values[name] = self._tied_value(head, dtype).expand(*timing.shape, *head.shape)
        return values
