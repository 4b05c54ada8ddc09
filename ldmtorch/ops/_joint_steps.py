"""The steps of the Kalman filter and smoother for coupled channels.

    x[t] = A1 x[t-1] + A2 x[t-2] + c + N(0, diag q),    y[t] = C x[t] + N(0, diag r)

A frame of y enters only through J = C' diag(1/r) C and one vector, so the rest works on n x n blocks, and J
may be singular. With S the predicted covariance of x[t], and U1 and U2 its covariances with x[t-1] and
x[t-2]:

    M = (I + S J)^-1,    P11 = M S,    P12 = M U1,    P22 = earlier P11 - U1' J P12

The backward pass is the Bryson-Frazier form: it carries the gradient (g1, g2) of the later log likelihood in
the filtered mean (m1, m2), and minus its Hessian, H. For the predicted mean, they are called (r1, g2) and N.

Matrices and vectors live in stacks, and the constants below name their places. At order 1, the working blocks
that belong to the second lag stay zero.
"""

import math
from typing import Any

from ldmtorch.ops._jit import out_of_line, subroutine
from ldmtorch.ops._matrix import (
    Matrix,
    add,
    add_log,
    dot,
    invert,
    left,
    multiply,
    multiply_add,
    right,
    symmetrize,
    transpose,
    transposed_multiply,
    transposed_multiply_add,
)

# What is kept of each frame: four matrices and three vectors. `SCORE` is the frame's own term of r1.
P11, P12, P22, M = range(4)
M1, M2, SCORE = range(3)
# Working matrices. A diagonal transition keeps its diagonals in the first rows of A1 and A2.
ZERO, IDENTITY, A1, A2, A1T, A2T, S, U1, U2, J, JP = range(11)
H11, H12, H22, N11, N12, N21, Y, PHI1, PHI2, V, X1, X2 = range(11, 23)
MATRICES = 23
# Working vectors.
DRIVE, PREDICTED, PULL, STEP, G1, G2, R1, SMOOTHED, FACTORS, SWAPS = range(10)
VECTORS = 10
# Vectors over the features. `NOISE` is r, or infinity where y is missing; `CONSTANT` holds one number.
NOISE, WEIGHT, RESIDUAL, WEIGHTED, CONSTANT = range(5)
FEATURE_VECTORS = 5


@subroutine
def predict(a: Any, c: Any, q: Any, p: Any, m: Any, w: Any, v: Any) -> None:
    """From one frame's parameters and the filtered state (p, m) before it: A1, A2, S, U1, U2 and the mean."""
    out_of_line()
    size, full, second = a.shape[0], a.shape[1] > 1, a.shape[2] == 2
    for k in range(a.shape[2]):
        for i in range(size):
            for j in range(a.shape[1]):
                w[A1T + k, j, i] = w[(A1 + k, i, j) if full else (A1 + k, j, i)] = a[i, j, k]
    for i in range(size):
        v[DRIVE, 0, i] = c[i]
    right(v[PREDICTED], v[DRIVE], m[M1], w[A1T], full)
    left(w[U1], w[ZERO], w[A1], p[P11], full)
    if second:
        right(v[PREDICTED], v[PREDICTED], m[M2], w[A2T], full)
        transpose(w[X1], p[P12])
        left(w[U2], w[ZERO], w[A1], p[P12], full)
        left(w[U2], w[U2], w[A2], p[P22], full)
        left(w[U1], w[U1], w[A2], w[X1], full)
    right(w[S], w[ZERO], w[U1], w[A1T], full)
    if second:
        right(w[S], w[S], w[U2], w[A2T], full)
    for i in range(size):
        w[S, i, i] += q[i]


@subroutine
def collapse(loading: Matrix, r: Any, seen: Any, is_new: bool, sensor: Any, out: Matrix) -> None:
    """Bring `sensor` and `out` = J up to date with one frame. Frames often repeat the last, at no cost.

    `sensor` is (C, C', room like C, vectors over the features). `is_new` says that the loading may have
    changed.
    """
    out_of_line()
    c, transposed, scaled, f = sensor
    features, size = loading.shape
    changed = False
    if is_new:
        for d in range(features):
            for i in range(size):
                changed |= c[d, i] != loading[d, i]
                c[d, i] = loading[d, i]
        if changed:
            transpose(transposed, c)
    for d in range(features):
        noise = r[d] if seen[d] else math.inf
        changed |= f[NOISE, 0, d] != noise
        f[NOISE, 0, d] = noise
    if not changed:
        return
    logarithm, pending = 0.0, 1.0
    for d in range(features):
        weight = f[WEIGHT, 0, d] = 1.0 / f[NOISE, 0, d]
        for i in range(size):
            scaled[d, i] = weight * c[d, i]
        if seen[d]:
            logarithm, pending = add_log(logarithm, pending, 2.0 * math.pi * r[d])
    f[CONSTANT, 0, 0] = logarithm + math.log(pending)
    transposed_multiply(out, c, scaled)


