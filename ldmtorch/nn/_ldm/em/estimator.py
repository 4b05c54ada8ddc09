"""The estimator of an LDM: what it tells the E-step and the M-step of the layer and of a batch."""

import copy
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ldmtorch._backend.dispatch import runs_on_cpu
from ldmtorch.nn._em.floors import sequence_totals
from ldmtorch.nn._layer.estimated import Estimator
from ldmtorch.nn._layer.frames import Observations
from ldmtorch.nn._layer.recursive import Recursion
from ldmtorch.nn._layer.statistics import Statistics
from ldmtorch.nn._layer.timing import Timing
from ldmtorch.nn._ldm.em.e_step import Batch, network_sums, state_sums
from ldmtorch.nn._ldm.em.m_step import far_targets, maximize
from ldmtorch.nn._ldm.em.model import LatentModel
from ldmtorch.nn._ldm.em.posterior import Posterior, bridged, components, guessed, smoothed
from ldmtorch.nn._ldm.em.segments import Search, restarting_sums, segment_phones

if TYPE_CHECKING:
    from ldmtorch.nn._ldm.latent import LatentLayer

_SMOOTHER_VALUES = 30_000_000  # numbers that an E-step holds at once


class LatentEstimator(Estimator["LatentLayer"]):
    """Regressions on the moments of the smoothed hidden states."""

    def __init__(self, layer: "LatentLayer") -> None:
        super().__init__(layer)
        roles = self.heads[layer._dynamics_name], self.heads[layer._level_name], layer._settles
        self.model = LatentModel(
            self.heads, *roles, layer.order, layer.full, layer.num_states, layer.variance_floor
        )
        self._ages = layer._recurrence.ages

    def statistics(self, timing: Timing, data: Observations) -> Statistics:
        layer, model = self.layer, self.model
        if layer.scores_segments and not data.masked and runs_on_cpu(data.y):
            totals, count = sequence_totals(data), layer._require_states("e_step")
            if not totals.origin.any():
                sums = restarting_sums(model, self._tables(), timing, self._ages(timing), data.y, count)
                if sums is not None:
                    return totals.statistics(layer._layout, sums)
        n, size = model.channels, model.order + 1
        coupling = n * n if model.full and model.num_states is None else n if model.full else 2
        per_frame = n * size**2 * coupling + model.has_loading * n * (n + model.features)
        step = max(1, _SMOOTHER_VALUES // (per_frame * max(1, timing.shape[1])))

        def part(first: int) -> Statistics:
            rows, frames = timing.part(first, first + step), data.part(first, first + step)
            distribution = layer._distribution(rows, dtype=torch.float64)
            return self._summed(
                rows, frames, smoothed(model, distribution, self._ages(rows), rows.valid, frames)
            )

        return sum(map(part, range(step, len(data.y), step)), part(0))

    def first_statistics(self, timing: Timing, data: Observations) -> Statistics:
        model, heads, valid = self.model, self.heads, timing.valid
        if not data.present.any():
            return self.layer.empty_statistics()
        if model.has_loading and heads["loading"].source == "features":
            raise ValueError("initialize under a network needs a tied loading, got one that follows it")
        if data.masked:
            data = Observations(bridged(data) * valid[..., None], valid[..., None], data.lengths)
        path, ages, start = data.y.double(), self._ages(timing), self.layer.start_level
        if model.has_loading:
            path = components(model, timing, path, self.layer._frame_values(timing, torch.float64)["offset"])
        elif model.settles and model.level.tied and (model.num_states or 0) > 1:
            # The poles are fitted with a shared target held, so it has to be near the data by then.
            model.level.update(path[valid].mean(0, keepdim=True), valid.new_ones(1))
        stats = self._summed(timing, data, guessed(model, path, ages, valid, start))
        if model.has_loading and heads["state_variance"].frozen and not heads["loading"].frozen:
            path = path * self._hidden_scale(stats, timing)
            stats = self._summed(timing, data, guessed(model, path, ages, valid, start))
        return stats

    def maximize(self, stats: Statistics, prior_frames: float) -> None:
        maximize(self.model, stats, prior_frames)

    def runaway(self, stats: Statistics) -> dict[str, Tensor]:
        own = {name for name, head in self.heads.items() if head.source == "states"}
        mean = {self.model.dynamics.name, self.model.level.name}
        if not (self.model.settles and own >= mean):
            return {}
        recursion = {*mean, "slope", "initial_velocity", "state_variance"}
        return dict.fromkeys(own & recursion, far_targets(self.model, stats))

    def solved(self) -> list[Tensor]:
        means = [self.model.level.name, "slope", "offset", "initial_mean"]
        solved = self._solved_heads(means, ["state_variance", "noise_variance", "initial_variance"])
        if self.model.has_velocity and self.model.num_states is None:
            return [parameter for parameter in solved if parameter is not self.heads["initial_velocity"].bias]
        return solved

    def segments(self, states: Tensor, y: Tensor, frames: Tensor, search: Search) -> tuple[Tensor, Tensor]:
        """The score `[B, P]` and the durations `[B, P, S]` of each phone's best division."""
        layer = self.layer
        layer._require_states("scoring segments")
        if not layer.scores_segments:
            found = f"restart={layer.restart} and ramp={layer.ramp}"
            raise ValueError(f"scoring segments needs a layer with restart=True and no ramp, got {found}")
        return segment_phones(self.model, self._tables(), states, y, frames, search)

    def _tables(self) -> Recursion:
        """Each state's recursion, `[S or 1, ...]`, for segments that are scored on their own."""
        return self.layer._dynamics({name: head.table() for name, head in self.heads.items()}).with_taps()

    def _summed(self, timing: Timing, data: Observations, posterior: Posterior) -> Statistics:
        layer, totals, valid = self.layer, sequence_totals(data), timing.valid
        position = timing.position(torch.float64)[valid] if layer.ramp else None
        context = timing.spread(timing.context)[valid]
        batch = Batch(context, data.y[valid].double(), data.present[valid], totals.origin, position)
        if layer.num_states is not None:
            return totals.statistics(
                layer._layout, state_sums(self.model, batch, posterior, layer.num_states)
            )
        values = {name: value[valid] for name, value in layer._frame_values(timing, torch.float64).items()}
        taps = layer._dynamics(values).with_taps().coefficients
        return totals.statistics(layer._layout, network_sums(self.model, batch, posterior, values, taps))

    def _hidden_scale(self, stats: Statistics, timing: Timing) -> Tensor:
        """`[n]`: the factor on the hidden states behind `stats` that suits frozen variances best.

        EM would take hundreds of iterations to find it.
        """
        free = copy.deepcopy(self.layer).requires_grad_(True)
        free.m_step(stats)
        wanted, held = (layer._frame_values(timing, torch.float64) for layer in (free, self.layer))
        ratios = wanted["state_variance"] / held["state_variance"]
        if self.model.has_initial and self.heads["initial_variance"].frozen:
            first = (self._ages(timing) == 0)[..., None]
            ratios = torch.where(first, wanted["initial_variance"] / held["initial_variance"], ratios)
        return ratios[timing.valid].mean(0).rsqrt()
