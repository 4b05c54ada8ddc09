"""`ldmtorch fit`: a LightningCLI that trains into a run folder."""

import json
import logging
import os
import signal
import subprocess
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import ArgumentError
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ldmtorch._config_files import read_config
from ldmtorch._files import StrPath
from ldmtorch.errors import InputError
from ldmtorch.training._claim import claim
from ldmtorch.training._data import CorpusDataModule
from ldmtorch.training._recorder import AtomicCheckpointIO, Recorder
from ldmtorch.training._run import Run
from ldmtorch.training._system import System
from ldmtorch.voice import VOICE_FILE, Voice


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
        arguments.append(
            f"--{key}={os.fspath(value) if isinstance(value, str | os.PathLike) else json.dumps(value)}"
        )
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
    with _quiet_lightning(), ExitStack() as claimed:
        cli = _parse(configs, arguments, recorder, _default_precision(root if resume else None))
        trainer, system, corpus = cli.trainer, cli.model, cli.datamodule.corpus
        if not corpus.splits["train"]:
            raise InputError(f"{corpus.root}: the corpus has no training utterances")
        # Built before the folder is touched, so that a mistake in the model's settings costs nothing.
        system.corpus = corpus
        system.model = system.build_model(corpus)
        if trainer.is_global_zero:
            settings = yaml.safe_load(cli.parser.dump(cli.config, skip_default=False))
            if claimed.enter_context(claim(root, settings, corpus, resume, overwrite)).finished:
                return root / VOICE_FILE
        if trainer.num_devices > 1 and not relaunchable and "LOCAL_RANK" not in os.environ:
            claimed.close()
            command = [sys.executable, "-m", "ldmtorch", "fit", f"--out={root}", "--resume"]
            if status := subprocess.run(command, check=False).returncode:
                raise ChildProcessError(f"{root}: training on several devices failed with status {status}")
            return root / VOICE_FILE
        recorder.seed = cli.datamodule.seed = int(cli.config.seed_everything)
        _train(cli, recorder)
        if not trainer.is_global_zero:
            return None
        if recorder.best.is_file():
            checkpoint = trainer.strategy.checkpoint_io.load_checkpoint(recorder.best)
            system.on_load_checkpoint(checkpoint)
            system.load_state_dict(checkpoint["state_dict"])
        Voice.from_corpus(system.export(), corpus).save(root / VOICE_FILE)
    return root / VOICE_FILE


def _train(cli: Any, recorder: Recorder) -> None:
    trainer = cli.trainer
    if trainer.num_devices > 1 and trainer.strategy.root_device.type == "cpu":
        share = (os.cpu_count() or 1) // trainer.num_devices
        torch.set_num_threads(max(1, min(torch.get_num_threads(), share)))
    trainer.strategy.checkpoint_io = AtomicCheckpointIO()
    last, on_interrupt = recorder.last if recorder.last.is_file() else None, signal.getsignal(signal.SIGINT)
    try:
        trainer.fit(cli.model, datamodule=cli.datamodule, ckpt_path=last)
    except SystemExit:
        # Lightning answers SIGTERM by exiting with status 0, and Ctrl-C by ignoring any further one.
        if signal.getsignal(signal.SIGINT) != on_interrupt:
            signal.signal(signal.SIGINT, on_interrupt)
        raise KeyboardInterrupt(f"{recorder.root}: interrupted; add --resume to carry on") from None


def _parse(configs: Sequence[StrPath], arguments: Sequence[str], recorder: Recorder, precision: str) -> Any:
    defaults = {
        "callbacks": [recorder],
        "precision": precision,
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
    except (ArgumentError, ValueError, MisconfigurationException, ImportError) as error:
        source = ", ".join(map(str, configs)) or "fit"
        raise InputError(f"{source}: {' '.join(str(error).split())[:400]}") from None


def _default_precision(resumed: Path | None) -> str:
    """That of the run to resume, which may come from another machine; else bfloat16 if the CPU has it."""
    if resumed and (resumed / "config.yaml").is_file():
        return read_config(resumed / "config.yaml").get("trainer", {}).get("precision") or "32-true"
    checks = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    native = any(getattr(torch.cpu, check, lambda: False)() for check in checks)
    return "bf16-mixed" if native and not torch.cuda.is_available() else "32-true"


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
            "across ranks is zero",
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
