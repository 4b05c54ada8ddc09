"""Every private name of torch that the library uses.

A release of torch may change any of them. `tests/backend/test_private_names.py` has a test for each function
here, which says what then stops working.
"""

import ctypes
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad


def is_func_transformed() -> bool:
    """Whether a `torch.func` transform is on."""
    return torch._C._are_functorch_transforms_active()


def is_transformed() -> bool:
    """Whether forward mode or a `torch.func` transform is on."""
    return forward_ad._current_level >= 0 or torch._C._are_functorch_transforms_active()


def is_traced() -> bool:
    """Whether a compiler, a tracer or a dispatch mode is watching the calls that are made."""
    return torch.compiler.is_compiling() or torch._C._len_torch_dispatch_stack() > 0 or torch._C._is_tracing()


def is_batched_gradient(value: object) -> bool:
    """Whether the value is a gradient under `is_grads_batched`, which is older than `torch.func`."""
    return isinstance(value, Tensor) and torch._C._functorch.is_legacy_batchedtensor(value)


def unwrapped(tensor: Tensor) -> Tensor:
    """The tensor beneath every `torch.func` transform. Under `vmap` it holds the whole batch."""
    while torch._C._functorch.is_functorch_wrapped_tensor(tensor):
        tensor = torch._C._functorch.get_unwrapped(tensor)
    return tensor


def any_requires_grad(*arguments: Any) -> bool:
    """Whether any tensor among an operator's arguments requires a gradient."""
    return torch._C._any_requires_grad(*arguments)


def below_autograd(op: Any, keys: Any, *arguments: Any) -> Any:
    """Go on with a call of `op` that the dispatcher has brought as far as autograd."""
    with torch._C._AutoDispatchBelowAutograd():
        return op.redispatch(keys & torch._C._after_autograd_keyset, *arguments)


def schema(op: Any) -> Any:
    """The names and types of an operator's arguments and results."""
    return op._schema


def assume(condition: Any) -> None:
    """Tell the compiler a fact about symbolic sizes."""
    torch._check(condition)


def assert_in_graph(condition: Tensor, message: str) -> None:
    """Fail with `message` when the bool scalar turns out False, without waiting for its value."""
    torch._assert_async(condition, message)


def traced_loop(
    step: Callable[..., Sequence[Tensor]], carry: Sequence[Tensor], frames: Sequence[Tensor]
) -> Sequence[Tensor]:
    """`*carry, result = step(*carry, *frame)` along the first axis, as one node of an exported graph."""
    from torch._higher_order_ops.scan import scan_op

    return scan_op(step, carry, frames, ())


def has_hooks(module: torch.nn.Module) -> bool:
    """Whether calling the module would run hooks of its own, as pruning and `spectral_norm` need."""
    forward = module._forward_pre_hooks or module._forward_hooks
    return bool(forward or module._backward_pre_hooks or module._backward_hooks)


def openmp_entry() -> Any:
    """`GOMP_parallel` of the OpenMP runtime that torch is linked to, or None."""
    try:
        return ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
