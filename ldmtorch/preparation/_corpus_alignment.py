"""Aligning a corpus, and telling which utterances did not fit."""

import csv
import io
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ldmtorch._files import StrPath, write_text
from ldmtorch._tables import as_spreadsheet_text
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.preparation._flat_start import Aligned, fewest_frames, flat_start
from ldmtorch.preparation._pauses import PausePlan
from ldmtorch.preparation._subphones import hmm_subphones
from ldmtorch.speech import Corpus, Labels, VocoderSettings, split_evenly

_SECONDS = VocoderSettings.frame_period
_FEW_FRAMES = 60 / _SECONDS
_MOST_WARNINGS = 10

# Mismatches are multiples of the corpus's median, which makes them independent of voice and channel.
_MISFIT = 2.6
_DOUBTFUL = 1.8
_DOUBTFUL_STRETCH = 2.4


@dataclass(frozen=True)
class AlignmentResult:
    """What the aligner made of a set of recordings.

    Args:
        labels: by name, with five sub-phones; the rejected are not among them.
        mismatch: how far each recording is from its labels; the median of the set is 1.
        doubtful: utterances that aligned badly and were kept, each with the reason.
        rejected: utterances whose words do not fit their audio, each with the reason.
        text_column: the column of a table that the transcripts were taken from, or None.
    """

    labels: dict[str, Labels]
    mismatch: dict[str, float]
    doubtful: dict[str, str]
    rejected: dict[str, str]
    text_column: str | None = None

    def summary(self) -> str:
        """One line of counts."""
        return (
            f"{len(self.labels)} utterances aligned, {len(self.doubtful)} of them badly; "
            f"{len(self.rejected)} left out"
            + (f"; the transcripts were taken from {self.text_column}" if self.text_column else "")
        )


def write_report(path: StrPath, result: AlignmentResult) -> None:
    """A table of all utterances, the worst first."""
    reasons = result.rejected | result.doubtful

    def rank(name: str) -> tuple[bool, bool, float]:
        return name not in result.rejected, name not in reasons, -result.mismatch.get(name, np.inf)

    text = io.StringIO()
    table = csv.writer(text, delimiter="\t", lineterminator="\n")
    table.writerow(["name", "verdict", "mismatch", "reason"])
    for name in sorted([*result.labels, *result.rejected], key=rank):
        verdict = "rejected" if name in result.rejected else "doubtful" if name in reasons else "good"
        mismatch = f"{result.mismatch[name]:.2f}" if name in result.mismatch else ""
        table.writerow([as_spreadsheet_text(name), verdict, mismatch, reasons.get(name, "")])
    write_text(path, text.getvalue())


def warn_of_misfits(result: AlignmentResult, report: StrPath) -> None:
    """Name the utterances that were left out, and the worst of the doubtful."""
    messages = [f"{name}: {reason} (left out)" for name, reason in result.rejected.items()]
    doubtful = sorted(result.doubtful, key=result.mismatch.__getitem__, reverse=True)
    messages += [f"{name}: {result.doubtful[name]}" for name in doubtful[:_MOST_WARNINGS]]
    if len(doubtful) > _MOST_WARNINGS:
        messages.append(f"{report}: lists {len(doubtful) - _MOST_WARNINGS} more that aligned badly")
    InputWarning.warn_each(messages)


def _pause_name(labels: Mapping[str, Labels]) -> str:
    """What these labels call a silence inside an utterance."""
    names = Counter(
        each.phones[index]
        for each in labels.values()
        for index in np.flatnonzero(each.is_silence)
        if 1 < index < len(each) - 2
    )
    return max(names, key=names.__getitem__, default="pau")


def _verdicts(aligned: Mapping[str, Aligned]) -> tuple[dict[str, float], dict[str, str], dict[str, str]]:
    usual = max(float(np.median([each.mismatch for each in aligned.values()])), 1e-3)
    usual_worst = max(float(np.median([each.worst_mismatch for each in aligned.values()])), 1e-3)
    mismatch = {name: each.mismatch / usual for name, each in aligned.items()}
    doubtful, rejected = {}, {}
    for name, each in aligned.items():
        if mismatch[name] > _MISFIT:
            rejected[name] = (
                f"the transcript does not fit the audio: {mismatch[name]:.1f} times the usual mismatch"
            )
        elif mismatch[name] > _DOUBTFUL or each.worst_mismatch > _DOUBTFUL_STRETCH * usual_worst:
            doubtful[name] = (
                f"aligned badly, worst near {each.worst_frame * _SECONDS:.1f} s; check the transcript"
            )
    return mismatch, doubtful, rejected


def align_corpus(corpus: Corpus, *, fixed_pauses: bool, subphones: str = "hmm") -> AlignmentResult:
    """Align every utterance afresh.

    The phone models learn from all splits: in a small corpus, an utterance that they had not seen would fit
    so much worse than the rest that it would be rejected.
    """
    labels = {name: corpus[name].labels for name in corpus}
    plans, impossible = {}, {}
    for name, each in labels.items():
        plan, frames = PausePlan(each, fixed=fixed_pauses), corpus.num_frames(name)
        if frames >= fewest_frames(plan):
            plans[name] = plan
        else:
            impossible[name] = (
                f"the transcript does not fit the audio: {len(each)} phones in {frames * _SECONDS:.2f} s"
            )
    training = [name for name in corpus.splits["train"] if name in plans]
    if not training:
        InputError.raise_any(f"{name}: {reason}" for name, reason in impossible.items())
    if (frames := sum(map(corpus.num_frames, plans))) < _FEW_FRAMES:
        message = f"the aligner has only {frames * _SECONDS:.0f} s of audio to learn from; expect rough times"
        warnings.warn(message, InputWarning, stacklevel=2)

    aligned = flat_start(plans, lambda name: corpus[name].features.mcep, _pause_name(labels))
    mismatch, doubtful, rejected = _verdicts(aligned)
    if all(name in rejected for name in training):
        InputError.raise_any(f"{name}: {reason}" for name, reason in (impossible | rejected).items())
    kept = {name: each.labels for name, each in aligned.items() if name not in rejected}
    if subphones == "equal":
        parts = {name: split_evenly(each.phone_frames) for name, each in kept.items()}
    else:
        parts = hmm_subphones(corpus, kept)
    kept = {name: Labels(each.contexts, parts[name]) for name, each in kept.items()}
    return AlignmentResult(kept, mismatch, doubtful, impossible | rejected, corpus.text_column)
