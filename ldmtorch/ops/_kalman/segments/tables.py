"""What the filter of `filter` needs at each age under one state's model, and does not take from y."""

import math
from typing import Any, NamedTuple

import numpy as np

from ldmtorch._backend.numba.block import as_block
from ldmtorch._backend.numba.jit import kernel, subroutine
from ldmtorch.ops._kalman.segments.filter import SegmentModel, add_product
from ldmtorch.ops._kalman.segments.square_root import (
    ROWS,
    measure,
    predict,
    take_root,
    triangulate,
    update,
)

LOG_2PI = math.log(2 * math.pi)
MOST_STRAIN = 1e7  # It multiplies the rounding error of the covariance form.


class Tables(NamedTuple):
    """For each age. After a semicolon is the layout for independent channels, which lie along a last axis."""

    # For each z in turn: its gains [M], its precision, and the regressions of the later z on it; the gains of
    # x[t] and x[t-1], and the precision.
    gains: np.ndarray
    constants: np.ndarray  # the log normaliser
    filtered: np.ndarray  # the covariance [M, M]; its entries 00, 01 and 11
    back: np.ndarray  # the regression [M, n] of x[t-K] on the stacked state; [2]
    spread: np.ndarray  # the covariance [n, n] that it leaves; [1]
    strain: float  # the largest ratio between variances that a subtraction or an inverse has to bridge


@subroutine
def _invert(a: np.ndarray) -> None:
    """Invert a positive definite matrix in place by Gauss-Jordan."""
    for k in range(len(a)):
        pivot, a[k, k] = 1.0 / a[k, k], 1.0
        for j in range(len(a)):
            a[k, j] *= pivot
        for i in range(len(a)):
            if i != k:
                factor, a[i, k] = a[i, k], 0.0
                for j in range(len(a)):
                    a[i, j] -= factor * a[k, j]


@kernel
def _corner(a: np.ndarray, top: int, left: int, rows: int, columns: int) -> np.ndarray:
    block = np.empty((rows, columns))
    for i in range(rows):
        for j in range(columns):
            block[i, j] = a[top + i, left + j]
    return block


@subroutine
def _worse(strain: float, variance: float, smaller: float) -> float:
    ratio = variance / smaller if variance != 0 else 0.0
    return strain if 0 <= ratio <= strain else ratio if ratio > 0 else math.inf


@kernel
def _predicted(model: SegmentModel, filtered: np.ndarray, t: int) -> np.ndarray:
    """The covariance of x[t], ..., x[t-K] before y[t] is seen."""
    M, n = model.taps.shape
    joint = np.zeros((n + M, n + M))
    if t == 0:
        for p in range(M):
            for q in range(p % n, M, n):
                joint[p, q] = model.initial_variance[p % n]
        return joint
    cross, newest = np.zeros((M, n)), np.zeros((n, n))
    add_product(filtered[t - 1], model.taps, cross)
    add_product(model.taps, cross, newest)
    for i in range(n):
        for j in range(n):
            joint[i, j] = 0.5 * (newest[i, j] + newest[j, i])
        joint[i, i] += model.state_variance[i]
        for p in range(M):
            joint[i, n + p] = joint[n + p, i] = cross[p, i]
    for p in range(M):
        for q in range(M):
            joint[n + p, n + q] = filtered[t - 1, p, q]
    return joint


@subroutine
def _condition(model: SegmentModel, covariance: np.ndarray, gains: np.ndarray, reach: np.ndarray) -> float:
    """Take the z of a frame into the covariance one at a time. Returns the strain of that."""
    (M, n), strain = model.taps.shape, 0.0
    for k in range(len(gains)):
        magnitude = 0.0
        for i in range(n):
            magnitude += model.sensor[k, i] ** 2 * covariance[i, i]
        for p in range(M):
            reach[p] = 0.0
        for i in range(n):
            for p in range(M):
                reach[p] += model.sensor[k, i] * covariance[i, p]
        variance = model.sensor_noise[k]
        for i in range(n):
            variance += model.sensor[k, i] * reach[i]
        precision = gains[k, M] = 1.0 / variance
        for p in range(M):
            gain = gains[k, p] = reach[p] * precision
            for q in range(M):
                covariance[p, q] -= gain * reach[q]
        strain = _worse(strain, magnitude, model.sensor_noise[k])
    for p in range(M):
        for q in range(p):
            covariance[q, p] = covariance[p, q]
    return strain


@subroutine
def _complete(model: SegmentModel, gains: np.ndarray) -> float:
    """Add the regressions to one age's gains and precisions, and return its log normaliser."""
    (M, n), logdet = model.taps.shape, model.normaliser[0]
    for k in range(len(gains)):
        logdet += LOG_2PI - math.log(gains[k, M])
        for later in range(k + 1, len(gains)):
            value = 0.0
            for i in range(n):
                value += model.sensor[later, i] * gains[k, i]
            gains[k, M + 1 + later] = value
    return -0.5 * logdet


