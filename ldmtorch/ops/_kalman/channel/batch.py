"""The kernels for independent channels, over a batch of CPU tensors."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from torch import Tensor

from ldmtorch._backend.numba.jit import as_array, as_broadcast_array, as_lengths, new_output, run_parallel
from ldmtorch._backend.numba.lanes import lane_sums, lane_work
from ldmtorch._backend.numba.simd import LANES
from ldmtorch.ops._kalman.channel import kernel
from ldmtorch.ops._kalman.model import END, NEVER, Answer, Inputs, Request, StateSpace


def _with_first(y: np.ndarray, a: np.ndarray, *rest: np.ndarray) -> tuple[np.ndarray, ...]:
    """The fields of `kernel.Arrays`."""
    return y, a, *rest, a.reshape(*a.shape[:2], a.shape[2] * a.shape[3])


def _run(function: Any, cost: int, inputs: Inputs, counts: np.ndarray, *rest: Any) -> None:
    framed = inputs.y, inputs.coefficients, inputs.bias, inputs.state_variance, inputs.noise_variance
    initial = as_array(inputs.initial_mean), as_array(inputs.initial_variance)
    model, mask = _with_first(*map(as_broadcast_array, framed), *initial), as_broadcast_array(inputs.mask)
    run_parallel(
        function, lane_work(counts, inputs.y.shape[2], cost), model, mask, counts, inputs.is_damped, *rest
    )


def answer(inputs: Inputs, request: Request) -> Answer:
    y, shapes = inputs.y, request.shapes(inputs)[1:]
    counts, sums = as_lengths(inputs.lengths, y.shape[1]), lane_sums(y)
    if request.when in (NEVER, END):
        means, spreads = (y.new_empty(shape) for shape in shapes)
        final = (part.numpy().reshape(len(y), *part.shape[2:]) for part in (means, spreads))
        _run(kernel.log_likelihood, 20, inputs, counts, sums.numpy().ravel(), *final)
    else:
        means, spreads = (new_output(y, counts, shape) for shape in shapes)
        arrays = sums.numpy().ravel(), means.numpy(), spreads.numpy()
        _run(kernel.moments, 60, inputs, counts, request.when, *arrays)
    return Answer(sums.sum(1, keepdim=True).to(y.dtype), means, spreads, y.new_empty(0))


def gradient(inputs: Inputs, request: Request, of: Answer, needed: Sequence[bool]) -> list[Tensor]:
    """Those of the first seven inputs. One that is not `needed` is empty."""
    y, counts = inputs.y, as_lengths(inputs.lengths, inputs.y.shape[1])
    outs = []
    for (name, part), need in zip(inputs.numbers.items(), needed, strict=False):
        is_framed = need and not name.startswith("initial")
        outs.append(
            new_output(part, counts) if is_framed else y.new_empty(part.shape if need else [0] * part.ndim)
        )
    weights = as_array(y.new_zeros(len(y)) if of.terms is None else of.terms[:, 0])
    moments: list[Any] = [None, None]
    if of.means is not None or of.spreads is not None:
        moments = [as_broadcast_array(y.new_empty(0, 0, 0, 0) if part is None else part) for part in of[1:3]]
    arrays = _with_first(*(out.numpy() for out in outs))
    _run(kernel.gradient, 70, inputs, counts, weights, request.when, *moments, arrays)
    return outs


@cache
def _everything(features: int) -> np.ndarray:
    return np.ones((1, 1, features), bool)


def filter_directly(model: StateSpace, y: Tensor) -> Answer:
    """The `END` of whole sequences, as float64 arrays with no frame axis, and with no operator in the way."""
    assert model.state_variance is not None and model.noise_variance is not None
    (batch, frames, features), order = y.shape, model.order
    framed = y, model.coefficients, model.bias, model.state_variance, model.noise_variance
    initial = [part for part in (model.initial_mean, model.initial_variance) if part is not None]
    data, a, c, q, r, *start = [part.numpy().astype(np.float64, order="C") for part in (*framed, *initial)]
    tasks = -(-features // LANES)
    sums, mean = np.empty(batch * tasks), np.empty((batch, order, features))
    variance = np.empty((batch, 2 * order - 1, features))
    a, r = a if a.ndim == 4 else a[..., None], r if r.ndim == 3 else r[None, None]
    arrays = _with_first(data, a, c, q, r, *(start or [np.zeros(mean.shape)] * 2))
    lengths, is_damped = np.array([frames] * batch, np.int64), model.transition == "critically_damped"
    kernel.log_likelihood(
        0, batch * tasks, arrays, _everything(features), lengths, is_damped, sums, mean, variance
    )
    return Answer(sums.reshape(batch, tasks), mean, variance)
