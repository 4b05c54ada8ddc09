"""Delta windows: short filters over time, centred on each frame."""

import torch
from torch import Tensor

from ldmtorch._backend.checks import check_lengths, check_tensor, fill_padding
from ldmtorch._backend.scan import shift
from ldmtorch._windows import Windows, check_windows, taps


def window_mask(windows: Windows, lengths: Tensor, frames: int) -> Tensor:
    """Bool `[B, T, W]`: whether the frame, and all that the window reaches from it, lie in the sequence."""
    time = torch.arange(frames, device=lengths.device)
    reaches = [(min(taps(window)[0][0], 0), max(taps(window)[-1][0], 0)) for window in windows]
    return torch.stack(
        [(time + back >= 0) & (time + ahead < lengths[:, None]) for back, ahead in reaches], -1
    )


def apply_windows(
    y: Tensor, windows: Windows | None = None, lengths: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Filter each feature with each window.

    Args:
        y: `[B, T, D]`.
        windows: W windows of odd length, centred on the frame. By default static, delta and delta-delta.
        lengths: `[B]`, or None if nothing is padded.

    Returns:
        The values `[B, T, W, D]`, and bool `[B, T, W]` that says which are valid. Where a tap that is not
        zero would fall outside the sequence, the value is invalid, and zero.

    >>> values, valid = apply_windows(torch.tensor([1.0, 4.0, 9.0]).reshape(1, 3, 1))
    >>> values[0, 1].flatten(), valid[0, 0]
    (tensor([4., 4., 2.]), tensor([ True, False, False]))
    """
    check_tensor("y", y, "B T D")
    windows, checked = check_windows(windows), check_lengths(lengths, y)
    y = fill_padding(y, None if lengths is None else checked)
    offsets = {offset for window in windows for offset, _ in taps(window)}
    shifted = {offset: shift(y, -offset) if offset else y for offset in sorted(offsets)}
    filtered = []
    for window in windows:
        (offset, tap), *others = taps(window)
        value = tap * shifted[offset]
        for offset, tap in others:
            value = torch.add(value, shifted[offset], alpha=tap)
        filtered.append(value)
    valid = window_mask(windows, checked, y.shape[1])
    return torch.where(valid[..., None], torch.stack(filtered, 2), 0.0), valid
