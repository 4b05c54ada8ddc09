"""`ldmtorch fit`: a LightningCLI that trains into a run folder."""

import json
import logging
import os
import shutil
import subprocess
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import ArgumentError
from lightning.pytorch.cli import LightningCLI

from ldmtorch._config_files import read_config
from ldmtorch._files import StrPath, write_text
from ldmtorch.errors import InputError
from ldmtorch.training._data import CorpusDataModule
from ldmtorch.training._recorder import AtomicCheckpointIO, Recorder
from ldmtorch.training._run import HEADER, Run
from ldmtorch.training._system import System
from ldmtorch.voice import Voice
from ldmtorch.voice._storage import VOICE_FILE

# Settings that may differ when a run resumes, since they do not change its result.
_INCIDENTAL = ("data.root", "data.num_workers", "trainer.enable_progress_bar", "trainer.enable_model_summary")
_RUN_CONTENTS = (
    VOICE_FILE,
    "metrics.json",
    "test",
    "validation",
    "checkpoints",
    "history.csv",
    "config.yaml",
)


def fit(
    config: StrPath,
    corpus: StrPath,
    out: StrPath,
    *,
    overrides: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Run:
    """Train a system and write its voice to `out/voice.safetensors`.

    Args:
        config: the name of a shipped config, or a YAML file.
        corpus: the folder that `prepare` wrote.
        out: the run's folder.
        overrides: LightningCLI settings, such as `{"trainer.max_epochs": 5}`.
        resume: carry on the run in `out`, if there is one. A finished run is left as it is.
        overwrite: replace the run in `out`.
    """
    arguments = [f"--data.root={os.fspath(corpus)}"]
    for key, value in (overrides or {}).items():
        arguments.append(f"--{key}={value if isinstance(value, str) else json.dumps(value)}")
    fit_arguments([config], arguments, out, resume=resume, overwrite=overwrite, relaunchable=False)
    return Run(out)


def fit_arguments(
    configs: Sequence[StrPath],
    arguments: Sequence[str],
    out: StrPath,
    *,
    resume: bool,
    overwrite: bool,
    relaunchable: bool,
) -> Path | None:
    """Train from command-line `arguments`. The first process returns the voice file.

    Lightning starts further processes by running the program again. Unless that is `relaunchable`, a run on
    several devices is handed to a new `ldmtorch fit`.
    """
    root = Path(out)
    if resume and overwrite:
        raise InputError("give either --resume or --overwrite")
    if not configs and resume and (root / "config.yaml").is_file():
        configs = [root / "config.yaml"]
        if not any(argument.startswith("--data.root") for argument in arguments):
            arguments = [f"--data.root={Run(root).corpus().root}", *arguments]
    recorder = Recorder(root)
    with _quiet_lightning():
        cli = _parse(configs, arguments, recorder)
        trainer, corpus = cli.trainer, cli.datamodule.corpus
        if trainer.is_global_zero:
            if not corpus.splits["train"]:
                raise InputError(f"{corpus.root}: the corpus has no training utterances")
            settings = yaml.safe_load(cli.parser.dump(cli.config, skip_default=False))
            _claim(root, settings, cli.datamodule, resume, overwrite)
            if Run._start(root, corpus).finished:
                return root / VOICE_FILE
            write_text(root / "config.yaml", yaml.safe_dump(settings, sort_keys=False, allow_unicode=True))
        if trainer.num_devices > 1 and not relaunchable and "LOCAL_RANK" not in os.environ:
            command = [sys.executable, "-m", "ldmtorch", "fit", f"--out={root}", "--resume"]
            if status := subprocess.run(command, check=False).returncode:
                raise RuntimeError(f"{root}: training on several devices failed with status {status}")
            return root / VOICE_FILE
        if trainer.num_devices > 1 and trainer.strategy.root_device.type == "cpu":
            torch.set_num_threads(
                max(1, min(torch.get_num_threads(), (os.cpu_count() or 1) // trainer.num_devices))
            )
        recorder.seed = cli.datamodule.seed = int(cli.config.seed_everything)
        trainer.strategy.checkpoint_io = AtomicCheckpointIO()
        trainer.fit(
            cli.model, datamodule=cli.datamodule, ckpt_path=recorder.last if recorder.last.is_file() else None
        )
    if trainer.is_global_zero:
        system = cli.model
        if recorder.best.is_file():
            checkpoint = trainer.strategy.checkpoint_io.load_checkpoint(recorder.best)
            system.on_load_checkpoint(checkpoint)
            system.load_state_dict(checkpoint["state_dict"])
        Voice.from_corpus(system.export(), corpus).save(root / VOICE_FILE)
        return root / VOICE_FILE
    return None


def _parse(configs: Sequence[StrPath], arguments: Sequence[str], recorder: Recorder) -> Any:
    defaults = {
        "callbacks": [recorder],
        "precision": "bf16-mixed" if _cpu_has_bfloat16() and not torch.cuda.is_available() else "32-true",
        # Apple's GPUs have no float64, in which the layers accumulate.
        "accelerator": "auto" if torch.cuda.is_available() else "cpu",
        "devices": 1,
        "logger": False,
        "enable_model_summary": False,
        "num_sanity_val_steps": 0,
        "use_distributed_sampler": False,
    }
    loaded = [f"--config={json.dumps(read_config(config))}" for config in configs]
    try:
        return LightningCLI(
            System,
            CorpusDataModule,
            args=[*loaded, *arguments],
            run=False,
            subclass_mode_model=True,
            save_config_callback=None,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            trainer_defaults=defaults,
            parser_kwargs={"prog": "ldmtorch fit", "exit_on_error": False},
        )
    except InputError:
        raise
    except (ArgumentError, ValueError) as error:
        source = ", ".join(map(str, configs)) or "fit"
        raise InputError(f"{source}: {' '.join(str(error).split())[:400]}") from None


def _cpu_has_bfloat16() -> bool:
    checks = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    return any(getattr(torch.cpu, check, lambda: False)() for check in checks)


def _claim(
    root: Path, settings: dict[str, Any], data: CorpusDataModule, resume: bool, overwrite: bool
) -> None:
    """Check that training into `root` loses nothing unasked and mixes no settings."""
    if not (root / HEADER).is_file():
        if root.exists() and (root.is_file() or any(not p.name.startswith(".") for p in root.iterdir())):
            raise InputError(f"{root}: exists and is not a run; choose another --out")
        return
    run = Run(root)
    started = run.finished or (root / "checkpoints" / "last.ckpt").is_file()
    if started and resume:
        run.corpus(data.root)
        old, new = dict(_flatten(read_config(root / "config.yaml"))), dict(_flatten(settings))
        InputError.raise_any(
            f"{root}: cannot resume with {key} = {new[key]}; the run has {old[key]}"
            for key in new
            if key in old and old[key] != new[key] and key not in _INCIDENTAL
        )
    elif started and not overwrite:
        raise InputError(f"{root}: already holds a run; add --resume to carry it on, or --overwrite")
    else:
        for path in (root / name for name in _RUN_CONTENTS):
            shutil.rmtree(path) if path.is_dir() else path.unlink(missing_ok=True)
    for leftover in root.rglob(".partial-*"):
        leftover.unlink()


def _flatten(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, dict) and prefix.count(".") < 2:
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", value


@contextmanager
def _quiet_lightning() -> Iterator[None]:
    """Hide Lightning's banners, and its advice on choices that are made here and not by the user."""
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    with warnings.catch_warnings():
        for advice in (
            "does not have many workers",
            "args parameter is intended",
            "LeafSpec",
            "sync_dist=True",
        ):
            warnings.filterwarnings("ignore", message=f".*{advice}")
        warnings.filterwarnings("ignore", category=DeprecationWarning, module="lightning")
        for logger in loggers:
            logger.setLevel(logging.WARNING)
        try:
            yield
        finally:
            for logger, level in zip(loggers, levels, strict=True):
                logger.setLevel(level)
