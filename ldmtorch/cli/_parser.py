"""The commands and their flags. Nothing heavy is imported here, so that `--help` answers at once.

An option that is not given is left out, so that its default is the Python function's.
"""

import argparse
from typing import Any, NoReturn

from ldmtorch import __version__
from ldmtorch._config_files import shipped_configs


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(argument_default=argparse.SUPPRESS, allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"ldmtorch: error: {message} (see `{self.prog} --help`)\n")


def build_parser() -> argparse.ArgumentParser:
    """The parser of every command."""
    parser = _Parser(
        prog="ldmtorch", description="Build, score and hear voices with dynamical output layers."
    )
    parser.add_argument("--version", action="version", version=f"ldmtorch {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add in (_demo, _prepare, _align, _fit, _test, _synthesize, _evaluate, _compare, _plot):
        summary = add.__doc__ or ""
        add(commands.add_parser(add.__name__[1:], help=summary, description=summary))
    return parser


def _demo(parser: argparse.ArgumentParser) -> None:
    """Train a baseline and a hybrid on a bundled corpus, and compare them."""
    parser.add_argument("--out", metavar="DIR", default="demo", help="folder to write (default: demo)")


def _recordings(parser: argparse.ArgumentParser, *, need_audio: bool) -> None:
    parser.add_argument("--audio", metavar="DIR", required=need_audio, help="folder of recordings")
    said = parser.add_mutually_exclusive_group(required=True)
    said.add_argument(
        "--labels", metavar="DIR", help="HTS or Festival labels, TextGrids, or a master label file"
    )
    said.add_argument("--text", metavar="FILE", help="txt.done.data, metadata.csv, or a folder of .txt files")
    parser.add_argument("--file-list", metavar="FILE", help="use only the utterances named in this file")
    parser.add_argument("--fixed-pauses", action="store_true", help="when aligning, keep the labels' pauses")
    parser.add_argument("--skip-invalid", action="store_true", help="leave out bad files instead of stopping")
    parser.add_argument("--jobs", metavar="N", type=int, help="files at once (default: one for each core)")


def _count_or_file(value: str) -> int | str:
    return int(value) if value.removeprefix("-").isdecimal() else value


def _prepare(parser: argparse.ArgumentParser) -> None:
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


def _align(parser: argparse.ArgumentParser) -> None:
    """Find the times of the phones in recordings."""
    _recordings(parser, need_audio=True)
    parser.add_argument("--out", metavar="DIR", required=True, help="folder for the aligned labels")
    form = parser.add_mutually_exclusive_group()
    form.add_argument("--textgrid", action="store_true", help="write TextGrids instead of HTS labels")
    form.add_argument("--states", action="store_true", help="write five sub-phones for each phone")


def _fit(parser: argparse.ArgumentParser) -> None:
    """Train a system on a corpus."""
    parser.usage = "%(prog)s --config NAME_OR_FILE --data.root CORPUS --out RUN [LightningCLI overrides]"
    parser.epilog = (
        "Any other option goes to LightningCLI: --trainer.max_epochs 5, --seed_everything 1, "
        "--model.learning_rate 1e-3, --trainer.devices 2. Add --print_config to see them all."
    )
    parser.add_argument(
        "--config",
        metavar="NAME_OR_FILE",
        action="append",
        dest="configs",
        default=[],
        help=f"a YAML file, or one of {', '.join(shipped_configs())}; a later one overrides an earlier",
    )
    parser.add_argument("--data.root", metavar="CORPUS", dest="corpus", help="what `prepare` wrote")
    parser.add_argument("--out", metavar="RUN", help="folder for the checkpoints and the voice")
    parser.add_argument("--resume", action="store_true", default=False, help="carry on the run in RUN")
    parser.add_argument("--overwrite", action="store_true", default=False, help="replace the run in RUN")


def _run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="what `fit` wrote")
    parser.add_argument("--corpus", metavar="CORPUS", help="where the run's corpus is, if it has moved")


def _test(parser: argparse.ArgumentParser) -> None:
    """Score a run on its test utterances, into RUN/metrics.json."""
    _run(parser)
    parser.add_argument("--split", choices=["test", "validation"], help="use validation while you tune")


def _synthesize(parser: argparse.ArgumentParser) -> None:
    """Speak text or labels."""
    parser.add_argument("voice", metavar="RUN", help="what `fit` wrote, or a voice file")
    said = parser.add_mutually_exclusive_group(required=True)
    said.add_argument(
        "--labels", metavar="PATH", help="a label file or a folder of them, with or without times"
    )
    said.add_argument("--text", metavar="TEXT", action="append", help="English (needs Festival); may repeat")
    parser.add_argument("--out", metavar="DIR", required=True, help="folder for the audio")
    parser.add_argument(
        "--method",
        choices=["mean", "sample", "gv", "em"],
        help="the mean (default), a sample, global-variance generation, or EM over hidden states",
    )
    parser.add_argument("--rate", metavar="X", type=float, help="speaking rate; 2 is twice as fast")
    parser.add_argument("--noise-scale", metavar="X", type=float, help="of a sample (default: 1)")
    parser.add_argument("--seed", metavar="N", type=int, help="of a sample (default: 0)")
    parser.add_argument("--postfilter", action="store_true", help="apply Merlin's post-filter")
    parser.add_argument("--rho", metavar="X", type=float, help="1 restarts an LDM at each segment, 0 runs on")
    parser.add_argument("--predict-durations", action="store_true", help="ignore the times in the labels")
    parser.add_argument(
        "--write-features", action="store_true", help="also write Merlin's .mgc, .lf0 and .bap"
    )


def _evaluate(parser: argparse.ArgumentParser) -> None:
    """Score generated audio against natural audio."""
    parser.add_argument(
        "reference",
        metavar="REFERENCE",
        nargs="?",
        default=None,
        help="a file or folder; optional with --text",
    )
    parser.add_argument(
        "generated", metavar="GENERATED", help="an audio file, or a folder with the same names"
    )
    parser.add_argument("--text", metavar="FILE", help="transcripts: also count word errors (extra: asr)")
    parser.add_argument("--recognizer", metavar="NAME", help="for --text (default: openai/whisper-small)")
    parser.add_argument("--pack", action="store_true", help="recognise short files 30 s at a time, for speed")
    parser.add_argument("--preset", metavar="NAME", help="the features to compare (default: merlin)")
    parser.add_argument("--json", action="store_true", dest="as_json", help="print JSON")


def _compare(parser: argparse.ArgumentParser) -> None:
    """Write a page that compares runs: scores, plots and audio."""
    parser.add_argument("runs", metavar="RUN", nargs="+", help="differences are from the first")
    parser.add_argument("--out", metavar="DIR", required=True, help="folder for index.html and results.json")


def _plot(parser: argparse.ArgumentParser) -> None:
    """Draw what a model predicts for one utterance."""
    _run(parser)
    parser.add_argument("--out", metavar="DIR", required=True, help="folder for the pictures")
    parser.add_argument("--utterance", metavar="NAME", help="default: the first test utterance")
    parser.add_argument("--coefficients", metavar="N", type=int, nargs="+", help="mel-cepstra to draw")
    parser.add_argument("--seed", metavar="N", type=int, help="of the sample (default: 0)")
