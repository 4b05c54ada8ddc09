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


def check_covariance(name: str, covariance: Tensor, lengths: Tensor | None) -> None:
    """Require finite matrices to be symmetric and positive semi-definite, to within rounding.

    Given `lengths`, they are `[B, T, D, D]` and the padding is exempt.
    """
    if not has_values(covariance) or covariance.numel() == 0:
        return
    rounding = 20 * covariance.shape[-1] * torch.finfo(covariance.dtype).eps
    matrices = fill_padding(covariance.detach(), lengths)
    distinct = tuple(slice(1 if stride == 0 else None) for stride in matrices.stride()[:-2])
    matrices = matrices[distinct].to(widest_dtype(matrices))
    scale = matrices.diagonal(0, -2, -1).abs().sqrt()
    scale = torch.where(scale > 0, scale, math.sqrt(torch.finfo(scale.dtype).tiny))
    correlations = matrices / scale[..., :, None] / scale[..., None, :]
    unit = torch.eye(scale.shape[-1], dtype=scale.dtype, device=scale.device)
    for quality, is_lacking in {
        "symmetric": (correlations - correlations.mT).abs().amax((-1, -2)) > math.sqrt(rounding),
        "positive semi-definite": torch.linalg.cholesky_ex(correlations + rounding * unit).info > 0,
    }.items():
        if is_lacking.any():
            place = f" at index {is_lacking.nonzero()[0].tolist()}" if is_lacking.ndim else ""
            raise ValueError(f"{name} must be {quality}, got a matrix{place} that is not")
