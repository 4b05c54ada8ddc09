"""The closed-form part of EM under a network.

A head of means is linear in the features, so weighted least squares gives it. Of a head of variances, the
factor that all frames share has a closed form, and the rest sets the weights.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from ldmtorch.nn._em.floors import feature_totals
from ldmtorch.nn._layer.head import Head


class Readout(NamedTuple):
    """A regression under a network, on `N` frames and in `G` channels.

    Attributes:
        values: `[N, G, P]`, the output and any regressors that differ between channels.
        origin: `[G, P]`, a typical value of each, or 0 if they are not far from zero.
        drive: `[N, F]`, the regressors that all channels share, of which the last is 1; or `[N, 0]`.
        used: bool `[N, G]` or `[N, 1]`.
        gain: `[N, G]`, multiplies `drive`, and so `origin` too.
        covariance: of uncertain `values`, `[N, G, P, P]`.
    """

    values: Tensor
    origin: Tensor
    drive: Tensor
    used: Tensor
    gain: Tensor | None = None
    covariance: Tensor | None = None


def regressors(head: Head | None, features: Tensor) -> Tensor:
    """What a head is linear in, `[N, F + 1]` or `[N, 1]` when tied; `[N, 0]` for no head."""
    ones = features.new_ones(len(features), int(head is not None))
    return ones if head is None or head.tied else torch.cat([features, ones], 1)


def centred_drive(drive: Tensor) -> tuple[Tensor, Tensor]:
    """`drive` `[N, F]` about its origin, and that origin `[F - 1]`."""
    origin = feature_totals(drive[:, :-1], drive[:, -1:]).origin
    return drive - functional.pad(origin, (0, 1)) if origin.any() else drive, origin


def readout_moments(
    name: str, readout: Readout, variance: Head, variances: Tensor
) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
    """The sums and the origins of a regression, each frame weighted by its relative precision.

    The sums are `name` `[1, G, P + F, P + F]`, `name_counts` and `name_logs`. `variances` `[N, G]` are the
    values of the head `variance`.
    """
    values, origin, drive, used, gain, covariance = readout
    size, groups, origins = values.shape[2], values.shape[1], {}
    if drive.shape[1]:
        drive, drive_origin = centred_drive(drive)
        origins[name] = torch.cat([origin, drive_origin.expand(groups, -1)], 1)
        if origin.any():
            values = values - (origin if gain is None else origin * gain[..., None])
    relative = variances / variance.table().flatten()
    weights = used / relative
    moments = values.new_zeros(groups, size + drive.shape[1], size + drive.shape[1])
    weighted = values * weights[..., None]
    moments[:, :size, :size] = torch.einsum("ngp,ngq->gpq", weighted, values)
    if covariance is not None:
        moments[:, :size, :size] += torch.einsum("ng,ngpq->gpq", weights, covariance)
    if gain is not None:
        weighted, weights = weighted * gain[..., None], weights * gain.square()
    moments[:, :size, size:] = torch.einsum("ngp,nf->gpf", weighted, drive)
    moments[:, size:, :size] = moments[:, :size, size:].mT
    for group in range(groups):
        repeated = group > 0 and torch.equal(weights[:, group], weights[:, group - 1])
        gram = moments[group - 1, size:, size:] if repeated else drive.T @ (drive * weights[:, group, None])
        moments[group, size:, size:] = gram
    sums = {
        name: moments[None],
        f"{name}_counts": used.expand_as(relative).sum(0, keepdim=True).double(),
        f"{name}_logs": (used * relative.log()).sum(0, keepdim=True),
    }
    return sums, origins
