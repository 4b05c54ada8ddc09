"""Trajectory training: gradient steps on the likelihood of whole trajectories, from a standard HMM."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ldmtorch.training._classical.accumulator import all_reduce

STEPS_IN_A_BATCH = 4
# Adam's first rate for each kind of parameter.
_RATES = {"means": 0.004, "variances": 0.04}


def scale_variances(layer: Any, power: int) -> None:
    """The standard HMM's variances are too small by about the number of windows. -1 undoes the correction."""
    variances = layer.values()["variances"]
    layer.assign(variances=variances * variances.shape[-2] ** power)
    layer.variance_boost = 1.0


class TrajectorySteps:
    """One epoch's steps on a `TrajectoryHMM`. Adam starts afresh, so that a checkpoint need not hold it."""

    def __init__(self, layer: Any) -> None:
        self._adam = torch.optim.Adam([{"params": getattr(layer, name).parameters()} for name in _RATES])

    def step(self, likelihood: Tensor | None, remaining: float) -> None:
        """Raise the sum of every process's `likelihood`, at the fraction `remaining` of the first rates."""
        parameters = [parameter for group in self._adam.param_groups for parameter in group["params"]]
        gradients: Sequence[Tensor] = [torch.zeros_like(parameter) for parameter in parameters]
        if likelihood is not None:
            gradients = [gradient.contiguous() for gradient in torch.autograd.grad(-likelihood, parameters)]
        all_reduce(*gradients)
        for group, rate in zip(self._adam.param_groups, _RATES.values(), strict=True):
            group["lr"] = rate * remaining
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient
        self._adam.step()
        self._adam.zero_grad()
