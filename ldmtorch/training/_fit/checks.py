"""What `fit` refuses before it touches the run's folder, since it would fail later or give a wrong voice."""

import os
from collections.abc import Iterator, Mapping
from typing import Any

from lightning.pytorch import Trainer, callbacks
from lightning.pytorch.plugins.environments import TorchElasticEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy, DeepSpeedStrategy, SingleDeviceStrategy

from ldmtorch.errors import InputError
from ldmtorch.training._fit.processes import already_launched
from ldmtorch.training._system import System

_PRECISIONS = ("32-true", "64-true", "bf16-mixed", "16-mixed")
_CALLBACKS = {
    callbacks.StochasticWeightAveraging: "its average is never validated; use WeightAveraging",
    callbacks.OnExceptionCheckpoint: "the run keeps its own checkpoint, for --resume",
    callbacks.ModelPruning: "it renames the weights that the voice is made from",
    callbacks.LearningRateFinder: "a run must follow its stored settings; set model.learning_rate",
    callbacks.BatchSizeFinder: "batches are measured in frames; set data.batch_frames",
}


def check_settings(settings: Mapping[str, Any]) -> None:
    """Refuse what is plain from the settings, before Lightning acts on them."""
    trainer, problems = settings["trainer"], []
    for key in ("barebones", "model_registry"):
        if trainer.get(key):
            problems.append(f"trainer.{key} cannot be set: a run keeps its checkpoints in its own folder")
    if trainer.get("enable_checkpointing") is False:
        problems.append("trainer.enable_checkpointing cannot be false: the voice comes from a checkpoint")
    for key in ("max_epochs", "max_steps", "limit_train_batches"):
        if trainer.get(key) == 0:
            problems.append(f"trainer.{key} is 0, so nothing would be trained")
    if settings.get("freeze") and not settings.get("init_from"):
        problems.append("--freeze needs --init-from: a frozen part would never be trained")
    InputError.raise_any(problems)


def check_trainer(trainer: Trainer, system: System) -> None:
    """Refuse a trainer that cannot train `system` into a voice."""
    InputError.raise_any([*_option_problems(trainer), *_layout_problems(trainer)])
    system._check_trainer(trainer)
    if not any(parameter.requires_grad for parameter in system.parameters()) and (
        system.automatic_optimization or trainer.world_size > 1
    ):
        raise InputError("every parameter is frozen, so nothing would be trained")


def _option_problems(trainer: Trainer) -> Iterator[str]:
    if trainer.precision not in _PRECISIONS:
        yield (
            f"trainer.precision {trainer.precision} is too coarse for the weights and the features; "
            f"use one of {', '.join(_PRECISIONS)}"
        )
    for callback in trainer.callbacks:  # type: ignore[attr-defined]
        for kind, cause in _CALLBACKS.items():
            if isinstance(callback, kind):
                yield f"trainer.callbacks: {kind.__name__} cannot be used: {cause}"
    strategy = trainer.strategy
    whole = isinstance(strategy, SingleDeviceStrategy | DDPStrategy) and not isinstance(
        strategy, DeepSpeedStrategy
    )
    if not whole or (strategy.launcher is not None and strategy.launcher.is_interactive_compatible):
        yield "trainer.strategy must be auto or ddp: each process holds the whole model"
    elif getattr(strategy, "_start_method", "popen") != "popen":
        yield "trainer.strategy: start_method must be popen"
    elif type(strategy.checkpoint_io) is not TorchCheckpointIO:
        yield f"trainer.plugins: {type(strategy.checkpoint_io).__name__} cannot write a run's checkpoints"


def _layout_problems(trainer: Trainer) -> Iterator[str]:
    started = trainer.world_size
    if TorchElasticEnvironment.detect():  # Even a trainer for one device is then one of several.
        started = int(os.environ.get("WORLD_SIZE", 1))
    if started != trainer.num_devices * trainer.num_nodes:
        yield (
            f"trainer.devices is {trainer.num_devices} and trainer.num_nodes is {trainer.num_nodes}, "
            f"but the launcher's number of processes is {started}"
        )
    elif trainer.num_nodes > 1 and not already_launched(trainer) and "MASTER_PORT" not in os.environ:
        yield f"trainer.num_nodes is {trainer.num_nodes}, so start fit on each node with torchrun or srun"
