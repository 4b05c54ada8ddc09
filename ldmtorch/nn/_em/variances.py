"""The M-step of a regression's noise: variances, or covariances, that stop at a floor."""

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

from ldmtorch.errors import FloorWarning
from ldmtorch.nn._em.moments import MIN_OCCUPANCY, Moments
from ldmtorch.nn._layer.head import Head
from ldmtorch.nn._layer.links import Positive

_ROUNDING_SHARE = 1e-3  # of a variance, beyond which the user is told
_FAR_BELOW = 1e-6  # of the least variance that a head holds: the data are in other units
_ENOUGH_FRAMES = 20  # to tell a variance, if they are also twice the variables of its regression


@dataclass(frozen=True)
class Noise:
    """A head of variances, and their `floor` `[G m]`. Under a network only their common factor is fitted."""

    head: Head
    floor: Tensor

    def precision(self, moments: Moments) -> Tensor:
        """`[S or 1, G, m]`."""
        table = self.head.table()
        return table.reshape(len(table), moments.sums.shape[1], -1).reciprocal()

    def covariance(self, moments: Moments) -> Tensor:
        """`[S or 1, G, m, m]`."""
        return self.precision(moments).reciprocal().diag_embed()

    def weighted_squares(self, moments: Moments, filters: Tensor) -> Tensor:
        """The squared residuals over their variances, `[S, G]`."""
        return (moments.squares(filters) * self.precision(moments)).sum(-1)

    def with_prior(self, moments: Moments, filters: Tensor, frames: float) -> Moments:
        """The moments with `frames` more, drawn from the model as it is."""
        return moments.with_prior(filters, self.covariance(moments), frames) if frames else moments

    def fit(self, moments: Moments, before: Tensor, after: Tensor) -> None:
        """Fit the residuals of the filters `after`, which the M-step has put in place of `before`.

        Variances that were under the floor are lifted only if the step as a whole then loses nothing.
        """
        if self.head.frozen:
            return
        squares, rounding = (
            self._pooled(sums(after).flatten(1)) for sums in (moments.squares, moments.rounding)
        )
        counts = self._pooled(moments.counts).expand_as(squares)
        floor = self.floor if moments.relative_variance is None else self.floor / moments.relative_variance
        best = torch.maximum(squares, rounding) / counts.clamp(min=MIN_OCCUPANCY)
        old, variance, seen = self.head.table().flatten(1), torch.maximum(best, floor), counts > MIN_OCCUPANCY
        if (seen & (old < floor)).any():
            old_cost = counts * old.log() + self._pooled(moments.squares(before).flatten(1)) / old
            loses = (counts * variance.log() + squares / variance - old_cost).sum(0) > 0
            variance = torch.where(loses, torch.maximum(best, torch.minimum(floor, old)), variance)
        self._check_floor(moments, best, variance)
        self._check_rounding(rounding, variance * counts)
        variance = self._in_range(variance, seen)
        self.head.update(variance.reshape(-1, *self.head.shape), seen.reshape(-1, *self.head.shape))

    def _in_range(self, variance: Tensor, seen: Tensor) -> Tensor:
        """The head's least value is one more floor. Variances far below it are left for it to refuse."""
        least = math.exp(1e-3 - self.head.link.limit) if isinstance(self.head.link, Positive) else 0.0
        lifted = seen & (variance < least) & (variance > _FAR_BELOW * least)
        if lifted.any():
            message = f"m_step: {self.head.name} stops at {least:.2g}, its least value. Standardise the data"
            warnings.warn(message, RuntimeWarning, stacklevel=1)
        return variance.masked_fill(lifted, least)

    def _pooled(self, sums: Tensor) -> Tensor:
        return sums if self.head.source == "states" else sums.sum(0, keepdim=True)

    def _check_floor(self, moments: Moments, best: Tensor, given: Tensor) -> None:
        """Warn where the floor stands in for an estimate that was sound. Both are `[S or 1, G m]`."""
        is_sound = self._pooled(moments.counts) >= max(_ENOUGH_FRAMES, 2 * moments.sums.shape[-1])
        states = (is_sound & (given > 1.001 * best)).any(1).nonzero()[:, 0].tolist()
        if states:
            listed = ", ".join(map(str, states[:5])) + " and others" * (len(states) > 5)
            where = f" in state{'s' * (len(states) > 1)} {listed}" * (self.head.source == "states")
            message = (
                f"EM holds {self.head.name}{where} at its floor, though there are frames enough to show "
                "that it is smaller. Lower variance_floor to let it fit"
            )
            warnings.warn(message, FloorWarning, stacklevel=1)

    def _check_rounding(self, rounding: Tensor, squares: Tensor) -> None:
        if (rounding.sum(0) > _ROUNDING_SHARE * squares.sum(0)).any():
            warnings.warn(
                f"m_step: {self.head.name} is so small beside the spread of the data that rounding affects "
                "it. Remove any trend from the data, or raise variance_floor",
                RuntimeWarning,
                stacklevel=1,
            )


class CorrelatedNoise(Noise):
    """A head of covariances, which stay no smaller than `diag(floor)` in any direction. `G` is 1."""

    def precision(self, moments: Moments) -> Tensor:
        # All the outputs have the same regressors, so their weights do not depend on the covariance.
        return self.floor.new_ones(1, 1, len(self.floor))

    def covariance(self, moments: Moments) -> Tensor:
        return self.head.table()[:, None]

    def weighted_squares(self, moments: Moments, filters: Tensor) -> Tensor:
        return _trace_of_ratio(moments.scatter(filters), self.covariance(moments))

    def fit(self, moments: Moments, before: Tensor, after: Tensor) -> None:
        if self.head.frozen:
            return
        unit = self.floor.sqrt().outer(self.floor.sqrt())
        counts, old = self._pooled(moments.counts)[:, 0], self.head.table() / unit
        scatter = self._pooled(moments.scatter(after))[:, 0] / unit
        best, axes = _eigen(scatter / counts.clamp(min=MIN_OCCUPANCY)[:, None, None])
        seen, least = counts > MIN_OCCUPANCY, torch.linalg.eigvalsh(old)[:, :1]
        sizes = best.clamp(min=1)
        if (seen & (least[:, 0] < 1)).any():
            old_scatter = self._pooled(moments.scatter(before))[:, 0] / unit
            old_cost = counts @ old.logdet() + _trace_of_ratio(old_scatter, old).sum()
            if counts @ (sizes.log() + best / sizes).sum(1) > old_cost:
                sizes = torch.maximum(best, least.clamp(max=1))
        self._check_floor(moments, best, sizes)
        covariance = axes * sizes[:, None] @ axes.mT * unit
        self._check_rounding(moments.rounding(after)[:, 0], covariance.diagonal(0, 1, 2) * counts[:, None])
        self.head.update(covariance, seen)


def _eigen(covariance: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues that are large enough for the matrix to stay positive once rounded, and eigenvectors."""
    sizes, axes = torch.linalg.eigh(covariance)
    return torch.maximum(sizes, 1e-10 * sizes[:, -1:]), axes


def _trace_of_ratio(scatter: Tensor, covariance: Tensor) -> Tensor:
    return torch.cholesky_solve(scatter, torch.linalg.cholesky(covariance)).diagonal(0, -2, -1).sum(-1)
