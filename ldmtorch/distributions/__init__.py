"""Gaussians over whole sequences, with banded structure."""

from ldmtorch.distributions._autoregressive import Autoregressive
from ldmtorch.distributions._base import SequenceDistribution
from ldmtorch.distributions._delta_chain import DeltaChain
from ldmtorch.distributions._linear_dynamical import LinearDynamical
from ldmtorch.distributions._trajectory import Trajectory

__all__ = [
    "Autoregressive",
    "DeltaChain",
    "LinearDynamical",
    "SequenceDistribution",
    "Trajectory",
]
