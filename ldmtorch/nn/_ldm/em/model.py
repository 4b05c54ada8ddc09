"""All that the E-step and the M-step know of an LDM layer."""

from typing import NamedTuple

from ldmtorch.nn._layer.head import Head


class LatentModel(NamedTuple):
    """The heads of an LDM, and how they enter its equations.

    Attributes:
        heads: all of them, by name.
        dynamics: the head of the coefficients, or of the double poles.
        level: the head of the bias, or of the target.
        settles: whether `level` is where the state settles, rather than a plain bias.
        order: `K`, the number of lags.
        full: whether the transition couples the channels.
        num_states: None under a network.
        variance_floor: the layer's option.
    """

    heads: dict[str, Head]
    dynamics: Head
    level: Head
    settles: bool
    order: int
    full: bool
    num_states: int | None
    variance_floor: float

    @property
    def channels(self) -> int:
        return self.level.shape[0]

    @property
    def features(self) -> int:
        return self.heads["noise_variance"].shape[0]

    @property
    def level_heads(self) -> list[Head]:
        """The slope, if there is one, and the level."""
        return [self.heads["slope"], self.level] if "slope" in self.heads else [self.level]

    @property
    def has_loading(self) -> bool:
        return "loading" in self.heads

    @property
    def has_initial(self) -> bool:
        return "initial_mean" in self.heads

    @property
    def has_velocity(self) -> bool:
        return "initial_velocity" in self.heads
