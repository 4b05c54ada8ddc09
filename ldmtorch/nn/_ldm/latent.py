"""What the linear dynamical layers share: the observation model, restarts at segments, and streaming."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from ldmtorch._backend.options import check_count
from ldmtorch.distributions import LinearDynamical, SequenceState
from ldmtorch.nn._layer.links import Bounded, Link
from ldmtorch.nn._layer.recursive import Carried, Chunk, Recursion, RecursiveLayer
from ldmtorch.nn._layer.timing import Timing


class LatentLayer(RecursiveLayer):
    """A hidden linear recursion seen through noise. A subclass adds the heads that give its dynamics."""

    _dynamics_name: str
    _level_name: str
    _settles: bool  # whether the level is where the state settles, rather than a plain bias
    ramp = False  # for modules that were saved before the option existed

    def __init__(
        self,
        in_features: int,
        out_features: int,
        options: dict[str, Any],
        device: torch.device | str | None,
        dtype: torch.dtype | None,
    ) -> None:
        self.has_loading = options["latent_features"] is not None
        if options["tied"] is None:
            options["tied"] = ["loading", "offset", "noise_variance"] if self.has_loading else []
        super().__init__(in_features, out_features, options, device, dtype)
        if self.has_loading:
            check_count("latent_features", options["latent_features"])
        self.latent_features = int(options["latent_features"] or out_features)
        self.order = options.get("order", 2)
        self.full = options.get("transition") == "full"
        self.restart = bool(options["restart"])
        self.ramp = bool(options["ramp"])
        self.has_initial = self.restart or bool(options["initial_state"])
        self.has_velocity = self.has_initial and self.order == 2

    def _add_shared_heads(self) -> None:
        D, n = self.out_features, self.latent_features
        # Behind a loading, the filter's condition number is the largest variance over the smallest.
        limit = 10.0 if self.has_loading else 16.0

        def variance(name: str, size: int, log_start: float) -> Any:
            start = torch.full((size,), math.exp(log_start), device="cpu")
            return self._head(name, start, self._variance_link(name, limit))

        self.state_variance = variance("state_variance", n, -2)
        self.noise_variance = variance("noise_variance", D, -1 if n < D else -3)
        if self.has_loading:
            # A huge loading over a tiny noise is beyond the precision of the Kalman filter.
            link = Bounded(8.0) if self._source("loading") == "features" else Link()
            self.loading = self._head("loading", torch.zeros(D, n, device="cpu"), link, spread=n**-0.5)
            self.offset = self._head("offset", torch.zeros(D, device="cpu"), Link(), gain=1.0)
        if self.has_initial:
            self.initial_mean = self._head("initial_mean", torch.zeros(n, device="cpu"), Link(), gain=1.0)
            self.initial_variance = variance("initial_variance", n, 0)
        if self.has_velocity:
            self.initial_velocity = self._head("initial_velocity", torch.zeros(n, device="cpu"), Link())
        if self.ramp:
            self.slope = self._head("slope", torch.zeros(n, device="cpu"), Link(), gain=1.0)
        self._finish_heads()

    def _frame_values(self, timing: Timing, dtype: torch.dtype | None = None) -> dict[str, Tensor]:
        values = super()._frame_values(timing, dtype)
        if self.ramp:
            level, slope = values[self._level_name], values["slope"]
            values[self._level_name] = level + slope * timing.position(slope.dtype)[..., None]
        return values

    def _dynamics(self, values: dict[str, Tensor]) -> Recursion:
        """The recursion inside a segment."""
        raise NotImplementedError

    @property
    def independent_features(self) -> bool:  # type: ignore[override]
        return not (self.has_loading or self.full)

    def forward(
        self,
        context: Tensor,
        lengths: Tensor | None = None,
        *,
        durations: Tensor | None = None,
        num_frames: int | None = None,
        rho: float | None = None,
        state: SequenceState | None = None,
    ) -> LinearDynamical:
        """The distribution of `y` `[B, T, D]`.

        Args:
            context: float `[B, T, in_features]` or state ids `[B, T]`; with `durations`, a row a segment.
            lengths: frames in each sequence, `[B]`.
            durations: frames in each segment, long `[B, N]`; 0 on padding. Without them, a segment is a
                run of one state id.
            num_frames: `T` when `durations` are given; by default their largest sum.
            rho: with `restart`, a segment opens at `rho * initial_mean + (1 - rho) * x[t-1]`; 1 by default.
            state: carry on from the `final_state` of this layer's distribution for the frames before.
        """
        self._check_rho(rho)
        timing = self._timing(context, lengths, durations, num_frames)
        return self._distribution(timing, self._frame_values(timing), rho, state)

    def stream(self, chunks: Iterable[Chunk], *, rho: float | None = None) -> Iterator[Tensor]:
        """Yield the mean `[B, t, D]` for each chunk of context, or `(context, durations)`, as it arrives."""
        self._check_rho(rho)

        def mean(timing: Timing, carried: Carried) -> Tensor:
            values = self._frame_values(timing)
            path = self._advance(self._recursion(timing, values, rho, carried), timing.lengths, carried)
            if not self.has_loading:
                return path
            return (values["loading"] * path[:, :, None]).sum(-1) + values["offset"]

        return self._stream(chunks, mean)

    def _recursion(
        self, timing: Timing, values: dict[str, Tensor], rho: float | None, carried: Carried
    ) -> Recursion:
        recursion = self._dynamics(values)
        if self.has_initial:
            recursion = self._restarted(recursion, timing, values, rho, carried)
        return self._limited(recursion, timing.lengths, carried)

    def _distribution(
        self, timing: Timing, values: dict[str, Tensor], rho: float | None, state: SequenceState | None
    ) -> LinearDynamical:
        def compact(name: str) -> Any:
            """A tied value without the axes of the batch and the frames."""
            if name not in values or self._source(name) != "tied":
                return values.get(name)
            return self._tied_value(getattr(self, name), values[name].dtype)

        carried = self._carried(state, timing)
        recursion = self._recursion(timing, values, rho, carried)
        transition, coefficients, bias, variance, _ = recursion
        arguments = (
            coefficients,
            bias,
            variance,
            compact("noise_variance"),
            compact("loading"),
            timing.lengths,
        )
        keywords = {"offset": compact("offset"), "state": state, "validate_args": False}
        if transition == "critically_damped":
            distribution = LinearDynamical.critically_damped(*arguments, **keywords)
        else:
            distribution = LinearDynamical(*arguments, transition=transition, **keywords)
        return self._handed_on(distribution, recursion, carried)
