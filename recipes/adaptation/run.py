"""Adapt trained voices to a new speaker, and compare them with the same systems trained from nothing."""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path

from ldmtorch import training
from ldmtorch._tables import Cell, Code, Table, write_tables
from ldmtorch.errors import InputError
from ldmtorch.speech import Corpus

COLUMNS = [
    "system",
    "utterances",
    "start",
    "MCD (dB)",
    "F0 RMSE (Hz)",
    "duration RMSE (ms)",
    "training (CPU s)",
]


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("corpus", type=Path, help="the new speaker's prepared corpus")
    add("runs", type=Path, nargs="+", help="finished runs on the first speaker")
    add("--out", type=Path, default=Path("adaptation"))
    add("--utterances", type=int, nargs="+", default=[20, 100, 340], help="how many to train on")
    add("--split", choices=["test", "validation"], default="test", help="what to score")
    return parser.parse_args(arguments)


def scores(run: training.Run, split: str) -> list[Cell]:
    metrics = training.test(run.root, split=split)
    specs = {"mcd": ".2f", "f0_rmse": ".1f", "duration_rmse": ".1f"}
    return [
        *(Cell(metrics[key], spec) for key, spec in specs.items()),
        Cell(run.history()[-1]["cpu_seconds"], ".0f"),
    ]


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse(arguments)
    if max(options.utterances) > (available := len(Corpus(options.corpus).splits["train"])):
        raise InputError(f"{options.corpus}: has only {available} training utterances")
    table = Table(COLUMNS)
    for first in map(training.Run, options.runs):
        for count in options.utterances:
            starts = {"from nothing": (first.root / "config.yaml", None), "adapted": (None, first.root)}
            for start, (config, init_from) in starts.items():
                out = options.out / f"{first.name}_{count}_{start.split()[-1]}"
                overrides = {"data.max_utterances": count}
                run = training.fit(
                    config, options.corpus, out, overrides=overrides, init_from=init_from, resume=True
                )
                table.rows.append([Code(first.name), count, start, *scores(run, options.split)])
    print(write_tables(options.out / "table", [table]))


if __name__ == "__main__":
    try:
        main()
    except (InputError, OSError) as error:
        sys.exit(str(error))