@kernel
def coupled_tables(model: SegmentModel, L: int, smoothing: bool) -> Tables:
    """In covariance form. Without `smoothing`, `back` and `spread` are zero."""
    (M, n), count = model.taps.shape, len(model.sensor)
    gains, constants, reach = np.zeros((L, count, M + 1 + count)), np.empty(L), np.empty(M)
    filtered, back, spread, strain = np.zeros((L, M, M)), np.zeros((L, M, n)), np.zeros((L, n, n)), 0.0
    for t in range(L):
        joint = _predicted(model, filtered, t)
        if t > 0 and smoothing:
            precision, oldest = _corner(joint, 0, 0, M, M), _corner(joint, 0, M, M, n)
            _invert(precision)
            add_product(precision, oldest, back[t])
            add_product(oldest, back[t], spread[t])
            for i in range(n):
                strain = _worse(strain, filtered[t - 1, i, i], model.state_variance[i])
                for j in range(n):
                    spread[t, i, j] = joint[M + i, M + j] - spread[t, i, j]
        for p in range(M):
            for q in range(M):
                filtered[t, p, q] = joint[p, q]
        strain = _worse(strain, _condition(model, filtered[t], gains[t], reach), 1.0)
        constants[t] = _complete(model, gains[t])
    return Tables(gains, constants, filtered, back, spread, strain)


@subroutine
def _retabulate(model: SegmentModel, tables: Tables, memory: Any) -> None:
    top, noise, w, v = as_block(memory[0]), as_block(memory[1]), as_block(memory[2]), as_block(memory[3])
    squares, sensor, gains = as_block(memory[4]), as_block(model.sensor), as_block(tables.gains)
    M, n = model.taps.shape
    for p in range(M):
        w[p, p % n] = math.sqrt(model.initial_variance[p % n])
        noise[p % n, p % n] = model.state_variance[p % n]
        for i in range(n):
            top[i, p] = model.taps[p, i]
    measure(w, v)
    for t in range(gains.shape[0]):
        is_exact = False
        for k in range(gains.shape[1]):
            gains[t, k, M] = 1.0 / update(w, v, sensor[k], model.sensor_noise[k], gains[t, k])
            is_exact |= model.sensor_noise[k] == 0
        tables.constants[t] = _complete(model, tables.gains[t])
        triangulate(w, v, is_exact, squares[1], squares[2], squares[3])
        take_root(squares[0], v, squares[1])
        predict(w, v, squares[0], top, noise)


@kernel
def coupled_gains(model: SegmentModel, L: int) -> Tables:
    """Tables whose gains and constants are right at any strain: if need be, from the square-root filter."""
    tables, (M, n) = coupled_tables(model, L, np.bool_(False)), model.taps.shape
    if tables.strain > MOST_STRAIN:
        rows = np.zeros((M, M + n)), np.zeros((ROWS, M + n))
        _retabulate(
            model, tables, (np.zeros((n, M)), np.zeros((n, n)), rows[0], rows[1], np.zeros((4, M, M)))
        )
    return tables


@kernel
def independent_tables(model: SegmentModel, L: int) -> Tables:
    """In the factored form of `channel.steps`, and with its names. The strain is the smoother's alone."""
    n = len(model.bias)
    gains, constants = np.empty((L, 3, n)), np.full(L, -0.5 * n * LOG_2PI)
    filtered, back, spread, strain = np.empty((L, 3, n)), np.zeros((L, 2, n)), np.zeros((L, 1, n)), 0.0
    for i in range(n):
        a1, a2, q, r = model.taps[0, i], model.taps[1, i], model.state_variance[i], model.sensor_noise[i]
        s, slope, d = model.initial_variance[i], 1.0, 0.0
        for t in range(L):
            w = 1.0 / (s + r)
            p = s * r * w
            constants[t] -= 0.5 * math.log(s + r)
            gains[t, 0, i], gains[t, 1, i], gains[t, 2, i] = s * w, slope * s * w, w
            filtered[t, 0, i], filtered[t, 1, i], filtered[t, 2, i] = p, slope * p, slope * slope * p + d
            if t + 1 < L:
                alpha, e = a1 + a2 * slope, a2 * a2 * d + q
                share, rest = (a2 * d / e, d * q / e) if e > 0 else (0.0, d)
                back[t + 1, 0, i], back[t + 1, 1, i], spread[t + 1, 0, i] = share, slope - share * alpha, rest
                s, strain = alpha * alpha * p + e, _worse(strain, p, q)
                slope, d = (alpha * p / s, p * e / s) if s > 0 else (0.0, p)
    return Tables(gains, constants, filtered, back, spread, strain)
