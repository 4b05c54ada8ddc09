"""The LightningCLI behind `fit`: from configs and flags to a system, its data and a trainer."""

import json
import os
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from functools import partial
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import ArgumentError, Namespace
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, instantiate_class
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ldmtorch.errors import InputError, InputWarning
from ldmtorch.training._data import CorpusDataModule
from ldmtorch.training._fit.checks import check_settings
from ldmtorch.training._fit.processes import launched_layout
from ldmtorch.training._fit.recorder import Recorder
from ldmtorch.training._fit.schedules import build_schedule, configure_optimizers
from ldmtorch.training._fit.streams import take_streams
from ldmtorch.training._run import LAST, LOGS
from ldmtorch.training._system import System

# The arguments by which loggers, callbacks and profilers are told where to write.
_FOLDER_ARGUMENTS = ("save_dir", "dirpath", "dir", "root_dir", "offline_directory")
# The parser buries what a constructor raised among the other types that it tried.
_WRAPPED_CAUSE = re.compile(r"Problem with given class_path (.*?) - Expected a <class 'NoneType'>")
_SPEC_KEYS = ("class_path", "init_args")
_MISTAKES = (ArgumentError, ValueError, TypeError, RuntimeError, MisconfigurationException, ImportError)


class FitCLI(LightningCLI):
    """Parses and instantiates, for a run in `root`.

    Attributes:
        settings: every setting as plain values, as `config.yaml` stores them.
    """

    model: System
    datamodule: CorpusDataModule

    def __init__(self, root: Path, arguments: list[str], precision: str) -> None:
        self.root, self.recorder = root, Recorder(root)
        defaults = {
            "callbacks": [self.recorder],
            "precision": precision,
            # Apple's GPUs have no float64, in which the layers accumulate.
            "accelerator": "auto" if torch.cuda.is_available() else "cpu",
            "devices": 1,
            "logger": False,
            "enable_model_summary": False,
            "num_sanity_val_steps": 0,
            "use_distributed_sampler": False,
            **launched_layout(),
        }
        super().__init__(
            System,
            CorpusDataModule,
            args=arguments,
            run=False,
            subclass_mode_model=True,
            save_config_callback=None,
            seed_everything_default=0,
            # It would build the optimiser before the corpus has given the model its sizes.
            auto_configure_optimizers=False,
            trainer_defaults=defaults,
            parser_kwargs={"prog": "ldmtorch fit", "exit_on_error": False},
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--ckpt_path", type=str | None, help="a checkpoint to carry on from")
        parser.add_argument("--init_from", type=str | None, help="a run or voice to start from")
        parser.add_argument("--freeze", type=list[str] | None, help="parts of it that stay as they are")
        parser.add_optimizer_args()
        parser.add_lr_scheduler_args()

    def before_instantiate_classes(self) -> None:
        config, trainer = self.config, self.config.trainer
        if names_own_checkpoint(config.ckpt_path, self.root):
            config.ckpt_path = None
        for key in ("ckpt_path", "init_from"):
            config[key] = config[key] and str(Path(config[key]).absolute())
        self.settings = self._plain(config)
        check_settings(self.settings)
        folder = self.root.absolute() / LOGS
        if trainer.default_root_dir and not _is_inside(trainer.default_root_dir, self.root):
            message = f"trainer.default_root_dir is not used: loggers and callbacks write in {folder}"
            warnings.warn(message, InputWarning, stacklevel=1)
        trainer.default_root_dir = str(folder)
        for options in _keywords([trainer.logger, trainer.callbacks, trainer.profiler]):
            for name in _FOLDER_ARGUMENTS:
                if (path := options.get(name)) and _is_local(path) and not _is_inside(path, self.root):
                    options[name] = str(folder / path)
        # The batches are already shared out among the processes.
        trainer.use_distributed_sampler = False
        if isinstance(trainer.strategy, str):
            # Forked and spawned workers cannot hand the trees back. `ddp` does the same sums.
            trainer.strategy = re.sub("^ddp_(spawn|fork|notebook)", "ddp", trainer.strategy)

    def complete(self, stored: Mapping[str, Any]) -> dict[str, Any]:
        """Stored settings, with the defaults of those that they lack."""
        try:
            return self._plain(self.parser.parse_object(deepcopy(dict(stored))))
        except _MISTAKES:
            return dict(stored)

    def _plain(self, config: Namespace) -> dict[str, Any]:
        return yaml.safe_load(self.parser.dump(config, skip_default=False))

    def choose_optimizer(self) -> None:
        """Give the system, whose model is built, the `--optimizer` and `--lr_scheduler` that were named."""
        optimizer, scheduler = (self.settings.get(key) for key in ("optimizer", "lr_scheduler"))
        if not (optimizer or scheduler):
            return
        if not self.model.automatic_optimization:
            raise InputError(
                f"{type(self.model).__name__} takes no optimizer or lr_scheduler: it updates the model itself"
            )
        try:
            trial = [torch.nn.Parameter(torch.zeros(1, 1))]
            built = instantiate_class(trial, optimizer) if optimizer else torch.optim.AdamW(trial)
            if scheduler:
                build_schedule(built, scheduler, None)
        except (*_MISTAKES, KeyError) as error:
            raise InputError(f"optimizer or lr_scheduler: {one_line(error)}") from None
        chosen = partial(configure_optimizers, self.model, optimizer, scheduler)
        self.model.configure_optimizers = chosen  # type: ignore[method-assign]


def parse(
    root: Path, configs: Sequence[Mapping[str, Any]], arguments: Sequence[str], precision: str, source: str
) -> FitCLI:
    """Apply `configs` in order, then `arguments`. A mistake is reported as one in `source`."""
    loaded = [f"--config={as_argument(config)}" for config in _with_whole_specs(configs)]
    arguments, streams = take_streams(configs, arguments)
    arguments += [f"--model.streams={as_argument(each)}" for each in streams]
    try:
        return FitCLI(root, [*loaded, *arguments], precision)
    except InputError:
        raise
    except _MISTAKES as error:
        raise InputError(f"{source}: {one_line(error)}") from None


def as_argument(value: Any) -> str:
    """JSON that the parser's YAML reads back. It would take an escaped emoji for two characters."""
    text = json.dumps(value, default=str, ensure_ascii=False)
    return re.sub(r"[\x7f-\uffff]", lambda found: f"\\u{ord(found[0]):04x}", text)


def one_line(error: BaseException) -> str:
    """Another library's message, short enough to print."""
    text = " ".join(str(error).split())
    inner = _WRAPPED_CAUSE.search(text)
    return (inner[1] if inner else text)[:400]


def names_own_checkpoint(path: str | None, root: Path) -> bool:
    """Whether a `ckpt_path` is another way to say `--resume`."""
    return path is not None and (path == "last" or Path(path).resolve() == (root / LAST).resolve())


def _with_whole_specs(configs: Sequence[Mapping[str, Any]]) -> Iterator[Mapping[str, Any]]:
    """Complete each config's networks and layers from the configs before it.

    They are plain mappings to the parser, which would replace the whole of one to change an option.
    """
    known: dict[str, dict[str, Any]] = {}
    for config in deepcopy(list(configs)):
        model = config.get("model")
        options = model.get("init_args", model) if isinstance(model, dict) else None
        for name, spec in options.items() if isinstance(options, dict) else ():
            old = known.pop(name, None)
            if not isinstance(spec, dict):
                continue
            if old and _class_name(old | spec) == _class_name(old):
                # Options given beside `init_args` win over those in it, so the older ones go inside.
                beside = {k.removeprefix("init_args."): v for k, v in old.items() if k not in _SPEC_KEYS}
                spec["init_args"] = (old.get("init_args") or {}) | beside | (spec.get("init_args") or {})
                spec.setdefault("class_path", old["class_path"])
            if "class_path" in spec:
                known[name] = spec
        yield config


def _class_name(spec: Mapping[str, Any]) -> str:
    return re.sub(r"^ldmtorch\.(nn\.)?", "", str(spec["class_path"]))


def _keywords(value: Any) -> Iterator[Any]:
    """The keyword arguments of each class that `value` names."""
    if isinstance(value, list):
        for item in value:
            yield from _keywords(item)
    elif isinstance(value, Namespace):
        yield from (value[key] for key in ("init_args", "dict_kwargs") if value.get(key))


def _is_local(path: Any) -> bool:
    return isinstance(path, str | os.PathLike) and "://" not in os.fspath(path)


def _is_inside(path: Any, folder: Path) -> bool:
    return Path(path).resolve().is_relative_to(folder.resolve())
