"""Runs a command, and turns what goes wrong into one line for each problem."""

import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Any

from ldmtorch._extras import missing_extra
from ldmtorch.cli._parser import build_parser
from ldmtorch.errors import InputError, InputWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Run `ldmtorch` with `argv` (by default the program's arguments), and return its exit status."""
    parser = build_parser()
    parsed, extra = parser.parse_known_args(argv)
    options = vars(parsed)
    command, run = options.pop("command"), options.pop("run_command")
    if command == "fit":
        options.update(arguments=extra, relaunchable=argv is None)
    elif extra:
        parser.error(f"unrecognized arguments: {' '.join(extra)}")
    show = warnings.showwarning

    def show_plainly(message: Warning | str, category: type[Warning], *rest: Any) -> None:
        if issubclass(category, InputWarning):
            print(f"ldmtorch: warning: {message}", file=sys.stderr)
        else:
            show(message, category, *rest)

    try:
        warnings.showwarning = show_plainly  # type: ignore[assignment]
        run(**options)
    except InputError as error:
        return _fail(*error.problems)
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except ModuleNotFoundError as error:  # after an install of the layers alone
        importer = [frame for frame, _ in traceback.walk_tb(error.__traceback__)][-1].f_globals["__name__"]
        if not (importer.startswith("ldmtorch.") and error.name):
            raise
        return _fail(*missing_extra(f"{command} needs", error.name.partition(".")[0], None).problems)
    except KeyboardInterrupt as interruption:
        _fail(str(interruption) or "interrupted")
        return 130
    finally:
        warnings.showwarning = show
    return 0


def _fail(*problems: str) -> int:
    for problem in problems:
        print(f"ldmtorch: error: {problem}", file=sys.stderr)
    return 1
