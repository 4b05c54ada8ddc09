"""`ldmtorch plot`: what a trained voice expects of one recorded utterance."""

from collections.abc import Callable, Sequence
from numbers import Integral
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ldmtorch._files import StrPath
from ldmtorch.errors import InputError
from ldmtorch.report._canvas import picture
from ldmtorch.report._pictures import draw_band, draw_latent, draw_running_spectra, mark_phones
from ldmtorch.report._scores import open_runs
from ldmtorch.report._view import View

_WIDTH = 10
# A stream that is wider than this is drawn as an image, over a few of its channels.
_MOST_CHANNELS, _CHANNELS_UNDER_IMAGE = 8, 3
_TRAJECTORY_SECONDS, _SPECTRA_SECONDS = 2.0, 0.7


def plot(
    run: StrPath,
    out: StrPath,
    *,
    utterance: str | None = None,
    coefficients: Sequence[int] = (0, 1, 6),
    corpus: StrPath | None = None,
    seed: int = 0,
) -> list[Path]:
    """Draw a voice's distribution over the start of a recording, and return the paths of the pictures.

    `NAME-trajectories.png` has the natural mel-cepstra over the mean and a band of 1.5 standard deviations,
    and `NAME-spectra.png` the running spectra of natural, mean and sampled speech (Shannon, Zen and Byrne,
    2011). An LDM also gets `NAME-latents.png`, with its targets and latent paths. Each stream of
    your own gets `NAME-stream-STREAM.png`.

    Args:
        run: the run's folder.
        out: the folder to write to.
        utterance: its name in the corpus; by default the first that was held out.
        coefficients: the mel-cepstral coefficients to draw. They also choose the latent channels, unless the
            LDM has fewer channels than coefficients: then the first are drawn.
        corpus: where the run's corpus is now, if it has moved.
        seed: of the sample.
    """
    (opened,) = open_runs([run], "run")
    voice, data = opened.voice(), opened.corpus(corpus)
    names = [name for split in ("test", "validation", "train") for name in data.splits[split]]
    if utterance is not None and utterance not in names:
        raise InputError(f"{data.root}: has no utterance {utterance!r}; its names are like {names[0]!r}")
    size, chosen = voice.settings.num_mcep, list(dict.fromkeys(coefficients))
    if not chosen or not all(isinstance(index, Integral) and 0 <= index < size for index in chosen):
        raise InputError(f"coefficients must be whole numbers from 0 to {size - 1}, got {chosen}")
    if Path(out).exists() and not Path(out).is_dir():
        raise InputError(f"{out}: not a folder")
    recorded = data[utterance or names[0]]
    title, paths = f"{opened.name}: {recorded.name}", []

    def path(kind: str) -> Path:
        paths.append(Path(out) / f"{recorded.name}-{kind}.png")
        return paths[-1]

    if voice.model.has_audio:
        _plot_spectrum(View(voice, recorded), title, chosen, seed, path)
    for stream in voice.model.own_streams:
        _plot_stream(View(voice, recorded, stream), title, stream, path(f"stream-{stream}"))
    return paths


def _plot_spectrum(view: View, title: str, chosen: list[int], seed: int, path: Callable[[str], Path]) -> None:
    frames = view.excerpt(_TRAJECTORY_SECONDS)
    with picture(path("trajectories"), _WIDTH, 1 + 1.8 * len(chosen)) as figure:
        for axes, coefficient in zip(_panels(figure, title, view, frames, len(chosen)), chosen, strict=True):
            draw_band(axes, view, coefficient, frames)
        _legend(figure)
    with picture(path("spectra"), _WIDTH, 8.5) as figure:
        panels = _panels(figure, title, view, view.excerpt(_SPECTRA_SECONDS), 3)
        mceps = {"natural": view.natural, "mean": view.mean, "sample": view.sample(seed)}
        draw_running_spectra(panels, view, list(mceps.values()), view.excerpt(_SPECTRA_SECONDS))
        for axes, kind in zip(panels, mceps, strict=True):
            axes.set_ylabel(f"{kind}\nfrequency (kHz)")
    if latents := view.latents():
        width = latents.mean.shape[1]
        channels = chosen if width >= view.settings.num_mcep else list(range(min(width, len(chosen))))
        with picture(path("latents"), _WIDTH, 1 + 1.8 * len(channels)) as figure:
            for axes, channel in zip(
                _panels(figure, title, view, frames, len(channels)), channels, strict=True
            ):
                draw_latent(axes, view, latents, channel, frames)
            _legend(figure)


def _plot_stream(view: View, title: str, stream: str, path: Path) -> None:
    """Each channel over its band; or, of a wide stream, natural and mean as images, and a few bands."""
    frames, width = view.excerpt(_TRAJECTORY_SECONDS), view.natural.shape[1]
    images, channels = {}, list(range(width))
    if width > _MOST_CHANNELS:
        images = {"natural": view.natural[frames], "mean": view.mean[frames]}
        channels = [
            (2 * index + 1) * width // (2 * _CHANNELS_UNDER_IMAGE) for index in range(_CHANNELS_UNDER_IMAGE)
        ]
    count = len(images) + len(channels)
    with picture(path, _WIDTH, 1 + 1.8 * count) as figure:
        panels = _panels(figure, title, view, frames, count)
        if images:
            low, high = np.nanquantile(list(images.values()), [0.001, 0.999])
            extent = (*panels[0].get_xlim(), -0.5, width - 0.5)
            for axes, (kind, values) in zip(panels, images.items(), strict=False):
                image = axes.imshow(
                    values.T, "magma", vmin=low, vmax=high, origin="lower", aspect="auto", extent=extent
                )
                axes.set_ylabel(f"{kind}\n{stream} channel")
            figure.colorbar(image, ax=panels[: len(images)], pad=0.01)
        for axes, channel in zip(panels[len(images) :], channels, strict=True):
            draw_band(axes, view, channel, frames)
            axes.set_ylabel(f"{stream} {channel}")
        _legend(figure, panels[-1])


def _panels(figure: Figure, title: str, view: View, frames: slice, count: int) -> list[Axes]:
    """A column of axes on one time axis, with the phones marked."""
    panels = list(figure.subplots(count, sharex=True, squeeze=False)[:, 0])
    for axes in panels:
        mark_phones(axes, view, frames, names=axes is panels[0])
    panels[0].set_title(title, pad=18)
    panels[-1].set_xlabel("time (s)")
    return panels


def _legend(figure: Figure, axes: Axes | None = None) -> None:
    figure.legend(*(axes or figure.axes[0]).get_legend_handles_labels(), loc="outside lower center", ncols=3)
