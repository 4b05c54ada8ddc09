"""Where a run starts from, other than nothing: a checkpoint, or a trained voice."""

import pickle
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import nn

from ldmtorch._config_files import read_config
from ldmtorch._files import StrPath
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.models import AcousticModel, ClusteredModel, NeuralModel, import_classes
from ldmtorch.training._classical.system import ClassicalSystem
from ldmtorch.training._fit.recorder import AtomicCheckpointIO
from ldmtorch.training._neural import NeuralSystem
from ldmtorch.training._run import CONFIG, HEADER
from ldmtorch.training._system import System, corpus_identity
from ldmtorch.voice import Voice, open_voice

# Chosen on the validation set of `recipes/adaptation`.
_NEURAL_TRAINER = {"max_epochs": 10, "gradient_clip_val": 1.0}
_NEURAL_RATE = 0.002
_CLASSICAL = {
    "data": {"batch_frames": 30000, "min_batches": 4},
    "trainer": {"max_epochs": -1, "accelerator": "cpu", "precision": "32-true"},
}


def adaptation_config(source: StrPath) -> dict[str, Any]:
    """The config that adapts the run or voice `source`: its own system, on a schedule for adaptation."""
    model = open_voice(source).model
    stored = read_config(Path(source) / CONFIG) if (Path(source) / CONFIG).is_file() else {}
    system = stored.get("model")
    if isinstance(model, NeuralModel):
        system = system or _system(NeuralSystem, NeuralSystem._options_of(model))
        if "learning_rate" in system.get("init_args", {}):
            system["init_args"]["learning_rate"] = _NEURAL_RATE
        return {"model": system, "trainer": _NEURAL_TRAINER}
    if isinstance(model, ClusteredModel):
        system = system or _system(ClassicalSystem, ClassicalSystem._options_of(model))
        system.get("init_args", {}).pop("aligner", None)  # It is in the voice.
        return {"model": system, **_CLASSICAL}
    if system is None:
        raise InputError(f"{source}: give --config too, for the system that trains a {type(model).__name__}")
    limits = ("max_epochs", "max_steps", "gradient_clip_val")
    return {"model": system, "trainer": {k: v for k, v in stored.get("trainer", {}).items() if k in limits}}


def _system(cls: type[System], options: dict[str, Any]) -> dict[str, Any]:
    return {"class_path": f"ldmtorch.training.{cls.__name__}", "init_args": options}


def open_initial_voice(path: StrPath, settings: Mapping[str, Any]) -> Voice:
    """Open a voice that may hold the classes which `settings` name, or which their system has defined."""
    classes: list[type[nn.Module]] = import_classes(settings["model"].get("init_args", {}).values())
    models = AcousticModel.__subclasses__()
    for model in models:
        models += model.__subclasses__()
    return open_voice(path, classes=[*classes, *models])


def run_of_checkpoint(path: StrPath) -> Path | None:
    """The run whose folder holds the checkpoint, if any."""
    return next((folder for folder in Path(path).absolute().parents if (folder / HEADER).is_file()), None)


def read_checkpoint(path: StrPath, system: System) -> dict[str, Any]:
    """Read a checkpoint that `system`, with its model and corpus, can carry on from."""
    if not Path(path).is_file():
        raise InputError(f"{path}: no such checkpoint; to start from a run or a voice, use --init-from")
    try:
        with warnings.catch_warnings(action="ignore"):
            checkpoint = AtomicCheckpointIO().load_checkpoint(path)
    except (pickle.UnpicklingError, RuntimeError, EOFError, ValueError, IndexError, KeyError, OSError):
        checkpoint = {}
    if not isinstance(checkpoint, dict) or not {"state_dict", "model_config"} <= checkpoint.keys():
        raise InputError(f"{path}: not a checkpoint of `ldmtorch fit`, or a damaged one")
    if "optimizer_states" not in checkpoint:
        raise InputError(f"{path}: holds weights only; give last.ckpt, or start afresh with --init-from RUN")
    identity = corpus_identity(system.corpus)
    if checkpoint.get("corpus", identity) != identity:
        raise InputError(f"{path}: was trained on another corpus or other questions; use --init-from RUN")
    progress = checkpoint["loops"]["fit_loop"]["epoch_progress"]["total"]
    if progress["started"] != progress["processed"]:
        if not system.automatic_optimization:
            raise InputError(f"{path}: was saved in the middle of an epoch, where EM cannot carry on")
        message = f"{path}: was saved in the middle of an epoch, so the run will differ from an unbroken one"
        warnings.warn(message, InputWarning, stacklevel=1)
    try:
        system.on_load_checkpoint(checkpoint)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return checkpoint
