"""The scores of a run's utterances, and intervals over utterances and seeds."""

import os
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ldmtorch._files import StrPath, read_json
from ldmtorch.errors import InputError
from ldmtorch.speech import UtteranceScores, pool_scores
from ldmtorch.training import Run, test

RESAMPLES = 2000


class Estimate(NamedTuple):
    """A value and the ends of its 95% interval."""

    value: float
    low: float
    high: float


class Scores:
    """What `test` stored for each utterance of a split.

    Attributes:
        frames: the length of each utterance, by name, in sorted order. Runs that agree on it can be paired.
        in_turns: the same names, with the speakers taking turns.
        draws: each metric on the utterances as they are, then on every resample: `[1 + RESAMPLES]`, NaN
            where nothing could be scored. The resamples depend only on the number of utterances. A stream's
            metrics are named as in `mel.rmse`.
        modulation: `OverSmoothing.by_frequency`, averaged over the utterances; None if it was not stored.
    """

    def __init__(self, path: Path) -> None:
        rows = dict(sorted(read_json(path).items()))
        try:
            self.frames = {name: int(row["frames"]) for name, row in rows.items()}
            turns: dict[str, Iterator[int]] = defaultdict(count)
            self.in_turns = sorted(rows, key=lambda name: next(turns[rows[name].get("speaker", "")]))
            self.draws = _resample(list(rows.values()))
            spectra = [spectrum for row in rows.values() if (spectrum := row.get("modulation_by_frequency"))]
            self.modulation = np.mean(spectra, axis=0) if spectra else None
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"{path}: damaged ({error!r}); run `ldmtorch test` again") from None

    @classmethod
    def of(cls, run: Run, split: str = "test") -> "Scores":
        """The scores of a run, which is tested if it has none."""
        path = run.root / split / "utterances.json"
        if not path.is_file():
            test(run.root, split=split)
        return cls(path)


def _resample(rows: Sequence[Mapping[str, Any]]) -> dict[str, np.ndarray]:
    size = len(rows)
    picks = np.vstack([np.arange(size), np.random.default_rng(0).integers(size, size=(RESAMPLES, size))])
    streams = rows[0].get("streams", {}) if rows else {}
    draws = {} if streams and "scores" not in rows[0] else _resample_speech(rows, picks)
    frames = np.array([row["frames"] for row in rows])[picks].sum(1)
    for stream in streams:
        error, values, likelihood = (
            np.array([row["streams"][stream][key] for row in rows], dtype=float)[picks].sum(1)
            for key in ("squared_error", "values", "log_likelihood")
        )
        draws[f"{stream}.rmse"] = np.sqrt(error / np.where(values, values, np.nan))
        draws[f"{stream}.log_likelihood"] = likelihood / frames
    return draws


def _resample_speech(rows: Sequence[Mapping[str, Any]], picks: np.ndarray) -> dict[str, np.ndarray]:
    scores = [UtteranceScores.from_dict(row["scores"]) for row in rows]
    pooled = [pool_scores([scores[index] for index in pick]) for pick in picks.tolist()]
    numeric = [key for key, value in pooled[0].items() if value is None or isinstance(value, float)]
    draws = {key: np.array([each[key] for each in pooled], dtype=float) for key in numeric}
    frames, likelihood, distortion = (
        np.array([row[key] for row in rows], dtype=float)[picks]
        for key in ("frames", "log_likelihood", "mcd_dtw")
    )
    draws["log_likelihood"] = likelihood.sum(1) / frames.sum(1)
    draws["mcd_dtw"] = (distortion * frames).sum(1) / frames.sum(1)
    for key in ("global_variance", "modulation_spectrum"):
        values = np.array([row.get(key) for row in rows], dtype=float)[picks]
        draws[key] = np.ma.masked_invalid(values).mean(1).filled(np.nan)
    return draws


def estimate(draws: np.ndarray) -> Estimate | None:
    """The percentile interval of one entry of `Scores.draws`, or None if it was not scored."""
    if not np.isfinite(draws[0]):
        return None
    low, high = np.quantile(draws[np.isfinite(draws)], [0.025, 0.975])
    return Estimate(float(draws[0]), float(low), float(high))


