"""Time limits, signals, SLURM and torchrun. SLURM is only its variables, and nodes meet on loopback."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch

from ldmtorch import Voice
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.training import NeuralSystem, Run, fit
from ldmtorch.training._fit import processes
from tests.training.conftest import same_weights, write_config
from tests.training.test_scores_and_voice import EMA, validation_mcd

LOOPBACK = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
INSTANT = {"trainer.max_time": {"milliseconds": 1}}
PLATEAU = {"class_path": "ReduceLROnPlateau", "init_args": {"monitor": "validation_mcd", "patience": 0}}
PLATEAU["init_args"]["threshold"] = 0.5


def without_times(run):
    return [{k: v for k, v in row.items() if "seconds" not in k} for row in run.history()]


@pytest.fixture
def slurm(monkeypatch, tmp_path):
    """One task of job 7, whose `scontrol` only notes its arguments."""
    variables = {"NTASKS": 1, "JOB_NAME": "job", "JOB_ID": 7, "PROCID": 0, "LOCALID": 0, "NODEID": 0}
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin" / "scontrol").write_text(f'#!/bin/sh\necho "$@" >> "{tmp_path}/scontrol.log"\n')
    (tmp_path / "bin" / "scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")


@pytest.mark.parametrize(
    "overrides",
    [
        {"trainer.max_steps": 17, "trainer.callbacks": [EMA]},
        pytest.param({"trainer.val_check_interval": 3, "data.num_workers": 1}, marks=pytest.mark.slow),
        pytest.param({"lr_scheduler": PLATEAU, "trainer.precision": "64-true"}, marks=pytest.mark.slow),
    ],
    ids=["steps", "workers", "plateau"],
)
def test_a_run_stopped_by_max_time_resumes_to_the_same_voice(train, overrides):
    overrides = overrides | {"data.batch_frames": 1}
    for epochs_done in (1, 2):
        with pytest.warns(InputWarning, match="stopped unfinished at trainer.max_time; add --resume"):
            run = train(overrides | INSTANT, epochs=3, resume=True)
        assert not run.finished and run.history()[-1]["epoch"] == epochs_done
    run = train(overrides | {"trainer.max_time": "00:01:00:00"}, epochs=3, resume=True)
    unbroken = train(overrides, "unbroken", epochs=3)
    assert without_times(run) == without_times(unbroken)
    assert same_weights(run.root, unbroken.root)


def test_another_jobs_checkpoint_is_not_loaded(train, tiny_run, slurm):
    shutil.copy(tiny_run / "checkpoints" / "last.ckpt", "hpc_ckpt_1.ckpt")
    run = train(epochs=1, system={"layer": "Regression"})
    assert run.voice().model.config()["layer"]["class_path"].endswith("Regression")
    assert len(run.history()) == 1


def test_a_requeued_job_carries_on_with_the_same_command(train, slurm, tmp_path, monkeypatch):
    def warn_of_the_limit(self, *_):
        if self.current_epoch == 1:
            signal.raise_signal(signal.SIGUSR1)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="add --resume"):
        patch.setattr(NeuralSystem, "on_train_batch_end", warn_of_the_limit)
        train(overwrite=True)
    assert (tmp_path / "scontrol.log").read_text() == "requeue 7\n"
    assert signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL
    (first,) = Run(tmp_path / "run").history()
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    monkeypatch.setenv("SLURM_JOB_ID", "8")
    with pytest.raises(InputError, match="already holds a run"):
        train()
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    run = train(overwrite=True)
    assert run.finished and run.history()[0] == first


@pytest.mark.parametrize(
    ("variables", "quota", "devices", "threads"),
    [
        ({}, "max 100000", 1, 12),
        ({}, "max 100000", 4, 3),
        ({}, "400000 100000", 2, 2),
        ({"SLURM_CPUS_PER_TASK": "6"}, "max 100000", 2, 3),
        ({"SLURM_CPUS_PER_TASK": "1"}, "max 100000", 2, 1),
    ],
)
def test_threads_follow_the_allocation(variables, quota, devices, threads, monkeypatch, tmp_path):
    (tmp_path / "cpu.max").write_text(quota)
    monkeypatch.setattr(processes, "_CPU_QUOTA", tmp_path / "cpu.max")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(12)), raising=False)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 64)
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert processes.threads_for(SimpleNamespace(num_devices=devices, strategy=None)) == threads


class NotesWorkers(NeuralSystem):
    """Notes the process that makes each batch."""

    def collate(self, utterances):
        Path(f"{os.getpid()}.worker").touch()
        return super().collate(utterances)


@pytest.mark.slow
def test_workers_last_the_whole_run(train):
    train({"model": f"{__name__}.NotesWorkers", "data.num_workers": 1}, epochs=3)
    assert len(list(Path().glob("*.worker"))) == 2  # one for training, one for validation


@pytest.mark.slow
@pytest.mark.parametrize("whole_group", [False, True])
def test_sigterm_stops_two_processes_with_one_line(tiny_corpus, tmp_path, whole_group):
    run, config = tmp_path / "run", write_config(tmp_path, epochs=500)
    command = [sys.executable, "-m", "ldmtorch", "fit", f"--config={config}", f"--data.root={tiny_corpus}"]
    command += [f"--out={run}", "--trainer.devices=2", f"--data.num_workers={int(whole_group)}"]
    options = {"env": os.environ | LOOPBACK, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, start_new_session=True, **options) as process:
        try:
            while not (run / "checkpoints" / "last.ckpt").exists() and process.poll() is None:
                time.sleep(0.02)
            time.sleep(0.13)
            (os.killpg if whole_group else os.kill)(process.pid, signal.SIGTERM)
            said = process.communicate(timeout=90)[1]
        except BaseException:
            os.killpg(process.pid, signal.SIGKILL)
            raise
    assert said == f"ldmtorch: error: {run}: interrupted; add --resume to carry on\n"
    assert process.returncode == 130 and not Run(run).finished


# What each of two nodes runs. One program for all of it, since starting Python is most of the cost.
NODE = """
import json, os, signal, sys
from ldmtorch.errors import InputError
from ldmtorch.training import NeuralSystem, fit

