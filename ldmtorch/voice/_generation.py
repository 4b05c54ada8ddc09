"""From a predicted distribution to one trajectory."""

import torch
from torch import Tensor

from ldmtorch.distributions import SequenceDistribution

_GV_ITERATIONS = 30
# Toda and Tokuda (2007) weigh the likelihood by the ratio of the two densities' dimensions.
_GV_WINDOWS = 3


def sample(distribution: SequenceDistribution, noise_scale: float) -> Tensor:
    """A sample `[B, T, D]` whose departure from the mean is scaled by `noise_scale`."""
    return torch.lerp(distribution.mean, distribution.sample(), noise_scale)


def with_global_variance(
    distribution: SequenceDistribution, frames: slice, gv_mean: Tensor, gv_variance: Tensor
) -> Tensor:
    """The trajectory `[1, T, D]` that is likely both under `distribution` and in its variance over `frames`.

    It maximises `log p(y) / 3T + log N(variance of y; gv_mean, gv_variance)` by L-BFGS, from the mean
    stretched to the wanted variance. Only `log_prob` is needed, so this serves every model.
    """
    mean = distribution.mean.detach()
    speech = mean[:, frames]
    if speech.shape[1] < 2:
        return mean
    centre, variance = speech.mean(1, keepdim=True), speech.var(1, keepdim=True, correction=0)
    y = mean.clone()
    y[:, frames] = centre + (speech - centre) * (gv_mean / variance.clamp(min=1e-2 * gv_mean)).sqrt()
    y.requires_grad_()
    optimizer = torch.optim.LBFGS([y], max_iter=_GV_ITERATIONS, history_size=5, line_search_fn="strong_wolfe")

    def cost() -> Tensor:
        miss = (y[:, frames].var(1, correction=0) - gv_mean).square() / gv_variance
        total = 0.5 * _GV_WINDOWS * y.shape[1] * miss.sum() - distribution.log_prob(y).sum()
        (y.grad,) = torch.autograd.grad(total, y)
        return total.detach()

    optimizer.step(cost)
    return y.detach()
