"""Log-depth scans in plain torch, and the recursions built on them.

Time is axis 1 throughout. Nothing here reads a value on the host.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from ldmtorch._backend import onnx_loops
from ldmtorch._backend.checks import fill_padding, widest_dtype

Element = tuple[Tensor, ...]


def scan(combine: Callable[[Element, Element], Element], elements: Element) -> Element:
    """All prefixes of `elements` under the associative `combine(earlier, later)`, in O(T) work."""
    frames = elements[0].shape[1]
    if frames < 2:
        return elements
    odd = scan(combine, combine(_take(elements, 0, frames - 1, 2), _take(elements, 1, frames, 2)))
    even = combine(_take(odd, 0, (frames - 1) // 2, 1), _take(elements, 2, frames, 2))
    prefixes = []
    for start, evens, odds in zip(elements, even, odd, strict=True):
        evens = torch.cat([start[:, :1], evens], 1)
        pairs = torch.stack([evens[:, : frames // 2], odds], 2).flatten(1, 2)
        prefixes.append(torch.cat([pairs, evens[:, -1:]], 1) if frames % 2 else pairs)
    return tuple(prefixes)


def _take(elements: Element, start: int, stop: int, step: int) -> Element:
    return tuple(part[:, start:stop:step] for part in elements)


def product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`. Tiny matrices are faster as sums of outer products than through a batched library."""
    inner = left.shape[-1]
    if inner > 3:
        return left @ right
    result = left[..., :1] * right[..., :1, :]
    for k in range(1, inner):
        result = torch.addcmul(result, left[..., k : k + 1], right[..., k : k + 1, :])
    return result


def shift(tensor: Tensor, frames: int) -> Tensor:
    """The tensor delayed by `frames` (advanced, if negative), with zeros shifted in."""
    padding = (0, 0) * (tensor.ndim - 2) + (max(frames, 0), max(-frames, 0))
    return pad(tensor, padding).narrow(1, max(-frames, 0), tensor.shape[1])


def as_blocks(coefficients: Tensor) -> Tensor:
    """Coefficients as `[B, T, G, n, K n]`: G independent groups of n channels, with the lags side by side."""
    if coefficients.ndim == 4:
        return coefficients[:, :, :, None, :]
    return coefficients.transpose(-1, -2).flatten(-2)[:, :, None]


def stack_lags(initial: Tensor, groups: int) -> Tensor:
    """An initial state `[B, K, G n]` as `[B, 1, G, K n]`."""
    return initial.unflatten(2, (groups, initial.shape[2] // groups)).transpose(1, 2).flatten(2)[:, None]


def companion(top: Tensor) -> Tensor:
    """The square transition of the stacked state (x[t], x[t-1], ...) whose first rows are `top`."""
    size, stacked = top.shape[-2:]
    below = torch.eye(stacked - size, stacked, dtype=top.dtype, device=top.device)
    return torch.cat([top, below.expand(*top.shape[:-2], -1, -1)], -2)


def add_to_first(tensor: Tensor, extra: Tensor) -> Tensor:
    """The tensor with `extra` `[B, 1, ...]` added to its first frame."""
    return torch.cat([tensor[:, :1] + extra, tensor[:, 1:]], 1)


def recursion(coefficients: Tensor, inputs: Tensor, initial: Tensor, lengths: Tensor) -> Tensor:
    """`linear_recursion`, as a scan over affine maps."""
    if onnx_loops.is_exporting():
        return onnx_loops.recursion(coefficients, inputs, initial, lengths)
    wide = widest_dtype(inputs)
    top = as_blocks(fill_padding(coefficients, lengths).to(wide))
    groups, size, stacked = top.shape[2:]
    transition = companion(top)
    drive = pad(fill_padding(inputs, lengths).to(wide).unflatten(2, (groups, size)), (0, stacked - size))
    start = product(transition[:, :1], stack_lags(initial.to(wide), groups)[..., None])

    def combine(earlier: Element, later: Element) -> Element:
        return product(later[0], earlier[0]), product(later[0], earlier[1]) + later[1]

    states = scan(combine, (transition, add_to_first(drive[..., None], start)))[1]
    return fill_padding(states[..., :size, 0].flatten(2), lengths).to(inputs.dtype)


def state_covariance(top: Tensor, noise: Tensor, initial_variance: Tensor) -> Tensor:
    """The covariance `[B, T, G, K n, K n]` of the stacked state, given `noise` `[B, T, G, n, n]`."""
    groups, size, stacked = top.shape[2:]
    transition = companion(top)
    start = product(
        transition[:, :1] * stack_lags(initial_variance, groups)[..., None, :], transition[:, :1].mT
    )
    noise = add_to_first(pad(noise, (0, stacked - size) * 2), start)

    def combine(earlier: Element, later: Element) -> Element:
        return product(later[0], earlier[0]), product(product(later[0], earlier[1]), later[0].mT) + later[1]

    return scan(combine, (transition, noise))[1]


def covariance(coefficients: Tensor, variance: Tensor, initial: Tensor, lengths: Tensor) -> Tensor:
    """`recursion_covariance`, diagonal or full. One more lag in the state brings lag K within reach."""
    wide = widest_dtype(variance)
    top = as_blocks(pad(fill_padding(coefficients, lengths).to(wide), (0, 1)))
    noise = fill_padding(variance, lengths).to(wide)
    full = coefficients.ndim == 5
    noise = 0.5 * (noise + noise.mT)[:, :, None] if full else noise[..., None, None]
    rows = state_covariance(top, noise, pad(initial.to(wide), (0, 0, 0, 1)))[..., : top.shape[3], :]
    lags = rows[:, :, 0].unflatten(-1, (-1, top.shape[3])).transpose(-1, -2) if full else rows[..., 0, :]
    return fill_padding(lags, lengths).to(variance.dtype).contiguous()


def reduce(combine: Callable[[Element, Element], Element], elements: Element) -> Element:
    """The last prefix of `scan`, with a time axis of size 1, for half the work."""
    left_over: list[Element] = []
    while (frames := elements[0].shape[1]) > 1:
        if frames % 2:
            elements, last = zip(*(part.split([frames - 1, 1], 1) for part in elements), strict=True)
            left_over.append(last)
        halves = [part.unflatten(1, (frames // 2, 2)).unbind(2) for part in elements]
        elements = combine(*zip(*halves, strict=True))
    for last in reversed(left_over):
        elements = combine(elements, last)
    return elements


def invert(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse and the log determinant of small matrices with positive determinants."""
    size = matrix.shape[-1]
    if size == 1:
        return matrix.reciprocal(), matrix[..., 0, 0].log()
    if size == 2:
        a, b, c, d = matrix.flatten(-2).unbind(-1)
        determinant = a * d - b * c
        adjugate = torch.stack([d, -b, -c, a], -1).unflatten(-1, (2, 2))
        return adjugate / determinant[..., None, None], determinant.log()
    if matrix.requires_grad:  # A second factorisation costs less than the gradient through the factors.
        return torch.linalg.inv_ex(matrix).inverse, torch.linalg.slogdet(matrix).logabsdet
    factors, pivots, _ = torch.linalg.lu_factor_ex(matrix)
    identity = torch.eye(size, dtype=matrix.dtype, device=matrix.device).expand_as(matrix)
    return torch.linalg.lu_solve(factors, pivots, identity), factors.diagonal(0, -2, -1).abs().log().sum(-1)