@subroutine
def compare(y: Any, x: Matrix, sensor: Any) -> None:
    """RESIDUAL = y - C x, and WEIGHTED is that over r. Both are zero where y is missing."""
    out_of_line()
    _, transposed, _, f = sensor
    multiply(f[RESIDUAL], x, transposed)
    for d in range(y.shape[0]):
        residual = y[d] - f[RESIDUAL, 0, d] if f[WEIGHT, 0, d] != 0 else 0.0
        f[RESIDUAL, 0, d], f[WEIGHTED, 0, d] = residual, residual * f[WEIGHT, 0, d]


@subroutine
def update(
    before: Any, earlier: Any, p: Any, m: Any, sensor: Any, w: Any, v: Any,
    second: bool,
) -> float:  # fmt: skip
    """From the prediction and its residual, fill in the filtered state (p, m). Returns the log density."""
    out_of_line()
    c, _, _, f = sensor
    multiply(v[PULL], f[WEIGHTED], c)
    multiply_add(p[M], w[IDENTITY], 1.0, w[S], w[J])
    logdet = invert(p[M], w[IDENTITY], v[FACTORS, 0], v[SWAPS, 0])
    multiply(p[P11], p[M], w[S])
    symmetrize(p[P11])
    multiply(m[SCORE], v[PULL], p[M])
    if second:
        multiply(p[P12], p[M], w[U1])
        multiply(w[JP], w[J], p[P12])
        transposed_multiply_add(p[P22], before[P11], -1.0, w[U1], w[JP])
        multiply_add(m[M2], earlier[M1], 1.0, v[PULL], p[P12])
    multiply(v[STEP], v[PULL], p[P11])
    add(m[M1], v[PREDICTED], v[STEP])
    return -0.5 * (
        f[CONSTANT, 0, 0] + logdet + dot(f[RESIDUAL, 0], f[WEIGHTED, 0]) - dot(v[PULL, 0], v[STEP, 0])
    )


@subroutine
def smoothed_means(p: Any, m: Any, v: Any, lag: int, second: bool) -> None:
    """SMOOTHED = the mean of x[t - lag] given everything, from the filtered state at t and its adjoint."""
    out_of_line()
    multiply_add(v[SMOOTHED], m[M1 + lag], 1.0, v[G1], p[P11 + lag])
    if second:
        for i in range(p.shape[1]):
            v[SMOOTHED, 0, i] += dot(p[P12 + lag, i], v[G2, 0])


@subroutine
def undo_update(p: Any, m: Any, w: Any, v: Any, second: bool) -> None:
    """From (g, H) to (r1, N). Also SMOOTHED and V, the smoothed mean and covariance of x[t].

    The smoothed covariance of x[t] with anything earlier, z, is PHI1 Cov(x[t], z) + PHI2 Cov(x[t-1], z) in
    terms of the predicted covariances. Here PHI2 is kept with the opposite sign.
    """
    out_of_line()
    smoothed_means(p, m, v, 0, second)
    multiply_add(v[R1], m[SCORE], 1.0, v[G1], p[M])
    multiply(w[Y], w[H11], p[M])
    if second:
        multiply(w[JP], w[J], p[P12])
        transpose(w[X1], w[JP])
        multiply_add(v[R1], v[R1], -1.0, v[G2], w[X1])
        multiply_add(w[Y], w[Y], -1.0, w[H12], w[X1])
        transposed_multiply(w[N21], w[H12], p[M])
        multiply_add(w[N21], w[N21], -1.0, w[H22], w[X1])
        transpose(w[N12], w[N21])
    add(w[X1], w[J], w[Y])
    transposed_multiply(w[N11], p[M], w[X1])
    multiply_add(w[PHI1], p[M], -1.0, p[P11], w[Y])
    if second:
        multiply_add(w[N11], w[N11], -1.0, w[JP], w[N21])
        multiply_add(w[PHI1], w[PHI1], -1.0, p[P12], w[N21])
        multiply(w[PHI2], p[P11], w[H12])
        multiply_add(w[PHI2], w[PHI2], 1.0, p[P12], w[H22])
    symmetrize(w[N11])
    multiply(w[V], w[PHI1], w[S])
    if second:
        transpose(w[X1], w[U1])
        multiply_add(w[V], w[V], -1.0, w[PHI2], w[X1])
    symmetrize(w[V])


@subroutine
def undo_prediction(w: Any, v: Any, full: bool, second: bool) -> None:
    """From (r1, N) to the (g, H) of the frame before."""
    out_of_line()
    right(v[G1], v[G2], v[R1], w[A1], full)
    left(w[X1], w[N21], w[A1T], w[N11], full)
    right(w[H11], w[H22], w[X1], w[A1], full)
    if second:
        right(v[G2], w[ZERO], v[R1], w[A2], full)
        left(w[H11], w[H11], w[A1T], w[N12], full)
        right(w[H12], w[ZERO], w[X1], w[A2], full)
        left(w[X1], w[ZERO], w[A2T], w[N11], full)
        right(w[H22], w[ZERO], w[X1], w[A2], full)
