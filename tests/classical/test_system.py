import errno
import itertools
import os
import random
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch

from ldmtorch.errors import InputError
from ldmtorch.models import Script
from ldmtorch.training import ClassicalSystem, StreamConfig, fit
from ldmtorch.training._classical.accumulator import Accumulator
from tests.classical.conftest import QUIET

SHORT = {"iterations": [1, 2], "aligner_iterations": 2}


def column(run, name):
    return [row[name] for row in run.history()]


def assert_same_model(first, second, **tolerance):
    first, second = first.voice().model, second.voice().model
    assert first.config() == second.config()
    torch.testing.assert_close(first.state_dict(), second.state_dict(), **tolerance)


@pytest.mark.parametrize("config", ["hmm", "arhmm"])
def test_reestimation_never_lowers_the_marginal_likelihood(trained, config):
    run = trained(config)
    objective, leaves = column(run, "train_objective"), column(run, "spectrum_leaves")
    assert len(objective) == 10
    assert leaves[3] != leaves[4]
    for stage in (objective[1:4], objective[5:7], objective[8:]):
        assert all(before <= after for before, after in itertools.pairwise(stage))


@pytest.mark.parametrize(
    "config",
    [
        "ldm",
        "ldm_first_order",
        "ldm_diagonal",
        "ldm_full",
        "ldm_running",
        "ldm_switching",
        "ldm_likelihood_trees",
    ],
)
def test_each_ldm_learns_and_keeps_the_phone_boundaries(trained, small_corpus, config):
    small_trees = {"spectrum.min_occupancy": 60} if config == "ldm_likelihood_trees" else {}
    run = trained(config, **SHORT, **small_trees)
    objective = column(run, "train_objective")
    assert objective[4] < objective[5]
    model, utterance = run.voice().model, small_corpus[small_corpus.splits["train"][0]]
    durations = model.natural_durations(utterance)
    assert durations.sum(1).tolist() == utterance.labels.durations.sum(1).tolist()
    natural = (torch.tensor(utterance.features.mcep) - model.feature_mean[:60]) / model.feature_std[:60]
    error = model.predict(Script.of(utterance), durations).streams[0].mean[0] - natural
    assert error[:, :10].square().mean() < 0.75 * natural[:, :10].square().mean()


def test_states_with_few_frames_do_not_diverge(trained):
    # Between the first clustering and the repair, filters may be unstable.
    scores = column(trained("arhmm"), "validation_mcd")
    assert max(*scores[:4], scores[-1]) < 12


def test_normalised_models_beat_the_standard_hmm(trained):
    def likelihood(config):
        return column(trained(config), "validation_log_likelihood")[-1]

    assert likelihood("hmm") + 5 < min(likelihood(c) for c in ("hmm_boosted", "trajectory_hmm", "arhmm"))
    objective = column(trained("trajectory_hmm"), "train_objective")
    assert objective[-3] < objective[-2] < objective[-1]


def test_unstable_filters_are_repaired_and_counted(trained):
    raw, repaired = trained("arhmm", stabilize=False).voice().model, trained("arhmm").voice().model
    unstable = sum(int(stream.layer.unstable_states().sum()) for stream in raw.streams.values())
    assert (raw.repaired, repaired.repaired) == (0, unstable)
    assert column(trained("arhmm"), "repaired_filters")[-1] == unstable > 0
    assert not any(stream.layer.unstable_states().any() for stream in repaired.streams.values())


def test_two_model_reestimation_uses_the_other_models_alignment(trained, small_corpus):
    teacher = trained("hmm")
    student = trained("arhmm", segmentation="hmm", aligner=str(teacher.root), iterations=[1, 1])
    utterance = small_corpus[small_corpus.splits["test"][0]]
    ours, theirs, own = (
        r.voice().model.natural_durations(utterance) for r in (student, teacher, trained("arhmm"))
    )
    assert torch.equal(ours, theirs)
    assert not torch.equal(ours, own)
    with pytest.raises(InputError, match="has 5 sub-phones, and num_states is 3"):
        trained("ldm", aligner=str(teacher.root), num_states=3)


def test_equal_thirds_give_the_statistics_of_the_frames(trained, small_corpus):
    model = trained("hmm", segmentation="equal", num_states=3, iterations=[1]).voice().model
    frames, lengths, voiced = [], [], []
    for name in small_corpus.splits["train"][:4]:
        utterance = small_corpus[name]
        durations = model.natural_durations(utterance)
        for phone, end, own in zip(
            utterance.labels.phones, durations.sum(1).cumsum(0), durations, strict=True
        ):
            assert own.max() - own.min() <= 1
            if phone == "t":
                frames.append(torch.tensor(utterance.features.mcep[end - own[2] : end]))
                voiced.append(torch.tensor(utterance.features.voiced[end - own[2] : end]))
                lengths.append(own)
    script = Script(("t",), torch.zeros(1, len(small_corpus.questions)))
    state = model.streams["spectrum"].tying(script)[0, 2]
    mean = model.streams["spectrum"].layer.values()["means"][state, 0] * model.feature_std[:60]
    torch.testing.assert_close(mean + model.feature_mean[:60], torch.cat(frames).mean(0), atol=1e-4, rtol=0)
    torch.testing.assert_close(model.predict_durations(script)[0], torch.stack(lengths).float().mean(0))
    assert model.voicing[state].item() == pytest.approx(torch.cat(voiced).float().mean().item(), abs=1e-3)


