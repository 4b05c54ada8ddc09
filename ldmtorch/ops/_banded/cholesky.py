"""Symmetric positive definite banded matrices over time, one for each sequence and feature.

A band is `[B, T, D, K+1]`, and `band[b, t, d, k]` is `A[t, t-k]`. Entries with `k > t` and the padding may
hold anything; in results they are zero. A Cholesky factor has the same layout.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldmtorch._backend import onnx_loops
from ldmtorch._backend.checks import (
    check_lengths,
    check_tensor,
    fill_padding,
    frame_mask,
    has_values,
    widest_dtype,
    working_dtype,
)
from ldmtorch._backend.dispatch import define_op, empty_gradients, is_compiled, set_gradient
from ldmtorch._backend.numba.jit import as_broadcast_array, as_lengths, new_output, run_parallel
from ldmtorch._backend.numba.lanes import lane_work
from ldmtorch._backend.scan import Element, invert, product, scan, shift
from ldmtorch.ops._banded import cholesky_kernel
from ldmtorch.ops._recursion.linear import linear_recursion, recursion_covariance


def banded_cholesky(band: Tensor, lengths: Tensor | None = None) -> Tensor:
    """The lower triangular `L` with `A = L L'`.

    `band` and the result are `[B, T, D, K+1]`, and `band[b, t, d, k]` is `A[t, t-k]`. A matrix that is not
    positive definite raises `ValueError` on the CPU, and gives NaN on other devices.

    >>> band = torch.tensor([[4.0, 0.0], [10.0, 2.0]]).reshape(1, 2, 1, 2)
    >>> banded_cholesky(band).flatten()
    tensor([2., 0., 3., 1.])
    """
    lengths = _check_band("band", band, lengths)
    factor = cholesky_unchecked(band.to(working_dtype(band)), lengths)
    if band.device.type == "cpu" and has_values(band):
        failed = ~(fill_padding(factor.detach()[..., 0], lengths, 1.0) > 0)
        if failed.any():
            b, t, d = failed.nonzero()[0].tolist()
            raise ValueError(f"band must be positive definite, got a bad pivot at [b={b}, t={t}, d={d}]")
    return factor


def cholesky_unchecked(band: Tensor, lengths: Tensor) -> Tensor:
    """`banded_cholesky` for arguments known to be right."""
    return (_banded_cholesky if is_compiled(band) else _plain_cholesky)(band, lengths)


def banded_solve(factor: Tensor, rhs: Tensor, lengths: Tensor | None = None) -> Tensor:
    """`A^-1 rhs` `[B, T, D]`, given the factor from `banded_cholesky`."""
    return banded_solve_triangular(
        factor, banded_solve_triangular(factor, rhs, lengths), lengths, transpose=True
    )


def banded_solve_triangular(
    factor: Tensor, rhs: Tensor, lengths: Tensor | None = None, *, transpose: bool = False
) -> Tensor:
    """`L^-1 rhs` `[B, T, D]`, or `L'^-1 rhs` with `transpose`.

    The latter gives white noise the covariance `A^-1`.
    """
    lengths = _check_band("factor", factor, lengths)
    check_tensor("rhs", rhs, "B T D", B=factor.shape[0], T=factor.shape[1], D=factor.shape[2])
    coefficients, scale = _as_recursion(factor.to(widest_dtype(factor)), lengths, transpose)
    inputs = fill_padding(rhs, lengths) * scale
    if transpose:
        return linear_recursion(coefficients.flip(1), inputs.flip(1)).flip(1).to(working_dtype(factor, rhs))
    return linear_recursion(coefficients, inputs).to(working_dtype(factor, rhs))


def banded_logdet(factor: Tensor, lengths: Tensor | None = None) -> Tensor:
    """`log det A` `[B, D]`, given the factor from `banded_cholesky`."""
    diagonal = fill_padding(factor[..., 0], _check_band("factor", factor, lengths), 1.0)
    return 2 * diagonal.to(widest_dtype(factor)).log().sum(1).to(working_dtype(factor))


def banded_inverse(factor: Tensor, lengths: Tensor | None = None) -> Tensor:
    """The band of `A^-1` `[B, T, D, K+1]`, given the factor from `banded_cholesky`."""
    lengths = _check_band("factor", factor, lengths)
    coefficients, scale = _as_recursion(factor.to(widest_dtype(factor)), lengths, transpose=True)
    upper = recursion_covariance(coefficients.flip(1), scale.square().flip(1)).flip(1)
    lower = torch.stack([shift(lag, k) for k, lag in enumerate(upper.unbind(-1))], -1)
    return fill_padding(lower, lengths).to(working_dtype(factor))


def _check_band(name: str, band: Tensor, lengths: Tensor | None) -> Tensor:
    check_tensor(name, band, "B T D K+1")
    if band.shape[3] == 0:
        raise ValueError(f"{name} must hold at least the diagonal, got shape {list(band.shape)}")
    return check_lengths(lengths, band)


def _clean(band: Tensor, lengths: Tensor) -> Tensor:
    """The band with zero corners and the identity in the padding."""
    frames, lags = (torch.arange(band.shape[axis], device=band.device) for axis in (1, 3))
    used = frame_mask(lengths, band.shape[1])[:, :, None, None] & (lags <= frames[:, None, None])
    return torch.where(used, band, (lags == 0).to(band.dtype))


def _as_recursion(factor: Tensor, lengths: Tensor, transpose: bool) -> tuple[Tensor, Tensor]:
    """The coefficients and input scale of the recursion that solves with L or, in reversed time, with L'."""
    factor = _clean(factor, lengths)
    if transpose:
        factor = torch.stack([shift(lag, -k) for k, lag in enumerate(factor.unbind(-1))], -1)
    scale = factor[..., 0].reciprocal()
    return -factor[..., 1:] * scale[..., None], scale


