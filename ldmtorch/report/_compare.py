"""`ldmtorch compare`: a page that sets runs side by side."""

import shutil
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from ldmtorch._files import StrPath, write_json, write_text
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.models import Script
from ldmtorch.report import _page
from ldmtorch.report._canvas import colour
from ldmtorch.report._charts import draw_costs, draw_learning_curves, draw_modulation
from ldmtorch.report._entry import Entry
from ldmtorch.report._page import ASSETS, Card
from ldmtorch.report._pictures import (
    RANGE_DECIBELS,
    SIGMAS,
    TOP_HERTZ,
    spectrogram,
    write_band_card,
    write_spectrogram,
)
from ldmtorch.report._scores import open_runs
from ldmtorch.report._view import View
from ldmtorch.speech import Utterance, read_audio, vocode, write_audio
from ldmtorch.training import test
from ldmtorch.voice import Voice

_MARKER = "written-by-ldmtorch.txt"
_UTTERANCES = 3


def compare(runs: Sequence[StrPath], out: StrPath) -> dict[str, dict[str, Any]]:
    """Write `out/index.html` and `out/results.json`, and return the latter: each run's metrics by name.

    The page's pictures and sounds go to `out/assets`, so the folder can be moved or shared. An earlier
    comparison in `out` is replaced, and nothing else there is touched. Runs that used different features or
    test sets give an `InputWarning`, which the page repeats.

    Args:
        runs: run folders with different names. The first is the baseline of the paired differences. One that
            has no `metrics.json` is tested first.
        out: the folder to write to.
    """
    root, opened = Path(out), open_runs(runs, "runs")
    first = {run.name: run for run in reversed(opened)}
    InputError.raise_any(
        f"{run.root}: has the same folder name as {first[run.name].root}; rename one of them"
        for run in opened
        if first[run.name] is not run
    )
    _check_free(root)
    for run in opened:
        if not (run.root / "metrics.json").is_file():
            test(run.root)
    entries = [Entry(run) for run in tqdm(opened, desc="Reading runs", unit="run", delay=3)]
    mismatches = [entry.mismatches(entries[0]) for entry in entries]
    with _new_assets(root) as folder:
        names = _shown_utterances(entries)
        clips = {name: _clips(entries, name, folder / f"speech{n}") for n, name in enumerate(names, 1)}
        sections = [
            _page.scores_table(entries, comparable=not any(mismatches)),
            _page.differences_table(entries),
            _page.smoothing_section(entries, draw_modulation(entries, folder)),
            _page.charts("Distortion against cost", entries, draw_costs(entries, folder)),
            _page.charts("Learning curves", entries, draw_learning_curves(entries, folder)),
            _page.gallery(
                "Speech",
                "Each system speaks with natural durations: enhanced, as <code>--enhance</code> makes it, "
                "and as the plain mean, which the scores above measure. Vocoded speech is the "
                "recording made again from its own features. Spectrograms span 0 to "
                f"{TOP_HERTZ // 1000} kHz and {RANGE_DECIBELS} dB, on one scale for each utterance.",
                {name: cards for name, cards in clips.items() if cards},
            ),
            _page.gallery(
                "Trajectories",
                f"Natural mel-cepstra in black, over each system's mean and a band of {SIGMAS} standard "
                "deviations. A band of the right width holds 87% of the frames.",
                _bands(entries, names, folder),
            ),
        ]
    affected: dict[str, list[str]] = {}
    for entry, reasons in zip(entries, mismatches, strict=True):
        for reason in (*reasons, *entry.missing):
            affected.setdefault(reason, []).append(entry.name)
    cautions = [f"{', '.join(whose)}: {reason}" for reason, whose in affected.items()]
    results = {entry.name: entry.metrics for entry in entries}
    write_json(root / "results.json", results)
    write_text(root / "index.html", _page.page(cautions, sections))
    for caution in cautions:
        warnings.warn(caution, InputWarning, stacklevel=2)
    return results


def _check_free(root: Path) -> None:
    """Refuse to replace anything that is not part of an earlier comparison."""
    if root.exists() and not root.is_dir():
        raise InputError(f"{root}: not a folder")
    index = root / "index.html"
    ours = {ASSETS: (root / ASSETS / _MARKER).is_file(), "index.html": False}
    if index.is_file():
        with index.open("rb") as file:
            ours["index.html"] = _page.GENERATOR.encode() in file.read(1024)
    ours["results.json"] = any(ours.values())
    InputError.raise_any(
        f"{root / name}: exists and is not from an earlier comparison; choose another --out"
        for name, is_ours in ours.items()
        if not is_ours and (root / name).exists()
    )


