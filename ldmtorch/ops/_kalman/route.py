"""Which Kalman filter runs when. `reference` is the textbook's, and shows what each of them computes.

| the model, and what is asked | the filter |
|---|---|
| independent channels | `channel`, with features in the lanes of a vector |
| ... on a few whole frames, with no gradient | the same, with no lowering either |
| ... the likelihood, on a GPU | its Triton twin |
| coupled channels | `joint`, with sequences in the lanes, or the rows of one sequence |
| ... on frames whose error bound is within the `tolerance` | its covariance form |
| ... on the others, and for gradients of moments | its factored form |
| ... the filter, or the likelihood alone, of many sequences that share covariances | `joint.tracks` |
| under `plain_torch`, `torch.func` or forward mode, and second derivatives | `plain.scan` |
| ... where that finds its rounding error over the `tolerance` | `plain.refined` |
| EM for layers whose states restart | `segments`, which those layers call themselves |

Channels are coupled by a loading, a full transition or a full covariance. `channel` and `joint` are complete:
each gives every result and its gradient, at any conditioning.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ldmtorch._backend.dispatch import is_compiled, runs_on_cpu
from ldmtorch._backend.torch_private import is_traced
from ldmtorch.ops._kalman.channel import batch as channel
from ldmtorch.ops._kalman.joint import passes, tracks
from ldmtorch.ops._kalman.model import NEVER, PRESENT, Answer, Inputs, Request, StateSpace
from ldmtorch.ops._shortcuts import FEW_FRAMES, is_untracked

_MANY_SEQUENCES = 8  # From these on, sharing covariances beats having the sequences in the lanes.
_DIRECT_DTYPES = {torch.float32, torch.float64}


def tolerance(dtype: torch.dtype) -> float:
    """The relative error that a quick form may risk in results of this dtype."""
    return 1e-7 if dtype == torch.float64 else 1e-4


def is_few_frames(model: StateSpace, y: Tensor, mask: Tensor | None) -> bool:
    """Whether reaching an operator would take most of the time, and the model needs no lowering."""
    if mask is not None or model.lengths is not None or model.offset is not None or model.is_coupled:
        return False
    assert model.state_variance is not None and model.noise_variance is not None
    initial = [part for part in (model.initial_mean, model.initial_variance) if part is not None]
    parts = y, model.coefficients, model.bias, model.state_variance, model.noise_variance, *initial
    if len(initial) == 1 or not is_untracked(*parts) or not 0 < model.bias.shape[1] <= FEW_FRAMES:
        return False
    return y.shape == model.bias.shape and {part.dtype for part in parts} <= _DIRECT_DTYPES


def is_direct(inputs: Inputs) -> bool:
    """Whether a kernel may be called with no operator, because nothing differentiates or traces the call."""
    return is_untracked(*inputs.numbers.values())


def may_take_triton(inputs: Inputs, request: Request) -> bool:
    """Whether the call is on a GPU, or is being traced into a program that may be moved to one."""
    if inputs.loading is not None or request.when != NEVER or not is_compiled(inputs.y):
        return False
    return is_traced() or not runs_on_cpu(inputs.y)


def answer(inputs: Inputs, request: Request, limit: float) -> Answer:
    """By a CPU kernel."""
    if inputs.loading is None:
        return channel.answer(inputs, request)
    is_many = len(inputs.y) >= _MANY_SEQUENCES and inputs.y.shape[1] > 0
    if (
        is_many
        and request.when in (NEVER, PRESENT)
        and not request.keeps
        and tracks.shares_covariances(inputs)
    ):
        return tracks.answer(inputs, request)
    return passes.answer(inputs, request, limit)


def gradient(
    inputs: Inputs, request: Request, of: Answer, needed: Sequence[bool], limit: float
) -> list[Tensor]:
    """By a CPU kernel."""
    if inputs.loading is None:
        return channel.gradient(inputs, request, of, needed)
    return passes.gradient(inputs, request, of, needed, limit)
