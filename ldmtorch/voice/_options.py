"""The options of speaking, for every kind of voice. `Speaker.generate` says what each one does."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Real
from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from ldmtorch._files import StrPath
from ldmtorch.errors import InputError
from ldmtorch.voice._edits import pitch_points

Method = Literal["mean", "sample", "gv", "em"]

_RANGES = {
    "rate": (0.1, 10, ""),
    "pitch_shift": (-24, 24, " semitones"),
    "volume": (0, 10, " (1 changes nothing)"),
    "pause": (0, 60, " seconds"),
}
_SENTENCE_PAUSE, _PARAGRAPH_PAUSE = 0.4, 0.8  # seconds, at the voice's own rate


@dataclass(frozen=True, kw_only=True)
class Options:
    """Options that have been checked, alone and against each other."""

    method: Method = "mean"
    rate: float = 1.0
    noise_scale: float = 1.0
    postfilter: bool = False
    rho: float | None = None
    seed: int = 0
    enhance: bool = False
    pitch: StrPath | ArrayLike | None = None
    vary_intonation: bool = False
    retake: Sequence[tuple[float, float, int]] = ()
    pitch_shift: float = 0.0
    volume: float = 1.0
    pause: float | None = None
    speaker: str | None = None

    def __post_init__(self) -> None:
        for name, (least, most, unit) in _RANGES.items():
            value = getattr(self, name)
            if (name, value) != ("pause", None) and not (
                isinstance(value, Real) and least <= float(value) <= most
            ):
                raise InputError(f"{name} must be from {least} to {most}{unit}, got {value!r:.30}")
        if self.method not in get_args(Method):
            raise InputError(f"method must be one of {', '.join(get_args(Method))}, got {self.method!r}")
        if not 0 <= self.noise_scale < math.inf:
            raise InputError(f"noise_scale must be 0 or more, got {self.noise_scale}")
        if self.rho is not None and (self.method == "em" or not 0 <= self.rho <= 1):
            raise InputError(f"rho must be from 0 to 1, and does not go with method 'em'; got {self.rho}")
        if self.postfilter and self.enhance:
            raise InputError("enhance already includes the post-filter; give one of enhance and postfilter")
        if self.enhance and self.method in ("sample", "gv"):
            raise InputError(
                f"enhance restores the variance that the mean lacks; method {self.method!r} has it already"
            )

    @classmethod
    def names(cls) -> set[str]:
        """What the constructor takes."""
        return {field.name for field in fields(cls)}

    def given(self, *names: str) -> list[str]:
        """Those of the named options that are not at their defaults."""
        return [name for name in names if not np.array_equal(getattr(self, name), getattr(Options, name))]

    @cached_property
    def points(self) -> np.ndarray | None:
        """`[N, 2]`: the seconds and Hz in `pitch`."""
        return None if self.pitch is None else pitch_points(self.pitch)

    @property
    def log_f0_shift(self) -> float:
        """What `pitch_shift` adds to log F0."""
        return float(self.pitch_shift) * math.log(2) / 12

    @property
    def pauses(self) -> tuple[float, float]:
        """The seconds between sentences, and between paragraphs."""
        if self.pause is not None:
            return float(self.pause), float(self.pause)
        return _SENTENCE_PAUSE / self.rate, _PARAGRAPH_PAUSE / self.rate
