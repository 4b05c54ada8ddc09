"""One frame of the Kalman filter and smoother for independent channels, with features in the lanes.

    x0 = a1 x1 + a2 x2 + c + N(0, q),    y = x0 + N(0, r)

The filter holds the covariance of (x1, x2) in factors: x1 has variance p, and x2 = l x1 + eps, where eps is
independent of x1 and has variance d. An observation then changes p alone, and no variance is ever the
difference of two others. So any of them may be zero, or 1e18 times another. With z = a2 eps + N(0, q):

    x0 = alpha x1 + z + ...,    eps' = x1 - l' x0 = beta x1 - l' z

The backward passes work in the same coordinates (x, eps). They are those of `joint.factored.smoothing` and
`reverse`, which explain them, written out for two entries. The source that a frame loses is
rho = eps - share z, which is independent of z.
"""

from typing import Any, NamedTuple

from ldmtorch._backend.numba.jit import inline
from ldmtorch._backend.numba.simd import exceeds, where

_NEGLIGIBLE = 1e-290  # A smaller variance has no finite inverse to speak of, and counts as zero.


class Belief(NamedTuple):
    """The means of x1 and x2, and the factors of their covariance."""

    m1: Any
    m2: Any
    p: Any
    slope: Any  # l
    d: Any


class Step(NamedTuple):
    """What the backward pass needs of a frame. Where it is not observed, `w` and `v` are zero."""

    a1: Any
    a2: Any
    beta: Any
    w: Any  # the precision of the innovation
    v: Any  # the innovation
    gain: Any
    keep: Any  # 1 - gain: the share of the predicted variance that the observation leaves


class Quadratic(NamedTuple):
    """A vector and a symmetric matrix over (x, eps): an adjoint, a wish, or g with H."""

    x: Any
    e: Any
    xx: Any
    xe: Any
    ee: Any


class Hindsight(NamedTuple):
    """g, and the rows of R."""

    gx: Any
    ge: Any
    xx: Any
    xe: Any
    ex: Any
    ee: Any


class Gradient(NamedTuple):
    """Of the loss, in one frame's values."""

    y: Any
    a1: Any
    a2: Any
    c: Any
    q: Any
    r: Any


@inline
def _inverse(variance: Any) -> Any:
    return where(exceeds(variance, _NEGLIGIBLE), 1.0 / variance, 0.0)


@inline
def from_covariance(m1: Any, m2: Any, p11: Any, p22: Any, p12: Any) -> Belief:
    slope = p12 * _inverse(p11)
    d = p22 - slope * p12
    return Belief(m1, m2, p11, slope, where(exceeds(d, 0.0), d, 0.0))


@inline
def advance(before: Belief, a1: Any, a2: Any, c: Any, q: Any, r: Any, y: Any, seen: Any) -> Any:
    """The belief after a frame, its `Step`, and the variance of its innovation (1 where it is not seen)."""
    m1, m2, p, slope, d = before
    alpha, e = a1 + a2 * slope, a2 * a2 * d + q
    s = alpha * alpha * p + e
    inverse = _inverse(s)
    slope, beta = alpha * p * inverse, where(inverse, e * inverse, 1.0)
    predicted = a1 * m1 + (a2 * m2 + c)
    w, v = where(seen, 1.0 / (s + r), 0.0), where(seen, y - predicted, 0.0)
    gain, keep = s * w, where(seen, r * w, 1.0)
    after = Belief(predicted + gain * v, m1 + alpha * p * w * v, s * keep, slope, p * beta)
    return after, Step(a1, a2, beta, w, v, gain, keep), where(seen, s + r, 1.0)


@inline
def plus(
    quadratic: Quadratic, slope: Any, of_1: Any, of_2: Any, of_11: Any, of_12: Any, of_22: Any
) -> Quadratic:
    """Add a vector and a symmetric matrix over (x1, x2)."""
    x, e, xx, xe, ee = quadratic
    cross = of_12 + slope * of_22
    return Quadratic(
        x + of_1 + slope * of_2, e + of_2, xx + of_11 + slope * (of_12 + cross), xe + cross, ee + of_22
    )


