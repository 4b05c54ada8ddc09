"""The side of the LDM layers that faces EM: what they tell its steps of themselves and of a batch."""

import copy

import torch
from torch import Tensor

from ldmtorch._backend.dispatch import runs_on_cpu
from ldmtorch._backend.options import describe
from ldmtorch.nn._em.floors import sequence_totals
from ldmtorch.nn._layer.estimated import in_float64
from ldmtorch.nn._layer.frames import Observations
from ldmtorch.nn._layer.recursive import Recursion
from ldmtorch.nn._layer.statistics import Statistics
from ldmtorch.nn._layer.timing import Timing
from ldmtorch.nn._ldm.e_step import Batch, network_sums, state_sums
from ldmtorch.nn._ldm.latent import LatentLayer
from ldmtorch.nn._ldm.m_step import far_targets, maximize
from ldmtorch.nn._ldm.model import LatentModel
from ldmtorch.nn._ldm.posterior import Posterior, bridged, components, guessed, smoothed
from ldmtorch.nn._ldm.segments import Search, restarting_sums, segment_phones

_SMOOTHER_VALUES = 30_000_000  # numbers that an E-step holds at once


class EstimatedLDM(LatentLayer):
    """The closed-form training of the LDM layers."""

    @property
    def scores_segments(self) -> bool:  # type: ignore[override]
        return self.restart and self.num_states is not None and not self.ramp

    @in_float64()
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
        timing, data = self._aligned(context, y, lengths, durations, mask)
        if self.scores_segments and mask is None and runs_on_cpu(y):
            totals, count = sequence_totals(data), self._require_states("e_step")
            if not totals.origin.any():
                sums = restarting_sums(self._model, self._tables(), timing, self._ages(timing), data.y, count)
                if sums is not None:
                    return totals.statistics(self._layout, sums)
        n, size = self.latent_features, self.order + 1
        coupling = n * n if self.full and self.num_states is None else n if self.full else 2
        per_frame = n * size**2 * coupling + self.has_loading * n * (n + self.out_features)
        step = max(1, _SMOOTHER_VALUES // (per_frame * max(1, y.shape[1])))

        def part(first: int) -> Statistics:
            rows, frames = timing.part(first, first + step), data.part(first, first + step)
            values = self._frame_values(rows, torch.float64)
            distribution = self._distribution(rows, values, None, None)
            posterior = smoothed(
                self._model, distribution, self._ages(rows), rows.valid, frames, mask is not None
            )
            return self._statistics(rows, frames, values, posterior)

        return sum(map(part, range(step, len(y), step)), part(0))

    @in_float64()
    def segment_log_prob(self, states: Tensor, y: Tensor, durations: Tensor) -> Tensor:
        """With `restart`, each segment's log density: float64 `[B, N]`, like `states` and `durations`."""
        if not isinstance(states, Tensor) or states.ndim != 2:
            raise ValueError(f"states must be long [B, N], got {describe(states)}")
        return segment_phones(self._model, self._tables(), states[..., None], y, durations, Search())[0]

    @in_float64()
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
        scores, durations = segment_phones(self._model, self._tables(), states, y, phone_frames, search)
        return scores.sum(1), durations

    @property
    def _model(self) -> LatentModel:
        heads = self._heads()
        roles = heads[self._dynamics_name], heads[self._level_name], self._settles
        return LatentModel(heads, *roles, self.order, self.full, self.num_states, self.variance_floor)

    def _tables(self) -> Recursion:
        """Each state's recursion, `[S or 1, ...]`, for segments that are scored on their own."""
        self._require_states("scoring segments")
        if not self.scores_segments:
            found = f"restart={self.restart} and ramp={self.ramp}"
            raise ValueError(f"scoring segments needs a layer with restart=True and no ramp, got {found}")
        return self._dynamics({name: head.table() for name, head in self._heads().items()}).with_taps()

    def _ages(self, timing: Timing) -> Tensor:
        if self.has_initial:
            return super()._ages(timing)
        return torch.full(timing.shape, self.order, device=timing.context.device)

    def _statistics(
        self, timing: Timing, data: Observations, values: dict[str, Tensor], posterior: Posterior
    ) -> Statistics:
        totals, valid = sequence_totals(data), timing.valid
        position = timing.position(torch.float64)[valid] if self.ramp else None
        context = timing.spread(timing.context)[valid]
        batch = Batch(context, data.y[valid].double(), data.present[valid], totals.origin, position)
        if self.num_states is not None:
            return totals.statistics(self._layout, state_sums(self._model, batch, posterior, self.num_states))
        values = {name: value[valid] for name, value in values.items()}
        taps = self._dynamics(values).with_taps().coefficients
        return totals.statistics(self._layout, network_sums(self._model, batch, posterior, values, taps))

    def _first_statistics(
        self,
        context: Tensor,
        y: Tensor,
        lengths: Tensor | None,
        durations: Tensor | None,
        mask: Tensor | None,
    ) -> Statistics:
        timing, data = self._aligned(context, y, lengths, durations, mask)
        if not data.present.any():
            return self.empty_statistics()
        if self.has_loading and self.loading.source == "features":
            raise ValueError("initialize under a network needs a tied loading, got one that follows it")
        values, ages, valid = self._frame_values(timing, torch.float64), self._ages(timing), timing.valid
        if mask is not None:
            data = Observations(bridged(data) * valid[..., None], valid[..., None], data.lengths)
        path = (
            components(self._model, timing, data.y.double(), values["offset"])
            if self.has_loading
            else data.y.double()
        )
        stats = self._statistics(timing, data, values, guessed(self._model, path, ages, valid))
        if self.has_loading and self.state_variance.frozen and not self.loading.frozen:
            path = path * self._hidden_scale(stats, timing)
            stats = self._statistics(timing, data, values, guessed(self._model, path, ages, valid))
        return stats

    def _hidden_scale(self, stats: Statistics, timing: Timing) -> Tensor:
        """`[n]`: the factor on the hidden states behind `stats` that suits frozen variances best.

        EM would take hundreds of iterations to find it.
        """
        free = copy.deepcopy(self).requires_grad_(True)
        free.m_step(stats)
        wanted, held = (layer._frame_values(timing, torch.float64) for layer in (free, self))
        ratios = wanted["state_variance"] / held["state_variance"]
        if self.has_initial and self.initial_variance.frozen:
            first = (self._ages(timing) == 0)[..., None]
            ratios = torch.where(first, wanted["initial_variance"] / held["initial_variance"], ratios)
        return ratios[timing.valid].mean(0).rsqrt()

    def _maximize(self, stats: Statistics, prior_frames: float) -> None:
        maximize(self._model, stats, prior_frames)

    def _runaway(self, stats: Statistics) -> dict[str, Tensor]:
        own = {name for name, head in self._heads().items() if head.source == "states"}
        if not (self._settles and own >= {self._dynamics_name, self._level_name}):
            return {}
        recursion = {self._dynamics_name, self._level_name, "slope", "initial_velocity", "state_variance"}
        return dict.fromkeys(own & recursion, far_targets(self._model, stats))

    def _solved(self) -> list[Tensor]:
        means = [self._level_name, "slope", "offset", "initial_mean"]
        solved = self._solved_heads(means, ["state_variance", "noise_variance", "initial_variance"])
        if self.has_velocity and self.num_states is None:
            return [parameter for parameter in solved if parameter is not self.initial_velocity.bias]
        return solved
