"""The HTML of the comparison page. Every name passes through `escape`, and none is used in a URL."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any, NamedTuple

from ldmtorch._tables import Cell, Table
from ldmtorch.report._canvas import colour
from ldmtorch.report._pictures import RANGE_DECIBELS, SIGMAS, TOP_HERTZ
from ldmtorch.report._results import DIRECTIONS
from ldmtorch.report._scores import RESAMPLES
from ldmtorch.report._systems import System

ASSETS, SCORES = "assets", "scores"
GENERATOR = '<meta name="generator" content="ldmtorch compare">'
_ENOUGH_UTTERANCES = 20
_NARROW_COLUMNS = 3  # A table with more is set as a list of cards on a narrow screen.
_TEXT_COLUMNS = ("Speaker", "Stream", "Masker")
_BREAKDOWNS = {"speakers": "By speaker", "streams": "Other streams", "noise": "In noise"}

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff; margin: 0 auto; padding: 16px;
       max-width: 1360px; overflow-wrap: anywhere }
h1 { font-size: 1.6em; margin: .4em 0 } h2 { font-size: 1.2em; margin: 1.8em 0 .3em }
h3 { font-size: 1em; margin: 1.2em 0 .5em } p { color: #555; max-width: 62em; margin: .4em 0 .8em }
.warning { color: inherit; background: #fff4d6; border-left: 4px solid #d99a00; padding: .5em .8em }
.scroll { overflow-x: auto } a { color: #0b5cad } .files { font-size: .85em; margin: .3em 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px }
th, td { padding: .35em .55em; text-align: right; border-bottom: 1px solid #e2e2e2; vertical-align: top }
th, td { overflow-wrap: normal } td { white-space: nowrap } .text { text-align: left; white-space: normal }
thead th { border-bottom: 2px solid #888 } small { display: block; color: #666; font-weight: normal }
tr > :first-child { text-align: left; padding-left: 0 }
tbody th { font-weight: 500 }
tbody th .run { width: max-content; max-width: min(14em, 36vw); overflow-wrap: anywhere }
.best, .better, .worse { font-weight: 700 } .better { color: #08703c } .worse { color: #b3202c }
.run { display: flex; gap: .4em; align-items: baseline }
.run b { flex: none; width: 1.9em; border-radius: 1em; color: #fff; font-size: .8em; line-height: 1.9em;
         text-align: center }
.key { display: flex; flex-wrap: wrap; gap: .2em 1.2em; margin: .6em 0 }
.grid { display: grid; gap: 16px; grid-template-columns: repeat(auto-fill, minmax(min(100%, 360px), 1fr));
        align-items: end }
.clips { grid-template-columns: repeat(auto-fill, minmax(min(100%, 280px), 1fr)) }
.charts { grid-template-columns: repeat(auto-fit, minmax(min(100%, 360px), 1fr)) }
.charts img { max-width: 600px } .beside { align-items: start }
figure { margin: 0 } img, audio { display: block; width: 100% }
.clips img { height: 130px; margin: 3px 0 } audio { height: 36px }
.switch { display: inline-block; padding: .5em .8em; border: 1px solid #888; border-radius: .4em }
.letter, .blind .clips figure > :not(audio, .letter) { display: none } .blind .letter { display: block }
@media (max-width: 1180px) {
  .wide, .wide tbody { display: block } .wide thead { display: none }
  .wide tr { display: grid; grid-template-columns: repeat(auto-fill, minmax(104px, 1fr)); gap: .5em;
             padding: .6em 0; border-bottom: 1px solid #bbb }
  .wide th, .wide td { border: 0; padding: 0; text-align: left; white-space: normal }
  .wide tbody th { grid-column: 1 / -1; font-weight: 700 } .wide tbody th .run { max-width: 100% }
  .wide td::before { content: attr(data-heading); display: block; color: #666; font: 12px/1.4 system-ui }
}
"""
_SCRIPT = """
const players = [...document.querySelectorAll("audio")], blind = document.getElementById("blind");
const groups = [...document.querySelectorAll(".clips")].map(grid => [grid, [...grid.children]]);
for (const player of players) {
  player.dataset.label = player.ariaLabel;
  player.onplay = () => players.forEach(other => other === player || other.pause());
}
blind.onchange = () => {
  document.body.classList.toggle("blind", blind.checked);
  for (const [grid, cards] of groups) {
    const order = cards.map((card, place) => [blind.checked ? Math.random() : place, card]);
    order.sort((a, b) => a[0] - b[0]).forEach(([, card], place) => {
      const player = card.querySelector("audio"), letter = card.querySelector(".letter");
      player.load();
      if (blind.checked) letter.textContent = `Sample ${place + 1}`;
      player.ariaLabel = blind.checked ? letter.textContent : player.dataset.label;
      card.querySelector(".was").textContent = letter.textContent && `(${letter.textContent})`;
      grid.append(card);
    });
  }
};
"""


