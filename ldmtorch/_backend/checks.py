"""Checks of arguments, and the treatment of padding."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from ldmtorch._backend.torch_private import is_func_transformed

WITHOUT_FLOAT64 = {"mps"}


def check_tensor(name: str, value: object, *layouts: str, **sizes: int) -> None:
    """Require a floating-point tensor in one of the layouts, such as "B T D", with the sizes given."""
    if not isinstance(value, Tensor):
        raise ValueError(f"{name} must be a tensor, got {type(value).__name__}")
    if not value.is_floating_point():
        raise ValueError(f"{name} must have a floating-point dtype, got {value.dtype}")
    for layout in layouts:
        if _fits(value.shape, layout.split(), sizes):
            return
    wanted = " or ".join(
        "[" + ", ".join(f"{axis}={sizes[axis]}" if axis in sizes else axis for axis in layout.split()) + "]"
        for layout in layouts
    )
    raise ValueError(f"{name} must have shape {wanted}, got {list(value.shape)}")


def _fits(shape: torch.Size, axes: list[str], sizes: dict[str, int]) -> bool:
    if len(shape) != len(axes):
        return False
    known = dict(sizes)
    for index, axis in enumerate(axes):  # noqa: SIM110 - a generator takes twice as long, on every frame
        if known.setdefault(axis, shape[index]) != shape[index]:
            return False
    return True


def has_values(tensor: Tensor) -> bool:
    """Whether Python may branch on the tensor's values."""
    if torch.compiler.is_compiling() or tensor.device.type == "meta":
        return False
    return not is_func_transformed()


def check_lengths(lengths: Tensor | Sequence[int] | None, like: Tensor) -> Tensor:
    """The lengths of the sequences in `like` `[B, T, ...]`, as a long tensor `[B]` on its device.

    Their range is checked only if they are on the CPU, so that no other device has to synchronise.
    """
    batch, frames = like.shape[:2]
    if lengths is None:
        return torch.full((batch,), frames, dtype=torch.long, device=like.device)
    if not isinstance(lengths, Tensor):
        lengths = torch.as_tensor(lengths)
        lengths = lengths if lengths.numel() else lengths.long()  # An empty list has no dtype of its own.
    if lengths.is_floating_point() or lengths.is_complex() or lengths.dtype == torch.bool:
        raise ValueError(f"lengths must have an integer dtype, got {lengths.dtype}")
    if lengths.shape != (batch,):
        raise ValueError(f"lengths must have shape [B={batch}], got {list(lengths.shape)}")
    if lengths.device.type == "cpu" and has_values(lengths):
        values = lengths.tolist()
        if values and (min(values) < 0 or max(values) > frames):
            raise ValueError(f"lengths must be between 0 and the {frames} frames given, got {values}")
    return lengths.to(like.device, torch.long, non_blocking=like.is_cuda)


def frame_mask(lengths: Tensor, frames: int) -> Tensor:
    """Bool `[B, T]`: True on frames, False on padding."""
    return torch.arange(frames, device=lengths.device) < lengths[:, None]


def fill_padding(tensor: Tensor, lengths: Tensor | None, value: float = 0.0) -> Tensor:
    """The tensor `[B, T, ...]` with its padding replaced, so that it reaches no value or gradient."""
    if lengths is None:
        return tensor
    inside = frame_mask(lengths.to(tensor.device), tensor.shape[1])
    return torch.where(inside.reshape(inside.shape + (1,) * (tensor.ndim - 2)), tensor, value)


def working_dtype(*tensors: Tensor | None) -> torch.dtype:
    """The dtype of a result: float64 if any argument is, else float32."""
    is_double = any(tensor is not None and tensor.dtype == torch.float64 for tensor in tensors)
    return torch.float64 if is_double else torch.float32


def no_autocast(tensor: Tensor) -> AbstractContextManager[object]:
    """Switch autocast off on the tensor's device."""
    return nullcontext() if tensor.is_meta else torch.autocast(tensor.device.type, enabled=False)


def widest_dtype(place: Tensor | torch.device) -> torch.dtype:
    """The widest float that a device, or a tensor's device, has. Some GPUs have no float64."""
    device = place.device if isinstance(place, Tensor) else place
    if device.type == "xpu":
        return torch.float64 if torch.xpu.get_device_properties(device).has_fp64 else torch.float32
    return torch.float32 if device.type in WITHOUT_FLOAT64 else torch.float64
