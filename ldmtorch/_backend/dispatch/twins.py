"""Triton twins of operators: finding them, checking them on first use, and giving up on one that fails."""

import importlib
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ldmtorch._backend.dispatch.registry import Operator, map_tensors, tensors_in


class Twin(NamedTuple):
    """The function of `module` that has an operator's name, arguments and results.

    Attributes:
        module: imported at the first call, because it imports Triton.
        layouts: the axes of each argument, such as "B T D K", or "" for one that is no tensor. A tensor may
            lack the last of them. The kernel is compiled for the size of every axis but B, T and D.
    """

    module: str
    layouts: tuple[str, ...]


TWINS: dict[str, Twin] = {}
DEVICE_TYPES = {"cuda", "meta"}  # ROCm goes by the name of CUDA, and `meta` takes a GPU's route.

_LARGEST = 8  # lags K or windows W, which live in registers
_SAMPLE_SIZES = {"B": 3, "T": 11, "D": 35}  # More features than a program takes.
_SAMPLE_LENGTHS = [11, 0, 6]
_checked: set[Any] = set()
_failed: set[tuple[str | None, torch.device]] = set()  # The name is None where Triton itself is unusable.


def covers(operator: Operator, arguments: Sequence[Any]) -> bool:
    """Whether the operator has a twin for these arguments that is not known to fail on their device."""
    twin, device = TWINS.get(operator.name), next(tensors_in(arguments)).device
    if twin is None or device.type not in DEVICE_TYPES or {(operator.name, device), (None, device)} & _failed:
        return False
    return all(map(_fits, arguments, twin.layouts))


def _fits(value: Any, layout: str) -> bool:
    if not isinstance(value, Tensor):
        return True
    return value.ndim <= len(layout.split()) and all(
        size <= _LARGEST for axis, size in _axes(value, layout) if axis in ("K", "W")
    )


def run(operator: Operator, arguments: Sequence[Any]) -> Any:
    """The twin's results. None, after one warning, if it cannot be trusted on this device."""
    twin, device = TWINS[operator.name], next(tensors_in(arguments)).device
    try:
        function = getattr(importlib.import_module(twin.module), operator.name)
    except Exception as error:
        return _give_up(None, device, error)
    try:
        variant = operator.name, device, *map(_variant, arguments, twin.layouts)
        if variant not in _checked:
            _check(function, operator, _sample(arguments, twin), device)
            _checked.add(variant)
        return function(*arguments)
    except torch.OutOfMemoryError:
        raise
    except (
        Exception
    ) as error:  # Triton's compiler, its driver and the C compiler under it all have their own.
        return _give_up(operator.name, device, error)


def _give_up(name: str | None, device: torch.device, error: Exception) -> None:
    _failed.add((name, device))
    what = "Triton" if name is None else f"the Triton kernel of {name}"
    warnings.warn(
        f"ldmtorch cannot use {what} on {device}, and takes a slower path to the same results. "
        f"{type(error).__name__}: {error}",
        RuntimeWarning,
        stacklevel=2,
    )


def _axes(tensor: Tensor, layout: str) -> list[tuple[str, int]]:
    return list(zip(layout.split(), tensor.shape, strict=False))


def _fixed_sizes(tensor: Tensor, layout: str) -> tuple[int, ...]:
    return tuple(size for axis, size in _axes(tensor, layout) if axis not in _SAMPLE_SIZES)


def _variant(value: Any, layout: str) -> Any:
    """What the compiled kernel depends on in an argument."""
    return (value.dtype, _fixed_sizes(value, layout)) if isinstance(value, Tensor) else repr(value)


def _sample(arguments: Sequence[Any], twin: Twin) -> list[Any]:
    """Small CPU arguments of the same variant. The floats suit stable coefficients and variances alike."""
    generator = torch.Generator().manual_seed(0)

    def draw(value: Any, layout: str) -> Any:
        if not isinstance(value, Tensor):
            return value
        if value.dtype == torch.long:
            return torch.tensor(_SAMPLE_LENGTHS, device="cpu")
        shape = [_SAMPLE_SIZES.get(axis, size) for axis, size in _axes(value, layout)]
        uniform = torch.rand(shape, generator=generator, dtype=torch.float64, device="cpu")
        if value.dtype == torch.bool:
            return uniform < 0.8
        return ((0.3 + 0.6 * uniform) / max(1, math.prod(_fixed_sizes(value, layout)))).to(value.dtype)

    return list(map(draw, arguments, twin.layouts))


def _check(function: Any, operator: Operator, sample: list[Any], device: torch.device) -> None:
    found = tensors_in(function(*map_tensors(lambda tensor: tensor.to(device), sample)))
    for ours, expected in zip(found, tensors_in(operator.on_cpu(*sample)), strict=True):
        tolerance = 1e-9 if expected.dtype == torch.float64 else 1e-5
        if ours.shape != expected.shape or not torch.allclose(ours.cpu(), expected, tolerance, tolerance):
            raise ArithmeticError("it disagrees with the CPU kernel on a small input")
