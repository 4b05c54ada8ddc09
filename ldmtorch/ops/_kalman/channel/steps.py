"""One frame of the Kalman filter and smoother for independent channels, with features in the lanes.

    x0 = a1 x1 + a2 x2 + c + N(0, q),    y = x0 + N(0, r)

The filter holds the covariance of (x1, x2) in factors: x1 has variance p, and x2 = l x1 + eps, where eps is
independent of x1 and has variance d. An observation then changes p alone, and no variance is ever the
difference of two others. So any of them may be zero, or 1e18 times another. With z = a2 eps + N(0, q):

    x0 = alpha x1 + z + ...,    eps' = x1 - l' x0 = beta x1 - l' z

The backward pass carries the adjoint in the same coordinates (x, eps): the gradient g of the later log
likelihood in their mean, and minus its Hessian, h. This is the disturbance smoother (Durbin and Koopman 2012,
4.5), whose moments are the gradients.
"""

from typing import Any, NamedTuple

from ldmtorch._backend.numba.jit import inline
from ldmtorch._backend.numba.simd import exceeds, splat, where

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


class Adjoint(NamedTuple):
    gx: Any
    ge: Any
    hxx: Any
    hxe: Any
    hee: Any


class Gradient(NamedTuple):
    """Of the log likelihood, in one frame's values."""

    y: Any
    a1: Any
    a2: Any
    c: Any
    q: Any
    r: Any


@inline
def damped(phi: Any, target: Any) -> Any:
    """The kernels' form of `damped_transition`: (a1, a2, c)."""
    return 2.0 * phi, -phi * phi, (1.0 - phi) * (1.0 - phi) * target


@inline
def damped_gradient(phi: Any, target: Any, of_a1: Any, of_a2: Any, of_c: Any) -> Any:
    """The gradients of phi and the target."""
    return 2.0 * (of_a1 - phi * of_a2 - (1.0 - phi) * target * of_c), (1.0 - phi) * (1.0 - phi) * of_c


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
def no_adjoint() -> Adjoint:
    zero = splat(0.0)
    return Adjoint(zero, zero, zero, zero, zero)


@inline
def retreat(later: Adjoint, before: Belief, step: Step, next_slope: Any) -> Any:
    """The adjoint of `before`, and the frame's `Gradient`, from the adjoint and the l of the belief after."""
    m1, m2, p, slope, d = before
    a1, a2, beta, w, v, gain, keep = step
    score, curvature = w * v - gain * later.gx, w + gain * gain * later.hxx
    g, nxx, nxe = keep * later.gx + w * v, w + keep * keep * later.hxx, keep * later.hxe

    alpha = a1 + a2 * slope
    gx, gz = alpha * g + beta * later.ge, g - next_slope * later.ge
    upper, lower = nxx - next_slope * nxe, nxe - next_slope * later.hee
    hzz, hxz = upper - next_slope * lower, alpha * upper + beta * lower
    hxx = alpha * (alpha * nxx + 2.0 * beta * nxe) + beta * beta * later.hee

    through_x, of_q = p * (gz * gx - hxz), gz * gz - hzz
    of_a1, of_a2 = gz * m1 + through_x, gz * m2 + slope * through_x + a2 * d * of_q
    gradient = Gradient(-score, of_a1, of_a2, gz, 0.5 * of_q, 0.5 * (score * score - curvature))
    return Adjoint(gx, a2 * gz, hxx, a2 * hxz, a2 * a2 * hzz), gradient


@inline
def initial_gradient(adjoint: Adjoint, slope: Any) -> Any:
    """The gradients of the arguments of `from_covariance`."""
    g1, g2 = adjoint.gx - slope * adjoint.ge, adjoint.ge
    h12 = adjoint.hxe - slope * adjoint.hee
    h11 = adjoint.hxx - slope * (adjoint.hxe + h12)
    return g1, g2, 0.5 * (g1 * g1 - h11), 0.5 * (g2 * g2 - adjoint.hee), g1 * g2 - h12


@inline
def smooth(later: Any, before: Belief, step: Step, next_slope: Any, q: Any) -> Any:
    """From the smoothed covariance (xx, xe, ee) of (x0, eps') to that of (x1, eps), and that of (x0, x1, x2).

    The first pair fixes x1 = l' x0 + eps' and z = beta x0 - alpha eps', and eps follows by regression on z.
    """
    xx, xe, ee = later
    _, _, _, slope, d = before
    alpha, beta = step.a1 + step.a2 * slope, step.beta
    inverse = _inverse(step.a2 * step.a2 * d + q)
    share, rest = step.a2 * d * inverse, d * where(inverse, q * inverse, 1.0)

    c01, x0_z, eps_z = next_slope * xx + xe, beta * xx - alpha * xe, beta * xe - alpha * ee
    c11 = next_slope * (c01 + xe) + ee
    x1_eps = share * (next_slope * x0_z + eps_z)
    eps_eps = share * share * (beta * x0_z - alpha * eps_z) + rest
    c02, c12 = slope * c01 + share * x0_z, slope * c11 + x1_eps
    c22 = slope * (c12 + x1_eps) + eps_eps
    return (c11, x1_eps, eps_eps), ((xx, c01, c02), (c01, c11, c12), (c02, c12, c22))
