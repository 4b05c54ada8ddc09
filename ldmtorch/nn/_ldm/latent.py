"""What the linear dynamical layers share: the observation model, restarts at segments, and streaming."""

import math
from collections.abc import Collection, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from ldmtorch._backend.options import check_count, describe
from ldmtorch.distributions import LinearDynamical, SequenceState
from ldmtorch.nn._layer.estimated import em_method
from ldmtorch.nn._layer.headed import HeadedLayer
from ldmtorch.nn._layer.links import Bounded, Link
from ldmtorch.nn._layer.recursive import Carried, Chunk, Recurrence, Recursion, stream_means
from ldmtorch.nn._layer.timing import Timing
from ldmtorch.nn._ldm.em.estimator import LatentEstimator
from ldmtorch.nn._ldm.em.segments import Search

_OBSERVATION = ("noise_variance", "loading", "offset")  # heads that the filters take once, if tied


class LatentLayer(HeadedLayer):
    """A hidden linear recursion seen through noise. A subclass adds the heads that give its dynamics."""

    causal = True
    start_level: Tensor | None
    _has_start_level = True
    _estimator_type = LatentEstimator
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

    def _frame_values(
        self, timing: Timing, dtype: torch.dtype | None = None, compact: Collection[str] = ()
    ) -> dict[str, Tensor]:
        values = super()._frame_values(timing, dtype, compact)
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

    @property
    def scores_segments(self) -> bool:  # type: ignore[override]
        return self.restart and self.num_states is not None and not self.ramp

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
        return self._distribution(self._timing(context, lengths, durations, num_frames), rho, state)

    def stream(self, chunks: Iterable[Chunk], *, rho: float | None = None) -> Iterator[Tensor]:
        """Yield the mean `[B, t, D]` for each chunk of context, or `(context, durations)`, as it arrives."""
        recurrence = self._recurrence
        recurrence.check_rho(rho)

        def mean(timing: Timing, carried: Carried) -> Tensor:
            values = self._frame_values(timing)
            recursion = recurrence.prepared(self._dynamics(values), timing, values, rho, carried)
            path = recurrence.advance(recursion, timing.lengths, carried)
            if not self.has_loading:
                return path
            return (values["loading"] * path[:, :, None]).sum(-1) + values["offset"]

        return stream_means(self, chunks, mean)

    @em_method()
    def segment_log_prob(self, states: Tensor, y: Tensor, durations: Tensor) -> Tensor:
        """With `restart`, each segment's log density: float64 `[B, N]`, like `states` and `durations`."""
        if not isinstance(states, Tensor) or states.ndim != 2:
            raise ValueError(f"states must be long [B, N], got {describe(states)}")
        return LatentEstimator(self).segments(states[..., None], y, durations, Search())[0]

    @em_method()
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
        search = Search(duration_mean, duration_variance, duration_weight, exhaustive, depth)
        scores, durations = LatentEstimator(self).segments(states, y, phone_frames, search)
        return scores.sum(1), durations

    @property
    def _recurrence(self) -> Recurrence:
        limit = self.options["limit_growth"]
        return Recurrence(self.order, self.has_initial, self.restart, limit, self.start_level, self._layout)

    def _distribution(
        self,
        timing: Timing,
        rho: float | None = None,
        state: SequenceState | None = None,
        dtype: torch.dtype | None = None,
    ) -> LinearDynamical:
        recurrence = self._recurrence
        recurrence.check_rho(rho)
        values, carried = self._frame_values(timing, dtype, _OBSERVATION), recurrence.carried(state, timing)
        recursion = recurrence.prepared(self._dynamics(values), timing, values, rho, carried)
        keywords: dict[str, Any] = {name: values.get(name) for name in _OBSERVATION}
        keywords |= {"state_variance": recursion.variance, "lengths": timing.lengths}
        keywords |= {"state": recurrence.start(state, timing.shape[0]), "validate_args": False}
        if recursion.transition == "critically_damped":
            distribution = LinearDynamical.critically_damped(
                recursion.coefficients, recursion.bias, **keywords
            )
        else:
            distribution = LinearDynamical(
                recursion.coefficients, recursion.bias, transition=recursion.transition, **keywords
            )
        return recurrence.handed_on(distribution, recursion, carried)
