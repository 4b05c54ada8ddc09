"""What the layers with no latent state share: EM from soft alignments, and scores for aligning."""

from types import ModuleType

import torch
from torch import Tensor

from ldmtorch.nn._layer.base import SequenceLayer
from ldmtorch.nn._layer.frames import aligned, checked_band, observations, occupied
from ldmtorch.nn._layer.statistics import Statistics


class ObservedLayer(SequenceLayer):
    """A layer whose statistics are sums over frames. A subclass names the module that holds its formulas."""

    _em: ModuleType

    @torch.no_grad()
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
            mask: bool `[B, T]` or `[B, T, D]`. Where False, `y` is not counted. To an AR-HMM it reads as 0
                in the past; in a trajectory HMM, a window that touches it has no weight.
        """
        if self.num_states is None and occupancies is None:
            return self._em.network_statistics(self, *aligned(self, context, y, lengths, durations, mask))
        alignment = occupied(self, context, y, lengths, durations, occupancies, mask)
        return self._em.state_statistics(self, *alignment, self._require_states("e_step"))

    def _maximize(self, stats: Statistics) -> None:
        self._em.maximize(self, stats)

    @torch.no_grad()
    def state_log_prob(
        self, states: Tensor, y: Tensor, lengths: Tensor | None = None, *, mask: Tensor | None = None
    ) -> Tensor:
        """The log density of each frame under each of several states.

        An AR-HMM gives that of the frame given its past, and a trajectory HMM that of its windowed features.
        `states` is long `[B, T, W]`. The result has that shape, is float64 and carries no gradient.
        """
        count, data = self._require_states("state_log_prob"), observations(self, y, lengths, mask)
        band = checked_band(states, data.present.any(-1, keepdim=True), count)
        return self._em.state_log_prob(self, band, data, count).reshape(states.shape)
