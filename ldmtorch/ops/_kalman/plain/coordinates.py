"""Coordinates in which a model is well-conditioned, from the factors of the filter for coupled channels."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ldmtorch._backend.dispatch import define_op
from ldmtorch.ops._kalman.joint.batch import Batch
from ldmtorch.ops._kalman.joint.factored import kernel
from ldmtorch.ops._kalman.joint.memory import MEAN, PLACE, SPREAD
from ldmtorch.ops._kalman.model import PAST, VARIANCE, Inputs, Request

_SQUARED_ROUNDING = 1e-28  # what is left of a variance that should be zero, as a share of its prediction
_SMALLEST_SCALE = 1e-50


def _shapes(y: Tensor, top: Tensor) -> list[tuple[int, ...]]:
    (batch, frames, features), stacked = y.shape, top.shape[3]
    states = batch, frames + 1, stacked
    innovations = [(batch, frames, features, stacked), (batch, frames, features)]
    return [*innovations, (*states, stacked), (*states, stacked), states, (batch, frames, stacked)]


@define_op(lambda y, top, *_: [y.new_empty(shape) for shape in _shapes(y, top)])
def kalman_coordinates(
    y: Tensor, top: Tensor, bias: Tensor, state_covariance: Tensor, noise_variance: Tensor,
    initial_mean: Tensor, initial_covariance: Tensor, loading: Tensor, mask: Tensor, lengths: Tensor,
) -> list[Tensor]:  # fmt: skip
    """Six constants of a `Stacked`, of which the third to the fifth start a frame early.

    They are the gain `[N, T, D, m]` of each feature in turn and the variance `[N, T, D]` of its innovation; a
    basis `[N, T + 1, m, m]` for the state, its inverse, and the state's variances in it, which are about 1
    or next to nothing; and the filtered means `[N, T, m]`.
    """
    (frames, features), (size, m) = y.shape[1:], top.shape[2:]
    coefficients, start = top.unflatten(3, (-1, size)).mT, initial_mean.unflatten(1, (-1, size))
    numbers = y, coefficients, bias, state_covariance, noise_variance, start, initial_covariance, loading
    inputs = Inputs._make(
        [*(part.double() for part in numbers), mask, torch.full_like(lengths, frames), False]
    )
    batch = Batch(inputs, Request(PAST, VARIANCE), alone=np.arange(len(y)))
    kept, predicted = batch.framed((m + PLACE + 1) * m, frames + 1), batch.framed(m)
    gains, scores = batch.framed(features * m), batch.framed(2 * features)
    options = {"read": m, "pairs": np.arange(m).repeat(3).reshape(m, 3), "interval": 1, "may_reduce": 0}
    results = {"kept": kept, "kept_gains": gains, "kept_scores": scores, "spreads": predicted}
    batch.run(kernel.forward, None, **results, **options, most_growth=1)

    states = torch.from_numpy(kept).unflatten(2, (-1, m))
    triangle, pivots, places = states[:, :, :m].mT, states[:, :, m + SPREAD], states[:, :, m + PLACE].long()
    before = torch.cat([initial_covariance.diagonal(0, 1, 2)[:, None], torch.from_numpy(predicted)], 1)
    scale = (pivots + _SQUARED_ROUNDING * torch.zeros_like(pivots).scatter(2, places, before)).sqrt()
    least = torch.where(scale > 0, scale, torch.inf).amin(2, keepdim=True).nan_to_num(posinf=1.0)
    scale = torch.where(scale > 0, scale, least).clamp(min=_SMALLEST_SCALE)
    scale = scale.log2().round().exp2()  # A power of two adds no rounding.
    unit = torch.eye(m, dtype=torch.float64).expand_as(triangle)
    inverse = torch.linalg.solve_triangular(triangle, unit, upper=False, unitriangular=True)
    found = (
        torch.where(
            mask[..., None],
            torch.from_numpy(gains).unflatten(2, (features, m)).take_along_dim(places[:, 1:, None], 3),
            0.0,
        ),
        torch.where(mask, 1 / torch.from_numpy(scores[..., features:]), 1.0),
        (triangle * scale[:, :, None]).take_along_dim(places[..., None], 2),
        (inverse / scale[..., None]).take_along_dim(places[:, :, None], 3),
        pivots / scale.square(),
        states[:, 1:, m + MEAN].take_along_dim(places[:, 1:], 2),
    )
    return [result.to(y.dtype).contiguous() for result in found]


@torch.library.register_vmap(kalman_coordinates)
def _for_each(info: Any, axes: tuple[int | None, ...], *parts: Tensor) -> tuple[list[Tensor], list[int]]:
    count = info.batch_size
    moved = [
        part.expand(count, *part.shape) if axis is None else part.movedim(axis, 0)
        for part, axis in zip(parts, axes, strict=True)
    ]
    batch = moved[0].shape[1]
    results = kalman_coordinates(
        *(part.expand(count, batch, *part.shape[2:]).flatten(0, 1) for part in moved)
    )
    return [result.unflatten(0, (count, batch)) for result in results], [0] * len(results)
