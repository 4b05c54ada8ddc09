"""From recordings, and their text or untimed labels, to label files with times."""

import shutil
from collections.abc import Mapping
from pathlib import Path

from ldmtorch._files import ALIGNMENT_REPORT, StrPath
from ldmtorch.errors import InputError
from ldmtorch.preparation._corpus_alignment import (
    AlignmentResult,
    align_corpus,
    warn_of_misfits,
    write_report,
)
from ldmtorch.speech import Labels, build_corpus, write_labels, write_textgrid

_ANALYSIS = ".analysis"
_SUFFIXES = (".lab", ".TextGrid")


def _check_destination(out: Path, labels: StrPath | Mapping[str, Labels] | None) -> None:
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: not a folder")
    if isinstance(labels, str | Path) and Path(labels).resolve() == out.resolve():
        raise InputError(f"{out}: holds the labels being read; choose another folder")
    if not (out / ALIGNMENT_REPORT).exists() and any(
        path for suffix in _SUFFIXES for path in out.glob(f"*{suffix}")
    ):
        raise InputError(f"{out}: holds labels that `align` did not write; choose another folder")


def align(
    audio: StrPath,
    *,
    out: StrPath,
    labels: StrPath | Mapping[str, Labels] | None = None,
    text: StrPath | Mapping[str, str] | None = None,
    textgrid: bool = False,
    states: bool = False,
    fixed_pauses: bool = False,
    file_list: StrPath | None = None,
    skip_invalid: bool = False,
    jobs: int | None = None,
    language: str | None = None,
    lexicon: StrPath | None = None,
) -> AlignmentResult:
    """Find the time of every phone, with HMMs that are trained on these recordings from a flat start.

    Writes `NAME.lab` for each recording, and `alignment.tsv`, which ranks them, the worst fit first.
    An utterance that aligns badly is named in an `InputWarning`; one that does not fit at all gets no file.

    Args:
        audio: a folder of recordings of one speaker.
        out: the folder to write.
        labels: label files, or labels by name. Any times in them are ignored.
        text: instead of labels, transcripts: what `read_transcripts` reads, or texts by name.
        textgrid: write `NAME.TextGrid` instead.
        states: write a line for each of a phone's five sub-phones.
        fixed_pauses: keep the pauses of the labels, instead of finding them in the audio.
        file_list, skip_invalid, jobs, language, lexicon: as for `prepare`.
    """
    out = Path(out)
    _check_destination(out, labels)
    if textgrid and states:
        raise InputError("a TextGrid holds whole phones; ask for either states or textgrid")
    # The features are kept until the end, so that a run that was cut off goes on where it stopped.
    corpus = build_corpus(
        audio,
        labels,
        out / _ANALYSIS,
        validation=0,
        test=0,
        file_list=file_list,
        sample_rate=16_000,
        skip_invalid=skip_invalid,
        jobs=jobs,
        text=text,
        language=language,
        lexicon=lexicon,
        times=False,
        align=lambda draft: {name: draft[name].labels for name in draft},
    )
    try:
        result = align_corpus(corpus, fixed_pauses=fixed_pauses)
    except InputError:
        shutil.rmtree(corpus.root)
        raise

    write_report(out / ALIGNMENT_REPORT, result)
    suffix, write = (".TextGrid", write_textgrid) if textgrid else (".lab", write_labels)
    for name, timed in result.labels.items():
        write(
            out / f"{name}{suffix}", timed if states else Labels(timed.contexts, timed.phone_frames[:, None])
        )
    for name in result.rejected:
        (out / f"{name}{suffix}").unlink(missing_ok=True)
    shutil.rmtree(corpus.root)
    warn_of_misfits(result, out / ALIGNMENT_REPORT)
    return result
