"""The HTML of the comparison page. Every name passes through `escape`, and none is used in a URL."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path
from typing import NamedTuple

from ldmtorch.report._canvas import colour
from ldmtorch.report._entry import Entry
from ldmtorch.report._scores import RESAMPLES

ASSETS = "assets"
_ENOUGH_UTTERANCES = 20
GENERATOR = '<meta name="generator" content="ldmtorch compare">'


class _Column(NamedTuple):
    key: str
    title: str
    unit: str
    digits: int
    better: int  # the sign of an improvement


_COLUMNS = (
    _Column("mcd", "MCD", "dB", 3, -1),
    _Column("pesq", "PESQ", "MOS-LQO", 2, 1),
    _Column("f0_rmse", "F0 RMSE", "Hz", 2, -1),
    _Column("vuv_error", "Voicing error", "%", 2, -1),
    _Column("bap", "Aperiodicity", "dB", 3, -1),
    _Column("log_likelihood", "Log likelihood", "nats a frame", 2, 1),
    _Column("mcd_dtw", "DTW MCD", "dB", 3, -1),
)
_COST_HEADS = (
    "Parameters",
    "Multiply-adds<small>a second of speech</small>",
    "Training",
    "Tested on<small>utterances</small>",
)
_SMOOTHING = {"global_variance": "Global variance", "modulation_spectrum": "Modulation spectrum"}

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff; margin: 0 auto; padding: 16px;
       max-width: 1360px; overflow-wrap: anywhere }
h1 { font-size: 1.6em; margin: .4em 0 } h2 { font-size: 1.2em; margin: 1.8em 0 .3em }
h3 { font-size: 1em; margin: 1.2em 0 .5em } p { color: #555; max-width: 62em; margin: .4em 0 .8em }
.warning { color: inherit; background: #fff4d6; border-left: 4px solid #d99a00; padding: .5em .8em }
/* A shadow on the right shows that a table goes on; the white patch covers it at the end. */
.scroll { overflow-x: auto; background: linear-gradient(#fff, #fff) right / 16px 100% no-repeat local,
          linear-gradient(to left, #0004, #0000) right / 14px 100% no-repeat scroll }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; font-size: 14px }
th, td { padding: .35em .55em; text-align: right; border-bottom: 1px solid #e2e2e2; vertical-align: top;
         white-space: nowrap }
thead th { border-bottom: 2px solid #888 } small { display: block; color: #666; font-weight: normal }
tr > :first-child { text-align: left; position: sticky; left: 0; background: #fff; padding-left: 0 }
tbody th { font-weight: 500 }
tbody th .run { width: max-content; max-width: min(14em, 46vw); white-space: normal }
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
"""


class Card(NamedTuple):
    """A picture, perhaps with a sound, of the run with index `run` or, with None, of what `title` says."""

    title: str
    run: int | None
    picture: Path
    audio: Path | None = None
    note: str = ""


def _label(name: str, index: int | None) -> str:
    badge = "" if index is None else f'<b style="background:{colour(index)}">{index + 1}</b>'
    return f'<span class="run">{badge}<span>{escape(name)}</span></span>'


def _image(path: Path, description: str) -> str:
    return f'<img src="{ASSETS}/{path.name}" alt="{escape(description)}">'


def _table(heads: Iterable[str], rows: Iterable[str]) -> str:
    head = "".join(f'<th scope="col">{head}</th>' for head in ("System", *heads))
    body = "\n".join(rows)
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>\n{body}\n</tbody></table></div>'


def _row(entry: Entry, index: int, cells: Iterable[str]) -> str:
    return f'<tr><th scope="row">{_label(entry.name, index)}</th>{"".join(cells)}</tr>'


def _heads() -> list[str]:
    return [f"{c.title}<small>{c.unit} {'&uarr;' if c.better > 0 else '&darr;'}</small>" for c in _COLUMNS]


def _cell(value: float | None, spec: str, ends: Sequence[float] = (), kind: str = "") -> str:
    if value is None:
        return "<td>&ndash;</td>"
    interval = f"<small>{ends[0]:{spec}} to {ends[1]:{spec}}</small>" if ends else ""
    return f'<td class="{kind}">{value:{spec}}{interval}</td>'


def _duration(seconds: float | None) -> str:
    if seconds is None:
        return "&ndash;"
    return f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.1f} min"


def _millions(count: float | None) -> str:
    if count is None:
        return "&ndash;"
    return f"{count / 1e6:,.{0 if count >= 1e8 else 1 if count >= 1e6 else 3}f} M"


