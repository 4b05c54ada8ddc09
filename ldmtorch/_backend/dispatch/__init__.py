"""Operators: their registration, their derivatives, and the choice of kernel for a device."""

from ldmtorch._backend.dispatch.operators import (
    define_op,
    empty_gradients,
    is_compiled,
    plain_torch,
    runs_on_cpu,
    runs_on_gpu,
    set_gradient,
)

__all__ = [
    "define_op",
    "empty_gradients",
    "is_compiled",
    "plain_torch",
    "runs_on_cpu",
    "runs_on_gpu",
    "set_gradient",
]