class Card(NamedTuple):
    """A picture, perhaps with a sound, of the system at index `system` or, with None, of the `title`."""

    title: str
    system: int | None
    picture: Path
    audio: Path | None = None
    note: str = ""


def _label(name: str, index: int | None) -> str:
    badge = "" if index is None else f'<b style="background:{colour(index)}">{index + 1}</b>'
    return f'<span class="run">{badge}<span>{escape(name)}</span></span>'


def _image(path: Path, description: str) -> str:
    return f'<img src="{ASSETS}/{path.name}" alt="{escape(description)}">'


def _figure(path: Path, description: str) -> str:
    link = f'<a href="{ASSETS}/{path.stem}.pdf" aria-label="{escape(description)}, as PDF">PDF</a>'
    return f'{_image(path, description)}<p class="files">{link}</p>'


def _heading(text: str) -> str:
    title, _, unit = text.removesuffix(")").partition(" (")
    arrow = {1: "&uarr;", -1: "&darr;"}.get(DIRECTIONS.get(text, 0), "")
    kind = "text" * (text in _TEXT_COLUMNS)
    return f'<th scope="col" class="{kind}">{escape(title)}<small>{escape(unit)} {arrow}</small></th>'


def _cell(cell: Any, heading: str, signed: bool) -> str:
    if isinstance(cell, Cell):
        value, *ends = cell.texts() or ["&ndash;"]
        text = value + (f"<small>{' to '.join(ends)}</small>" if ends else "")
        kind = "best" if not signed else "better" if (cell.value or 0) * DIRECTIONS[heading] > 0 else "worse"
        kind *= cell.best
    else:
        text, kind = escape(str(cell)), "text" * (heading in _TEXT_COLUMNS)
    return f'<td class="{kind}" data-heading="{escape(heading)}">{text}</td>'


def _table(systems: Sequence[System], table: Table, stem: str, *, signed: bool = False) -> str:
    """A table whose rows open with the names of `systems`, and links to the files at `stem`."""
    if not table.rows:
        return ""
    names, rows = [system.name for system in systems], []
    for name, *cells in table.rows:
        shown = (_cell(cell, heading, signed) for cell, heading in zip(cells, table.header[1:], strict=True))
        rows.append(f'<tr><th scope="row">{_label(name, names.index(name))}</th>{"".join(shown)}</tr>\n')
    return (
        f'<div class="scroll"><table class="{"wide" * (len(table.header) > _NARROW_COLUMNS)}"><thead><tr>'
        f"{''.join(map(_heading, table.header))}</tr></thead><tbody>\n{''.join(rows)}</tbody></table>"
        f'<p class="files"><a href="{stem}.csv">CSV</a> &middot; <a href="{stem}.tex">LaTeX</a></p></div>'
    )


def _charts(systems: Sequence[System], pictures: Mapping[Path, str]) -> str:
    """Charts, with the key to their colours and numbers."""
    key = "".join(_label(system.name, index) for index, system in enumerate(systems))
    images = "\n".join(f"<figure>{_figure(*each)}</figure>" for each in pictures.items())
    return f'<div class="key">{key}</div><div class="grid charts">\n{images}\n</div>' if pictures else ""


def _notes(systems: Sequence[System]) -> Iterable[str]:
    """What a reader of the scores must know about these runs."""
    entries = [entry for system in systems for entry in system.seeds]
    for system in systems:
        if len(system.seeds) > 1:
            yield f"{system.name} is the runs {', '.join(entry.name for entry in system.seeds)}."
    if any(entry.scores and len(entry.scores.frames) < _ENOUGH_UTTERANCES for entry in entries):
        yield f"With fewer than {_ENOUGH_UTTERANCES} utterances, intervals come out too narrow."
    if partial := [
        f"{scored:.0f} of {tested:.0f} for {entry.name}"
        for entry in entries
        if (scored := entry.value("pesq_utterances")) is not None
        and scored < (tested := entry.value("utterances") or 0)
        and entry.value("mcd") is not None
    ]:
        yield f"PESQ could score only some utterances: {', '.join(partial)}."
    if older := [entry.name for entry in entries if not {"estoi", "global_variance"} <= entry.metrics.keys()]:
        yield f"To fill in {', '.join(older)}, run ldmtorch test again."


def scores(systems: Sequence[System], table: Table) -> str:
    """The first section."""
    several = any(len(system.seeds) > 1 for system in systems)
    method = (
        f"Under the score of a single seed is its 95% interval, from {RESAMPLES:,} bootstrap resamples of "
        "the test utterances. MCD is Merlin's: natural durations, without c0 or the silence at the edges. "
        "DTW MCD uses predicted durations. The log likelihood is that of the mel-cepstra. PESQ is P.862.2 "
        "as it stood before Corrigendum 2."
    )
    return (
        "<h2>Scores</h2><p>"
        + "A score is the mean over a system's seeds, with their range under it. " * several
        + method * bool(table.rows)
        + "</p>"
        + "".join(f"<p>{escape(note)}</p>" for note in _notes(systems))
        + _table(systems, table, SCORES)
    )


