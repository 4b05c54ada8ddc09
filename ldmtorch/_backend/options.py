"""Checks of a layer's options and integer arguments."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ldmtorch._backend.checks import has_values


def describe(value: Any) -> str:
    if isinstance(value, Tensor):
        return f"{str(value.dtype).removeprefix('torch.')} {list(value.shape)}"
    return type(value).__name__


def is_integer(value: Any) -> bool:
    return isinstance(value, Tensor) and value.dtype in (torch.int64, torch.int32, torch.int16, torch.uint8)


def check_count(name: str, value: Any, minimum: int = 1) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}")


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_range(name: str, values: Tensor, low: int, high: float) -> None:
    """Check integers, except in a compiled graph, which cannot branch on them."""
    if not has_values(values) or values.numel() == 0:
        return
    smallest, largest = (int(bound) for bound in torch.aminmax(values))
    if smallest < low or largest > high:
        allowed = f"at least {low}" if high == math.inf else f"between {low} and {high}"
        raise ValueError(f"{name} must be {allowed}, got {smallest if smallest < low else largest}")
