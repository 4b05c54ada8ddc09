"""The Gaussian with precision P = sum_w W' diag(1/v) W and mean mu = P^-1 sum_w W' (m/v), and its gradients.

The windows are compile-time constants. OFFSETS[w] and WEIGHTS[w] list the taps of window w that are not zero,
in order. The views of m and v have the window as their last axis.
"""

# ruff: noqa: RUF005 (Triton joins tuples with + alone)

from typing import Any

import triton
import triton.language as tl
from torch import Tensor

from ldmtorch._windows import taps
from ldmtorch.ops._triton.banded import column_below, factor_row, invert, solve
from ldmtorch.ops._triton.program import (
    LOG_TWO_PI,
    clear,
    empty_like,
    feature_sums,
    first_frame,
    launch,
    load,
    load_if,
    push,
    repeat,
    scratch,
    start,
    store,
    zero,
)


@triton.jit
def _is_valid(t: tl.tensor, length: tl.tensor, OFFSETS: tl.constexpr) -> tl.tensor:
    """Whether frame t, and all that one window reaches from it, lie in the sequence."""
    return (t >= 0) & (t < length) & (t + OFFSETS[0] >= 0) & (t + OFFSETS[len(OFFSETS) - 1] < length)


@triton.jit
def _precision(valid: tl.tensor, v: tl.tuple, lane: tl.tuple, t: tl.tensor, w: tl.constexpr) -> tl.tensor:
    return tl.where(valid, 1.0 / load_if(valid, v, lane, t, w), 0.0)


@triton.jit
def _apply(
    valid: tl.tensor, x: tl.tuple, lane: tl.tuple, t: tl.tensor, OFFSETS: tl.constexpr, WEIGHTS: tl.constexpr
) -> tl.tensor:
    """One window's value at frame t, or zero."""
    value = zero()
    for i in tl.static_range(len(OFFSETS)):
        value += load_if(valid, x, lane, t + OFFSETS[i], 0) * WEIGHTS[i]
    return value


@triton.jit
def _add_at(values: tl.tuple, index: tl.constexpr, extra: tl.tensor) -> tl.tuple:
    changed: tl.tuple = ()
    for k in tl.static_range(len(values)):
        changed = changed + (values[k] + extra if k == index else values[k],)
    return changed


@triton.jit
def _generate(
    m: tl.tuple, v: tl.tuple, factor: tl.tuple, mu: tl.tuple, lane: tl.tuple, length: tl.tensor,
    OFFSETS: tl.constexpr, WEIGHTS: tl.constexpr, M: tl.constexpr,
) -> None:  # fmt: skip
    """Fill in the factor of P, and mu. Row t gathers from each frame that has a tap on it."""
    above, t = repeat(repeat(zero(), M), M), first_frame()
    while t < length:
        band, pull = repeat(zero(), M), zero()
        for w in tl.static_range(len(OFFSETS)):
            for i in tl.static_range(len(OFFSETS[w])):
                centre = t - OFFSETS[w][i]
                valid = _is_valid(centre, length, OFFSETS[w])
                scaled = _precision(valid, v, lane, centre, w) * WEIGHTS[w][i]
                pull += scaled * load_if(valid, m, lane, centre, w)
                for j in tl.static_range(i + 1):
                    band = _add_at(band, OFFSETS[w][i] - OFFSETS[w][j], scaled * WEIGHTS[w][j])
        row = factor_row(band, above, M)
        for k in tl.static_range(M):
            store(factor, lane, t, k, row[k])
        store(mu, lane, t, 0, pull)
        above = push(row, above)
        t += 1
    tl.debug_barrier()
    solve(factor, mu, mu, lane, length, M)


@triton.jit
def _mean(
    batch: tl.tuple, m: tl.tuple, v: tl.tuple, factor: tl.tuple, mu: tl.tuple, OFFSETS: tl.constexpr,
    WEIGHTS: tl.constexpr, M: tl.constexpr,
) -> None:  # fmt: skip
    lane, length = start(batch)
    _generate(m, v, factor, mu, lane, length, OFFSETS, WEIGHTS, M)
    clear(mu, batch, lane, length, 1)


