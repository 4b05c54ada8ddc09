"""The flags of `prepare` and `align`, and what is printed afterwards."""

import argparse
import os
from typing import Any


def _recordings(parser: argparse.ArgumentParser, *, need_audio: bool) -> None:
    parser.add_argument("--audio", metavar="DIR", required=need_audio, help="folder of recordings")
    said = parser.add_mutually_exclusive_group(required=True)
    said.add_argument(
        "--labels", metavar="DIR", help="HTS or Festival labels, TextGrids, or a master label file"
    )
    said.add_argument("--text", metavar="FILE", help="a table of transcripts, or a folder of .txt or .lab")
    parser.add_argument(
        "--language", metavar="CODE", help="of the text: espeak-ng's code, or letters (default: English)"
    )
    parser.add_argument(
        "--lexicon", metavar="FILE", help="a word and its phones on each line, to override it"
    )
    parser.add_argument("--file-list", metavar="FILE", help="use only the utterances named in this file")
    parser.add_argument("--fixed-pauses", action="store_true", help="when aligning, keep the labels' pauses")
    parser.add_argument("--skip-invalid", action="store_true", help="leave out bad files instead of stopping")
    parser.add_argument("--jobs", metavar="N", type=int, help="files at once (default: one for each core)")


def _count_or_file(value: str) -> int | str:
    return int(value) if value.removeprefix("-").isdecimal() else value


class _AddStream(argparse.Action):
    def __call__(
        self, parser: argparse.ArgumentParser, options: Any, value: Any, flag: str | None = None
    ) -> None:
        name, _, folder = value.partition("=")
        streams = vars(options).setdefault(self.dest, {})
        if not folder or name in streams:
            parser.error(
                f"--stream {value}: " + (f"{name} is given twice" if folder else "expected NAME=DIR")
            )
        streams[name] = os.path.expanduser(folder)  # noqa: PTH111 (a shell leaves a ~ after "=" as it is)


def _prepare_flags(parser: argparse.ArgumentParser) -> None:
    """Turn recordings, with labels or text, into a corpus."""
    _recordings(parser, need_audio=False)
    parser.add_argument("--out", metavar="CORPUS", required=True, help="folder to write; a rerun resumes")
    parser.add_argument("--questions", metavar="FILE", help="a .hed file (default: derived from the labels)")
    parser.add_argument("--preset", metavar="NAME", help="merlin (60 mel-cepstra; default) or papers (40)")
    for split in ("validation", "test"):
        meaning = f"how many of the last utterances to hold out for {split}, or a file that names them"
        parser.add_argument(f"--{split}", metavar="N", type=_count_or_file, help=meaning)
    parser.add_argument(
        "--subphones", choices=["hmm", "equal"], help="how to cut phones in five (default: hmm)"
    )
    parser.add_argument("--sample-rate", metavar="HZ", type=int, help="default: that of most recordings")
    parser.add_argument(
        "--f0-range", metavar=("LOW", "HIGH"), nargs=2, type=float, help="default: the speaker's"
    )
    parser.add_argument("--features", metavar="DIR", help="take Merlin, HTK or a corpus's features from here")
    parser.add_argument(
        "--speakers", action="store_true", help="keep speakers or styles apart, by table column or subfolder"
    )
    parser.add_argument(
        "--stream",
        metavar="NAME=DIR",
        dest="streams",
        action=_AddStream,
        help="add features of your own, from .npy or HTK files; NAME@RATE=DIR states their frames a second",
    )


def prepare(**options: Any) -> None:
    from ldmtorch import voice

    corpus = voice.prepare(**options)
    print(f"{corpus.root}: {corpus.summary()}")


def _align_flags(parser: argparse.ArgumentParser) -> None:
    """Find the times of the phones in recordings."""
    _recordings(parser, need_audio=True)
    parser.add_argument("--out", metavar="DIR", required=True, help="folder for the aligned labels")
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--textgrid", action="store_true", help="write TextGrids instead of HTS labels")
    form.add_argument("--states", action="store_true", help="write five sub-phones for each phone")


def align(**options: Any) -> None:
    from ldmtorch import voice

    print(f"{options['out']}: {voice.align(**options).summary()}")


COMMANDS = {prepare: _prepare_flags, align: _align_flags}
