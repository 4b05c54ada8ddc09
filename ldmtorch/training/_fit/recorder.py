"""The callback that keeps a run's history, its best weights, and the checkpoint that it resumes from."""

import csv
import io
import math
import time
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import Tensor

from ldmtorch._files import write_bytes, write_text
from ldmtorch.errors import InputWarning
from ldmtorch.training._fit.schedules import step_plateaus, take_over
from ldmtorch.training._run import BEST, HISTORY, LAST, SPARE_HISTORY


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes a checkpoint whole or not at all, and loads nothing but tensors and plain values."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_bytes(path, buffer.getvalue())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return torch.load(path, map_location="cpu", weights_only=True)


class Recorder(Checkpoint):
    """After each epoch, writes `history.csv`, `best.ckpt` if it has changed, and `last.ckpt`.

    `last.ckpt` comes last and holds the other two, and random numbers restart from the seed and the epoch.
    So a run resumed after a kill at any moment repeats the lost work exactly.

    Attributes:
        best: a checkpoint of the weights with the least `monitor`, copied while they were being validated.
            Lightning's `ModelCheckpoint` saves afterwards, when weight averaging has swapped them out.
    """

    def __init__(self, root: Path) -> None:
        self.root, self.seed, self.io = root, 0, AtomicCheckpointIO()
        self.rows: list[dict[str, float]] = []
        self.best: dict[str, Any] | None = None
        self.best_score = math.inf
        self._clock = (time.perf_counter(), time.process_time())
        self._ended = self._best_written = self._just_validated = self._warned = False
        self._validation_names: set[str] = set()
        self._max_steps = -1

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows, "best_score": self.best_score, "best": self.best, "ended": self._ended}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.rows, self.best = state_dict["rows"], state_dict.get("best")
        self._ended = state_dict.get("ended", False)
        if "best" not in state_dict and (self.root / BEST).is_file():  # older checkpoints leave it there
            self.best = self.io.load_checkpoint(self.root / BEST)
        self.best_score = math.inf if self.best is None else state_dict["best_score"]

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # If `max_steps` is set while Lightning restores its loops, it ends the restored epoch a second time.
        loop = trainer.fit_loop.epoch_loop
        self._max_steps, loop.max_steps = loop.max_steps, -1

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.fit_loop.epoch_loop.max_steps = self._max_steps
        trainer.should_stop = self._ended
        take_over(trainer)
        self._step_plateaus(trainer)

    def _step_plateaus(self, trainer: Trainer) -> None:
        """This follows an epoch's checkpoint, so a resumed run starts with it."""
        step_plateaus(trainer, self.rows, validated=bool(self._validation_names))

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        sequence = np.random.SeedSequence([self.seed, trainer.current_epoch, trainer.global_rank])
        torch.manual_seed(int(sequence.generate_state(1)[0]))

    def on_train_batch_end(
        self, trainer: Trainer, pl_module: LightningModule, outputs: Any, batch: Any, batch_idx: int
    ) -> None:
        self._just_validated = False
        last_batch = batch_idx + 1 == trainer.num_training_batches
        last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
        if (last_batch and last_epoch) or trainer.global_step == trainer.max_steps:
            # The final weights get a score too, wherever the last validation fell.
            trainer.check_val_every_n_epoch, trainer.val_check_batch = 1, 1
            trainer._val_check_time_interval = None  # type: ignore[attr-defined]

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._known, self._validated = dict(trainer.callback_metrics), dict[str, Tensor]()

    def on_validation_batch_start(self, trainer: Trainer, pl_module: LightningModule, *_: Any) -> None:
        if getattr(pl_module, "monitor", None) and not self._validated:
            self._validated = _copy_weights(pl_module)

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        # Lightning keeps every value until it is logged again.
        metrics = trainer.callback_metrics.items()
        fresh = {name: float(value) for name, value in metrics if value is not self._known.get(name)}
        self._validation_names |= fresh.keys()
        self.rows.append(self._progress(trainer) | fresh)
        self._just_validated = True
        self._compete(trainer, fresh, self._validated)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        metrics = trainer.callback_metrics.items()
        fresh = {name: float(value) for name, value in metrics if name not in self._validation_names}
        row = self._progress(trainer) | fresh
        self.rows.append(self.rows.pop() | row if self._just_validated else row)
        self._compete(trainer, fresh, {})
        self._ended = trainer.should_stop
        self.write(trainer)
        trainer.save_checkpoint(self.root / LAST, weights_only=False)
        self._step_plateaus(trainer)

    def _progress(self, trainer: Trainer) -> dict[str, float]:
        before = self.rows[-1] if self.rows else {"seconds": 0.0, "cpu_seconds": 0.0}
        (wall, cpu), self._clock = self._clock, (time.perf_counter(), time.process_time())
        return {
            "epoch": trainer.current_epoch + 1,
            **({"step": trainer.global_step} if trainer.global_step else {}),
            "seconds": round(before["seconds"] + self._clock[0] - wall, 2),
            "cpu_seconds": round(before["cpu_seconds"] + self._clock[1] - cpu, 2),
        }

    def _compete(self, trainer: Trainer, metrics: dict[str, float], weights: dict[str, Tensor]) -> None:
        """Keep `weights`, by default the present ones, if their `metrics` are the best yet."""
        system = trainer.lightning_module
        score = metrics.get(getattr(system, "monitor", None) or "", math.inf)
        if trainer.strategy.broadcast(score < self.best_score):
            self.best_score, self._best_written = score, False
            self.best = {
                "epoch": trainer.current_epoch,
                "global_step": trainer.global_step,
                "pytorch-lightning_version": lightning.__version__,
                "state_dict": weights or _copy_weights(system),
                system.CHECKPOINT_HYPER_PARAMS_KEY: dict(system.hparams),
            }
            system.on_save_checkpoint(self.best)

    def write(self, trainer: Trainer) -> None:
        """Bring `history.csv` and `best.ckpt` up to date."""
        if trainer.is_global_zero:
            self._write_history()
            if self.best is not None and not self._best_written:
                self.io.save_checkpoint(self.best, self.root / BEST)
                self._best_written = True

    def _write_history(self) -> None:
        text = io.StringIO()
        columns = list(dict.fromkeys(name for row in self.rows for name in row))
        writer = csv.DictWriter(text, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows({name: f"{value:.9g}" for name, value in row.items()} for row in self.rows)
        try:
            write_text(self.root / HISTORY, text.getvalue())
            (self.root / SPARE_HISTORY).unlink(missing_ok=True)
        except PermissionError:  # On Windows, a file that a spreadsheet has open cannot be replaced.
            if not self._warned:
                message = f"{self.root / HISTORY}: held by another program; writing {SPARE_HISTORY} meanwhile"
                warnings.warn(message, InputWarning, stacklevel=1)
            self._warned = True
            with suppress(PermissionError):
                write_text(self.root / SPARE_HISTORY, text.getvalue())


def _copy_weights(system: LightningModule) -> dict[str, Tensor]:
    return {name: value.detach().to("cpu", copy=True) for name, value in system.state_dict().items()}
