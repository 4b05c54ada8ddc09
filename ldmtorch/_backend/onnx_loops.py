"""The recursions as loops over frames, which `torch.onnx.export` writes as ONNX `Scan` nodes.

A kernel has no ONNX form, and the parallel scan's depth depends on the length, so neither can be exported.
"""

import sys
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ldmtorch._backend.checks import fill_padding
from ldmtorch._backend.torch_private import traced_loop


def is_exporting() -> bool:
    """Whether `torch.onnx.export` is tracing the caller."""
    return torch.compiler.is_exporting() and "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


class Looped(NamedTuple):
    """The last frame's carry, and every frame's result, `[B, T, ...]`."""

    carry: Sequence[Tensor]
    results: Tensor


def loop(step: Callable[..., Sequence[Tensor]], carry: Sequence[Tensor], frames: Sequence[Tensor]) -> Looped:
    """Run `*carry, result = step(*carry, *frame)` over tensors `[B, T, ...]`.

    `step` may use no tensor but its arguments, and must return new ones.
    """
    start = [part.detach().clone(memory_format=torch.contiguous_format) for part in carry]
    by_frame = [part.detach().transpose(0, 1).contiguous() for part in frames]
    *last, results = traced_loop(step, start, by_frame)
    return Looped(last, results.transpose(0, 1))


def recursion(coefficients: Tensor, inputs: Tensor, initial: Tensor, lengths: Tensor) -> Tensor:
    """`linear_recursion`, in float64 like its kernels."""
    order, full = coefficients.shape[-1], coefficients.ndim == 5

    def step(*arguments: Tensor) -> list[Tensor]:
        past, taps, y = arguments[:order], arguments[order:-1], arguments[-1]
        for tap, earlier in zip(taps, past, strict=True):
            y = y + ((tap * earlier[:, None]).sum(-1) if full else tap * earlier)
        return [y, *(earlier.clone() for earlier in past[:-1]), y.clone()]

    frames = [*coefficients.double().unbind(-1), inputs.double()]
    return fill_padding(loop(step, initial.double().unbind(1), frames).results.to(inputs.dtype), lengths)


def cholesky(band: Tensor, lengths: Tensor) -> Tensor:
    """`banded_cholesky` of a band `[B, T, D, K+1]` with zero corners and the identity in its padding."""
    size = band.shape[3]

    def step(*arguments: Tensor) -> list[Tensor]:
        *earlier, entries = arguments  # the K rows of the factor before this one, most recent first
        rows = [each.unbind(-1) for each in earlier]
        row = list(entries.unbind(-1))
        for lag in range(size - 1, 0, -1):
            for further in range(lag + 1, size):
                row[lag] = row[lag] - row[further] * rows[lag - 1][further - lag]
            row[lag] = row[lag] / rows[lag - 1][0]
            row[0] = row[0] - row[lag] * row[lag]
        new = torch.stack([row[0].sqrt(), *row[1:]], -1)
        return [new, *(each.clone() for each in earlier[:-1]), new.clone()]

    before = [band.new_ones(band.shape[0], band.shape[2], size, dtype=torch.float64) for _ in range(size - 1)]
    return fill_padding(loop(step, before, [band.double()]).results.to(band.dtype), lengths)


def whiten(gram: Tensor, rhs: Tensor) -> Tensor:
    """`L^-1 rhs` `[..., n, m]`, where `L` is the Cholesky factor of `gram` `[..., n, n]`.

    ONNX has no linear algebra, so an exported graph eliminates one row at each turn of a loop.
    """
    if not is_exporting():
        return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(gram).L, rhs, upper=False)
    size = gram.shape[-1]

    def step(left: Tensor, right: Tensor, chosen: Tensor) -> list[Tensor]:
        row = chosen @ left
        scale = (row * chosen).sum(-1, keepdim=True).rsqrt()
        row, solved = row * scale, (chosen @ right) * scale
        column = row.transpose(1, 2)
        return [left - column * row, right - column * solved, solved[:, 0].clone()]

    choices = torch.eye(size, dtype=gram.dtype, device=gram.device)[None]
    matrices = [gram.reshape(-1, size, size), rhs.reshape(-1, size, rhs.shape[-1])]
    return loop(step, matrices, [choices]).results.reshape(rhs.shape)


def inverse(matrix: Tensor) -> Tensor:
    """`matrix.inverse()` of `[n, n]`, which also exports."""
    if not is_exporting():
        return matrix.inverse()
    wide = matrix.double()
    root = whiten(wide.T @ wide, torch.eye(len(wide), dtype=wide.dtype, device=wide.device))
    return (root.T @ root @ wide.T).to(matrix.dtype)
