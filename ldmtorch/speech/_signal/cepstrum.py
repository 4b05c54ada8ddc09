"""Mel-cepstra. Both directions are linear in the log spectrum, so each is one cached matrix.

With the all-pass warping w -> v(w), log |H(w)| = sum_m c[m] cos(m v(w)).
"""

from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike

from ldmtorch.speech._signal.features import VocoderSettings


def _warp(frequency: np.ndarray, alpha: float) -> np.ndarray:
    return frequency + 2 * np.arctan2(alpha * np.sin(frequency), 1 - alpha * np.cos(frequency))


@lru_cache(maxsize=8)
def _analysis_matrix(fft_size: int, num_mcep: int, alpha: float) -> np.ndarray:
    """[M, bins]: from log power to the cepstrum, then to the cosine series on the warped axis."""
    half = fft_size // 2
    # Column n of `warping` expands cos(n w) in cos(m v): the series of ((z + alpha) / (1 + alpha z))^n.
    all_pass = np.concatenate([[alpha], (1 - alpha**2) * (-alpha) ** np.arange(num_mcep - 1)])
    warping = np.zeros((num_mcep, half + 1))
    warping[0, 0] = 1
    for n in range(half):
        warping[:, n + 1] = np.convolve(warping[:, n], all_pass)[:num_mcep]
    # The inverse transform of a symmetric spectrum is a cosine transform, with half weight at both ends.
    weight = np.ones(half + 1)
    weight[[0, -1]] = 0.5
    return np.fft.irfft(warping, axis=1)[:, : half + 1] * weight


@lru_cache(maxsize=8)
def _synthesis_matrix(fft_size: int, num_mcep: int, alpha: float) -> np.ndarray:
    """[M, bins]: from mel-cepstra to log power."""
    warped = _warp(np.linspace(0, np.pi, fft_size // 2 + 1), alpha)
    return 2 * np.cos(np.arange(num_mcep)[:, None] * warped)


def _as_mcep(mcep: ArrayLike, settings: VocoderSettings) -> np.ndarray:
    array = np.asarray(mcep, dtype=np.float64)
    if array.ndim != 2 or array.shape[1] != settings.num_mcep:
        raise ValueError(f"mcep must have shape [T, {settings.num_mcep}], got {list(array.shape)}")
    return array


def mel_cepstrum(power: np.ndarray, settings: VocoderSettings) -> np.ndarray:
    """[T, M] mel-cepstra of power spectra [T, bins]."""
    matrix = _analysis_matrix(settings.fft_size, settings.num_mcep, settings.alpha)
    # Not BLAS: this runs once per core, and BLAS's own threads would spin against the others.
    return np.einsum("tk,mk->tm", np.log(power), matrix)


def spectral_envelope(mcep: ArrayLike, settings: VocoderSettings) -> np.ndarray:
    """The power spectra [T, fft_size / 2 + 1] of mel-cepstra [T, M], from 0 Hz to half the sample rate."""
    matrix = _synthesis_matrix(settings.fft_size, settings.num_mcep, settings.alpha)
    # The bounds are far outside speech; they keep a diverged model's output finite.
    return np.exp((_as_mcep(mcep, settings) @ matrix).clip(-100, 100))


def postfilter(mcep: ArrayLike, settings: VocoderSettings, strength: float = 1.4) -> np.ndarray:
    """Merlin's post-filter: sharpen the formants of mel-cepstra [T, M], and keep each frame's energy.

    Coefficients from c2 up are multiplied by `strength`; 1 changes nothing.

    >>> mcep = np.full((3, 60), 0.01)
    >>> postfilter(mcep, VocoderSettings())[0, 1:4].round(3)
    array([0.01 , 0.014, 0.014])
    """
    if not 0 <= strength < np.inf:
        raise ValueError(f"strength must be finite and not negative, got {strength}")
    plain = _as_mcep(mcep, settings)
    sharp = plain.copy()
    sharp[:, 2:] *= strength
    return with_energy_of(plain, sharp, settings)


def with_energy_of(model: ArrayLike, mcep: np.ndarray, settings: VocoderSettings) -> np.ndarray:
    """`mcep` [T, M], with c0 set so that each frame has the energy of that frame of `model`."""
    before, after = (np.trapezoid(spectral_envelope(each, settings), axis=1) for each in (model, mcep))
    return np.column_stack([mcep[:, 0] + np.log(before / after) / 2, mcep[:, 1:]])
