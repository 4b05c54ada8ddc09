"""The estimator of an `ARHMM`: what it tells `em` of the layer and of a batch, and repairs."""

import warnings
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ldmtorch.errors import FloorWarning
from ldmtorch.nn._arhmm import em
from ldmtorch.nn._arhmm.stability import is_unstable, stabilized
from ldmtorch.nn._arhmm.summaries import past_frames
from ldmtorch.nn._em.floors import feature_floor, sequence_totals
from ldmtorch.nn._layer.frames import Band, Observations, hard_band
from ldmtorch.nn._layer.observed import FrameEstimator
from ldmtorch.nn._layer.statistics import Statistics
from ldmtorch.nn._layer.timing import Timing

if TYPE_CHECKING:
    from ldmtorch.nn._arhmm.layer import ARHMM  # noqa: F401

_FRAMES_PER_PARAMETER = 2


class AutoregressionEstimator(FrameEstimator["ARHMM"]):
    """Weighted least squares of each frame on its past."""

    @property
    def least_frames(self) -> int:
        return _FRAMES_PER_PARAMETER * (self.layer.order + 2)

    def unstable_states(self) -> Tensor:
        return is_unstable(self.layer._past.taps(self.layer.coefficients.table()))

    def stabilize(self, stats: Statistics | None, max_radius: float) -> int:
        head, unstable = self.layer.coefficients, self.unstable_states()
        if head.frozen or not unstable.any():
            return 0
        table, chosen = head.table().clone(), unstable[:, 0] if self.layer.full else unstable
        table[chosen] = stabilized(table[chosen], self.layer._windows, max_radius)
        head.update(table, chosen)
        if stats is not None:
            floor = feature_floor(self.layer.variance_floor, stats)
            with warnings.catch_warnings(action="ignore", category=FloorWarning):  # `m_step` has said so.
                em.maximize(self._predictors()[0], stats, floor, 0.0, hold_lags=True)
        return int(unstable.sum())

    def _predictors(self) -> list[em.Predictor]:
        layer = self.layer
        form, lag_sums = (layer.num_states, layer.full), layer._past.lag_sums if layer._settles else None
        predictors = [em.Predictor("output", layer.coefficients, layer.bias, layer.variance, *form, lag_sums)]
        if layer.restart:
            predictors.append(
                em.Predictor("initial", None, layer.initial_mean, layer.initial_variance, *form)
            )
        return predictors

    def _designs(self, data: Observations, origin: Tensor, ages: Tensor | None = None) -> list[em.Design]:
        """One for each predictor. `origin` `[D]` is that of `y`."""
        if self.layer.full and data.present.shape[-1] > 1:
            raise ValueError(f"mask must be [B, T] when transition='full', got {list(data.present.shape)}")
        past = self.layer._past
        summaries = past.of(past_frames(data.y, past.depth, ages, self.layer.start_level))
        used = past.usable(data, ages)
        origins = origin.new_zeros(len(origin), 1 + summaries.shape[-1])
        if origin.any():
            origins = past.at_rest(origin.to(data.y.dtype)).double()
        if ages is None:
            return [em.Design(data.y, summaries, used, origins)]
        first = (ages == 0)[..., None]
        opening = em.Design(data.y, summaries[..., :0], data.present & first, origins[:, :1])
        return [em.Design(data.y, summaries, used & ~first, origins), opening]

    def statistics(self, timing: Timing, data: Observations) -> Statistics:
        context = timing.spread(timing.context)
        ages = self.layer._recurrence.ages(timing) if self.layer.restart else None
        if self.layer.num_states is not None:
            return self.band_statistics(hard_band(context, data), data, ages)
        totals, values = sequence_totals(data), self.layer._frame_values(timing, torch.float64)
        pairs = zip(self._predictors(), self._designs(data, totals.origin, ages), strict=True)
        parts = [em.network_sums(predictor, context, values, design) for predictor, design in pairs]
        return _counted(totals.statistics(self.layer._layout, *parts))

    def band_statistics(self, band: Band, data: Observations, ages: Tensor | None = None) -> Statistics:
        totals, count = sequence_totals(data, band.weights.sum(1)), self.layer._require_states("e_step")
        pairs = zip(self._predictors(), self._designs(data, totals.origin, ages), strict=True)
        parts = [em.state_sums(predictor, band, design, count) for predictor, design in pairs]
        return _counted(totals.statistics(self.layer._layout, *parts))

    def state_log_prob(self, states: Tensor, data: Observations) -> Tensor:
        (design,) = self._designs(data, data.y.new_zeros(self.layer.out_features))
        return em.state_log_prob(
            self._predictors()[0], states, design, self.layer._require_states("state_log_prob")
        )

    def maximize(self, stats: Statistics, prior_frames: float) -> None:
        floor = feature_floor(self.layer.variance_floor, stats)
        for predictor in self._predictors():
            em.maximize(predictor, stats, floor, prior_frames)

    def solved(self) -> list[Tensor]:
        if any(predictor.obstacle for predictor in self._predictors()):
            return []
        return self._solved_heads(["bias", "initial_mean"], ["variance", "initial_variance"])


def _counted(stats: Statistics) -> Statistics:
    if stats.frames == 0 and stats.moments["totals"][0].any():
        message = "e_step: the mask leaves no value whose past was observed, so an ARHMM counts none"
        warnings.warn(message, RuntimeWarning, stacklevel=1)
    return stats
