"""Taking a folder for a run, so that nothing is lost unasked and no settings are mixed."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ldmtorch._config_files import deciding_settings
from ldmtorch._files import locked
from ldmtorch.errors import InputError
from ldmtorch.training._run import CONFIG, HEADER, HISTORY, INITIAL, LAST, LOGS, SPARE_HISTORY, Run
from ldmtorch.voice import VOICE_FILE

# Scores go first, so that a kill half-way never leaves them beside another voice.
_SCORES = ("metrics.json", "test", "validation", "test_natural_source", "validation_natural_source")
_CONTENTS = (*_SCORES, "checkpoints", VOICE_FILE, INITIAL, LOGS, CONFIG)


def has_started(root: Path) -> bool:
    """Whether `root` holds a run with work in it that could be lost."""
    return (root / HEADER).is_file() and (Run(root).finished or (root / LAST).is_file())


@contextmanager
def claim(root: Path, resume: bool, overwrite: bool) -> Iterator[bool]:
    """Keep other writers out of `root`. Yield whether its run goes on; if not, the folder is cleared."""
    foreign = root.is_file() or any(not path.name.startswith(".") for path in root.glob("*"))
    if foreign and not (root / HEADER).is_file():
        raise InputError(f"{root}: exists and is not a run; choose another --out")
    with locked(root, "training this run"):
        started = has_started(root)
        if started and not (resume or overwrite):
            raise InputError(f"{root}: already holds a run; add --resume to carry it on, or --overwrite")
        if not (started and resume):
            for path in (root / name for name in _CONTENTS):
                shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
            for name in (HISTORY, SPARE_HISTORY):
                with suppress(PermissionError):  # held by another program, which the recorder reports
                    (root / name).unlink(missing_ok=True)
        yield started and resume


def check_unchanged(root: Path, stored: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
    """Refuse `settings` that would give another result than the `stored` ones."""
    old, new = deciding_settings(stored), deciding_settings(settings)
    if new.get("ckpt_path") is None:  # Where the run started from need not be repeated.
        old.pop("ckpt_path", None)
    InputError.raise_any(
        f"{root}: cannot resume with {key} = {new.get(key)}; the run has {old.get(key)}"
        for key in new | old
        if old.get(key) != new.get(key)
    )
