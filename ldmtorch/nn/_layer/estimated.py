"""The estimator that a layer has: what surrounds each family's own E-step and M-step."""

import copy
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor

from ldmtorch._backend.checks import widest_dtype
from ldmtorch._backend.options import describe
from ldmtorch.errors import FloorWarning
from ldmtorch.nn._layer.frames import Observations
from ldmtorch.nn._layer.statistics import Statistics, pooled
from ldmtorch.nn._layer.timing import Timing

if TYPE_CHECKING:
    from ldmtorch.nn._layer.headed import HeadedLayer


def em_method[Method: Callable[..., Any]](*, updates: bool = False) -> Callable[[Method], Method]:
    """For a layer's methods that read its heads as float64 tables, or with `updates`, write to them.

    They run without gradients, and refuse heads that they would bypass. If the layer's device has no float64
    they run on a copy on the CPU, where their results stay.
    """

    def to_cpu(value: Any) -> Any:
        return value.cpu() if isinstance(value, Tensor) else value

    def decorate(method: Method) -> Method:
        @wraps(method)
        @torch.no_grad()
        def run(layer: "HeadedLayer", *arguments: Any, **keywords: Any) -> Any:
            for head in layer._heads().values():
                head.require_table(method.__name__, updates)
            if widest_dtype(layer._reference) == torch.float64:
                return method(layer, *arguments, **keywords)
            twin = copy.deepcopy(layer).cpu()
            result = method(twin, *map(to_cpu, arguments), **{k: to_cpu(v) for k, v in keywords.items()})
            if updates:
                layer.load_state_dict(twin.state_dict())
            return result

        return cast(Method, run)

    return decorate


class Estimator[Layer: HeadedLayer]:
    """The closed-form training of a layer. It holds nothing of its own, and takes checked arguments."""

    def __init__(self, layer: Layer) -> None:
        self.layer, self.heads = layer, layer._heads()

    # What a family supplies.

    def statistics(self, timing: Timing, data: Observations) -> Statistics:
        raise NotImplementedError

    def first_statistics(self, timing: Timing, data: Observations) -> Statistics:
        """Statistics that do not lean on the layer's present values."""
        return self.statistics(timing, data)

    def maximize(self, stats: Statistics, prior_frames: float) -> None:
        raise NotImplementedError

    def solved(self) -> list[Tensor]:
        """The parameters that `maximize` updates."""
        raise NotImplementedError

    @property
    def least_frames(self) -> int:
        """A state with fewer frames is rare."""
        return 0

    def runaway(self, stats: Statistics) -> dict[str, Tensor]:
        """By per-state head, bool `[S, n]`: estimates from `stats` that hold in short segments alone."""
        return {}

    # What all share.

    def m_step(self, stats: Statistics, prior_frames: float, keep_rare: bool) -> None:
        stats = self.checked(stats)
        if stats.frames <= 0:
            return
        with self._all_or_nothing():
            if keep_rare:
                self._maximize_supported(stats, prior_frames, self.least_frames)
            else:
                self.maximize(stats, prior_frames)

    def initialize(self, timing: Timing, data: Observations) -> None:
        with self._all_or_nothing(), warnings.catch_warnings(action="ignore", category=FloorWarning):
            stats = self.first_statistics(timing, data)
            if stats.frames <= 0:
                raise ValueError("initialize needs at least one frame, got none")
            if self.layer.num_states is not None:
                self.maximize(pooled(stats), 0.0)
            self._maximize_supported(stats, 0.0, 0)

    def checked(self, stats: Statistics) -> Statistics:
        if not isinstance(stats, Statistics) or stats.layout != self.layer._layout:
            found = stats.layout if isinstance(stats, Statistics) else describe(stats)
            raise ValueError(f"stats must come from e_step of {self.layer._layout}, got {found}")
        return stats.to(self.layer._reference.device)

    def _solved_heads(self, means: list[str], variances: list[str]) -> list[Tensor]:
        """All that does not follow a network; and of what does, `means` and the scale of `variances`."""
        solved: list[Tensor] = []
        for name, head in self.heads.items():
            if head.source != "features" or name in means:
                solved += head.parameters()
            elif name in variances:
                solved.append(head.bias)
        return solved

    def _maximize_supported(self, stats: Statistics, prior_frames: float, least_frames: int) -> None:
        """`maximize`, then undo it in states with under `least_frames`, and where a mean would run away."""
        tables = {name: head.weight for name, head in self.heads.items() if head.source == "states"}
        old = {name: table.clone() for name, table in tables.items()}
        self.maximize(stats, prior_frames)
        rare = dict.fromkeys(tables, stats.occupancy < least_frames)
        for name, where in (*rare.items(), *self.runaway(stats).items()):
            tables[name][where] = old[name][where]

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        tensors = [tensor for head in self.heads.values() for tensor in head.state_dict().values()]
        before = [tensor.clone() for tensor in tensors]
        try:
            yield
        except BaseException:
            for tensor, value in zip(tensors, before, strict=True):
                tensor.copy_(value)
            raise
