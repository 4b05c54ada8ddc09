"""`torch.distributions.kl_divergence` between sequence distributions, in linear time."""

import math
from typing import NoReturn

import torch
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal, kl_divergence, register_kl
from torch.nn.functional import pad

from ldmtorch._backend.checks import fill_padding, has_values, widest_dtype, working_dtype
from ldmtorch._backend.scan import shift
from ldmtorch.distributions._arguments import require
from ldmtorch.distributions._autoregressive import Autoregressive
from ldmtorch.distributions._base import SequenceDistribution, _Expanded
from ldmtorch.distributions._chain import Chain, _as_columns
from ldmtorch.distributions._delta_chain import DeltaChain
from ldmtorch.distributions._latent.hidden import HiddenState
from ldmtorch.distributions._latent.side_by_side import SideBySide, total, unfold
from ldmtorch.distributions._linear_dynamical import LinearDynamical
from ldmtorch.distributions._trajectory import Trajectory
from ldmtorch.distributions._transformed import Transformed


def _refuse(p: Distribution, q: Distribution) -> NoReturn:
    def name(dist: Distribution) -> str:
        if isinstance(dist, Independent):
            return f"Independent({name(dist.base_dist)}, {dist.reinterpreted_batch_ndims})"
        if isinstance(dist, _Expanded):
            return name(dist.flat)
        if isinstance(dist, SideBySide) and not isinstance(dist, LinearDynamical):
            return name(dist.inner)
        if isinstance(dist, HiddenState):
            return f"LinearDynamical.{'hidden' if dist.is_prior else 'posterior'}"
        return next(kind.__name__ for kind in type(dist).__mro__ if not kind.__name__.startswith("_"))

    raise NotImplementedError(
        f"there is no kl_divergence from {name(p)} to {name(q)}. It is exact between the posterior and the "
        "hidden of one LinearDynamical, among Autoregressive, Trajectory and hidden, and between any of "
        "these and Independent(Normal, 2). For other pairs, average p.log_prob - q.log_prob over samples of p"
    )


def _broadcast(p: Distribution, q: Distribution) -> torch.Size:
    """The batch shape of the result."""
    own, other = ([*each.batch_shape, *each.event_shape] for each in (p, q))
    sizes = zip(own[-3::-1], other[-3::-1], strict=False)
    if own[-2:] != other[-2:] or any(1 not in pair and pair[0] != pair[1] for pair in sizes):
        raise ValueError(f"p and q must have the same shape, got {own} and {other}")
    return torch.broadcast_shapes(own[:-2], other[:-2])


def _chain(dist: SequenceDistribution) -> Chain | None:
    """The distribution as regressions on the frames before, if it is a Gaussian whose state is seen."""
    if isinstance(dist, DeltaChain) and not dist.ring and dist.means.shape[-1] == 1:
        dist = dist._gaussian("kl_divergence")
    if isinstance(dist, HiddenState):
        return dist.prior_chain() if dist.is_prior else None
    if isinstance(dist, LinearDynamical) and not isinstance(dist, SideBySide) and dist.loading is None:
        noise = dist.noise_variance
        if dist.offset is None and noise is not None and has_values(noise):
            return (
                None if fill_padding(noise.expand(dist._shape), dist.lengths).any() else _chain(dist.hidden)
            )
    return dist._chain() if isinstance(dist, Autoregressive | Trajectory) else None


@register_kl(SequenceDistribution, SequenceDistribution)
def _between_sequences(p: SequenceDistribution, q: SequenceDistribution) -> Tensor:
    shape = _broadcast(p, q)
    if isinstance(p, _Expanded) or isinstance(q, _Expanded):
        expanded = (each.expand(shape) for each in (p, q))
        flat = (each.flat if isinstance(each, _Expanded) else each for each in expanded)
        return kl_divergence(*flat).reshape(shape)
    p, q = (each if each.batch_shape == shape else each._repeat(shape[0]) for each in (p, q))
    dtype = torch.promote_types(p._dtype, q._dtype)
    if type(p) is SideBySide and type(q) is SideBySide and p.groups == q.groups:
        return total(kl_divergence(p.inner, q.inner), p.groups).to(dtype)
    if isinstance(p, HiddenState) and isinstance(q, HiddenState) and p.origin is q.origin:
        return p.divergence(q).to(dtype)
    own, other = _chain(p), _chain(q)
    if own is None or other is None:
        _refuse(p, q)
    require((own.lengths == other.lengths).all(), "p and q must have the same lengths")
    return own.divergence(other).to(dtype)


