"""Every way of differentiating an operator.

A hand-written gradient serves one case: the first derivative, in reverse mode, of one cotangent. Forward
mode, batched gradients, `torch.func` and higher derivatives differentiate the operator's plain-torch form.
The operator itself makes that choice, so it also holds in an exported program.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ldmtorch._backend.dispatch import devices
from ldmtorch._backend.dispatch.registry import Operator, tensors_in
from ldmtorch._backend.torch_private import (
    any_requires_grad,
    below_autograd,
    is_batched_gradient,
    is_transformed,
    schema,
)


def autograd_kernel(op: Any, operator: Operator) -> Callable[..., Any]:
    """What the dispatcher calls for `op` before it reaches a device."""
    returns = schema(op).returns
    returns_many = str(returns[0].type) == "List[Tensor]" or len(returns) > 1

    def forward(ctx: Any, keys: Any, *inputs: Any) -> Any:
        result = below_autograd(op, keys, *inputs)
        kept = result[-1:] if operator.is_selective else result[1:] if operator.keeps else ()
        if operator.kept_gradient is None:
            ctx.mark_non_differentiable(*kept)
        ctx.set_materialize_grads(not kept)
        ctx.save_for_backward(*(value if isinstance(value, Tensor) else None for value in inputs), *kept)
        ctx.constants = [None if isinstance(value, Tensor) else value for value in inputs]
        return tuple(result) if returns_many else result

    def backward(ctx: Any, *grads: Tensor | None) -> tuple[Tensor | None, ...]:
        saved, count = ctx.saved_tensors, len(ctx.constants)
        pairs = zip(saved[:count], ctx.constants, strict=True)
        inputs = [constant if tensor is None else tensor for tensor, constant in pairs]
        is_simple = not (torch.is_grad_enabled() or is_transformed() or any(map(is_batched_gradient, grads)))
        if operator.gradient is None or not is_simple:
            return None, *_through_plain(operator, grads, inputs, ctx.needs_input_grad[1:])
        found: Sequence[Tensor | None]
        if operator.is_selective:
            needed = list(ctx.needs_input_grad[1:])
            given = zip(operator.gradient(*grads[:-1], *inputs, saved[count], needed), needed, strict=False)
            found = [gradient if need else None for gradient, need in given]
        elif operator.keeps:
            found = _with_kept(operator, grads, inputs, saved[count:])
        else:
            found = operator.gradient(list(grads) if returns_many else grads[0], *inputs)
        return None, *found, *[None] * (count - len(found))

    methods = {"forward": staticmethod(forward), "backward": staticmethod(backward)}
    function: Any = type(f"ldmtorch_{operator.name}", (torch.autograd.Function,), methods)

    def kernel(keys: Any, *inputs: Any) -> Any:
        devices.check_devices(operator, inputs)
        if is_transformed() or devices.takes_scans(operator, inputs):
            return operator.decompose(*inputs)
        if torch.is_grad_enabled() and any_requires_grad(*inputs):
            return function.apply(keys, *inputs)
        return below_autograd(op, keys, *inputs)

    return kernel


def _with_kept(
    operator: Operator, grads: Sequence[Tensor | None], inputs: list[Any], kept: Sequence[Tensor]
) -> list[Tensor]:
    """The gradients of an operator that keeps tensors. An output that nothing used costs nothing."""
    parts = [] if grads[0] is None else [operator.gradient(grads[0], *inputs, *kept)]
    if operator.kept_gradient is not None and any(grad is not None for grad in grads[1:]):
        pairs = zip(grads[1:], kept, strict=True)
        of_kept = [torch.zeros_like(output) if grad is None else grad for grad, output in pairs]
        parts.append(operator.kept_gradient(*of_kept, *inputs))
    return [sum(terms[1:], terms[0]) for terms in zip(*parts, strict=True)]


def _through_plain(
    operator: Operator, grads: Sequence[Tensor | None], inputs: list[Any], needed: Sequence[bool]
) -> list[Tensor | None]:
    """The gradients of the `needed` inputs by autograd, themselves differentiable if the caller's are."""
    is_higher_order = torch.is_grad_enabled()
    with torch.enable_grad():
        # A tensor that is passed twice must get each argument's gradient apart.
        own = [value.view_as(value) if need else value for value, need in zip(inputs, needed, strict=True)]
        outputs = tensors_in(operator.plain(*own))
    used = [
        pair for pair in zip(outputs, grads, strict=False) if pair[0].requires_grad and pair[1] is not None
    ]
    if not used:
        return [None] * len(inputs)
    wanted = [value for value, need in zip(own, needed, strict=True) if need]
    values, cotangents = zip(*used, strict=True)
    found = iter(
        torch.autograd.grad(values, wanted, cotangents, create_graph=is_higher_order, allow_unused=True)
    )
    return [next(found) if need else None for need in needed]
