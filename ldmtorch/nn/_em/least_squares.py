"""The M-step of a linear-Gaussian regression whose terms are per state, tied or frozen.

Layout: `S` states (1 under a network) and `G` independent groups, each with `m` outputs that share their
regressors. Moments `[S, G, P, P]` are sums of outer products of (outputs, regressors of each term in turn).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ldmtorch.nn._layer.head import Head

MIN_OCCUPANCY = 1e-6  # a state with less counts as unseen
MIN_VARIANCE = 1e-14


@dataclass
class Term:
    """The weights `[S or 1, G, m, p]` of `p` regressors, and the head or network weight that holds them."""

    value: Tensor
    free: bool = False
    shared: bool = False
    head: Head | None = None
    is_weight: bool = False

    @classmethod
    def of(cls, head: Head, groups: int, outputs: int, states: int) -> list["Term"]:
        """A head's terms: its table, or under a network its weight and its bias."""
        table = head.table()
        value = table.reshape(len(table), groups, outputs, table[0].numel() // (groups * outputs))
        terms = [cls(value, not head.frozen, head.tied and states > 1, head)]
        if head.source == "features":
            weight = head.weight.detach().double().reshape(1, groups, outputs, -1)
            terms.insert(0, cls(weight, head.weight.requires_grad, False, head, is_weight=True))
        return terms

    @property
    def size(self) -> int:
        return self.value.shape[-1]

    def held(self) -> "Term":
        """A copy that a regression leaves alone."""
        return replace(self, free=False)

    def store(self, seen: Tensor) -> None:
        """Write the value to its head where `seen` `[S, G]`."""
        if self.head is None or not self.free:
            return
        if self.is_weight:
            self.head.weight.copy_(self.value.reshape(self.head.weight.shape))
        else:
            seen = seen[..., None, None].expand(-1, *self.value.shape[1:])
            table = self.value.reshape(len(self.value), *self.head.shape)
            self.head.update(table, seen.reshape(len(seen), *self.head.shape))


def solve(matrix: Tensor, right: Tensor, scale: Tensor | None = None) -> Tensor:
    """`pinv(matrix) @ right` for positive semi-definite matrices, whatever the units of each regressor.

    `scale` is the diagonal against which rank is judged, if cancellation has spoiled the matrix's own.
    """
    scale = matrix.diagonal(0, -2, -1) if scale is None else scale
    unit = torch.where(scale > 0, scale.rsqrt(), 0)[..., None]
    matrix, right = matrix * unit * unit.mT + (scale <= 0).diag_embed(), right * unit
    factor, failed = torch.linalg.cholesky_ex(matrix)
    singular = (failed > 0) | (factor.diagonal(0, -2, -1) < 1e-4).any(-1)
    solution = torch.cholesky_solve(right, factor)
    if singular.any():
        inverse = torch.linalg.pinv(matrix[singular], atol=1e-11, rtol=0, hermitian=True)
        solution[singular] = inverse @ right[singular]
    return solution * unit


def residual_filter(terms: Sequence[Term]) -> Tensor:
    """`[S or 1, G, m, P]`: takes (outputs, regressors) to the residuals."""
    states, (groups, outputs) = max(len(term.value) for term in terms), terms[0].value.shape[1:3]
    identity = torch.eye(outputs, dtype=torch.float64, device=terms[0].value.device)
    parts = [identity, *(-term.value for term in terms)]
    return torch.cat([part.expand(states, groups, outputs, -1) for part in parts], -1)


def residual_moments(moments: Tensor, terms: Sequence[Term]) -> Tensor:
    """The sums of the residuals' outer products, `[S, G, m, m]`."""
    residual = residual_filter(terms)
    return residual @ moments @ residual.mT


def squared_residuals(moments: Tensor, terms: Sequence[Term]) -> Tensor:
    """The sums of the squared residuals, `[S, G, m]`."""
    residual = residual_filter(terms)
    return (residual @ moments * residual).sum(-1)


def columns(terms: Sequence[Term], chosen: Sequence[Term]) -> list[int]:
    """Where the regressors of the chosen terms lie in the moments."""
    found: list[int] = []
    start = terms[0].value.shape[2]
    for term in terms:
        if any(term is other for other in chosen):
            found += range(start, start + term.size)
        start += term.size
    return found


def regress(moments: Tensor, terms: Sequence[Term], precision: Tensor) -> None:
    """Move the free terms jointly to their optimum, by the smallest step if there are several.

    `precision` `[S or 1, G, m]` weighs the states against each other in the tied terms.
    """
    own = [term for term in terms if term.free and term.size and not term.shared]
    shared = [term for term in terms if term.free and term.size and term.shared]
    if own or shared:
        slope = (residual_filter(terms) @ moments).mT
        _step(moments, slope, (own, columns(terms, own)), (shared, columns(terms, shared)), precision)


def _step(
    moments: Tensor,
    slope: Tensor,
    per_state: tuple[list[Term], list[int]],
    tied: tuple[list[Term], list[int]],
    precision: Tensor,
) -> None:
    (own, o), (shared, t) = per_state, tied
    outputs = slope.shape[-1]
    link = moments[:, :, o][..., t]
    solved = torch.cat([slope[:, :, o], link], -1)
    if own:
        solved = solve(moments[:, :, o][..., o], solved)
    step, coupling = solved[..., :outputs], solved[..., outputs:]
    if shared:
        # Eliminate each state's own terms, and add up what remains of the normal equations.
        gram, weight = moments[:, :, t][..., t], precision.expand(len(moments), -1, -1)
        matrix = torch.einsum("sgm,sgpq->gmpq", weight, gram - link.mT @ coupling)
        right = torch.einsum("sgm,sgpm->gmp", weight, slope[:, :, t] - link.mT @ step)
        scale = torch.einsum("sgm,sgpp->gmp", weight, gram)
        common = solve(matrix, right[..., None], scale)[None, ..., 0]
        step = step - coupling @ common.mT
        _move(shared, common)
    if own:
        _move(own, step.mT)


def _move(terms: list[Term], step: Tensor) -> None:
    for term, part in zip(terms, step.split([term.size for term in terms], -1), strict=True):
        term.value = term.value + part


def global_floor(totals: Tensor, fraction: float) -> Tensor:
    """A fraction of each feature's variance, from its count, sum and sum of squares.

    A constant feature has no variance, so its size stands in.
    """
    count, total, square = totals
    count = count.clamp(min=MIN_OCCUPANCY)
    power = square / count
    variance = power - (total / count).square()
    return (fraction * torch.where(variance > 1e-12 * power, variance, power.clamp(min=1))).clamp(
        min=MIN_VARIANCE
    )


def fit_variance(head: Head, squares: Tensor, counts: Tensor, floor: Tensor) -> None:
    """Set a head of variances, or their common factor under a network, from sums `[S, channels]`."""
    counts = counts.expand_as(squares)
    if head.source != "states":
        squares, counts = squares.sum(0, keepdim=True), counts.sum(0, keepdim=True)
    variance = torch.maximum(squares / counts.clamp(min=MIN_OCCUPANCY), floor)
    head.update(variance.reshape(-1, *head.shape), (counts > MIN_OCCUPANCY).reshape(-1, *head.shape))


def fit_covariance(head: Head, scatter: Tensor, counts: Tensor, floor: Tensor) -> None:
    """Set a head of covariances from sums `[S, D, D]`, no smaller than `diag(floor)` in any direction."""
    if head.tied:
        scatter, counts = scatter.sum(0, keepdim=True), counts.sum(0, keepdim=True)
    unit = floor.sqrt().outer(floor.sqrt())
    sizes, axes = torch.linalg.eigh(scatter / counts.clamp(min=MIN_OCCUPANCY)[:, None, None] / unit)
    sizes = torch.maximum(sizes, (1e-10 * sizes[:, -1:]).clamp(min=1))
    head.update(axes * sizes[:, None] @ axes.mT * unit, counts > MIN_OCCUPANCY)
