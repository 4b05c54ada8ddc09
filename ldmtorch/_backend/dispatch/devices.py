"""Running an operator on a device other than the CPU.

It takes its Triton twin if it has one that works there. Otherwise a small input makes a round trip to the CPU
kernel, and a large one stays for the operator's plain-torch scans, whose many launches it is worth. A device
without float64 always makes the trip, for the accuracy.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from inspect import signature
from typing import Any

import torch
from torch import Tensor

from ldmtorch._backend.checks import widest_dtype
from ldmtorch._backend.dispatch import twins
from ldmtorch._backend.dispatch.registry import Operator, map_tensors, tensors_in

_cpu_is_host = True


def is_host(tensor: Tensor) -> bool:
    """Whether the tensor is where the Numba kernels run."""
    return tensor.is_cpu and _cpu_is_host


@contextmanager
def cpu_as_device() -> Iterator[None]:
    """Give CPU tensors the routes of a GPU's, so that Triton's interpreter can test them without one."""
    global _cpu_is_host
    before, _cpu_is_host = _cpu_is_host, False
    try:
        yield
    finally:
        _cpu_is_host = before


def check_devices(operator: Operator, arguments: Sequence[Any]) -> None:
    """Refuse tensors on several devices. A Triton twin would fail on them, and be taken for broken."""
    if len({value.device for value in arguments if isinstance(value, Tensor)}) > 1:
        places: dict[torch.device, list[str]] = {}
        for name, value in zip(signature(operator.on_cpu).parameters, arguments, strict=False):
            if isinstance(value, Tensor):
                places.setdefault(value.device, []).append(name)
        found = "; ".join(f"{', '.join(names)} on {device}" for device, names in places.items())
        raise ValueError(f"the arguments of {operator.name} must be on one device, got {found}")


def run(operator: Operator, *arguments: Any) -> Any:
    """The operator's results, on any device. Autograd is not looking."""
    check_devices(operator, arguments)
    if is_host(next(tensors_in(arguments))):
        return operator.on_cpu(*arguments)
    if twins.covers(operator, arguments) and (result := twins.run(operator, arguments)) is not None:
        return result
    # Inference mode skips the dispatcher's autograd step, where the scans are otherwise chosen. Some
    # operators that keep tensors find them by differentiating, which cannot be done down here.
    if torch.is_inference_mode_enabled() and not operator.keeps and takes_scans(operator, arguments):
        return map_tensors(Tensor.contiguous, operator.decompose(*arguments))
    return round_trip(operator, arguments)


def round_trip(operator: Operator, arguments: Sequence[Any]) -> Any:
    """Copy the arguments to the CPU, run the Numba kernel and copy the results back."""
    device = next(tensors_in(arguments)).device
    is_narrow = widest_dtype(device) == torch.float32

    def to_host(tensor: Tensor) -> Tensor:
        copy = _distinct(tensor).cpu()
        return (copy.double() if is_narrow and copy.is_floating_point() else copy).expand(tensor.shape)

    def to_device(tensor: Tensor) -> Tensor:
        return (tensor.float() if is_narrow and tensor.is_floating_point() else tensor).to(device)

    return map_tensors(to_device, operator.on_cpu(*map_tensors(to_host, arguments)))


def takes_scans(operator: Operator, arguments: Sequence[Any]) -> bool:
    """Whether this call should run the operator's plain-torch form.

    Never while it is being traced: a compiled graph keeps the operator whole.
    """
    first = next(tensors_in(arguments))
    if is_host(first) or operator.plain is None or type(first) not in (Tensor, torch.nn.Parameter):
        return False
    if twins.covers(operator, arguments) or widest_dtype(first) == torch.float32:
        return False
    return sum(_distinct(tensor).nbytes for tensor in tensors_in(arguments)) >= operator.scans_from


def _distinct(tensor: Tensor) -> Tensor:
    """The tensor with its expanded axes cut to size 1."""
    return tensor[tuple(slice(1 if stride == 0 else None) for stride in tensor.stride())]
