"""Distances between natural and generated speech."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ldmtorch.speech._metrics.estoi import estoi
from ldmtorch.speech._metrics.pesq import Pesq, pesq_scores
from ldmtorch.speech._signal.audio import as_wave
from ldmtorch.speech._signal.features import Features, VocoderSettings, check_features

_SINGH_DB = 10 / math.log(10)
_MERLIN_DB = _SINGH_DB * math.sqrt(2)
# The search is exhaustive up to 8 times this many frames: 16 s.
_WARP_RADIUS = 400


def warp(reference: np.ndarray, generated: np.ndarray) -> np.ndarray:
    """[L, 2] pairs of frames that bring two sequences of mel-cepstra closest, leaving out c0."""
    import torch

    from ldmtorch.ops import dtw

    x, y = (torch.tensor(np.ascontiguousarray(mcep[None, :, 1:])) for mcep in (reference, generated))
    return dtw(x, y, radius=_WARP_RADIUS).path[0].numpy()


def _total_distance(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.linalg.norm(first.astype(np.float64) - second, axis=1).sum())


def checked_mceps(reference: ArrayLike, generated: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Two finite float64 sequences `[T, M]` with one `M`, of any lengths."""
    first, second = np.asarray(reference, np.float64), np.asarray(generated, np.float64)
    for name, mcep in (("reference", first), ("generated", second)):
        if mcep.ndim != 2 or not len(mcep) or mcep.shape[1] < 2 or mcep.shape[1] != first.shape[1]:
            raise ValueError(
                f"{name} must have shape [T, M], with frames and one M >= 2, got {list(mcep.shape)}"
            )
        if not np.isfinite(mcep).all():
            raise ValueError(f"{name} must be finite, got NaN or infinity")
    return first, second


def mel_cepstral_distortion(
    reference: ArrayLike, generated: ArrayLike, *, formula: Literal["merlin", "singh", "dtw"] = "merlin"
) -> float:
    """The mean distance in dB between mel-cepstra [T, M], from c1 up.

    Args:
        formula: `merlin` is 10 sqrt(2) / ln 10 times the Euclidean distance of each frame. `singh` omits
            the sqrt(2). `dtw` is Shannon's: Merlin's distance summed along the best warping path and divided
            by the reference's frames; it alone takes sequences of different lengths.

    >>> round(mel_cepstral_distortion([[0.0, 0.0]], [[5.0, 1.0]]), 4)
    6.1419
    """
    if formula not in ("merlin", "singh", "dtw"):
        raise ValueError(f"formula must be 'merlin', 'singh' or 'dtw', got {formula!r}")
    first, second = checked_mceps(reference, generated)
    frames = len(first)
    if formula == "dtw":
        path = warp(first, second)
        first, second = first[path[:, 0]], second[path[:, 1]]
    elif len(second) != frames:
        raise ValueError(f"generated must have the reference's {frames} frames, got {len(second)}; use 'dtw'")
    return (
        (_SINGH_DB if formula == "singh" else _MERLIN_DB)
        * _total_distance(first[:, 1:], second[:, 1:])
        / frames
    )


@dataclass(frozen=True, kw_only=True)
class UtteranceScores:
    """The sums from which `pool_scores` computes the metrics of one utterance or of many.

    Args:
        frames: reference frames scored.
        pairs: pairs of frames compared; more than `frames` only if `warped`.
        cepstral_distance, bap_distance: Euclidean distances, summed over the pairs.
        voicing_errors: pairs of which exactly one frame is voiced.
        voiced_pairs: pairs of which both are.
        f0_sums: over those, in Hz, with r the reference and g the generated: r, g, r*r, g*g, r*g, (r-g)^2.
        pesq, pesq_raw: None if unscored, and `pesq_problem` then says why.
        estoi: None unless the two keep in step, for 0.4 s of speech or more.
    """

    frames: int
    pairs: int
    warped: bool
    cepstral_distance: float
    bap_distance: float
    voicing_errors: int
    voiced_pairs: int
    f0_sums: tuple[float, ...]
    pesq: float | None
    pesq_raw: float | None
    pesq_problem: str | None
    estoi: float | None = None

    @property
    def mcd(self) -> float:
        """This utterance's mel-cepstral distortion in dB."""
        return _MERLIN_DB * self.cepstral_distance / self.frames

    def to_dict(self) -> dict[str, Any]:
        """The sums as JSON values."""
        return asdict(self) | {"f0_sums": list(self.f0_sums)}

    @classmethod
    def from_dict(cls, values: Mapping[str, Any]) -> "UtteranceScores":
        """The inverse of `to_dict`."""
        try:
            return cls(**{**values, "f0_sums": tuple(values["f0_sums"])})
        except (KeyError, TypeError):
            raise ValueError(f"values must be an utterance's scores, got {values!r:.80}") from None


