"""The closed-form part of an M-step under a network.

A head of means is linear in the features, so weighted least squares gives it. Of a head of variances, the
factor that all frames share has a closed form, and the rest sets the weights.
"""

import torch
from torch import Tensor

from ldmtorch.nn._em.least_squares import MIN_OCCUPANCY, fit_variance
from ldmtorch.nn._layer.head import Head


def regressors(head: Head | None, features: Tensor) -> Tensor:
    """What a head is linear in, `[N, F + 1]` or `[N, 1]` when tied; `[N, 0]` for no head."""
    ones = features.new_ones(len(features), int(head is not None))
    return ones if head is None or head.tied else torch.cat([features, ones], 1)


def readout_moments(
    name: str,
    values: Tensor,
    drive: Tensor,
    used: Tensor,
    variance: tuple[Head, Tensor],
    *,
    gain: Tensor | None = None,
    covariance: Tensor | None = None,
) -> dict[str, Tensor]:
    """Moments `[1, G, P + F, P + F]` of `values` and `gain * drive`, weighted by relative precision.

    Args:
        name: the key of the result; `name_counts` and `name_logs` go with it.
        values: `[N, G, P]`, the output and any regressors that differ between channels.
        drive: `[N, F]`, from `regressors`.
        used: bool `[N, G]` or `[N, 1]`.
        variance: the head of variances, and its values `[N, G]`.
        gain: `[N, G]`.
        covariance: of uncertain `values`, `[N, G, P, P]`.
    """
    head, variances = variance
    relative = variances / head.table().flatten()
    weights = used / relative
    size, groups = values.shape[2], values.shape[1]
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
    return {
        name: moments[None],
        f"{name}_counts": used.expand_as(relative).sum(0, keepdim=True).double(),
        f"{name}_logs": (used * relative.log()).sum(0, keepdim=True),
    }


def fit_noise(head: Head, squares: Tensor, moments: dict[str, Tensor], name: str, floor: Tensor) -> None:
    """Fit a head of variances to the regression `name`. Under a network their geometric mean is floored."""
    counts = moments[f"{name}_counts"]
    if f"{name}_logs" in moments:
        floor = floor * (-moments[f"{name}_logs"] / counts.clamp(min=MIN_OCCUPANCY)).exp()
    fit_variance(head, squares.flatten(1), counts, floor)
