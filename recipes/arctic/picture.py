"""Draw the README's picture from a trained run: gaps filled, an end forecast, and F0 pinned and redrawn."""

import argparse
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ldmtorch import Voice
from ldmtorch.models import Script
from ldmtorch.speech import Utterance
from ldmtorch.training import Run

BLUE, ORANGE = "#0072b2", "#d55e00"
COEFFICIENT = 1
HIDDEN = [(0.14, 0.21), (0.39, 0.49), (0.75, 1.0)]  # as fractions of the speech
PINS = [(0.2, 1.3), (0.72, 0.82)]  # a fraction of the voiced frames, and a multiple of the median F0
DRAWS = 3


@torch.no_grad()
def draw_gaps(axes: Axes, voice: Voice, utterance: Utterance) -> None:
    model, size, speech = voice.model, voice.settings.num_mcep, utterance.labels.speech_frames
    centre, spread = model.feature_mean[:size], model.feature_std[:size]
    y = (torch.tensor(utterance.features.mcep)[None] - centre) / spread
    times = np.arange(y.shape[1]) * voice.settings.frame_period
    place = (np.arange(y.shape[1]) - speech.start) / (speech.stop - speech.start)
    hidden = np.any([(start <= place) & (place < end) for start, end in HIDDEN], axis=0) | (place >= 1)

    spectrum = model.predict(Script.of(utterance), model.natural_durations(utterance)).streams[0]
    given = spectrum.condition(y, torch.from_numpy(~hidden)[None])

    def curve(values: torch.Tensor) -> np.ndarray:
        return (values * spread + centre)[0, :, COEFFICIENT].numpy()

    def only(frames: np.ndarray, values: torch.Tensor) -> np.ndarray:
        return np.where(frames, curve(values), np.nan)

    joined = np.convolve(hidden, np.ones(3), "same") > 0
    low, high = (only(joined, given.mean + side * 1.645 * given.stddev) for side in (-1, 1))
    axes.plot(times, only(~hidden, y), color="black", linewidth=1.2, label="observed")
    axes.plot(times, only(joined, y), ":", color="black", linewidth=1.2, label="hidden")
    axes.plot(times, only(joined, given.mean), color=BLUE, linewidth=1.8, label="mean, given the rest")
    axes.fill_between(times, low, high, color=BLUE, alpha=0.2, linewidth=0, label="90% interval")
    axes.set_ylabel(f"mel-cepstrum {COEFFICIENT}")
    axes.set_title("Fill gaps, and forecast", loc="left")
    axes.set_xlim(times[speech][[0, -1]])


def draw_pitch(axes: Axes, voice: Voice, utterance: Utterance) -> None:
    plain = voice.generate(utterance.labels)
    times = np.arange(len(plain.f0)) * voice.settings.frame_period
    voiced = plain.f0 > 0
    pins = [
        (float(times[voiced][int(place * voiced.sum())]), float(factor * np.median(plain.f0[voiced])))
        for place, factor in PINS
    ]

    def contour(**edits: object) -> np.ndarray:
        return np.where(voiced, voice.generate(utterance.labels, **edits).f0, np.nan)

    axes.plot(times, contour(), color="black", linewidth=1.2, label="the voice's own")
    axes.plot(times, contour(pitch=pins), color=BLUE, linewidth=1.8, label="mean, given the pins")
    for seed in range(DRAWS):
        take = contour(pitch=pins, vary_intonation=True, seed=seed)
        axes.plot(times, take, color=BLUE, alpha=0.35, linewidth=0.8, label=None if seed else "draws")
    axes.plot(*zip(*pins, strict=True), "o", color=ORANGE, label="pins")
    axes.set(xlabel="seconds", ylabel="F0 (Hz)")
    axes.set_title("Pin the pitch, and draw other readings", loc="left")


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="a finished run; its first test utterance is drawn")
    parser.add_argument("--out", type=Path, default=Path("conditioning.png"))
    args = parser.parse_args(argv)
    run = Run(args.run)
    voice, corpus = run.voice(), run.corpus()
    utterance = corpus[corpus.splits["test"][0]]
    torch.manual_seed(0)
    figure = Figure(figsize=(10, 4.8), layout="constrained")
    for axes, draw in zip(figure.subplots(2, sharex=True), (draw_gaps, draw_pitch), strict=True):
        draw(axes, voice, utterance)
        axes.legend(loc="lower right", bbox_to_anchor=(1, 0.98), ncols=4, frameon=False, fontsize="small")
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(args.out, dpi=110)


if __name__ == "__main__":
    main()
