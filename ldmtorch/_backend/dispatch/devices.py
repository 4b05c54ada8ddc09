"""Running an operator on a device other than the CPU.

It takes its Triton twin if it has one that works there. Otherwise it takes the cheaper of its plain-torch
scans and a round trip to the CPU kernel, by the launches and bytes of each, which are counted on the `meta`
device once for each size of input. A device without float64 always makes the trip, for the accuracy.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from ldmtorch._backend.checks import widest_dtype
from ldmtorch._backend.dispatch import twins
from ldmtorch._backend.dispatch.registry import OPERATORS, Operator, map_tensors, tensors_in

# Orders of magnitude for a data-centre GPU and its host, in seconds. They are assumed, not measured.
LAUNCH = 10e-6  # one eager torch call
DEVICE_BYTE = 1 / 500e9  # reading or writing the device's memory
TRIP = 500e-6  # waiting for the device's queue to drain, and starting it again
TRIP_BYTE = 1 / 1e9  # copying a byte of arguments or results over the bus, and the CPU kernel's work on it

_cpu_is_host = True
_decisions: dict[Any, bool] = {}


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


def run(operator: Operator, *arguments: Any) -> Any:
    """The operator's results, on any device. Autograd is not looking."""
    first = next(tensors_in(arguments))
    if is_host(first):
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
    if operator.plain_waits or twins.covers(operator, arguments) or widest_dtype(first) == torch.float32:
        return False
    sizes = map_tensors(lambda tensor: [size.bit_length() for size in tensor.shape], arguments)
    key = operator.name, repr(sizes)
    if key not in _decisions:
        _decisions[key] = _scans_are_cheaper(operator, arguments)
    return _decisions[key]


def _distinct(tensor: Tensor) -> Tensor:
    """The tensor with its expanded axes cut to size 1."""
    return tensor[tuple(slice(1 if stride == 0 else None) for stride in tensor.stride())]


def _bytes(values: Any) -> int:
    return sum(_distinct(tensor).nbytes for tensor in tensors_in(values))


class _OverBudget(Exception):
    pass


class _Meter(TorchDispatchMode):
    """Charges for each launch and byte, and stops the computation when the budget is spent."""

    def __init__(self, seconds: float) -> None:
        super().__init__()
        self.seconds = seconds

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        if op.namespace == "ldmtorch" and not twins.covers(OPERATORS[op._opname], args):
            self.seconds -= _trip_seconds(args, result)
        elif not op.is_view:
            self.seconds -= LAUNCH + DEVICE_BYTE * _bytes([args, result])
        if self.seconds < 0:
            raise _OverBudget
        return result


def _trip_seconds(arguments: Any, results: Any) -> float:
    return TRIP + TRIP_BYTE * _bytes([arguments, results])


def _scans_are_cheaper(operator: Operator, arguments: Sequence[Any]) -> bool:
    def on_meta(tensor: Tensor) -> Tensor:
        return torch.empty_strided(tensor.shape, tensor.stride(), dtype=tensor.dtype, device="meta")

    with _disable_current_modes():
        shapes = map_tensors(on_meta, arguments)
        try:
            with _Meter(_trip_seconds(shapes, operator.fake(*shapes))):
                operator.plain(*shapes)
        except (_OverBudget, RuntimeError):  # The latter if the scans read a value, so that they wait too.
            return False
    return True