config, corpus, folder = sys.argv[1:]
rank, said = os.environ["RANK"], []

def attempt(config, name, overrides=None, **keywords):
    try:
        run = fit(config, corpus, f"{folder}/{name}", overrides=overrides, **keywords)
        said.append([run.finished, len(run.history())])
    except (InputError, KeyboardInterrupt) as error:
        said.append(str(error).rpartition(": ")[2])

def terminate_second_node(self, *_):
    if rank == "1" and self.current_epoch == 1:
        signal.raise_signal(signal.SIGTERM)

attempt(config, "whole")
attempt(config, "whole", overwrite=True)
attempt(config, "whole", resume=True)
attempt(config, "whole")
NeuralSystem.on_train_batch_end = terminate_second_node
attempt(config, "broken")
del NeuralSystem.on_train_batch_end
attempt(config, "broken", resume=True)
em = {"model.iterations": [2, 2], "data.min_batches": 3, "trainer.enable_progress_bar": False}
attempt("arhmm", "em", em | {"trainer.max_time": {"milliseconds": 1}})
attempt("arhmm", "em", em, resume=True)
open(f"{folder}/said{rank}.json", "w").write(json.dumps(said))
"""


@pytest.mark.slow
def test_two_torchrun_nodes_agree_on_everything(tiny_corpus, tmp_path):
    (tmp_path / "node.py").write_text(NODE)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launch = [sys.executable, "-m", "torch.distributed.run", "--nnodes=2", "--nproc-per-node=1"]
    launch += ["--master-addr=127.0.0.1", f"--master-port={port}", "--local-addr=127.0.0.1"]
    program = [tmp_path / "node.py", write_config(tmp_path, epochs=3), tiny_corpus, tmp_path]
    nodes = [
        subprocess.Popen([*launch, f"--node-rank={rank}", *program], env=os.environ | LOOPBACK)
        for rank in range(2)
    ]
    try:
        assert [node.wait(timeout=400) for node in nodes] == [0, 0]
    finally:
        for node in nodes:
            node.terminate()
    for rank in range(2):
        assert json.loads((tmp_path / f"said{rank}.json").read_text()) == [
            *[[True, 3]] * 3,
            "already holds a run; add --resume to carry it on, or --overwrite",
            "interrupted; add --resume to carry on",
            [True, 3],
            [False, 1],
            [True, 4],
        ]
    whole = Run(tmp_path / "whole")
    assert same_weights(whole.root, tmp_path / "broken")
    assert validation_mcd(whole) == pytest.approx(min(r["validation_mcd"] for r in whole.history()), abs=1e-3)
    overrides = {"model.iterations": [2, 2], "data.min_batches": 3, "trainer.enable_progress_bar": False}
    alone = fit("arhmm", tiny_corpus, tmp_path / "alone", overrides=overrides).voice().model
    shared = Voice.load(tmp_path / "em").model
    assert shared.config() == alone.config()
    torch.testing.assert_close(shared.state_dict(), alone.state_dict(), atol=1e-4, rtol=1e-4)
