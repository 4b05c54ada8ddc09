"""`ldmtorch fit`: train a system into a run's folder."""

import argparse
import logging
import os
import signal
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch

from ldmtorch._config_files import read_config
from ldmtorch._files import StrPath, write_text
from ldmtorch.errors import InputError
from ldmtorch.training._fit.claim import has_started
from ldmtorch.training._fit.processes import job_name, job_restarted
from ldmtorch.training._fit.settings import as_argument, names_own_checkpoint, parse
from ldmtorch.training._fit.sitting import Sitting
from ldmtorch.training._fit.start import adaptation_config, run_of_checkpoint
from ldmtorch.training._fit.stopping import handling
from ldmtorch.training._run import CONFIG, Run
from ldmtorch.voice import VOICE_FILE


def fit(
    config: StrPath | None,
    corpus: StrPath,
    out: StrPath,
    *,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
    init_from: StrPath | None = None,
    freeze: Sequence[str] = (),
) -> Run:
    """Train a system and write its voice to `out/voice.safetensors`.

    A run that `trainer.max_time` stops is returned unfinished, and SIGTERM raises `KeyboardInterrupt`.

    Args:
        config: the name of a shipped config, or a YAML file. None takes the system of `init_from`.
        corpus: the folder that `prepare` wrote.
        out: the run's folder.
        overrides: LightningCLI settings, such as `{"trainer.max_epochs": 5}`.
        resume: carry on the run in `out`, if there is one. A finished run is left as it is.
        overwrite: replace the run in `out`.
        init_from: a run or a voice file to adapt to `corpus`, in place of starting from nothing.
        freeze: parts of that voice that stay as they are, such as `"phone_network"` or `"durations"`.
    """
    settings = {"data.root": corpus, **(overrides or {})}
    arguments = [
        f"--{key}={os.fspath(value) if isinstance(value, str | os.PathLike) else as_argument(value)}"
        for key, value in settings.items()
    ]
    fit_arguments(
        [] if config is None else [config],
        arguments,
        out,
        resume=resume,
        overwrite=overwrite,
        relaunchable=False,
        init_from=init_from,
        freeze=[freeze] if isinstance(freeze, str) else freeze,
    )
    return Run._planned(out)


def fit_arguments(
    configs: Sequence[StrPath],
    arguments: Sequence[str],
    out: StrPath,
    *,
    resume: bool,
    overwrite: bool,
    relaunchable: bool,
    init_from: StrPath | None = None,
    freeze: Sequence[str] = (),
) -> Path | None:
    """Train from command-line `arguments`. The first process returns the voice file, if there is one.

    Lightning starts further processes by running the program again. Unless that is `relaunchable`, a run on
    several devices is handed to a new `ldmtorch fit`.
    """
    root, arguments = Path(out), list(arguments)
    arguments += [] if init_from is None else [f"--init_from={os.fspath(init_from)}"]
    arguments += [f"--freeze={as_argument(list(freeze))}"] if freeze else []
    given = _peek(arguments)
    if names_own_checkpoint(given.ckpt_path, root):
        if given.ckpt_path != "last" and not has_started(root):
            raise InputError(f"{given.ckpt_path}: no such checkpoint")
        resume, given.ckpt_path = True, None
    if resume and overwrite:
        raise InputError("give either --resume or --overwrite")
    if _continues_job(root, overwrite):
        resume, overwrite = True, False
    with _quiet_lightning(), ExitStack() as stack:
        loaded = [read_config(config) for config in configs]
        if not any(_names_system(config) for config in loaded):
            earlier = root if resume and (root / CONFIG).is_file() else None
            earlier = earlier or (run_of_checkpoint(given.ckpt_path) if given.ckpt_path else None)
            source = given.init_from or next((c["init_from"] for c in loaded if c.get("init_from")), None)
            if earlier:
                loaded.insert(0, read_config(earlier / CONFIG))
                if not given.corpus:
                    arguments.insert(0, f"--data.root={Run(earlier).corpus().root}")
            elif source:
                loaded.insert(0, adaptation_config(source))
            elif not (configs or any(a.startswith(("--model", "--print_config")) for a in arguments)):
                raise InputError("fit needs --config")
        precision = _default_precision(root if resume else None)
        cli = parse(root, loaded, arguments, precision, ", ".join(map(str, configs)) or "fit")
        sitting = Sitting(cli, root, resume=resume, overwrite=overwrite)
        if relaunchable or not sitting.must_launch:
            finished = sitting.train(last_use=relaunchable)
            return root / VOICE_FILE if finished else None
        if cli.trainer.fast_dev_run:  # type: ignore[attr-defined]
            config = Path(stack.enter_context(tempfile.TemporaryDirectory())) / CONFIG
            write_text(config, as_argument(cli.settings))
            _fit_in_new_process(root, f"--config={config}")
            return None
        if not sitting.prepare_folder():
            _fit_in_new_process(root, "--resume")
        return root / VOICE_FILE if Run(root).finished else None


