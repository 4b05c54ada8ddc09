"""What "critically damped" means, and its recursion. `damped_kernel.damped` is the same for kernels."""

import numpy as np
import torch
from torch import Tensor

from ldmtorch._backend import scan
from ldmtorch._backend.checks import check_lengths, check_tensor, fill_padding, widest_dtype, working_dtype
from ldmtorch._backend.dispatch import define_op, empty_gradients, is_compiled, set_gradient
from ldmtorch._backend.numba.jit import as_array, as_broadcast_array, as_lengths, new_output, run_parallel
from ldmtorch._backend.numba.lanes import lane_work
from ldmtorch._backend.numba.simd import LANES
from ldmtorch.ops._recursion import damped_kernel
from ldmtorch.ops._shortcuts import FEW_FRAMES, check_shape, is_untracked


def damped_transition(phi: Tensor, target: Tensor, lengths: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """What "critically damped" stands for: coefficients `(2 phi, -phi^2)` and a bias `(1 - phi)^2 target`.

    Args:
        phi: `[..., D]`, the double pole.
        target: `[..., D]`.
        lengths: `[B]`, if the leading axes are `[B, T]` and hold padding.

    Returns:
        `[..., D, 2]` and `[..., D]`, in float64 wherever the device has it.
    """
    wide = widest_dtype(phi)
    phi, target = fill_padding(phi, lengths).to(wide), fill_padding(target, lengths).to(wide)
    return torch.stack([2 * phi, -phi * phi], -1), (1 - phi).square() * target


def damped_recursion(
    phi: Tensor, target: Tensor, lengths: Tensor | None = None, *, initial: Tensor | None = None
) -> Tensor:
    """Run `x[t] = 2 phi[t] x[t-1] - phi[t]^2 x[t-2] + (1 - phi[t])^2 target[t]`.

    The coefficients are formed in float64. Rounded to float32, they would miss the target by several
    percent at `phi = 0.999`.

    Args:
        phi: `[B, T, D]`, the double pole.
        target: `[B, T, D]`.
        lengths: `[B]`, or None if nothing is padded.
        initial: `[B, 2, D]`: `x[-1]` and `x[-2]`. Zero by default.

    Returns:
        `[B, T, D]`, zero in the padding.

    >>> damped_recursion(torch.full((1, 3, 1), 0.5), torch.ones(1, 3, 1)).flatten()
    tensor([0.2500, 0.5000, 0.6875])
    """
    check_tensor("phi", phi, "B T D")
    batch, frames, features = phi.shape
    check_shape("target", target, "B T D", phi.shape)
    if initial is None:
        initial = phi.new_zeros(batch, 2, features)
    check_shape("initial", initial, "B K D", (batch, 2, features))
    dtype = working_dtype(phi, target, initial)
    if lengths is None and is_untracked(phi, target, initial) and 0 < frames <= FEW_FRAMES:
        arrays = [as_array(part.to(dtype)) for part in (phi, target, initial)]
        out, tasks = np.empty_like(arrays[0]), batch * -(-features // LANES)
        damped_kernel.damped_recursion(0, tasks, *arrays, np.full(batch, frames), out)
        return torch.from_numpy(out)
    run = _damped_recursion if is_compiled(phi) else _plain
    return run(phi.to(dtype), target.to(dtype), initial.to(dtype), check_lengths(lengths, phi))


def _plain(phi: Tensor, target: Tensor, initial: Tensor, lengths: Tensor) -> Tensor:
    return scan.recursion(*damped_transition(phi, target, lengths), initial, lengths).to(phi.dtype)


@define_op(lambda phi, *_: phi.new_empty(phi.shape))
def _damped_recursion(phi: Tensor, target: Tensor, initial: Tensor, lengths: Tensor) -> Tensor:
    counts = as_lengths(lengths, phi.shape[1])
    out = new_output(phi, counts)
    arrays = as_broadcast_array(phi), as_broadcast_array(target), as_array(initial), counts, out.numpy()
    run_parallel(damped_kernel.damped_recursion, lane_work(counts, phi.shape[2], 10), *arrays)
    return out


@define_op(empty_gradients(3))
def _damped_recursion_gradient(
    grad: Tensor, phi: Tensor, target: Tensor, initial: Tensor, lengths: Tensor
) -> list[Tensor]:
    counts = as_lengths(lengths, phi.shape[1])
    outs = [new_output(phi, counts), new_output(target, counts), initial.new_empty(initial.shape)]
    arrays = [*map(as_broadcast_array, (grad, phi, target)), as_array(initial), counts]
    arrays += [out.numpy() for out in outs]
    run_parallel(damped_kernel.damped_recursion_gradient, lane_work(counts, phi.shape[2], 25), *arrays)
    return outs


set_gradient(_damped_recursion, _damped_recursion_gradient, _plain)
