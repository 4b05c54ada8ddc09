"""`torch.distributions.kl_divergence` between sequence distributions, in linear time."""

import torch
from torch import Tensor
from torch.distributions import kl_divergence, register_kl

from ldmtorch.distributions._arguments import require
from ldmtorch.distributions._autoregressive import Autoregressive
from ldmtorch.distributions._base import SequenceDistribution, _Expanded
from ldmtorch.distributions._trajectory import Trajectory


def _broadcast(p: SequenceDistribution, q: SequenceDistribution) -> torch.Size:
    sizes = zip(p.batch_shape[::-1], q.batch_shape[::-1], strict=False)
    if p.event_shape != q.event_shape or any(1 not in pair and pair[0] != pair[1] for pair in sizes):
        raise ValueError(f"p and q must have the same shape, got {list(p._shape)} and {list(q._shape)}")
    return torch.broadcast_shapes(p.batch_shape, q.batch_shape)


@register_kl(Autoregressive, Autoregressive)
@register_kl(Autoregressive, Trajectory)
@register_kl(Trajectory, Autoregressive)
@register_kl(Trajectory, Trajectory)
def _between_chains(p: Autoregressive | Trajectory, q: Autoregressive | Trajectory) -> Tensor:
    (batch,) = _broadcast(p, q)
    own, other = ((each if each.batch_shape[0] == batch else each._repeat(batch))._chain() for each in (p, q))
    require((own.lengths == other.lengths).all(), "p and q must have the same lengths")
    return own.divergence(other).to(torch.promote_types(p._dtype, q._dtype))


@register_kl(_Expanded, _Expanded)
@register_kl(_Expanded, SequenceDistribution)
@register_kl(SequenceDistribution, _Expanded)
def _between_expanded(p: SequenceDistribution, q: SequenceDistribution) -> Tensor:
    shape = _broadcast(p, q)
    expanded = (each.expand(shape) for each in (p, q))
    return kl_divergence(*(each.flat if isinstance(each, _Expanded) else each for each in expanded)).reshape(
        shape
    )