@triton.jit
def _mean_gradient(
    batch: tl.tuple, m: tl.tuple, v: tl.tuple, factor: tl.tuple, mu: tl.tuple, grad: tl.tuple, u: tl.tuple,
    grad_m: tl.tuple, grad_v: tl.tuple, OFFSETS: tl.constexpr, WEIGHTS: tl.constexpr, M: tl.constexpr,
) -> None:  # fmt: skip
    """With u = P^-1 grad, the gradient of m is Wu / v, and that of v is Wu (W mu - m) / v^2."""
    lane, length = start(batch)
    _generate(m, v, factor, mu, lane, length, OFFSETS, WEIGHTS, M)
    solve(factor, grad, u, lane, length, M)
    t = first_frame()
    while t < length:
        for w in tl.static_range(len(OFFSETS)):
            valid = _is_valid(t, length, OFFSETS[w])
            precision = _precision(valid, v, lane, t, w)
            of_m = precision * _apply(valid, u, lane, t, OFFSETS[w], WEIGHTS[w])
            misfit = _apply(valid, mu, lane, t, OFFSETS[w], WEIGHTS[w]) - load_if(valid, m, lane, t, w)
            store(grad_m, lane, t, w, of_m)
            store(grad_v, lane, t, w, precision * of_m * misfit)
        t += 1
    clear(grad_m, batch, lane, length, len(OFFSETS))
    clear(grad_v, batch, lane, length, len(OFFSETS))


@triton.jit
def _log_prob(
    batch: tl.tuple, m: tl.tuple, v: tl.tuple, factor: tl.tuple, mu: tl.tuple, y: tl.tuple, out: tl.tuple,
    OFFSETS: tl.constexpr, WEIGHTS: tl.constexpr, M: tl.constexpr,
) -> None:  # fmt: skip
    """The entries of L'(y - mu) are independent, with precisions D."""
    lane, length = start(batch)
    _generate(m, v, factor, mu, lane, length, OFFSETS, WEIGHTS, M)
    errors, total, t = repeat(zero(), M), zero(), length - 1
    while t >= 0:
        column = column_below(factor, lane, t, length, M)
        errors = push(load(y, lane, t, 0) - load(mu, lane, t, 0), errors)
        white = errors[0]
        for k in tl.static_range(1, M):
            white += column[k] * errors[k]
        total += white * white / column[0] + tl.log(column[0]) + LOG_TWO_PI
        t -= 1
    store(out, lane, 0, 0, -0.5 * total)


@triton.jit
def _windowed_variance(
    valid: tl.tensor, inverse: tl.tuple, lane: tl.tuple, t: tl.tensor, OFFSETS: tl.constexpr,
    WEIGHTS: tl.constexpr,
) -> tl.tensor:  # fmt: skip
    """W P^-1 W' for one window at frame t."""
    value = zero()
    for i in tl.static_range(len(OFFSETS)):
        for j in tl.static_range(i, len(OFFSETS)):
            entry = load_if(valid, inverse, lane, t + OFFSETS[i], OFFSETS[j] - OFFSETS[i])
            value += entry * ((1 if i == j else 2) * WEIGHTS[i] * WEIGHTS[j])
    return value