def difference(first: np.ndarray, second: np.ndarray) -> Estimate | None:
    """The difference of two systems, from the draws `[seeds, 1 + RESAMPLES]` of one metric.

    Two half-widths add in squares: Student's t on the seeds' pooled spread, and the bootstrap's for the part
    of the utterances' effect that all seeds share. With one seed on each side, only the bootstrap is left.
    """
    draws = first.mean(0) - second.mean(0)
    freedom = len(first) + len(second) - 2
    if not (freedom and np.isfinite(draws[0])):
        return estimate(draws)
    scored = np.isfinite(draws)
    scatter = np.concatenate([side - side.mean(0) for side in (first, second)])[:, scored]
    weight = (1 / len(first) + 1 / len(second)) / freedom
    of_seeds = weight * np.square(scatter[:, 0]).sum()
    # Each seed's luck on each utterance is in the seeds' spread already, and must not count twice.
    of_utterances = max(0.0, draws[scored].var() - weight * scatter.var(1).sum())
    t, z = special.stdtrit(freedom, 0.975), special.ndtri(0.975)
    value, reach = float(draws[0]), float(np.sqrt(t**2 * of_seeds + z**2 * of_utterances))
    return Estimate(value, value - reach, value + reach)


def open_runs(runs: StrPath | Sequence[StrPath], argument: str) -> list[Run]:
    """Open one finished run or several, with all problems in one error."""
    paths = [runs] if isinstance(runs, str | os.PathLike) else list(runs)
    opened, problems = [], [] if paths else [f"{argument} must name at least one run"]
    for path in paths:
        try:
            opened.append(run := Run(path))
        except InputError as error:
            problems.extend(error.problems)
            continue
        if not (run.finished or (run.root / "metrics.json").is_file()):
            problems.append(f"{path}: training has not finished; carry it on with `ldmtorch fit --resume`")
    InputError.raise_any(problems)
    return opened


def paired_difference(
    runs_a: StrPath | Sequence[StrPath],
    runs_b: StrPath | Sequence[StrPath],
    metric: str = "mcd",
    split: str = "test",
) -> tuple[float, float, float]:
    """A metric of `runs_a` minus that of `runs_b`, with its 95% interval: `(difference, low, high)`.

    The interval covers the choice of utterances, by a bootstrap that draws the same ones for every run. If
    either side has several runs it covers the choice of seeds too, taking both sides to vary alike. A run
    that has no scores on `split` is tested first.

    Args:
        runs_a, runs_b: each a run's folder, or several (the seeds of one system) whose metrics are averaged.
        metric: a key of `metrics.json` that is pooled over utterances, such as `"mcd"` or `"log_likelihood"`;
            or, for a stream of your own, `"NAME.rmse"` or `"NAME.log_likelihood"`.
        split: `"test"` or `"validation"`.
    """
    if split not in ("test", "validation"):
        raise InputError(f"split must be 'test' or 'validation', got {split!r}")
    side_a, side_b = open_runs(runs_a, "runs_a"), open_runs(runs_b, "runs_b")
    runs = [*side_a, *side_b]
    scores = [Scores.of(run, split) for run in runs]
    InputError.raise_any(
        f"{run.root}: cannot be paired with {runs[0].root}, which has other {split} utterances"
        for run, each in zip(runs, scores, strict=True)
        if each.frames != scores[0].frames
    )
    if not any(metric in each.draws for each in scores):
        raise InputError(f"metric must be one of {', '.join(scores[0].draws)}, got {metric!r}")
    draws = np.stack([each.draws.get(metric, np.full(1 + RESAMPLES, np.nan)) for each in scores])
    found = difference(draws[: len(side_a)], draws[len(side_a) :])
    if found is None:
        unscored = (run for run, row in zip(runs, draws, strict=True) if not np.isfinite(row[0]))
        raise InputError(*(f"{run.root}: has no {metric} on the {split} utterances" for run in unscored))
    return found.value, found.low, found.high
