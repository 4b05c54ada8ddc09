"""Hide gaps in natural speech, fill them in several ways, and write the errors to `table.md`."""

import argparse
import sys
from collections import defaultdict
from collections.abc import Iterator
from itertools import product
from pathlib import Path
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from ldmtorch._tables import Table, write_tables
from ldmtorch.errors import InputError
from ldmtorch.models import Script
from ldmtorch.training import Run

GAPS_MS = (25, 50, 100, 200, 400)
FRAME_MS = 5
BETWEEN = 60  # frames left between gaps
PLACINGS = 2  # of the gaps, in each utterance
# What the faded baseline may choose from, for each gap length: the fade's time in frames, and its height.
FADES = list(product((1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48), (0.5, 0.6, 0.7, 0.8, 0.9, 1.0)))
Z90 = NormalDist().inv_cdf(0.95)
HYBRID, ONE_CHANNEL = "`hybrid_ldm`, conditioned", "`hybrid_ldm`, without the slow channel"
LINEAR, FADED, MLPG = (
    "linear interpolation",
    "`control_plain` + faded residuals",
    "`control_mlpg`, conditioned",
)


class Track(NamedTuple):
    """Mel-cepstra or log F0 `[T, D]`, the frames `[T]` that a method may read, and those it is scored on."""

    kind: str
    values: np.ndarray
    known: np.ndarray
    scored: np.ndarray

    def errors(self, filled: np.ndarray) -> np.ndarray:
        """For each scored frame, the MCD in dB or the squared error in Hz."""
        true, filled = self.values[self.scored], filled[self.scored]
        if self.kind == "f0":
            return (np.exp(true) - np.exp(filled))[:, 0] ** 2
        return 10 / np.log(10) * np.sqrt(2 * ((true - filled)[:, 1:] ** 2).sum(1))


