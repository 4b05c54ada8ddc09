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
from ldmtorch._backend.numba.jit import as_array, as_broadcast_array, as_lengths, new_output, run_parallel
from ldmtorch._backend.numba.lanes import lane_work
from ldmtorch._backend.options import describe
from ldmtorch.ops._recursion import conditioning_kernel, differences
from ldmtorch.ops._recursion.conditioning_kernel import Steps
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
    mask, lengths = check_entry_mask(mask, y), check_lengths(lengths, y)
    dtype = working_dtype(coefficients, bias, variance, y)
    a, c, q, y = (part.to(dtype) for part in (coefficients, bias, variance, y))
    is_easy = is_compiled(y) and not differences.is_needed(a, lengths, mask)
    return Recursion(*(_conditioned_recursion if is_easy else plain_conditioned)(a, c, q, y, mask, lengths))


def check_entry_mask(mask: Tensor, y: Tensor) -> Tensor:
    """A mask with the shape of `y`, on its device."""
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool or mask.shape != y.shape:
        raise ValueError(f"mask must be a bool tensor of shape {list(y.shape)}, got {describe(mask)}")
    return mask.to(y.device)


def plain_conditioned(
    coefficients: Tensor, bias: Tensor, variance: Tensor, y: Tensor, mask: Tensor, lengths: Tensor
) -> list[Tensor]:
    wide, order = widest_dtype(y), coefficients.shape[3]
    a, c, q = (fill_padding(part, lengths).to(wide) for part in (coefficients, bias, variance))
    a = a if order else pad(a, (0, 1))
    mask = fill_padding(mask, lengths, False)
    y = torch.where(mask, y, 0.0).to(wide)
    row = first_row(a, q, mask)
    j, p = row[..., :1], pad(row[..., 1:], (0, 1))
    observed, c, q, y = mask[..., None], c[..., None], q[..., None], y[..., None]
    g = torch.where(observed, 0.0, 1 / (1 + q * j))
    u = torch.where(observed, a / torch.where(observed, q, 1.0), g * (j * a + p))
    pulled = g * (a - q * p)
    drive = _ahead((u - p) * y - u * c).sum(-1)
    h = linear_recursion(_ahead(pulled).flip(1), drive.flip(1)).flip(1)[..., None]
    fields = pulled[..., :order], (g * (c + q * h) + y)[..., 0], (g * q)[..., 0]
    return [field.to(bias.dtype).contiguous() for field in fields]


def _ahead(lags: Tensor) -> Tensor:
    """`lags[t+1+k, :, k]`, which is what reaches back to frame t. It is zero past the end."""
    frames, order = lags.shape[1], lags.shape[3]
    later = torch.arange(frames, device=lags.device)[:, None, None] + torch.arange(order, device=lags.device)
    return pad(lags, (0, 0, 0, 0, 0, order))[:, 1:].gather(1, later.expand(lags.shape))


def first_row(a: Tensor, q: Tensor, mask: Tensor) -> Tensor:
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


@define_op(lambda *inputs: [part.new_empty(part.shape) for part in inputs[:3]])
def _conditioned_recursion(
    coefficients: Tensor, bias: Tensor, variance: Tensor, y: Tensor, mask: Tensor, lengths: Tensor
) -> list[Tensor]:
    counts, prior = as_lengths(lengths, y.shape[1]), (coefficients, bias, variance)
    outs = [new_output(part, counts) for part in prior]
    arrays = Steps(*map(as_broadcast_array, prior)), as_broadcast_array(y), as_broadcast_array(mask), counts
    work = lane_work(counts, y.shape[2], 20 + 10 * coefficients.shape[3])
    run_parallel(conditioning_kernel.condition, work, *arrays, Steps(*map(as_array, outs)))
    return outs


@define_op(empty_gradients(4))
def _conditioned_recursion_gradient(
    grads: list[Tensor], coefficients: Tensor, bias: Tensor, variance: Tensor, y: Tensor, mask: Tensor,
    lengths: Tensor,
) -> list[Tensor]:  # fmt: skip
    counts, prior = as_lengths(lengths, y.shape[1]), (coefficients, bias, variance)
    outs = [new_output(part, counts) for part in (*prior, y)]
    arrays = Steps(*map(as_broadcast_array, prior)), as_broadcast_array(y), as_broadcast_array(mask), counts
    results = Steps(*map(as_broadcast_array, grads)), Steps(*map(as_array, outs[:3])), as_array(outs[3])
    work = lane_work(counts, y.shape[2], 50 + 30 * coefficients.shape[3])
    run_parallel(conditioning_kernel.condition_gradient, work, *arrays, *results)
    return outs


set_gradient(_conditioned_recursion, _conditioned_recursion_gradient, plain_conditioned)
