"""The `--optimizer` and `--lr_scheduler` that a user names, and when each kind of schedule is stepped."""

import math
import pkgutil
import sys
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.cli import LightningCLI, instantiate_class
from torch.optim import Optimizer
from torch.optim.lr_scheduler import CyclicLR, OneCycleLR

from ldmtorch.errors import InputError, InputWarning

Spec = dict[str, Any]

# torch measures these schedules in optimiser steps, and its others in epochs.
_BY_BATCH = (OneCycleLR, CyclicLR)
_LENGTHS = ("T_max", "T_0", "total_iters", "step_size")
_NEVER = sys.maxsize


def configure_optimizers(system: LightningModule, optimizer: Spec | None, scheduler: Spec | None) -> Any:
    """What Lightning wants of `configure_optimizers`. Without `optimizer`, the system's own is kept."""
    if optimizer:
        built = instantiate_class([p for p in system.parameters() if p.requires_grad], optimizer)
    else:
        built = type(system).configure_optimizers(system)
        while isinstance(built, dict | list | tuple):
            built = built["optimizer"] if isinstance(built, dict) else built[0]
        for group in built.param_groups:  # Undo the first step of the system's own schedule.
            group["lr"] = group.pop("initial_lr", group["lr"])
    schedule = build_schedule(built, scheduler, system.trainer) if scheduler else None
    if isinstance(schedule, _BY_BATCH):
        return {"optimizer": built, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}
    return LightningCLI.configure_optimizers(system, built, schedule)


def build_schedule(optimizer: Optimizer, spec: Spec, trainer: Trainer | None) -> Any:
    """The schedule that `spec` names. Without a `trainer`, it only serves to try the arguments."""
    if issubclass(pkgutil.resolve_name(spec["class_path"]), OneCycleLR):
        options = spec.get("init_args", {})
        steps = 100 if trainer is None else _cycle_steps(options, trainer)
        spec = spec | {"init_args": options | {"total_steps": steps}}
    elif trainer is not None:
        _check_epochs(spec.get("init_args", {}), trainer)
    return instantiate_class(optimizer, spec)


def _check_epochs(options: Mapping[str, Any], trainer: Any) -> None:
    """Warn of a length that seems to be counted in steps, for a schedule that counts epochs."""
    for name in _LENGTHS if trainer.is_global_zero and not trainer.fast_dev_run else ():
        if 0 < 2 * (trainer.max_epochs or 0) < (length := options.get(name) or 0):
            message = (
                f"lr_scheduler.{name} is {length}, but this schedule is stepped once an epoch, and the run "
                f"has {trainer.max_epochs}"
            )
            warnings.warn(message, InputWarning, stacklevel=1)


def _cycle_steps(options: Mapping[str, Any], trainer: Trainer) -> int:
    """The length of one cycle: as given, but no less than the run, since torch cannot step past its end."""
    steps = trainer.estimated_stepping_batches
    if not 0 < steps < math.inf:
        raise InputError("trainer.max_epochs must be set: OneCycleLR spans the whole run")
    given = options.get("total_steps") or (options.get("epochs") or 0) * (options.get("steps_per_epoch") or 0)
    if given and given != steps and trainer.is_global_zero and not trainer.fast_dev_run:  # type: ignore[attr-defined]
        outcome = "it is stretched to fit" if given < steps else "it will not finish"
        message = (
            f"lr_scheduler: the cycle has {given} steps and the run has {steps}, so {outcome}; "
            "leave out total_steps, epochs and steps_per_epoch to make them agree"
        )
        warnings.warn(message, InputWarning, stacklevel=1)
    return max(given, int(steps))


def take_over(trainer: Trainer) -> None:
    """Settle who steps each schedule, once Lightning has restored them."""
    for config in trainer.lr_scheduler_configs:
        schedule: Any = config.scheduler
        if config.reduce_on_plateau and config.interval == "epoch" and config.frequency == 1:
            config.frequency = _NEVER  # Lightning would count an old score again, or miss the first.
        elif isinstance(schedule, _BY_BATCH) and config.interval == "step":
            if schedule.last_epoch == trainer.current_epoch < trainer.global_step:
                config.interval = "epoch"  # Older checkpoints began that way.
            elif getattr(schedule, "total_steps", math.inf) < trainer.estimated_stepping_batches:
                raise InputError("lr_scheduler: the cycle ends before the run; carry on with --init-from RUN")


def step_plateaus(trainer: Trainer, history: Sequence[Mapping[str, float]], validated: bool) -> None:
    """Give each plateau schedule the last epoch's score, if that epoch had one."""
    for config in trainer.lr_scheduler_configs:
        if config.frequency != _NEVER or not history:
            continue
        name = config.monitor or ""
        scores = [row[name] for row in history if name in row and row["epoch"] == history[-1]["epoch"]]
        logged = dict.fromkeys(name for row in history for name in row)
        if scores:
            trainer.lightning_module.lr_scheduler_step(config.scheduler, scores[-1])
        elif config.strict and name not in logged and (validated or not _validates(trainer)):
            raise InputError(f"lr_scheduler.monitor is {name}, and the run logs only {', '.join(logged)}")


def _validates(trainer: Any) -> bool:
    return trainer.enable_validation and bool(trainer.lightning_module.corpus.splits["validation"])
