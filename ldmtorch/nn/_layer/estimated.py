"""Layers that EM can train: what surrounds each family's own E-step and M-step."""

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, TypeVar, cast

import torch
from torch import Tensor, nn

from ldmtorch._backend.checks import widest_dtype
from ldmtorch._backend.options import describe
from ldmtorch.nn._layer.frames import Observations, check_frames, observations
from ldmtorch.nn._layer.headed import HeadedLayer
from ldmtorch.nn._layer.statistics import Statistics, pooled
from ldmtorch.nn._layer.timing import Timing

Method = TypeVar("Method", bound=Callable[..., Any])


def in_float64(*, updates: bool = False) -> Callable[[Method], Method]:
    """Run a method without gradients and, if the layer's device has no float64, on a copy on the CPU.

    Its results then stay on the CPU. If it `updates` the parameters, they are copied back.
    """

    def to_cpu(value: Any) -> Any:
        return value.cpu() if isinstance(value, Tensor) else value

    def decorate(method: Method) -> Method:
        @wraps(method)
        @torch.no_grad()
        def run(layer: HeadedLayer, *arguments: Any, **keywords: Any) -> Any:
            if widest_dtype(layer._reference) == torch.float64:
                return method(layer, *arguments, **keywords)
            twin = copy.deepcopy(layer).cpu()
            result = method(twin, *map(to_cpu, arguments), **{k: to_cpu(v) for k, v in keywords.items()})
            if updates:
                layer.load_state_dict(twin.state_dict())
            return result

        return cast(Method, run)

    return decorate


class EstimatedLayer(HeadedLayer):
    """A layer with statistics that add up, and closed forms that re-estimate it from them."""

    def e_step(
        self,
        context: Tensor,
        y: Tensor,
        lengths: Tensor | None = None,
        *,
        durations: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> Statistics:
        """The statistics of a batch, which add up over batches and go to `m_step`."""
        raise NotImplementedError

    def empty_statistics(self) -> Statistics:
        """The statistics of no frames, for a process that has no data."""
        y = self._reference.new_zeros(1, 1, self.out_features)
        none = torch.zeros(1, 1, dtype=torch.long, device=y.device)
        context = none if self.in_features is None else y.new_zeros(1, 1, self.in_features)
        return self.e_step(context, y, durations=none)

    @in_float64(updates=True)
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
        stats = self._checked(stats)
        if stats.frames <= 0:
            return
        with self._all_or_nothing():
            if keep_rare:
                self._maximize_supported(stats, prior_frames, self._least_frames)
            else:
                self._maximize(stats, prior_frames)

    def _maximize_supported(self, stats: Statistics, prior_frames: float, least_frames: int) -> None:
        """`_maximize`, then undo it in states with under `least_frames`, and where a mean would run away."""
        tables = {name: head.weight for name, head in self._heads().items() if head.source == "states"}
        old = {name: table.clone() for name, table in tables.items()}
        self._maximize(stats, prior_frames)
        rare = dict.fromkeys(tables, stats.occupancy < least_frames)
        for name, where in (*rare.items(), *self._runaway(stats).items()):
            tables[name][where] = old[name][where]

    @in_float64(updates=True)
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
        stats = self._first_statistics(context, y, lengths, durations, mask)
        if stats.frames <= 0:
            raise ValueError("initialize needs at least one frame, got none")
        with self._all_or_nothing():
            if self.num_states is not None:
                self._maximize(pooled(stats), 0.0)
            self._maximize_supported(stats, 0.0, 0)

    def gradient_only_parameters(self) -> dict[str, nn.Parameter]:
        """The parameters that `m_step` cannot update, by their names in `named_parameters()`."""
        solved = {id(parameter) for parameter in self._solved()}
        return {name: value for name, value in self.named_parameters() if id(value) not in solved}

    def stabilize(self, stats: Statistics | None = None, *, max_radius: float = 0.99) -> int:
        """Repair the filters that `m_step` left unstable, and count them. Only an `ARHMM` can have any."""
        return 0

    # What a subclass supplies.

    @property
    def _least_frames(self) -> int:
        """A state with fewer frames is rare."""
        return 0

    def _runaway(self, stats: Statistics) -> dict[str, Tensor]:
        """By per-state head, bool `[S, n]`: estimates from `stats` that hold in short segments alone."""
        return {}

    def _maximize(self, stats: Statistics, prior_frames: float) -> None:
        raise NotImplementedError

    def _first_statistics(
        self,
        context: Tensor,
        y: Tensor,
        lengths: Tensor | None,
        durations: Tensor | None,
        mask: Tensor | None,
    ) -> Statistics:
        return self.e_step(context, y, lengths, durations=durations, mask=mask)

    def _solved(self) -> list[Tensor]:
        """The parameters that `m_step` updates."""
        raise NotImplementedError

    # What it uses.

    def _solved_heads(self, means: list[str], variances: list[str]) -> list[Tensor]:
        """All that does not follow a network; and of what does, `means` and the scale of `variances`."""
        solved: list[Tensor] = []
        for name, head in self._heads().items():
            if head.source != "features" or name in means:
                solved += head.parameters()
            elif name in variances:
                solved.append(head.bias)
        return solved

    def _checked(self, stats: Statistics) -> Statistics:
        if not isinstance(stats, Statistics) or stats.layout != self._layout:
            found = stats.layout if isinstance(stats, Statistics) else describe(stats)
            raise ValueError(f"stats must come from e_step of {self._layout}, got {found}")
        return stats.to(self._reference.device)

    def _observations(self, y: Tensor, lengths: Tensor | None, mask: Tensor | None) -> Observations:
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

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        tensors = [tensor for head in self._heads().values() for tensor in head.state_dict().values()]
        before = [tensor.clone() for tensor in tensors]
        try:
            yield
        except BaseException:
            for tensor, value in zip(tensors, before, strict=True):
                tensor.copy_(value)
            raise
