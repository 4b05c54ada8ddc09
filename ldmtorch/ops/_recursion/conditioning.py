"""An autoregression that is conditioned on some of its values is another autoregression of the same order.

Let exp(-s' J s / 2 + h' s) be the density of the observations after frame t, as a function of the last K
values s = (y[t], ..., y[t-K+1]). Only the first row of J is needed: its first entry j, and the rest as p,
padded with a zero. With the frame's coefficients a, bias c and variance q,

    unobserved:  g = 1 / (1 + q j),  u = g (j a + p),  a* = g (a - q p),  c* = g (c + q h[0]),  q* = g q
    observed:    g = 0,              u = a / q,        a* = 0,            c* = y,               q* = 0

and the frame adds a u' + p a*' to J, and a* h[0] - u c + (u - p) y to h, where y is zero if unobserved.
Nothing is subtracted from the prior's precision, so after the last observation the prior comes back exactly.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ldmtorch._backend import scan
from ldmtorch._backend.checks import (
    check_lengths,
    check_tensor,
    fill_padding,
    no_autocast,
    widest_dtype,
    working_dtype,
)
from ldmtorch._backend.dispatch import define_op, empty_gradients, is_compiled, set_gradient
from ldmtorch._backend.numba.jit import as_array, run_parallel
from ldmtorch._backend.options import describe
from ldmtorch.ops._recursion import conditioning_kernel, differences
from ldmtorch.ops._recursion.linear import linear_recursion


class Recursion(NamedTuple):
    """`y[t] = bias[t] + sum_k coefficients[t, :, k] * y[t-1-k] + N(0, variance[t])`.

    Attributes:
        coefficients: `[B, T, D, K]`.
        bias: `[B, T, D]`.
        variance: `[B, T, D]`.
    """

    coefficients: Tensor
    bias: Tensor
    variance: Tensor


def condition_recursion(
    coefficients: Tensor,
    bias: Tensor,
    variance: Tensor,
    y: Tensor,
    mask: Tensor,
    lengths: Tensor | None = None,
) -> Recursion:
    """The autoregression that a given one becomes once some of its values are known.

    Args:
        coefficients, bias, variance: The fields of a `Recursion`. The variance may be zero where `mask` is
            False.
        y: `[B, T, D]`. Where `mask` is False it may hold anything.
        mask: Bool `[B, T, D]`, True where `y` is observed.
        lengths: `[B]`, or None if nothing is padded.

    Returns:
        A `Recursion` with the bias `y`, and no coefficients or variance, where `y` is observed.

    >>> ones, last = torch.ones(1, 4, 1), torch.arange(4).reshape(1, 4, 1) == 3
    >>> bridge = condition_recursion(ones[..., None], 0 * ones, ones, 8 * ones, last)
    >>> linear_recursion(bridge.coefficients, bridge.bias).flatten()
    tensor([2., 4., 6., 8.])
    """
    check_tensor("coefficients", coefficients, "B T D K")
    for name, value in (("bias", bias), ("variance", variance), ("y", y)):
        check_tensor(name, value, "B T D", **dict(zip("BTD", coefficients.shape, strict=False)))
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool or mask.shape != y.shape:
        raise ValueError(f"mask must be a bool tensor of shape {list(y.shape)}, got {describe(mask)}")
    lengths = None if lengths is None else check_lengths(lengths, y)
    dtype, wide, order = (
        working_dtype(coefficients, bias, variance, y),
        widest_dtype(y),
        coefficients.shape[3],
    )
    a, c, q = (fill_padding(part, lengths).to(wide) for part in (coefficients, bias, variance))
    a = a if order else pad(a, (0, 1))
    mask = fill_padding(mask, lengths, False)
    y = torch.where(mask, y, 0.0).to(wide)

    is_easy = is_compiled(a) and not differences.is_needed(a.masked_fill(mask[..., None], 0.0), None)
    row = (_future_precision if is_easy else _plain)(a, q, mask)
    j, p = row[..., :1], pad(row[..., 1:], (0, 1))
    observed, c, q, y = mask[..., None], c[..., None], q[..., None], y[..., None]
    g = torch.where(observed, 0.0, 1 / (1 + q * j))
    u = torch.where(observed, a / torch.where(observed, q, 1.0), g * (j * a + p))
    pulled = g * (a - q * p)
    drive = _ahead((u - p) * y - u * c).sum(-1)
    h = linear_recursion(_ahead(pulled).flip(1), drive.flip(1)).flip(1)[..., None]
    fields = pulled[..., :order], (g * (c + q * h) + y)[..., 0], (g * q)[..., 0]
    return Recursion(*(field.to(dtype) for field in fields))


def _ahead(lags: Tensor) -> Tensor:
    """`lags[t+1+k, :, k]`, which is what reaches back to frame t. It is zero past the end."""
    frames, order = lags.shape[1], lags.shape[3]
    later = torch.arange(frames, device=lags.device)[:, None, None] + torch.arange(order, device=lags.device)
    return pad(lags, (0, 0, 0, 0, 0, order))[:, 1:].gather(1, later.expand(lags.shape))


def _plain(a: Tensor, q: Tensor, mask: Tensor) -> Tensor:
    """The first row of J, by a scan."""
    order, observed = a.shape[3], mask[..., None]
    hidden_a, hidden_q = a.masked_fill(observed, 0.0), q.masked_fill(mask, 0.0)[..., None, None]
    seen = torch.where(observed, a * q.where(mask, 1.0).rsqrt()[..., None], 0.0)
    if not differences.applies_to(a):
        noise = pad(hidden_q, (0, order - 1) * 2)
        return _scan(scan.companion(hidden_a[..., None, :]), noise, seen[..., None, :])[
            ..., 0, :
        ].contiguous()
    system = differences.first_order(hidden_a, check_lengths(None, a))
    encode, decode = system.encode[:, None], system.decode[:, None]
    noise, seen = (
        pad(differences.folded(hidden_q), (order - 1, 0) * 2),
        differences.folded(seen)[..., None, :],
    )
    with no_autocast(a):
        row = encode[..., :1].mT @ _scan(system.transition, noise, seen @ decode) @ encode
    return differences.unfolded(row[:, :, 0], a)


def _scan(transition: Tensor, noise: Tensor, seen: Tensor) -> Tensor:
    """J, from each frame's transition and noise covariance, and the row of the state that it shows.

    An element is a stretch's transition, its noise covariance and its J. Time runs from the last frame.
    """
    identity, product = torch.eye(noise.shape[-1], dtype=noise.dtype, device=noise.device), scan.product

    def combine(later: scan.Element, earlier: scan.Element) -> scan.Element:
        shrink = scan.invert(identity + product(earlier[1], later[2]))[0]
        onward = product(later[0], shrink)
        return (
            product(onward, earlier[0]),
            product(product(onward, earlier[1]), later[0].mT) + later[1],
            product(product(earlier[0].mT, product(later[2], shrink)), earlier[0]) + earlier[2],
        )

    elements = transition.flip(1), noise.flip(1), (seen.mT * seen).flip(1)
    return scan.shift(scan.scan(combine, elements)[2].flip(1), -1)


def _work(a: Tensor, cost: int) -> np.ndarray:
    return np.full(a.shape[0], a.shape[1:].numel() * (4 + a.shape[3]) * cost)


@define_op(lambda a, *_: a.new_empty(a.shape))
def _future_precision(a: Tensor, q: Tensor, mask: Tensor) -> Tensor:
    row = np.zeros(a.shape)
    arrays = as_array(a.double()), as_array(q.double()), as_array(mask)
    run_parallel(conditioning_kernel.future_precision, _work(a, 1), *arrays, row)
    return torch.from_numpy(row).to(a.dtype)


@define_op(empty_gradients(2))
def _future_precision_gradient(grad: Tensor, a: Tensor, q: Tensor, mask: Tensor) -> list[Tensor]:
    row, owed = np.zeros(a.shape), as_array(grad).astype(np.float64)
    grad_a, grad_q = np.zeros(a.shape), np.zeros(q.shape)
    arrays = as_array(a.double()), as_array(q.double()), as_array(mask), row
    run_parallel(conditioning_kernel.future_precision, _work(a, 1), *arrays)
    run_parallel(conditioning_kernel.future_precision_gradient, _work(a, 3), *arrays, owed, grad_a, grad_q)
    return [torch.from_numpy(part).to(a.dtype) for part in (grad_a, grad_q)]


set_gradient(_future_precision, _future_precision_gradient, _plain)
