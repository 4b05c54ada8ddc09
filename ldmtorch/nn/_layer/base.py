"""What the four layers share: from a context, at frame or segment rate, to parameters for each frame."""

import copy
import math
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional

from ldmtorch._backend.checks import frame_mask, has_values, no_autocast
from ldmtorch._backend.options import check_choice, check_count, check_range, describe, is_integer
from ldmtorch.nn._layer.head import Head, Source
from ldmtorch.nn._layer.links import Link, Positive
from ldmtorch.nn._layer.statistics import Statistics
from ldmtorch.nn._layer.timing import Timing, checked_lengths, segment_rows


class _StateCount(int):
    """An `in_features` that counts states."""


def _is_tame(context: Tensor) -> bool:
    """Whether features are known to be finite and moderate. Looking is much cheaper than clearing padding."""
    if context.device.type != "cpu" or not context.is_floating_point() or not has_values(context):
        return False
    return bool(torch.linalg.vector_norm(context.detach()) < 1e9)


class SequenceLayer(nn.Module):
    """A layer whose named parameters, its heads, follow a network's features or a table of states."""

    def __init__(
        self,
        in_features: int,
        out_features: int,
        options: dict[str, Any],
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__()
        has_states = isinstance(in_features, _StateCount)
        check_count("in_features", in_features)
        check_count("out_features", out_features)
        if not 0 <= options["variance_floor"] < math.inf:
            raise ValueError(f"variance_floor must be at least 0, got {options['variance_floor']!r}")
        tied = options["tied"]
        self.in_features = None if has_states else int(in_features)
        self.num_states = int(in_features) if has_states else None
        self.out_features = int(out_features)
        self.variance_floor: float = options["variance_floor"]
        self.options = {**options, "tied": [tied] if isinstance(tied, str) else list(tied)}
        self._factory: dict[str, Any] = {"device": device, "dtype": dtype}

    @classmethod
    def from_states(cls, num_states: int, out_features: int, **options: Any) -> Self:
        """A layer whose context is a state id, long `[B, T]`. It takes the constructor's options."""
        check_count("num_states", num_states)
        return cls(_StateCount(num_states), out_features, **options)

    def _head(self, name: str, start: Tensor, link: Link, *, gain: float = 0.1, spread: float = 0.0) -> Head:
        source: Source = "features" if self.num_states is None else "states"
        source = "tied" if name in self.options["tied"] else source
        size = self.num_states or self.in_features or 0
        return Head(start, link, source, size, gain=gain, spread=spread, **self._factory)

    def _variance_link(self, name: str, limit: float = 16.0) -> Positive:
        # A network's squared errors over its smallest variance squared must fit in float32.
        return Positive(limit if self.num_states is None and name not in self.options["tied"] else 40.0)

    def _check_tied(self) -> None:
        for name in self.options["tied"]:
            check_choice("each name in tied", name, list(self._heads()))

    def _heads(self) -> dict[str, Head]:
        return {name: child for name, child in self._modules.items() if isinstance(child, Head)}

    @property
    def _reference(self) -> Tensor:
        """A parameter, for its dtype and device."""
        return next(iter(self._heads().values())).stored

    def reset_parameters(self) -> None:
        for head in self._heads().values():
            head.reset_parameters()

    def extra_repr(self) -> str:
        size = {"in_features": self.in_features, "num_states": self.num_states}
        shown = {**size, "out_features": self.out_features, **self.options}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items() if value not in (None, []))

    def num_parameters(self) -> int:
        """The number of free parameters, frozen ones included."""
        return sum(parameter.numel() for parameter in self.parameters())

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
        return {name: head.link(head.stored).clone() for name, head in heads if head.source != "features"}

    @torch.no_grad()
    def assign(self, **values: Tensor | float) -> Self:
        """Set parameters by name, in natural units, broadcasting. Under a network they become constants."""
        heads = self._heads()
        for name, value in values.items():
            check_choice("a parameter's name", name, list(heads))
            head = heads[name]
            value = torch.as_tensor(value, dtype=torch.float64, device=head.stored.device)
            try:
                value = value.expand(head.stored.shape)
            except RuntimeError:
                shape = list(head.stored.shape)
                raise ValueError(f"{name} must broadcast to {shape}, got {list(value.shape)}") from None
            raw = head.link.inverse(value)
            if not raw.isfinite().all():
                raise ValueError(
                    f"{name} must be finite and valid (variances positive, dynamics stable), "
                    f"got values from {value.min():g} to {value.max():g}"
                )
            head.stored.copy_(raw)
            if head.source == "features":
                head.weight.zero_()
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
        for head in layer._heads().values():
            if not head.tied:
                head.weight = nn.Parameter(head.weight.detach()[index.long()], head.weight.requires_grad)
        return layer

    @property
    def _layout(self) -> str:
        size = (
            f"in_features={self.in_features}" if self.num_states is None else f"num_states={self.num_states}"
        )
        heads = (f"{'tied ' * head.tied}{name} {list(head.shape)}" for name, head in self._heads().items())
        return f"{type(self).__name__}({size}, {', '.join(heads)})"

    def e_step(
        self, context: Tensor, y: Tensor, lengths: Tensor | None = None, *, durations: Tensor | None = None
    ) -> Statistics:
        """The statistics of a batch, which add up over batches and go to `m_step`."""
        raise NotImplementedError

    def empty_statistics(self) -> Statistics:
        """The statistics of no frames, for a process that has no data."""
        y = self._reference.new_zeros(1, 1, self.out_features)
        none = torch.zeros(1, 1, dtype=torch.long, device=y.device)
        context = none if self.in_features is None else y.new_zeros(1, 1, self.in_features)
        return self.e_step(context, y, durations=none)

    @torch.no_grad()
    def m_step(self, stats: Statistics) -> None:
        """Re-estimate, in closed form, so that the likelihood does not fall.

        Parameters with `requires_grad=False` and states with no frames stay as they are. Under a network it
        updates the heads that give means, the common factor of those that give variances, and tied heads.
        """
        stats = self._checked(stats)
        if stats.frames > 0:
            self._maximize(stats)

    def _checked(self, stats: Statistics) -> Statistics:
        if not isinstance(stats, Statistics) or stats.layout != self._layout:
            found = stats.layout if isinstance(stats, Statistics) else describe(stats)
            raise ValueError(f"stats must come from e_step of {self._layout}, got {found}")
        return stats.to(self._reference.device)

    def _maximize(self, stats: Statistics) -> None:
        raise NotImplementedError

    def _require_states(self, method: str) -> int:
        if self.num_states is None:
            raise ValueError(f"{method} needs a layer made by from_states, got one with in_features")
        return self.num_states

    def _timing(
        self, context: Tensor, lengths: Tensor | None, durations: Tensor | None, num_frames: int | None = None
    ) -> Timing:
        """Check a context, and find the row for each frame."""
        if self.num_states is not None:
            if not is_integer(context) or context.ndim != 2:
                raise ValueError(f"context must be state ids, long [B, T], got {describe(context)}")
        elif not (
            isinstance(context, Tensor)
            and context.is_floating_point()
            and context.shape[2:] == (self.in_features,)
        ):
            raise ValueError(f"context must be float [B, T, {self.in_features}], got {describe(context)}")
        batch, size = context.shape[:2]
        if durations is None:
            lengths, rows = checked_lengths(lengths, context), None
            used = None if lengths is None else frame_mask(lengths, size)
        else:
            durations = torch.as_tensor(durations, device=context.device)
            if not is_integer(durations) or durations.shape != (batch, size) or size == 0:
                raise ValueError(f"durations must be long [{batch}, {size}], got {describe(durations)}")
            durations = durations.long()
            lengths, rows = segment_rows(durations, lengths, num_frames)
            used = durations > 0
        if used is not None and not _is_tame(context):
            context = torch.where(used if context.ndim == 2 else used[..., None], context, 0)
        if self.num_states is not None:
            check_range("the state ids in context", context, 0, self.num_states - 1)
            context = context.long()
        return Timing(context, lengths, rows, durations)

    def _row_values(self, context: Tensor, dtype: torch.dtype | None = None) -> dict[str, Tensor]:
        """The parameters that depend on the context, `[B, N, ...]`, in float32 at least."""
        heads = {name: head for name, head in self._heads().items() if not head.tied}
        if not heads:
            return {}
        if self.num_states is not None:
            raw = [head.weight.index_select(0, context.flatten()) for head in heads.values()]
        else:
            weight = torch.cat([head.weight for head in heads.values()])
            bias = torch.cat([head.bias.flatten() for head in heads.values()])
            if dtype is not None:
                context, weight, bias = context.to(dtype), weight.to(dtype), bias.to(dtype)
            elif context.dtype != weight.dtype and not torch.is_autocast_enabled(context.device.type):
                raise ValueError(f"context must have the layer's dtype {weight.dtype}, got {context.dtype}")
            sizes = [head.bias.numel() for head in heads.values()]
            raw = list(functional.linear(context, weight, bias).split(sizes, -1))
        dtype = dtype or torch.promote_types(self._reference.dtype, torch.float32)
        with no_autocast(context):
            return {
                name: head.link(value.to(dtype).reshape(*context.shape[:2], *head.shape))
                for (name, head), value in zip(heads.items(), raw, strict=True)
            }

    def _tied_value(self, head: Head, dtype: torch.dtype | None = None) -> Tensor:
        with no_autocast(head.bias):
            return head.link(head.bias.to(dtype or torch.promote_types(head.bias.dtype, torch.float32)))

    def _frame_values(self, timing: Timing, dtype: torch.dtype | None = None) -> dict[str, Tensor]:
        """Every parameter on every frame, `[B, T, ...]`; tied ones are views with stride 0."""
        values = {name: timing.spread(rows) for name, rows in self._row_values(timing.context, dtype).items()}
        for name, head in self._heads().items():
            if head.tied:
                values[name] = self._tied_value(head, dtype).expand(*timing.shape, *head.shape)
        return values

    def _observed(self, y: Tensor, shape: tuple[int, ...] | None = None) -> None:
        """Check that `y` is float `[*shape, D]`."""
        fits = isinstance(y, Tensor) and y.is_floating_point() and y.shape[2:] == (self.out_features,)
        if not fits or (shape is not None and y.shape[:2] != shape):
            expected = ", ".join(map(str, (*(shape or "BT"), self.out_features)))
            raise ValueError(f"y must be float [{expected}], got {describe(y)}")