@triton.jit
def _log_prob_gradient(
    batch: tl.tuple, m: tl.tuple, v: tl.tuple, factor: tl.tuple, mu: tl.tuple, grad: tl.tuple, y: tl.tuple,
    inverse: tl.tuple, pulls: tl.tuple, grad_y: tl.tuple, grad_m: tl.tuple, grad_v: tl.tuple,
    OFFSETS: tl.constexpr, WEIGHTS: tl.constexpr, M: tl.constexpr,
) -> None:  # fmt: skip
    """With e = W(y - mu), m has the gradient e / v, and v has (e (e + 2 (W mu - m)) - W P^-1 W') / 2v^2.

    `pulls` keeps the former in float64, for the gradient of y.
    """
    lane, length = start(batch)
    _generate(m, v, factor, mu, lane, length, OFFSETS, WEIGHTS, M)
    invert(factor, inverse, lane, length, M)
    weight, t = load(grad, lane, 0, 0), first_frame()
    while t < length:
        for w in tl.static_range(len(OFFSETS)):
            valid = _is_valid(t, length, OFFSETS[w])
            precision, fitted = (
                _precision(valid, v, lane, t, w),
                _apply(valid, mu, lane, t, OFFSETS[w], WEIGHTS[w]),
            )
            e = _apply(valid, y, lane, t, OFFSETS[w], WEIGHTS[w]) - fitted
            spread = _windowed_variance(valid, inverse, lane, t, OFFSETS[w], WEIGHTS[w])
            of_v = e * (0.5 * e + (fitted - load_if(valid, m, lane, t, w))) - 0.5 * spread
            store(pulls, lane, t, w, weight * precision * e)
            store(grad_m, lane, t, w, weight * precision * e)
            store(grad_v, lane, t, w, weight * precision * precision * of_v)
        t += 1
    tl.debug_barrier()
    t = first_frame()
    while t < length:
        of_y = zero()
        for w in tl.static_range(len(OFFSETS)):
            for i in tl.static_range(len(OFFSETS[w])):
                centre = t - OFFSETS[w][i]
                of_y -= load_if((centre >= 0) & (centre < length), pulls, lane, centre, w) * WEIGHTS[w][i]
        store(grad_y, lane, t, 0, of_y)
        t += 1
    clear(grad_y, batch, lane, length, 1)
    clear(grad_m, batch, lane, length, len(OFFSETS))
    clear(grad_v, batch, lane, length, len(OFFSETS))


class _Problem:
    """The arguments that the four operators share, as the kernels take them."""

    def __init__(self, means: Tensor, variances: Tensor, lengths: Tensor, joined: list[float]) -> None:
        size = len(joined) // means.shape[2]
        listed = [taps(joined[first : first + size]) for first in range(0, len(joined), size)]
        self.offsets = tuple(tuple(offset for offset, _ in window) for window in listed)
        self.weights = tuple(tuple(weight for _, weight in window) for window in listed)
        self.diagonals = 1 + max(window[-1] - window[0] for window in self.offsets)
        self.means, self.variances, self.lengths = means.mT, variances.mT, lengths

    def room(self, rows: int) -> Tensor:
        return scratch(self.means, rows)

    def run(self, kernel: Any, *tensors: Tensor) -> Tensor:
        """It returns mu, in float64, whose padding only `_mean` clears."""
        mu = self.room(1)
        shared = self.means, self.variances, self.room(self.diagonals), mu
        constants = {"OFFSETS": self.offsets, "WEIGHTS": self.weights, "M": self.diagonals}
        launch(kernel, self.means, self.lengths, *shared, *tensors, **constants)
        return mu


def mlpg(means: Tensor, *rest: Any) -> Tensor:
    return _Problem(means, *rest).run(_mean)[..., 0].to(means.dtype)


def mlpg_gradient(grad: Tensor, means: Tensor, *rest: Any) -> list[Tensor]:
    problem, outs = _Problem(means, *rest), empty_like(means, means)
    problem.run(_mean_gradient, grad, problem.room(1), *(out.mT for out in outs))
    return outs


def trajectory_log_prob(y: Tensor, *rest: Any) -> Tensor:
    sums = feature_sums(y)
    _Problem(*rest).run(_log_prob, y, sums)
    return sums.sum((1, 2)).to(y.dtype)


def trajectory_log_prob_gradient(grad: Tensor, y: Tensor, means: Tensor, *rest: Any) -> list[Tensor]:
    problem, (of_y, of_means, of_variances) = _Problem(means, *rest), empty_like(y, means, means)
    rooms = problem.room(problem.diagonals), problem.room(means.shape[2])
    problem.run(_log_prob_gradient, grad, y, *rooms, of_y, of_means.mT, of_variances.mT)
    return [of_y, of_means, of_variances]
