"""The hidden-state passes over a batch: compiled on the CPU, plain torch elsewhere.

Each gives the log likelihood and its gradients in the emissions and in the weights of the states, which are
the occupancies and the expected counts.
"""

from typing import Any

import torch
from torch import Tensor

from ldmtorch.ops._hidden_scans import hmm_total, semi_markov_total, with_posteriors
from ldmtorch.ops._hmm_kernel import hmm_sequence
from ldmtorch.ops._semi_markov_kernel import semi_markov_sequence

Passes = tuple[Tensor, Tensor, Tensor]


def _arrays(*tensors: Tensor) -> list[Any]:
    return [(x.double() if x.is_floating_point() else x).detach().contiguous().numpy() for x in tensors]


@torch.library.custom_op("ldmtorch::hidden_states", mutates_args=(), device_types="cpu")
def _compiled(
    emissions: Tensor,
    weights: Tensor,
    optional: Tensor | None,
    band: Tensor,
    lengths: Tensor,
    num_states: Tensor,
    beam: float,
    best: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    total, occupancy, counts = (
        torch.zeros(shape, dtype=torch.float64) for shape in (len(band), emissions.shape, weights.shape)
    )
    e, w, first, o, c = _arrays(emissions, weights, band, occupancy, counts)
    for b, (T, S) in enumerate(zip(lengths.tolist(), num_states.tolist(), strict=True)):
        if optional is None:
            total[b] = semi_markov_sequence(e[b, :T], first[b, :T], w[b, :S], best, o[b, :T], c[b, :S])
        else:
            spans = optional[b, :S].contiguous().numpy()
            total[b] = hmm_sequence(e[b, :T], first[b, :T], w[b, :S], spans, beam, best, o[b, :T], c[b, :S])
    return total.to(emissions.dtype), occupancy.to(emissions.dtype), counts.to(weights.dtype)


@_compiled.register_fake
def _(emissions: Tensor, weights: Tensor, *_: Any) -> Passes:
    return (
        emissions.new_empty(emissions.shape[0]),
        emissions.new_empty(emissions.shape),
        weights.new_empty(weights.shape),
    )


def _keep(ctx: Any, inputs: tuple[Any, ...], output: Passes) -> None:
    ctx.mark_non_differentiable(*output[1:])
    ctx.save_for_backward(*output[1:])


def _backward(ctx: Any, gradient: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
    return *(gradient[:, None, None] * counts for counts in ctx.saved_tensors), *[None] * 6


_compiled.register_autograd(_backward, setup_context=_keep)


def hmm_passes(
    emissions: Tensor,
    transitions: Tensor,
    optional: Tensor,
    band: Tensor,
    lengths: Tensor,
    num_states: Tensor,
    beam: float,
    best: bool,
) -> Passes:
    if emissions.device.type == "cpu":
        return _compiled(emissions, transitions, optional, band, lengths, num_states, beam, best)
    return with_posteriors(
        lambda e, w: hmm_total(e, w, optional, band, lengths, num_states, best), emissions, transitions
    )


def semi_markov_passes(
    emissions: Tensor, log_durations: Tensor, band: Tensor, lengths: Tensor, num_states: Tensor, best: bool
) -> Passes:
    if emissions.device.type == "cpu":
        return _compiled(emissions, log_durations, None, band, lengths, num_states, torch.inf, best)
    return with_posteriors(
        lambda e, w: semi_markov_total(e, w, band, lengths, num_states, best), emissions, log_durations
    )
