"""The operators that earlier releases wrote into `torch.export` programs, in terms of today's functions.

A program names each operator and each argument. Where two releases gave an operator different arguments, it
takes those of both. Results that only its own gradient read are now empty.
"""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ldmtorch.ops._hidden.paths import hmm_sums
from ldmtorch.ops._kalman.inference import (
    kalman_filter,
    kalman_final_state,
    kalman_log_likelihood,
    kalman_smoother,
)
from ldmtorch.ops._kalman.model import StateSpace
from ldmtorch.ops._recursion.conditioning import first_row
from ldmtorch.ops._recursion.growth import dropped_by_growth

_library = torch.library.Library("ldmtorch", "FRAGMENT")

_MODEL = (
    "Tensor y, Tensor coefficients, Tensor bias, Tensor state_variance, Tensor noise_variance, "
    "Tensor initial_mean, Tensor initial_variance"
)
_CHANNEL = f"{_MODEL}, Tensor mask, Tensor lengths, bool damped"
_JOINT = f"{_MODEL}, Tensor loading, Tensor mask, Tensor lengths"

Problem = tuple[StateSpace, Tensor, Tensor]  # with y and its mask


def _former(schema: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Register the function under its own name. Autograd and tracers see the calls that it makes."""

    def register(function: Callable[..., Any]) -> Callable[..., Any]:
        name = function.__name__.lstrip("_")
        _library.define(name + schema)
        _library.impl(name, function, "CompositeImplicitAutograd")
        return function

    return register


def _channel(
    y: Tensor, coefficients: Tensor, bias: Tensor, state_variance: Tensor, noise_variance: Tensor,
    initial_mean: Tensor, initial_variance: Tensor, mask: Tensor, lengths: Tensor, damped: bool,
) -> Problem:  # fmt: skip
    model = StateSpace(
        coefficients[..., 0] if damped else coefficients, bias, state_variance, noise_variance, None, lengths,
        transition="critically_damped" if damped else "diagonal", initial_mean=initial_mean,
        initial_variance=initial_variance,
    )  # fmt: skip
    return model, y, mask


def _joint(
    y: Tensor, coefficients: Tensor, bias: Tensor, spread: Tensor, noise_variance: Tensor,
    initial_mean: Tensor, start: Tensor, loading: Tensor, mask: Tensor, lengths: Tensor,
    tolerance: float | None = None,
) -> Problem:  # fmt: skip
    """The release that passed a tolerance also passed the start as a covariance, and not as variances."""
    noise_variance, loading = (x[0, 0] if x.shape[:2] == (1, 1) else x for x in (noise_variance, loading))
    variance, covariance = (spread, None) if spread.ndim == 3 else (None, spread)
    initial_variance, initial_covariance = (start, None) if tolerance is None else (None, start)
    model = StateSpace(
        coefficients, bias, variance, noise_variance, loading, lengths,
        transition="full" if coefficients.ndim == 5 else "diagonal", initial_mean=initial_mean,
        initial_variance=initial_variance, state_covariance=covariance, initial_covariance=initial_covariance,
    )  # fmt: skip
    return model, y, mask


def _moments(problem: Problem, smooth: bool) -> list[Any]:
    """The log likelihood, the lagged mean and covariance, and the covariance. Filtering has only lag 0."""
    if smooth:
        found = kalman_smoother(*problem, lagged=True)
        return [found.log_likelihood, found.lagged_mean, found.lagged_covariance, found.covariance]
    filtered = kalman_filter(*problem)
    mean, variance = filtered.mean, filtered.variance
    return [filtered.log_likelihood, mean[..., None], variance[..., None, None], variance.diag_embed()]


@_former(f"({_CHANNEL}, bool smooth) -> Tensor[]")
def _channel_moments(*arguments: Any) -> list[Tensor]:
    *model, smooth = arguments
    return _moments(_channel(*model), smooth)[:3]


@_former(f"({_CHANNEL}) -> Tensor[]")
def _channel_final_state(*arguments: Any) -> list[Tensor]:
    return list(kalman_final_state(*_channel(*arguments)))


@_former(f"({_JOINT}, float? tolerance=None) -> (Tensor, Tensor, Tensor)")
def _joint_log_likelihood(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    value = kalman_log_likelihood(*_joint(*arguments))
    return value, value.new_empty(0), value.new_empty(0)


@_former(
    f"(Tensor grad, {_JOINT}, Tensor? states=None, float? tolerance=None, Tensor? errors=None) -> Tensor[]"
)
def _joint_log_likelihood_gradient(grad: Tensor, *arguments: Any) -> list[Tensor]:
    def value(*leaves: Any) -> Tensor:
        given: list[Any] = [*leaves, *arguments[8:10], *arguments[11:12]]
        return kalman_log_likelihood(*_joint(*given))

    return list(torch.func.vjp(value, *arguments[:8])[1](grad))


@_former(f"({_JOINT}, float tolerance, bool framed) -> Tensor[]")
def _joint_filter(*arguments: Any) -> list[Tensor]:
    *model, framed = arguments
    problem = _joint(*model)
    if not framed:
        return [kalman_log_likelihood(*problem), *kalman_final_state(*problem)]
    found = kalman_filter(*problem)
    return [found.log_likelihood, found.mean, found.variance]


@_former(f"({_JOINT}, float tolerance) -> Tensor[]")
def _joint_smoother(*arguments: Any) -> list[Tensor]:
    return _moments(_joint(*arguments), True)


@_former(f"({_JOINT}, bool smooth) -> Tensor[]")
def _joint_moments(*arguments: Any) -> list[Tensor]:
    *model, smooth = arguments
    return _moments(_joint(*model), smooth)


@_former("(Tensor a, Tensor q, Tensor mask) -> Tensor")
def _future_precision(a: Tensor, q: Tensor, mask: Tensor) -> Tensor:
    return first_row(a, q, mask)


@_former("(Tensor grad, Tensor a, Tensor q, Tensor mask) -> Tensor[]")
def _future_precision_gradient(grad: Tensor, a: Tensor, q: Tensor, mask: Tensor) -> list[Tensor]:
    return list(torch.func.vjp(lambda a, q: first_row(a, q, mask), a, q)[1](grad))


@_former("(Tensor taps, Tensor lengths, Tensor? state) -> (Tensor, Tensor)")
def _growth_mask(taps: Tensor, lengths: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
    dropped, state = dropped_by_growth(taps, lengths, state)
    return ~dropped if _caller_expects_kept_frames() else dropped, state


def _caller_expects_kept_frames() -> bool:
    """The first release's `growth_mask` marked the frames that it kept, and the second's those it dropped.

    Their arguments are the same, so only the running graph can tell: the first moved `taps` to the CPU.
    """
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        runner = frame.f_locals.get("self")
        is_runner = isinstance(runner, torch.nn.Module | torch.fx.Interpreter)
        if is_runner and isinstance(graph := getattr(runner, "graph", None), torch.fx.Graph):
            for node in graph.find_nodes(op="call_function", target=torch.ops.ldmtorch.growth_mask.default):
                return node.args[0].target == torch.ops.aten.to.dtype_layout
    return False


@_former(
    "(Tensor emissions, Tensor transitions, Tensor optional, Tensor band, Tensor lengths, Tensor num_states,"
    " bool best, float beam, Tensor? moves=None) -> (Tensor, Tensor, Tensor, Tensor)"
)
def _hmm_passes(emissions: Tensor, transitions: Tensor, *rest: Any) -> tuple[Tensor, ...]:
    moves = rest[6] if len(rest) > 6 else emissions.new_empty(len(emissions), 0, emissions.shape[2], 2)
    return hmm_sums(emissions, transitions, moves, *rest[:6])
