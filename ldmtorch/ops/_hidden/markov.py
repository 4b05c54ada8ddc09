"""Inference over the states of a hidden Markov model with any transition matrix."""

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ldmtorch._backend.checks import check_lengths, check_tensor, fill_padding, widest_dtype, working_dtype
from ldmtorch._backend.dispatch import define_op, is_compiled, set_gradient
from ldmtorch._backend.numba.jit import as_array, as_broadcast_array, as_lengths, run_parallel
from ldmtorch.ops._hidden import markov_kernel
from ldmtorch.ops._hidden.paths import fake_passes, log_probability, posterior_gradient, require
from ldmtorch.ops._hidden.scans import markov_states, markov_total, with_posteriors

_ROUNDING = 1e-2  # by which a softmax in bfloat16, or a table typed to two decimals, may exceed 1


class MarkovPosterior(NamedTuple):
    """What `markov_forward_backward` finds. All of it is differentiable, and zero in the padding.

    Attributes:
        log_likelihood: `[B]`, summed over state sequences.
        occupancy: `[B, T, S]`, the probability of each state at each frame.
        transition_counts: `[B, S, S]`, the expected number of moves from each state (row) to each state. For
            transitions that change with the frame it has their shape, and is not summed over frames.
    """

    log_likelihood: Tensor
    occupancy: Tensor
    transition_counts: Tensor


class StatePath(NamedTuple):
    """The most likely state sequence.

    Attributes:
        log_likelihood: `[B]`, of the frames and this one sequence together; differentiable.
        states: long `[B, T]`, zero in the padding.
    """

    log_likelihood: Tensor
    states: Tensor


def markov_forward_backward(
    emissions: Tensor, transitions: Tensor, lengths: Tensor | None = None, *, initial: Tensor | None = None
) -> MarkovPosterior:
    """The marginal likelihood and the state posteriors of an HMM in which any state may follow any other.

    A sequence may end in any state. One with no possible path has log likelihood -inf and zeros elsewhere.
    A probability of exactly 0 forbids a move, and gets a gradient of 0.

    Args:
        emissions: log densities `[B, T, S]`; -inf forbids a state at a frame.
        transitions: probabilities of moving from a state (row) to a state (column): `[S, S]`, `[B, S, S]`,
            or `[B, T, S, S]`, where entry `t` leads from frame `t` to the next. The last of those is unused,
            and may be left out. A row may add up to less than 1.
        lengths: `[B]`, or None if nothing is padded.
        initial: probabilities of the first state, `[S]` or `[B, S]`. Uniform by default.

    >>> emissions = torch.tensor([[[0.9, 0.1], [0.5, 0.5], [0.2, 0.8]]]).log()
    >>> posterior = markov_forward_backward(emissions, torch.tensor([[0.9, 0.1], [0.1, 0.9]]))
    >>> posterior.occupancy[0, :, 0]
    tensor([0.8002, 0.6155, 0.4365])
    """
    arguments = _arguments(emissions, transitions, lengths, initial)
    total, occupancy, counts = (_markov_passes if is_compiled(emissions) else _plain_passes)(*arguments)
    return MarkovPosterior(total, occupancy, counts if transitions.ndim == 4 else counts[:, 0])


def markov_viterbi(
    emissions: Tensor, transitions: Tensor, lengths: Tensor | None = None, *, initial: Tensor | None = None
) -> StatePath:
    """The most likely path through such an HMM. The arguments are those of `markov_forward_backward`.

    >>> emissions = torch.tensor([[[0.9, 0.1], [0.4, 0.6], [0.01, 0.99]]]).log()
    >>> markov_viterbi(emissions, torch.tensor([[0.8, 0.2], [0.2, 0.8]])).states
    tensor([[0, 1, 1]])
    """
    emissions, weights, lengths = _arguments(emissions, transitions, lengths, initial)
    search = _markov_states if is_compiled(emissions) else markov_states
    states = search(emissions.detach(), weights.detach(), lengths)
    batch, frames = (torch.arange(size, device=states.device) for size in states.shape)
    steps = frames[:-1] if transitions.ndim == 4 else torch.zeros_like(frames[:-1])
    moved = weights[batch[:, None], steps, states[:, :-1], states[:, 1:]]
    emitted = emissions.gather(2, states[..., None])[..., 0]
    terms = torch.cat([fill_padding(emitted, lengths), fill_padding(moved, lengths - 1)], 1)
    total = terms.sum(1, dtype=widest_dtype(terms)).to(terms.dtype)
    is_possible = total != -torch.inf
    return StatePath(torch.where(is_possible, total, -torch.inf), states * is_possible[:, None])


