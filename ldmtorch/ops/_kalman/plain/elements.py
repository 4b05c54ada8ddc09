"""What the scans combine: stretches of frames going forwards, and adjoints going backwards.

The filter is the associative form of Särkkä and García-Fernández: a stretch of frames is the Gaussian
N(A s + b, C) of its last state given the state s before it, and the likelihood exp(c + e's - s'Js/2) of its
observations. Vectors are columns.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ldmtorch._backend.scan import Element, invert, product, scan


class Moments(NamedTuple):
    """Of z = (x[t], ..., x[t-K]) in G independent groups of n channels. The padding may hold anything."""

    levels: Tensor  # [B, T + 1]: the log likelihood of the first t frames
    mean: Tensor  # [B, T, G, (K+1) n]
    covariance: Tensor  # [B, T, G, (K+1) n, (K+1) n]


def identity(like: Tensor) -> Tensor:
    return torch.eye(like.shape[-1], dtype=like.dtype, device=like.device)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, -2, -1)


def opening(mean: Tensor, covariance: Tensor) -> Element:
    """(A, b, C, e, J, c) of the initial state."""
    nothing = torch.zeros_like(covariance)
    return nothing, mean, covariance, torch.zeros_like(mean), nothing, nothing[..., 0, 0]


def join(earlier: Element, later: Element) -> Element:
    a1, b1, c1, e1, j1, level1 = earlier
    a2, b2, c2, e2, j2, level2 = later
    inverse, logdet = invert(identity(c1) + product(c1, j2))
    # Factors are put side by side, because a batch of small products costs little more for being wider.
    size = a1.shape[-1]
    weighted, pushed = product(j2, torch.cat([a1, b1], -1)).split(size, -1)
    pull = e2 - pushed
    moved, spread = product(inverse, torch.cat([a1, c1], -1)).split(size, -1)
    step = (spread * pull.mT).sum(-1, keepdim=True)
    a, carried, b = product(a2, torch.cat([moved, spread, b1 + step], -1)).split(size, -1)
    j, e = product(moved.mT, torch.cat([weighted, pull], -1)).split(size, -1)
    return (
        a,
        b + b2,
        product(carried, a2.mT) + c2,
        e + e1,
        j + j1,
        level1 + level2 + 0.5 * ((b1 * (e2 + pull) + pull * step).sum((-1, -2)) - logdet),
    )


def carry_back(back: Tensor, vector: Tensor, matrix: Tensor) -> tuple[Tensor, Tensor]:
    """g[t] = back[t] g[t+1] + vector[t] and N[t] = back[t] N[t+1] back[t]' + matrix[t], from the end."""

    def combine(earlier: Element, later: Element) -> Element:
        step = later[0]
        return (
            product(step, earlier[0]),
            product(step, earlier[1]) + later[1],
            product(product(step, earlier[2]), step.mT) + later[2],
        )

    _, vector, matrix = scan(combine, (back.flip(1), vector.flip(1), matrix.flip(1)))
    return vector.flip(1), matrix.flip(1)
