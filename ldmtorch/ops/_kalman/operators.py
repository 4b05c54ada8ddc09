"""The filters as torch operators, whose arguments are the fields of `Inputs` and of `Request`.

`kalman_inference` answers every request, and has a compiled gradient for every result. The likelihood of
independent channels is also an operator of its own, since it alone has a Triton twin.
"""

import math
from typing import Any

from torch import Tensor

from ldmtorch._backend.dispatch import define_op, empty_gradients, set_gradient
from ldmtorch.ops._kalman import route
from ldmtorch.ops._kalman.joint.passes import kept_shape
from ldmtorch.ops._kalman.model import Answer, Inputs, Request
from ldmtorch.ops._kalman.plain import batch as plain

_FIELDS = len(Inputs._fields)


def _records(*arguments: Any) -> tuple[Inputs, Request, float]:
    *request, limit = arguments[_FIELDS:]
    return Inputs._make(arguments[:_FIELDS]), Request._make(request), limit


def _empty_answer(*arguments: Any) -> list[Tensor]:
    inputs, request, _ = _records(*arguments)
    kept = (0,) if inputs.loading is None else kept_shape(inputs, request)
    return [inputs.y.new_empty(shape) for shape in (*request.shapes(inputs), kept)]


@define_op(_empty_answer)
def kalman_inference(
    y: Tensor, coefficients: Tensor, bias: Tensor, state_variance: Tensor, noise_variance: Tensor,
    initial_mean: Tensor, initial_variance: Tensor, loading: Tensor | None, mask: Tensor, lengths: Tensor,
    is_damped: bool, when: int, spread: int, keeps: bool, limit: float,
) -> list[Tensor]:  # fmt: skip
    """The fields of `Answer`. `limit` is the relative error that a quick form may risk."""
    dynamics, initial = (coefficients, bias, state_variance), (initial_mean, initial_variance)
    inputs = Inputs(y, *dynamics, noise_variance, *initial, loading, mask, lengths, is_damped)
    return [*route.answer(inputs, Request(when, spread, keeps), limit)]


def _empty_gradients(of_terms: Any, of_means: Any, of_spreads: Any, *arguments: Any) -> list[Tensor]:
    *given, _, needed = arguments
    parts = _records(*given)[0].numbers.values()
    return [
        part.new_empty(part.shape if need else [0] * part.ndim)
        for part, need in zip(parts, needed, strict=False)
    ]


@define_op(_empty_gradients)
def _kalman_inference_gradient(
    of_terms: Tensor | None, of_means: Tensor | None, of_spreads: Tensor | None, y: Tensor,
    coefficients: Tensor, bias: Tensor, state_variance: Tensor, noise_variance: Tensor, initial_mean: Tensor,
    initial_variance: Tensor, loading: Tensor | None, mask: Tensor, lengths: Tensor, is_damped: bool,
    when: int, spread: int, keeps: bool, limit: float, kept: Tensor, needed: list[bool],
) -> list[Tensor]:  # fmt: skip
    dynamics, initial = (coefficients, bias, state_variance), (initial_mean, initial_variance)
    inputs = Inputs(y, *dynamics, noise_variance, *initial, loading, mask, lengths, is_damped)
    return route.gradient(
        inputs, Request(when, spread, keeps), Answer(of_terms, of_means, of_spreads, kept), needed, limit
    )


def plain_inference(*arguments: Any) -> list[Tensor]:
    return [*plain.answer(*_records(*arguments))]


def _independent(*arguments: Any) -> Inputs:
    *numbers, mask, lengths, is_damped = arguments
    return Inputs._make([*numbers, None, mask, lengths, is_damped])


@define_op(lambda y, *_: y.new_empty(y.shape[0]))
def channel_log_likelihood(
    y: Tensor, coefficients: Tensor, bias: Tensor, state_variance: Tensor, noise_variance: Tensor,
    initial_mean: Tensor, initial_variance: Tensor, mask: Tensor, lengths: Tensor, damped: bool,
) -> Tensor:  # fmt: skip
    numbers = y, coefficients, bias, state_variance, noise_variance, initial_mean, initial_variance
    return route.answer(_independent(*numbers, mask, lengths, damped), Request(), 0.0).terms.flatten()


@define_op(empty_gradients(7))
def _channel_log_likelihood_gradient(
    grad: Tensor, y: Tensor, coefficients: Tensor, bias: Tensor, state_variance: Tensor,
    noise_variance: Tensor, initial_mean: Tensor, initial_variance: Tensor, mask: Tensor, lengths: Tensor,
    damped: bool,
) -> list[Tensor]:  # fmt: skip
    numbers = y, coefficients, bias, state_variance, noise_variance, initial_mean, initial_variance
    inputs = _independent(*numbers, mask, lengths, damped)
    return route.gradient(inputs, Request(), Answer(grad[:, None], None, None), [True] * len(numbers), 0.0)


def _plain_log_likelihood(*arguments: Any) -> Tensor:
    inputs = _independent(*arguments)
    return plain.answer(inputs, Request(), route.tolerance(inputs.y.dtype)).terms[:, 0]


set_gradient(
    kalman_inference, _kalman_inference_gradient, plain_inference, scans_from=math.inf, is_selective=True
)
set_gradient(
    channel_log_likelihood, _channel_log_likelihood_gradient, _plain_log_likelihood, scans_from=math.inf
)
