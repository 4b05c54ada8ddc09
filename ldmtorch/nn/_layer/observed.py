"""What the layers with no latent state share: EM from soft alignments, and scores for aligning."""

import torch
from torch import Tensor

from ldmtorch.nn._layer.estimated import Estimator, em_method
from ldmtorch.nn._layer.frames import Band, Observations, checked_band, soft_band
from ldmtorch.nn._layer.headed import HeadedLayer
from ldmtorch.nn._layer.statistics import Statistics


class FrameEstimator[Layer: HeadedLayer](Estimator[Layer]):
    """An estimator whose statistics are sums over frames, so that frames can be shared between states."""

    def band_statistics(self, band: Band, data: Observations) -> Statistics:
        raise NotImplementedError

    def state_log_prob(self, states: Tensor, data: Observations) -> Tensor:
        """`[B T, W]`, like `states`."""
        raise NotImplementedError


class ObservedLayer(HeadedLayer):
    """A layer whose frames can be scored one at a time."""

    framewise = True
    _estimator_type: type[FrameEstimator]

    @em_method()
    def e_step(
        self,
        context: Tensor,
        y: Tensor,
        lengths: Tensor | None = None,
        *,
        durations: Tensor | None = None,
        occupancies: Tensor | None = None,
        mask: Tensor | None = None,
    ) -> Statistics:
        """The statistics of a batch, which add up over batches and go to `m_step`.

        Args:
            context, lengths, durations: as in `forward`. For a soft alignment, `context` is the candidate
                states of each frame, long `[B, T, W]`, or else occupancies of all states, float `[B, T, S]`.
            y: `[B, T, D]`.
            occupancies: the weight of each candidate, `[B, T, W]`. They also weigh `log_likelihood`.
            mask: bool `[B, T]` or `[B, T, D]`, True where `y` is observed. An AR-HMM counts the values whose
                past was observed too. In a trajectory HMM, a window that touches a gap has no weight.
        """
        is_soft = isinstance(context, Tensor) and context.is_floating_point() and context.ndim == 3
        if occupancies is None and is_soft and context.shape[2] == self.num_states:
            occupancies = context
            context = torch.arange(context.shape[2], device=context.device).expand_as(context)
        if occupancies is None:
            return self._estimator().statistics(*self._aligned(context, y, lengths, durations, mask))
        count = self._require_states("e_step with occupancies")
        self._require_framewise("e_step with occupancies")
        if durations is not None:
            raise ValueError("give durations or occupancies, got both")
        data = self._observations(y, lengths, mask)
        return self._estimator_type(self).band_statistics(soft_band(context, occupancies, data, count), data)

    @em_method()
    def state_log_prob(
        self, states: Tensor, y: Tensor, lengths: Tensor | None = None, *, mask: Tensor | None = None
    ) -> Tensor:
        """The log density of each frame under each of several states.

        An AR-HMM gives that of the frame given its past, and a trajectory HMM that of its windowed features.
        `states` is long `[B, T, W]`. The result has that shape, is float64 and carries no gradient. What
        `e_step` would not count under `mask` scores 0.
        """
        count, data = self._require_states("state_log_prob"), self._observations(y, lengths, mask)
        self._require_framewise("state_log_prob")
        band = checked_band(states, data.present.any(-1, keepdim=True), count)
        return self._estimator_type(self).state_log_prob(band, data).reshape(states.shape)

    def _require_framewise(self, method: str) -> None:
        if not self.framewise:
            raise ValueError(f"{method} needs a layer with restart=False, got restart=True")
