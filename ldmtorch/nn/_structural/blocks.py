"""From the components' lists of entries to the matrices of one model for each feature."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ldmtorch.nn._structural.components import Dynamics, Matrix, Vector


class Blocks(NamedTuple):
    """Components along one diagonal. Each of the leading axes `[B, T, D]` is 1 where nothing varies."""

    transition: Tensor  # [B, T, D, n, n]
    covariance: Tensor  # [B, T, D, n, n]
    initial_covariance: Tensor  # [B, D, n, n]
    bias: Tensor  # [B, T, D, n]
    initial_mean: Tensor  # [B, D, n]
    loading: Tensor  # [B, T, D, n]


def check_dynamics(name: str, found: object) -> list[Dynamics]:
    """What a component returned, as a list."""
    blocks = [found] if isinstance(found, Dynamics) else found
    if not (isinstance(blocks, Sequence) and blocks and all(isinstance(each, Dynamics) for each in blocks)):
        raise ValueError(f"component {name} must return a Dynamics or several, got {type(found).__name__}")
    for block in blocks:
        size = len(block.transition)
        rows = [*block[:3], *block.transition, *block.covariance, *block.initial_covariance, *block[3:]]
        if not all(row is None or (isinstance(row, Sequence) and len(row) == size) for row in rows):
            raise ValueError(f"component {name} must give lists of {size} entries, and of {size} such rows")
    return list(blocks)


def join(blocks: list[Dynamics], like: Tensor) -> Blocks:
    """`like` has the dtype and the device."""
    zeros = [[0.0] * len(block.transition) for block in blocks]
    rest: list[Tensor | float] = []
    loading: list[Tensor | float] = []
    bias = []
    for block, zero in zip(blocks, zeros, strict=True):
        rest += block.rest or zero
        loading += block.loading or [1.0, *zero[1:]]
        for own, row in zip(block.rest or zero, block.transition, strict=True):
            moved = (a * x for a, x in zip(row, block.rest or zero, strict=True) if not _is_zero(x))
            bias.append(own - sum(moved))

    def first(entry: Tensor | float) -> Tensor | float:
        return entry[:, :1].sum(1, keepdim=True) if isinstance(entry, Tensor) and entry.ndim == 3 else entry

    starts = [[[first(entry) for entry in row] for row in block.initial_covariance] for block in blocks]
    return Blocks(
        _diagonal([block.transition for block in blocks], like),
        _diagonal([block.covariance for block in blocks], like),
        _diagonal(starts, like)[:, 0],
        _stacked(bias, like),
        _stacked([first(entry) for entry in rest], like)[:, 0],
        _stacked(loading, like),
    )


def _is_zero(entry: Tensor | float) -> bool:
    return not isinstance(entry, Tensor) and entry == 0


def _stacked(entries: Vector, like: Tensor) -> Tensor:
    """`[B or 1, T or 1, D or 1, len(entries)]`. Most entries are plain numbers, and cost nothing."""
    places = [k for k, entry in enumerate(entries) if isinstance(entry, Tensor)]
    numbers = like.new_tensor([0.0 if isinstance(entry, Tensor) else entry for entry in entries])
    if not places:
        return numbers[None, None, None]
    tensors = [entry.to(like.dtype) for entry in entries if isinstance(entry, Tensor)]
    given = torch.stack(torch.broadcast_tensors(*tensors), -1)
    given = given[(None,) * (4 - given.ndim)]
    if len(places) == len(entries):
        return given
    return numbers.expand(*given.shape[:3], -1).index_copy(3, torch.tensor(places, device=like.device), given)


def _diagonal(matrices: Sequence[Matrix], like: Tensor) -> Tensor:
    size, before = sum(map(len, matrices)), 0
    entries: list[Tensor | float] = []
    for matrix in matrices:
        for row in matrix:
            entries += [*[0.0] * before, *row, *[0.0] * (size - before - len(row))]
        before += len(matrix)
    return _stacked(entries, like).unflatten(3, (size, size))
