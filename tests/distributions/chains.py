"""Small models of each kind, with their dense Gaussians."""

import math
from typing import NamedTuple

import torch

from ldmtorch import ops
from ldmtorch.distributions import Autoregressive, Trajectory, Transformed
from tests.ops import oracle
from tests.ops.oracle import B, T, normal, positive

MIXING = torch.tensor([[1.0, 0.5, -0.3], [0.2, 1.5, 0.4], [-0.6, 0.1, 0.8]], dtype=torch.float64)


class Model(NamedTuple):
    kind: str
    features: int = 3
    order: int = 2
    windows: tuple = ops.DEFAULT_WINDOWS

    def __str__(self):
        return f"{self.kind}-{self.features}-{len(self.windows) if self.kind == 'trajectory' else self.order}"

    def parameters(self, batch=B, frames=T):
        size = (batch, frames, self.features)
        if self.kind == "trajectory":
            shape = (batch, frames, len(self.windows), self.features)
            return {"means": normal(*shape), "variances": positive(*shape)}
        if self.kind != "full":
            return {"a": normal(*size, self.order, scale=0.5), "c": normal(*size), "q": positive(*size)}
        root = normal(*size, self.features + 2)
        return {
            "a": normal(*size, self.features, self.order, scale=0.3),
            "c": normal(*size),
            "q": root @ root.mT,
        }

    def build(self, lengths=None, state=None, **given):
        if self.kind == "trajectory":
            return Trajectory(given["means"], given["variances"], self.windows, lengths)
        build = Autoregressive.full if self.kind == "full" else Autoregressive
        dist = build(given["a"], given["c"], given["q"], lengths, state=state)
        if self.kind in ("mixed", "centred"):
            return Transformed(dist, MIXING, keep_mean=self.kind == "centred")
        return dist

    def dense(self, **given):
        """The mean and covariance of one unpadded sequence, flattened."""
        if self.kind == "trajectory":
            means, variances = given["means"], given["variances"]
            rows = oracle.window_matrices(self.windows, len(means)).transpose(0, 1).flatten(0, 1)
            rows = torch.kron(rows.contiguous(), torch.eye(self.features, dtype=torch.float64))
            weighted = rows.T / variances.flatten()
            covariance = torch.linalg.inv(weighted @ rows)
            return covariance @ weighted @ means.flatten(), covariance
        noise = 0.5 * (given["q"] + given["q"].mT) if self.kind == "full" else given["q"]
        mean, covariance = oracle.state_prior(given["a"], given["c"], noise)
        start = self.order * self.features
        mean, covariance = mean[start:], covariance[start:, start:]
        if self.kind in ("mixed", "centred"):
            inverse = torch.block_diag(*[MIXING.inverse()] * len(given["c"]))
            return mean if self.kind == "centred" else inverse @ mean, inverse @ covariance @ inverse.T
        return mean, covariance

    def mask(self, batch=B, frames=T):
        """A random mask `[B, T, D]`, of whole frames where the model needs that."""
        columns = 1 if self.kind in ("mixed", "centred") else self.features
        return (torch.rand(batch, frames, columns) < 0.5).expand(-1, -1, self.features).clone()


def conditional(mean, covariance, y, seen):
    """The log likelihood of `y[seen]`, and the mean and covariance of `y` given it."""
    return oracle.posterior((mean, covariance, mean, covariance, covariance), y, seen)


def entropy(covariance):
    return 0.5 * torch.logdet(2 * math.pi * math.e * covariance)
