"""From runs to systems: runs whose settings differ only in the seed are one."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ldmtorch._tables import Cell
from ldmtorch.errors import InputError
from ldmtorch.report._entry import Entry
from ldmtorch.report._scores import Estimate, difference, estimate
from ldmtorch.training import Run


def _parts(run: Run) -> tuple[str, ...]:
    return Path(os.path.abspath(run.root)).parts  # noqa: PTH100 (a link keeps its own name)


def distinct_names(runs: Sequence[Run]) -> list[str]:
    """Each run's folder name, after as many of its parents as it takes to tell it from the others."""
    paths = [_parts(run) for run in runs]
    InputError.raise_any(
        f"{run.root}: is given twice" for index, run in enumerate(runs) if paths[index] in paths[:index]
    )
    names = []
    for path in paths:
        depth = 1
        while sum(other[-depth:] == path[-depth:] for other in paths) > 1:
            depth += 1
        names.append("/".join(path[-depth:]))
    return names


class System:
    """One or more seeds of one config. The first supplies the sounds and the trajectories."""

    def __init__(self, first: Entry) -> None:
        self.first, self.seeds, self.name = first, [first], first.name

    def takes(self, entry: Entry) -> bool:
        """Whether `entry` is another seed. A second run of one seed differs in something unrecorded."""
        first = self.first
        same_test = first.pairs_with(entry) or not (first.scores and entry.scores)
        new = all(entry.seed != each.seed for each in self.seeds)
        return first.settings is not None and entry.settings == first.settings and same_test and new

    def cell(self, *keys: Any, spec: str = "") -> Cell:
        """The mean over the seeds of what `keys` lead to in their metrics, with any range that shows."""
        values = [value for entry in self.seeds if (value := entry.value(*keys)) is not None]
        if len(values) < len(self.seeds):
            return Cell(None)
        ends = (min(values), max(values))
        return Cell(
            sum(values) / len(values), spec, *ends if len({format(x, spec) for x in ends}) > 1 else ()
        )

    def draws(self, metric: str) -> np.ndarray | None:
        """Each seed's `Scores.draws`. An interval takes more than one utterance."""
        found = [entry.scores for entry in self.seeds]
        rows = [
            each.draws[metric] for each in found if each and len(each.frames) > 1 and metric in each.draws
        ]
        return np.stack(rows) if len(rows) == len(found) else None

    def spread(self, metric: str, spec: str = "") -> Cell:
        """A metric with its range over the seeds or, for a single one, its interval over the utterances."""
        cell, draws = self.cell(metric, spec=spec), self.draws(metric)
        if len(self.seeds) == 1 and draws is not None and (found := estimate(draws[0])):
            return cell._replace(low=found.low, high=found.high)
        return cell

    def minus(self, other: "System", metric: str) -> Estimate | None:
        """The paired difference, if both were tested on the same utterances."""
        ours, theirs = self.draws(metric), other.draws(metric)
        if ours is None or theirs is None or not self.first.pairs_with(other.first):
            return None
        return difference(ours, theirs)


def group(entries: Sequence[Entry]) -> list[System]:
    """The systems, in the order of their first runs."""
    systems: list[System] = []
    for entry in entries:
        if system := next((system for system in systems if system.takes(entry)), None):
            system.seeds.append(entry)
        else:
            systems.append(System(entry))
    for system in systems:
        name = _shared_name(system.seeds)
        if name and all(other.name != name for other in systems):
            system.name = name
    return systems


def _shared_name(seeds: Sequence[Entry]) -> str | None:
    """What the runs' names say apart from the seed: `hybrid`, of `hybrid_seed1` or of `hybrid/seed1`."""
    least = 1 + max(entry.name.count("/") for entry in seeds)
    for depth in (least, least + 1) if len(seeds) > 1 else ():
        names = set()
        for entry in seeds:
            mark = rf"(?i)(^|[-_./ ]|(?=seed))(seed|run|s)?[-_= ]?0*{re.escape(str(entry.seed))}(?![^-_./ ])"
            names.add(re.sub(mark, "", "/".join(_parts(entry.run)[-depth:])).strip("-_./ "))
        if len(names) == 1 and (name := names.pop()):
            return name
    return None
