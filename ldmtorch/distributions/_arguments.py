"""Checks of the values, masks and states that a distribution is given."""

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from ldmtorch._backend.checks import fill_padding, has_values
from ldmtorch._backend.options import describe
from ldmtorch._backend.torch_private import assert_in_graph
from ldmtorch.distributions._state import SequenceState

Domain = Literal["finite", "positive", "non-negative", "positive or infinite"]

_IS_INSIDE: dict[Domain, Callable[..., Tensor]] = {
    "finite": lambda value: abs(value) < math.inf,
    "positive": lambda value: (value > 0) & (value < math.inf),
    "non-negative": lambda value: (value >= 0) & (value < math.inf),
    "positive or infinite": lambda value: value > 0,
}


def check_values(name: str, value: Tensor, domain: Domain, lengths: Tensor | None) -> None:
    """Require values in the domain. Given `lengths`, `value` is `[B, T, ...]` and its padding is exempt."""
    if not has_values(value) or value.numel() == 0:
        return
    is_inside, value = _IS_INSIDE[domain], value.detach()
    distinct = value
    if 0 in value.stride():
        distinct = value[tuple(slice(1 if stride == 0 else None) for stride in value.stride())]
    bounds = [distinct.sum()] if domain == "finite" else torch.aminmax(distinct)  # A sum is quicker.
    if all(is_inside(bound.item()) for bound in bounds):
        return
    value = fill_padding(value, lengths, 1.0)
    if not all(is_inside(bound.item()) for bound in torch.aminmax(value)):
        index = (~is_inside(value)).nonzero()[0].tolist()
        found = value[tuple(index)].item()
        wanted = f"finite and {domain}" if found == math.inf and domain != "finite" else domain
        raise ValueError(f"{name} must be {wanted}, got {found:g} at index {index}")


def check_mask(mask: Tensor, shape: tuple[int, ...], device: torch.device) -> Tensor:
    """A mask of frames or of entries, as a bool view of the `shape` `[..., T, D]`."""
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool or mask.shape not in (shape[:-1], shape):
        raise ValueError(
            f"mask must be a bool tensor of shape {list(shape[:-1])} or {list(shape)}, got {describe(mask)}"
        )
    return (mask if mask.ndim == len(shape) else mask[..., None]).to(device).expand(shape)


def check_state(state: SequenceState, model: str, batch: int) -> None:
    """Require the state of `batch` sequences of the model."""
    if not isinstance(state, SequenceState):
        raise ValueError(f"state must be the result of final_state, got {describe(state)}")
    if state.model not in (model, ""):
        raise ValueError(f"state must come from {model}, got one from another model, {state.model}")
    if state.mean.shape[0] != batch:
        raise ValueError(f"state must hold the batch's {batch} sequences, got {state.mean.shape[0]}")


def require(condition: Tensor, message: str) -> None:
    """Raise `ValueError` unless the bool scalar is True. A graph cannot branch, and asserts it."""
    if not has_values(condition):
        assert_in_graph(condition, message)
    elif not condition:
        raise ValueError(message)


def whole_frames(mask: Tensor, lengths: Tensor | None, reason: str) -> Tensor:
    """The frames `[B, T]` of a mask `[B, T, D]`, which must not tell a frame's features apart."""
    if mask.stride(2) != 0:
        is_partial = fill_padding(mask.any(2) & ~mask.all(2), lengths, False)
        require(
            ~is_partial.any(), f"mask must hide whole frames, got one that hides single features: {reason}"
        )
    return fill_padding(mask[..., 0], lengths, False)


def is_complete(mask: Tensor | None) -> bool:
    """Whether everything is known to be observed. It never waits for another device."""
    return mask is None or (mask.is_cpu and has_values(mask) and bool(mask.all()))