def _peek(arguments: Sequence[str]) -> argparse.Namespace:
    """The arguments that decide which configs apply."""
    parser = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    for flag, name in (("--ckpt_path", "ckpt_path"), ("--init_from", "init_from"), ("--data.root", "corpus")):
        parser.add_argument(flag, dest=name, nargs="?", type=lambda text: None if text == "null" else text)
    return parser.parse_known_args(arguments)[0]


def _names_system(config: Mapping[str, Any]) -> bool:
    model = config.get("model")
    return isinstance(model, str) or (isinstance(model, dict) and "class_path" in model)


def _continues_job(root: Path, overwrite: bool) -> bool:
    """Whether this job started the run in `root`, and has been requeued with the same command."""
    if job_name() is None or not has_started(root):
        return False
    run = Run(root)
    return run._job == job_name() and (job_restarted() or not (overwrite or run.finished))


def _fit_in_new_process(root: Path, argument: str) -> None:
    command = [sys.executable, "-m", "ldmtorch", "fit", f"--out={root}", argument]
    with subprocess.Popen(command) as process, handling({signal.SIGTERM: lambda *_: process.terminate()}):
        status = process.wait()
    if status == 130:
        raise KeyboardInterrupt(f"{root}: interrupted; add --resume to carry on")
    if status:
        raise ChildProcessError(f"{root}: training on several devices failed with status {status}")


def _default_precision(resumed: Path | None) -> str:
    """That of the run to resume, which may come from another machine; else bfloat16 if the CPU has it."""
    if resumed and (resumed / CONFIG).is_file():
        return read_config(resumed / CONFIG).get("trainer", {}).get("precision") or "32-true"
    checks = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    native = any(getattr(torch.cpu, check, lambda: False)() for check in checks)
    return "bf16-mixed" if native and not torch.cuda.is_available() else "32-true"


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners, and its advice on choices that are made here and not by the user."""
    wanted = {
        "lightning.pytorch": logging.WARNING,
        "lightning.fabric": logging.WARNING,
        # These speak only when they are asked for.
        "lightning.pytorch.profilers": logging.INFO,
        "lightning.pytorch.callbacks": logging.INFO,
    }
    levels = {name: logging.getLogger(name).level for name in wanted}
    with warnings.catch_warnings():
        for advice in (
            "does not have many workers",
            "args parameter is intended",
            "LeafSpec",
            "across ranks is zero",
            "sync_dist=True",
        ):
            warnings.filterwarnings("ignore", message=f".*{advice}")
        warnings.filterwarnings("ignore", category=DeprecationWarning, module="lightning")
        for name, level in wanted.items():
            logging.getLogger(name).setLevel(level)
        try:
            yield
        finally:
            for name, level in levels.items():
                logging.getLogger(name).setLevel(level)