def _arguments(
    emissions: Tensor, transitions: Tensor, lengths: Tensor | None, initial: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The emissions with the first state's weight added, log transitions `[B, T or 1, S, S]`, and lengths."""
    check_tensor("emissions", emissions, "B T S")
    B, T, S = emissions.shape
    if S == 0:
        raise ValueError(f"emissions must have at least one state, got shape {list(emissions.shape)}")
    steps = {"T": T, "T-1": T - 1}
    check_tensor("transitions", transitions, "S S", "B S S", "B T S S", "B T-1 S S", B=B, S=S, **steps)
    if initial is None:
        initial = emissions.new_full((S,), 1 / S, dtype=working_dtype(emissions, transitions))
    check_tensor("initial", initial, "S", "B S", B=B, S=S)
    lengths, dtype = check_lengths(lengths, emissions), working_dtype(emissions, transitions, initial)
    if transitions.ndim == 4:
        transitions = fill_padding(transitions, lengths - 1)
    else:
        transitions = transitions[..., None, :, :]
    for name, rows in (("each row of transitions", transitions), ("initial", initial)):
        require(rows >= 0, f"{name} must hold probabilities, got a negative number or NaN")
        require(rows.sum(-1) <= 1 + _ROUNDING, f"{name} must add up to at most 1, got more")
    emissions, start = emissions.to(dtype), log_probability(initial.to(dtype))[..., None, :]
    emissions = torch.cat([emissions[:, :1] + start, emissions[:, 1:]], 1)
    return emissions, log_probability(transitions.to(dtype)).expand(B, -1, S, S), lengths


def _run(kernel: Any, emissions: Tensor, log_transitions: Tensor, lengths: Tensor, *rest: Tensor) -> None:
    counts, size = as_lengths(lengths, emissions.shape[1]), emissions.shape[2]
    logs = as_broadcast_array(log_transitions).astype(np.float64, copy=False)
    weights = (logs,) if kernel is markov_kernel.best_path else (np.exp(logs), logs)
    arrays = as_array(emissions.double()), *weights, counts, *map(as_array, rest)
    run_parallel(kernel, counts * size * (size + 20), *arrays)


def _zeros(*shapes: tuple[int, ...]) -> list[Tensor]:
    return [torch.zeros(shape, dtype=torch.float64, device="cpu") for shape in shapes]


@define_op(partial(fake_passes, 2))
def _markov_passes(
    emissions: Tensor, log_transitions: Tensor, lengths: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    outs = _zeros(lengths.shape, emissions.shape, log_transitions.shape)
    _run(markov_kernel.posteriors, emissions, log_transitions, lengths, *outs)
    total, occupancy, counts = (out.to(emissions.dtype) for out in outs)
    return total, occupancy, counts


@define_op(lambda of_occupancy, of_counts, *_: [x.new_empty(x.shape) for x in (of_occupancy, of_counts)])
def _markov_posteriors_gradient(
    of_occupancy: Tensor, of_counts: Tensor, emissions: Tensor, log_transitions: Tensor, lengths: Tensor
) -> list[Tensor]:
    grads, outs = (of_occupancy.double(), of_counts.double()), _zeros(emissions.shape, log_transitions.shape)
    _run(markov_kernel.posteriors_gradient, emissions, log_transitions, lengths, *grads, *outs)
    return [out.to(emissions.dtype) for out in outs]


@define_op(lambda emissions, *_: emissions.new_empty(emissions.shape[:2], dtype=torch.long))
def _markov_states(emissions: Tensor, log_transitions: Tensor, lengths: Tensor) -> Tensor:
    states = emissions.new_zeros(emissions.shape[:2], dtype=torch.long)
    _run(markov_kernel.best_path, emissions, log_transitions, lengths, states)
    return states


_plain_passes = partial(with_posteriors, markov_total, 2)
set_gradient(
    _markov_passes,
    partial(posterior_gradient, 2),
    _plain_passes,
    keeps=True,
    kept_gradient=_markov_posteriors_gradient,
    scans_from=math.inf,
)
set_gradient(_markov_states, None, markov_states, scans_from=math.inf)
