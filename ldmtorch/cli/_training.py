"""The flags of `fit`, and what is printed afterwards."""

import argparse
from pathlib import Path
from typing import Any

from ldmtorch._config_files import shipped_configs
from ldmtorch.errors import InputError


def _fit_flags(parser: argparse.ArgumentParser) -> None:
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


COMMANDS = {fit: _fit_flags}
