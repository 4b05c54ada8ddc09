"""A layer that models each feature as a sum of components."""

import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ldmtorch._backend.checks import check_lengths, fill_padding, has_values, widest_dtype, working_dtype
from ldmtorch._backend.options import check_count, describe
from ldmtorch.distributions import LinearDynamical, SequenceState
from ldmtorch.nn._layer.head import Source
from ldmtorch.nn._layer.headed import HeadedLayer
from ldmtorch.nn._layer.links import Link
from ldmtorch.nn._layer.recursive import Chunk, Recurrence
from ldmtorch.nn._layer.timing import Timing, last_frames
from ldmtorch.nn._structural.blocks import check_dynamics, join
from ldmtorch.nn._structural.components import Component, Cycle, Damped, Dynamics, Season, Trend

_NAMED = {
    f"{prefix}{kind.__name__}": kind
    for kind in (Trend, Season, Cycle, Damped)
    for prefix in ("", "ldmtorch.nn.")
}
_LOG_VARIANCE = (
    30.0  # the limit under a network: a trend's slope needs less variance than the other layers allow
)


class Share(NamedTuple):
    """What one component adds to `y`: its `mean` and `variance` `[B, T, D]`, given the data."""

    mean: Tensor
    variance: Tensor


class Structural(HeadedLayer):
    """Each feature is the sum of an offset, some hidden components and noise. Features are independent.

    The network drives `offset`, `noise_variance`, and the components' variances and targets. A component's
    parameters are named after it, as in `season_variance`; several of one class are `season1`, `season2`.
    The initial values suit standardised data.

    Args:
        in_features: size of a row of context, or 0 for no network.
        out_features: `D`.
        components: such as `Trend`, `Season`, `Cycle` and `Damped`. A config gives each of these four as
            `{"class_path": ..., "init_args": {...}}`.
        tied: names of further parameters that do not depend on the context.
        fixed: values by name, such as `{"offset": 0.0}`. Those parameters are tied and frozen.

    Example:
        >>> layer, y = Structural(0, 1, [Trend(), Season(12)]), torch.randn(2, 50, 1)
        >>> dist = layer(num_frames=50)
        >>> dist.log_prob(y).shape, list(layer.decompose(dist, y))
        (torch.Size([2]), ['trend', 'season', 'offset'])
    """

    causal = True
    _needs_context = False

    def __init__(
        self,
        in_features: int,
        out_features: int,
        components: Sequence[Component | Mapping[str, Any]],
        *,
        tied: Sequence[str] = (),
        fixed: Mapping[str, float] | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        super().__init__(in_features, out_features, {"tied": tied, "fixed": fixed}, device, dtype)
        if not isinstance(components, Sequence | nn.ModuleList) or not components:
            raise ValueError(f"components must be a list of at least one, got {components!r}")
        parts = [_component(each) for each in components]
        kinds = [type(part).__name__.lower() for part in parts]
        counts = Counter(kinds)
        names = [kind + str(kinds[: k + 1].count(kind)) * (counts[kind] > 1) for k, kind in enumerate(kinds)]
        self.components = nn.ModuleDict(dict(zip(names, parts, strict=True))).to(device=device, dtype=dtype)
        self._constants = [f"{name}_{own}" for name, part in self._parts() for own in part.constants]

        def add(name: str, start: float, *, positive: bool) -> None:
            link = self._variance_link(name, _LOG_VARIANCE) if positive else Link()
            starts = torch.full((out_features,), start, dtype=torch.float64, device="cpu")
            self.add_module(name, self._head(name, starts, link, gain=0.1 if positive else 1.0))

        add("offset", 0.0, positive=False)
        add("noise_variance", 0.01, positive=True)
        for name, part in self._parts():
            for own, start in (
                part.constants | part.variances | (part.targets if in_features else {})
            ).items():
                add(f"{name}_{own}", start, positive=own not in part.targets)
        self._finish_heads()

    def forward(
        self,
        context: Tensor | None = None,
        lengths: Tensor | None = None,
        *,
        times: Tensor | None = None,
        durations: Tensor | None = None,
        num_frames: int | None = None,
        state: SequenceState | None = None,
    ) -> LinearDynamical:
        """The distribution of `y` `[B, T, D]`. Its state holds all the channels of each feature in turn.

        Args:
            context: float `[B, T, in_features]`; with `durations`, a row a segment. With no network it may
                be left out, for `times` or `num_frames`.
            lengths: frames in each sequence, `[B]`.
            times: when each frame is, `[B, T]` or `[T]`, never decreasing. By default 0, 1, 2, and so on.
                The components start one unit before time 0. A frame's parameters hold since the one before.
            durations: frames in each segment, long `[B, N]`; 0 on padding.
            num_frames: `T`, when `durations` are given or the context is not.
            state: carry on from the `final_state` of this layer's distribution for the frames before.
        """
        if context is None and self.in_features == 0:
            context = self._no_context(lengths, times, durations, num_frames, state)
        timing = self._timing(context, lengths, durations, num_frames)  # type: ignore[arg-type]
        (batch, frames), features = timing.shape, self.out_features
        steps, now = self._clock(timing, times, self._recurrence.carried(state, timing).get("time"))
        values = self._frame_values(timing, compact=tuple(self._heads()))
        values = {name: value.to(steps.dtype)[(None,) * (3 - value.ndim)] for name, value in values.items()}
        blocks = join([block for own in self._dynamics(steps, values).values() for block in own], steps)

        def apart(part: Tensor) -> Tensor:
            """From `[B, T, D, ...]` to a sequence for each feature. What is constant in time stays a view."""
            part = part.expand(batch, -1, features, *part.shape[3:]).transpose(1, 2).flatten(0, 1)
            return part.expand(-1, frames, *part.shape[2:])

        def shared(part: Tensor) -> Tensor:
            return part[0, 0, 0] if part.shape[:3] == (1, 1, 1) else apart(part)

        each = LinearDynamical(
            apart(blocks.transition[..., None]),
            apart(blocks.bias),
            None,
            shared(values["noise_variance"][..., None]),
            shared(blocks.loading[..., None, :]),
            None if timing.lengths is None else timing.lengths[:, None].expand(-1, features).flatten(),
            transition="full",
            offset=shared(values["offset"][..., None]),
            initial_mean=blocks.initial_mean.expand(batch, features, -1).flatten(0, 1)[:, None],
            state_covariance=shared(blocks.covariance),
            initial_covariance=blocks.initial_covariance.expand(batch, features, -1, -1).flatten(0, 1),
            state=None
            if state is None
            else state._map(lambda tensor: tensor.flatten(0, min(1, tensor.ndim - 1))),
            validate_args=False,
        )
        dist = each._side_by_side(features, working_dtype(self._reference))
        return dist.hand_on(self._recurrence.owner, {"time": now})

    def decompose(self, dist: LinearDynamical, y: Tensor, mask: Tensor | None = None) -> dict[str, Share]:
        """Each component's share of `y` `[B, T, D]`, by name, under a `dist` from this layer.

        The last is the `"offset"`, with which the means add up to `y` without its noise.
        """
        if not isinstance(dist, LinearDynamical) or (dist._handed_on or ("",))[0] != self._recurrence.owner:
            raise ValueError(f"dist must come from this layer, got {dist!r}")
        posterior: Any = dist.posterior(y, mask)
        model, smoothed = posterior.inner.model, posterior.inner._given.smoothed
        weights = model.loading[..., 0, :].expand_as(smoothed.mean)

        def share(mean: Tensor, variance: Tensor) -> Share:
            parts = (fill_padding(part, model.lengths) for part in (mean, variance.clamp(min=0)))
            return Share(*(posterior._joined(part[..., None]) for part in parts))

        one, shares, first = model.bias.new_ones(1, 1, 1), {}, 0
        for name, blocks in self._dynamics(one, dict.fromkeys(self._heads(), one)).items():
            own = slice(first, first := first + sum(len(block.transition) for block in blocks))
            w, covariance = weights[..., own], smoothed.covariance[..., own, own]
            variance = (w[..., None] * covariance * w[..., None, :]).sum((2, 3))
            shares[name] = share((w * smoothed.mean[..., own]).sum(2), variance)
        offset = model.offset[..., 0].expand(model.shape[:2])
        return shares | {"offset": share(offset, torch.zeros_like(offset))}

    @torch.no_grad()
    def stream(self, chunks: Iterable[Chunk]) -> Iterator[Tensor]:
        """Yield the mean `[B, t, D]` for each chunk of context, or `(context, durations)`, as it arrives."""
        state = None
        for chunk in chunks:
            context, durations = (chunk, None) if isinstance(chunk, Tensor) else chunk
            dist = self(context, durations=durations, state=state)
            yield (mean := dist.mean)
            if mean.shape[1]:
                state = dist.final_state(mean, torch.zeros_like(mean, dtype=torch.bool))

    def _parts(self) -> Iterable[tuple[str, Any]]:
        return self.components.items()

    def _source(self, name: str) -> Source:
        return "tied" if name in self._constants else super()._source(name)

    @property
    def _recurrence(self) -> Recurrence:
        layout = f"{self._layout} of {', '.join(repr(part) for _, part in self._parts())}"
        return Recurrence(order=1, starts=False, restart=False, limit_growth=False, level=None, layout=layout)

    def _dynamics(self, steps: Tensor, values: dict[str, Tensor]) -> dict[str, list[Dynamics]]:
        found = {}
        for name, part in self._parts():
            given = {own: values[f"{name}_{own}"] for own in part.constants | part.variances}
            for own, start in part.targets.items():
                given[own] = values.get(f"{name}_{own}", steps.new_full((1, 1, 1), start))
            found[name] = check_dynamics(name, part(steps, **given))
        return found

    def _no_context(self, lengths: Any, times: Any, durations: Any, num_frames: Any, state: Any) -> Tensor:
        if isinstance(durations, Tensor):
            return self._reference.new_zeros(*durations.shape, 0)
        if isinstance(times, Tensor) and times.ndim:
            num_frames = times.shape[-1]
        check_count("without a context or times, num_frames", num_frames, 0)
        sized = lengths, getattr(state, "mean", None), times if getattr(times, "ndim", 0) == 2 else None
        batch = next((len(each) for each in sized if each is not None), 1)
        return self._reference.new_zeros(batch, num_frames, 0)

    def _clock(self, timing: Timing, times: Tensor | None, before: Tensor | None) -> tuple[Tensor, Tensor]:
        """The time since the frame before, `[B or 1, T or 1, 1]`, and that of each sequence's last `[B]`."""
        (batch, frames), lengths = timing.shape, timing.lengths
        one = torch.ones(1, 1, 1, dtype=widest_dtype(timing.context), device=timing.context.device)
        start = -one[0].expand(batch, 1) if before is None else before[:, None]
        if times is None:
            return one, start[:, 0] + check_lengths(lengths, timing.valid)
        if not isinstance(times, Tensor) or times.shape not in ((batch, frames), (1, frames), (frames,)):
            raise ValueError(
                f"times must be a tensor [{batch}, {frames}] or [{frames}], got {describe(times)}"
            )
        times = fill_padding(times.to(one).expand(batch, frames), lengths)
        if before is None and frames:
            start = torch.minimum(start, times[:, :1])
        steps = fill_padding(times.diff(prepend=start), lengths, 1.0)
        now = last_frames(start, times, lengths)[:, 0]
        if has_values(steps) and steps.numel():
            if not (is_valid := (steps >= 0) & steps.isfinite()).all():
                row, frame = (~is_valid).nonzero()[0].tolist()
                raise ValueError(
                    f"times must be finite and never decrease, got {times[row, frame]:g} at {[row, frame]}"
                )
            span = (now - times[:, 0]).max()
            drifts = before is None and not all(part.stationary for _, part in self._parts())
            if drifts and 0 < 10 * span < times[:, 0].max():
                message = "times begin long after 0, from when a Trend or Season drifts: subtract the first"
                warnings.warn(message, RuntimeWarning, stacklevel=1)
        return steps[..., None], now


def _component(given: Component | Mapping[str, Any]) -> Component:
    if isinstance(given, Mapping) and given.get("class_path") in _NAMED:
        return _NAMED[given["class_path"]](**given.get("init_args") or {})
    if not isinstance(given, Component):
        raise ValueError(f"components must each be a Component, such as Trend(), got {given!r}")
    return given
