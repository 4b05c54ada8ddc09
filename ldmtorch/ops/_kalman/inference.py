"""The public Kalman functions: each lowers its model, asks one filter, and lays out the answer."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, Literal

import torch
from torch import Tensor

from ldmtorch._backend.checks import frame_mask
from ldmtorch._backend.dispatch import is_compiled
from ldmtorch._backend.options import check_choice
from ldmtorch._backend.torch_private import is_traced
from ldmtorch.ops._kalman import operators, route
from ldmtorch.ops._kalman.channel.batch import filter_directly
from ldmtorch.ops._kalman.lowering import lower
from ldmtorch.ops._kalman.model import (
    ALL,
    COVARIANCE,
    END,
    LAGGED,
    NOTHING,
    PAST,
    PRESENT,
    VARIANCE,
    Answer,
    Inputs,
    Request,
    StateSpace,
)
from ldmtorch.ops._kalman.results import DeferredSmoothed, Filtered, Moments, Smoothed, filtered

_WHEN = {"past": PAST, "present": PRESENT, "all": ALL}
_SPREAD = {None: NOTHING, "variance": VARIANCE, "covariance": COVARIANCE}


def kalman_log_likelihood(
    model: StateSpace, y: Tensor, mask: Tensor | None = None, *, per_frame: bool = False
) -> Tensor:
    """The exact log likelihood `[B]` of `y` `[B, T, D]`.

    `mask` is bool `[B, T]` or `[B, T, D]`, True where `y` is observed. The rest is marginalised out, and may
    hold anything. If zero variances leave an observed entry no density, the result is not finite. With
    `per_frame` it is `[B, T]`: that of each frame, given those before it.

    >>> ones = torch.ones(1, 3, 1)
    >>> model = StateSpace(0.5 * ones[..., None], 0 * ones, ones, torch.ones(1))
    >>> kalman_log_likelihood(model, ones)
    tensor([-4.3485])
    """
    if not per_frame and route.is_few_frames(model, y, mask):
        return torch.from_numpy(filter_directly(model, y).terms.sum(1)).to(_dtype(model, y))
    inputs, dtype = lower(model, y, mask, is_wide=per_frame), _dtype(model, y)
    if per_frame:
        return _frame_terms(inputs, dtype).to(dtype)
    if route.may_take_triton(inputs, Request()):
        return operators.channel_log_likelihood(*(part for part in inputs if part is not None))
    keeps = (
        torch.is_grad_enabled()
        and model.is_coupled
        and any(part.requires_grad for part in inputs.numbers.values())
    )
    return _ask(inputs, Request(keeps=keeps), dtype).terms.flatten().to(dtype)


def kalman_moments(
    model: StateSpace,
    y: Tensor,
    mask: Tensor | None = None,
    *,
    given: Literal["past", "present", "all"] = "all",
    spread: Literal["variance", "covariance"] | None = "variance",
) -> Moments:
    """Only those moments of the state that are asked for. The rest is as in `kalman_log_likelihood`.

    Args:
        given: Which frames are seen: those before the state's own, those and its own, or all.
        spread: "variance" is `[B, T, n]`, and "covariance" `[B, T, n, n]`. None is quickest.

    >>> ones = torch.ones(1, 3, 1)
    >>> model = StateSpace(0.5 * ones[..., None], 0 * ones, ones, torch.ones(1))
    >>> kalman_moments(model, ones, given="past").mean.flatten()
    tensor([0.0000, 0.2500, 0.3235])
    """
    check_choice("given", given, [*_WHEN])
    check_choice("spread", spread, [*_SPREAD])
    return _moments(lower(model, y, mask), Request(_WHEN[given], _SPREAD[spread]), _dtype(model, y))


def kalman_filter(model: StateSpace, y: Tensor, mask: Tensor | None = None) -> Filtered:
    """Run the Kalman filter. The arguments are those of `kalman_log_likelihood`."""
    inputs, dtype, find = lower(model, y, mask), _dtype(model, y), None
    if model.is_coupled:  # The covariance does not depend on any mean, so those need not be kept.
        zero = inputs.y.new_zeros(())
        centred = inputs._replace(y=zero.expand(inputs.y.shape), bias=zero.expand(inputs.bias.shape))
        find = _later(lambda kept: _moments(kept, Request(PRESENT, COVARIANCE), dtype).spread, centred)
    return filtered(*_moments(inputs, Request(PRESENT, VARIANCE), dtype), find=find)  # type: ignore[arg-type]


def kalman_smoother(
    model: StateSpace, y: Tensor, mask: Tensor | None = None, *, lagged: bool = False
) -> Smoothed:
    """Run the Kalman smoother. The arguments are those of `kalman_log_likelihood`.

    The lagged moments take a second pass when they are first read. With `lagged`, one pass forms everything.
    """
    inputs, dtype = lower(model, y, mask), _dtype(model, y)
    if lagged or is_traced() or not is_compiled(y):
        return _with_lags(inputs, dtype)
    mean, spread, value = _moments(inputs, Request(ALL, COVARIANCE if model.is_coupled else VARIANCE), dtype)
    assert spread is not None
    variance, covariance = (spread.diagonal(0, 2, 3), spread) if model.is_coupled else (spread, None)
    lags = cache(_later(lambda kept: _with_lags(kept, dtype)[4:], inputs))
    return DeferredSmoothed.of(
        (mean, variance, value, covariance),
        lagged_mean=lambda: lags()[0],
        lagged_covariance=lambda: lags()[1],
    )


def kalman_final_state(model: StateSpace, y: Tensor, mask: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """The mean and the spread of the last `K` states of each sequence, from which a filter can carry on.

    The arguments are those of `kalman_log_likelihood`. The mean is the `initial_mean` `[B, K, n]` of the
    frames that follow. The spread is their `initial_covariance` if `model.is_coupled`, and else their
    `initial_variance`. Both are float64 wherever the device has it, so that cutting loses no accuracy.
    """
    if route.is_few_frames(model, y, mask):
        found = filter_directly(model, y)
        return torch.from_numpy(found.means), torch.from_numpy(found.spreads)
    inputs = lower(model, y, mask, is_wide=True)
    found = _ask(inputs, Request(END, COVARIANCE), _dtype(model, y))
    spread = found.spreads.reshape(inputs.initial_variance.shape) if model.is_coupled else found.spreads[:, 0]
    return found.means.reshape(inputs.initial_mean.shape), spread


def _dtype(model: StateSpace, y: Tensor) -> torch.dtype:
    return torch.promote_types(model.dtype, y.dtype)


def _ask(inputs: Inputs, request: Request, dtype: torch.dtype) -> Answer:
    """In the dtype of the inputs. `dtype` is that of the results, and says how accurate they must be."""
    if route.is_direct(inputs):
        return route.answer(inputs, request, route.tolerance(dtype))
    run = operators.kalman_inference if is_compiled(inputs.y) else operators.plain_inference
    return Answer(*run(*inputs, *request, route.tolerance(dtype)))


def _moments(inputs: Inputs, request: Request, dtype: torch.dtype) -> Moments:
    found, spread = _ask(inputs, request, dtype), None
    if request.spread != NOTHING:
        spread, size = found.spreads.flatten(2).to(dtype), inputs.bias.shape[2]
        if request.spread == COVARIANCE:
            spread = spread.diag_embed() if inputs.loading is None else spread.unflatten(2, (size, size))
    return Moments(found.means.flatten(2).to(dtype), spread, found.terms.sum(1).to(dtype))


def _with_lags(inputs: Inputs, dtype: torch.dtype) -> Smoothed:
    found, lags, size = _ask(inputs, Request(ALL, LAGGED), dtype), inputs.order + 1, inputs.bias.shape[2]
    means, spreads = found.means.flatten(2).unflatten(2, (lags, size)).mT.to(dtype), found.spreads.to(dtype)
    if inputs.loading is None:
        lagged, covariance = spreads.mT.unflatten(3, (lags, lags)), None
    elif inputs.has_full_transition:
        lagged = spreads[..., 0].unflatten(2, (lags, size, lags, size)).permute(0, 1, 3, 2, 5, 4)
        covariance = lagged[:, :, :, 0, :, 0]
    else:
        within, among = spreads[..., 0].split([size * lags * lags, size * size], 2)
        lagged, covariance = within.unflatten(2, (size, lags, lags)), among.unflatten(2, (size, size))
    variance = lagged[..., 0, 0] if covariance is None else covariance.diagonal(0, 2, 3)
    return Smoothed(means[..., 0], variance, found.terms.sum(1).to(dtype), covariance, means, lagged)


def _frame_terms(inputs: Inputs, dtype: torch.dtype) -> Tensor:
    if inputs.loading is not None:
        return _ask(inputs, Request(PAST), dtype).terms
    found = _ask(inputs, Request(PAST, VARIANCE), dtype)
    seen = inputs.mask & frame_mask(inputs.lengths, inputs.y.shape[1])[..., None]
    error = torch.where(seen, inputs.y - found.means.flatten(2), 0.0)
    variance = torch.where(seen, found.spreads.flatten(2) + inputs.noise_variance, 1.0)
    return -0.5 * (seen * (error.square() / variance + (2 * math.pi * variance).log())).sum(2)


def _later[Result](function: Callable[[Inputs], Result], inputs: Inputs) -> Callable[[], Result]:
    """A call to be made later, on the inputs as they are now: an optimiser may change them in place."""

    def copy(part: Any) -> Any:
        if not torch.is_tensor(part) or is_traced() or not is_compiled(part):
            return part
        if part.requires_grad and torch.is_grad_enabled():
            return part.clone()
        distinct = part[tuple(slice(1 if stride == 0 else None) for stride in part.stride())]
        return distinct.detach().clone().expand(part.shape)

    kept = Inputs._make(map(copy, inputs))

    def call() -> Result:
        with torch.enable_grad():
            return function(kept)

    return call
