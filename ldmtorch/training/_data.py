"""Length-bucketed batches, read lazily from a prepared corpus."""

import multiprocessing
import os
import sys
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from torch.utils.data import DataLoader

from ldmtorch.speech import Corpus

# Lengths are blurred by this fraction before sorting, so that an utterance changes company each epoch.
_LENGTH_BLUR = 0.1


class LengthBuckets:
    """One process's share of batches of similar lengths. Every name appears once an epoch over all shares.

    The order depends on the seed and the epoch alone, and the number of batches on neither.
    """

    def __init__(
        self,
        names: Sequence[str],
        lengths: Sequence[int],
        frames: int,
        seed: int | None,
        rank: int,
        ranks: int,
    ) -> None:
        self.names, self.lengths = names, np.asarray(lengths)
        self.seed, self.rank, self.ranks, self.epoch = seed, rank, ranks, 0
        self.starts, total = [0], 0
        for position, length in enumerate(np.sort(self.lengths)):
            if total and total + length / 2 > frames:
                self.starts.append(position)
                total = 0
            total += length

    @property
    def sampler(self) -> "LengthBuckets":
        """Where Lightning looks for `set_epoch`."""
        return self

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return -(-len(self.starts) // self.ranks)

    def __iter__(self) -> Iterator[list[str]]:
        if self.seed is None:
            batches = np.split(np.argsort(self.lengths, kind="stable"), self.starts[1:])
        else:
            random = np.random.default_rng([self.seed, self.epoch])
            blurred = self.lengths * random.uniform(1 - _LENGTH_BLUR, 1 + _LENGTH_BLUR, len(self.lengths))
            batches = np.split(np.argsort(blurred), self.starts[1:])
            batches = [batches[i] for i in random.permutation(len(batches))]
        for step in range(self.rank, len(self) * self.ranks, self.ranks):
            yield [self.names[i] for i in batches[step]] if step < len(batches) else []


class CorpusDataModule(LightningDataModule):
    """Serves a prepared corpus to a `System`.

    Args:
        root: the folder that `ldmtorch prepare` wrote.
        batch_frames: frames in a batch, roughly.
        min_batches: batches shrink until an epoch has this many, so that one config suits small corpora too.
        max_utterances: train on only the first so many training utterances.
        num_workers: processes that read batches all through the run; with 0, the training process does.
    """

    def __init__(
        self,
        root: str,
        batch_frames: int = 2400,
        min_batches: int = 50,
        max_utterances: int | None = None,
        num_workers: int = 0,
    ) -> None:
        super().__init__()
        root = os.fspath(root)  # A checkpoint holds plain values only.
        self.save_hyperparameters()
        sizes = {"batch_frames": batch_frames, "min_batches": min_batches, "max_utterances": max_utterances}
        for name, size in sizes.items():
            if size is not None and size < 1:
                raise ValueError(f"data.{name} must be positive, got {size}")
        if num_workers < 0:
            raise ValueError(f"data.num_workers cannot be negative, got {num_workers}")
        self.root, self.batch_frames, self.min_batches = root, batch_frames, min_batches
        self.max_utterances, self.num_workers = max_utterances, num_workers
        self.seed = self._resumed_epoch = 0

    @cached_property
    def corpus(self) -> Corpus:
        """The opened corpus."""
        return Corpus(self.root)

    @property
    def _epoch(self) -> int:
        done = self.trainer.fit_loop.epoch_progress.current.processed if self.trainer else 0  # type: ignore[attr-defined]
        return max(done, self._resumed_epoch)

    def state_dict(self) -> dict[str, Any]:
        # Workers start on the first batches before Lightning has restored its own count of epochs.
        return {"epoch": self._epoch}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._resumed_epoch = state_dict["epoch"]

    def _loader(self, names: Sequence[str], training: bool) -> DataLoader[Any]:
        trainer: Any = self.trainer
        lengths = [self.corpus.num_frames(name) for name in names]
        frames = min(self.batch_frames, sum(lengths) // self.min_batches) if training else self.batch_frames
        # `overfit_batches` wants the same batches in every epoch.
        seed = self.seed if training and not trainer.overfit_batches else None
        batches = LengthBuckets(names, lengths, frames, seed, trainer.global_rank, trainer.world_size)
        batches.set_epoch(self._epoch)
        corpus: Any = self.corpus
        collate = trainer.lightning_module.collate
        # Python 3.14's default on Linux runs the user's script again in each worker, and leaves semaphores
        # behind a process that is killed.
        fork = (
            self.num_workers
            and sys.platform == "linux"
            and multiprocessing.get_start_method() == "forkserver"
        )
        # A loader draws a seed at the start of some epochs. Drawn from the global generator, it would make a
        # resumed run differ from an unbroken one.
        return DataLoader(
            corpus,
            batch_sampler=batches,
            collate_fn=collate,
            num_workers=self.num_workers,
            persistent_workers=self.num_workers > 0,
            multiprocessing_context="fork" if fork else None,
            generator=torch.Generator(),
        )

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.corpus.splits["train"][: self.max_utterances], training=True)

    def val_dataloader(self) -> Any:
        names = self.corpus.splits["validation"]
        return self._loader(names, training=False) if names else []
