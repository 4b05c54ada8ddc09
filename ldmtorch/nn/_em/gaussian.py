"""Densities and EM for independent Gaussian channels: what the AR-HMM and the standard HMM have in common.

`values` is `[N, P, G]`: for each frame and channel the output, its regressors, and last a 1. All are 0
where the output is missing.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ldmtorch.nn._em.least_squares import MIN_OCCUPANCY, Term, regress, residual_filter, squared_residuals
from ldmtorch.nn._em.readout import fit_noise
from ldmtorch.nn._layer.head import Head
from ldmtorch.ops._hidden.state_sums import channel_scores

LOG_2PI = math.log(2 * math.pi)


def terms_of(heads: Sequence[Head], groups: int, outputs: int, states: int) -> list[Term]:
    return [term for head in heads for term in Term.of(head, groups, outputs, states)]


def band_log_prob(
    values: Tensor, states: Tensor, terms: Sequence[Term], variance: Head, count: int
) -> Tensor:
    """The log density `[N, W]` of each frame under each of its states, of which there are `count` in all."""
    variances = variance.table().flatten(1)
    filters = residual_filter(terms)[:, :, 0].mT * variances.rsqrt()[:, None]
    constants = -0.5 * (LOG_2PI + variances.log())
    return channel_scores(values, states, filters.expand(count, -1, -1), constants.expand(count, -1))


def total_log_prob(moments: Tensor, terms: Sequence[Term], variance: Head) -> Tensor:
    """The weighted log density of all the frames behind `moments`."""
    variances = variance.table().flatten(1)
    squares = squared_residuals(moments, terms)[..., 0]
    return -0.5 * (squares / variances + moments[..., -1, -1] * (LOG_2PI + variances.log())).sum()


def fit_gaussian(
    moments: dict[str, Tensor], name: str, terms: Sequence[Term], variance: Head, floor: Tensor
) -> None:
    """Update the terms of the regression `name`, and then its variances."""
    sums = moments[name]
    groups, outputs = terms[0].value.shape[1:3]
    regress(sums, terms, variance.table().reshape(-1, groups, outputs).reciprocal())
    seen = (moments[f"{name}_counts"] > MIN_OCCUPANCY).expand(-1, groups * outputs)[:, ::outputs]
    for term in terms:
        term.store(seen)
    fit_noise(variance, squared_residuals(sums, terms), moments, name, floor)


def frame_totals(values: Tensor, present: Tensor) -> Tensor:
    """`[3, G]`: the count, sum and sum of squares of `values` `[N, G]`, which are 0 where not `present`."""
    values = values.double()
    return torch.stack([present.sum(0).expand(values.shape[1]), values.sum(0), values.square().sum(0)])


def moment_totals(moments: Tensor) -> Tensor:
    """The same totals, from moments `[S, G, P, P]` that run from the output to the constant."""
    return torch.stack([moments[..., -1, -1].sum(0), moments[..., 0, -1].sum(0), moments[..., 0, 0].sum(0)])
