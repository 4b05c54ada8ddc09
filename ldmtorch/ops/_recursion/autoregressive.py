"""The log density of each frame under a diagonal autoregression."""

import math
from collections.abc import Callable

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from ldmtorch._backend.checks import check_lengths, check_tensor, fill_padding, widest_dtype, working_dtype
from ldmtorch._backend.dispatch import define_op, empty_gradients, is_compiled, set_gradient
from ldmtorch._backend.numba.jit import (
    as_array,
    as_broadcast_array,
    as_lengths,
    inline,
    kernel,
    new_output,
    run_parallel,
)
from ldmtorch._backend.numba.lanes import lane_task, lane_work
from ldmtorch._backend.numba.simd import (
    LANES,
    Vector,
    as_vectors,
    gather,
    load,
    product,
    scatter,
    splat,
    split_exponent,
    store,
    total,
)
from ldmtorch._backend.scan import shift
from ldmtorch.ops._shortcuts import FEW_FRAMES, check_shape, is_untracked


def autoregressive_log_prob(
    y: Tensor,
    coefficients: Tensor,
    bias: Tensor,
    variance: Tensor,
    lengths: Tensor | None = None,
    *,
    initial: Tensor | None = None,
) -> Tensor:
    """The log density of each frame, about `bias[t] + sum_k coefficients[t, :, k] * y[t-1-k]`.

    Args:
        y, bias, variance: `[B, T, D]`.
        coefficients: `[B, T, D, K]`.
        lengths: `[B]`, or None if nothing is padded.
        initial: `[B, K, D]`, the frames before the first, most recent first. Zero by default.

    Returns:
        `[B, T]`, zero in the padding.

    >>> ones = torch.ones(1, 2, 1)
    >>> autoregressive_log_prob(ones, ones[..., None], 0 * ones, ones)
    tensor([[-1.4189, -0.9189]])
    """
    check_tensor("coefficients", coefficients, "B T D K")
    batch, frames, features, order = coefficients.shape
    for name, value in (("y", y), ("bias", bias), ("variance", variance)):
        check_shape(name, value, "B T D", (batch, frames, features))
    if initial is not None:
        check_shape("initial", initial, "B K D", (batch, order, features))
    dtype = working_dtype(y, coefficients, bias, variance, initial)
    tensors = [part if part.dtype == dtype else part.to(dtype) for part in (y, coefficients, bias, variance)]
    if initial is not None and lengths is None and is_untracked(*tensors, initial) and frames <= FEW_FRAMES:
        arrays = [as_array(part) for part in (*tensors, initial.to(dtype))]
        out = np.empty((batch, frames), arrays[0].dtype)
        _log_prob_kernel(0, batch, *arrays, np.full(batch, frames), out)
        return torch.from_numpy(out)
    checked = check_lengths(lengths, y)
    run: Callable[..., Tensor] = _autoregressive_log_prob if is_compiled(y) else _plain
    if initial is None or order == 0 or frames == 0:
        return run(*tensors, checked)
    # Only the first K frames look back past the start.
    if frames <= order:
        return _first_frames(tensors, initial, None if lengths is None else checked)
    first = _first_frames(
        [part[:, :order] for part in tensors], initial, None if lengths is None else checked
    )
    return torch.cat([first, run(*tensors, checked)[:, order:]], 1)


def _first_frames(tensors: list[Tensor], initial: Tensor, lengths: Tensor | None) -> Tensor:
    y, coefficients, bias = (fill_padding(part, lengths) for part in tensors[:3])
    variance, wide = fill_padding(tensors[3], lengths, 1.0), widest_dtype(y)
    newest_first = initial if y.shape[1] == 1 else torch.cat([y[:, :-1].flip(1), initial], 1)
    past = newest_first.to(wide).unfold(1, initial.shape[1], 1).flip(1)
    residual = y - (coefficients * past).sum(3) - bias
    terms = residual.square() / variance + (2 * math.pi * variance).log()
    return fill_padding(-0.5 * terms.sum(2), lengths).to(y.dtype)


def _plain(y: Tensor, coefficients: Tensor, bias: Tensor, variance: Tensor, lengths: Tensor) -> Tensor:
    y, variance = fill_padding(y, lengths), fill_padding(variance, lengths, 1.0)
    residual = y - fill_padding(bias, lengths)
    for lag, coefficient in enumerate(fill_padding(coefficients, lengths).unbind(-1), start=1):
        residual = torch.addcmul(residual, coefficient, shift(y, lag), value=-1)
    return fill_padding(
        -0.5 * (residual.square() / variance + (2 * math.pi * variance).log()).sum(2), lengths
    )


