"""LightningCLI's habits, and the `Trainer`'s arguments: each works, or is refused in one line."""

import json
import os
import shutil
from pathlib import Path

import pytest
import torch
import yaml

from ldmtorch import Voice
from ldmtorch.cli import main
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.training import NeuralSystem, Run
from ldmtorch.training._fit.settings import _with_whole_specs
from tests import tiny
from tests.training.conftest import same_weights, write_config


def callback(name, **options):
    return {"class_path": f"lightning.pytorch.callbacks.{name}", "init_args": options}


def checkpoint(run, name="last"):
    return torch.load(run.root / "checkpoints" / f"{name}.ckpt", weights_only=True)


@pytest.mark.parametrize(
    ("overrides", "cause"),
    [
        ({"trainer.precision": "bf16-true"}, "precision bf16-true"),
        ({"trainer.precision": "16-true"}, "precision 16-true"),
        ({"trainer.max_epochs": 0}, "nothing would be trained"),
        ({"trainer.max_epochs": -1}, "max_epochs must be set"),
        ({"trainer.barebones": True}, "barebones"),
        ({"trainer.enable_checkpointing": False}, "enable_checkpointing"),
        ({"trainer.num_nodes": 2}, "torchrun or srun"),
        ({"trainer.callbacks": [callback("StochasticWeightAveraging", swa_lrs=0.1)]}, "never validated"),
        ({"optimizer": "SGD", "optimizer.lr": -1}, "Invalid learning rate"),
        ({"ckpt_path": "nowhere.ckpt"}, "no such checkpoint"),
        ({"freeze": ["layer"]}, "needs --init-from"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_work_is_refused_before_the_folder_is_made(train, tmp_path, overrides, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        train(overrides)
    assert len(str(refusal.value).splitlines()) == 1
    assert not (tmp_path / "run").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "overrides",
    [
        {"trainer.precision": "16-mixed"},
        {"trainer.overfit_batches": 2},
        {"trainer.limit_train_batches": 0.5, "trainer.reload_dataloaders_every_n_epochs": 1},
        {"trainer.detect_anomaly": True, "trainer.inference_mode": False, "trainer.sync_batchnorm": True},
        {"trainer.gradient_clip_val": 0.5, "trainer.gradient_clip_algorithm": "value"},
        {"trainer.val_check_interval": "00:00:00:00", "trainer.use_distributed_sampler": True},
        {"lr_scheduler": "StepLR", "lr_scheduler.step_size": 1},
    ],
    ids=str,
)
def test_other_options_train(train, overrides):
    run = train(overrides)
    assert run.finished and run.history()[-1]["epoch"] == 2


def test_a_setting_that_only_the_data_rules_out_gets_one_line(train):
    with pytest.raises(InputError, match=r"val_check_interval` \(99\) must be less"):
        train({"trainer.val_check_interval": 99})


def test_loggers_and_callbacks_write_inside_the_run(train, tmp_path):
    logger = {"class_path": "lightning.pytorch.loggers.CSVLogger", "init_args": {"save_dir": "csv"}}
    savers = [
        callback("ModelCheckpoint", save_last=True),
        callback("ModelCheckpoint", dirpath=".", every_n_epochs=2),
    ]
    profiler = {"class_path": "SimpleProfiler", "init_args": {"filename": "profile"}}
    overrides = {"trainer.logger": logger, "trainer.callbacks": savers, "trainer.profiler": profiler}
    run = train(overrides | {"trainer.log_every_n_steps": 1})
    assert list((tmp_path / "work").iterdir()) == []
    assert sorted(path.name for path in (run.root / "checkpoints").iterdir()) == ["best.ckpt", "last.ckpt"]
    assert len(list((run.root / "logs").rglob("*.ckpt"))) == 3
    assert list((run.root / "logs").rglob("*profile*"))
    logged = yaml.safe_load(next((run.root / "logs" / "csv").rglob("hparams.yaml")).read_text())
    assert (logged["learning_rate"], logged["batch_frames"]) == (0.02, 2400)


def test_fast_dev_run_claims_no_folder(train, tmp_path):
    run = train({"trainer.fast_dev_run": True, "trainer.logger": True})
    assert not run.finished and run.history() == []
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["config.yaml", "work"]


def test_an_optimizer_and_a_scheduler_replace_the_systems(train):
    run = train(
        {"optimizer": "SGD", "optimizer.lr": 0.3, "lr_scheduler": "ExponentialLR", "lr_scheduler.gamma": 0.5}
    )
    (group,) = checkpoint(run)["optimizer_states"][0]["param_groups"]
    assert "momentum" in group and group["lr"] == pytest.approx(0.3 / 4)
    assert run.history()[1]["train_loss"] < run.history()[0]["train_loss"]


def test_a_later_config_changes_one_option_of_a_network(tiny_corpus, tmp_path, capsys):
    (tmp_path / "more.yaml").write_text("model: {init_args: {segment_network: {init_args: {dropout: 0.2}}}}")
    configs = ["--config", str(write_config(tmp_path)), "--config", str(tmp_path / "more.yaml")]
    with pytest.raises(SystemExit):
        main(["fit", *configs, "--data.root", str(tiny_corpus), "--print_config"])
    network = yaml.safe_load(capsys.readouterr().out)["model"]["init_args"]["segment_network"]
    assert network == tiny.network("FeedForwardLSTM", before=[24], recurrent=[12], after=[], dropout=0.2)


def test_another_class_takes_none_of_the_options_before():
    first, same, other = (
        {"model": {"init_args": {"layer": spec}}}
        for spec in (tiny.network("ARHMM", order=3), {"class_path": "ldmtorch.ARHMM"}, tiny.network("LDM"))
    )
    layers = [config["model"]["init_args"]["layer"] for config in _with_whole_specs([first, same, other])]
    assert [layer["init_args"] for layer in layers] == [{"order": 3}, {"order": 3}, {}]


def test_load_from_checkpoint_gives_the_voices_model(tiny_run):
    system = NeuralSystem.load_from_checkpoint(tiny_run / "checkpoints" / "best.ckpt")
    assert system.learning_rate == 0.02
    torch.testing.assert_close(system.model.state_dict(), Voice.load(tiny_run).model.state_dict())


def test_ckpt_path_carries_on_in_another_folder(tiny_run, tiny_corpus, tmp_path):
    last, out = tiny_run / "checkpoints" / "last.ckpt", tmp_path / "longer"
    assert main(["fit", "--ckpt_path", str(last), "--out", str(out), "--trainer.max_epochs=7"]) == 0
    assert Run(out).history()[:6] == Run(tiny_run).history()
    assert len(Run(out).history()) == 7
    shutil.copy(out / "voice.safetensors", tmp_path)
    (out / "voice.safetensors").unlink()
    assert main(["fit", "--ckpt_path", "last", "--out", str(out)]) == 0
    assert same_weights(out, tmp_path / "voice.safetensors")


def test_a_checkpoint_never_replaces_the_configured_model(train, tiny_run, tmp_path):
    last = tiny_run / "checkpoints" / "last.ckpt"
    with pytest.raises(InputError, match=r"last.ckpt: .*layer.class_path is CriticallyDampedLDM.*ARHMM"):
        train({"ckpt_path": last}, system={"layer": "ARHMM"})
    with pytest.raises(InputError, match="holds weights only"):
        train({"ckpt_path": last.with_name("best.ckpt")})
    with pytest.raises(InputError, match="not a checkpoint"):
        train({"ckpt_path": tiny_run / "voice.safetensors"})
    torch.save(torch.load(last) | {"corpus": ["another", "one"]}, tmp_path / "other.ckpt")
    with pytest.raises(InputError, match="another corpus"):
        train({"ckpt_path": tmp_path / "other.ckpt"})
    assert not (tmp_path / "run").exists()


def test_a_setting_that_was_unset_cannot_be_added_on_resuming(train, tiny_run, tmp_path):
    shutil.copytree(tiny_run, tmp_path / "run")
    with pytest.raises(InputError, match=r"data.max_utterances = 3; the run has None"):
        train({"data.max_utterances": 3}, epochs=6, resume=True)


def test_windows_drives_and_a_history_held_open(train, tmp_path, monkeypatch):
    def other_drive(path, start=None):
        raise ValueError("path is on mount 'D:', start on mount 'C:'")

    def held(self, target, replace=Path.replace):
        if Path(target).name == "history.csv":
            raise PermissionError(13, "Access is denied", str(self))
        return replace(self, target)

    with (
        monkeypatch.context() as patch,
        pytest.warns(InputWarning, match="held by another program") as caught,
    ):
        patch.setattr(os.path, "relpath", other_drive)
        patch.setattr(Path, "replace", held)
        run = train()
    assert sum(warning.category is InputWarning for warning in caught) == 1
    assert run.finished and len(run.history()) == 2 and run.corpus().splits["train"]
    assert json.loads((run.root / "run.json").read_text())["format_version"] == 1
    (run.root / "voice.safetensors").unlink()
    assert len(train(resume=True).history()) == 2
    assert [path.name for path in run.root.glob("*.csv")] == ["history.csv"]
