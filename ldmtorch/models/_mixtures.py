"""The Gaussian over trajectories that EM generation finds when each frame's state is uncertain.

Its log density is, up to a constant, the sum over frames and states of occupancy times log emission density.
In both functions the batch of `candidates` runs over the `W` states that a frame may be in, and `weights` is
`[W, T]`.
"""

import torch
from torch import Tensor

from ldmtorch.distributions import Autoregressive, Trajectory


def blend_trajectories(candidates: Trajectory, weights: Tensor) -> Trajectory:
    """Precisions add, and means are averaged by precision (Tokuda et al. 2000, case 3)."""
    precisions = weights[..., None, None].to(candidates.means) / candidates.variances
    total = precisions.sum(0, keepdim=True)
    return Trajectory(
        (precisions * candidates.means).sum(0, keepdim=True) / total, 1 / total, candidates.windows
    )


def blend_autoregressions(candidates: Autoregressive, weights: Tensor) -> Autoregressive:
    """Each frame gives a quadratic form in (y[t], ..., y[t-K], 1), and these add to one with a banded matrix.

    Completing the square in y[t], from the last frame back, turns the sum into an autoregression again.
    """
    bias = candidates.bias.double()[..., None]
    residual = torch.cat([torch.ones_like(bias), -candidates.coefficients.double(), -bias], dim=-1)
    precisions = weights[..., None].double() / candidates.conditional_variance
    forms = torch.einsum("wtdi,wtdj->tdij", precisions[..., None] * residual, residual)
    order = residual.shape[-1] - 2
    # What frame t leaves in (y[t-1], ..., y[t-K], 1) lands on these rows of frame t - 1.
    shifted = torch.tensor([*range(order), order + 1])
    for t in range(len(forms) - 1, 0, -1):
        form = forms[t]
        remainder = form[:, 1:, 1:] - form[:, 1:, :1] * form[:, :1, 1:] / form[:, :1, :1]
        forms[t - 1][:, shifted[:, None], shifted] += remainder
    variance = 1 / forms[None, ..., 0, 0]
    regression = (-forms[..., 0, 1:] * variance[..., None]).to(candidates.bias)
    return Autoregressive(regression[..., :-1], regression[..., -1], variance.to(candidates.bias))