@inline
def _residual(y: ndarray, a: ndarray, c: ndarray, b: int, t: int, d: int, count: int) -> Vector:
    """y[t] - c[t] - sum_k a[t, k] y[t-1-k], with features in the lanes."""
    value = load(y, (b, t, d), count) - load(c, (b, t, d), count)
    for k in range(min(a.shape[3], t)):
        value -= gather(a, (b, t, d, k), count) * load(y, (b, t - 1 - k, d), count)
    return value


@kernel
def _log_prob_kernel(
    first: int, last: int, y: ndarray, a: ndarray, c: ndarray, q: ndarray, initial: ndarray, lengths: ndarray,
    out: ndarray,
) -> None:  # fmt: skip
    """`initial` is [B, K, D], or has no rows if the frames before the first are zero."""
    features = y.shape[2]
    for b in range(first, last):
        for t in range(lengths[b]):
            terms, mantissa = features * math.log(2.0 * math.pi), splat(1.0)
            for d in range(0, features, LANES):
                count = min(LANES, features - d)
                residual, variance = _residual(y, a, c, b, t, d, count), load(q, (b, t, d), count)
                for k in range(t, initial.shape[1]):
                    residual -= gather(a, (b, t, d, k), count) * load(initial, (b, k - t, d), count)
                mantissa, exponent = split_exponent(mantissa * variance)
                terms += total(residual * residual / variance + exponent * math.log(2.0), count)
            out[b, t] = -0.5 * (terms + math.log(product(mantissa)))


@kernel
def _gradient_kernel(
    first: int, last: int, y: ndarray, a: ndarray, c: ndarray, q: ndarray, lengths: ndarray, grad: ndarray,
    grad_y: ndarray, grad_a: ndarray, grad_c: ndarray, grad_q: ndarray,
) -> None:  # fmt: skip
    order = a.shape[3]
    owed = as_vectors(
        np.empty((order + 1, LANES))
    )  # What later frames add to the gradients of y[t], y[t-1], ...
    for task in range(first, last):
        b, d, count = lane_task(task, y.shape[2])
        for k in range(order + 1):
            owed[k] = splat(0.0)
        for t in range(lengths[b] - 1, -1, -1):
            at = (b, t, d)
            precision = 1.0 / load(q, at, count)
            score = _residual(y, a, c, b, t, d, count) * precision
            of_c = grad[b, t] * score
            store(grad_c, at, count, of_c)
            store(grad_q, at, count, 0.5 * grad[b, t] * (score * score - precision))
            store(grad_y, at, count, owed[0] - of_c)
            for k in range(order):
                earlier = load(y, (b, t - 1 - k, d), count) if k < t else splat(0.0)
                scatter(grad_a, (b, t, d, k), count, of_c * earlier)
                owed[k] = owed[k + 1] + of_c * gather(a, (b, t, d, k), count)


@define_op(lambda y, *_: y.new_empty(y.shape[:2]))
def _autoregressive_log_prob(
    y: Tensor, coefficients: Tensor, bias: Tensor, variance: Tensor, lengths: Tensor
) -> Tensor:
    counts = as_lengths(lengths, y.shape[1])
    out = y.new_zeros(y.shape[:2])
    arrays = map(as_broadcast_array, (y, coefficients, bias, variance))
    run_parallel(
        _log_prob_kernel,
        counts * 3 * y.shape[2],
        *arrays,
        np.empty((0, 0, 0), out.numpy().dtype),
        counts,
        out.numpy(),
    )
    return out


@define_op(empty_gradients(4))
def _autoregressive_log_prob_gradient(
    grad: Tensor, y: Tensor, coefficients: Tensor, bias: Tensor, variance: Tensor, lengths: Tensor
) -> list[Tensor]:
    counts, inputs = as_lengths(lengths, y.shape[1]), (y, coefficients, bias, variance)
    outs = [new_output(tensor, counts) for tensor in inputs]
    arrays = *map(as_broadcast_array, inputs), counts, as_array(grad), *(out.numpy() for out in outs)
    run_parallel(_gradient_kernel, lane_work(counts, y.shape[2], 50), *arrays)
    return outs


set_gradient(_autoregressive_log_prob, _autoregressive_log_prob_gradient, _plain, scans_from=0)
