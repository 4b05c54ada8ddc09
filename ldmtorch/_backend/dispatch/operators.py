"""Operators: one `torch.library` name for a Numba kernel, its gradient and the same thing in plain torch.

A public function calls `(operator if is_compiled(x) else plain)(...)`. From there `derivatives` serves every
way of differentiating, and `devices` every device but the CPU.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ldmtorch._backend import onnx_loops
from ldmtorch._backend.dispatch import derivatives, devices, twins
from ldmtorch._backend.dispatch.registry import LARGE, OPERATORS, Operator
from ldmtorch._backend.torch_private import is_transformed

_choice = threading.local()
_library = torch.library.Library("ldmtorch", "FRAGMENT")
# A CUDA graph cannot hold a copy to the CPU. Any operator may make one: a twin covers only some arguments,
# and may be missing or fail.
_TAGS = (torch.Tag.cudagraph_unsafe,)


@contextmanager
def plain_torch() -> Iterator[None]:
    """Within this context, ops run in plain torch on every device, with no Numba or Triton kernel.

    It applies to the calling thread. The results are the same, and slower.

    >>> from ldmtorch import ops
    >>> with ops.plain_torch():
    ...     ops.linear_recursion(torch.full((1, 3, 1, 1), 0.5), torch.ones(1, 3, 1)).flatten()
    tensor([1.0000, 1.5000, 1.7500])
    """
    before = getattr(_choice, "plain", False)
    _choice.plain = True
    try:
        yield
    finally:
        _choice.plain = before


def is_compiled(tensor: Tensor) -> bool:
    """Whether to call an operator on this tensor, on any device, rather than its plain-torch form."""
    return not (getattr(_choice, "plain", False) or is_transformed() or onnx_loops.is_exporting())


def runs_on_cpu(tensor: Tensor) -> bool:
    """Whether this tensor may go to a kernel that exists for the CPU alone."""
    return devices.is_host(tensor) and is_compiled(tensor)


def runs_on_gpu(tensor: Tensor) -> bool:
    """Whether an operator on this tensor may take a Triton twin."""
    return tensor.device.type in twins.DEVICE_TYPES and is_compiled(tensor)


def define_op(fake: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Register the decorated function, which takes CPU tensors, as the operator `ldmtorch::<its name>`.

    `fake` takes the same arguments and returns empty, contiguous outputs. `torch.library.custom_op` would do
    the same, but imports the whole compiler stack at the first call.
    """

    def register(function: Callable[..., Any]) -> Any:
        name = function.__name__.lstrip("_")
        _library.define(name + torch.library.infer_schema(function, mutates_args=()), tags=_TAGS)
        operator = OPERATORS[name] = Operator(name, function, fake)
        _library.impl(name, partial(devices.run, operator), "CompositeExplicitAutograd")
        torch.library.register_fake(f"ldmtorch::{name}", fake)
        return getattr(torch.ops.ldmtorch, name).default

    return register


def empty_gradients(count: int) -> Callable[..., list[Tensor]]:
    """The fake of a gradient op `(grad, *inputs)` that differentiates the first `count` inputs."""
    return lambda grad, *inputs: [tensor.new_empty(tensor.shape) for tensor in inputs[:count]]


def set_gradient(
    op: Any,
    gradient: Any,
    plain: Callable[..., Any],
    *,
    keeps: bool = False,
    kept_gradient: Callable[..., list[Tensor]] | None = None,
    is_selective: bool = False,
    scans_from: float = LARGE,
) -> None:
    """Make `op` differentiable, and give it its plain-torch form.

    Args:
        op: what `define_op` returned.
        gradient: `gradient(grad, *inputs)` returns the gradients of the leading inputs. If it is None,
            autograd goes through `plain`, as it does for every derivative but the first in reverse mode.
        plain: `plain(*inputs)` is the same op in plain torch.
        keeps: the op returns its value and then further tensors, which `gradient` gets after the inputs.
            `plain` may return the value alone, unless callers read the others.
        kept_gradient: makes those further tensors differentiable. `kept_gradient(*their_grads, *inputs)`
            is added to what `gradient` gives.
        is_selective: the op returns several results and then one tensor that it keeps, and does only the work
            that is asked for. `gradient(*grads, *inputs, kept, needed)` gets None for each unused result,
            and a flag for each input that wants a gradient. What it returns for the others is ignored.
        scans_from: the bytes of arguments from which a GPU with no twin runs `plain`, and makes no round
            trip. It is 0 if `plain` is a few launches, and infinite if it dwarfs its arguments or waits for
            the device as the trip would.
    """
    operator = OPERATORS[op.name().removeprefix("ldmtorch::")]
    operator.plain, operator.gradient = plain, gradient
    operator.keeps, operator.kept_gradient = keeps, kept_gradient
    operator.is_selective, operator.scans_from = is_selective, scans_from
    _library.impl(operator.name, derivatives.autograd_kernel(op, operator), "Autograd", with_keyset=True)
    _library.impl(operator.name, operator.decompose, "FuncTorchDynamicLayerFrontMode")  # all of torch.func
