"""M-steps for a recursion that has to stay stable, or critically damped.

The moments are those of `least_squares`, over (outputs, lags, level, extra terms).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ldmtorch.nn._em.least_squares import Term, columns, regress, residual_filter, solve, squared_residuals
from ldmtorch.nn._layer.head import Head
from ldmtorch.nn._layer.links import MAX_RADIUS, Link, Pole

_POLE_RANGE = (1e-3, MAX_RADIUS * (1 - 1e-5))  # inside the link's range, where gradients can still move it


def lag_term(head: Head, groups: int, outputs: int, states: int) -> Term:
    """The weights of the lags, from a head of coefficients or of double poles."""
    (term,) = Term.of(head, groups, outputs, states)
    return Term(_double_pole(term.value), term.free, term.shared) if isinstance(head.link, Pole) else term


def fit_dynamics(
    moments: Tensor,
    head: Head,
    level: Sequence[Term],
    extra: Sequence[Term],
    precision: Tensor,
    seen: Tensor,
    lag_sums: Sequence[float] | None,
) -> Tensor:
    """Update the dynamics in `head` and then the other terms, and return the squared residuals `[S, G, m]`.

    With `lag_sums`, the response of each lag to a constant, `level` is where the recursion settles: it
    enters multiplied by `1 - sum(weights * lag_sums)`. Without, it is a plain bias.
    """
    states, groups = moments.shape[:2]
    outputs = level[0].value.shape[2]
    lags = lag_term(head, groups, outputs, states)
    if lags.free and lags.size:
        centred, others = moments, [replace(term) for term in (*level, *extra)]
        if lag_sums is not None:
            # About the current level the problem is linear again, in the weights and in a change of bias.
            centred = _centred(moments, level, lag_sums)
            others[: len(level)] = [replace(term, value=torch.zeros_like(term.value)) for term in level]
        is_damped = isinstance(head.link, Pole)
        others = [term.held() if term.shared and (is_damped or not lags.shared) else term for term in others]
        (_fit_pole if is_damped else _fit_stable)(centred, head, lags, others, precision, seen)
        lags = lag_term(head, groups, outputs, states)
    terms = [lags.held(), *level, *extra]
    if lag_sums is not None:
        gain = torch.ones_like(moments[..., 0])
        gain[..., columns(terms, level)] = 1 - lags.value @ lags.value.new_tensor(lag_sums)
        moments = moments * gain[..., :, None] * gain[..., None, :]
    regress(moments, terms, precision)
    for term in terms:
        term.store(seen)
    return squared_residuals(moments, terms)


def _centred(moments: Tensor, level: Sequence[Term], lag_sums: Sequence[float]) -> Tensor:
    """The moments after subtracting the level from the output and from each lag."""
    weights = torch.cat([term.value[:, :, 0] for term in level], -1)
    sums = moments.new_tensor([1.0, *lag_sums])
    drive = slice(len(sums), len(sums) + weights.shape[-1])
    moments = moments.clone()
    for view in (moments, moments.mT):
        view[:, :, : len(sums)] -= sums[:, None] * (weights[..., None] * view[:, :, drive]).sum(
            2, keepdim=True
        )
    return moments


def _fit_stable(
    moments: Tensor, head: Head, lags: Term, others: list[Term], precision: Tensor, seen: Tensor
) -> None:
    """Take the optimum or, where it is unstable, the better of a shorter step and its poles drawn in.

    The objective is concave, so the shorter step never loses. Alone, it would stall at the edge of stability.
    """
    old = lags.value
    regress(moments, [lags, *others], precision)
    shape = head.shape if len(head.shape) == 3 else head.shape[1:]
    start, best = old.reshape(-1, *shape), lags.value.reshape(-1, *shape)
    outside = ~head.link.allows(best)
    if outside.any():
        start, goal = start[outside], best[outside]
        powers = torch.arange(1, shape[-1] + 1, device=old.device)
        candidates, errors = [], []
        for path in (lambda share: start.lerp(goal, share), lambda share: goal * share**powers):
            candidates.append(
                best.index_put((outside,), _last_stable(head.link, path, goal)).reshape(old.shape)
            )
            terms = [Term(candidates[-1]), *map(replace, others)]
            regress(moments, terms, precision)
            error = (squared_residuals(moments, terms) * precision).sum(-1)
            errors.append(error.sum(0, keepdim=True) if lags.shared else error)
        lags.value = torch.where((errors[0] <= errors[1])[..., None, None], candidates[0], candidates[1])
    lags.store(seen)


def _last_stable(link: Link, path: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """Bisect along paths of filters `[N, ...]` that are stable at 0 and not at 1."""
    share = like.new_zeros(len(like), *[1] * (like.ndim - 1))
    for halving in range(1, 11):
        trial = share + 0.5**halving
        share = torch.where(link.allows(path(trial)).reshape(share.shape), trial, share)
    return path(share)


def _double_pole(pole: Tensor) -> Tensor:
    return torch.cat([2 * pole, -pole.square()], -1)


def _fit_pole(
    moments: Tensor, head: Head, lags: Term, others: list[Term], precision: Tensor, seen: Tensor
) -> None:
    """The squared error is a quartic in the pole, so its minimum is at a root of a cubic, or at an end."""
    terms = [lags, *others]
    basis = residual_filter([Term(torch.zeros_like(lags.value)), *others])
    basis = torch.cat([basis, basis.new_zeros(*basis.shape[:2], 2, basis.shape[-1])], 2)
    basis[..., 1, 1] = basis[..., 2, 2] = 1
    projected = basis @ moments
    form = projected @ basis.mT
    size = form.diagonal(0, -2, -1).sum(-1)
    if free := columns(terms, [term for term in others if term.free]):
        cross = projected[..., free]
        form = form - cross @ solve(moments[:, :, free][..., free], cross.mT)
    if lags.shared:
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
    head.update(poles.gather(0, errors.argmin(0, keepdim=True))[0], seen)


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
