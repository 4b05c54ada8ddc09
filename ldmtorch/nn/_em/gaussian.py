"""Densities and EM for independent Gaussian channels: what the AR-HMM and the standard HMM have in common.

`values` is `[N, P, G]`: for each frame and channel the output, its regressors, and last a 1. All are 0
where the output is missing.
"""

import math
from collections.abc import Sequence

from torch import Tensor
from torch.nn import functional

from ldmtorch.nn._em.least_squares import Term, regress, residual_filter
from ldmtorch.nn._em.moments import Moments
from ldmtorch.nn._em.state_sums import channel_moments, channel_scores
from ldmtorch.nn._em.variances import Noise
from ldmtorch.nn._layer.head import Head

LOG_2PI = math.log(2 * math.pi)


def band_log_prob(
    values: Tensor, states: Tensor, terms: Sequence[Term], variance: Head, count: int
) -> Tensor:
    """The log density `[N, W]` of each frame under each of its states, of which there are `count` in all."""
    variances = variance.table().flatten(1)
    filters = residual_filter(terms)[:, :, 0].mT * variances.rsqrt()[:, None]
    constants = -0.5 * (LOG_2PI + variances.log())
    return channel_scores(values, states, filters.expand(count, -1, -1), constants.expand(count, -1))


def band_moments(values: Tensor, origin: Tensor, states: Tensor, weights: Tensor, count: int) -> Moments:
    """Each state's moments, about `origin` `[G, P - 1]`."""
    if origin.any():
        values = values - functional.pad(origin, (0, 1)).T * values[:, -1:]
    sums = channel_moments(values, states, weights, count)
    return Moments(sums, origin[None], sums[..., -1, -1].clone())


def total_log_prob(moments: Moments, terms: Sequence[Term], variance: Head) -> Tensor:
    """The weighted log density of all the frames behind `moments`."""
    variances = variance.table().flatten(1)
    squares = moments.squares(residual_filter(terms))[..., 0]
    return -0.5 * (squares / variances + moments.counts * (LOG_2PI + variances.log())).sum()


def fit_gaussian(moments: Moments, terms: Sequence[Term], noise: Noise, prior_frames: float) -> None:
    """Update the terms of a regression, and then its noise."""
    before = residual_filter(terms)
    moments = noise.with_prior(moments, before, prior_frames)
    regress(moments, terms, noise.precision(moments))
    for term in terms:
        term.store(moments.seen)
    noise.fit(moments, before, residual_filter(terms))