@inline
def retreat(
    later: Quadratic, before: Belief, step: Step, next_slope: Any, weight: Any, of_mean: Any, of_variance: Any
) -> Any:
    """The adjoint of `before`, and the frame's `Gradient`, from the adjoint and the l of the belief after.

    The last three are the gradients of the log likelihood, and of the moments of x0 before it is observed.
    """
    m1, m2, p, slope, d = before
    a1, a2, beta, w, v, gain, keep = step
    score = w * v
    own, mixed = 0.5 * weight * (score * score - w), score * later.x
    g, nxe = keep * later.x + weight * score + of_mean, keep * later.xe + 0.5 * score * later.e
    nxx = keep * (keep * later.xx + mixed) + own + of_variance

    alpha = a1 + a2 * slope
    gx, gz = alpha * g + beta * later.e, g - next_slope * later.e
    upper, lower = nxx - next_slope * nxe, nxe - next_slope * later.ee
    zz, xz = upper - next_slope * lower, alpha * upper + beta * lower
    xx = alpha * (alpha * nxx + 2.0 * beta * nxe) + beta * beta * later.ee

    of_a1, of_a2 = gz * m1 + 2.0 * p * xz, gz * m2 + 2.0 * (slope * p * xz + a2 * d * zz)
    of_y, of_r = gain * later.x - weight * score, gain * (gain * later.xx - mixed) + own
    return Quadratic(gx, a2 * gz, xx, a2 * xz, a2 * a2 * zz), Gradient(of_y, of_a1, of_a2, gz, zz, of_r)


@inline
def split(before: Belief, step: Step, q: Any) -> Any:
    """alpha, the share of z in eps, and the share of the variance of eps that rho has."""
    inverse = _inverse(step.a2 * step.a2 * before.d + q)
    return step.a1 + step.a2 * before.slope, step.a2 * before.d * inverse, where(inverse, q * inverse, 1.0)


@inline
def look_back(later: Hindsight, before: Belief, step: Step, next_slope: Any, q: Any) -> Hindsight:
    """The hindsight of `before`, from that of the belief after."""
    alpha, share, rest = split(before, step, q)
    a2, beta, keep = step.a2, step.beta, step.keep
    g = keep * later.gx + step.w * step.v
    top_x, top_e = (
        keep * (next_slope * later.xx + later.xe),
        share * keep * (beta * later.xx - alpha * later.xe),
    )
    low_x, low_e = next_slope * later.ex + later.ee, share * (beta * later.ex - alpha * later.ee)
    return Hindsight(
        alpha * g + beta * later.ge,
        a2 * (g - next_slope * later.ge),
        alpha * top_x + beta * low_x,
        alpha * top_e + beta * low_e,
        a2 * (top_x - next_slope * low_x),
        a2 * (top_e - next_slope * low_e) + rest,
    )


@inline
def initial_gradient(adjoint: Quadratic, slope: Any) -> Any:
    """The gradients of the arguments of `from_covariance`."""
    cross = adjoint.xe - slope * adjoint.ee
    return (
        adjoint.x - slope * adjoint.e,
        adjoint.e,
        adjoint.xx - slope * (adjoint.xe + cross),
        adjoint.ee,
        2.0 * cross,
    )


@inline
def smooth(later: Any, before: Belief, step: Step, next_slope: Any, q: Any) -> Any:
    """From the smoothed covariance (xx, xe, ee) of (x0, eps') to that of (x1, eps), and that of (x0, x1, x2).

    The first pair fixes x1 = l' x0 + eps' and z = beta x0 - alpha eps', and eps follows by regression on z.
    """
    xx, xe, ee = later
    _, _, _, slope, d = before
    (alpha, share, rest), beta = split(before, step, q), step.beta

    c01, x0_z, eps_z = next_slope * xx + xe, beta * xx - alpha * xe, beta * xe - alpha * ee
    c11 = next_slope * (c01 + xe) + ee
    x1_eps = share * (next_slope * x0_z + eps_z)
    eps_eps = share * share * (beta * x0_z - alpha * eps_z) + d * rest
    c02, c12 = slope * c01 + share * x0_z, slope * c11 + x1_eps
    c22 = slope * (c12 + x1_eps) + eps_eps
    return (c11, x1_eps, eps_eps), ((xx, c01, c02), (c01, c11, c12), (c02, c12, c22))
