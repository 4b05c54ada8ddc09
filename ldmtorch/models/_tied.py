"""The parts of a clustered model: layers and duration Gaussians whose states are the leaves of trees."""

import math
from collections.abc import Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

from ldmtorch.models._tying import Tying
from ldmtorch.nn import LAYERS

# In frames squared. Without it a sub-phone that always took one frame could never take two.
DURATION_VARIANCE_FLOOR = 1.0


class TiedStream(nn.Module):
    """A layer over some columns of the features, with the trees that choose its states.

    A `multi_space` stream exists on voiced frames only.
    """

    layer: Any

    def __init__(self, layer: nn.Module, tying: Tying, multi_space: bool = False) -> None:
        super().__init__()
        if multi_space and getattr(layer, "delta_windows", None) is None:
            raise ValueError(f"multi_space needs the layer TrajectoryHMM, got {type(layer).__name__}")
        self.layer, self.tying, self.multi_space = layer, tying, multi_space

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        """The inverse of `config`."""
        layers: dict[str, Any] = {name: kind for name, kind in LAYERS.items() if hasattr(kind, "from_states")}
        if config["layer"] not in layers:
            raise ValueError(f"layer must be one of {', '.join(layers)}, got {config['layer']!r}")
        tying = Tying.from_dict(config["tying"])
        layer = layers[config["layer"]].from_states(tying.num_leaves, config["features"], **config["options"])
        return cls(layer, tying, config["multi_space"])

    def config(self) -> dict[str, Any]:
        """JSON values that describe the stream, all but its parameters."""
        return {
            "layer": type(self.layer).__name__,
            "features": self.layer.out_features,
            "options": dict(self.layer.options),
            "multi_space": self.multi_space,
            "tying": self.tying.to_dict(),
        }

    @property
    def framewise(self) -> bool:
        """Whether a frame's density depends on no state but its own, as forward-backward requires."""
        return bool(self.layer.framewise)

    @property
    def restarts(self) -> bool:
        """Whether the layer starts afresh in each sub-phone."""
        return bool(self.layer.restart)

    def retie(self, tying: Tying, parents: Tensor) -> None:
        """Take new trees. Each leaf starts as a copy of the old state in `parents`."""
        self.layer, self.tying = self.layer.select_states(parents), tying


class TiedDurations(nn.Module):
    """For each leaf of one tree, a Gaussian over the frames in each of a phone's `S` sub-phones."""

    mean: Tensor
    variance: Tensor
    variance_floor = DURATION_VARIANCE_FLOOR

    def __init__(self, tying: Tying, num_states: int) -> None:
        super().__init__()
        self.tying = tying
        self.register_buffer("mean", torch.full((tying.num_leaves, num_states), 16.0 / num_states))
        self.register_buffer("variance", self.mean**2)

    def retie(self, tying: Tying, parents: Tensor) -> None:
        """Take a new tree. Each leaf starts as a copy of the old one in `parents`."""
        self.tying, self.mean, self.variance = tying, self.mean[parents], self.variance[parents]

    def log_probabilities(self, leaves: Tensor, longest: int) -> Tensor:
        """Log P(0 to `longest` frames), `[..., S, longest + 1]`, normalised over the positive integers."""
        used, index = leaves.unique(return_inverse=True)
        mean, deviation = self.mean[used].double(), self.variance[used].double().sqrt()
        reach = max(longest, math.ceil((mean + 8 * deviation).max()), 1)
        table = -0.5 * ((torch.arange(reach + 1) - mean[..., None]) / deviation[..., None]).square()
        # Clamping spares the exponential its slow path for results that underflow.
        normaliser = table[..., 1:].clamp(min=-80).exp().sum(-1, keepdim=True).log()
        return (table[..., : longest + 1] - normaliser)[index]

    def m_step(self, moments: Tensor) -> None:
        """Update from the sums of 1, d and d squared, `[leaves, S, 3]`; unseen leaves stay as they are."""
        count, total, squares = moments.unbind(-1)
        seen = count > 0
        mean = total / count
        self.mean[seen] = mean[seen].to(self.mean)
        variance = (squares / count - mean**2).clamp(min=DURATION_VARIANCE_FLOOR)
        self.variance[seen] = variance[seen].to(self.variance)
