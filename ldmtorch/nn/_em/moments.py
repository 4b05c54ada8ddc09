"""The sums behind one linear-Gaussian regression.

Layout: `S` states (1 under a network) and `G` independent groups, each with `m` outputs that share their
regressors. The `P` variables are the outputs and then the regressors. A filter `[S or 1, G, m, P]` takes them
to the residuals.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor
from torch.nn import functional

from ldmtorch.nn._layer.origins import shift_products
from ldmtorch.nn._layer.statistics import Statistics

MIN_OCCUPANCY = 1e-6  # a state with less counts as unseen


class Sums(NamedTuple):
    """What an E-step found: `Statistics`, but for the layer's name on them."""

    log_likelihood: Tensor
    occupancy: Tensor
    moments: dict[str, Tensor]
    origins: dict[str, Tensor]


@dataclass(frozen=True)
class Moments:
    """Sums of the outer products of variables, each taken about an origin.

    Attributes:
        sums: `[S, G, P, P]`.
        origin: `[S or 1, G, C]`, of the variables before the constant one, whose index is `C`.
        counts: the frames behind each group, `[S, G]` or `[S, 1]`.
        relative_variance: under a network, where frames are weighted by their relative precision, the
            geometric mean of their relative variances.
        gain: `[S, G, P]`, factors by which the variables enter the regression.
    """

    sums: Tensor
    origin: Tensor
    counts: Tensor
    relative_variance: Tensor | None = None
    gain: Tensor | None = None

    @classmethod
    def of(cls, stats: Statistics, name: str, constant: int = -1) -> Self:
        """The regression `name`, with the `name_counts` and `name_logs` that an E-step may put beside it."""
        sums = stats.moments[name]
        origin = origin_of(stats, name, (sums.shape[1], constant % sums.shape[-1]))
        counts = stats.moments.get(f"{name}_counts", sums[..., constant, constant])
        logs = stats.moments.get(f"{name}_logs")
        relative = None if logs is None else (logs / counts.clamp(min=MIN_OCCUPANCY)).exp()
        return cls(sums, origin[None], counts, relative)

    def named(self, name: str) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """The entries of `Statistics.moments` and `Statistics.origins` from which `of` gives these back."""
        return {name: self.sums, f"{name}_counts": self.counts}, {name: self.origin[0]}

    @property
    def constant(self) -> int:
        return self.origin.shape[-1]

    @property
    def seen(self) -> Tensor:
        """Bool `[S, G]`: where there are frames."""
        return (self.counts > MIN_OCCUPANCY).expand(self.sums.shape[:2])

    def centred(self, filters: Tensor) -> Tensor:
        """The filters that give the same residuals from the variables as they were summed."""
        if self.gain is not None:
            filters = filters * self.gain[:, :, None]
        if not self.origin.any():
            return filters
        level = (filters[..., : self.constant] * self.origin[:, :, None]).sum(-1, keepdim=True)
        return filters + functional.pad(level, (self.constant, filters.shape[-1] - self.constant - 1))

    def about_zero(self, columns: list[int]) -> Self:
        """The same moments, with no origin for the variables in `columns`."""
        chosen = [column for column in columns if column < self.constant]
        if not self.origin[..., chosen].any():
            return self
        shift = torch.zeros_like(self.origin)
        shift[..., chosen] = self.origin[..., chosen]
        return replace(self, sums=shift_products(self.sums, shift), origin=self.origin - shift)

    def scatter(self, filters: Tensor) -> Tensor:
        """The sums of the residuals' outer products, `[S, G, m, m]`."""
        filters = self.centred(filters)
        return filters @ self.sums @ filters.mT

    def squares(self, filters: Tensor) -> Tensor:
        """The sums of the squared residuals, `[S, G, m]`."""
        filters = self.centred(filters)
        return (filters @ self.sums * filters).sum(-1)

    def rounding(self, filters: Tensor) -> Tensor:
        """About how much of `squares` may be rounding error."""
        sizes = self.sums.diagonal(0, -2, -1).abs().sqrt()[:, :, None]
        return torch.finfo(sizes.dtype).eps * (self.centred(filters).abs() * sizes).sum(-1).square()

    def with_prior(self, filters: Tensor, noise: Tensor, frames: float) -> Self:
        """Add `frames` made-up frames to each seen state, whose residuals have the covariance `noise`.

        Their regressors have the state's own mean, and the covariance within states. Under a network they
        are uncorrelated, which makes the update a ridge regression.
        """
        if not frames:
            return self
        outputs, counts = filters.shape[2], self.counts[..., None, None].clamp(min=MIN_OCCUPANCY)
        gram = self.sums[..., outputs:, outputs:]
        if gram.numel():
            constant = self.constant - outputs
            cross, square = gram[..., constant, None], gram[..., constant, constant, None, None]
            between = cross * cross.mT / torch.where(square > 0, square, 1)
            within = (gram - between).sum(0) / counts.sum(0)
            if self.relative_variance is not None:
                within = within.diagonal(0, -2, -1).diag_embed()
            gram = between / counts + within
        weights = -self.centred(filters)[..., outputs:]
        cross = weights @ gram
        rows = [torch.cat([cross @ weights.mT + noise, cross], -1), torch.cat([cross.mT, gram], -1)]
        sums = self.sums + frames * self.seen[..., None, None] * torch.cat(rows, -2)
        return replace(self, sums=sums, counts=self.counts + frames * (self.counts > MIN_OCCUPANCY))


def origin_of(stats: Statistics, name: str, shape: tuple[int, ...]) -> Tensor:
    """The origin of the sums `name`, which is 0 if the statistics have none."""
    origin = (stats.origins or {}).get(name)
    return stats.occupancy.new_zeros(shape) if origin is None else origin
