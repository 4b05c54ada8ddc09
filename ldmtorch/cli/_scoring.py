"""The flags of `test`, `evaluate`, `compare`, `plot`, `demo` and `export`, and what is printed afterwards."""

import argparse
import json
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

_UNITS = {
    "mcd": "dB",
    "mcd_dtw": "dB",
    "mcd_singh": "dB",
    "bap": "dB",
    "f0_rmse": "Hz",
    "vuv_error": "%",
    "wer": "%",
    "cer": "%",
    "pesq": "wide-band, before Corrigendum 2",
    "predicted_mos": "of 5 (a model's prediction, not a listening test)",
    "log_likelihood": "nats a frame",
    "duration_rmse": "ms a phone",
    "global_variance": "dB against natural speech",
    "modulation_spectrum": "dB against natural speech",
    "multiply_adds": "a second of speech",
}


def _run(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("run", metavar="RUN", help="what `fit` wrote")
    parser.add_argument("--corpus", metavar="CORPUS", help="where the run's corpus is, if it has moved")


def _listening(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--text", metavar="FILE", help="transcripts: also count word errors (extra: asr)")
    add("--recognizer", metavar="NAME", help="for --text (default: openai/whisper-small)")
    add("--noise", metavar="FILE", action="append", help="a masker, or speech-shaped; may be repeated")
    add("--snr", metavar="DB", type=float, action="append", help="speech over --noise; may be repeated")


def _shown(name: str, value: Any) -> str:
    if value is None:
        return "not scored"
    # A stream is in its user's units, which may be metres.
    spec = "" if not isinstance(value, float) else "#.4g" if name == "rmse" else ".3f"
    return f"{value:{spec}} {_UNITS.get(name, '')}".rstrip()


def _print_scores(scores: Mapping[str, Any]) -> None:
    for name, value in scores.items():
        if name == "streams":
            for stream, own in value.items():
                shown = ", ".join(f"{key} {_shown(key, each)}" for key, each in own.items())
                print(f"{'stream':22}{stream}: {shown}")
        elif isinstance(value, Mapping):
            for key, item in value.items():
                if isinstance(item, str):
                    print(f"{name:22}{key}: {item}")
        elif name == "in_noise":
            for row in value:
                found = (f"{key} {_shown(key, row[key])}" for key in ("estoi", "wer") if key in row)
                print(f"{name:22}{row['noise']} at {row['snr']:g} dB: {', '.join(found)}")
        elif not isinstance(value, list):
            print(f"{name:22}{_shown(name, value)}")


def _print_comparison(results: Mapping[str, Mapping[str, Any]], out: str) -> None:
    keys = ("mcd", "pesq", "estoi", "f0_rmse", "vuv_error")
    rows = {
        name: {key: f"{metrics[key]:.3f}" for key in keys if metrics.get(key) is not None}
        | {
            f"{stream}.rmse": _shown("rmse", own["rmse"])
            for stream, own in metrics.get("streams", {}).items()
        }
        for name, metrics in results.items()
    }
    header, width = {key: key for row in rows.values() for key in row}, max(map(len, results))
    for name, row in (("", header), *rows.items()):
        print(name.ljust(width), *(row.get(key, "-").rjust(max(10, len(key) + 1)) for key in header))
    print(f"Open {Path(out) / 'index.html'}")


def _test_flags(parser: argparse.ArgumentParser) -> None:
    """Score a run on its test utterances, into RUN/metrics.json."""
    _run(parser)
    parser.add_argument("--split", choices=["test", "validation"], help="use validation while you tune")
    parser.add_argument(
        "--natural-source", action="store_true", help="keep the recordings' F0 and aperiodicity"
    )
    _listening(parser)


def test(**options: Any) -> None:
    from ldmtorch import training

    scores = training.test(**options)
    _print_scores(scores)
    for speaker, own in scores.get("speakers", {}).items():
        print(f"\nspeaker {speaker}")
        _print_scores(own)


def _evaluate_flags(parser: argparse.ArgumentParser) -> None:
    """Score generated audio against natural audio."""
    parser.add_argument(
        "reference",
        metavar="REFERENCE",
        nargs="?",
        default=None,
        help="a file or folder; optional with --text or --predict-mos",
    )
    parser.add_argument(
        "generated", metavar="GENERATED", help="an audio file, or a folder with the same names"
    )
    _listening(parser)
    parser.add_argument("--language", metavar="CODE", help="of --text (default: English)")
    parser.add_argument("--pack", action="store_true", help="recognise short files 30 s at a time, for speed")
    parser.add_argument("--preset", metavar="NAME", help="the features to compare (default: merlin)")
    parser.add_argument(
        "--align",
        choices=["auto", "frames", "dtw"],
        help="frame by frame, or by DTW (default: auto, which warps the pairs that are out of step)",
    )
    parser.add_argument(
        "--predict-mos", action="store_true", help="a model's prediction of listeners' scores (extra: mos)"
    )
    parser.add_argument("--json", action="store_true", dest="as_json", help="print JSON")


def evaluate(as_json: bool = False, **options: Any) -> None:
    from ldmtorch import speech

    scores = speech.evaluate(**options)
    if as_json:
        print(json.dumps(scores, indent=1, allow_nan=False))
    else:
        _print_scores(scores)


def _compare_flags(parser: argparse.ArgumentParser) -> None:
    """Write a page that compares runs: scores, plots and audio."""
    parser.add_argument("runs", metavar="RUN", nargs="+", help="differences are from the first")
    parser.add_argument("--out", metavar="DIR", required=True, help="folder for index.html and results.json")


def compare(runs: list[str], out: str) -> None:
    from ldmtorch import report

    _print_comparison(report.compare(runs, out), out)


def _plot_flags(parser: argparse.ArgumentParser) -> None:
    """Draw what a model predicts for one utterance."""
    _run(parser)
    parser.add_argument("--out", metavar="DIR", required=True, help="folder for the pictures")
    parser.add_argument("--utterance", metavar="NAME", help="default: the first test utterance")
    parser.add_argument("--coefficients", metavar="N", type=int, nargs="+", help="mel-cepstra to draw")
    parser.add_argument("--seed", metavar="N", type=int, help="of the sample (default: 0)")


def plot(**options: Any) -> None:
    from ldmtorch import report

    print(*report.plot(**options), sep="\n")


def _demo_flags(parser: argparse.ArgumentParser) -> None:
    """Train a baseline and a hybrid on a bundled corpus, and compare them."""
    parser.add_argument("--out", metavar="DIR", default="demo", help="folder to write (default: demo)")


def demo(out: str) -> None:
    from ldmtorch import report

    _print_comparison(report.demo(out), out)


def _export_flags(parser: argparse.ArgumentParser) -> None:
    """Write a neural voice as one ONNX file, which speaks without PyTorch."""
    parser.add_argument("voice", metavar="RUN", help="what `fit` wrote, or a voice file")
    parser.add_argument("--out", metavar="FILE", required=True, help="the .onnx file to write (extra: onnx)")
    parser.add_argument("--int8", action="store_true", help="store 8-bit weights: a quarter of the size")
    parser.add_argument(
        "--classes", metavar="CLASS", nargs="+", help="import your own networks or layers: package.Class"
    )


def export(**options: Any) -> None:
    from ldmtorch import voice

    if sys.stderr.isatty():
        print("Exporting; this takes up to a minute.", file=sys.stderr)
    path = voice.export(**options)
    print(f"{path} ({path.stat().st_size / 1e6:.2f} MB)")


COMMANDS = {
    test: _test_flags,
    evaluate: _evaluate_flags,
    compare: _compare_flags,
    plot: _plot_flags,
    demo: _demo_flags,
    export: _export_flags,
}
