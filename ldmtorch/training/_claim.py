"""Taking a folder for a run, so that nothing is lost unasked and no settings are mixed."""

import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from ldmtorch._config_files import read_config
from ldmtorch._files import locked, write_text
from ldmtorch.errors import InputError
from ldmtorch.speech import Corpus
from ldmtorch.training._run import HEADER, Run
from ldmtorch.voice import VOICE_FILE

# Settings that may differ when a run resumes, since they do not change its result.
_INCIDENTAL = ("data.root", "data.num_workers", "trainer.enable_progress_bar", "trainer.enable_model_summary")
_CONTENTS = ("metrics.json", "test", "validation", "checkpoints", "history.csv", VOICE_FILE, "config.yaml")


@contextmanager
def claim(
    root: Path, settings: dict[str, Any], corpus: Corpus, resume: bool, overwrite: bool
) -> Iterator[Run]:
    """Keep other writers out of `root`, and make it a run with these `settings`."""
    foreign = root.is_file() or any(not path.name.startswith(".") for path in root.glob("*"))
    if foreign and not (root / HEADER).is_file():
        raise InputError(f"{root}: exists and is not a run; choose another --out")
    with locked(root, "training this run"):
        started = foreign and (Run(root).finished or (root / "checkpoints" / "last.ckpt").is_file())
        if started and resume:
            Run(root).corpus(corpus.root)
            _check_unchanged(root, settings)
        elif started and not overwrite:
            raise InputError(f"{root}: already holds a run; add --resume to carry it on, or --overwrite")
        else:
            for path in (root / name for name in _CONTENTS):
                shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
        run = Run._start(root, corpus)
        if not run.finished:
            write_text(root / "config.yaml", yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))
        yield run


def _check_unchanged(root: Path, settings: Mapping[str, Any]) -> None:
    old, new = dict(_flatten(read_config(root / "config.yaml"))), dict(_flatten(settings))
    InputError.raise_any(
        f"{root}: cannot resume with {key} = {new[key]}; the run has {old[key]}"
        for key in new
        if key in old and old[key] != new[key] and key not in _INCIDENTAL
    )


def _flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, dict) and prefix.count(".") < 2:
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value
