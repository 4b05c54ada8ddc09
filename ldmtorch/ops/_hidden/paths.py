"""The hidden-state passes over a batch: the compiled operators, and the choice of path.

Each gives the log likelihood and its gradients in the emissions and in the weights of the states, which are
the occupancies and the expected counts.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ldmtorch._backend.checks import frame_mask, has_values
from ldmtorch._backend.dispatch import define_op, is_compiled
from ldmtorch._backend.jit import as_array, as_lengths, run_parallel
from ldmtorch.ops._hidden.hmm_kernel import hmm_batch
from ldmtorch.ops._hidden.scans import hmm_total, semi_markov_total, with_posteriors
from ldmtorch.ops._hidden.semi_markov_kernel import semi_markov_batch

Passes = tuple[Tensor, Tensor, Tensor]


def require(condition: Tensor, message: str) -> None:
    """Check values on the CPU only: elsewhere the check would wait for the device."""
    if condition.device.type == "cpu" and has_values(condition) and not condition.all():
        raise ValueError(message)


def _check_band(band: Tensor, lengths: Tensor, num_states: Tensor, S: int) -> None:
    require((num_states >= 0) & (num_states <= S), f"num_states must be between 0 and the {S} states given")
    padding = ~frame_mask(lengths, band.shape[1])
    require(padding | ((band >= 0) & (band <= num_states[:, None])), "band must lie within the states")
    require(padding[:, 1:] | (band[:, 1:] >= band[:, :-1]), "band must not decrease along the frames")


def _check_optional(optional: Tensor, num_states: Tensor) -> None:
    state = torch.arange(optional.shape[1], device=optional.device)
    ends = torch.where(optional > 0, state + optional, 0).cummax(1).values
    require((optional >= 0) & (ends <= num_states[:, None]), "optional stretches must lie within the states")
    require((optional[:, 1:] == 0) | (ends[:, :-1] <= state[1:]), "optional stretches must not overlap")


def _run(
    batch: Callable[..., None],
    emissions: Tensor,
    weights: Tensor,
    band: Tensor,
    lengths: Tensor,
    num_states: Tensor,
    *options: Any,
) -> Passes:
    frames = as_lengths(lengths, emissions.shape[1])
    _check_band(band, lengths, num_states, weights.shape[1])  # the kernels do not check bounds
    shapes = (len(band), emissions.shape, weights.shape)
    total, occupancy, counts = (torch.zeros(shape, dtype=torch.float64) for shape in shapes)
    tensors = emissions.double(), weights.double(), band, lengths, num_states, total, occupancy, counts
    run_parallel(batch, frames * emissions.shape[2] * 30, *map(as_array, tensors), *options)
    return total.to(emissions.dtype), occupancy.to(emissions.dtype), counts.to(weights.dtype)


def _fake(emissions: Tensor, weights: Tensor, *_: Any) -> Passes:
    total = emissions.new_empty(emissions.shape[0])
    return total, emissions.new_empty(emissions.shape), weights.new_empty(weights.shape)


@define_op(_fake)
def _hmm_passes(
    emissions: Tensor,
    transitions: Tensor,
    optional: Tensor,
    band: Tensor,
    lengths: Tensor,
    num_states: Tensor,
    best: bool,
    beam: float,
) -> tuple[Tensor, Tensor, Tensor]:
    _check_optional(optional, num_states)
    return _run(hmm_batch, emissions, transitions, band, lengths, num_states, as_array(optional), beam, best)


@define_op(_fake)
def _semi_markov_passes(
    emissions: Tensor, log_durations: Tensor, band: Tensor, lengths: Tensor, num_states: Tensor, best: bool
) -> tuple[Tensor, Tensor, Tensor]:
    return _run(semi_markov_batch, emissions, log_durations, band, lengths, num_states, best)


def _set_gradient(op: Any, plain_total: Callable[..., Tensor]) -> None:
    """The posteriors are the gradient already. Higher derivatives go through `plain_total`."""

    def save(ctx: Any, inputs: tuple[Any, ...], output: Passes) -> None:
        ctx.mark_non_differentiable(*output[1:])
        ctx.save_for_backward(*output[1:], *(value for value in inputs if isinstance(value, Tensor)))
        ctx.best = next(value for value in inputs if isinstance(value, bool))

    def backward(ctx: Any, grad: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        occupancy, counts, *tensors = ctx.saved_tensors
        if torch.is_grad_enabled():
            _total, occupancy, counts = with_posteriors(plain_total, *tensors, ctx.best)
        scale = grad[:, None, None]
        return scale * occupancy, scale * counts, *[None] * (len(ctx.needs_input_grad) - 2)

    torch.library.register_autograd(op, backward, setup_context=save)


_set_gradient(_hmm_passes, hmm_total)
_set_gradient(_semi_markov_passes, semi_markov_total)


def hmm_passes(
    emissions: Tensor,
    transitions: Tensor,
    optional: Tensor,
    band: Tensor,
    lengths: Tensor,
    num_states: Tensor,
    best: bool,
    beam: float,
) -> Passes:
    """`transitions` [B, S, 4] are log weights in the order of `hmm_kernel`. The plain path has no beam."""
    arguments = emissions, transitions, optional, band, lengths, num_states, best
    if is_compiled(emissions):
        return _hmm_passes(*arguments, beam)
    _check_band(band, lengths, num_states, transitions.shape[1])
    _check_optional(optional, num_states)
    total, occupancy, counts = with_posteriors(hmm_total, *arguments)
    return total, occupancy.detach(), counts.detach()


def semi_markov_passes(
    emissions: Tensor, log_durations: Tensor, band: Tensor, lengths: Tensor, num_states: Tensor, best: bool
) -> Passes:
    """`log_durations` is [B, S, L + 1]."""
    arguments = emissions, log_durations, band, lengths, num_states, best
    if is_compiled(emissions):
        return _semi_markov_passes(*arguments)
    _check_band(band, lengths, num_states, log_durations.shape[1])
    total, occupancy, counts = with_posteriors(semi_markov_total, *arguments)
    return total, occupancy.detach(), counts.detach()
