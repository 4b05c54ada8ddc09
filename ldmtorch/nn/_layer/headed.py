"""Layers whose named parameters, their heads, follow a network's features or a table of states."""

import copy
import math
from collections.abc import Collection, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from ldmtorch._backend.options import check_choice, check_count, check_range, describe, is_integer
from ldmtorch._backend.torch_private import has_hooks
from ldmtorch.nn._layer.base import SequenceLayer
from ldmtorch.nn._layer.estimated import Estimator, em_method
from ldmtorch.nn._layer.frames import Observations, check_frames, observations
from ldmtorch.nn._layer.head import Head, Source, linear_map
from ldmtorch.nn._layer.links import FREE_LOG_VARIANCE, Link, Positive
from ldmtorch.nn._layer.statistics import Statistics
from ldmtorch.nn._layer.timing import Timing


class HeadedLayer(SequenceLayer):
    """From a context, at frame or segment rate, to the parameters of each frame.

    A layer that EM can train has an estimator, to which the methods of EM hand their checked arguments.
    """

    _estimator_type: type[Estimator] | None = None
    _has_start_level = False  # the buffer `start_level`: its recursion before the first frame, or None for 0

    def __init__(
        self,
        in_features: int,
        out_features: int,
        options: dict[str, Any],
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        super().__init__(in_features, out_features)
        if self.num_states is not None:
            self.in_features = None
        self.variance_floor: float = options.get("variance_floor", 0.0)
        if not 0 <= self.variance_floor < math.inf:
            raise ValueError(f"variance_floor must be at least 0, got {self.variance_floor!r}")
        if not isinstance(options.get("fixed") or {}, Mapping):
            raise ValueError(f"fixed must map names of parameters to values, got {options['fixed']!r}")
        tied = options["tied"]
        self.options = {**options, "tied": [tied] if isinstance(tied, str) else list(tied)}
        self._factory: dict[str, Any] = {"device": device, "dtype": dtype}
        self._clear_start_level()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for name, head in self._heads().items():
            head.name = name
        self._layout = self._describe()
        if "start_level" not in self._buffers:
            self._clear_start_level()

    def _clear_start_level(self) -> None:
        if self._has_start_level:
            self.register_buffer("start_level", None)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if self._has_start_level and f"{prefix}start_level" in state_dict:
            self.register_buffer(
                "start_level", self._reference.new_empty(state_dict[f"{prefix}start_level"].shape)
            )
        elif all(any(key.startswith(f"{prefix}{name}.") for key in state_dict) for name in self._heads()):
            self._clear_start_level()
        super()._load_from_state_dict(state_dict, prefix, *rest)

    @classmethod
    def from_states(cls, num_states: int, out_features: int, **options: Any) -> Self:
        """A layer whose context is a state id, long `[B, T]`. It takes the constructor's options."""
        check_count("num_states", num_states)
        layer = cls.__new__(cls)
        layer.num_states = int(num_states)  # The constructor then makes tables, and no linear maps.
        cls.__init__(layer, num_states, out_features, **options)
        return layer

    def reset_parameters(self) -> None:
        for head in self._heads().values():
            head.reset_parameters()
        self._clear_start_level()
        self.assign(**self._fixed)

    def extra_repr(self) -> str:
        size = {"in_features": self.in_features, "num_states": self.num_states}
        shown = {**size, "out_features": self.out_features, **self.options}
        return ", ".join(f"{name}={value!r}" for name, value in shown.items() if value not in (None, []))

    def num_parameters(self) -> int:
        """The number of free parameters. Frozen ones count, and those in the option `fixed` do not."""
        fixed = sum(math.prod(self._heads()[name].shape) for name in self._fixed)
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
        like = self._reference
        states = None if self.num_states is None else torch.arange(self.num_states, device=like.device)
        heads = self._heads().items()
        return {name: head(states, like.dtype).clone() for name, head in heads if head.source != "features"}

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
        for head in self._heads().values():
            head.require_own("select_states")
        layer = copy.deepcopy(self)
        layer.num_states = len(index)
        layer._layout = layer._describe()
        for head in layer._heads().values():
            if not head.tied:
                head.weight = nn.Parameter(head.weight.detach()[index.long()], head.weight.requires_grad)
        return layer

    @em_method()
    def e_step(
        self,
        context: Tensor,
        y: Tensor,
        lengths: Tensor | None = None,
        *,
        durations: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> Statistics:
        """The statistics of a batch, which add up over batches and go to `m_step`.

        An LDM whose states restart finds the gains once for each state in the batch: large batches pay.

        Args:
            context, lengths, durations: as in `forward`.
            y: `[B, T, D]`.
            mask: bool `[B, T]` or `[B, T, D]`. Where it is False, `y` is marginalised.
        """
        return self._estimator().statistics(*self._aligned(context, y, lengths, durations, mask))

    def empty_statistics(self) -> Statistics:
        """The statistics of no frames, for a process that has no data."""
        y = self._reference.new_zeros(1, 1, self.out_features)
        none = torch.zeros(1, 1, dtype=torch.long, device=y.device)
        context = none if self.in_features is None else y.new_zeros(1, 1, self.in_features)
        return self.e_step(context, y, durations=none)

    @em_method(updates=True)
    def m_step(self, stats: Statistics, *, prior_frames: float = 0.0, keep_rare: bool = False) -> None:
        """Re-estimate, in closed form, so that the likelihood does not fall.

        Parameters with `requires_grad=False`, states with no frames and `gradient_only_parameters()` stay as
        they are. An estimate that the layer cannot hold raises `ValueError`, and then nothing changes.

        Args:
            stats: from `e_step`.
            prior_frames: estimate as if each state had also seen this many frames drawn from the layer as it
                is. Under a network, that is a ridge regression towards the present weights.
            keep_rare: also leave what a state's frames are too few to tell. An AR-HMM needs two for each
                parameter of a feature. A `CriticallyDampedLDM` leaves the recursion of a channel whose target
                would lie far from the frames, as it may when the state's segments are all short.
        """
        if not 0 <= prior_frames < math.inf:
            raise ValueError(f"prior_frames must be at least 0, got {prior_frames!r}")
        self._estimator().m_step(stats, prior_frames, keep_rare)

    @em_method(updates=True)
    def initialize(
        self,
        context: Tensor,
        y: Tensor,
        lengths: Tensor | None = None,
        *,
        durations: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> None:
        """Start EM from one batch. States with no frames get the values that fit all the frames together.

        An LDM takes its hidden states to be `y` itself, or its principal components, with straight lines
        across any gaps. The arguments are those of `e_step`.
        """
        self._estimator().initialize(*self._aligned(context, y, lengths, durations, mask))

    def gradient_only_parameters(self) -> dict[str, nn.Parameter]:
        """The parameters that `m_step` cannot update, by their names in `named_parameters()`."""
        solved = (
            {id(parameter) for parameter in self._estimator().solved()} if self._estimator_type else set()
        )
        return {name: value for name, value in self.named_parameters() if id(value) not in solved}

    def stabilize(self, stats: Statistics | None = None, *, max_radius: float = 0.99) -> int:
        """Repair the filters that `m_step` left unstable, and count them. Only an `ARHMM` can have any."""
        return 0

    # What a subclass builds itself with.

    @property
    def _fixed(self) -> Mapping[str, Any]:
        return self.options.get("fixed") or {}

    def _source(self, name: str) -> Source:
        if name in self.options["tied"] or name in self._fixed or self.in_features == 0:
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
        return next(self.parameters())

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

    def _estimator(self) -> Estimator:
        if self._estimator_type is None:
            raise ValueError(f"layer must be one that EM can train, got {type(self).__name__}")
        return self._estimator_type(self)

    def _observations(self, y: Tensor, lengths: Tensor | None, mask: Tensor | None) -> Observations:
        if isinstance(y, Tensor) and y.device != self._reference.device:
            raise ValueError(f"y must be on the layer's device, {self._reference.device}, got {y.device}")
        return observations(y, lengths, mask, self.out_features, self._reference.dtype)

    def _aligned(
        self,
        context: Tensor,
        y: Tensor,
        lengths: Tensor | None,
        durations: Tensor | None,
        mask: Tensor | None,
    ) -> tuple[Timing, Observations]:
        """Check a context that gives each frame of `y` one row."""
        check_frames(y, self.out_features)
        timing = self._timing(context, lengths, durations, y.shape[1])
        check_frames(y, self.out_features, timing.shape)
        return timing, self._observations(y, timing.lengths, mask)

    def _row_values(self, context: Tensor, heads: list[Head], dtype: torch.dtype | None) -> dict[str, Tensor]:
        """The values of `heads`, which depend on the context, `[B, N, ...]`, in float32 at least."""
        if self.num_states is not None or not heads or any(map(has_hooks, heads)):
            return {head.name: head(context, dtype) for head in heads}
        # With nothing waiting for the heads to be called, one product serves them all.
        weight = torch.cat([head.weight for head in heads])
        bias = torch.cat([head.bias if len(head.shape) == 1 else head.bias.flatten() for head in heads])
        return self._linked(linear_map(context, weight, bias, dtype), heads)

    def _linked(self, raw: Tensor, heads: list[Head]) -> dict[str, Tensor]:
        """The values of `heads`, from their unconstrained numbers side by side."""
        parts = raw.split([math.prod(head.shape) for head in heads], -1)
        return {
            head.name: head.link(part if len(head.shape) == 1 else part.unflatten(-1, head.shape))
            for head, part in zip(heads, parts, strict=True)
        }

    def _frame_values(
        self, timing: Timing, dtype: torch.dtype | None = None, compact: Collection[str] = ()
    ) -> dict[str, Tensor]:
        """Every parameter on every frame, `[B, T, ...]`.

        Tied ones are views with stride 0 or, if named in `compact`, lack those two axes.
        """
        heads = self._heads().values()
        values = self._row_values(timing.context, [head for head in heads if head.source != "tied"], dtype)
        if timing.rows is not None:
            values = {name: timing.spread(rows) for name, rows in values.items()}
        for head in heads:
            if head.name not in values:
                value = head(None, dtype)
                values[head.name] = (
                    value if head.name in compact else value.expand(*timing.shape, *head.shape)
                )
        return values
