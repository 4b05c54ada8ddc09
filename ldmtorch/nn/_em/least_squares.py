"""The M-step of a linear-Gaussian regression whose terms are per state, tied or frozen.

The layout is that of `moments`. The variables are the outputs, and then the regressors of each term in turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ldmtorch.nn._em.moments import Moments
from ldmtorch.nn._layer.head import Head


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


def terms_of(heads: Sequence[Head], groups: int, outputs: int, states: int) -> list[Term]:
    return [term for head in heads for term in Term.of(head, groups, outputs, states)]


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


def columns(terms: Sequence[Term], chosen: Sequence[Term]) -> list[int]:
    """Where the regressors of the chosen terms lie in the moments."""
    found: list[int] = []
    start = terms[0].value.shape[2]
    for term in terms:
        if any(term is other for other in chosen):
            found += range(start, start + term.size)
        start += term.size
    return found


def regress(moments: Moments, terms: Sequence[Term], precision: Tensor) -> None:
    """Move the free terms jointly to their optimum, by the smallest step if there are several.

    `precision` `[S or 1, G, m]` weighs the states against each other in the tied terms.
    """
    own = [term for term in terms if term.free and term.size and not term.shared]
    shared = [term for term in terms if term.free and term.size and term.shared]
    if not (own or shared):
        return
    own_columns, shared_columns = columns(terms, own), columns(terms, shared)
    # A regressor may keep its origin only if the constant term is free to make up for it.
    if moments.constant not in own_columns:
        moments = moments.about_zero(own_columns + shared_columns * (moments.constant not in shared_columns))
    gram, slope = moments.sums, (moments.centred(residual_filter(terms)) @ moments.sums).mT
    if moments.gain is not None:
        gram, slope = (
            gram * moments.gain[..., None] * moments.gain[..., None, :],
            slope * moments.gain[..., None],
        )
    step = _step(gram, slope, own_columns, shared_columns, precision)
    step[..., moments.constant] -= (step[..., : moments.constant] * moments.origin[:, :, None]).sum(-1)
    for term in (*own, *shared):
        term.value = term.value + step[: len(term.value), :, :, columns(terms, [term])]


def _step(gram: Tensor, slope: Tensor, own: list[int], shared: list[int], precision: Tensor) -> Tensor:
    """The change `[S, G, m, P]` in the weights that solves the normal equations."""
    outputs, step = slope.shape[-1], torch.zeros_like(slope)
    link = gram[:, :, own][..., shared]
    solved = torch.cat([slope[:, :, own], link], -1)
    if own:
        solved = solve(gram[:, :, own][..., own], solved)
    alone, coupling = solved[..., :outputs], solved[..., outputs:]
    if shared:
        # Eliminate each state's own terms, and add up what remains of the normal equations.
        block, weight = gram[:, :, shared][..., shared], precision.expand(len(gram), -1, -1)
        matrix = torch.einsum("sgm,sgpq->gmpq", weight, block - link.mT @ coupling)
        right = torch.einsum("sgm,sgpm->gmp", weight, slope[:, :, shared] - link.mT @ alone)
        scale = torch.einsum("sgm,sgpp->gmp", weight, block)
        common = solve(matrix, right[..., None], scale)[None, ..., 0].mT
        alone = alone - coupling @ common
        step[:, :, shared] = common
    step[:, :, own] = alone
    return step.mT
