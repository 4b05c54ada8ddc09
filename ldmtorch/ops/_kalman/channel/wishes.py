"""The gradient of smoothed moments, for one frame of independent channels. `steps` has the names.

`joint.factored.smoothing` explains the method. A frame's own terms join the adjoint through R, and go on to
later frames as a wish, through d.
"""

from typing import Any, NamedTuple

from ldmtorch._backend.numba.jit import inline
from ldmtorch.ops._kalman.channel.steps import Belief, Gradient, Hindsight, Quadratic, Step, split


class Lost(NamedTuple):
    """A frame's terms in rho: the linear one, and those with x0, eps' and rho."""

    r: Any
    xr: Any
    er: Any
    rr: Any


@inline
def _plus_mapped(total: Quadratic, own: Quadratic, xx: Any, xe: Any, ex: Any, ee: Any) -> Quadratic:
    """Add M a and M G M', for the vector a and the matrix G of `own`, and M given by its rows."""
    top_x, top_e = xx * own.xx + xe * own.xe, xx * own.xe + xe * own.ee
    low_x, low_e = ex * own.xx + ee * own.xe, ex * own.xe + ee * own.ee
    return Quadratic(
        total.x + xx * own.x + xe * own.e,
        total.e + ex * own.x + ee * own.e,
        total.xx + top_x * xx + top_e * xe,
        total.xe + top_x * ex + top_e * ee,
        total.ee + low_x * ex + low_e * ee,
    )


@inline
def carry_wish(wish: Quadratic, own: Quadratic, before: Belief, step: Step, after: Belief) -> Quadratic:
    """The wish of the belief after a frame."""
    p, d, a2 = after.p, after.d, step.a2
    fresh = Quadratic(p * own.x, d * own.e, p * own.xx * p, p * own.xe * d, d * own.ee * d)
    alpha = step.a1 + a2 * before.slope
    return _plus_mapped(fresh, wish, step.keep * alpha, step.keep * a2, step.beta, -after.slope * a2)


@inline
def with_own(adjoint: Quadratic, own: Quadratic, later: Hindsight) -> Quadratic:
    """Add a frame's terms to the adjoint of the belief after it."""
    x, e = later.xx * own.x + later.xe * own.e, later.ex * own.x + later.ee * own.e
    cross = adjoint.xe + 0.5 * (x * later.ge + e * later.gx)
    adjoint = Quadratic(adjoint.x, adjoint.e, adjoint.xx + x * later.gx, cross, adjoint.ee + e * later.ge)
    return _plus_mapped(adjoint, own, later.xx, later.xe, later.ex, later.ee)


@inline
def _through(wish: Quadratic, hx: Any, he: Any, score: Any) -> Any:
    """For a noise with that row of H and that g: the gradients of its mean and its variance, and H W."""
    change, x, e = -(hx * wish.x + he * wish.e), hx * wish.xx + he * wish.xe, hx * wish.xe + he * wish.ee
    return change, score * change + x * hx + e * he, x, e


@inline
def with_wish(
    of: Gradient,
    wish: Quadratic,
    later: Quadratic,
    earlier: Hindsight,
    before: Belief,
    step: Step,
    next_slope: Any,
) -> Any:
    """Add what a frame's noises do to earlier frames, and take g and H from `later` to the frame before.

    `wish` and `earlier` are those of `before`.
    """
    m1, m2, p, slope, d = before
    a1, a2, beta, w, v, gain, keep = step
    alpha, g = a1 + a2 * slope, keep * later.x + w * v
    nxx, nxe, gz = w + keep * keep * later.xx, keep * later.xe, g - next_slope * later.e
    upper, lower = nxx - next_slope * nxe, nxe - next_slope * later.ee
    zz, xz = upper - next_slope * lower, alpha * upper + beta * lower
    xx = alpha * (alpha * nxx + 2.0 * beta * nxe) + beta * beta * later.ee

    with_0, with_e = w - gain * keep * later.xx, -gain * later.xe
    by_x, by_e = alpha * with_0 + beta * with_e, a2 * (with_0 - next_slope * with_e)
    of_v, of_r, _, _ = _through(wish, by_x, by_e, w * v - gain * later.x)
    of_c, of_q, x, e = _through(wish, xz, a2 * zz, gz)
    x, e = gz * wish.x - 2.0 * x, gz * wish.e - 2.0 * e
    to_x = x * earlier.xx + e * earlier.ex + of_c * p * earlier.gx
    to_e = x * earlier.xe + e * earlier.ee + of_c * d * earlier.ge
    of_a1, of_a2 = of.a1 + of_c * m1 + to_x, of.a2 + of_c * m2 + slope * to_x + to_e
    return (
        Gradient(of.y - of_v, of_a1, of_a2, of.c + of_c, of.q + of_q, of.r + of_r),
        Quadratic(earlier.gx, earlier.ge, xx, a2 * xz, a2 * a2 * zz),
    )


@inline
def in_sources(lags: Quadratic, own: Any, before: Belief, step: Step, next_slope: Any, q: Any) -> Any:
    """A frame's terms as a quadratic in (x0, eps'), and what is `Lost`.

    `lags` has those in (x1, eps), and `own` those in x0: the linear one, and those with x0, x1 and x2.
    """
    alpha, share, _ = split(before, step, q)
    by_x, by_e = share * step.beta, -share * alpha  # what x0 and eps' add to the old eps
    linear, square, with_x, with_e = own[0], own[1], own[2] + before.slope * own[3], own[3]
    first = square + next_slope * with_x + by_x * with_e
    second, third = (
        with_x + next_slope * lags.xx + by_x * lags.xe,
        with_e + next_slope * lags.xe + by_x * lags.ee,
    )
    last = lags.xe + by_e * lags.ee
    carried = Quadratic(
        linear + next_slope * lags.x + by_x * lags.e,
        lags.x + by_e * lags.e,
        first + next_slope * second + by_x * third,
        second + by_e * third,
        lags.xx + by_e * (lags.xe + last),
    )
    return carried, Lost(lags.e, third, last, lags.ee)


@inline
def with_lost(
    adjoint: Quadratic, of: Gradient, lost: Lost, later: Hindsight, before: Belief, step: Step,
    next_slope: Any, q: Any,
) -> Any:  # fmt: skip
    """Add to the results of `retreat` what the loss asks of rho."""
    alpha, share, rest = split(before, step, q)
    a2, half = step.a2, 0.5 * lost.r
    top = step.keep * (half * later.gx + later.xx * lost.xr + later.xe * lost.er) + half * step.w * step.v
    low = half * later.ge + later.ex * lost.xr + later.ee * lost.er
    xr, zr = alpha * top + step.beta * low, top - next_slope * low
    of_c, with_x, with_r = -share * lost.r, -2.0 * share * xr * before.p, zr - share * lost.rr
    of_a2 = of_c * before.m2 + before.slope * with_x + 2.0 * before.d * (rest * with_r - a2 * share * zr)
    x, e, xx, xe, ee = adjoint
    return (
        Quadratic(x, e + rest * lost.r, xx, xe + rest * xr, ee + rest * (2.0 * a2 * zr + rest * lost.rr)),
        Gradient(
            of.y,
            of.a1 + of_c * before.m1 + with_x,
            of.a2 + of_a2,
            of.c + of_c,
            of.q - share * (zr + with_r),
            of.r,
        ),
    )
