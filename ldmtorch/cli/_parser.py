"""The parser of all commands. They import nothing heavy until they run, so that `--help` answers at once.

An option that is not given is left out, so that its default is the Python function's.
"""

import argparse
from collections.abc import Callable
from typing import Any, NoReturn

from ldmtorch import __version__
from ldmtorch.cli import _preparing, _scoring, _speaking, _training

# The function that runs each command, and the one that declares its flags.
COMMANDS: dict[Callable[..., None], Callable[[argparse.ArgumentParser], None]] = {
    run: declare
    for group in (_preparing, _training, _speaking, _scoring)
    for run, declare in group.COMMANDS.items()
}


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
    for run, declare in COMMANDS.items():
        summary = declare.__doc__ or ""
        command = commands.add_parser(run.__name__, help=summary, description=summary)
        command.set_defaults(run_command=run)
        declare(command)
    return parser
