"""The hidden-state passes over a batch: the compiled operators, and the choice of path.

Each gives the log likelihood and its gradients in the emissions and in the weights of the states, which are
the occupancies and the expected counts.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ldmtorch._backend.checks import frame_mask, has_values
from ldmtorch._backend.dispatch import define_op, is_compiled, set_gradient
from ldmtorch._backend.numba.jit import as_array, as_lengths, run_parallel
from ldmtorch.ops._hidden.hmm_kernel import hmm_batch
from ldmtorch.ops._hidden.scans import hmm_total, semi_markov_total, with_posteriors
from ldmtorch.ops._hidden.semi_markov_kernel import semi_markov_batch

Passes = tuple[Tensor, ...]


def require(condition: Tensor, message: str) -> None:
    """Check values on the CPU only: elsewhere the check would wait for the device."""
    if condition.device.type == "cpu" and has_values(condition) and not condition.all():
        raise ValueError(message)


def log_probability(probability: Tensor) -> Tensor:
    """A logarithm whose gradient at zero is zero rather than NaN."""
    possible = probability != 0
    return torch.where(possible, torch.where(possible, probability, 1).log(), -torch.inf)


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
    weights: tuple[Tensor, ...],
    band: Tensor,
    lengths: Tensor,
    num_states: Tensor,
    *options: Any,
) -> Any:
    """`weights` are the emissions, those of the states, and any others that have counts."""
    emissions = weights[0]
    frames = as_lengths(lengths, emissions.shape[1])
    _check_band(band, lengths, num_states, weights[1].shape[1])  # the kernels do not check bounds
    outs = [part.new_zeros(part.shape, dtype=torch.float64) for part in (lengths, *weights)]
    tensors = *(part.double() for part in weights), band, lengths, num_states, *outs
    run_parallel(batch, frames * emissions.shape[2] * 30, *map(as_array, tensors), *options)
    return tuple(out.to(emissions.dtype) for out in outs)


def fake_passes(count: int, *arguments: Any) -> Passes:
    """Empty outputs for passes whose first `count` arguments are weights."""
    emissions = arguments[0]
    return emissions.new_empty(emissions.shape[0]), *(
        part.new_empty(part.shape) for part in arguments[:count]
    )


def posterior_gradient(count: int, grad: Tensor, *inputs_and_posteriors: Any) -> list[Tensor]:
    """The last `count` arguments are the gradient of the log likelihood already."""
    return [grad.reshape(-1, *[1] * (part.ndim - 1)) * part for part in inputs_and_posteriors[-count:]]


@define_op(partial(fake_passes, 3))
def hmm_sums(
    emissions: Tensor,
    transitions: Tensor,
    moves: Tensor,
    optional: Tensor,
    band: Tensor,
    lengths: Tensor,
    num_states: Tensor,
    best: bool,
    beam: float,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    _check_optional(optional, num_states)
    weights = emissions, transitions, moves
    return _run(hmm_batch, weights, band, lengths, num_states, as_array(optional), beam, best)


@define_op(partial(fake_passes, 2))
def _semi_markov_passes(
    emissions: Tensor, log_durations: Tensor, band: Tensor, lengths: Tensor, num_states: Tensor, best: bool
) -> tuple[Tensor, Tensor, Tensor]:
    return _run(semi_markov_batch, (emissions, log_durations), band, lengths, num_states, best)


_plain_hmm = partial(with_posteriors, hmm_total, 3)
_plain_semi_markov = partial(with_posteriors, semi_markov_total, 2)
set_gradient(hmm_sums, partial(posterior_gradient, 3), _plain_hmm, keeps=True, scans_from=math.inf)
set_gradient(
    _semi_markov_passes, partial(posterior_gradient, 2), _plain_semi_markov, keeps=True, scans_from=math.inf
)


def hmm_passes(
    emissions: Tensor,
    transitions: Tensor,
    moves: Tensor,
    optional: Tensor,
    band: Tensor,
    lengths: Tensor,
    num_states: Tensor,
    best: bool,
    beam: float,
) -> Passes:
    """`transitions` [B, S, 4] and `moves` [B, T or 0, W, 2] are log weights, as in `hmm_kernel`."""
    run = hmm_sums
    if not is_compiled(emissions):
        _check_band(band, lengths, num_states, transitions.shape[1])
        _check_optional(optional, num_states)
        run = _plain_hmm
    total, occupancy, counts, _ = run(
        emissions, transitions, moves, optional, band, lengths, num_states, best, beam
    )
    return total, occupancy.detach(), counts.detach()


def semi_markov_passes(
    emissions: Tensor, log_durations: Tensor, band: Tensor, lengths: Tensor, num_states: Tensor, best: bool
) -> Passes:
    """`log_durations` is [B, S, L + 1]."""
    run = _semi_markov_passes
    if not is_compiled(emissions):
        _check_band(band, lengths, num_states, log_durations.shape[1])
        run = _plain_semi_markov
    total, occupancy, counts = run(emissions, log_durations, band, lengths, num_states, best)
    return total, occupancy.detach(), counts.detach()
