"""Covariance matrices that may be singular: their factors, their roots and their check."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ldmtorch._backend.checks import fill_padding, has_values, widest_dtype


class Factors(NamedTuple):
    """A covariance as `lower diag(pivots) lower'`, where `lower` has a unit diagonal."""

    lower: Tensor
    pivots: Tensor


def symmetric(matrix: Tensor) -> Tensor:
    return 0.5 * (matrix + matrix.mT)


def factorise(covariance: Tensor) -> Factors:
    """The factors of `[..., D, D]`, in the widest dtype. A pivot that is only rounding error becomes zero."""
    size = covariance.shape[-1]
    rounding = size * torch.finfo(torch.promote_types(covariance.dtype, torch.float32)).eps
    covariance = symmetric(covariance.to(widest_dtype(covariance)))
    floor = rounding * covariance.detach().diagonal(0, -2, -1)
    if has_values(covariance):
        root, failed = torch.linalg.cholesky_ex(covariance)
        scale = root.diagonal(0, -2, -1)
        if not failed.any():
            return Factors(root / scale[..., None, :], scale.square())
    columns, pivots, rows = [], [], torch.arange(size, device=covariance.device)
    for k in range(size):
        pivot = covariance[..., k, k]
        is_zero = pivot.abs() <= floor[..., k]
        below = torch.where(is_zero[..., None] | (rows <= k), 0.0, covariance[..., k])
        column = below / torch.where(is_zero, 1.0, pivot)[..., None]
        covariance = covariance - column[..., :, None] * below[..., None, :]
        columns.append(column + (rows == k))
        pivots.append(pivot - pivot.detach().clamp(max=0))
    return Factors(torch.stack(columns, -1), torch.stack(pivots, -1))


def among(covariance: Tensor, seen: Tensor) -> Tensor:
    """The covariance `[..., D, D]` of the `seen` `[..., D]` entries, and the identity on the others."""
    unit = torch.eye(seen.shape[-1], dtype=covariance.dtype, device=covariance.device)
    return torch.where(seen[..., :, None] & seen[..., None, :], covariance, unit)


def deviation(variance: Tensor) -> Tensor:
    """The square root, with a value and a gradient of zero at zero and in NaN padding."""
    positive = (variance > 0) & (variance < math.inf)
    return torch.where(positive, torch.where(positive, variance, 1.0).sqrt(), 0.0)


def check_covariance(
    name: str, covariance: Tensor, lengths: Tensor | None, prior: Tensor | None = None
) -> Tensor:
    """Require finite matrices to be symmetric and positive semi-definite, to within rounding.

    One that is a difference, such as `P - F P F'`, holds the rounding of larger numbers than its own. It is
    returned as the nearest valid matrix, with the gradient passed straight through.

    Args:
        covariance: `[..., D, D]`. With four axes, the second is time.
        lengths: if given, the padding is exempt.
        prior: `[B or 1, D]`, variances that the matrices may have been worked out from.
    """
    if not has_values(covariance) or covariance.numel() == 0:
        return covariance
    rounding = 20 * covariance.shape[-1] * torch.finfo(covariance.dtype).eps
    matrices = fill_padding(covariance.detach(), lengths)
    distinct = tuple(slice(1 if stride == 0 else None) for stride in matrices.stride()[:-2])
    matrices = matrices[distinct].to(widest_dtype(matrices))
    own = matrices.diagonal(0, -2, -1).abs()
    is_off = _is_lopsided(matrices, math.sqrt(rounding) * own) | _is_indefinite(matrices, rounding * own)
    if not is_off.any():
        return covariance

    # A channel may hold rounding from its other frames, from other channels, or from the prior. The caps keep
    # a vague prior, or a channel in other units, from excusing a matrix that is plainly wrong.
    most = own.amax(1, keepdim=True) if own.ndim == 3 else own
    largest = most.amax(-1, keepdim=True)
    slack = (rounding * most).maximum((rounding * largest).minimum(1e-2 * most))
    if prior is not None:
        prior = prior.detach().to(own)
        prior = prior[:, None] if own.ndim == 3 and len(own) == len(prior) else prior.amax(0)
        slack = slack.maximum((rounding * prior).minimum(1e-3 * largest))
    for quality, is_lacking in {
        "symmetric": _is_lopsided(matrices, slack + math.sqrt(rounding) * own),
        "positive semi-definite": _is_indefinite(matrices, slack),
    }.items():
        if is_lacking.any():
            place = f" at index {is_lacking.nonzero()[0].tolist()}" if is_lacking.ndim else ""
            hint = ". If rounding is the cause, work it out in float64" * (covariance.dtype != torch.float64)
            raise ValueError(f"{name} must be {quality}, got a matrix{place} that is not{hint}")
    unit = _units(slack)
    sizes, axes = torch.linalg.eigh(symmetric(matrices) / unit)
    nearest = (axes * sizes.clamp(min=0)[..., None, :] @ axes.mT * unit).to(covariance.dtype)
    return torch.where(is_off[..., None, None], nearest + (covariance - covariance.detach()), covariance)


def _units(variances: Tensor) -> Tensor:
    """`[..., D, D]`: the products of the roots of `variances` `[..., D]`, none of them zero."""
    scale = variances.clamp(min=math.sqrt(torch.finfo(variances.dtype).tiny)).sqrt()
    return scale[..., :, None] * scale[..., None, :]


def _is_lopsided(matrices: Tensor, slack: Tensor) -> Tensor:
    return ((matrices - matrices.mT).abs() > _units(slack)).flatten(-2).any(-1)


def _is_indefinite(matrices: Tensor, slack: Tensor) -> Tensor:
    """Whether each is so even with `slack` `[..., D]` added to its diagonal."""
    identity = torch.eye(matrices.shape[-1], dtype=matrices.dtype, device=matrices.device)
    return torch.linalg.cholesky_ex(symmetric(matrices) / _units(slack) + identity).info > 0
