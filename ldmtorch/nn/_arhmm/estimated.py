"""The side of `ARHMM` that faces EM: what it tells `em` of itself and of a batch, and repairs."""

import warnings

import torch
from torch import Tensor

from ldmtorch.nn._arhmm import em
from ldmtorch.nn._arhmm.stability import is_unstable, stabilized
from ldmtorch.nn._arhmm.summaries import Summaries, Summarizer, past_frames
from ldmtorch.nn._em.floors import feature_floor, sequence_totals
from ldmtorch.nn._layer.estimated import in_float64
from ldmtorch.nn._layer.frames import Band, Observations, hard_band
from ldmtorch.nn._layer.head import Head
from ldmtorch.nn._layer.observed import ObservedLayer
from ldmtorch.nn._layer.recursive import RecursiveLayer
from ldmtorch.nn._layer.statistics import Statistics
from ldmtorch.nn._layer.timing import Timing

_FRAMES_PER_PARAMETER = 2


class EstimatedAutoregression(RecursiveLayer, ObservedLayer):
    """The closed-form training of an `ARHMM`, whose constructor sets these attributes."""

    coefficients: Head
    bias: Head
    variance: Head
    initial_mean: Head
    initial_variance: Head
    full: bool
    summarizers: tuple[Summarizer, ...]
    _windows: list[list[float]] | None
    _settles: bool  # whether `bias` is the level at which the mean settles

    @in_float64()
    def unstable_states(self) -> Tensor:
        """Which filters have a pole on or outside the unit circle: bool `[S, D]`, or `[S, 1]` if full."""
        self._require_linear("unstable_states")
        count = self._require_states("unstable_states")
        return is_unstable(self._past.taps(self.coefficients.table())).expand(count, -1)

    @in_float64(updates=True)
    def stabilize(self, stats: Statistics | None = None, *, max_radius: float = 0.99) -> int:
        """Draw the poles of each unstable filter in to `max_radius`, and return how many there were.

        Given the statistics, `bias` and `variance` are then fitted to the repaired filters.
        """
        if not 0 < max_radius < 1:
            raise ValueError(f"max_radius must be between 0 and 1, got {max_radius!r}")
        stats = None if stats is None else self._checked(stats)
        unstable = self.unstable_states()[: 1 if self.coefficients.tied else None]
        if self.coefficients.frozen or not unstable.any():
            return 0
        table, chosen = self.coefficients.table().clone(), unstable[:, 0] if self.full else unstable
        table[chosen] = stabilized(table[chosen], self._windows, max_radius)
        self.coefficients.update(table, chosen)
        if stats is not None:
            floor = feature_floor(self.variance_floor, stats)
            em.maximize(self._predictors()[0], stats, floor, 0.0, hold_lags=True)
        return int(unstable.sum())

    def _require_linear(self, method: str) -> None:
        if self.summarizers:
            raise ValueError(f"{method} needs a layer with linear windows, got one with summarizers")

    @property
    def _past(self) -> Summaries:
        return Summaries(self.order, self._windows, self.summarizers)

    @property
    def _least_frames(self) -> int:
        return _FRAMES_PER_PARAMETER * (self.order + 2)

    def _predictors(self) -> list[em.Predictor]:
        form, lag_sums = (self.num_states, self.full), self._past.lag_sums if self._settles else None
        predictors = [em.Predictor("output", self.coefficients, self.bias, self.variance, *form, lag_sums)]
        if self.restart:
            predictors.append(em.Predictor("initial", None, self.initial_mean, self.initial_variance, *form))
        return predictors

    def _designs(self, data: Observations, origin: Tensor, ages: Tensor | None = None) -> list[em.Design]:
        """One for each predictor. `origin` `[D]` is that of `y`."""
        if self.full and data.present.shape[-1] > 1:
            raise ValueError(f"mask must be [B, T] when transition='full', got {list(data.present.shape)}")
        summaries, used = self._past.of(past_frames(data.y, self.order, ages)), self._past.usable(data, ages)
        origins = origin.new_zeros(len(origin), 1 + summaries.shape[-1])
        if origin.any():
            origins = self._past.at_rest(origin.to(data.y.dtype)).double()
        if ages is None:
            return [em.Design(data.y, summaries, used, origins)]
        first = (ages == 0)[..., None]
        opening = em.Design(data.y, summaries[..., :0], data.present & first, origins[:, :1])
        return [em.Design(data.y, summaries, used & ~first, origins), opening]

    def _aligned_statistics(self, timing: Timing, data: Observations) -> Statistics:
        context, ages = timing.spread(timing.context), self._ages(timing) if self.restart else None
        if self.num_states is not None:
            return self._band_statistics(hard_band(context, data), data, ages)
        totals, values = sequence_totals(data), self._frame_values(timing, torch.float64)
        pairs = zip(self._predictors(), self._designs(data, totals.origin, ages), strict=True)
        parts = [em.network_sums(predictor, context, values, design) for predictor, design in pairs]
        return _counted(totals.statistics(self._layout, *parts))

    def _band_statistics(self, band: Band, data: Observations, ages: Tensor | None = None) -> Statistics:
        totals, count = sequence_totals(data, band.weights.sum(1)), self._require_states("e_step")
        pairs = zip(self._predictors(), self._designs(data, totals.origin, ages), strict=True)
        parts = [em.state_sums(predictor, band, design, count) for predictor, design in pairs]
        return _counted(totals.statistics(self._layout, *parts))

    def _state_log_prob(self, states: Tensor, data: Observations) -> Tensor:
        (design,) = self._designs(data, data.y.new_zeros(self.out_features))
        return em.state_log_prob(
            self._predictors()[0], states, design, self._require_states("state_log_prob")
        )

    def _maximize(self, stats: Statistics, prior_frames: float) -> None:
        floor = feature_floor(self.variance_floor, stats)
        for predictor in self._predictors():
            em.maximize(predictor, stats, floor, prior_frames)

    def _solved(self) -> list[Tensor]:
        if any(predictor.obstacle for predictor in self._predictors()):
            return []
        return self._solved_heads(["bias", "initial_mean"], ["variance", "initial_variance"])


def _counted(stats: Statistics) -> Statistics:
    if stats.frames == 0 and stats.moments["totals"][0].any():
        message = "e_step: the mask leaves no value whose past was observed, so an ARHMM counts none"
        warnings.warn(message, RuntimeWarning, stacklevel=1)
    return stats
