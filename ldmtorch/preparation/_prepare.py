"""From recordings, with labels or text, to a corpus that is ready to train on."""

from collections.abc import Mapping
from pathlib import Path

from ldmtorch._files import ALIGNMENT_REPORT, StrPath
from ldmtorch.errors import InputError
from ldmtorch.preparation._corpus_alignment import align_corpus, warn_of_misfits, write_report
from ldmtorch.preparation._subphones import hmm_subphones
from ldmtorch.speech import Corpus, Labels, QuestionSet, build_corpus


def prepare(
    audio: StrPath | None = None,
    *,
    out: StrPath,
    labels: StrPath | Mapping[str, Labels] | None = None,
    text: StrPath | Mapping[str, str] | None = None,
    questions: StrPath | QuestionSet | None = None,
    preset: str = "merlin",
    validation: int | StrPath | None = None,
    test: int | StrPath | None = None,
    subphones: str = "hmm",
    fixed_pauses: bool = False,
    file_list: StrPath | None = None,
    sample_rate: int | None = None,
    f0_range: tuple[float, float] | None = None,
    features: StrPath | None = None,
    skip_invalid: bool = False,
    jobs: int | None = None,
    speakers: bool = False,
    streams: Mapping[str, StrPath] | None = None,
    language: str | None = None,
    lexicon: StrPath | None = None,
) -> Corpus:
    """Make a corpus in the folder `out`, finding whatever times the labels lack.

    State-aligned labels are taken as they are. Phone-aligned labels get five sub-phones inside each phone.
    With text, or if any labels are untimed, all utterances are aligned as by `align`, and `alignment.tsv`
    in the corpus ranks them. The HMMs for sub-phones learn from the training split only.

    Args:
        labels: a folder of label files, a master label file, or labels by name.
        text: instead of labels, transcripts: what `read_transcripts` reads, or texts by name.
        subphones: where the labels have none: `hmm`, or `equal` for equal fifths.
        fixed_pauses: when aligning, keep the pauses of the labels instead of finding them in the audio.

    The other arguments are those of `ldmtorch.speech.build_corpus`.
    """
    if subphones not in ("hmm", "equal"):
        raise InputError(f"subphones must be hmm or equal, got {subphones!r}")
    report, results = Path(out, ALIGNMENT_REPORT), []

    def align(draft: Corpus) -> dict[str, Labels]:
        results.append(align_corpus(draft, fixed_pauses=fixed_pauses, subphones=subphones))
        write_report(report, results[0])
        return results[0].labels

    corpus = build_corpus(
        audio,
        labels,
        out,
        questions=questions,
        preset=preset,
        validation=validation,
        test=test,
        file_list=file_list,
        sample_rate=sample_rate,
        f0_range=f0_range,
        features=features,
        skip_invalid=skip_invalid,
        jobs=jobs,
        text=text,
        speakers=speakers,
        streams=streams,
        language=language,
        lexicon=lexicon,
        split_phones=hmm_subphones if subphones == "hmm" else None,
        align=align,
        method=f"{subphones} sub-phones, {'fixed' if fixed_pauses else 'found'} pauses",
    )
    if results:
        warn_of_misfits(results[0], report)
    return corpus
