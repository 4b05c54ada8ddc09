"""Schedules that are not stepped once an epoch, runs that blow up, and files that a crash has spoilt."""

import json
import shutil
from types import SimpleNamespace

import pytest
import torch

from ldmtorch._config_files import read_config
from ldmtorch.cli import main
from ldmtorch.errors import InputError, InputWarning
from ldmtorch.models import AcousticModel, Prediction
from ldmtorch.speech import Corpus
from ldmtorch.training import Run, fit
from ldmtorch.training._fit.divergence import check_learned
from ldmtorch.voice import Voice
from tests.training.conftest import same_weights, write_config

ONE_CYCLE = {"lr_scheduler": "OneCycleLR", "lr_scheduler.max_lr": 0.01}
PLATEAU = {"lr_scheduler": "ReduceLROnPlateau", "lr_scheduler.monitor": "validation_mcd"}
SHORT = {"data.max_utterances": 3}


def schedule_of(run):
    checkpoint = torch.load(run.root / "checkpoints" / "last.ckpt", weights_only=True)
    return checkpoint["lr_schedulers"][0], checkpoint["global_step"]


def test_one_cycle_spans_the_run(train):
    schedule, steps = schedule_of(train(ONE_CYCLE | SHORT))
    assert schedule["last_epoch"] == schedule["total_steps"] == steps == 6
    with pytest.warns(InputWarning, match="has 2 steps and the run has 6, so it is stretched"):
        run = train(ONE_CYCLE | SHORT | {"lr_scheduler.total_steps": 2}, "in_epochs")
    assert schedule_of(run)[0] == schedule


def test_a_schedule_by_epoch_that_is_measured_in_steps_draws_a_warning(train):
    with pytest.warns(InputWarning, match="T_max is 300, but this schedule is stepped once an epoch"):
        train({"lr_scheduler": "CosineAnnealingLR", "lr_scheduler.T_max": 300} | SHORT, epochs=1)


def test_a_cyclic_schedule_follows_the_optimizers_steps(train):
    cyclic = {"lr_scheduler": "CyclicLR", "lr_scheduler.base_lr": 0.001, "lr_scheduler.max_lr": 0.009}
    options = {"lr_scheduler.step_size_up": 8, "trainer.accumulate_grad_batches": 2}
    schedule, steps = schedule_of(train(cyclic | options | SHORT))
    assert steps == 4 and schedule["_last_lr"][0] == pytest.approx(0.005)


@pytest.mark.parametrize(
    "interval",
    [
        {"trainer.check_val_every_n_epoch": 2},
        {"trainer.check_val_every_n_epoch": None, "trainer.val_check_interval": 5},
    ],
    ids=["epochs", "steps"],
)
def test_a_plateau_schedule_counts_each_score_once(train, interval):
    run = train(PLATEAU | SHORT | interval, epochs=5)
    scored = {row["epoch"] for row in run.history() if "validation_mcd" in row}
    assert scored == {2, 4, 5}
    assert schedule_of(run)[0]["last_epoch"] == 2  # The last score comes after the checkpoint.


def test_a_plateau_on_a_score_that_is_never_logged_is_refused(train):
    with pytest.raises(InputError, match=r"monitor is val_loss, and the run logs only .*validation_mcd"):
        train(PLATEAU | SHORT | {"lr_scheduler.monitor": "val_loss"})


@pytest.mark.parametrize("validation", [1.0, 0])
def test_a_run_that_blows_up_leaves_no_voice(train, tmp_path, validation):
    with pytest.raises(InputError, match=r"diverged: its MCD is .* lower the learning rate"):
        train(SHORT | {"model.learning_rate": 40.0, "trainer.limit_val_batches": validation})
    assert not Run(tmp_path / "run").finished


class Unscaled(AcousticModel):
    """A user's model that knows nothing of the corpus's statistics."""

    def __init__(self):
        super().__init__(62, 5)
        self.level = torch.nn.Parameter(torch.zeros(62))

    def config(self):
        return {}

    def num_parameters(self):
        return 62

    def natural_durations(self, utterance):
        return torch.as_tensor(utterance.labels.durations)

    def predict_durations(self, script):
        return torch.ones(len(script.answers), 5)

    def predict(self, script, durations):
        means = self.level.expand(1, int(durations.sum()), 62).split([60, 2], dim=2)
        return Prediction([SimpleNamespace(mean=mean) for mean in means], means[0][..., 0])


def test_a_users_model_has_diverged_only_if_it_is_far_worse_than_it_began(tiny_corpus, tmp_path):
    corpus, model = Corpus(tiny_corpus), Unscaled()
    system = SimpleNamespace(
        corpus=corpus, model=model, automatic_optimization=True, build_model=lambda _: Unscaled()
    )
    with pytest.warns(InputWarning, match="standard deviations out, as it was before training"):
        check_learned(Voice.from_corpus(model, corpus), system, [], tmp_path)
    model.level.data += 1000
    with pytest.raises(InputError, match="training diverged"):
        check_learned(Voice.from_corpus(model, corpus), system, [], tmp_path)


def test_a_run_resumes_whatever_characters_its_corpus_path_has(tiny_corpus, tmp_path):
    corpus = shutil.copytree(tiny_corpus, tmp_path / "\U0001f5e3 \U0002a6a5 caf\xe9 \u2028 #1")
    stop = {"trainer.max_time": {"milliseconds": 1}}
    with pytest.warns(InputWarning, match="stopped unfinished"):
        run = fit(write_config(tmp_path), corpus, tmp_path / "run", overrides=SHORT | stop)
    assert main(["fit", "--out", str(run.root), "--resume", "--trainer.max_time=null"]) == 0
    assert run.finished
    (tmp_path / "config.json").write_text(json.dumps({"data": {"root": str(corpus)}}))
    assert read_config(tmp_path / "config.json")["data"]["root"] == str(corpus)


@pytest.mark.parametrize("kept", [0, 0.9])
def test_resuming_rebuilds_a_damaged_voice(tiny_run, tiny_corpus, tmp_path, kept):
    run = shutil.copytree(tiny_run, tmp_path / "run")
    whole = (run / "voice.safetensors").read_bytes()
    (run / "voice.safetensors").write_bytes(whole[: int(kept * len(whole))])
    with pytest.warns(InputWarning, match="rebuilding it from the checkpoint"):
        fit(None, tiny_corpus, run, resume=True)
    assert same_weights(run, tiny_run) and Run(run).history() == Run(tiny_run).history()
    for name in ("voice.safetensors", "checkpoints/last.ckpt"):
        (run / name).write_bytes(b"")
    with pytest.raises(InputError, match=r"voice.safetensors: .*damaged.*\n.*last.ckpt: .*damaged"):
        fit(None, tiny_corpus, run, resume=True)
