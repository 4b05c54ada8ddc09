"""A table and a plot of how well each run is understood in noise, beside the recordings and the vocoder."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from ldmtorch._files import StrPath
from ldmtorch._tables import Cell, Code, Table, write_tables
from ldmtorch.errors import InputError
from ldmtorch.report._canvas import colour, picture
from ldmtorch.report._listening import spoken
from ldmtorch.report._scores import open_runs
from ldmtorch.report._systems import distinct_names
from ldmtorch.speech import InNoise, vocode

_QUIET = 100.0  # dB
_MEASURES = {"estoi": ("ESTOI", ".3f"), "wer": ("word errors (%)", ".1f")}
Rows = list[dict[str, Any]]


def compare_in_noise(
    runs: Sequence[StrPath],
    out: StrPath,
    *,
    noise: StrPath = "speech-shaped",
    snr: Sequence[float] = (1, -4, -9),
    text: StrPath | Mapping[str, str] | None = None,
    recognizer: str | Callable[[np.ndarray], str] | None = None,
    pack: bool = False,
    utterances: int | None = None,
    speaker: str | None = None,
) -> dict[str, Rows]:
    """Score the recordings, the vocoder, and each run plain and enhanced, in quiet and in one masker.

    Writes the table as `out/noise.md`, `.csv` and `.tex`, and the plot as `out/noise.png` and `.pdf`. The
    runs speak the first one's test utterances, with their natural durations.

    Args:
        runs: run folders on one corpus.
        out: the folder to write to.
        noise, snr, text, recognizer, pack: as in `speech.InNoise`.
        utterances: score only the first so many.
        speaker: score only this speaker or style. Speech-shaped noise is still that of all of them.

    Returns:
        The rows of `speech.InNoise` by system. The first, at 100 dB, is the one in quiet.
    """
    opened = open_runs(runs, "runs")
    labels, corpora = distinct_names(opened), [run.corpus() for run in opened]
    corpus, rate = corpora[0], corpora[0].settings.sample_rate
    part = corpus if speaker is None else corpus.for_speaker(speaker)
    if not (names := part.splits["test"][:utterances]):
        raise InputError(f"{corpus.root}: has no test utterances; prepare it with --test N")
    InputError.raise_any(
        f"{run.root}: was not tested on the same utterances, at the same rate, as {opened[0].root}"
        for run, own in zip(opened, corpora, strict=True)
        if own.settings.sample_rate != rate or not set(names) <= set(own.splits["test"])
    )
    recorded = {name: corpus.audio(name) for name in names}
    if text is not None and corpus.speakers:
        text = corpus.transcripts(text, "test")
    listener: dict[str, Any] = {"text": text, "pack": pack} | (
        {"recognizer": recognizer} if recognizer else {}
    )
    if text is not None and corpus.language is not None:
        listener["language"] = corpus.language.code
    others = {name: corpus.audio(name) for name in corpus.splits["test"] if name not in part}
    in_noise = InNoise(
        dict(sorted((recorded | others).items())) if others else recorded,
        rate,
        noise,
        [_QUIET, *sorted(snr, reverse=True)],
        **listener,
    )
    styles: dict[str, dict[str, Any]] = {
        "recording": {"color": "black"},
        "vocoder": {"color": "#888888"},
    }

    def systems() -> Iterator[tuple[str, dict[str, np.ndarray]]]:
        yield "recording", recorded
        yield "vocoder", {name: vocode(corpus[name].features, corpus.settings) for name in names}
        for index, (label, run, own) in enumerate(zip(labels, opened, corpora, strict=True)):
            voice, label = run.voice(), f"{label} (run)" if label in styles else label
            for title, enhance in ((label, False), (f"{label} --enhance", True)):
                styles[title] = {"color": colour(index), "linestyle": "--" if enhance else "-"}
                yield Code(title), {name: spoken(voice, own[name], enhance=enhance) for name in names}

    progress = tqdm(systems(), "Scoring in noise", 2 + 2 * len(opened), unit="system", delay=1)
    results = {title: in_noise(waves, rate) for title, waves in progress}
    _write(results, styles, Path(out) / "noise")
    return results


def _write(results: Mapping[str, Rows], styles: Mapping[str, dict[str, Any]], stem: Path) -> None:
    conditions = results["recording"]
    keys = [key for key in _MEASURES if key in conditions[0]]
    ticks = ["quiet", *(f"{row['snr']:g} dB" for row in conditions[1:])]
    table = Table(["speech", *(f"{_MEASURES[key][0]}, {tick}" for key in keys for tick in ticks)])
    for title, rows in results.items():
        table.rows.append([title, *(Cell(row[key], _MEASURES[key][1]) for key in keys for row in rows)])
    write_tables(stem, [table])
    with picture(stem.with_suffix(".png"), 2.8 + 3.6 * len(keys), 3.5, vector=True) as figure:
        for axes, key in zip(figure.subplots(1, len(keys), squeeze=False)[0], keys, strict=True):
            lines = [
                axes.plot(
                    ticks, np.array([row[key] for row in rows], float), marker="o", ms=3.5, **styles[title]
                )[0]
                for title, rows in results.items()
            ]
            axes.set(
                xlabel=f"SNR in {conditions[0]['noise']} noise", ylabel=_MEASURES[key][0], ylim=(0, None)
            )
            axes.grid()
        figure.legend(lines, list(results), loc="outside right upper")
