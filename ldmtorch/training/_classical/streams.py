"""How one stream of a classical system is modelled and clustered."""

from dataclasses import dataclass, field
from typing import Any, Literal

import torch

from ldmtorch.nn import LAYERS
from ldmtorch.training._classical.parts import Tying


@dataclass
class StreamConfig:
    """The layer that models a stream of features, and the trees that tie its states.

    Args:
        layer: `ARHMM`, `CriticallyDampedLDM`, `LDM` or `TrajectoryHMM`, which is the standard HMM unless
            trajectory training follows.
        options: keywords of the layer's `from_states`. An override replaces all of them.
        multi_space: model voiced frames only; for the pitch, with a `TrajectoryHMM`. Otherwise log F0 is
            interpolated.
        criterion: the likelihood that splits the trees. By default "hmm" for a `TrajectoryHMM`, else
            "autoregressive". "ldm" fits the layer itself to both sides of the most promising questions.
        criterion_order: the depth of the autoregressive criterion; by default the layer's order.
        shortlist: how many of a node's best questions, by the autoregressive criterion, "ldm" tries.
        mdl_factor: scales the gain in likelihood that a split must bring. Smaller gives more leaves.
        min_occupancy: the fewest frames in a leaf.
        min_contexts: the fewest recorded phones in a leaf.
        per_phone: grow a tree for each phone and sub-phone, rather than one for each sub-phone.
    """

    layer: Literal["TrajectoryHMM", "ARHMM", "CriticallyDampedLDM", "LDM"] = "ARHMM"
    options: dict[str, Any] = field(default_factory=dict)
    multi_space: bool = False
    criterion: Literal["hmm", "autoregressive", "ldm"] | None = None
    criterion_order: int | None = None
    shortlist: int = 3
    mdl_factor: float = 1.0
    min_occupancy: float = 10.0
    min_contexts: int = 1
    per_phone: bool = False

    def __post_init__(self) -> None:
        least = {"mdl_factor": 0, "min_occupancy": 0, "min_contexts": 1, "shortlist": 1, "criterion_order": 0}
        for name, bound in least.items():
            if (value := getattr(self, name)) is not None and not value >= bound:
                raise ValueError(f"{name} must be at least {bound}, got {value}")
        if self.criterion == "ldm" and not self._sample_layer().scores_segments:
            raise ValueError(f"criterion 'ldm' needs an LDM with the option restart, got {self.layer}")

    def _sample_layer(self) -> Any:
        """A tiny layer with these options, which can be asked what it is able to do."""
        if not hasattr(LAYERS.get(self.layer), "from_states"):
            raise ValueError(f"layer must be one that EM can train, such as ARHMM, got {self.layer!r}")
        try:
            with torch.random.fork_rng(devices=[]):
                return LAYERS[self.layer].from_states(1, 2, **self.options)  # type: ignore[attr-defined]
        except TypeError as error:
            raise ValueError(f"the options of {self.layer}: {error}") from None

    def _config(self, features: int, tying: Tying) -> dict[str, Any]:
        return {
            "layer": self.layer,
            "features": features,
            "options": self.options,
            "multi_space": self.multi_space,
            "tying": tying.to_dict(),
        }
