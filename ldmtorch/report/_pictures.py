"""Pictures of one utterance: spectrograms, trajectory bands, running spectra and latent paths."""

import io
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.image import imsave
from numpy.lib.stride_tricks import sliding_window_view

from ldmtorch._files import write_bytes
from ldmtorch.report._canvas import COLOURS, picture
from ldmtorch.report._view import Latents, View
from ldmtorch.speech import VocoderSettings, spectral_envelope

SIGMAS = 1.5
TOP_HERTZ, RANGE_DECIBELS = 8000, 70
_ROWS, _MAX_COLUMNS = 200, 1000
_CARD_COEFFICIENTS, _CARD_SECONDS = (1, 6), 1.0
_SPECTRUM_STEP = 2  # frames between the lines of a running spectrum
_SECONDS_PER_DECIBEL = 0.0008


def spectrogram(wave: np.ndarray, rate: int) -> np.ndarray:
    """Decibels `[rows, columns]` from 0 to `TOP_HERTZ`, on a scale that does not depend on `rate`."""
    window = np.hanning(round(0.02 * rate))
    frames = sliding_window_view(np.pad(wave, len(window) // 2 + 1), len(window))
    frames = frames[:: max(rate // 200, len(frames) // _MAX_COLUMNS)]
    spectra = np.fft.rfft(frames * window / window.sum(), round(rate * _ROWS / TOP_HERTZ))[:, :_ROWS]
    return 20 * np.log10(np.abs(spectra.T) + 1e-9)


def write_spectrogram(path: Path, decibels: np.ndarray, peak: float) -> None:
    """Write one pixel for each value, with no axes."""
    buffer = io.BytesIO()
    imsave(
        buffer, decibels, vmin=peak - RANGE_DECIBELS, vmax=peak, cmap="magma", origin="lower", format="png"
    )
    write_bytes(path, buffer.getvalue())


def mark_phones(axes: Axes, view: View, frames: slice, *, names: bool, size: float = 8) -> None:
    """Limit the time axis to `frames`, and draw the phone boundaries, with `names` above."""
    start, end = view.times[frames][0], view.times[frames][-1] + VocoderSettings.frame_period
    edges = np.cumsum([0, *view.labels.phone_frames]) * VocoderSettings.frame_period
    edges = edges.clip(start, end)
    across = axes.get_xaxis_transform()
    axes.vlines(
        edges[(start < edges) & (edges < end)], 0, 1, transform=across, color="#c8c8c8", lw=0.6, zorder=0
    )
    axes.set_xlim(start, end)
    for phone, left, right in zip(view.labels.phones, edges[:-1], edges[1:], strict=True):
        if names and right > left:
            axes.text(
                (left + right) / 2, 1.02, phone, transform=across, ha="center", va="baseline", size=size
            )


def draw_band(axes: Axes, view: View, coefficient: int, frames: slice, colour: str = COLOURS[0]) -> None:
    """The natural trajectory of one coefficient over the mean and its band."""
    natural, mean, stddev = (part[frames, coefficient] for part in (view.natural, view.mean, view.stddev))
    times, reach = view.times[frames], SIGMAS * stddev
    axes.fill_between(times, mean - reach, mean + reach, color=colour, alpha=0.22, lw=0, label=f"± {SIGMAS}σ")  # noqa: RUF001
    axes.plot(times, mean, color=colour, label="mean")
    axes.plot(times, natural, color="black", lw=0.9, label="natural")
    axes.set_ylabel(f"c{coefficient}")


def write_band_card(path: Path, view: View, colour: str) -> None:
    """A small picture of two bands. The recording alone sets its axes, so that systems can be compared."""
    frames = view.excerpt(_CARD_SECONDS)
    coefficients = [each for each in _CARD_COEFFICIENTS if each < view.settings.num_mcep]
    with picture(path, 4.6, 3.1, vector=True) as figure:
        figure.set_layout_engine("none")
        margins = {"left": 0.14, "right": 0.97, "bottom": 0.15, "top": 0.93, "hspace": 0.1}
        panels = figure.subplots(len(coefficients), sharex=True, squeeze=False, gridspec_kw=margins)[:, 0]
        for axes, coefficient in zip(panels, coefficients, strict=True):
            draw_band(axes, view, coefficient, frames, colour)
            mark_phones(axes, view, frames, names=axes is panels[0], size=7)
            natural = view.natural[frames, coefficient]
            if margin := 0.3 * np.ptp(natural):
                axes.set_ylim(natural.min() - margin, natural.max() + margin)
        panels[-1].set_xlabel("time (s)")


def draw_running_spectra(
    panels: Sequence[Axes], view: View, mceps: Sequence[np.ndarray], frames: slice
) -> None:
    """In each panel the envelope every few frames: a curve that stands at its time and bulges right."""
    hertz = np.linspace(0, view.settings.sample_rate / 2, view.settings.fft_size // 2 + 1)
    shown, times = hertz <= TOP_HERTZ, view.times[frames][::_SPECTRUM_STEP]
    for axes, mcep in zip(panels, mceps, strict=True):
        decibels = 10 * np.log10(spectral_envelope(mcep[frames][::_SPECTRUM_STEP], view.settings)[:, shown])
        # With its level left in, a loud frame would be drawn over the next phone.
        curves = times[:, None] + _SECONDS_PER_DECIBEL * (decibels - decibels.mean(1, keepdims=True))
        axes.plot(curves.T, hertz[shown] / 1000, color="black", lw=0.45)
        axes.set_ylim(0, hertz[shown][-1] / 1000)


def draw_latent(axes: Axes, view: View, latents: Latents, channel: int, frames: slice) -> None:
    """One channel's targets, its mean path, and its path given the recording."""
    target, mean, smoothed = (part[frames, channel] for part in latents)
    axes.plot(view.times[frames], target, drawstyle="steps-post", color=COLOURS[1], lw=1, label="target")
    axes.plot(view.times[frames], mean, color=COLOURS[0], label="mean path")
    axes.plot(view.times[frames], smoothed, color="black", lw=0.9, label="path given the recording")
    # A slow channel's target can lie far beyond anywhere that it goes.
    paths = np.concatenate([mean, smoothed])
    if np.isfinite(reach := 0.5 * np.ptp(paths)) and reach:
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, paths.min() - reach), min(high, paths.max() + reach))
    axes.set_ylabel(f"x{channel}")
