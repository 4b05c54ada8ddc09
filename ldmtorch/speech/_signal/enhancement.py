"""Undoing the over-smoothing of generated mel-cepstra, one frame at a time and with fixed parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ldmtorch.speech._signal.cepstrum import with_energy_of
from ldmtorch.speech._signal.features import Features, VocoderSettings

# The post-filter's factor on c2 and up. Merlin's 1.4 is meant for frames that were not stretched first.
_SHARPENING = 1.3
# A coefficient that a model hardly moves holds little but its errors, which a large gain would bring out.
_MAX_GAIN = 2.0


@dataclass(frozen=True, eq=False)
class Enhancement:
    """What `enhance=True` does to a voice's frames: `scale * mcep + shift`, at each frame's former energy.

    Args:
        scale, shift: `[M]`, one for each mel-cepstral coefficient.

    >>> frames = Features(np.full((3, 60), 0.01), np.zeros(3), np.ones(3, bool), np.zeros((3, 1)))
    >>> Enhancement(np.full(60, 2.0), np.zeros(60)).apply(frames, VocoderSettings()).mcep[0, 1:3].round(2)
    array([0.02, 0.02])
    """

    scale: np.ndarray
    shift: np.ndarray

    def __post_init__(self) -> None:
        for name in ("scale", "shift"):
            values = np.asarray(getattr(self, name), np.float64)
            object.__setattr__(self, name, values)
            if values.ndim != 1 or len(values) != len(self.scale) or not np.isfinite(values).all():
                raise ValueError(f"{name} must be finite, with the shape [M] of scale, got {values!r:.60}")

    @classmethod
    def fit(cls, generated: Sequence[np.ndarray], natural_variance: ArrayLike) -> "Enhancement":
        """Stretch each coefficient about its average until it varies as in nature, then sharpen the formants.

        Args:
            generated: the mel-cepstra `[T, M]` of some generated utterances, without their edge silence.
            natural_variance: `[M]`, of natural mel-cepstra within an utterance.
        """
        natural = np.asarray(natural_variance, np.float64)
        gain, centre = np.ones_like(natural), np.zeros_like(natural)
        if usable := [mcep for mcep in generated if len(mcep) > 1 and np.isfinite(mcep).all()]:
            centre = np.mean([mcep.mean(0, dtype=np.float64) for mcep in usable], axis=0)
            variance = np.mean([mcep.var(0, dtype=np.float64) for mcep in usable], axis=0)
            gain = np.sqrt(natural / variance.clip(min=1e-30)).clip(1, _MAX_GAIN)
        sharpening = np.where(np.arange(len(natural)) < 2, 1.0, _SHARPENING)
        return cls(sharpening * gain, sharpening * (1 - gain) * centre)

    def apply(self, features: Features, settings: VocoderSettings) -> Features:
        """The enhanced frames. Each depends on itself alone, so chunks give what the whole gives."""
        if features.mcep.shape[1] != len(self.scale):
            shape = list(features.mcep.shape)
            raise ValueError(f"features.mcep must have shape [T, {len(self.scale)}], got {shape}")
        enhanced = with_energy_of(features.mcep, self.scale * features.mcep + self.shift, settings)
        return replace(features, mcep=enhanced.astype(np.result_type(features.mcep, np.float32)))

    def to_dict(self) -> dict[str, Any]:
        """The parameters as JSON values."""
        return {"scale": self.scale.tolist(), "shift": self.shift.tolist()}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "Enhancement":
        """The inverse of `to_dict`."""
        try:
            return cls(**values)
        except TypeError:
            raise ValueError(f"values must hold a scale and a shift, got {values!r:.60}") from None
