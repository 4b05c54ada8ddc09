"""`ldmtorch compare`: a page that sets runs side by side."""

import shutil
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ldmtorch._files import StrPath, read_text, write_json, write_text
from ldmtorch._tables import write_tables
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.report import _page, _results
from ldmtorch.report._canvas import colour
from ldmtorch.report._charts import draw_costs, draw_learning_curves, draw_modulation
from ldmtorch.report._entry import Entry
from ldmtorch.report._listening import write_clips
from ldmtorch.report._page import ASSETS, SCORES, Card
from ldmtorch.report._pictures import write_band_card
from ldmtorch.report._scores import open_runs
from ldmtorch.report._systems import System, distinct_names, group
from ldmtorch.report._view import View
from ldmtorch.training import test

_MARKER = "written-by-ldmtorch.txt"
_TABLE_FILES = tuple(f"{SCORES}.{suffix}" for suffix in ("md", "csv", "tex"))
_UTTERANCES = 3


def compare(runs: Sequence[StrPath], out: StrPath) -> dict[str, dict[str, Any]]:
    """Write `out/index.html` and `out/results.json`, and return the latter: each run's metrics by name.

    Runs whose settings differ only in the seed are one system on the page. Its table of scores also goes to
    `out/scores.csv`, `.tex` and `.md`. The other tables, the sounds and the plots (as PNG and PDF) go to
    `out/assets`, so the folder can be moved or shared. An earlier comparison in `out` is replaced, and
    nothing else there is touched. Runs that used different features or test sets give an `InputWarning`,
    which the page repeats.

    Args:
        runs: run folders. The first is the baseline of the paired differences. Folders with one name are
            told apart by their parents. One that has no `metrics.json` is tested first.
        out: the folder to write to.
    """
    root, opened = Path(out), open_runs(runs, "runs")
    named = dict(zip(distinct_names(opened), opened, strict=True))
    _check_free(root)
    for run in opened:
        if not (run.root / "metrics.json").is_file():
            test(run.root)
    entries = [Entry(run, name) for name, run in tqdm(named.items(), "Reading runs", unit="run", delay=3)]
    mismatches = [entry.mismatches(entries[0]) for entry in entries]
    systems, comparable = group(entries), not any(mismatches)
    with _new_assets(root) as folder:
        sections = _sections(systems, comparable, folder)
    affected: dict[str, list[str]] = {}
    for entry, reasons in zip(entries, mismatches, strict=True):
        for reason in (*reasons, *entry.missing):
            affected.setdefault(reason, []).append(entry.name)
    cautions = [f"{', '.join(whose)}: {reason}" for reason, whose in affected.items()]
    results = {entry.name: entry.metrics for entry in entries}
    write_json(root / "results.json", results)
    table = _results.scores(systems, comparable=comparable, intervals=False)
    write_tables(root / SCORES, [table if table.rows else _results.breakdowns(systems).get("streams", table)])
    write_text(root / "index.html", _page.page(cautions, sections))
    for caution in cautions:
        warnings.warn(caution, InputWarning, stacklevel=2)
    return results


def _sections(systems: Sequence[System], comparable: bool, folder: Path) -> list[str]:
    """The page's sections, whose files go to `folder`."""
    differences, costs, parts = (
        _results.differences(systems),
        _results.costs(systems),
        _results.breakdowns(systems),
    )
    smoothing = _results.smoothing(systems, intervals=False)
    for name, table in {**differences, "costs": costs, "smoothing": smoothing, **parts}.items():
        if table.rows:
            write_tables(folder / name, [table])
    names = _shown_utterances([system.first for system in systems])
    return [
        _page.scores(systems, _results.scores(systems, comparable=comparable, intervals=True)),
        _page.differences(systems, differences),
        *(_page.breakdown(systems, name, table) for name, table in parts.items()),
        _page.smoothing(
            systems, _results.smoothing(systems, intervals=True), draw_modulation(systems, folder)
        ),
        _page.costs(systems, costs, draw_costs(systems, folder)),
        _page.learning_curves(systems, draw_learning_curves(systems, folder)),
        _page.speech(write_clips(systems, names, folder)),
        _page.trajectories(_bands(systems, names, folder)),
    ]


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
    marker = read_text(root / ASSETS / _MARKER) if ours[ASSETS] else ""
    ours |= {name: name in marker for name in _TABLE_FILES}  # Earlier releases wrote none.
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
        note = "`ldmtorch compare` wrote this folder, and replaces all that is in it"
        write_text(
            work / "new" / _MARKER, f"{note}.\nIt also replaces {', '.join(_TABLE_FILES)} beside it.\n"
        )
        yield work / "new"
        if (root / ASSETS).exists():
            (root / ASSETS).rename(work / "old")
        (work / "new").rename(root / ASSETS)
    finally:
        shutil.rmtree(work, ignore_errors=True)


def _shown_utterances(entries: Sequence[Entry]) -> list[str]:
    """The first test utterances that most runs have, and one more for each run that has none of those."""
    tested = [entry.scores.in_turns for entry in entries if entry.scores]
    shown = [name for name, _ in Counter(name for names in tested for name in names).most_common(_UTTERANCES)]
    for names in tested:
        if set(shown).isdisjoint(names):
            shown.append(names[0])
    return shown


def _bands(systems: Sequence[System], names: Sequence[str], folder: Path) -> dict[str, list[Card]]:
    """Each system's trajectory bands, for the first of `names` that it was tested on."""
    cards: dict[str, list[Card]] = {}
    for index, system in enumerate(tqdm(systems, desc="Drawing", unit="system", delay=3)):
        entry = system.first
        if entry.voice is None or entry.corpus is None or entry.scores is None or not entry.has_audio:
            continue
        name = next(name for name in names if name in entry.scores.frames)
        path = folder / f"band-{index + 1}.png"
        write_band_card(path, View(entry.voice, entry.corpus[name]), colour(index))
        cards.setdefault(name, []).append(Card(system.name, index, path))
    return cards
