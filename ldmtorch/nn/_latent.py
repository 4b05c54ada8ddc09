"""What the linear dynamical layers share: the observation model, restarts at segments, and streaming."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from ldmtorch.distributions import LinearDynamical
from ldmtorch.nn._checks import check_count
from ldmtorch.nn._links import Link
from ldmtorch.nn._recursive import Carry, Chunk, RecursiveLayer, last_frames
from ldmtorch.nn._timing import Timing


class LatentLayer(RecursiveLayer):
    """A hidden linear recursion seen through noise. A subclass adds the heads that give its dynamics."""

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
        self.has_initial = self.restart or bool(options["initial_state"])
        self.has_velocity = self.has_initial and self.order == 2

    def _add_shared_heads(self) -> None:
        D, n = self.out_features, self.latent_features

        def variance(name: str, size: int, log_start: float) -> Any:
            start = torch.full((size,), math.exp(log_start), device="cpu")
            return self._head(name, start, self._variance_link(name))

        self.state_variance = variance("state_variance", n, -2)
        self.noise_variance = variance("noise_variance", D, -1 if n < D else -3)
        if self.has_loading:
            self.loading = self._head("loading", torch.zeros(D, n, device="cpu"), Link(), spread=n**-0.5)
            self.offset = self._head("offset", torch.zeros(D, device="cpu"), Link(), gain=1.0)
        if self.has_initial:
            self.initial_mean = self._head("initial_mean", torch.zeros(n, device="cpu"), Link(), gain=1.0)
            self.initial_variance = variance("initial_variance", n, 0)
        if self.has_velocity:
            self.initial_velocity = self._head("initial_velocity", torch.zeros(n, device="cpu"), Link())
        self._check_tied()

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
        transition = "full" if self.full else "diagonal"
        return LinearDynamical(
            *arguments, transition=transition, offset=compact("offset"), validate_args=False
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
            before = None if carry is None else carry.age
            ages = self._ages(timing, carry)[..., None]
            first, second = ages == 0, ages == 1
            # The first segment of a sequence has nothing to blend with.
            opened = first.cumsum(1) + (0 if before is None else (before >= 0)[:, None, None])
            weight = torch.where(opened > 1, bias.new_tensor(1.0 if rho is None else rho), 1.0)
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
