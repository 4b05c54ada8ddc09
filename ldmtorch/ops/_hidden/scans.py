"""The hidden-state passes in plain torch, for any device.

The left-to-right ones step over the states and treat all frames at once; a band limits their paths, but not
their cost. The posteriors are the gradient of the log likelihood, so only the forward pass is written out.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldmtorch._backend.checks import frame_mask, widest_dtype
from ldmtorch._backend.scan import Element, reduce, scan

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
    moves: Tensor,
    optional: Tensor,
    band: Tensor,
    lengths: Tensor,
    num_states: Tensor,
    best: bool,
    beam: float,
) -> Tensor:
    """The recursion of `hmm_kernel`, with a log-depth scan over the frames of each state, and no beam."""
    layout = band, lengths, num_states, transitions.shape[1]
    columns = _state_columns(emissions, *layout)
    if moves.shape[1] > 0:
        stays, leaves = (_delay(_state_columns(part, *layout), 1, _NEVER) for part in moves.unbind(-1))
    weights = _state_weights(transitions, num_states)[..., None]
    gates = [_first_gate(columns)]
    skipping, landing = gates[0], torch.full_like(lengths, -1)[:, None]
    for s, (column, weight) in enumerate(zip(columns.unbind(1), weights.unbind(1), strict=True)):
        stay, leave, enter, skip = weight.unbind(1)
        if moves.shape[1] > 0:
            stay, leave = stay + stays[:, s], leave + leaves[:, s]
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


def _markov_steps(emissions: Tensor, log_transitions: Tensor, lengths: Tensor) -> Tensor:
    """The log weights [B, T, S, S] of going from state i to state j at frame t. Padding keeps the state."""
    B, T, S = emissions.shape
    moves = log_transitions.expand(B, T - 1, S, S) if log_transitions.shape[1] == 1 else log_transitions
    steps = pad(moves[:, : T - 1], (0, 0, 0, 0, 1, 0)) + emissions[:, :, None]
    still = _NEVER * (1 - torch.eye(S, dtype=steps.dtype, device=steps.device))
    return torch.where(frame_mask(lengths, T)[..., None, None], steps, still).clamp(min=_NEVER)


def _chain(best: bool, earlier: Element, later: Element) -> Element:
    terms = earlier[0][..., None] + later[0][..., None, :, :]
    return (terms.amax(-2) if best else terms.logsumexp(-2),)


def markov_total(emissions: Tensor, log_transitions: Tensor, lengths: Tensor) -> Tensor:
    """The recursion of `markov_kernel`, as a tree of matrix products."""
    if emissions.shape[1] == 0:
        return emissions.sum((1, 2))
    (whole,) = reduce(partial(_chain, False), (_markov_steps(emissions, log_transitions, lengths),))
    total = whole[:, 0, 0].logsumexp(-1)
    return torch.where(total < _NEVER / 2, -torch.inf, total)


def markov_states(emissions: Tensor, log_transitions: Tensor, lengths: Tensor) -> Tensor:
    """Viterbi's path [B, T]: a scan for the scores, and another that composes the pointers back."""
    B, T, S = emissions.shape
    if T == 0:
        return lengths.new_zeros(B, 0)
    wide = widest_dtype(emissions)
    steps = _markov_steps(emissions.to(wide), log_transitions.to(wide), lengths)
    scores = scan(partial(_chain, True), (steps,))[0][:, :, 0]
    sources = (scores[:, :-1, :, None] + steps[:, 1:]).argmax(2)
    pointers = torch.cat([sources, scores[:, -1:].argmax(2, keepdim=True).expand(B, 1, S)], 1).flip(1)
    (states,) = scan(lambda earlier, later: (later[0].gather(2, earlier[0]),), (pointers,))
    return states[..., 0].flip(1) * frame_mask(lengths, T)


def with_posteriors(total: Callable[..., Tensor], count: int, *arguments: Any) -> tuple[Tensor, ...]:
    """The log likelihood `total(*arguments)`, and its gradient in each of the first `count` arguments."""
    dtype, wide = arguments[0].dtype, widest_dtype(arguments[0])
    value, pullback = torch.func.vjp(
        lambda *weights: total(*weights, *arguments[count:]), *(part.to(wide) for part in arguments[:count])
    )[:2]
    return tuple(part.to(dtype) for part in (value, *pullback(value.isfinite().to(wide))))
