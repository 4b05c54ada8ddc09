"""What the linear dynamical layers share: the observation model, restarts at segments, and streaming."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from ldmtorch._backend.dispatch import is_compiled
from ldmtorch._backend.options import check_count, describe
from ldmtorch.distributions import LinearDynamical
from ldmtorch.nn._layer.frames import Observations, aligned
from ldmtorch.nn._layer.links import Bounded, Link
from ldmtorch.nn._layer.recursive import Carry, Chunk, RecursiveLayer, last_frames
from ldmtorch.nn._layer.statistics import Statistics
from ldmtorch.nn._layer.timing import Timing
from ldmtorch.nn._ldm import e_step as latent_sums
from ldmtorch.nn._ldm.m_step import maximize
from ldmtorch.nn._ldm.posterior import Posterior, guessed, smoothed
from ldmtorch.nn._ldm.segmentation import segment_phones
from ldmtorch.ops._kalman.segments.batch import segment_model
from ldmtorch.ops._kalman.segments.filter import SegmentModel

_SMOOTHER_VALUES = 30_000_000  # numbers that an E-step holds at once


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
        self.order: int = options.get("order", 2)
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
            link = (
                Bounded(8.0) if self.num_states is None and "loading" not in self.options["tied"] else Link()
            )
            self.loading = self._head("loading", torch.zeros(D, n, device="cpu"), link, spread=n**-0.5)
            self.offset = self._head("offset", torch.zeros(D, device="cpu"), Link(), gain=1.0)
        if self.has_initial:
            self.initial_mean = self._head("initial_mean", torch.zeros(n, device="cpu"), Link(), gain=1.0)
            self.initial_variance = variance("initial_variance", n, 0)
        if self.has_velocity:
            self.initial_velocity = self._head("initial_velocity", torch.zeros(n, device="cpu"), Link())
        if self.ramp:
            self.slope = self._head("slope", torch.zeros(n, device="cpu"), Link(), gain=1.0)
        self._check_tied()

    def _frame_values(self, timing: Timing, dtype: torch.dtype | None = None) -> dict[str, Tensor]:
        values = super()._frame_values(timing, dtype)
        if self.ramp:
            level, slope = values[self._level_name], values["slope"]
            values[self._level_name] = level + slope * timing.position(slope.dtype)[..., None]
        return values

    def _dynamics(self, values: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
        """The coefficients and the bias of the recursion inside a segment."""
        raise NotImplementedError

    def forward(
        self,
        context: Tensor,
        lengths: Tensor | None = None,
        *,
        durations: Tensor | None = None,
        num_frames: int | None = None,
        rho: float | None = None,
    ) -> LinearDynamical:
        """The distribution of `y` `[B, T, D]`.

        Args:
            context: float `[B, T, in_features]` or state ids `[B, T]`; with `durations`, a row a segment.
            lengths: frames in each sequence, `[B]`.
            durations: frames in each segment, long `[B, N]`; 0 on padding. Without them, a segment is a
                run of one state id.
            num_frames: `T` when `durations` are given; by default their largest sum.
            rho: with `restart`, a segment opens at `rho * initial_mean + (1 - rho) * x[t-1]`; 1 by default.
        """
        self._check_rho(rho)
        timing = self._timing(context, lengths, durations, num_frames)
        return self._distribution(timing, self._frame_values(timing), rho)

    def stream(self, chunks: Iterable[Chunk], *, rho: float | None = None) -> Iterator[Tensor]:
        """Yield the mean `[B, t, D]` for each chunk of context, or `(context, durations)`, as it arrives."""
        self._check_rho(rho)

        def mean(timing: Timing, carry: Carry) -> Tensor:
            values = self._frame_values(timing)
            coefficients, bias, _ = self._recursion(timing, values, rho, carry)
            path = self._advance(coefficients, bias, timing.lengths, carry)
            return (
                (values["loading"] * path[:, :, None]).sum(-1) + values["offset"]
                if self.has_loading
                else path
            )

        return self._stream(chunks, mean)

    @torch.no_grad()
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

        With states that restart, gains are computed once for each state in the batch: large batches pay.

        Args:
            context, lengths, durations: as in `forward`.
            y: `[B, T, D]`.
            mask: bool `[B, T]` or `[B, T, D]`. Where it is False, `y` is marginalised.
        """
        if self.ramp:
            raise ValueError("e_step needs a layer with ramp=False, got ramp=True")
        timing, data = aligned(self, context, y, lengths, durations, mask)
        if self.restart and self.num_states is not None and mask is None and is_compiled(y):
            return latent_sums.restarting_statistics(self, timing, data, self.num_states)
        n, size = self.latent_features, self.order + 1
        per_frame = n * size**2 * (n if self.full else 2) + self.has_loading * n * (n + self.out_features)
        step = max(1, _SMOOTHER_VALUES // (per_frame * max(1, y.shape[1])))

        def part(first: int) -> Statistics:
            rows, frames = timing.part(first, first + step), data.part(first, first + step)
            return self._statistics(rows, frames, smoothed(self, rows, frames, mask is not None))

        return sum(map(part, range(step, len(y), step)), part(0))

    @torch.no_grad()
    def initialize(
        self, context: Tensor, y: Tensor, lengths: Tensor | None = None, *, durations: Tensor | None = None
    ) -> None:
        """Start EM from one batch, by regression on `y` itself or on its principal components.

        States with no frames get the values that fit all the frames together.
        """
        timing, data = aligned(self, context, y, lengths, durations, None)
        if not timing.valid.any():
            raise ValueError("initialize needs at least one frame, got none")
        if self.has_loading and self.loading.source == "features":
            raise ValueError("initialize under a network needs a tied loading, got one that follows it")
        sums = self._statistics(timing, data, guessed(self, timing, data)).moments
        if self.num_states is not None:
            pooled = {name: value.sum(0).expand_as(value) for name, value in sums.items()}
            maximize(self, {**pooled, "totals": sums["totals"]})
        maximize(self, sums)

    def _statistics(self, timing: Timing, data: Observations, posterior: Posterior) -> Statistics:
        if self.num_states is None:
            return latent_sums.network_statistics(self, timing, data, posterior)
        return latent_sums.state_statistics(self, timing, data, posterior, self.num_states)

    def _maximize(self, stats: Statistics) -> None:
        maximize(self, stats.moments)

    @torch.no_grad()
    def segment_log_prob(self, states: Tensor, y: Tensor, durations: Tensor) -> Tensor:
        """With `restart`, each segment's log density: float64 `[B, N]`, like `states` and `durations`."""
        if not isinstance(states, Tensor) or states.ndim != 2:
            raise ValueError(f"states must be long [B, N], got {describe(states)}")
        return segment_phones(self, states[..., None], y, durations, (None, None, 0.0), 0, 1)[0]

    @torch.no_grad()
    def resegment(
        self,
        states: Tensor,
        y: Tensor,
        phone_frames: Tensor,
        *,
        duration_mean: Tensor | None = None,
        duration_variance: Tensor | None = None,
        duration_weight: float = 1.0,
        exhaustive: int = 25,
        depth: int = 5,
    ) -> tuple[Tensor, Tensor]:
        """With `restart`, find the likeliest boundaries inside each phone (Singh 2017, 3.3).

        Args:
            states: the sub-phones of each phone, long `[B, P, S]`.
            y: `[B, T, D]`.
            phone_frames: long `[B, P]`; 0 on padding. Only a phone shorter than `S` gets empty sub-phones.
            duration_mean, duration_variance: `[B, P, S]`, a Gaussian prior on the durations.
            duration_weight: multiplies the log of that prior.
            exhaustive: phones up to this many frames are searched exactly.
            depth: in longer phones, of the paths that agree on this many latest frames only the best goes on.

        Returns:
            The log likelihood plus the weighted log prior, `[B]`, and the durations, long `[B, P, S]`.
        """
        prior = duration_mean, duration_variance, duration_weight
        scores, durations = segment_phones(self, states, y, phone_frames, prior, exhaustive, depth)
        return scores.sum(1), durations

    def _segment_model(self) -> SegmentModel:
        tables = {name: head.table() for name, head in self._heads().items()}
        coefficients, bias = self._dynamics(tables)
        shared = ("state_variance", "initial_mean", "initial_variance", "noise_variance")
        return segment_model(
            coefficients,
            tables.get("loading"),
            tables.get("offset"),
            bias=bias,
            velocity=tables.get("initial_velocity", torch.zeros_like(bias[:1])),
            **{name: tables[name] for name in shared},
        )

    def _check_rho(self, rho: float | None) -> None:
        if rho is not None and not self.restart:
            raise ValueError(f"rho needs a layer with restart=True, got rho={rho!r} and restart=False")
        if rho is not None and not 0 <= rho <= 1:
            raise ValueError(f"rho must be between 0 and 1, got {rho!r}")

    def _distribution(self, timing: Timing, values: dict[str, Tensor], rho: float | None) -> LinearDynamical:
        def compact(name: str) -> Any:
            head = self._heads().get(name)
            if head is None:
                return None
            return self._tied_value(head, values[name].dtype) if head.tied else values[name]

        dynamics, drive, variance = self._recursion(timing, values, rho)
        arguments = (dynamics, drive, variance, compact("noise_variance"), compact("loading"), timing.lengths)
        if dynamics.ndim == 3:
            return LinearDynamical.critically_damped(
                *arguments, offset=compact("offset"), validate_args=False
            )
        return LinearDynamical(
            *arguments,
            transition="full" if self.full else "diagonal",
            offset=compact("offset"),
            validate_args=False,
        )

    def _ages(self, timing: Timing, carry: Carry | None = None) -> Tensor:
        """`[B, T]`: 0 on a frame where the state starts afresh, 1 on the next, and 2 elsewhere."""
        batch, device = timing.shape[0], timing.context.device
        age = torch.full((batch,), -1, device=device) if carry is None or carry.age is None else carry.age
        first = (torch.arange(timing.shape[1], device=device) == 0) & (age < 0)[:, None]
        if self.restart:
            if timing.rows is None and self.num_states is None:
                raise ValueError("restart=True under a network needs durations, got None")
            segments = timing.context if timing.rows is None else timing.rows
            before = torch.full_like(age, -1)
            if timing.rows is None and carry is not None and carry.state is not None:
                before = carry.state
            first = first | (segments != torch.cat([before[:, None], segments[:, :-1]], 1))
        second = torch.cat([(age == 0)[:, None], first[:, :-1]], 1)
        ages = torch.where(first, 0, torch.where(second, 1, 2))
        if carry is not None:
            carry.age = last_frames(age[:, None], ages, timing.lengths)[:, 0]
            carry.state = timing.context[:, -1] if self.restart and timing.rows is None else None
        return ages

    def _recursion(
        self, timing: Timing, values: dict[str, Tensor], rho: float | None, carry: Carry | None = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The coefficients, bias and state variance of every frame, with the restarts written into them.

        Critically damped dynamics that never restart come as poles `[B, T, n]` and targets instead.
        """
        if "phi" in values and not self.has_initial:
            return (
                self._limited(values["phi"], timing.lengths, carry),
                values["target"],
                values["state_variance"],
            )
        coefficients, bias = self._dynamics(values)
        variance = values["state_variance"]
        if self.has_initial:
            ages = self._ages(timing, carry)[..., None]
            first, second = ages == 0, ages == 1
            # The first segment of a sequence has nothing to blend with.
            position = torch.arange(timing.shape[1], device=bias.device)[:, None]
            if carry is not None:
                position = position + carry.frames
                carry.frames = carry.frames + timing.valid.sum(1)[:, None, None]
            is_opening = (position == 0) | ((position == 1) & second)
            weight = torch.where(is_opening, 1.0, bias.new_tensor(1.0 if rho is None else rho))
            bias = torch.where(first, weight * values["initial_mean"], bias)
            variance = torch.where(first, torch.lerp(variance, values["initial_variance"], weight), variance)
            if self.has_velocity:
                bias = bias + second * weight * values["initial_velocity"]
            coefficients = self._restarted(coefficients, first, second, weight)
        return self._limited(coefficients, timing.lengths, carry), bias, variance

    def _restarted(self, coefficients: Tensor, first: Tensor, second: Tensor, weight: Tensor) -> Tensor:
        hold = 1 - weight
        if self.full:
            first, second, weight = first[..., None], second[..., None], weight[..., None]
            hold = hold[..., None] * torch.eye(self.latent_features, dtype=hold.dtype, device=hold.device)
        taps = coefficients.unbind(-1)
        if self.order == 1:
            return torch.where(first, hold, taps[0])[..., None]
        # On its second frame a segment reads its first frame in place of the one before it.
        moved = second * weight * taps[1]
        return torch.stack([torch.where(first, hold, taps[0] + moved), ~first * (taps[1] - moved)], -1)