def _precisions(dist: SequenceDistribution, mixing: Tensor | None = None) -> Tensor | None:
    """The diagonal `[B, T, D]` of the precision of `z`, when `mixing @ z[t]` follows `dist`."""
    if isinstance(dist, _Expanded):
        found = _precisions(dist.flat)
        return None if found is None else dist._unflatten(found)
    if isinstance(dist, Transformed):
        transform = dist.transform.to(widest_dtype(dist.transform))
        return _precisions(dist.base, transform if mixing is None else transform @ mixing)
    if type(dist) is SideBySide and mixing is None:
        found = _precisions(dist.inner)
        return None if found is None else unfold(found, dist.groups)
    chain = dist.prior_chain() if isinstance(dist, HiddenState) else _chain(dist)
    if chain is None:
        return None

    def squares(rows: Tensor) -> Tensor:
        """Of the columns of matrices `[B, T, R, D]`, or of diagonal ones `[B, T, D]`, times the mixing."""
        if rows.ndim == 3:
            return rows.square() if mixing is None else rows.square() @ mixing.square()
        return (rows if mixing is None else rows @ mixing).square().sum(2)

    # Each step's error is white, and weighs its own frame and those before. The precision sums the squares.
    chain, (frames, features) = chain.absorbed(), dist.event_shape
    scale = fill_padding(fill_padding(chain.noise, chain._ends, 1.0).rsqrt(), chain._ends)
    weights = pad(-chain.coefficients, (1, 0), value=1.0) * scale[..., None]
    if chain.stride > 1:
        columns = _as_columns(weights[:, :, 0].unflatten(1, (frames, features)))
        weights = columns.unflatten(3, (chain.order + 1, features)).flip(3).mT
    terms = [shift(squares(rows), -lag) for lag, rows in enumerate(weights.unbind(-1))]
    if isinstance(dist, HiddenState):
        terms.append(squares(dist.likelihood().loading))
    return torch.stack(terms).sum(0)


@register_kl(SequenceDistribution, Independent)
@register_kl(SequenceDistribution, Normal)
@register_kl(Independent, SequenceDistribution)
@register_kl(Normal, SequenceDistribution)
def _with_normal(p: Distribution, q: Distribution) -> Tensor:
    """The normal has no lengths of its own, and takes those of the other."""
    dist, normal = (p, q) if isinstance(p, SequenceDistribution) else (q, p)
    assert isinstance(dist, SequenceDistribution)
    if isinstance(normal, Independent) and normal.reinterpreted_batch_ndims == 2:
        normal = normal.base_dist
    if not isinstance(normal, Normal) or (precisions := _precisions(dist)) is None:
        _refuse(p, q)
    shape, wide = (*_broadcast(p, q), *dist.event_shape), precisions.dtype
    inside = torch.ones(shape, dtype=torch.bool, device=precisions.device)
    if dist.lengths is not None:
        inside = inside & (torch.arange(shape[-2], device=inside.device) < dist.lengths[..., None])[..., None]
    mean, scale = normal.loc.where(inside, 0.0).to(wide), normal.scale.where(inside, 1.0).to(wide)
    if dist is p:
        terms = ((dist.mean - mean).square() + dist.variance) / scale.square() + (
            2 * math.pi * scale**2
        ).log()
        value = 0.5 * (terms * inside).sum((-2, -1)) - dist.entropy()
    else:
        terms = scale.square() * precisions - (2 * math.pi * math.e * scale**2).log()
        value = 0.5 * (terms * inside).sum((-2, -1)) - dist.log_prob(mean)
    return value.to(torch.promote_types(dist._dtype, working_dtype(normal.loc, normal.scale)))
