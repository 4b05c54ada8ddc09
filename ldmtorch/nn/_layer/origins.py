"""The points about which an E-step sums, so that data far from zero keep their precision.

Squares of `5e6 + N(0, 1)` leave no digits for the variance. Such a variable is summed about its mean, its
origin. Nearly all data are near enough to zero to have the origin 0, and then nothing here costs anything.

An origin has the name of the sums that it belongs to:
- `totals` `[3, G]`, the count, sum and sum of squares of each feature, has the origin `[G]`;
- `observed` `[S, n + 2, D]`, of `y` times `(x, 1, y)`, has `[D]`, and shares that of `x` with `latent`;
- any other `[..., P, P]` are outer products of `C` variables, a constant, and maybe more. Its origin
  `[..., C]` covers those before the constant.
"""

import torch
from torch import Tensor
from torch.nn import functional

_FAR = 100.0  # standard deviations from zero


def far_mean(count: Tensor, total: Tensor, square: Tensor) -> Tensor:
    """From a variable's count, sum and sum of squares: its mean if that is far from zero, or else 0."""
    mean = total / torch.where(count > 0, count, 1)
    return torch.where(mean * total > (1 - _FAR**-2) * square, mean, 0)


def common_origin(first: Tensor, second: Tensor) -> Tensor:
    """An origin for the sum of two batches. One that had no data, or needed none, has 0 and gives way."""
    return torch.where(second.abs() > first.abs(), second, first)


def shift_products(sums: Tensor, shift: Tensor) -> Tensor:
    """Outer products `[..., P, P]`, after adding `shift` `[..., C]` times variable `C` to those before it."""
    constant = shift.shape[-1]
    shift = functional.pad(shift, (0, sums.shape[-1] - constant))
    sums = sums + shift[..., :, None] * sums[..., constant, None, :]
    return sums + shift[..., None, :] * sums[..., :, constant, None]


def moved(sums: dict[str, Tensor], old: dict[str, Tensor], new: dict[str, Tensor]) -> dict[str, Tensor]:
    """The sums about the origins `new`, given those about `old`."""
    shifts = {name: old.get(name, 0) - origin for name, origin in new.items()}
    if not any(shift.any() for shift in shifts.values()):
        return sums
    result = dict(sums)
    for name, shift in shifts.items():
        if name == "totals":
            count, total, square = sums[name]
            result[name] = torch.stack([count, total + count * shift, _square(square, total, count, shift)])
        elif name == "observed":
            result[name] = _shift_observed(sums[name], sums["latent"], shift, shifts["latent"])
        else:
            result[name] = shift_products(sums[name], shift)
    return result


def _square(square: Tensor, total: Tensor, count: Tensor, shift: Tensor) -> Tensor:
    return square + shift * (2 * total + count * shift)


def _shift_observed(observed: Tensor, latent: Tensor, y_shift: Tensor, x_shift: Tensor) -> Tensor:
    cross = observed[:, :-1] + latent[:, :, -1:] * y_shift
    cross = cross + functional.pad(x_shift, (0, 1))[:, None] * cross[:, -1:]
    square = _square(observed[:, -1], observed[:, -2], latent[:, -1, -1:], y_shift)
    return torch.cat([cross, square[:, None]], 1)
