"""How well a model predicts the user's own streams."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ldmtorch.distributions import SequenceDistribution


class StreamScores(NamedTuple):
    """One stream of one utterance. Lost values count for nothing.

    Attributes:
        squared_error: in the stream's units, summed over the speech frames.
        log_likelihood: in the stream's units, of all its frames.
        sums: `[6, width]` over the speech frames: of 1, n, g, n n, g g and n g, for z-scored natural and
            generated values. Scoring by speaker keeps the speakers' offsets out of the correlation.
    """

    squared_error: float
    log_likelihood: float
    sums: np.ndarray

    @classmethod
    def of(
        cls, distribution: SequenceDistribution, natural: Tensor, std: Tensor, speech: slice
    ) -> "StreamScores":
        """From z-scored `natural` values `[T, width]`, and the deviations `[width]` that scored them."""
        known = ~natural.isnan()
        y = natural[None].to(distribution.mean.dtype).contiguous()
        scored = distribution.log_prob(y) if known.all() else distribution.log_prob(y, known[None])
        n, g = (each.double().where(known, 0)[speech] for each in (natural, distribution.mean[0]))
        sums = torch.stack([known[speech].double(), n, g, n * n, g * g, n * g]).sum(1)
        change_of_units = (known * std.double().log()).sum()
        return cls(float(((n - g) * std).square().sum()), float(scored[0] - change_of_units), sums.numpy())

    def to_dict(self) -> dict[str, Any]:
        """What `utterances.json` keeps."""
        finite = {
            key: value if np.isfinite(value) else None
            for key, value in zip(self._fields, self[:2], strict=False)
        }
        return {**finite, "values": int(self.sums[0].sum())}


def pool_stream(scores: Sequence[StreamScores], frames: int) -> dict[str, float]:
    """`rmse` over all values, the channels' mean `correlation`, and `log_likelihood` a frame; or NaN."""
    count, n, g, nn, gg, ng = np.sum([each.sums for each in scores], axis=0)
    natural, generated = count * nn - n * n, count * gg - g * g
    varies = (natural > 1e-10 * count * nn) & (generated > 1e-10 * count * gg)
    correlations = (count * ng - n * g)[varies] / np.sqrt((natural * generated)[varies])
    return {
        "rmse": np.sqrt(sum(each.squared_error for each in scores) / count.sum()) if count.any() else np.nan,
        "correlation": correlations.mean() if varies.any() else np.nan,
        "log_likelihood": sum(each.log_likelihood for each in scores) / frames,
    }