def tracks(utterance, gap_ms: int) -> list[Track]:
    """Both tracks of an utterance, under each placing of evenly spaced gaps."""
    features, labels, length = utterance.features, utterance.labels, gap_ms // FRAME_MS
    frames, period, speech = np.arange(len(features)), length + BETWEEN, labels.speech_frames
    spoken = np.repeat(~labels.is_silence, labels.phone_frames)
    found = []
    for placing in range(PLACINGS):
        hidden = np.zeros(len(frames), bool)
        for start in range(speech.start + 10 + placing * period // PLACINGS, speech.stop - length, period):
            hidden[start : start + length] = True
        found.append(Track("mcep", features.mcep, ~hidden, hidden & spoken))
        # Unvoiced frames hold a line between their voiced neighbours, which would give hidden values away.
        voiced = features.voiced & spoken
        if (voiced & ~hidden).any():
            found.append(Track("f0", features.log_f0[:, None], voiced & ~hidden, voiced & hidden))
    return found


def bridge(values: np.ndarray, known: np.ndarray, fade: float) -> np.ndarray:
    """Interpolate between known frames while fading to zero over `fade` frames; a long fade is a line."""
    frames, places = np.arange(len(values)), np.flatnonzero(known)
    after = np.searchsorted(places, frames)
    left, right = places[(after - 1).clip(min=0)], places[after.clip(max=len(places) - 1)]
    from_left = np.where(after > 0, np.exp(-np.abs(frames - left) / fade), 0)[:, None]
    from_right = np.where(after < len(places), np.exp(-np.abs(right - frames) / fade), 0)[:, None]
    total = from_left * (1 - from_right**2) * values[left] + from_right * (1 - from_left**2) * values[right]
    return total / (1 - (from_left * from_right) ** 2)


class System:
    """A run's view of one utterance at a time, in the vocoder's units."""

    def __init__(self, path: Path) -> None:
        self.run = Run(path)
        self.voice = self.run.voice()

    def listen(self, utterance) -> None:
        model = self.voice.model
        self.prediction = model.predict(Script.of(utterance), model.natural_durations(utterance))
        mean = self.voice.mean_features(self.prediction)
        self.mean = {"mcep": mean.mcep, "f0": mean.log_f0[:, None]}

    def faded(self, track: Track, fade: float, height: float) -> np.ndarray:
        mean = self.mean[track.kind]
        return mean + height * bridge(track.values - mean, track.known, fade)

    def conditioned(self, track: Track, *, slow: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of each value, given the known frames."""
        model, size = self.voice.model, track.values.shape[1]
        first = 0 if track.kind == "mcep" else self.voice.settings.num_mcep
        centre, scale = (part[first : first + size] for part in (model.feature_mean, model.feature_std))
        stream = (
            self.voice.pitch_distribution(self.prediction) if slow else self.prediction.streams[first > 0]
        )
        # Log F0 is the first column of its stream. The others are independent of it.
        y = stream.mean.clone()
        y[0, :, :size] = (torch.as_tensor(track.values) - centre) / scale
        given = stream.condition(y, torch.from_numpy(track.known)[None])
        return (given.mean[0, :, :size] * scale + centre).numpy(), (given.stddev[0, :, :size] * scale).numpy()


def tune_fades(plain: System, corpus) -> dict[tuple[str, int], tuple[float, float]]:
    """The fade with the least error on the validation utterances, for each track and gap length."""
    totals = defaultdict(lambda: np.zeros(len(FADES)))
    for name in tqdm(corpus.splits["validation"], desc="Tuning the fades", unit="utterance"):
        plain.listen(utterance := corpus[name])
        for gap in GAPS_MS:
            for track in tracks(utterance, gap):
                mean = plain.mean[track.kind]
                bridges = {fade: bridge(track.values - mean, track.known, fade) for fade in dict(FADES)}
                totals[track.kind, gap] += [
                    track.errors(mean + height * bridges[fade]).sum() for fade, height in FADES
                ]
    return {key: FADES[total.argmin()] for key, total in totals.items()}


def measure(hybrid: System, plain: System, mlpg: System, split: str) -> dict:
    """By track, method and gap: `[utterances, 3]` sums of frames, errors and values inside the interval."""
    corpus = hybrid.run.corpus()
    for control in (plain, mlpg):
        control.run.corpus(corpus.root)  # refuses a run that trained on other data
    if not (names := corpus.splits[split]) or not corpus.splits["validation"]:
        raise InputError(f"{corpus.root}: needs validation and {split} utterances")
    fades, sums = tune_fades(plain, corpus), defaultdict(lambda: np.zeros((len(names), 3)))
    for row, name in enumerate(tqdm(names, desc="Filling", unit="utterance")):
        utterance = corpus[name]
        for system in (hybrid, plain, mlpg):
            system.listen(utterance)
        for gap in GAPS_MS:
            for track in tracks(utterance, gap):
                frames, known = np.arange(len(track.known)), np.flatnonzero(track.known)
                line = np.stack(
                    [np.interp(frames, known, column) for column in track.values[known].T], axis=1
                )
                fills = {
                    LINEAR: (line, None),
                    FADED: (plain.faded(track, *fades.get((track.kind, gap), FADES[0])), None),
                    MLPG: mlpg.conditioned(track),
                }
                if track.kind == "f0":
                    fills[ONE_CHANNEL] = hybrid.conditioned(track)
                fills[HYBRID] = hybrid.conditioned(track, slow=track.kind == "f0")
                for method, (mean, deviation) in fills.items():
                    inside = np.nan
                    if deviation is not None:
                        inside = (np.abs(track.values - mean) <= Z90 * deviation)[track.scored].mean(1).sum()
                    sums[track.kind, method, gap][row] += track.scored.sum(), track.errors(mean).sum(), inside
    return sums


def error(kind: str, sums: np.ndarray) -> np.ndarray:
    """The MCD or the RMSE of sums `[..., utterances, 3]`."""
    mean = sums[..., 1].sum(-1) / sums[..., 0].sum(-1)
    return np.sqrt(mean) if kind == "f0" else mean


def lead(sums: dict, kind: str, gap: int) -> str:
    """The hybrid's error minus the best other system's, with a 95% bootstrap interval over utterances."""
    own = sums[kind, HYBRID, gap]
    best = min((sums[kind, method, gap] for method in (LINEAR, FADED, MLPG)), key=lambda s: error(kind, s))
    drawn = np.random.default_rng(0).integers(len(own), size=(2000, len(own)))
    low, high = np.nanquantile(error(kind, own[drawn]) - error(kind, best[drawn]), [0.025, 0.975])
    return f"{error(kind, own) - error(kind, best):+.2f} ± {(high - low) / 2:.2f}"


def tables(sums: dict) -> Iterator[Table]:
    """A table for each track."""
    for kind, title in (("mcep", "MCD, dB"), ("f0", "F0 RMSE, Hz")):
        rows = []
        for method in dict.fromkeys(key[1] for key in sums if key[0] == kind):
            cells = []
            for each in (sums[kind, method, gap] for gap in GAPS_MS):
                frames, _, inside = each.sum(0)
                cells.append(
                    f"{error(kind, each):.2f}" + ("" if np.isnan(inside) else f" ({inside / frames:.1%})")
                )
            rows.append([method, *cells])
        rows.append(["hybrid - best other system", *(lead(sums, kind, gap) for gap in GAPS_MS)])
        yield Table([title, *(f"{gap} ms" for gap in GAPS_MS)], rows)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "runs", type=Path, help="a folder with hybrid_ldm, control_plain and control_mlpg runs"
    )
    parser.add_argument("--out", type=Path, default=Path("runs/gaps"))
    parser.add_argument("--split", choices=["test", "validation"], default="test")
    args = parser.parse_args(argv)
    systems = [System(args.runs / name) for name in ("hybrid_ldm", "control_plain", "control_mlpg")]
    with torch.no_grad(), np.errstate(invalid="ignore"):
        print(write_tables(args.out / "table", tables(measure(*systems, args.split))))


if __name__ == "__main__":
    try:
        main()
    except (InputError, OSError) as problem:
        sys.exit(str(problem))
