"""The Kalman operators for models whose channels are coupled, by a loading matrix or a full transition.

They share their first ten arguments. All float tensors have the widest dtype and their whole shapes, perhaps
as expanded views.
"""

from typing import Any

from torch import Tensor

from ldmtorch.ops._kalman_scan import ScanFilter


def plain_log_likelihood(*inputs: Tensor) -> Tensor:
    return ScanFilter(*inputs).log_likelihood()


def plain_moments(*inputs: Any) -> list[Tensor]:
    model = ScanFilter(*inputs[:-1])
    log_likelihood, mean, covariance = model.moments(inputs[-1])
    lags = (-1, model.size)
    mean = mean[:, :, 0].unflatten(2, lags).transpose(2, 3)
    covariance = covariance[:, :, 0].unflatten(3, lags).unflatten(2, lags).permute(0, 1, 3, 2, 5, 4)
    lagged = covariance if model.is_full else covariance.diagonal(dim1=2, dim2=4).movedim(-1, 2)
    return [log_likelihood, mean, lagged, covariance[:, :, :, 0, :, 0]]


joint_log_likelihood = plain_log_likelihood
joint_moments = plain_moments
