"""The hidden-state passes in plain torch, for any device.

They step over the states and treat all frames at once. The posteriors are the gradient of the log
likelihood, so only the forward pass is written out. A band limits the paths here, but not the cost.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldmtorch._backend.checks import frame_mask, widest_dtype

# Stands for log 0: a sum of true infinities would have NaN gradients.
_NEVER = -1e25


def _add(a: Tensor, b: Tensor, best: bool) -> Tensor:
    """Unlike `torch.logaddexp`, this has finite second derivatives when the terms are far apart."""
    second = b > a
    larger, smaller = torch.where(second, b, a), torch.where(second, a, b)
    return larger if best else larger + (smaller - larger).exp().log1p()


def _delay(values: Tensor, frames: int, fill: float) -> Tensor:
    return pad(values, (frames, 0), value=fill)[..., : values.shape[-1]]


def _state_columns(emissions: Tensor, band: Tensor, lengths: Tensor, num_states: Tensor, S: int) -> Tensor:
    """The emissions as [B, S, T + 1], with `_NEVER` outside the band and the sequence."""
    _, T, W = emissions.shape
    state = torch.arange(S, device=band.device)
    column = state - band[..., None]
    inside = (column >= 0) & (column < W) & (state < num_states[:, None, None])
    inside &= frame_mask(lengths, T)[..., None]
    dense = torch.where(inside, emissions.gather(2, column.clamp(0, W - 1)), _NEVER)
    return pad(dense.clamp(min=_NEVER).transpose(1, 2), (0, 1), value=_NEVER)


def _state_weights(weights: Tensor, num_states: Tensor) -> Tensor:
    used = frame_mask(num_states, weights.shape[1])
    return torch.where(used[..., None], weights, _NEVER).clamp(min=_NEVER)


def _first_gate(columns: Tensor) -> Tensor:
    return pad(columns.new_zeros(len(columns), 1), (0, columns.shape[-1] - 1), value=_NEVER)


def _at_the_end(gates: list[Tensor], lengths: Tensor, num_states: Tensor) -> Tensor:
    total = torch.stack(gates, 1)[torch.arange(len(lengths), device=lengths.device), num_states, lengths]
    return torch.where(total < _NEVER / 2, -torch.inf, total)


def hmm_total(
    emissions: Tensor,
    transitions: Tensor,
    optional: Tensor,
    band: Tensor,
    lengths: Tensor,
    num_states: Tensor,
    best: bool,
) -> Tensor:
    """The recursion of `hmm_kernel`, with a log-depth scan over the frames of each state."""
    columns = _state_columns(emissions, band, lengths, num_states, transitions.shape[1])
    weights = _state_weights(transitions, num_states)[..., None]
    gates = [_first_gate(columns)]
    skipping, landing = gates[0], torch.full_like(lengths, -1)[:, None]
    for s, (column, weight) in enumerate(zip(columns.unbind(1), weights.unbind(1), strict=True)):
        stay, leave, enter, skip = weight.unbind(1)
        span = optional[:, s, None]
        skipping = torch.where(span > 0, gates[-1] + skip, skipping)
        landing = torch.where(span > 0, s + span, landing)
        alpha, carry = gates[-1] + enter + column, stay + column
        for step in (2**k for k in range(emissions.shape[1].bit_length())):
            alpha = _add(alpha, _delay(alpha, step, _NEVER) + carry, best)
            carry = carry + _delay(carry, step, 0.0)
        arriving = _delay(alpha, 1, _NEVER) + leave
        gates.append(torch.where(landing == s + 1, _add(arriving, skipping, best), arriving))
    return _at_the_end(gates, lengths, num_states)


def semi_markov_total(
    emissions: Tensor, log_durations: Tensor, band: Tensor, lengths: Tensor, num_states: Tensor, best: bool
) -> Tensor:
    """The recursion of `semi_markov_kernel`, with all frames and durations of a state at once."""
    columns = _state_columns(emissions, band, lengths, num_states, log_durations.shape[1])
    weights = _state_weights(log_durations, num_states)
    longest = log_durations.shape[2] - 1

    def past(values: Tensor) -> Tensor:
        """[B, T + 1, L + 1], where entry (t, d) is values[t - d]."""
        return pad(values, (longest, 0), value=_NEVER).unfold(1, longest + 1, 1).flip(2)

    gates = [_first_gate(columns)]
    for column, weight in zip(columns.unbind(1), weights.unbind(1), strict=True):
        emitted = pad(past(column)[..., 1:].cumsum(2), (1, 0))
        terms = past(gates[-1]) + emitted + weight[:, None]
        gates.append(terms.max(2).values if best else terms.logsumexp(2))
    return _at_the_end(gates, lengths, num_states)


def with_posteriors(total: Callable[..., Tensor], *arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    """The log likelihood `total(emissions, weights, ...)`, and its gradient in each of those two."""
    emissions, weights, *rest = arguments
    precise = widest_dtype(emissions)
    value, pullback = torch.func.vjp(
        lambda *pair: total(*pair, *rest), emissions.to(precise), weights.to(precise)
    )[:2]
    occupancy, counts = pullback(value.isfinite().to(precise))
    return value.to(emissions.dtype), occupancy.to(emissions.dtype), counts.to(weights.dtype)
