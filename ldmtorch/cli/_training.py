"""The flags of `fit`, and what is printed afterwards."""

import argparse
from typing import Any

from ldmtorch._config_files import shipped_configs
from ldmtorch.errors import InputError


def _fit_flags(parser: argparse.ArgumentParser) -> None:
    """Train a system on a corpus."""
    parser.usage = "%(prog)s --config NAME_OR_FILE --data.root CORPUS --out RUN [options]"
    parser.epilog = (
        "Any other option goes to LightningCLI: --trainer.max_epochs 5, --seed_everything 1, "
        "--model.learning_rate 1e-3, --trainer.devices 2, --optimizer SGD, --ckpt_path FILE. "
        "Add --print_config to see them all."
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
    parser.add_argument(
        "--init-from",
        metavar="RUN_OR_VOICE",
        help="adapt this trained voice to the corpus; --config is then optional",
    )
    parser.add_argument(
        "--freeze",
        metavar="PART",
        nargs="+",
        action="extend",
        help="parts of that voice that stay as they are, such as phone_network or durations",
    )


def fit(arguments: list[str], corpus: str | None = None, out: str | None = None, **options: Any) -> None:
    if not (out or any(argument.startswith("--print_config") for argument in arguments)):
        raise InputError("fit needs --out")
    from ldmtorch.training._fit.command import fit_arguments

    arguments = [f"--data.root={corpus}", *arguments] if corpus else arguments
    if voice := fit_arguments(arguments=arguments, out=out or "", **options):
        print(f"The voice is in {voice}")


COMMANDS = {fit: _fit_flags}