def _plain_cholesky(band: Tensor, lengths: Tensor) -> Tensor:
    """In blocks of K frames, A is block tridiagonal, and its Schur complements are the prefixes of a scan.

    An element is the quadratic form of a stretch in its two end blocks, with those between eliminated.
    """
    frames, width = band.shape[1], band.shape[3] - 1
    if width == 0 or frames == 0:
        return fill_padding(_clean(band, lengths).sqrt(), lengths)
    if onnx_loops.is_exporting():
        return onnx_loops.cholesky(_clean(band, lengths), lengths)
    whole = _clean(pad(band.to(widest_dtype(band)), (0, 0, 0, 0, 0, -frames % width)), lengths)
    rows = whole.flip(-1).unflatten(1, (-1, width)).unbind(2)
    blocks = torch.stack([pad(row, (i, width - 1 - i)) for i, row in enumerate(rows)], -2)
    below, lower = blocks[..., :width], blocks[..., width:]
    schur = scan(_eliminate, (torch.zeros_like(below), below, lower + lower.tril(-1).mT))[2]
    diagonal, failed = torch.linalg.cholesky_ex(schur)
    diagonal = torch.where(failed[..., None, None] > 0, torch.nan, diagonal)
    blocks = torch.cat([product(below, shift(invert(diagonal)[0], 1).mT), diagonal], -1)
    factor = torch.stack([blocks[..., i, i : i + width + 1] for i in range(width)], 2).flatten(1, 2)
    return fill_padding(factor[:, :frames].flip(-1), lengths).to(band.dtype)


def _eliminate(earlier: Element, later: Element) -> Element:
    inverse = invert(earlier[2] + later[0])[0]
    left, right = product(inverse, earlier[1]), product(inverse, later[1].mT)
    return (
        earlier[0] - product(earlier[1].mT, left),
        -product(later[1], left),
        later[2] - product(later[1], right),
    )


@define_op(lambda band, lengths: band.new_empty(band.shape))
def _banded_cholesky(band: Tensor, lengths: Tensor) -> Tensor:
    counts = as_lengths(lengths, band.shape[1])
    out = new_output(band, counts)
    work = lane_work(counts, band.shape[2], 20 * band.shape[3])
    run_parallel(cholesky_kernel.cholesky, work, as_broadcast_array(band), counts, out.numpy())
    return out


@define_op(empty_gradients(1))
def _banded_cholesky_gradient(grad: Tensor, band: Tensor, lengths: Tensor) -> list[Tensor]:
    counts = as_lengths(lengths, band.shape[1])
    out = new_output(band, counts)
    arrays = as_broadcast_array(grad), as_broadcast_array(band), counts, out.numpy()
    run_parallel(
        cholesky_kernel.cholesky_gradient, lane_work(counts, band.shape[2], 50 * band.shape[3]), *arrays
    )
    return [out]


set_gradient(_banded_cholesky, _banded_cholesky_gradient, _plain_cholesky)
