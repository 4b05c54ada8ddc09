"""Acoustic features, and the settings that give them their meaning."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

FRAMES_PER_SECOND = 200
MIN_RATE, MAX_RATE = 16_000, 96_000
PRESETS = ("merlin", "papers")

# The warping that is customary for the mel scale at each sample rate.
_MEL_ALPHA = {16_000: 0.42, 22_050: 0.45, 32_000: 0.50, 44_100: 0.54, 48_000: 0.55, 96_000: 0.63}


@dataclass(frozen=True)
class Stream:
    """One kind of feature: WORLD's, or a user's own. Corpora and models hold every stream at 5 ms.

    Args:
        width: values in a frame.
        frame_period: seconds between the frames of its files.
        transposed: its files are `[width, frames]`, as librosa's spectrograms are.

    >>> Stream(1, 0.01).restore(np.arange(6.0)[:, None]).tolist()
    [[0.0], [2.0], [4.0]]
    """

    width: int
    frame_period: float = 1 / FRAMES_PER_SECOND
    transposed: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.width, int) or self.width < 1:
            raise ValueError(f"width must be a positive whole number, got {self.width}")
        if not 0 < self.frame_period < math.inf:
            raise ValueError(f"frame_period must be positive, got {self.frame_period}")

    def restore(self, frames: ArrayLike) -> np.ndarray:
        """Frames `[T, width]` at 5 ms, as float32 at the rate and in the layout of this stream's files."""
        frames, step = np.asarray(frames), self.frame_period * FRAMES_PER_SECOND
        if frames.ndim != 2 or frames.shape[1] != self.width or not len(frames):
            raise ValueError(f"frames must have shape [T, {self.width}], got {list(frames.shape)}")
        rows = frames_at(frames, step * np.arange(max(1, round(len(frames) / step))))
        return np.ascontiguousarray(rows.T if self.transposed else rows)

    def to_dict(self) -> dict[str, Any]:
        """The constructor's arguments, as JSON values."""
        return asdict(self)


def frames_at(frames: np.ndarray, places: np.ndarray, reach: float = 1.0) -> np.ndarray:
    """float32 `[N, D]`: `frames` at fractional `places` `[N]`, under a triangle of half-width `reach`.

    A reach of 1 is linear interpolation, and a longer one keeps a slower rate from aliasing. A value is NaN
    where the nearest frame's is; other NaNs are left out of the average.
    """
    places = places.round(6).clip(0, len(frames) - 1)
    known = ~np.isnan(frames)
    values, below = np.where(known, frames, 0), places.astype(np.intp)
    total, weights = np.zeros((2, len(places), frames.shape[1]))
    for offset in range(1 - math.ceil(reach), 1 + math.ceil(reach)):
        rows = (below + offset).clip(0, len(frames) - 1)
        weight = (1 - np.abs(below + offset - places) / reach).clip(min=0)[:, None] * known[rows]
        total += weight * values[rows]
        weights += weight
    nearest = known[np.rint(places).astype(np.intp)]
    return np.divide(total, weights, out=np.full_like(total, np.nan), where=nearest).astype(np.float32)


