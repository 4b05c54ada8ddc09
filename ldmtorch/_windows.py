"""Delta windows as lists of numbers: their checks and their taps."""

import math
from collections.abc import Sequence

from torch import Tensor

from ldmtorch._backend.checks import check_tensor

Windows = Sequence[Sequence[float]]

DEFAULT_WINDOWS = ((1.0,), (-0.5, 0.0, 0.5), (1.0, -2.0, 1.0))
"""Static, delta and delta-delta."""


def check_windows(windows: Windows | None) -> tuple[tuple[float, ...], ...]:
    """The windows as tuples of floats; the default ones for None."""
    if windows is None:
        return DEFAULT_WINDOWS
    try:
        checked = tuple(tuple(float(tap) for tap in window) for window in windows)
    except (TypeError, ValueError):
        raise ValueError(f"windows must be a sequence of sequences of numbers, got {windows!r}") from None
    if not checked:
        raise ValueError("windows must hold at least one window, got none")
    for window in checked:
        if len(window) % 2 == 0:
            raise ValueError(f"windows must have odd lengths, so that they have a centre, got {list(window)}")
        if not any(tap != 0 for tap in window) or not all(abs(tap) < math.inf for tap in window):
            raise ValueError(f"windows must be finite and not all zero, got {list(window)}")
    return checked


def taps(window: Sequence[float]) -> list[tuple[int, float]]:
    """The offset from the centre and the weight of each tap that is not zero, in order."""
    return [(index - len(window) // 2, tap) for index, tap in enumerate(window) if tap != 0]


def static_window(windows: Windows) -> int:
    """The index of the first window that reads its own frame alone. It makes a density proper."""
    for index, window in enumerate(windows):
        if [offset for offset, _ in taps(window)] == [0]:
            return index
    raise ValueError(f"windows must include a static window such as [1], got {[list(w) for w in windows]}")


def check_trajectory(
    means: Tensor, variances: Tensor, windows: Windows | None
) -> tuple[tuple[float, ...], ...]:
    """Check the shapes of a trajectory model, and return its windows as tuples."""
    checked = check_windows(windows)
    check_tensor("means", means, "B T W D", W=len(checked))
    check_tensor("variances", variances, "B T W D", **dict(zip("BTWD", means.shape, strict=True)))
    static_window(checked)
    return checked
