import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import filelock
import pytest
import torch

from ldmtorch import Voice, training
from ldmtorch._config_files import read_config, shipped_configs
from ldmtorch.errors import InputError
from ldmtorch.speech import Corpus
from ldmtorch.training import NeuralSystem, Run, fit
from ldmtorch.training._data import LengthBuckets
from tests.training.conftest import same_weights, write_config

NEURAL = [name for name in shipped_configs() if "Neural" in read_config(name)["model"]["class_path"]]


class Convolution(torch.nn.Module):
    """A user's own network, with no `out_features`."""

    def __init__(self, in_features, width):
        super().__init__()
        self.convolution = torch.nn.Conv1d(in_features, width, 3, padding=1)

    def forward(self, inputs, lengths):
        return self.convolution(inputs.mT).mT.tanh()


@pytest.mark.parametrize("name", NEURAL)
def test_every_shipped_network_gives_each_parameter_a_gradient(name, tiny_corpus):
    corpus, system = Corpus(tiny_corpus), NeuralSystem(**read_config(name)["model"]["init_args"])
    system.model = system.build_model(corpus)
    batch = system.collate([corpus[corpus.splits["train"][0]]])
    (system._loss(batch) + system._duration_loss(batch.inputs)).backward()
    assert all(p.grad is not None and p.grad.isfinite().all() for p in system.parameters())


def test_training_learns(tiny_run):
    history = Run(tiny_run).history()
    assert [row["epoch"] for row in history] == [1, 2, 3, 4, 5, 6]
    assert history[-1]["train_loss"] < history[0]["train_loss"] - 0.1


def test_checkpoints_load_under_weights_only(tiny_run):
    for name in ("best", "last"):
        assert "state_dict" in torch.load(tiny_run / "checkpoints" / f"{name}.ckpt", weights_only=True)


def test_a_moved_run_is_scored_with_its_moved_corpus(tiny_corpus, tmp_path):
    shutil.copytree(tiny_corpus, tmp_path / "here" / "corpus")
    config = write_config(tmp_path, layer="Regression", epochs=4, target_weight=1.0)
    fit(config, tmp_path / "here" / "corpus", tmp_path / "here" / "run")
    there = (tmp_path / "here").rename(tmp_path / "there")
    metrics = training.test(there / "run")
    assert metrics == json.loads((there / "run" / "metrics.json").read_text())
    keys = "mcd pesq f0_rmse vuv_error bap log_likelihood parameters train_seconds duration_rmse mcd_dtw"
    assert all(metrics[key] is not None for key in keys.split())
    shutil.rmtree(there / "corpus")
    with pytest.raises(InputError, match="corpus is no longer at"):
        training.test(there / "run")
    assert Run(there / "run").corpus(tiny_corpus).splits["test"]


def test_nothing_is_overwritten_unasked(tiny_run, tiny_corpus, tmp_path):
    run, config = shutil.copytree(tiny_run, tmp_path / "run"), write_config(tmp_path, epochs=1)
    with pytest.raises(InputError, match="already holds a run"):
        fit(config, tiny_corpus, run)
    with pytest.raises(InputError, match=r"trainer.max_epochs = 1; the run has 6"):
        fit(config, tiny_corpus, run, resume=True)
    with pytest.raises(InputError, match="is not a run"):
        fit(config, tiny_corpus, tmp_path, overwrite=True)
    with pytest.raises(InputError, match="droput"):
        fit(config, tiny_corpus, run, overrides={"model.segment_network.droput": 0.1}, overwrite=True)
    with filelock.FileLock(run / ".lock"), pytest.raises(InputError, match="another process"):
        fit(config, tiny_corpus, run, overwrite=True)
    assert same_weights(run, tiny_run)
    assert len(fit(config, tiny_corpus, run, overwrite=True).history()) == 1


def test_a_changed_corpus_is_noticed(tiny_run, tmp_path):
    run = shutil.copytree(tiny_run, tmp_path / "run")
    header = json.loads((run / "run.json").read_text())
    (run / "run.json").write_text(json.dumps(header | {"fingerprint": "another"}))
    with pytest.raises(InputError, match="differs from the one"):
        training.test(run)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_voice(tiny_corpus, tmp_path):
    config, run = write_config(tmp_path, epochs=12), tmp_path / "killed"
    command = [sys.executable, "-m", "ldmtorch", "fit", "--config", config, "--data.root", tiny_corpus]
    environment = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}
    with subprocess.Popen([*command, "--out", run], env=environment) as process:
        while not (run / "checkpoints" / "last.ckpt").exists() and process.poll() is None:
            time.sleep(0.01)
        time.sleep(0.1)
        process.kill()
    assert not Run(run).finished
    with pytest.raises(InputError, match="training has not finished"):
        Voice.load(run)
    assert len(fit(config, tiny_corpus, run, resume=True).history()) == 12
    assert same_weights(run, fit(config, tiny_corpus, tmp_path / "unbroken").root)


