"""The kernels for independent channels on a few frames, where reaching an operator takes most of the time."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ldmtorch._backend.numba.simd import LANES
from ldmtorch.ops._kalman.channel import kernel
from ldmtorch.ops._kalman.state_space import StateSpace
from ldmtorch.ops._shortcuts import FEW_FRAMES, is_untracked

_DTYPES = {torch.float32, torch.float64}


class Carried(NamedTuple):
    """Float64 arrays: the terms `[B, tasks]` of the log likelihood, and what `channel_final_state` gives."""

    terms: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


@cache
def _everything(features: int) -> np.ndarray:
    return np.ones((1, 1, features), bool)


def filter_few_frames(model: StateSpace, y: Tensor, mask: Tensor | None) -> Carried | None:
    """None unless the frames are few, whole and untracked, and the model needs no preparing."""
    if mask is not None or model.lengths is not None or model.offset is not None or model.is_coupled:
        return None
    assert model.state_variance is not None and model.noise_variance is not None
    framed = y, model.coefficients, model.bias, model.state_variance, model.noise_variance
    initial = [part for part in (model.initial_mean, model.initial_variance) if part is not None]
    shape = model.bias.shape
    if len(initial) == 1 or not is_untracked(*framed, *initial) or not 0 < shape[1] <= FEW_FRAMES:
        return None
    if y.shape != shape or not {part.dtype for part in (*framed, *initial)} <= _DTYPES:
        return None

    (batch, frames, features), order = shape, model.order
    data, a, c, q, r, *start = [part.numpy().astype(np.float64, order="C") for part in (*framed, *initial)]
    tasks = -(-features // LANES)
    sums, mean = np.empty(batch * tasks), np.empty((batch, order, features))
    variance = np.empty((batch, 2 * order - 1, features))
    kernel.log_likelihood(
        0, batch * tasks, data, a if a.ndim == 4 else a[..., None], c, q, r if r.ndim == 3 else r[None, None],
        *(start or [np.zeros(mean.shape)] * 2), _everything(features), np.array([frames] * batch, np.int64),
        model.transition == "critically_damped", sums, mean, variance,
    )  # fmt: skip
    return Carried(sums.reshape(batch, tasks), mean, variance)
