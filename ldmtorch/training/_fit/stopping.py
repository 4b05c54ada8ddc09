"""Stopping a run that is to go on later: at its time limit, on SIGTERM, or when SLURM requeues it.

`last.ckpt` is always whole, so nothing is saved on the way out. Lightning's handlers are not used: they
exchange tensors and save checkpoints from inside a signal handler, while another exchange may be under way.
"""

import math
import os
import signal
import subprocess
import threading
import time
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from enum import IntEnum
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, Timer
from lightning.pytorch.plugins.environments import SLURMEnvironment

from ldmtorch.errors import InputWarning


class Cause(IntEnum):
    """Why to stop. Among several processes, the greatest wins."""

    NONE = 0
    TIME = 1
    SIGNAL = 2


class Stopped(BaseException):
    """Raised in every process at the same point of training."""

    def __init__(self, cause: Cause) -> None:
        self.cause = cause


@contextmanager
def handling(handlers: Mapping[signal.Signals, Any]) -> Iterator[None]:
    """Set signal handlers for a while. Only the main thread can."""
    if threading.current_thread() is not threading.main_thread():
        handlers = {}
    before = {number: signal.signal(number, handler) for number, handler in handlers.items() if handler}
    try:
        yield
    finally:
        for number, former in before.items():
            signal.signal(number, signal.SIG_DFL if former is None else former)


class Stopper(Callback):
    """Joins `trainer`'s callbacks, and takes over from its `Timer`, which would end the run for good.

    The time limit counts from the start of this sitting. It waits for the sitting's first epoch, so that
    every sitting gets further than the last.
    """

    def __init__(self, trainer: Trainer) -> None:
        self.signalled = self.started = self.progressed = False
        self._limit = self._deadline = math.inf
        callbacks: list[Callback] = trainer.callbacks  # type: ignore[attr-defined]
        limited = trainer.max_epochs not in (None, -1) or trainer.max_steps != -1
        # With no other end, the time limit is the length of the run.
        if limited or any(isinstance(callback, EarlyStopping) for callback in callbacks):
            for timer in [callback for callback in callbacks if isinstance(callback, Timer)]:
                if (seconds := timer.time_remaining()) is not None:
                    self._limit = min(self._limit, seconds)
                    callbacks.remove(timer)
        callbacks.insert(0, self)

    @contextmanager
    def listening(self, trainer: Trainer) -> Iterator[None]:
        """Answer signals in Lightning's place."""

        def stop(*_: Any) -> None:
            first, self.signalled = not self.signalled, True
            if first and trainer.world_size == 1:
                raise Stopped(Cause.SIGNAL)

        def requeue(*_: Any) -> None:
            if trainer.is_global_zero:
                _requeue_job()
            stop()

        handlers = {signal.SIGTERM: stop}
        environment = trainer._accelerator_connector.cluster_environment
        if isinstance(environment, SLURMEnvironment) and environment.auto_requeue:
            handlers |= {environment.requeue_signal: requeue} if environment.requeue_signal else {}
        trainer._signal_connector.register_signal_handlers = lambda: None  # type: ignore[method-assign]
        # After Ctrl-C, Lightning would go on ignoring any further one.
        with handling({signal.SIGINT: signal.getsignal(signal.SIGINT), **handlers}):
            yield

    def on_train_start(self, *_: Any) -> None:
        self.started, self._deadline = True, time.monotonic() + self._limit

    def on_train_epoch_start(self, trainer: Trainer, *_: Any) -> None:
        self._agree(trainer, timed=True)

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        self._agree(trainer, timed=True)

    def on_validation_batch_start(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self._agree(trainer, timed=False)

    def on_train_epoch_end(self, *_: Any) -> None:
        self.progressed = True

    def _agree(self, trainer: Trainer, timed: bool) -> None:
        late = timed and self.progressed and time.monotonic() >= self._deadline
        cause = Cause.SIGNAL if self.signalled else Cause.TIME if late else Cause.NONE
        if trainer.world_size > 1:
            vote = torch.tensor(int(cause), device=trainer.strategy.root_device)
            torch.distributed.all_reduce(vote, torch.distributed.ReduceOp.MAX)
            cause = Cause(int(vote))
        if cause:
            raise Stopped(cause)


def _requeue_job() -> None:
    job = os.environ.get("SLURM_JOB_ID", "")
    if array := os.environ.get("SLURM_ARRAY_JOB_ID"):
        job = f"{array}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    try:
        subprocess.run(["scontrol", "requeue", job], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        warnings.warn(f"job {job} could not be requeued ({error})", InputWarning, stacklevel=1)
