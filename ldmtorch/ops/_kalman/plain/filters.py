"""The results of the Kalman operators in plain torch: by the scans, refined if they were not good enough."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import Tensor
from torch._C import _functorch

from ldmtorch._backend.checks import fill_padding, no_autocast, widest_dtype
from ldmtorch.ops._kalman.inputs import Inputs, channel_covariance
from ldmtorch.ops._kalman.plain.elements import Moments
from ldmtorch.ops._kalman.plain.refined import RefinedFilter
from ldmtorch.ops._kalman.plain.scan import ScanFilter

Result = TypeVar("Result")


def tolerance(dtype: torch.dtype) -> float:
    """The relative error that a quicker filter may risk in results of this dtype."""
    return 1e-7 if dtype == torch.float64 else 1e-4


def _is_within(error: Tensor, limit: float) -> bool:
    """Whether the error is known to be small enough: under `vmap`, for every member of the batch."""
    while _functorch.is_functorch_wrapped_tensor(error):
        error = _functorch.get_unwrapped(error)
    if type(error) is not Tensor:  # It is being traced.
        return False
    return error.is_meta or bool((error <= limit).all())


def _solve(inputs: Inputs, limit: float, ask: Callable[[ScanFilter | RefinedFilter], Result]) -> Result:
    wide = widest_dtype(inputs.y)
    inputs = Inputs._make(
        part.to(wide) if part is not None and part.is_floating_point() else part for part in inputs
    )
    with no_autocast(inputs.y):
        if limit > 0 and not torch.compiler.is_compiling():
            quick = ScanFilter(inputs)
            result = ask(quick)
            if _is_within(quick.error, limit):
                return result
        return ask(RefinedFilter(inputs))


def _nothing(inputs: Inputs) -> Tensor:
    """Zero, as a function of every input. The scans need a frame."""
    return sum(part.flatten()[:0].sum() for part in inputs[:8] if part is not None)  # type: ignore[return-value]


def log_likelihood(inputs: Inputs, limit: float) -> Tensor:
    """`[B]`. `limit` is the tolerance, and zero goes straight to the refined scans."""
    if not inputs.bias.numel():
        return _nothing(inputs).expand(len(inputs.y)).clone()
    return _solve(inputs, limit, lambda model: model.log_likelihood()).to(inputs.y.dtype)


def moments(inputs: Inputs, limit: float, smooth: bool) -> Moments:
    """With zeros in the padding."""
    if not inputs.bias.numel():
        batch, frames, channels = inputs.bias.shape
        groups = channels if inputs.loading is None else 1
        shape = batch, frames, groups, (inputs.initial_mean.shape[1] + 1) * channels // groups
        zero = _nothing(inputs)
        return Moments(*(zero.expand(size).clone() for size in (shape[:1], shape, (*shape, shape[3]))))
    value, *framed = _solve(inputs, limit, lambda model: model.moments(smooth))
    dtype = inputs.y.dtype
    return Moments(value.to(dtype), *(fill_padding(part, inputs.lengths).to(dtype) for part in framed))


def final_state(inputs: Inputs, limit: float) -> Moments:
    """The mean `[B, G, K n]` and covariance `[B, G, K n, K n]` of the stacked state at each length."""
    value, mean, covariance = moments(inputs, limit, False)
    if inputs.loading is None:
        start = inputs.initial_mean.mT, channel_covariance(inputs.initial_variance)
    else:
        start = inputs.initial_mean.flatten(1)[:, None], inputs.initial_variance[:, None]
    stacked, rows = start[0].shape[-1], torch.arange(len(mean), device=mean.device)
    later = mean[..., :stacked], covariance[..., :stacked, :stacked]
    histories = (torch.cat([first[:, None], rest], 1) for first, rest in zip(start, later, strict=True))
    return Moments(value, *(history[rows, inputs.lengths] for history in histories))
