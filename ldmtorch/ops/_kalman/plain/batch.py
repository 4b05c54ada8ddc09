"""The answer to any request in plain torch: by the scans, refined if they were not good enough."""

from collections.abc import Callable

import torch
from torch import Tensor

from ldmtorch._backend.checks import fill_padding, no_autocast, widest_dtype
from ldmtorch._backend.scan import as_blocks, product
from ldmtorch._backend.torch_private import unwrapped
from ldmtorch.ops._kalman.lowering import channel_covariance, top_rows, undamped
from ldmtorch.ops._kalman.model import ALL, END, NEVER, PAST, Answer, Inputs, Request
from ldmtorch.ops._kalman.plain.refined import RefinedFilter
from ldmtorch.ops._kalman.plain.scan import ScanFilter


def _is_within(error: Tensor, limit: float) -> bool:
    """Whether the error is known to be small enough: under `vmap`, for every member of the batch."""
    error = unwrapped(error)
    if type(error) is not Tensor:  # It is being traced.
        return False
    return error.is_meta or bool((error <= limit).all())


def _solve[Result](
    inputs: Inputs, limit: float, ask: Callable[[ScanFilter | RefinedFilter], Result]
) -> Result:
    if limit > 0 and not torch.compiler.is_compiling():
        quick = ScanFilter(inputs)
        result = ask(quick)
        if _is_within(quick.error, limit):
            return result
    return ask(RefinedFilter(inputs))


def answer(inputs: Inputs, request: Request, limit: float) -> Answer:
    """`limit` is the relative error that the scans may risk. Zero goes straight to the refined ones."""
    dtype, wide, shapes = inputs.y.dtype, widest_dtype(inputs.y), request.shapes(inputs)
    inputs = Inputs._make(
        part.to(wide) if torch.is_tensor(part) and part.is_floating_point() else part
        for part in undamped(inputs)
    )
    with no_autocast(inputs.y):
        if not inputs.bias.numel():  # The scans need a frame. The results still depend on every input.
            zero = sum(part.flatten()[:0].sum() for part in inputs.numbers.values())
            found = [inputs.y.new_zeros(shape) + zero for shape in shapes]
            if request.when == END:
                found[1:] = _read(*_initial(inputs), request, inputs)
        elif request.when == NEVER:
            found = [_solve(inputs, limit, lambda model: model.log_likelihood())[:, None]]
            found += [inputs.y.new_zeros(shape) for shape in shapes[1:]]
        else:
            found = _moments(inputs, request, limit)
    return Answer._make(part.to(dtype) for part in (*found, inputs.y.new_zeros(0)))


def _moments(inputs: Inputs, request: Request, limit: float) -> list[Tensor]:
    levels, mean, covariance = _solve(inputs, limit, lambda model: model.moments(request.when == ALL))
    terms = levels[:, -1:]
    if request.when in (PAST, END):
        first_mean, first_covariance = _initial(inputs)
        stacked = first_mean.shape[-1]
        mean = torch.cat([first_mean, mean[..., :stacked]], 1)
        covariance = torch.cat([first_covariance, covariance[..., :stacked, :stacked]], 1)
    if request.when == END:
        last = torch.arange(len(mean), device=mean.device)[:, None], inputs.lengths[:, None]
        return [terms, *_read(mean[last], covariance[last], request, inputs)]
    if request.when == PAST:
        mean, covariance = _predicted(inputs, mean[:, :-1], covariance[:, :-1])
        terms = terms if inputs.loading is None else fill_padding(levels.diff(dim=1), inputs.lengths)
    return [terms, *(fill_padding(part, inputs.lengths) for part in _read(mean, covariance, request, inputs))]


def _initial(inputs: Inputs) -> tuple[Tensor, Tensor]:
    """The mean `[B, 1, G, m]` and the covariance `[B, 1, G, m, m]`."""
    if inputs.loading is None:
        return inputs.initial_mean.mT[:, None], channel_covariance(inputs.initial_variance)[:, None]
    return inputs.initial_mean.flatten(1)[:, None, None], inputs.initial_variance[:, None, None]


def _predicted(inputs: Inputs, mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """The moments of x[t] `[B, T, G, ...]`, from those of the stacked state before it."""
    parts = inputs.coefficients, inputs.bias, inputs.state_variance
    coefficients, bias, noise = (fill_padding(part, inputs.lengths) for part in parts)
    if inputs.loading is None:
        top, bias, noise = as_blocks(coefficients), bias[..., None], noise[..., None, None]
    else:
        noise = noise if inputs.has_state_covariance else noise.diag_embed()
        top, bias, noise = top_rows(coefficients)[:, :, None], bias[:, :, None], noise[:, :, None]
    return product(top, mean[..., None])[..., 0] + bias, product(product(top, covariance), top.mT) + noise


def _read(mean: Tensor, covariance: Tensor, request: Request, inputs: Inputs) -> list[Tensor]:
    places = [i * covariance.shape[-1] + j for i, j in request.pairs(inputs)]
    index = torch.tensor(places, dtype=torch.long, device=mean.device)
    return [mean[..., : request.entries(inputs)].mT, covariance.flatten(-2).index_select(-1, index).mT]
