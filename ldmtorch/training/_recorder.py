"""The callback that makes a run survive interruption."""

import csv
import io
import math
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from ldmtorch._files import write_bytes, write_text


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes a checkpoint whole or not at all, and loads nothing but tensors and plain values."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        write_bytes(path, buffer.getvalue())

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return torch.load(path, map_location="cpu", weights_only=True)


class Recorder(Checkpoint):
    """After each epoch, writes `history.csv`, `best.ckpt` if the epoch is the best yet, and `last.ckpt`.

    `last.ckpt` comes last and holds the history, and random numbers restart from the seed and the epoch.
    So a run resumed after a kill at any moment repeats the lost work exactly.
    """

    def __init__(self, root: Path) -> None:
        self.root, self.seed = root, 0
        self.last, self.best = root / "checkpoints" / "last.ckpt", root / "checkpoints" / "best.ckpt"
        self.rows: list[dict[str, float]] = []
        self.best_score = math.inf
        self._clock = (time.perf_counter(), time.process_time())

    def state_dict(self) -> dict[str, Any]:
        return {"rows": self.rows, "best_score": self.best_score}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.rows, self.best_score = state_dict["rows"], state_dict["best_score"]

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        sequence = np.random.SeedSequence([self.seed, trainer.current_epoch, trainer.global_rank])
        torch.manual_seed(int(sequence.generate_state(1)[0]))

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        before = self.rows[-1] if self.rows else {"seconds": 0.0, "cpu_seconds": 0.0}
        (wall, cpu), self._clock = self._clock, (time.perf_counter(), time.process_time())
        row = {
            "epoch": trainer.current_epoch + 1,
            "seconds": round(before["seconds"] + self._clock[0] - wall, 2),
            "cpu_seconds": round(before["cpu_seconds"] + self._clock[1] - cpu, 2),
            **{name: float(value) for name, value in trainer.callback_metrics.items()},
        }
        self.rows.append(row)
        if trainer.is_global_zero:
            self._write_history()
        score = row.get(getattr(pl_module, "monitor", None) or "", math.inf)
        if trainer.strategy.broadcast(score < self.best_score):
            self.best_score = score
            trainer.save_checkpoint(self.best, weights_only=True)
        trainer.save_checkpoint(self.last, weights_only=False)

    def _write_history(self) -> None:
        text = io.StringIO()
        columns = list(dict.fromkeys(name for row in self.rows for name in row))
        writer = csv.DictWriter(text, columns, lineterminator="\n")
        writer.writeheader()
        writer.writerows({name: f"{value:.9g}" for name, value in row.items()} for row in self.rows)
        write_text(self.root / "history.csv", text.getvalue())
