"""Gaussians over whole sequences, with banded structure."""

from ldmtorch.distributions import _divergence  # noqa: F401  It registers with kl_divergence.
from ldmtorch.distributions._autoregressive import Autoregressive
from ldmtorch.distributions._base import Conditioned, SequenceDistribution
from ldmtorch.distributions._delta_chain import DeltaChain
from ldmtorch.distributions._linear_dynamical import LinearDynamical
from ldmtorch.distributions._state import SequenceState
from ldmtorch.distributions._summarized import Summarized
from ldmtorch.distributions._switching.distribution import Switching
from ldmtorch.distributions._trajectory import Trajectory
from ldmtorch.distributions._transformed import Transformed

__all__ = [
    "Autoregressive",
    "Conditioned",
    "DeltaChain",
    "LinearDynamical",
    "SequenceDistribution",
    "SequenceState",
    "Summarized",
    "Switching",
    "Trajectory",
    "Transformed",
]
