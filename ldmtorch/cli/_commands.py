"""Each command: a call of the Python function of the same name, and what is printed afterwards."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ldmtorch.errors import InputError

_UNITS = {
    "mcd": "dB",
    "mcd_dtw": "dB",
    "mcd_singh": "dB",
    "bap": "dB",
    "f0_rmse": "Hz",
    "vuv_error": "%",
    "wer": "%",
    "log_likelihood": "nats a frame",
    "duration_rmse": "ms a phone",
}


def _print_scores(scores: Mapping[str, Any]) -> None:
    for name, value in scores.items():
        if isinstance(value, float):
            print(f"{name:22}{value:.3f} {_UNITS.get(name, '')}".rstrip())
        elif isinstance(value, Mapping):
            for key, item in value.items():
                if isinstance(item, str):
                    print(f"{name:22}{key}: {item}")
        elif not isinstance(value, list):
            print(f"{name:22}{'not scored' if value is None else value}")


def _print_comparison(results: Mapping[str, Mapping[str, Any]], out: str) -> None:
    width, keys = max(map(len, results)), ("mcd", "pesq", "f0_rmse", "vuv_error")
    print(" " * width + "".join(f"{key:>11}" for key in keys))
    for name, metrics in results.items():
        cells = ("-" if metrics.get(key) is None else f"{metrics[key]:.3f}" for key in keys)
        print(name.ljust(width) + "".join(cell.rjust(11) for cell in cells))
    print(f"Open {Path(out) / 'index.html'}")


def demo(out: str) -> None:
    from ldmtorch import report

    _print_comparison(report.demo(out), out)


def prepare(**options: Any) -> None:
    from ldmtorch import voice

    corpus = voice.prepare(**options)
    print(f"{corpus.root}: {corpus.summary()}")


def align(**options: Any) -> None:
    from ldmtorch import voice

    print(f"{options['out']}: {voice.align(**options).summary()}")


def fit(arguments: list[str], corpus: str | None = None, out: str | None = None, **options: Any) -> None:
    printing = any(argument.startswith("--print_config") for argument in arguments)
    if not printing:
        given = {"--out": out}
        if not (options["resume"] and out and (Path(out) / "config.yaml").is_file()):
            given["--config"] = options["configs"]
        InputError.raise_any(f"fit needs {flag}" for flag, value in given.items() if not value)
    from ldmtorch.training._fit import fit_arguments

    arguments = [f"--data.root={corpus}", *arguments] if corpus else arguments
    if voice := fit_arguments(arguments=arguments, out=out or "", **options):
        print(f"The voice is in {voice}")


def test(**options: Any) -> None:
    from ldmtorch import training

    _print_scores(training.test(**options))


def synthesize(**options: Any) -> None:
    from ldmtorch import voice

    print(*voice.synthesize(**options), sep="\n")


def evaluate(as_json: bool = False, **options: Any) -> None:
    from ldmtorch import speech

    scores = speech.evaluate(**options)
    if as_json:
        print(json.dumps(scores, indent=1, allow_nan=False))
    else:
        _print_scores(scores)


def compare(runs: list[str], out: str) -> None:
    from ldmtorch import report

    _print_comparison(report.compare(runs, out), out)


def plot(**options: Any) -> None:
    from ldmtorch import report

    print(*report.plot(**options), sep="\n")
