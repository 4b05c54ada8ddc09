"""The one place that says what "critically damped" means. `channel.steps.damped` is the same for kernels."""

import torch
from torch import Tensor

from ldmtorch._backend.checks import fill_padding, widest_dtype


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
