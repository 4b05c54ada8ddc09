"""The choice between the compiled and the plain-torch path, and registration with `torch.library`."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

_choice = threading.local()


@contextmanager
def plain_torch() -> Iterator[None]:
    """Within this context, ops on the CPU take the plain-torch path that other devices always take.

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
    """Whether an op on this tensor should run its compiled kernel."""
    if tensor.device.type != "cpu" or getattr(_choice, "plain", False):
        return False
    return not torch._C._are_functorch_transforms_active()


def runs_on_cpu(tensor: Tensor) -> bool:
    """Whether code that is no operator may hand this tensor straight to a Numba kernel."""
    return tensor.device.type == "cpu" and is_compiled(tensor)


def define_op(fake: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    """Register the decorated function as the CPU operator `ldmtorch::<its name>`.

    `fake` takes the same arguments and returns empty outputs. `torch.library.custom_op` would do the same,
    but imports the whole compiler stack at the first call.
    """

    def register(function: Callable[..., Any]) -> Any:
        name = function.__name__.lstrip("_")
        torch.library.define(f"ldmtorch::{name}", torch.library.infer_schema(function, mutates_args=()))
        torch.library.impl(f"ldmtorch::{name}", "cpu", function)
        torch.library.register_fake(f"ldmtorch::{name}", fake)
        return getattr(torch.ops.ldmtorch, name).default

    return register


def empty_gradients(count: int) -> Callable[..., list[Tensor]]:
    """The fake of a gradient op `(grad, *inputs)` that differentiates the first `count` inputs."""
    return lambda grad, *inputs: [tensor.new_empty(tensor.shape) for tensor in inputs[:count]]


def set_gradient(op: Any, gradient: Any, plain: Callable[..., Any], *, keeps: bool = False) -> None:
    """Make `op` differentiable.

    `gradient(grad, *inputs)` returns the gradients of the leading inputs. `plain(*inputs)` is the same op in
    plain torch: autograd goes through it for higher derivatives, and when `gradient` is None.

    An op that `keeps` returns its value and a second tensor, which `gradient` gets after the inputs.
    """

    def save(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        kept = output[1:] if keeps else ()
        ctx.mark_non_differentiable(*kept)
        ctx.save_for_backward(*(value if isinstance(value, Tensor) else None for value in inputs), *kept)
        ctx.constants = [None if isinstance(value, Tensor) else value for value in inputs]

    def backward(ctx: Any, grad: Any, *_: Any) -> tuple[Tensor | None, ...]:
        saved = ctx.saved_tensors
        pairs = zip(saved, ctx.constants, strict=False)
        inputs = [constant if tensor is None else tensor for tensor, constant in pairs]
        if gradient is not None and not torch.is_grad_enabled():
            found = gradient(grad, *inputs, *saved[len(inputs) :])
            return (*found, *[None] * (len(inputs) - len(found)))
        wanted = [index for index, needed in enumerate(ctx.needs_input_grad) if needed]

        def of_wanted(*tensors: Tensor) -> Any:
            replaced = dict(zip(wanted, tensors, strict=True))
            return plain(*(replaced.get(index, value) for index, value in enumerate(inputs)))

        pull_back = torch.func.vjp(of_wanted, *(inputs[index] for index in wanted))[1]
        by_index = dict(zip(wanted, pull_back(grad), strict=True))
        return tuple(by_index.get(index) for index in range(len(inputs)))

    torch.library.register_autograd(op, backward, setup_context=save)
