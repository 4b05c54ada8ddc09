"""The tables of a comparison, which the page shows and `write_tables` writes. Rows open with a system."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from ldmtorch._tables import Cell, Code, Table
from ldmtorch.report._systems import System


class Column(NamedTuple):
    key: str
    heading: str
    spec: str
    better: int = 0  # the sign of an improvement


SCORES = (
    Column("mcd", "MCD (dB)", ".3f", -1),
    Column("pesq", "PESQ (wide-band)", ".2f", 1),
    Column("estoi", "ESTOI", ".3f", 1),
    Column("f0_rmse", "F0 RMSE (Hz)", ".2f", -1),
    Column("vuv_error", "Voicing error (%)", ".2f", -1),
    Column("bap", "Aperiodicity (dB)", ".3f", -1),
    Column("log_likelihood", "Log likelihood (nats a frame)", ".2f", 1),
    Column("mcd_dtw", "DTW MCD (dB)", ".3f", -1),
)
_COSTS = (
    Column("parameters", "Parameters", ",.0f"),
    Column("multiply_adds", "Multiply-adds (a second of speech)", ",.0f"),
    Column("train_seconds", "Training (s)", ",.0f"),
    Column("utterances", "Tested on (utterances)", ".0f"),
)
_SMOOTHING = (
    Column("global_variance", "Global variance (dB)", "+.2f"),
    Column("modulation_spectrum", "Modulation spectrum (dB)", "+.2f"),
)
_STREAMS = (
    Column("rmse", "RMSE", "#.4g", -1),
    Column("correlation", "Correlation", ".3f", 1),
    Column("log_likelihood", "Log likelihood (nats a frame)", ".2f", 1),
)
_NOISE = (Column("estoi", "ESTOI", ".3f", 1), Column("wer", "Word errors (%)", ".1f", -1))
DIRECTIONS = {column.heading: column.better for column in (*SCORES, *_STREAMS, *_NOISE)}


def _table(labels: Sequence[str], columns: Sequence[Column], rows: Sequence[Sequence[Any]]) -> Table:
    """Without the columns that nothing was scored in."""
    header = [*labels, *(column.heading for column in columns)]
    kept = [i for i in range(len(header)) if i < len(labels) or any(row[i].value is not None for row in rows)]
    return Table(
        [header[i] for i in kept], [[row[i] for i in kept] for row in rows if len(kept) > len(labels)]
    )


def _by_system(systems: Sequence[System], columns: Sequence[Column], intervals: bool) -> list[list[Cell]]:
    return [
        [s.spread(c.key, c.spec) if intervals else s.cell(c.key, spec=c.spec) for c in columns]
        for s in systems
    ]


def scores(systems: Sequence[System], *, comparable: bool, intervals: bool) -> Table:
    """The mean and range over seeds; with `intervals`, a single seed's interval over the utterances."""
    cells = _by_system(systems, SCORES, intervals)
    for index, column in enumerate(SCORES if comparable else ()):
        # Scores that are printed alike tie.
        printed = [(row, column.better * float(texts[0])) for row in cells if (texts := row[index].texts())]
        merits = {merit for _, merit in printed}
        for row, merit in printed if len(merits) > 1 else ():
            row[index] = row[index]._replace(best=merit == max(merits))
    rows = [[Code(s.name), len(s.seeds), *row] for s, row in zip(systems, cells, strict=True)]
    return _table(["System", "Seeds"], SCORES, rows)


def _minus_first(systems: Sequence[System], columns: Sequence[Column], *stream: str) -> list[list[Any]]:
    def cell(system: System, column: Column) -> Cell:
        if (found := system.minus(systems[0], ".".join([*stream, column.key]))) is None:
            return Cell(None)
        return Cell(found.value, f"+{column.spec}", *found[1:], best=found.low * found.high > 0)

    rows = []
    for system in systems[1:]:
        cells = [cell(system, column) for column in columns]
        if any(each.value is not None for each in cells):
            rows.append(
                [Code(system.name), *stream, f"{len(system.seeds)} and {len(systems[0].seeds)}", *cells]
            )
    return rows


def differences(systems: Sequence[System]) -> dict[str, Table]:
    """Each system minus the first, in speech and in other streams. An interval without zero is marked."""
    streams = [
        row for name in systems[0].first.parts("streams") for row in _minus_first(systems, _STREAMS, name)
    ]
    tables = {
        "differences": _table(["System", "Seeds"], SCORES, _minus_first(systems, SCORES)),
        "stream_differences": _table(["System", "Stream", "Seeds"], _STREAMS, streams),
    }
    return {name: table for name, table in tables.items() if table.rows}


def costs(systems: Sequence[System]) -> Table:
    """Size, computation and time."""
    cells = _by_system(systems, _COSTS, False)
    return _table(["System"], _COSTS, [[Code(s.name), *row] for s, row in zip(systems, cells, strict=True)])


def smoothing(systems: Sequence[System], *, intervals: bool) -> Table:
    """The two measures of over-smoothing."""
    cells = _by_system(systems, _SMOOTHING, intervals)
    return _table(
        ["System"], _SMOOTHING, [[Code(s.name), *row] for s, row in zip(systems, cells, strict=True)]
    )


def _by_part(systems: Sequence[System], key: str, label: str, columns: Sequence[Column]) -> Table:
    """A row for each system and each entry of the mapping under `key` in its metrics."""
    parts = dict.fromkeys(part for system in systems for part in system.first.parts(key))
    rows = [
        [Code(system.name), part, *(system.cell(key, part, c.key, spec=c.spec) for c in columns)]
        for part in parts
        for system in systems
        if part in system.first.parts(key)
    ]
    return _table(["System", label], columns, rows)


def breakdowns(systems: Sequence[System]) -> dict[str, Table]:
    """The scores by speaker, by stream and by noise, as far as there are any."""
    tables = {
        "speakers": _by_part(systems, "speakers", "Speaker", SCORES),
        "streams": _by_part(systems, "streams", "Stream", _STREAMS),
        "noise": _by_part(systems, "in_noise", "Masker", _NOISE),
    }
    return {name: table for name, table in tables.items() if table.rows}