def scores_table(entries: Sequence[Entry], *, comparable: bool) -> str:
    """Every run's metrics with their intervals; the best are marked if the runs are `comparable`."""
    rows = []
    for index, entry in enumerate(entries):
        cells = []
        for column in _COLUMNS:
            values = [value for other in entries if (value := other.value(column.key)) is not None]
            value, interval = entry.value(column.key), entry.interval(column.key)
            best = (
                comparable and len(set(values)) > 1 and value == (max if column.better > 0 else min)(values)
            )
            cells.append(_cell(value, f".{column.digits}f", interval[1:] if interval else (), "best" * best))
        cells += [
            _cell(entry.value("parameters"), ",.0f"),
            f"<td>{_millions(entry.value('multiply_adds'))}</td>",
            f"<td>{_duration(entry.value('train_seconds'))}</td>",
        ]
        rows.append(_row(entry, index, [*cells, _cell(entry.value("utterances"), ".0f")]))
    few = any(entry.scores and len(entry.scores.frames) < _ENOUGH_UTTERANCES for entry in entries)
    return (
        f"<h2>Scores</h2><p>Under each score is its 95% interval, from {RESAMPLES:,} bootstrap resamples of "
        "the test utterances. MCD is Merlin's: natural durations, without c0 or the silence at the edges. "
        "DTW MCD uses predicted durations. The log likelihood is that of the mel-cepstra.</p>"
        + f"<p>With fewer than {_ENOUGH_UTTERANCES} utterances, intervals come out too narrow.</p>" * few
        + _pesq_note(entries)
        + _table([*_heads(), *_COST_HEADS], rows)
    )


def _pesq_note(entries: Sequence[Entry]) -> str:
    """Which runs' PESQ is a mean over fewer utterances than their other scores."""
    partial = [
        f"{scored:.0f} of {tested:.0f} for {escape(entry.name)}"
        for entry in entries
        if (scored := entry.value("pesq_utterances")) is not None
        and scored < (tested := entry.value("utterances") or 0)
    ]
    return f"<p>PESQ could score only some utterances: {', '.join(partial)}.</p>" if partial else ""


def differences_table(entries: Sequence[Entry]) -> str:
    """Each run's paired differences from the first; nothing if no run can be paired with it."""
    rows = []
    for index, entry in list(enumerate(entries))[1:]:
        differences = [entry.difference(entries[0], column.key) for column in _COLUMNS]
        cells = []
        for column, found in zip(_COLUMNS, differences, strict=True):
            kind = ""
            if found and found.low * found.high > 0:
                kind = "better" if found.value * column.better > 0 else "worse"
            cells.append(
                _cell(found.value if found else None, f"+.{column.digits}f", found[1:] if found else (), kind)
            )
        if any(differences):
            rows.append(_row(entry, index, cells))
    if not rows:
        return ""
    return (
        f"<h2>Differences from {escape(entries[0].name)}</h2><p>Each resample takes the same utterances from "
        "both systems, so these are the intervals that tell systems apart. Where one excludes zero the "
        'difference is marked <span class="better">better</span> or <span class="worse">worse</span>. '
        f"They do not cover the spread between training seeds.</p>{_table(_heads(), rows)}"
    )


def smoothing_section(entries: Sequence[Entry], pictures: Mapping[Path, str]) -> str:
    """Each run's over-smoothing, beside the chart of it."""
    rows = []
    for index, entry in enumerate(entries):
        intervals = {key: entry.interval(key) for key in _SMOOTHING}
        cells = [
            _cell(entry.value(key), "+.2f", found[1:] if found else ()) for key, found in intervals.items()
        ]
        rows.append(_row(entry, index, cells))
    untested = [entry.name for entry in entries if "global_variance" not in entry.metrics]
    again = f"<p>To fill in {escape(', '.join(untested))}, run <code>ldmtorch test</code> again.</p>"
    table = _table([f"{title}<small>dB, 0 is natural</small>" for title in _SMOOTHING.values()], rows)
    images = "".join(_image(path, description) for path, description in pictures.items())
    return (
        "<h2>Over-smoothing</h2><p>MCD rewards a smooth average, which sounds muffled. These compare how "
        "much the mean's mel-cepstra move with how much the recording's do: their variance over an "
        "utterance, and their power from 3 to 50 Hz. Below zero is smoother than speech.</p>"
        f'{again if untested else ""}<div class="grid charts beside">{table}{images}</div>'
    )


def charts(title: str, entries: Sequence[Entry], pictures: Mapping[Path, str]) -> str:
    """A section of charts, with the key to their colours and numbers."""
    if not pictures:
        return ""
    key = "".join(_label(entry.name, index) for index, entry in enumerate(entries))
    images = "\n".join(_image(path, description) for path, description in pictures.items())
    return f'<h2>{title}</h2><div class="key">{key}</div><div class="grid charts">\n{images}\n</div>'


def gallery(title: str, text: str, groups: Mapping[str, Sequence[Card]]) -> str:
    """A section with a grid of cards for each utterance."""
    parts = []
    for name, cards in groups.items():
        parts.append(f'<h3>{escape(name)}</h3><div class="grid{" clips" * any(c.audio for c in cards)}">')
        for card in cards:
            about = ", ".join(filter(None, [f"{card.title}: {name}", card.note]))
            note = f"<small>{card.note}</small>" if card.note else ""
            parts.append(f"<figure><figcaption>{_label(card.title, card.run)}{note}</figcaption>")
            parts.append(_image(card.picture, about))
            if card.audio:
                source = f"{ASSETS}/{card.audio.name}"
                parts.append(
                    f'<audio controls preload="metadata" src="{source}" aria-label="{escape(about)}"></audio>'
                )
            parts.append("</figure>")
        parts.append("</div>")
    return "\n".join([f"<h2>{title}</h2><p>{text}</p>", *parts]) if parts else ""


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