@pytest.mark.parametrize(("config", "epoch"), [("trajectory_hmm", 11), ("ldm_switching", 4)])
def test_a_killed_run_resumes_to_the_same_bits(trained, small_corpus, tmp_path, monkeypatch, config, epoch):
    arguments = SHORT if config.startswith("ldm") else {}
    overrides = {**QUIET, **{f"model.init_args.{name}": value for name, value in arguments.items()}}
    step = ClassicalSystem.training_step

    def die(self, batch, index):
        if (self.current_epoch, index) == (epoch, 2):
            raise MemoryError
        step(self, batch, index)

    with monkeypatch.context() as patch, pytest.raises(MemoryError):
        patch.setattr(ClassicalSystem, "training_step", die)
        fit(config, small_corpus.root, tmp_path, overrides=overrides)
    resumed, whole = (
        fit(config, small_corpus.root, tmp_path, overrides=overrides, resume=True),
        trained(config, **arguments),
    )
    assert_same_model(resumed, whole, atol=0, rtol=0)
    assert column(resumed, "train_objective") == column(whole, "train_objective")


@pytest.mark.slow
def test_kills_at_random_moments_change_no_bit(trained, small_corpus, tmp_path):
    moments, last = random.Random(0), tmp_path / "checkpoints" / "last.ckpt"
    command = [sys.executable, "-m", "ldmtorch", "fit", "--config=arhmm", f"--out={tmp_path}", "--resume"]
    command += [f"--{key}={value}" for key, value in {**QUIET, "data.root": small_corpus.root}.items()]
    environment, whole = os.environ | {"OMP_NUM_THREADS": str(torch.get_num_threads())}, trained("arhmm")

    def saved():
        return last.stat().st_mtime_ns if last.exists() else None

    for _ in range(3):
        before = saved()
        with subprocess.Popen(command, env=environment) as process:
            while saved() == before and process.poll() is None:
                time.sleep(0.005)
            time.sleep(moments.uniform(0, 0.2))
            process.kill()
        assert process.returncode == -signal.SIGKILL
    resumed = fit("arhmm", small_corpus.root, tmp_path, overrides=QUIET, resume=True)
    assert_same_model(resumed, whole, atol=0, rtol=0)
    assert column(resumed, "train_objective") == column(whole, "train_objective")


@pytest.mark.slow
def test_a_full_disk_while_saving_new_trees_loses_nothing(trained, small_corpus, tmp_path, monkeypatch):
    write, checkpoints = Path.write_bytes, itertools.count(1)

    def write_half(path, data):
        if path.name.endswith("last.ckpt") and next(checkpoints) == 8:
            write(path, data[: len(data) // 2])
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(path, data)

    monkeypatch.setattr(Path, "write_bytes", write_half)
    with pytest.raises(OSError, match="No space"):
        fit("arhmm", small_corpus.root, tmp_path, overrides=QUIET)
    resumed = fit("arhmm", small_corpus.root, tmp_path, overrides=QUIET, resume=True)
    assert_same_model(resumed, trained("arhmm"), atol=0, rtol=0)
    assert len(resumed.history()) == 10


@pytest.mark.slow
def test_two_processes_equal_one(trained, small_corpus, tmp_path, monkeypatch):
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")
    # An odd number of batches leaves one process an empty one.
    shared = fit("arhmm", small_corpus.root, tmp_path, overrides={**QUIET, "trainer.devices": 2})
    assert_same_model(shared, trained("arhmm"), atol=1e-4, rtol=1e-4)
    assert column(shared, "train_objective") == pytest.approx(column(trained("arhmm"), "train_objective"))


def test_hard_occupancies_equal_an_alignment(trained, small_corpus):
    model = trained("hmm").voice().model
    chains = model._chains([small_corpus[name] for name in small_corpus.splits["train"][:3]])
    posterior = model._occupancies(chains)
    durations = posterior.median()
    for row, own in enumerate(durations.flatten(1)):
        path = torch.arange(len(own)).repeat_interleave(own)
        posterior.weights[row, : len(path)] = torch.eye(5)[path - posterior.band[row, : len(path)]]
    soft, hard = Accumulator(model), Accumulator(model)
    soft.add_posterior(chains, posterior)
    hard.add_alignment(chains, durations)
    assert soft.log_likelihood == pytest.approx(hard.log_likelihood)
    torch.testing.assert_close(soft.voicing, hard.voicing)
    torch.testing.assert_close(soft.durations[..., 0], hard.durations[..., 0])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ClassicalSystem(iterations=[]), "iterations must be at least 1"),
        (lambda: ClassicalSystem(resegmentations=1), "needs a spectral LDM"),
        (lambda: ClassicalSystem(trajectory_epochs=1), "needs a spectral TrajectoryHMM"),
        (lambda: ClassicalSystem(aligner="runs/hmm"), "needs segmentation 'hmm'"),
        (lambda: ClassicalSystem(spectrum=StreamConfig(multi_space=True)), "pitch stream only"),
        (lambda: StreamConfig(criterion="ldm"), "needs an LDM"),
    ],
)
def test_settings_that_conflict_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize(
    ("setting", "value", "message"),
    [
        ("model.init_args.spectrum.layer", "LDM", "order"),
        ("model.init_args.pitch.layer", "LDM", "cannot align an LDM"),
        ("model.init_args.pitch.multi_space", True, "multi_space needs the layer TrajectoryHMM"),
        ("model.init_args.spectrum.mdl_factor", -1, "mdl_factor must be at least 0"),
        ("trainer.val_check_interval", 1, "val_check_interval"),
    ],
)
def test_fit_names_a_bad_setting(small_corpus, tmp_path, setting, value, message):
    with pytest.raises(InputError, match=message):
        fit("arhmm", small_corpus.root, tmp_path, overrides={**QUIET, setting: value})
