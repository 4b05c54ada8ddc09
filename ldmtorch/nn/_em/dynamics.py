"""M-steps for a recursion that has to stay stable, or critically damped.

The variables of the moments are (outputs, lags, level, extra terms).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ldmtorch import ops
from ldmtorch.nn._em.least_squares import Term, columns, regress, residual_filter, solve
from ldmtorch.nn._em.moments import Moments
from ldmtorch.nn._em.variances import Noise
from ldmtorch.nn._layer.head import Head
from ldmtorch.nn._layer.links import MAX_RADIUS, Link, Pole

_POLE_RANGE = (1e-3, MAX_RADIUS * (1 - 1e-5))  # inside the link's range, where gradients can still move it


class Dynamics(NamedTuple):
    """The parts of a recursion's mean.

    Attributes:
        head: of the coefficients, or of double poles.
        level: the terms of the bias, the last of which multiplies the constant.
        extra: further terms.
        lag_sums: the response of each lag to a constant. With them, `level` is where the recursion settles:
            it enters multiplied by `1 - sum(weights * lag_sums)`.
    """

    head: Head
    level: Sequence[Term]
    extra: Sequence[Term] = ()
    lag_sums: Sequence[float] | None = None

    def lags(self, states: int) -> Term:
        """The weights that the head now gives to the lags."""
        groups, outputs = self.level[0].value.shape[1:3]
        (term,) = Term.of(self.head, groups, outputs, states)
        if isinstance(self.head.link, Pole):
            poles = term.value[..., 0]
            return Term(ops.damped_transition(poles, poles)[0], term.free, term.shared)
        return term

    def scaled(self, moments: Moments, lags: Term) -> Moments:
        """The moments with the factor by which the level enters under `lags`."""
        if self.lag_sums is None:
            return moments
        gain = torch.ones_like(moments.sums[..., 0])
        leak = 1 - lags.value @ lags.value.new_tensor(self.lag_sums)
        gain[..., columns([lags, *self.level], self.level)] = leak
        return replace(moments, gain=gain)


def fit_dynamics(moments: Moments, dynamics: Dynamics, noise: Noise, prior_frames: float) -> None:
    """Update the dynamics, then the other terms given them, and then the noise."""
    states, others = len(moments.sums), [*dynamics.level, *dynamics.extra]
    lags = dynamics.lags(states)
    before = residual_filter([lags, *others])
    if (gain := dynamics.scaled(moments, lags).gain) is not None:
        before = before * gain[:, :, None]
    moments = noise.with_prior(moments, before, prior_frames)
    if lags.free and lags.size:
        _fit_lags(moments, dynamics, lags, noise)
        lags = dynamics.lags(states)
    terms, scaled = [lags.held(), *others], dynamics.scaled(moments, lags)
    regress(scaled, terms, noise.precision(moments))
    for term in terms:
        term.store(moments.seen)
    after = residual_filter(terms)
    noise.fit(moments, before, after if scaled.gain is None else after * scaled.gain[:, :, None])


def _fit_lags(moments: Moments, dynamics: Dynamics, lags: Term, noise: Noise) -> None:
    level = [replace(term) for term in dynamics.level]
    if dynamics.lag_sums is not None:
        # About the current level the problem is linear again, in the weights and in a change of bias.
        moments = _about_level(moments, level, dynamics.lag_sums)
        level = [replace(term, value=torch.zeros_like(term.value)) for term in level]
    others, is_damped = [*level, *map(replace, dynamics.extra)], isinstance(dynamics.head.link, Pole)
    others = [term.held() if term.shared and (is_damped or not lags.shared) else term for term in others]
    (_fit_pole if is_damped else _fit_stable)(moments, dynamics.head, lags, others, noise)


def _about_level(moments: Moments, level: Sequence[Term], lag_sums: Sequence[float]) -> Moments:
    """The moments after subtracting the level from the output and from each lag."""
    states, sums = len(moments.sums), moments.sums.clone()
    weights = torch.cat([term.value[:, :, 0].expand(states, -1, -1) for term in level], -1)
    weights, bias = weights[..., :-1], weights[..., -1:]
    responses = sums.new_tensor([1.0, *lag_sums])
    lagged, drive = slice(len(responses)), slice(len(responses), moments.constant)
    # What is constant in the level moves the origin, and the rest moves the sums.
    origin = moments.origin.expand(states, -1, -1).clone()
    origin[..., lagged] -= responses * (bias + (weights * origin[..., drive]).sum(-1, keepdim=True))
    for view in (sums, sums.mT) if weights.numel() else ():
        view[:, :, lagged] -= responses[:, None] * (weights[..., None] * view[:, :, drive]).sum(
            2, keepdim=True
        )
    return replace(moments, sums=sums, origin=origin)


def _fit_stable(moments: Moments, head: Head, lags: Term, others: list[Term], noise: Noise) -> None:
    """Take the optimum or, where it is unstable, the better of a shorter step and its poles drawn in.

    The objective is concave, so the shorter step never loses. Alone, it would stall at the edge of stability.
    """
    old, precision, is_coupled = lags.value, noise.precision(moments), len(head.shape) == 3
    regress(moments, [lags, *others], precision)
    shape = head.shape if is_coupled else head.shape[1:]
    start, best = old.reshape(-1, *shape), lags.value.reshape(-1, *shape)
    outside = ~head.link.allows(best)
    if outside.any():
        start, goal = start[outside], best[outside]
        powers = torch.arange(1, shape[-1] + 1, device=old.device)
        candidates, errors = [], []
        for path in (lambda share: start.lerp(goal, share), lambda share: goal * share**powers):
            stable = _last_stable(head.link, path, goal)
            candidates.append(best.index_put((outside,), stable).reshape(old.shape))
            terms = [Term(candidates[-1]), *map(replace, others)]
            regress(moments, terms, precision)
            error = noise.weighted_squares(moments, residual_filter(terms))
            error = error.sum(1, keepdim=True) if is_coupled else error
            errors.append(error.sum(0, keepdim=True) if lags.shared else error)
        lags.value = torch.where((errors[0] <= errors[1])[..., None, None], candidates[0], candidates[1])
    lags.store(moments.seen)


def _last_stable(link: Link, path: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Bisect along paths of filters `[N, ...]` that are stable at 0 and not at 1."""
    share = like.new_zeros(len(like), *[1] * (like.ndim - 1))
    for halving in range(1, 11):
        trial = share + 0.5**halving
        share = torch.where(link.allows(path(trial)).reshape(share.shape), trial, share)
    return path(share)