@dataclass(frozen=True, kw_only=True)
class VocoderSettings:
    """How audio becomes features and back. Frames are 5 ms apart.

    Args:
        sample_rate: in Hz, from 16,000 to 96,000.
        num_mcep: mel-cepstral coefficients, c0 included.
        alpha: the frequency warping of the mel-cepstrum.
        f0_floor, f0_ceil: where to search for F0, in Hz.

    >>> settings = VocoderSettings.preset("merlin", 16000)
    >>> settings.num_mcep, settings.alpha, settings.num_bap, settings.num_features
    (60, 0.58, 1, 63)
    """

    sample_rate: int = 16_000
    num_mcep: int = 60
    alpha: float = 0.58
    f0_floor: float = 71.0
    f0_ceil: float = 800.0

    frame_period: ClassVar[float] = 1 / FRAMES_PER_SECOND
    """Seconds between frames."""

    def __post_init__(self) -> None:
        if not isinstance(self.sample_rate, int) or not MIN_RATE <= self.sample_rate <= MAX_RATE:
            raise ValueError(
                f"sample_rate must be a whole number from {MIN_RATE} to {MAX_RATE} Hz, got {self.sample_rate}"
            )
        if not isinstance(self.num_mcep, int) or not 2 <= self.num_mcep <= 256:
            raise ValueError(f"num_mcep must be a whole number from 2 to 256, got {self.num_mcep}")
        if not abs(self.alpha) < 1:
            raise ValueError(f"alpha must lie between -1 and 1, got {self.alpha}")
        if not 30 <= self.f0_floor < self.f0_ceil <= 2000:
            raise ValueError(
                f"f0_floor and f0_ceil must rise within 30 to 2000 Hz, got {self.f0_floor} and {self.f0_ceil}"
            )

    @classmethod
    def preset(cls, name: str = "merlin", sample_rate: int = 16_000) -> "VocoderSettings":
        """`merlin`: 60 coefficients on the Bark scale. `papers`: 40 on the mel scale."""
        if name == "merlin":
            bark = 0.8517 * math.sqrt(math.atan(0.06583 * abs(sample_rate) / 1000)) - 0.1916
            return cls(sample_rate=sample_rate, num_mcep=60, alpha=round(bark, 2))
        if name == "papers":
            mel = float(np.interp(sample_rate, list(_MEL_ALPHA), list(_MEL_ALPHA.values())))
            return cls(sample_rate=sample_rate, num_mcep=40, alpha=round(mel, 2))
        raise ValueError(f"preset must be one of {', '.join(PRESETS)}, got {name!r}")

    @property
    def num_bap(self) -> int:
        """Aperiodicity bands: WORLD has one every 3 kHz."""
        return int(min(15_000, self.sample_rate / 2 - 3000) // 3000)

    @property
    def num_features(self) -> int:
        """Columns of `Features.to_matrix`."""
        return self.num_mcep + self.num_bap + 2

    @property
    def streams(self) -> dict[str, Stream]:
        """WORLD's continuous features, in the order of their columns."""
        return {"mcep": Stream(self.num_mcep), "log_f0": Stream(1), "bap": Stream(self.num_bap)}

    @property
    def fft_size(self) -> int:
        """WORLD's transform length, which holds three periods of the lowest F0."""
        return 2 ** (1 + int(math.log2(3 * self.sample_rate / min(self.f0_floor, 71.0) + 1)))

    def num_samples(self, frames: int) -> int:
        """The samples that so many frames last."""
        return frames * self.sample_rate // FRAMES_PER_SECOND

    def to_dict(self) -> dict[str, Any]:
        """The settings as JSON values."""
        return asdict(self)

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "VocoderSettings":
        """The inverse of `to_dict`."""
        try:
            return cls(**values)
        except TypeError:
            raise ValueError(f"values must be vocoder settings, got {values!r}") from None


@dataclass(frozen=True, eq=False)
class Features:
    """The acoustic features of T frames. `features[a:b]` selects frames.

    Args:
        mcep: [T, M] mel-cepstra, of samples in the 16-bit range.
        log_f0: [T] the logarithm of F0 in Hz, interpolated through unvoiced frames.
        voiced: [T] bool.
        bap: [T, A] band aperiodicity in dB.
    """

    mcep: np.ndarray
    log_f0: np.ndarray
    voiced: np.ndarray
    bap: np.ndarray

    def __post_init__(self) -> None:
        for name, ndim in (("mcep", 2), ("log_f0", 1), ("voiced", 1), ("bap", 2)):
            array = np.asarray(getattr(self, name))
            object.__setattr__(self, name, array)
            if array.ndim != ndim or len(array) != len(self.mcep):
                shape = "[T]" if ndim == 1 else "[T, columns]"
                raise ValueError(f"{name} must have shape {shape}, with mcep's T, got {list(array.shape)}")
        if self.voiced.dtype != bool:
            raise ValueError(f"voiced must be bool, got {self.voiced.dtype}")

    def __len__(self) -> int:
        return len(self.mcep)

    def __getitem__(self, frames: slice | np.ndarray) -> "Features":
        return Features(self.mcep[frames], self.log_f0[frames], self.voiced[frames], self.bap[frames])

    @property
    def f0(self) -> np.ndarray:
        """[T] F0 in Hz, and 0 in unvoiced frames."""
        return np.exp(self.log_f0, where=self.voiced, out=np.zeros(len(self)), dtype=np.float64)

    @property
    def streams(self) -> dict[str, np.ndarray]:
        """The continuous features by name, each [T, width]."""
        return {"mcep": self.mcep, "log_f0": self.log_f0[:, None], "bap": self.bap}

    def to_matrix(self) -> np.ndarray:
        """float32 [T, M + 1 + A + 1]: mcep, log_f0, bap, voiced."""
        return np.concatenate([*self.streams.values(), self.voiced[:, None]], axis=1, dtype=np.float32)

    @classmethod
    def from_matrix(cls, matrix: ArrayLike, settings: VocoderSettings) -> "Features":
        """The inverse of `to_matrix`. A frame is voiced where the last column exceeds 0.5."""
        matrix, split = np.asarray(matrix), settings.num_mcep
        if matrix.ndim != 2 or matrix.shape[1] != settings.num_features:
            raise ValueError(f"matrix must have shape [T, {settings.num_features}], got {list(matrix.shape)}")
        return cls(matrix[:, :split], matrix[:, split], matrix[:, -1] > 0.5, matrix[:, split + 1 : -1])


def concatenate(parts: Iterable[Features]) -> Features:
    """Join runs of frames."""
    streams = zip(*((part.mcep, part.log_f0, part.voiced, part.bap) for part in parts), strict=True)
    return Features(*(np.concatenate(stream) for stream in streams))


def check_features(features: Features, settings: VocoderSettings, name: str = "features") -> None:
    """Refuse features that are not finite, or that were made with other settings."""
    for stream, width in (("mcep", settings.num_mcep), ("bap", settings.num_bap)):
        shape = getattr(features, stream).shape
        if shape[1] != width:
            raise ValueError(f"{name}.{stream} must have shape [T, {width}], got {list(shape)}")
    for stream in ("mcep", "log_f0", "bap"):
        if not np.isfinite(getattr(features, stream)).all():
            raise ValueError(f"{name}.{stream} must be finite, got NaN or infinity")


def interpolate_log_f0(log_f0: np.ndarray, voiced: np.ndarray, settings: VocoderSettings) -> np.ndarray:
    """Join voiced frames with straight lines. With none, take the middle of the F0 range."""
    if not voiced.any():
        return np.full(len(voiced), math.log(settings.f0_floor * settings.f0_ceil) / 2)
    return np.interp(np.arange(len(voiced)), np.flatnonzero(voiced), log_f0[voiced])
