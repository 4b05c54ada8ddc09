"""Each frame as it is predicted from those before it."""

from typing import Literal, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldmtorch import ops
from ldmtorch._backend.checks import fill_padding, widest_dtype
from ldmtorch._backend.covariance import deviation
from ldmtorch.distributions import _observations as observations
from ldmtorch.distributions._latent.side_by_side import apart, fold, total, unfold
from ldmtorch.distributions._state import SequenceState


class OneStep(NamedTuple):
    """The `mean` and `variance` `[B, T, D]` of each frame, given what was seen before it."""

    mean: Tensor
    variance: Tensor

    @property
    def stddev(self) -> Tensor:
        return deviation(self.variance)


def predict(model: ops.StateSpace, y: Tensor, mask: Tensor | None) -> OneStep:
    spread: Literal["variance", "covariance"] = "variance" if model.loading is None else "covariance"
    y = y.to(widest_dtype(y)) if model.is_coupled else y  # A loading may cancel large entries.
    mean, variance, _ = ops.kalman_moments(model, y, mask, given="past", spread=spread)
    assert variance is not None
    if model.loading is not None:
        variance = observations.projected(observations.clean(model, model.loading), variance).clamp(min=0)
    noise = model.noise_variance
    variance = variance + (observations.noise_matrix(model).diagonal(0, -2, -1) if noise is None else noise)
    return OneStep(*(fill_padding(x, model.lengths) for x in (observations.observe(model, mean), variance)))


class Companion(NamedTuple):
    """An autoregression as a state-space model with no noise, so that the Kalman filter can bridge gaps.

    Each of `groups` independent features is a sequence of its own, as `fold` lays them out.
    """

    model: ops.StateSpace
    groups: int

    @classmethod
    def of(
        cls,
        coefficients: Tensor,
        bias: Tensor,
        noise: Tensor,
        lengths: Tensor | None,
        state: SequenceState | None,
    ) -> Self:
        """The state is the last K frames, oldest first, and the newest is seen."""
        is_full = coefficients.ndim == 5
        if coefficients.shape[-1] == 0:
            coefficients, state = pad(coefficients, (0, 1)), None
        groups, width = (1, bias.shape[2]) if is_full else (bias.shape[2], 1)
        older = width * (coefficients.shape[-1] - 1)
        rows = fold(coefficients.flip(-1).mT.flatten(3) if is_full else coefficients.flip(-1), groups)
        unit = torch.eye(older + width, dtype=rows.dtype, device=rows.device)
        spread = None if state is None else state.covariance
        model = ops.StateSpace(
            torch.cat([unit[width:].expand(*rows.shape[:2], -1, -1), rows], 2)[..., None],
            pad(fold(bias, groups), (older, 0)),
            None if is_full else pad(fold(noise, groups), (older, 0)),
            bias.new_zeros(width),
            unit[older:],
            None if lengths is None else lengths[:, None].expand(-1, groups).flatten(),
            transition="full",
            initial_mean=None if state is None else fold(state.mean.flip(1), groups).flatten(1)[:, None],
            state_covariance=pad(noise, (older, 0, older, 0)) if is_full else None,
            initial_covariance=None if spread is None else spread.flatten(0, 1),
        )
        return cls(model, groups)

    def one_step(self, y: Tensor, mask: Tensor | None) -> OneStep:
        return OneStep._make(
            unfold(x, self.groups) for x in predict(self.model, *apart(y, mask, self.groups))
        )

    def frame_log_prob(self, y: Tensor, mask: Tensor | None) -> Tensor:
        frames = ops.kalman_log_likelihood(self.model, *apart(y, mask, self.groups), per_frame=True)
        return total(frames, self.groups)
