"""Recursions with three or more poles near 1 or -1, rewritten so that products of their steps stay accurate.

The last K values of such a recursion are nearly equal, and their covariance, or a product of steps in a scan,
loses what tells them apart: at a triple pole of 0.999 a scan keeps no digit. So the state is changed to

    w[k] = (S - centre)^k y[t-K+1],  k < K,

where S moves one frame on. With a centre of 1 these are the differences of y, and with 0 the values. Any
centre gives the same mathematics, so each channel takes the one that suits it.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldmtorch._backend import onnx_loops, scan
from ldmtorch._backend.checks import fill_padding, no_autocast, widest_dtype
from ldmtorch.ops._shortcuts import is_untracked

# Fewer poles do no harm. With more, the change of state would itself cost too many digits.
_ORDERS = range(3, 9)
# Near a triple pole the polynomial and its first two derivatives are all below these.
_NEAR = (1e-4, 1e-2, 0.5)


class FirstOrder(NamedTuple):
    """`w[t] = transition[t] w[t-1] + (0, ..., 0, input[t])`, with the channels folded into the batch.

    `transition` is `[B D, T, K, K]`. `encode` `[B D, K, K]` gives w from the values, most recent first, and
    `decode` is its inverse.
    """

    transition: Tensor
    encode: Tensor
    decode: Tensor
    lengths: Tensor


def applies_to(coefficients: Tensor) -> bool:
    """Whether the coefficients are of a shape that may need this."""
    return coefficients.ndim == 4 and coefficients.shape[3] in _ORDERS and not onnx_loops.is_exporting()


def _centres(coefficients: Tensor, lengths: Tensor | None) -> Tensor:
    """`[B, D]`: 1 or -1 where some frame has three poles close to that, and otherwise 0."""
    taps, order = fill_padding(coefficients.detach(), lengths), coefficients.shape[3]
    signs = torch.arange(2, dtype=taps.dtype, device=taps.device) * 2 - 1
    powers = _pascal(signs, order + 1)[..., : len(_NEAR)]
    scaled = (
        torch.stack([powers[..., k] / bound for k, bound in enumerate(_NEAR)], -1).transpose(0, 1).flatten(1)
    )
    with no_autocast(taps):
        derivatives = scaled[-1] - taps @ scaled[:-1].flip(0)
    below, above = (derivatives.abs() < 1).unflatten(-1, (2, -1)).all(-1).any(1).unbind(-1)
    return torch.where(above, 1.0, -below.to(taps.dtype))


def is_needed(coefficients: Tensor, lengths: Tensor, mask: Tensor | None = None) -> bool:
    """Whether a kernel that keeps a covariance may lose digits, on the entries outside `mask` `[B, T, D]`.

    It never waits for another device to tell.
    """
    if not applies_to(coefficients):
        return False
    if not is_untracked(taps := coefficients.detach()):
        return True
    # The polynomial's value at 1 and -1 rules out most filters, for a tenth of the cost of the whole test.
    signs = taps.new_tensor([[1.0], [-1.0]]) ** torch.arange(1, taps.shape[3] + 1)
    with no_autocast(taps):
        values = (signs @ taps.flatten(0, 2).T).sub_(1).abs_()
    if not values.numel() or values.min() >= 2 * _NEAR[0]:
        return False
    return bool(_centres(taps if mask is None else taps.masked_fill(mask[..., None], 0.0), lengths).any())


def recursion(coefficients: Tensor, inputs: Tensor, initial: Tensor, lengths: Tensor) -> Tensor:
    """`linear_recursion` as a scan."""
    if not applies_to(coefficients):
        return scan.recursion(coefficients, inputs, initial, lengths)
    system, order = first_order(coefficients, lengths), coefficients.shape[3]
    drive = pad(folded(inputs).to(system.encode.dtype)[..., None], (order - 1, 0))
    start = (system.encode * folded(initial)[:, None]).sum(-1)[:, None]
    states = scan.recursion(system.transition[..., None], drive, start, system.lengths)
    return unfolded((states * system.decode[:, :1]).sum(-1), inputs)


def covariance(
    coefficients: Tensor,
    variance: Tensor,
    initial: Tensor,
    lengths: Tensor,
    of_matrices: Callable[..., Tensor] = scan.covariance,
) -> Tensor:
    """`recursion_covariance`, from `of_matrices`, which does it for a full transition."""
    if not applies_to(coefficients):
        return of_matrices(coefficients, variance, initial, lengths)
    system, order = first_order(coefficients, lengths), coefficients.shape[3]
    first, encode, decode = system.transition[:, :1], system.encode[:, None], system.decode[:, None]
    noise = pad(folded(variance).to(encode.dtype)[..., None, None], (order - 1, 0) * 2)
    with no_autocast(noise):
        onto_start = first @ (encode * folded(initial)[:, None, None]) @ encode.mT
        noise = scan.add_to_first(noise, onto_start @ first.mT)
        nothing = noise.new_zeros(noise.shape[0], 1, order)
        same, lagged = of_matrices(system.transition[..., None], noise, nothing, system.lengths).unbind(-1)
        newest, lagged = decode[..., :1, :], scan.add_to_first(lagged, onto_start)
        lags = torch.cat([newest @ same @ decode.mT, newest @ lagged @ decode[..., -1:, :].mT], -1)
    return fill_padding(unfolded(lags[:, :, 0], variance), lengths)


def _pascal(centre: Tensor, size: int) -> Tensor:
    """`[..., size, size]`: row i has the coefficients of `(centre + x)^i`."""
    rows = [pad(torch.ones_like(centre)[..., None], (0, size - 1))]
    for _ in range(size - 1):
        rows.append(centre[..., None] * rows[-1] + pad(rows[-1][..., :-1], (1, 0)))
    return torch.stack(rows, -2)


def first_order(coefficients: Tensor, lengths: Tensor) -> FirstOrder:
    """The recursion with the coefficients `[B, T, D, K]`, in each channel's own state."""
    order, wide = coefficients.shape[3], widest_dtype(coefficients)
    centre = _centres(coefficients, lengths).flatten().to(wide)
    taps, powers = folded(fill_padding(coefficients, lengths)).to(wide), _pascal(centre, order + 1)
    with no_autocast(taps):
        last_row = taps.flip(-1) @ powers[:, :-1, :-1] - powers[:, -1:, :-1]
    identity = torch.eye(order, dtype=wide, device=taps.device)
    upper = identity[1:].expand(*taps.shape[:2], -1, -1)
    transition = torch.cat([upper, last_row[:, :, None]], 2) + centre[:, None, None, None] * identity
    encode, decode = _pascal(-centre, order).flip(-1), powers[:, :-1, :-1].flip(-2)
    return FirstOrder(
        transition, encode, decode, lengths[:, None].expand(-1, coefficients.shape[2]).flatten()
    )


def folded(tensor: Tensor) -> Tensor:
    """`[B, T, D, ...]` as `[B D, T, ...]`."""
    return tensor.transpose(1, 2).flatten(0, 1)


def unfolded(tensor: Tensor, like: Tensor) -> Tensor:
    return tensor.unflatten(0, (like.shape[0], like.shape[2])).transpose(1, 2).to(like.dtype).contiguous()