def _fit_pole(moments: Moments, head: Head, lags: Term, others: list[Term], noise: Noise) -> None:
    """The squared error is a quartic in the pole, so its minimum is at a root of a cubic, or at an end."""
    free = columns([lags, *others], [term for term in others if term.free])
    basis = residual_filter([Term(torch.zeros_like(lags.value)), *others])
    basis = torch.cat([basis, basis.new_zeros(*basis.shape[:2], 2, basis.shape[-1])], 2)
    basis[..., 1, 1] = basis[..., 2, 2] = 1
    if moments.constant in free:
        basis[..., moments.constant] = 0  # the best constant is put in below, whatever the origins are
    else:
        moments = moments.about_zero(free)
        basis = moments.centred(basis)
    projected = basis @ moments.sums
    form = projected @ basis.mT
    size = form.diagonal(0, -2, -1).sum(-1)
    if free:
        cross = projected[..., free]
        form = form - cross @ solve(moments.sums[:, :, free][..., free], cross.mT)
    if lags.shared:
        precision = noise.precision(moments)
        form, size = (form * precision[..., None]).sum(0, True), (size * precision[..., 0]).sum(0, True)
    # The residual is (1, -2 pole, pole^2) times (x[t], x[t-1], x[t-2]).
    c1, c2 = -4 * form[..., 0, 1], 4 * form[..., 1, 1] + 2 * form[..., 0, 2]
    c3, c4 = -4 * form[..., 1, 2], form[..., 2, 2]
    old = head.table()
    roots = _cubic_roots(4 * c4, 3 * c3, 2 * c2, c1)
    # The last root is for data so short that the quartic is a parabola.
    inner = torch.stack([*roots, *(torch.full_like(old, end) for end in _POLE_RANGE), -c1 / (2 * c2)])
    poles = torch.cat([old[None], inner.nan_to_num().clamp(*_POLE_RANGE)])
    errors = (((c4 * poles + c3) * poles + c2) * poles + c1) * poles
    errors[0] -= 1e-13 * size  # where the data cannot tell, stay
    head.update(poles.gather(0, errors.argmin(0, keepdim=True))[0], moments.seen)


def _cubic_roots(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    """`[3, ...]`: the real parts of the roots of `a x^3 + b x^2 + c x + d`, by Cardano's formula."""
    shift = b / (3 * a)
    p, q = c / (3 * a) - shift**2, shift**3 + (d - c * shift) / (2 * a)
    gap = q**2 + p**3
    cube = -q - gap.abs().sqrt().copysign(q)
    cube = cube.abs().pow(1 / 3).copysign(cube)
    single = cube - torch.where(cube == 0, 0, p / cube)
    angle = (q / (p * (-p).sqrt())).clamp(-1, 1).acos()
    three = torch.stack([2 * (-p).sqrt() * ((angle + 2 * math.pi * k) / 3).cos() for k in range(3)])
    return torch.where(gap >= 0, single, three) - shift