@contextmanager
def _new_assets(root: Path) -> Iterator[Path]:
    """Give an empty folder that replaces the page's assets only if the block finishes."""
    work = root / f".partial-{ASSETS}"
    shutil.rmtree(work, ignore_errors=True)
    try:
        write_text(
            work / "new" / _MARKER, "`ldmtorch compare` wrote this folder, and replaces all that is in it.\n"
        )
        yield work / "new"
        if (root / ASSETS).exists():
            (root / ASSETS).rename(work / "old")
        (work / "new").rename(root / ASSETS)
    finally:
        shutil.rmtree(work, ignore_errors=True)


def _shown_utterances(entries: Sequence[Entry]) -> list[str]:
    """The first test utterances that most runs have, and one more for each run that has none of those."""
    tested = [list(entry.scores.frames) for entry in entries if entry.scores]
    shown = [name for name, _ in Counter(name for names in tested for name in names).most_common(_UTTERANCES)]
    for names in tested:
        if set(shown).isdisjoint(names):
            shown.append(names[0])
    return shown


def _having(entries: Sequence[Entry], name: str) -> dict[int, Entry]:
    return {
        index: entry for index, entry in enumerate(entries) if entry.scores and name in entry.scores.frames
    }


class _Sound(NamedTuple):
    wave: np.ndarray
    rate: int
    title: str
    run: int | None = None
    enhanced: bool = False

    def card(self, stem: Path) -> Card:
        tag = self.title.lower() if self.run is None else f"{self.run + 1}{'-enhanced' * self.enhanced}"
        path = stem.with_name(f"{stem.name}-{tag}.wav")
        note = "" if self.run is None else "enhanced" if self.enhanced else "plain mean"
        return Card(self.title, self.run, path.with_suffix(".png"), path, note)


@torch.no_grad()
def _enhanced(voice: Voice, utterance: Utterance) -> np.ndarray:
    """What `test` spoke, enhanced."""
    prediction = voice.model.predict(Script.of(utterance), voice.model.natural_durations(utterance))
    features = voice.enhancement.apply(voice.mean_features(prediction), voice.settings)
    return vocode(features, voice.settings, limit=True)


def _sounds(entries: Sequence[Entry], name: str) -> Iterator[_Sound]:
    """Natural, vocoded and generated speech of one utterance."""
    having = _having(entries, name)
    if corpora := [entry.corpus for entry in having.values() if entry.corpus is not None]:
        corpus, rate = corpora[0], corpora[0].settings.sample_rate
        yield _Sound(corpus.audio(name), rate, "Natural")
        yield _Sound(vocode(corpus[name].features, corpus.settings), rate, "Vocoded")
    for index, entry in having.items():
        if entry.voice is not None and entry.corpus is not None:
            wave = _enhanced(entry.voice, entry.corpus[name])
            yield _Sound(wave, entry.voice.sample_rate, entry.name, index, enhanced=True)
        try:
            yield _Sound(*read_audio(entry.run.root / "test" / f"{name}.wav"), entry.name, index)
        except InputError:
            entry.missing.append(f"no audio of {name} (run `ldmtorch test` again)")


def _clips(entries: Sequence[Entry], name: str, stem: Path) -> list[Card]:
    """Write the sounds of one utterance, with spectrograms on the scale of the first."""
    sounds = list(_sounds(entries, name))
    pictures = [spectrogram(sound.wave, sound.rate) for sound in sounds]
    cards = [sound.card(stem) for sound in sounds]
    for sound, decibels, card in zip(sounds, pictures, cards, strict=True):
        write_audio(card.picture.with_suffix(".wav"), sound.wave, sound.rate)
        write_spectrogram(card.picture, decibels, pictures[0].max())
    return cards


def _bands(entries: Sequence[Entry], names: Sequence[str], folder: Path) -> dict[str, list[Card]]:
    """Each run's trajectory bands, for the first of `names` that it was tested on."""
    cards: dict[str, list[Card]] = {}
    for index, entry in enumerate(tqdm(entries, desc="Drawing", unit="run", delay=3)):
        if entry.voice is None or entry.corpus is None or entry.scores is None:
            continue
        name = next(name for name in names if name in entry.scores.frames)
        path = folder / f"band-{index + 1}.png"
        write_band_card(path, View(entry.voice, entry.corpus[name]), colour(index))
        cards.setdefault(name, []).append(Card(entry.name, index, path))
    return cards