def compare_frames(
    reference: Features, generated: Features, path: np.ndarray, warped: bool, pesq: Pesq
) -> UtteranceScores:
    """The sums over the pairs of frames `path` [L, 2]."""
    first, second = reference[path[:, 0]], generated[path[:, 1]]
    both = first.voiced & second.voiced
    # The bound only keeps the sums of a diverged model finite.
    r, g = (np.exp(each.log_f0[both].astype(np.float64).clip(max=20)) for each in (first, second))
    return UtteranceScores(
        frames=len(np.unique(path[:, 0])),
        pairs=len(path),
        warped=warped,
        cepstral_distance=_total_distance(first.mcep[:, 1:], second.mcep[:, 1:]),
        bap_distance=_total_distance(first.bap, second.bap),
        voicing_errors=int((first.voiced != second.voiced).sum()),
        voiced_pairs=int(both.sum()),
        f0_sums=tuple(float(terms.sum()) for terms in (r, g, r * r, g * g, r * g, (r - g) ** 2)),
        pesq=pesq.wide_band,
        pesq_raw=pesq.raw,
        pesq_problem=pesq.problem,
    )


def score(
    reference: Features,
    generated: Features,
    reference_wave: ArrayLike | None,
    generated_wave: ArrayLike | None,
    settings: VocoderSettings,
    frames: slice = slice(None),
) -> UtteranceScores:
    """Compare generated speech with a recording: frame by frame, or by DTW if their lengths differ.

    Args:
        reference_wave, generated_wave: the whole waveforms, for PESQ and ESTOI; None leaves them out.
        frames: the reference frames to score, usually `labels.speech_frames`.

    >>> natural = Features(np.zeros((4, 60)), np.full(4, 5.0), np.ones(4, bool), np.zeros((4, 1)))
    >>> scores = pool_scores([score(natural, natural, None, None, VocoderSettings())])
    >>> scores["mcd"], scores["vuv_error"], scores["pesq"]
    (0.0, 0.0, None)
    """
    check_features(reference, settings, "reference")
    check_features(generated, settings, "generated")
    chosen = np.arange(len(reference))[frames]
    if not len(chosen) or not len(generated):
        raise ValueError(
            f"reference[frames] and generated need frames, got {len(chosen)} and {len(generated)}"
        )
    path = warp(reference.mcep, generated.mcep) if len(reference) != len(generated) else None
    pesq, intelligibility = Pesq(problem="no waveform was given"), None
    if reference_wave is not None and generated_wave is not None:
        waves = as_wave(reference_wave, "reference_wave"), as_wave(generated_wave, "generated_wave")
        pesq = pesq_scores(*waves, settings.sample_rate, path)
        intelligibility = estoi(*waves, settings.sample_rate) if path is None else None
    pairs = np.column_stack([chosen, chosen]) if path is None else path[np.isin(path[:, 0], chosen)]
    return replace(compare_frames(reference, generated, pairs, path is not None, pesq), estoi=intelligibility)


def pool_scores(scores: Iterable[UtteranceScores]) -> dict[str, float | None]:
    """The metrics of a set of utterances. PESQ and ESTOI are means over utterances; the rest pool frames.

    Returns `mcd`, `mcd_singh` and `bap` in dB, `f0_rmse` in Hz, `f0_correlation`, `vuv_error` in percent,
    `pesq` (wide-band MOS-LQO), `pesq_raw` (P.862) and `estoi`. What cannot be scored is None.
    """
    scores = list(scores)

    def total(name: str) -> float:
        return sum(getattr(each, name) for each in scores)

    def ratio(numerator: float, denominator: float) -> float | None:
        return numerator / denominator if denominator else None

    def mean(name: str) -> float | None:
        values = [value for each in scores if (value := getattr(each, name)) is not None]
        return ratio(sum(values), len(values))

    n = total("voiced_pairs")
    r, g, rr, gg, rg, squared_error = (sum(each.f0_sums[index] for each in scores) for index in range(6))
    spreads = n * rr - r * r, n * gg - g * g
    varies = spreads[0] > 1e-10 * n * rr and spreads[1] > 1e-10 * n * gg
    return {
        "mcd": ratio(_MERLIN_DB * total("cepstral_distance"), total("frames")),
        "pesq": mean("pesq"),
        "estoi": mean("estoi"),
        "f0_rmse": math.sqrt(squared_error / n) if n else None,
        "f0_correlation": max(-1.0, min((n * rg - r * g) / math.sqrt(math.prod(spreads)), 1.0))
        if varies
        else None,
        "vuv_error": ratio(100 * total("voicing_errors"), total("pairs")),
        "bap": ratio(total("bap_distance"), total("pairs")),
        "pesq_raw": mean("pesq_raw"),
        "mcd_singh": ratio(_SINGH_DB * total("cepstral_distance"), total("frames")),
    }