def test_a_full_disk_at_any_write_loses_nothing(tiny_corpus, tmp_path, monkeypatch):
    """Each attempt fails half-way through the first write that no earlier attempt failed in."""
    config, run, write = write_config(tmp_path), tmp_path / "run", Path.write_bytes
    unbroken, failed = fit(config, tiny_corpus, tmp_path / "unbroken").root, set()

    def write_half(path, data):
        moment = (path.name, (run / "checkpoints" / "last.ckpt").exists())
        if moment in failed:
            return write(path, data)
        failed.add(moment)
        write(path, data[: len(data) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_half)
    for _ in range(20):
        try:
            fit(config, tiny_corpus, run, resume=True)
            break
        except OSError as error:
            assert str(run) in error.filename
    assert len(failed) >= 9
    assert same_weights(run, unbroken)
    assert len(Run(run).history()) == 2


@pytest.mark.slow
def test_two_processes_train_under_ddp(tiny_corpus, tmp_path):
    run = fit(
        write_config(tmp_path, epochs=3), tiny_corpus, tmp_path / "run", overrides={"trainer.devices": 2}
    )
    history = run.history()
    assert history[-1]["train_loss"] < history[0]["train_loss"]
    best = min(row["validation_mcd"] for row in history)
    assert training.test(run.root, split="validation")["mcd"] == pytest.approx(best, abs=2e-3)


def test_a_users_own_network_trains_but_is_never_imported_by_a_voice_file(tiny_corpus, tmp_path):
    own = {"class_path": f"{__name__}.Convolution", "init_args": {"width": 4}}
    overrides = {"model.segment_network.init_args.width": 9, "trainer.precision": "bf16-mixed"}
    config = write_config(tmp_path, epochs=1, segment_network=own)
    run = fit(config, tiny_corpus, tmp_path / "run", overrides=overrides)
    assert run.voice().model.networks["segment"].convolution.out_channels == 9
    with pytest.raises(InputError, match=r"Convolution.*classes="):
        Voice.load(run.root)
    assert Voice.load(run.root / "voice.safetensors", classes=[Convolution]).phones


@pytest.mark.parametrize("ranks", [1, 3])
def test_batches_hold_each_utterance_once_and_waste_little(ranks):
    lengths = {f"u{n}": int(length) for n, length in enumerate(torch.randint(200, 1200, (200,)))}
    shares = [LengthBuckets(list(lengths), list(lengths.values()), 2400, 0, r, ranks) for r in range(ranks)]
    batches = [batch for share in shares for batch in share]
    assert len(batches) == ranks * len(shares[0])
    assert sorted(name for batch in batches for name in batch) == sorted(lengths)
    padded = sum(len(batch) * max(map(lengths.get, batch), default=0) for batch in batches)
    assert padded < 1.1 * sum(lengths.values())
    shares[0].set_epoch(1)
    assert list(shares[0]) != batches[: len(shares[0])]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_config_saved_another_way_reads_the_same(encoding, tmp_path):
    text = shipped_configs()["hybrid_ldm"].read_text().replace("\n", "\r\n\r\n").replace("  ", "\t")
    (tmp_path / "saved.yaml").write_bytes(text.encode(encoding))
    assert read_config(tmp_path / "saved.yaml") == read_config("hybrid_ldm")


def test_exponents_are_numbers(tmp_path):
    (tmp_path / "config.yaml").write_text("a: {floor: 1e-3, name: e1}")
    assert read_config(tmp_path / "config.yaml") == {"a": {"floor": 0.001, "name": "e1"}}


def test_a_terminated_run_does_not_pass_for_finished(tiny_corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(NeuralSystem, "on_train_batch_end", lambda *_: signal.raise_signal(signal.SIGTERM))
    with pytest.raises(KeyboardInterrupt, match="add --resume"):
        fit(write_config(tmp_path), tiny_corpus, tmp_path / "run")
