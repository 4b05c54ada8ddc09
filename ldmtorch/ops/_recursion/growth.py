"""A causal limit on the growth of a time-varying linear recursion.

Filters that are each stable can still diverge when they take turns. Drive the recursion with unit noise, and
call a channel's variance its energy E. It is the sum of the squares of all the impulse responses that reach a
frame. A channel loses its coefficients on a frame where

    E >= LIMIT   and   E / age^9 > SLACK * floor.

`age` counts the frames for which E has been above QUIET, and `floor` is the least that E / age^9 has been on
the earlier of them, or zero. Under a polynomial of degree 9 or less that ratio falls, so trackers and other
chains of up to five unit roots are left alone, in whatever units. Under an exponential it rises again.
"""

import warnings
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ldmtorch._backend import onnx_loops
from ldmtorch._backend.checks import check_lengths, check_tensor, widest_dtype
from ldmtorch._backend.dispatch import define_op
from ldmtorch._backend.numba.jit import as_array, as_broadcast_array, as_lengths, run_parallel
from ldmtorch._backend.options import check_choice, describe
from ldmtorch.ops._recursion import growth_kernel, growth_loop
from ldmtorch.ops._shortcuts import FEW_FRAMES, is_untracked

_LAYOUTS = {"diagonal": "B T n K", "full": "B T n n K", "critically_damped": "B T n"}
_KERNELS = {3: growth_kernel.damped, 4: growth_kernel.independent, 5: growth_kernel.coupled}  # by their axes


class Limited(NamedTuple):
    """What `limit_growth` returns.

    Attributes:
        coefficients: Those given, with zeros where `dropped`.
        dropped: Bool `[B, T, n]`: where a channel lost its coefficients.
        state: `[B, ...]`, to pass with the frames that follow.
    """

    coefficients: Tensor
    dropped: Tensor
    state: Tensor


def limit_growth(
    coefficients: Tensor,
    lengths: Tensor | None = None,
    *,
    transition: Literal["diagonal", "full", "critically_damped"] = "diagonal",
    state: Tensor | None = None,
) -> Limited:
    """Zero a recursion's coefficients on the frames where it would diverge.

    It diverges where it would amplify noise a million times, and has grown there faster than a polynomial.
    Other coefficients stay exactly as they are. On the CPU a `RuntimeWarning` says that some were dropped.

    Args:
        coefficients: `[B, T, n, K]`. They are `[B, T, n, n, K]` for a full transition, and the double poles
            `[B, T, n]` for a critically damped one.
        lengths: `[B]`, or None if nothing is padded.
        transition: "diagonal", "full" or "critically_damped".
        state: From the call for the preceding frames.

    >>> tracker = torch.tensor([2.0, -1.0]).expand(1, 50_000, 1, 2)
    >>> limit_growth(tracker).dropped.any()
    tensor(False)
    """
    check_choice("transition", transition, tuple(_LAYOUTS))
    check_tensor("coefficients", coefficients, _LAYOUTS[transition])
    if state is not None and (not isinstance(state, Tensor) or state.shape != _state_shape(coefficients)):
        raise ValueError(f"state must have shape {list(_state_shape(coefficients))}, got {describe(state)}")
    taps = coefficients.detach()
    taps = taps if taps.dtype in (torch.float32, torch.float64) else taps.float()
    if lengths is None and is_untracked(taps, taps if state is None else state):
        dropped, state, is_any = _on_cpu(taps, np.full(taps.shape[0], taps.shape[1]), state)
    else:
        run = _exported_mask if onnx_loops.is_exporting() else dropped_by_growth
        dropped, state = run(taps, check_lengths(lengths, taps), state)
        is_any = not is_untracked(dropped) or bool(dropped.numpy().any())
    if is_any:
        coefficients = coefficients * ~dropped.reshape(*dropped.shape, *[1] * (taps.ndim - 3))
    return Limited(coefficients, dropped, state)


def _exported_mask(taps: Tensor, lengths: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
    """`dropped_by_growth` for an ONNX graph."""
    return growth_loop.growth_mask(
        taps, lengths, taps.new_zeros(_state_shape(taps)) if state is None else state
    )


def _order(taps: Tensor) -> int:
    return 2 if taps.ndim == 3 else taps.shape[-1]


def _state_shape(taps: Tensor) -> tuple[int, int, int]:
    channels = taps.shape[2]
    return taps.shape[0], 2 + _order(taps) ** 2 * (channels if taps.ndim == 5 else 1), channels


def _empty_outputs(taps: Tensor, lengths: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
    dropped = taps.new_empty(taps.shape[:3], dtype=torch.bool)
    return dropped, taps.new_empty(_state_shape(taps), dtype=widest_dtype(taps))


@define_op(_empty_outputs)
def dropped_by_growth(taps: Tensor, lengths: Tensor, state: Tensor | None) -> tuple[Tensor, Tensor]:
    return _on_cpu(taps, as_lengths(lengths, taps.shape[1]), state)[:2]


def _on_cpu(taps: Tensor, counts: np.ndarray, state: Tensor | None) -> tuple[Tensor, Tensor, bool]:
    """The operator's results, and whether anything was dropped."""
    batch, frames, channels = taps.shape[:3]
    dropped = np.zeros((batch, frames, channels), np.bool_)
    after = (
        np.zeros(_state_shape(taps))
        if state is None
        else state.detach().numpy().astype(np.float64, order="C")
    )
    run, is_empty = _KERNELS[taps.ndim], taps.numel() == 0
    if not is_empty and frames <= FEW_FRAMES:
        run(0, batch, as_array(taps), counts, after, dropped)
    elif not is_empty:
        work = counts * (after[0].size * (taps.shape[3:].numel() if taps.ndim == 5 else 1) // 2)
        run_parallel(run, work, as_broadcast_array(taps), counts, after, dropped)
    is_any = bool(np.count_nonzero(dropped))
    if is_any:
        warnings.warn(
            "The growth limit dropped coefficients that would make a recursion diverge. A distribution's "
            "growth_limited says where, and a layer's limit_growth=False keeps them.",
            RuntimeWarning,
            stacklevel=1,  # One place, so that a training run hears of it once.
        )
    return torch.from_numpy(dropped), torch.from_numpy(after), is_any
