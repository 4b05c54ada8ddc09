"""Several processes on one run: who starts them, how they part, and how many threads each takes."""

import gc
import math
import os
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

_CPU_QUOTA = Path("/sys/fs/cgroup/cpu.max")
_SECONDS_TO_PART = 30
# What Lightning's launcher leaves in the environment.
_LAUNCH_VARIABLES = ("MASTER_ADDR", "MASTER_PORT", "NODE_RANK", "LOCAL_RANK", "WORLD_SIZE", "OMP_NUM_THREADS")


def launched_layout() -> dict[str, int]:
    """The `devices` and `num_nodes` that `torchrun` or `srun` started this process as one of."""
    if TorchElasticEnvironment.detect():
        devices = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
        return {"devices": devices, "num_nodes": int(os.environ.get("WORLD_SIZE", 1)) // devices}
    if _under_srun():
        nodes = int(os.environ.get("SLURM_NNODES", 1))
        return {"devices": max(1, int(os.environ["SLURM_NTASKS"]) // nodes), "num_nodes": nodes}
    return {}


def _under_srun() -> bool:
    # A batch script has the job's variables too, but the tasks exist only if `srun` has started them.
    return SLURMEnvironment.detect() and "SLURM_STEP_ID" in os.environ


def job_name() -> str | None:
    """What tells this job from others, and stays the same when SLURM or `torchrun` starts it again."""
    if job := os.environ.get("SLURM_JOB_ID"):
        return f"slurm {job}"
    if TorchElasticEnvironment.detect():
        return f"torchrun {os.environ['TORCHELASTIC_RUN_ID']} {os.getppid()}"
    return None


def job_restarted() -> bool:
    """Whether SLURM or `torchrun` says that this is not the job's first attempt."""
    counts = (os.environ.get(name, "0") for name in ("SLURM_RESTART_COUNT", "TORCHELASTIC_RESTART_COUNT"))
    return any(count != "0" for count in counts)


def cluster_environment(trainer: Trainer) -> ClusterEnvironment | None:
    """None for a lone process."""
    return getattr(trainer.strategy, "cluster_environment", None)


def already_launched(trainer: Trainer) -> bool:
    """Whether the other processes are running, so that they wait for whatever this one decides."""
    environment = cluster_environment(trainer)
    return environment is not None and environment.creates_processes_externally


def is_child(trainer: Trainer) -> bool:
    """Whether Lightning started this process. It kills the first one if a child's status is not 0."""
    return isinstance(cluster_environment(trainer), LightningEnvironment) and trainer.local_rank > 0


@contextmanager
def joined(trainer: Trainer, *, last_use: bool) -> Iterator[None]:
    """Start the other processes if nobody has, and connect to them ahead of `trainer.fit`.

    Connections that a launcher's processes share stay open for the program to use again, unless `last_use`.
    """
    launcher, ours = trainer.strategy.launcher, not already_launched(trainer)
    if launcher is None:
        yield
        return
    variables = {name: os.environ.get(name) for name in _LAUNCH_VARIABLES}
    try:
        launcher.launch(trainer.strategy.setup_environment, trainer=trainer)
        yield
        trainer.strategy.barrier()
        if (ours or last_use) and torch.distributed.is_initialized():
            # Threads of a group that is still alive when Python exits can abort the process.
            gc.collect()
            torch.distributed.destroy_process_group()
        for child in getattr(launcher, "procs", ()):
            with suppress(subprocess.TimeoutExpired):
                child.wait(_SECONDS_TO_PART)
    finally:
        for child in getattr(launcher, "procs", ()):
            child.kill()
        for name, value in variables.items():
            if value is None:
                os.environ.pop(name, None)


def threads_for(trainer: Trainer) -> int:
    """This process's share of the cores that the job was given, and never more threads than it has now."""
    machine = os.cpu_count() or 1
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else machine
    per_task = int(os.environ.get("SLURM_CPUS_PER_TASK") or 0)
    if isinstance(cluster_environment(trainer), SLURMEnvironment) and per_task:
        share = min(per_task, allowed, _container_cores() / trainer.num_devices)
    else:
        share = min(per_task or allowed, allowed, _container_cores()) / trainer.num_devices
    return max(1, min(torch.get_num_threads(), int(share)))


def _container_cores() -> float:
    """The cores' worth of time that a container may use."""
    try:
        quota, period = _CPU_QUOTA.read_text().split()
        return math.ceil(int(quota) / int(period))
    except (OSError, ValueError):
        return math.inf
