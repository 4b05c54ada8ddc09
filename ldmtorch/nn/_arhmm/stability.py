"""Finding and repairing unstable autoregressive filters."""

import torch
from torch import Tensor

from ldmtorch.nn._layer.links import reflection_coefficients, spectral_radius


def is_unstable(taps: Tensor) -> Tensor:
    """Bool `[S, D]` for filters `[S, D, K]`, or `[S, 1]` for matrix filters `[S, D, D, K]`."""
    if taps.ndim == 4:
        return spectral_radius(taps)[:, None] >= 1
    return ~(reflection_coefficients(taps).abs() < 1).all(-1)


def stabilized(weights: Tensor, windows: list[list[float]] | None, max_radius: float) -> Tensor:
    """Weights of windows, `[N, J]` or `[N, D, D, J]`, changed to have no pole beyond `max_radius`."""
    identity = torch.eye(weights.shape[-1], dtype=weights.dtype, device=weights.device)
    rows = identity if windows is None else weights.new_tensor(windows)
    filters = weights if weights.ndim == 4 else weights[:, None, None]
    # Scaling tap k by c^k scales every pole by c.
    lags = torch.arange(1, rows.shape[1] + 1, device=weights.device)
    ratio = (max_radius / spectral_radius(filters @ rows))[:, None, None, None]
    filters = (filters @ rows * ratio**lags) @ torch.linalg.pinv(rows)
    # The windows may not span that filter. What they do give is shrunk until it is stable too.
    while (outside := spectral_radius(filters @ rows) > max_radius + 1e-6).any():
        filters[outside] *= 0.95
    return filters.reshape(weights.shape)