def differences(systems: Sequence[System], tables: Mapping[str, Table]) -> str:
    """Nothing if no system can be paired with the first."""
    if not tables:
        return ""
    single = len(systems[0].seeds) == 1 and any(len(system.seeds) == 1 for system in systems[1:])
    return (
        f"<h2>Differences from {escape(systems[0].name)}</h2><p>These 95% intervals are paired, and cover "
        "the choice of utterances and of seeds. Where one excludes zero the difference is marked "
        '<span class="better">better</span> or <span class="worse">worse</span>.</p>'
        + '<p class="warning">Between single seeds, an interval covers the utterances alone. It tells two '
        "runs apart and not their configs: another seed of the same config often differs as much.</p>"
        * single
        + "".join(_table(systems, table, f"{ASSETS}/{name}", signed=True) for name, table in tables.items())
    )


def breakdown(systems: Sequence[System], name: str, table: Table) -> str:
    """One of `_results.breakdowns`."""
    return f"<h2>{_BREAKDOWNS[name]}</h2>{_table(systems, table, f'{ASSETS}/{name}')}"


def smoothing(systems: Sequence[System], table: Table, pictures: Mapping[Path, str]) -> str:
    """Each system's over-smoothing, beside the chart of it."""
    images = "".join(f"<figure>{_figure(*each)}</figure>" for each in pictures.items())
    return (
        "<h2>Over-smoothing</h2><p>MCD rewards a smooth average, which sounds muffled. These compare how "
        "much the mean's mel-cepstra move with how much the recording's do: their variance over an "
        "utterance, and their power from 3 to 50 Hz. Below zero is smoother than speech.</p>"
        f'<div class="grid charts beside">{_table(systems, table, f"{ASSETS}/smoothing")}{images}</div>'
    ) * bool(table.rows)


def costs(systems: Sequence[System], table: Table, pictures: Mapping[Path, str]) -> str:
    """What each system costs, and its distortion against that."""
    return f"<h2>Cost</h2>{_table(systems, table, f'{ASSETS}/costs')}{_charts(systems, pictures)}"


def learning_curves(systems: Sequence[System], pictures: Mapping[Path, str]) -> str:
    """Nothing if no run has a history."""
    return f"<h2>Learning curves</h2>{_charts(systems, pictures)}" * bool(pictures)


def _gallery(groups: Mapping[str, Sequence[Card]]) -> str:
    """A grid of cards for each utterance."""
    parts = []
    for name, cards in groups.items():
        parts.append(f'<h3>{escape(name)}</h3><div class="grid{" clips" * any(c.audio for c in cards)}">')
        for card in cards:
            about = ", ".join(filter(None, [f"{card.title}: {name}", card.note]))
            label = _label(card.title, card.system)
            if card.audio is None:
                parts.append(
                    f"<figure><figcaption>{label}</figcaption>{_figure(card.picture, about)}</figure>"
                )
                continue
            parts.append(
                f'<figure><figcaption>{label}<small>{card.note} <i class="was"></i></small></figcaption>'
                f'<b class="letter"></b>{_image(card.picture, about)}<audio controls preload="metadata" '
                f'src="{ASSETS}/{card.audio.name}" aria-label="{escape(about)}"></audio></figure>'
            )
        parts.append("</div>")
    return "\n".join(parts)


def speech(groups: Mapping[str, Sequence[Card]]) -> str:
    """The players, and the switch for listening blind."""
    return (
        "<h2>Speech</h2><p>Each system's first seed speaks with natural durations: enhanced, as "
        "<code>--enhance</code> makes it, and as the plain mean, which the scores above measure. Vocoded "
        "speech is the recording made again from its own features. Every sample has the same loudness. "
        f"Spectrograms span 0 to {TOP_HERTZ // 1000} kHz and {RANGE_DECIBELS} dB, on one scale for each "
        'utterance.</p><label class="switch"><input type="checkbox" role="switch" id="blind" '
        f'autocomplete="off"> Hide the names and shuffle</label>{_gallery(groups)}<script>{_SCRIPT}</script>'
    ) * bool(groups)


def trajectories(groups: Mapping[str, Sequence[Card]]) -> str:
    """The bands."""
    return (
        "<h2>Trajectories</h2><p>Natural mel-cepstra in black, over each system's mean and a band of "
        f"{SIGMAS} standard deviations. A band of the right width holds 87% of the frames.</p>"
        + _gallery(groups)
    ) * bool(groups)


def page(cautions: Iterable[str], sections: Iterable[str]) -> str:
    """The whole document."""
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            GENERATOR,
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>ldmtorch comparison</title><style>{_STYLE}</style></head>",
            "<body><h1>ldmtorch comparison</h1>",
            *(f'<p class="warning">{escape(caution)}.</p>' for caution in cautions),
            *filter(None, sections),
            "</body></html>\n",
        ]
    )
