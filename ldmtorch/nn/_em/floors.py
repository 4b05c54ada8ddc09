"""The overall size of each feature: the origin of its sums, and the floor of its variances."""

from typing import NamedTuple

import torch
from torch import Tensor

from ldmtorch.nn._em.moments import MIN_OCCUPANCY, Sums, origin_of
from ldmtorch.nn._layer.frames import Observations
from ldmtorch.nn._layer.origins import far_mean
from ldmtorch.nn._layer.statistics import Statistics

_LEAST_FRACTION = 1e-14
# A feature whose variance is over this many times its mean squared second difference is taken to trend.
_TREND = 100.0


class Totals(NamedTuple):
    """What every E-step sums over all states, and the `origin` `[G]` about which it does so."""

    sums: dict[str, Tensor]
    origin: Tensor

    def statistics(self, layout: str, *parts: Sums) -> Statistics:
        """The statistics of a batch, each of whose frames one of `parts` has counted."""
        moments, origins = dict(self.sums), {"totals": self.origin}
        for part in parts:
            moments, origins = moments | part.moments, origins | part.origins
        log_likelihood = torch.stack([part.log_likelihood for part in parts]).sum(0)
        occupancy = torch.stack([part.occupancy for part in parts]).sum(0)
        return Statistics(log_likelihood, occupancy, moments, layout, origins)


def _weighted_sum(values: Tensor, weights: Tensor) -> Tensor:
    return weights[:, 0] @ values if weights.shape[1] == 1 else (weights * values).sum(0)


def feature_totals(values: Tensor, weights: Tensor) -> Totals:
    """The count, sum and sum of squares `[3, G]` of `values` `[N, G]`, with `weights` `[N, G or 1]`."""

    def totals(values: Tensor) -> Tensor:
        count = weights.sum(0).expand(values.shape[1])
        return torch.stack([count, _weighted_sum(values, weights), _weighted_sum(values.square(), weights)])

    weights = weights.double()
    sums = totals(values.double())
    origin = far_mean(*sums)
    return Totals({"totals": totals(values - origin) if origin.any() else sums}, origin)


def sequence_totals(data: Observations, weights: Tensor | None = None) -> Totals:
    """`feature_totals` with `curvature` `[2, D]`: the count and the sum of the squared second differences.

    A model that predicts from the past can follow a trend, whose variance says nothing about its errors.
    """
    present = data.present.double() if weights is None else data.present * weights.view(*data.y.shape[:2], 1)
    totals = feature_totals(data.y.flatten(0, 1), present.flatten(0, 1))
    inner = present[:, 1:-1] * (data.present[:, 2:] & data.present[:, :-2])
    squares = _weighted_sum(data.y.diff(2, dim=1).double().square_().flatten(0, 1), inner.flatten(0, 1))
    totals.sums["curvature"] = torch.stack([inner.sum((0, 1)).expand_as(squares), squares])
    return totals


def _spread(totals: Tensor, origin: Tensor) -> Tensor:
    """Each feature's variance. A constant feature has none, so its square, or else 1, stands in."""
    count, total, square = totals
    count = count.clamp(min=MIN_OCCUPANCY)
    mean, power = total / count, square / count
    variance, size = power - mean.square(), (origin + mean).square()
    return torch.where(variance > 1e-12 * power + 1e-28 * size, variance, size.clamp(min=1))


def spread_floor(fraction: float, totals: Tensor, origin: Tensor) -> Tensor:
    """A fraction of the variance of each variable, from its count, sum and sum of squares about `origin`."""
    return max(fraction, _LEAST_FRACTION) * _spread(totals, origin)


def trend_factor(stats: Statistics) -> Tensor:
    """`[G]`: 1, or for a feature that trends, the share of its variance that counts towards a floor."""
    totals = stats.moments["totals"]
    if "curvature" not in stats.moments:
        return torch.ones_like(totals[0])
    count, squares = stats.moments["curvature"]
    origin, curvature = origin_of(stats, "totals", totals.shape[1:]), squares / count.clamp(min=MIN_OCCUPANCY)
    variance = _spread(totals, origin)
    is_straight = curvature <= 1e-26 * (variance + origin.square())
    return torch.where(is_straight, 1, (_TREND * curvature / variance).clamp(max=1))


def feature_floor(fraction: float, stats: Statistics) -> Tensor:
    """The least variance of each feature, `[G]`."""
    totals = stats.moments["totals"]
    return trend_factor(stats) * spread_floor(fraction, totals, origin_of(stats, "totals", totals.shape[1:]))
