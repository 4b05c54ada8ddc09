"""The growth limit as a loop over frames, for an ONNX graph. It mirrors `growth_kernel`, state and all."""

from functools import partial

import torch
from torch import Tensor

from ldmtorch._backend import onnx_loops
from ldmtorch._backend.checks import frame_mask
from ldmtorch.ops._recursion.growth_kernel import LIMIT, QUIET, SLACK


def growth_mask(taps: Tensor, lengths: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
    """Where `taps` lose their coefficients, bool `[B, T, n]`, and the state `[B, rows, n]` after them."""
    taps, state = taps.double(), state.double()
    inside = frame_mask(lengths, taps.shape[1])[..., None]
    if taps.ndim == 5:
        size = taps.shape[3] * taps.shape[4]
        carry = [state[:, 0], state[:, 1], state[:, 2:].reshape(-1, size, size)]
        last, dropped = onnx_loops.loop(_coupled, carry, [taps.transpose(3, 4).flatten(3)])
        after = torch.cat([torch.stack(list(last[:2]), 1), last[2].reshape(state[:, 2:].shape)], 1)
    else:
        lags = [2 * taps, -taps * taps] if taps.ndim == 3 else taps.unbind(3)
        order = len(lags)
        used = [0, 1, *(2 + i * order + j for i, j in _lower(order))]
        last, dropped = onnx_loops.loop(partial(_independent, order), [state[:, row] for row in used], lags)
        rows = dict(zip(used, last, strict=True))
        after = torch.stack([rows.get(row, state[:, row]) for row in range(state.shape[1])], 1)
    # The loop runs on through the padding, so only a sequence that has none leaves a state to go on from.
    return (dropped > 0) & inside, torch.where(inside[:, -1:], after, torch.nan)


def _lower(order: int) -> list[tuple[int, int]]:
    return [(i, j) for i in range(order) for j in range(i + 1)]


def _judge(energy: Tensor, age: Tensor, floor: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Whether each channel's coefficients go, and its new age and floor."""
    older = age + 1
    level = energy / older**9
    dropped = (energy >= LIMIT) & (level > SLACK * floor)
    lowest = torch.where((age > 0) & (level > floor), floor, level)
    is_loud = ~dropped & (energy > QUIET)
    return dropped, torch.where(is_loud, older, 0), torch.where(is_loud, lowest, 0)


def _independent(order: int, age: Tensor, floor: Tensor, *rest: Tensor) -> list[Tensor]:
    """One frame. `rest` is the lower triangle `s` of L and D, and then the coefficients `f`."""
    s, f = dict(zip(_lower(order), rest, strict=False)), list(rest[-order:])
    for j in range(order):
        for i in range(j + 1, order):
            f[j] = f[j] + f[i] * s[i, j]
    energy = sum((f[j] * f[j] * s[j, j] for j in range(1, order)), 1 + f[0] * f[0] * s[0, 0])
    dropped, age, floor = _judge(energy, age, floor)
    f = [torch.where(dropped, 0, tap) for tap in f]

    last, new, k = order - 1, dict[tuple[int, int], Tensor](), dict[int, Tensor]()
    alpha = 1 + f[last] * f[last] * s[last, last]
    for j in range(last - 1, -1, -1):
        k[j] = f[j] * s[j, j]
        for i in range(j + 1, last):
            new[i + 1, j + 1] = s[i, j] - f[j] / alpha * k[i]
            k[i] = k[i] + k[j] * s[i, j]
        before, alpha = alpha, alpha + f[j] * k[j]
        new[j + 1, j + 1] = s[j, j] * before / alpha
    new[0, 0] = alpha
    new |= {(i + 1, 0): k[i] / alpha for i in range(last)}
    return [age, floor, *(new[place] for place in _lower(order)), dropped.float()]


def _coupled(age: Tensor, floor: Tensor, covariance: Tensor, taps: Tensor) -> list[Tensor]:
    """One frame, with `taps` `[B, n, K n]` and the `covariance` `[B, K n, K n]` of the last K values."""
    channels = taps.shape[1]
    older = taps.shape[2] - channels
    cross = taps @ covariance
    dropped, age, floor = _judge((1 + (cross * taps).sum(2)).abs(), age, floor)
    taps, cross = (torch.where(dropped[..., None], 0, each) for each in (taps, cross))
    newest = cross @ taps.transpose(1, 2) + torch.eye(channels, dtype=taps.dtype, device=taps.device)
    if older:
        below = torch.cat([cross[..., :older].transpose(1, 2), covariance[:, :older, :older]], 2)
        newest = torch.cat([torch.cat([newest, cross[..., :older]], 2), below], 1)
    return [age, floor, newest, dropped.float()]
